"""How musik-online finds its states. Each ingredient has a test that fails without it."""

import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from hypothesis import given, settings
from hypothesis import strategies as st

from musik.algorithms.online.refit import StateSettings, refit
from musik.envs.spaces import Spaces
from musik.learning.batch import Batch, Context
from musik.learning.representation.features import Features
from musik.learning.states.assignment import Candidates, smooth
from musik.learning.states.clustering import noise_reach
from musik.learning.states.kinematics import Kinematics
from musik.learning.states.markov import lumped, past_matters
from musik.learning.states.merging import duplicates, merge
from musik.learning.states.projection import Ridge
from musik.learning.states.steps import Steps, numbered

HORIZON = 12
MARGIN = StateSettings().margin


def corridor(cells):
    return np.clip(np.arange(cells)[:, None] + [-1, 1], 0, cells - 1)


def walk(leads, episodes, seed=0, slip=0.0, anywhere=False):
    """Random play from state 0, an episode after another."""
    rng = np.random.default_rng(seed)
    action = rng.integers(leads.shape[1], size=(episodes, HORIZON))
    state = rng.integers(len(leads) if anywhere else 1, size=action.shape)
    for h in range(1, HORIZON):
        slipped = rng.random(episodes) < slip
        taken = np.where(slipped, rng.integers(leads.shape[1], size=episodes), action[:, h - 1])
        state[:, h] = leads[state[:, h - 1], taken]
    episode, layer = np.indices(action.shape).reshape(2, -1)
    batch = Batch(action.ravel(), reward=np.zeros(action.size), layer=layer, episode=episode)
    return Steps.of(batch, state.ravel())


def drifting_bits(steps, count, flip=0.1, seed=0):
    chances = np.where(steps.layer == 0, 0.5, flip)[:, None]
    return (np.random.default_rng(seed).random((len(steps), count)) < chances).cumsum(axis=0) % 2


def among_bits(steps, bits=60):
    return np.c_[np.eye(steps.state.max() + 1)[steps.state], drifting_bits(steps, bits)]


def noise(steps, width, scale=1.0):
    return np.random.default_rng(1).normal(0, scale, (len(steps), width))


def learn(steps, views, fits=1, final=True, start=None, **options):
    """The last of some fits that start from one state, or from the states ``start``."""
    spaces = Spaces.of(Box(-9, 9, views.shape[1:]), Discrete(steps.action.max() + 1))
    context, last = Context(spaces, 1, np.random.default_rng(0)), None
    states = np.ones_like(steps.state) if start is None else start + 1
    for _ in range(fits):
        given = steps.relabelled(states), last, HORIZON, StateSettings(**options), final
        states = (last := refit(context, views.astype(np.float32), None, *given)).states
    return last


def agreement(found, true):
    """The lesser of the shares of steps in their state's commonest label, and the other way."""
    table = np.zeros((found.max() + 1, true.max() + 1))
    np.add.at(table, (found, true), 1)
    return min(table.max(axis=0).sum(), table.max(axis=1).sum()) / len(true)


def evidence(steps, side):
    rows, ways = np.arange(len(steps)), Kinematics(steps.relabelled(0 * steps.state), HORIZON)
    return ways.weigh(rows, side, ways.tables(rows))


def test_inverse_kinematics_parts_states_whose_ways_in_are_equally_common():
    """One action stays and the other swaps, so the action alone says nothing of the state."""
    steps = walk(np.array([[0, 1], [1, 0]]), 20, anywhere=True)
    assert evidence(steps, steps.state == 1) > MARGIN


@settings(max_examples=20, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10**6), episodes=st.integers(3, 300), flip=st.floats(0, 0.5))
def test_a_distractor_is_never_evidence(seed, episodes, flip):
    steps = walk(corridor(3), episodes, seed)
    assert evidence(steps, drifting_bits(steps, 1, flip, seed + 1)[:, 0] == 1) < MARGIN


@pytest.mark.parametrize(("episodes", "slip"), [(60, 0), (600, 0), (120, 0.3)])
def test_the_states_of_a_corridor_are_found_among_drifting_bits(episodes, slip):
    steps = walk(corridor(5), episodes, slip=slip)
    assert agreement(learn(steps, among_bits(steps), fits=2).states, steps.state) > 0.99


def test_states_spread_round_a_ring_that_looks_the_same_one_step_on():
    """Only one cell has a choice, so the others are known by the steps that follow from it."""
    leads = (np.arange(7)[:, None] + [1, 1]) % 7
    leads[0, 1] = 4
    steps = walk(leads, 100, anywhere=True)
    assert agreement(learn(steps, among_bits(steps), fits=3).states, steps.state) > 0.99


def test_the_margin_keeps_chance_from_splitting_a_state():
    steps = walk(np.zeros((1, 4), int), 150)
    bits = drifting_bits(steps, 12, flip=0.3)
    assert learn(steps, bits, fits=3).decoder.size == 2


def test_a_tentative_state_is_one_that_can_be_steered_to():
    """A rare cue says which action pays, but it comes by chance."""
    steps = walk(np.zeros((1, 2), int), 60)
    cue = np.random.default_rng(2).random(len(steps)) < 0.2
    steps.reward[:] = steps.action == cue
    views = np.c_[cue, drifting_bits(steps, 20)]
    assert learn(steps, views, final=False).decoder.size == 3
    assert learn(steps, views, final=False, margin=1e6).decoder.size == 2


def test_a_weak_split_steers_exploration_and_is_then_undone():
    steps = walk(corridor(3), 30)
    views = among_bits(steps, 20)
    tentative = learn(steps, views, final=False, margin=1e6)
    assert agreement(tentative.states, steps.state) > 0.99
    assert set(tentative.settled(tentative.states)) == {1}
    assert learn(steps, views, final=False, margin=1e6, tentative=False).decoder.size == 2


def test_states_that_were_split_along_a_distractor_are_merged_again():
    """Each half's ways in and out are the other states' halves, so pair by pair they look real."""
    steps = walk(corridor(4), 200)
    views = among_bits(steps)
    halves = 2 * steps.state + views[:, -1].astype(int)
    assert agreement(learn(steps, views, start=halves).states, steps.state) > 0.99


def test_states_with_the_same_ways_in_stay_apart_if_they_lead_on_differently():
    steps = walk(corridor(2), 100)
    cue = np.random.default_rng(2).integers(2, size=len(steps))
    steps = steps.relabelled(cue)
    assert set(merge(cue, *duplicates(steps, HORIZON), 2)[0](cue)) == {0}
    steps.reward[:] = steps.action == cue
    assert set(merge(cue, *duplicates(steps, HORIZON), 2)[0](cue)) == {0, 1}


def test_labels_that_could_only_be_learned_by_heart_are_not_recognised():
    steps = walk(corridor(2), 20)
    features = (noise(steps, 300)[steps.episode] + noise(steps, 300)[::-1]).astype(np.float32)
    labels, ridge = steps.episode % 4, Ridge(features, steps.episode, 0.4)
    by_heart, held_out = (ridge.discriminant(labels, floor) for floor in (None, 0.1))
    for fit, least, most in (by_heart, 1, 1), (held_out, 0, 0.5):
        nearest = Candidates.of(fit.codes, by_heart.centres).states[:, 0]
        assert least <= np.mean(nearest == labels) <= most


def test_the_moves_on_either_side_correct_a_misread_step():
    steps = walk(corridor(4), 40)
    misread = np.arange(len(steps)) % 29 == 0
    candidates = np.c_[steps.state, (steps.state + 1) % 4]
    candidates[misread] = candidates[misread, ::-1]
    scores = np.tile([0.0, -1.5], (len(steps), 1))
    found = smooth(steps.relabelled(candidates[:, 0]), candidates, scores, HORIZON, 2)
    assert np.mean(found != steps.state) < misread.mean() / 2


def test_a_false_state_of_unclear_observations_is_sorted_out_by_their_moves():
    """A fifth of the steps in states 0 and 1 look far more like a state 4 than like theirs."""
    leads = np.array([np.random.default_rng(state).permutation(4) for state in range(4)])
    steps = walk(leads, 400, anywhere=True)
    unclear = (steps.state < 2) & (np.random.default_rng(1).random(len(steps)) < 0.2)
    candidates = np.where(unclear[:, None], [4, 0, 1], (steps.state[:, None] + [0, 1, 2]) % 4)
    given = steps.relabelled(candidates[:, 0]), candidates, np.tile([0, -7.0, -7], (len(steps), 1))
    few, many = (smooth(*given, HORIZON, sweeps) for sweeps in (2, 48))
    mixed = [np.bincount(steps.state[found == 4], minlength=2).min() for found in (few, many)]
    assert mixed[1] < mixed[0] / 10


def test_a_wide_fit_gives_the_codes_that_its_projection_does():
    steps = walk(corridor(3), 4)
    features = np.c_[np.eye(3)[steps.state], noise(steps, 400, 0.05)].astype(np.float32)
    fit = Ridge(features, steps.episode, 0.4).discriminant(steps.state, floor=None)
    np.testing.assert_allclose(features @ fit.projection, fit.codes, atol=1e-2)
    assert agreement(Candidates.of(fit.codes, fit.centres).states[:, 0], steps.state) == 1


def test_a_fit_labels_overlapping_observations_better_than_its_decoder_can():
    steps = walk(corridor(4), 200)
    views = np.eye(4)[steps.state] + noise(steps, 4, 0.35)
    wrong = [
        1 - agreement(learn(steps, views, start=steps.state, smoothing=on).states, steps.state)
        for on in (True, False)
    ]
    assert wrong[0] < wrong[1] / 2


def test_clusters_are_states_long_before_their_moves_are_evidence():
    steps = walk(np.random.default_rng(0).integers(40, size=(40, 4)), 15)
    views = noise(steps, 32)[steps.state] + noise(steps, 32, 0.2)[::-1]
    assert agreement(learn(steps, views).states, steps.state) > 0.99
    assert agreement(learn(steps, views, clustering=False).states, steps.state) < 0.8


def test_clusters_count_only_if_the_moves_between_them_repeat():
    steps = walk(corridor(2), 40)
    colour = np.random.default_rng(2).integers(20, size=len(steps))
    views = (noise(steps, 32)[colour] + noise(steps, 32, 0.2)[::-1]).astype(np.float32)
    assert noise_reach(views, steps) is None


def test_states_need_not_be_linearly_separable():
    steps = walk(corridor(3), 150)
    signs = np.random.default_rng(2).choice([-1, 1], (len(steps), 1))
    views = np.c_[signs * np.eye(3)[steps.state] + noise(steps, 3, 0.05), noise(steps, 6)[::-1]]
    assert agreement(learn(steps, views, fits=2, clustering=False).states, steps.state) > 0.97


def test_a_faint_position_is_split_along_the_axis_that_parts_other_states():
    steps = walk(corridor(8), 150, anywhere=True)
    views = np.c_[steps.state + noise(steps, 1, 0.08)[::-1, 0], noise(steps, 200)]
    found = learn(steps, views, fits=2, start=steps.state // 2)
    assert agreement(found.states, steps.state) > 0.97


def test_lumped_states_are_told_from_moves_that_slip():
    steps = walk(corridor(6), 400, slip=0.3, anywhere=True)
    assert not len(lumped(steps.relabelled(steps.state + 1)))
    two_as_one = numbered(np.where(steps.state == 4, 1, steps.state)) + 1
    assert list(lumped(steps.relabelled(two_as_one))) == [2]


@pytest.mark.parametrize("coded", [True, False])
def test_a_reward_that_hangs_on_the_first_observation_is_told_from_one_left_to_chance(coded):
    steps = walk(np.full((3, 2), 2), 300)
    cue, coin = np.random.default_rng(3).integers(2, size=(2, 300))[:, steps.episode]
    steps = steps.relabelled(np.where(steps.layer == 0, cue, 2))
    codes = (np.eye(3)[steps.state] + noise(steps, 3, 0.2)).astype(np.float32) if coded else None
    for paid, expected in (cue, True), (coin, False):
        steps.reward[:] = (steps.action == paid) & (steps.layer == HORIZON - 1)
        assert past_matters(steps, codes) is expected


@pytest.mark.parametrize("shape", [(56, 56, 3), (3, 56, 56), (56, 56)])
def test_features_are_mean_pixels_and_then_filters_that_forgive_a_shift(shape):
    images = np.zeros((3, 56, 56), np.float32)
    images[0, 20:22, 10:40] = images[1, 22:24, 10:40] = images[2, 10:40, 20:22] = 1
    given = images if len(shape) == 2 else np.stack([images] * 3, axis=shape.index(3) + 1)
    features = Features(Spaces(2, shape=shape), 784 * 3)(given.reshape(3, -1))
    small = images.reshape(3, 28, 2, 28, 2).mean((2, 4)).repeat(1 + 2 * (len(shape) == 3), axis=2)
    pixels, filtered = np.split(features, [small[0].size], axis=1)
    np.testing.assert_allclose(pixels, small.reshape(3, -1))
    shifted, turned = np.linalg.norm(filtered[1:] - filtered[0], axis=1)
    assert shifted < turned / 2

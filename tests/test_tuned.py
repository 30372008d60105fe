"""The tuned preset: how it finds states, what it solves, and what it says when it fails."""

import re

import numpy as np
import pytest

import musik
from musik.envs.block_mdp import BlockMDP, Dynamics
from musik.envs.emissions import RotatedOneHot
from musik.envs.spaces import Spaces
from musik.learning.batch import Batch, Context
from musik.learning.decoders import states
from musik.learning.decoders.choice import Candidate, Side
from musik.learning.decoders.forms import Constant, Linear
from musik.learning.decoders.proposals import ridge, splitting
from musik.learning.decoders.view import View, fit_view, states_in_view
from musik.learning.diagnosis import Finding, diagnose
from musik.learning.objectives.kinematics import Likelihood

WIDTH = 40


def context(size=8):
    return Context(Spaces(4, shape=(WIDTH,)), size, np.random.default_rng(0))


def emit(hidden, rng, bits=20):
    """Quiet one-hot states beside loud bits, mixed by one fixed rotation."""
    rows = rng.normal(0, 0.1, (len(hidden), WIDTH))
    rows[np.arange(len(hidden)), hidden] += 1
    rows[:, WIDTH - bits :] += rng.choice([-2, 2], (len(hidden), bits))
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(WIDTH, WIDTH)))[0]
    return (rows @ rotation).astype(np.float32)


def same_partition(one, other):
    return len(set(zip(one, other, strict=True))) == len(set(one)) == len(set(other))


@pytest.mark.parametrize("rows", [25, 200])
def test_left_out_scores_do_not_betray_their_own_labels(rows):
    rng, found = np.random.default_rng(rows), []
    for _ in range(20):
        noise = ridge.Ridge(rng.normal(size=(rows, WIDTH)), np.zeros(rows, int))
        found += [*noise.canonical(rng.choice([-1.0, 1.0], (rows, 1)), 1).correlations]
    assert abs(np.mean(found)) < 1.5 / np.sqrt(rows)


@pytest.mark.parametrize("actions_matter", [True, False])
def test_the_closed_form_finds_what_actions_move_and_nothing_else(actions_matter):
    rng = np.random.default_rng(1)
    before, actions = rng.integers(2, size=600), rng.integers(4, size=600)
    after = 2 + (actions == before if actions_matter else rng.random(600) < 0.25)
    sides = [Side(emit(hidden, rng), np.zeros(600, bool)) for hidden in (before, after)]
    start = tuple(Candidate.on(side, Constant(), 0.0) for side in sides)
    (found,), _ = splitting.split(Likelihood(actions, 4, "log"), sides, [start], context(), 6.0)
    for candidate, hidden in zip(found, (before, after), strict=True):
        fresh = candidate.decoder(emit(hidden, rng))
        assert same_partition(fresh, hidden * actions_matter)


def test_a_view_shows_a_state_that_was_seen_once_and_refuses_another_code():
    rng = np.random.default_rng(2)
    hidden = rng.integers(3, size=600)

    class Known(Constant):
        def __call__(self, observations):
            return hidden

    batch = Batch(hidden, obs=emit(hidden, rng), layer=np.zeros(600, int))
    view = fit_view(context(), batch, {0: Known(3)})
    later = np.r_[0, 1, [2] * 20]
    rows = emit(later, rng)
    assert view.weights.shape == (WIDTH, 2)
    assert same_partition(states_in_view(view, rows, 8, lone=True).decoder(rows), later)
    elsewhere = emit(hidden, rng)[:, ::-1]
    assert not states.read(elsewhere, view, None, context(), clusters=False, lone=True).in_view


def test_clusters_that_outnumber_the_states_are_refused_whole():
    rng = np.random.default_rng(3)
    rows = emit(rng.integers(3, size=300), rng, bits=1)
    nothing = View(np.zeros((WIDTH, 0), np.float32))
    roomy, tight = (
        states.read(rows, nothing, None, context(size), clusters=True, lone=True) for size in (8, 4)
    )
    assert (roomy.decoder.size, roomy.crowded) == (6, False)
    assert (tight.decoder.size, tight.crowded) == (1, True)


def test_a_row_near_a_boundary_is_not_counted():
    decoder = Linear(np.array([[-1.0, 1.0]]), np.zeros(2))
    rows = np.array([[-1.0], [-0.9], [1.0], [1.1], [0.1]])
    assert list(states.clear(decoder, rows)) == [True, True, True, True, False]


def wide_lock(num_envs, horizon, seed, good=5, reward=1.0):
    """A lock with any number of good states."""
    secret = np.random.default_rng(seed).integers(4, size=(horizon, good, 1))
    right = np.pad(secret == np.arange(4), ((0, 0), (0, 1), (0, 0)))
    start = np.append(np.full(good, 1 / good), 0)
    rewards = right * (np.arange(horizon) == horizon - 1)[:, None, None] * reward
    dynamics = Dynamics(start, np.where(right[..., None], start, np.eye(good + 1)[-1]), rewards)
    return BlockMDP(num_envs, dynamics, RotatedOneHot(good + 1, horizon))


def cued_lock(num_envs, horizon, seed):
    """Among distractors, a cue that no action moves says which last action pays."""
    transitions, rewards = np.zeros((horizon, 4, 4, 4)), np.zeros((horizon, 4, 4))
    for layer, cue in np.ndindex(horizon, 2):
        transitions[layer, [cue, 2 + cue], :, 2 + cue] = 1
        transitions[layer, cue, layer % 4] = np.eye(4)[cue]
        rewards[-1, cue, cue] = 1
    dynamics = Dynamics(np.array([0.5, 0.5, 0, 0]), transitions, rewards)
    return BlockMDP(num_envs, dynamics, RotatedOneHot(4, horizon, distractors=8))


@pytest.mark.parametrize(
    ("horizon", "episodes", "options"),
    [
        (25, 900, {}),
        (10, 500, {"states": 8}),
        (10, 1000, {"set": {"clustering": False}}),
        (10, 600, {"env_args": {"rotation": "random"}}),
        (10, 2500, {"env_args": {"distractors": 100}}),
        (6, 1500, {"env_args": {"distractors": 1}}),
        (8, 600, {"env": wide_lock, "states": 8}),
        (4, 3000, {"env": cued_lock, "states": 8}),
        (10, 600, {"algorithm": "homer"}),
    ],
)
def test_one_set_of_defaults_solves_locks_of_many_kinds(horizon, episodes, options):
    row = musik.run_trial(horizon, episodes, seed=101, **options)
    assert row["policy_value"] > 0.99
    assert row["diagnosis"] is None


def test_inverse_kinematics_is_what_sees_through_distractors():
    options = {"env": "comblock-distractors", "seed": 101}
    assert musik.run_trial(6, 1500, **options)["solved"]
    assert not musik.run_trial(6, 6000, set={"kinematics": False}, **options)["solved"]


def test_the_first_layer_pays_for_the_others(tmp_path):
    musik.run_trial(20, 2000, env_args={"distractors": 100}, seed=101, out=tmp_path)
    used = musik.load_layers(tmp_path).query("phase == 'cover'").sort_values("layer")
    assert used["episodes_used"].iloc[0] > 3 * used["episodes_used"].median()


NO_GRADIENT = {"set": {"gradient": "never"}}


@pytest.mark.parametrize(
    ("horizon", "episodes", "options", "words"),
    [
        (8, 1000, {"env": wide_lock, "states": 3}, "Too few states.*Raise --states"),
        (8, 240, {"env_args": {"distractors": 100}}, "ran out at layer 0.*unconvincing.*episodes"),
        (12, 160, {"env_args": {"observations": "discrete"}}, "lost at layer .*actions untried"),
        (4, 600, {"env": wide_lock, "env_args": {"reward": 0.0}, "target_return": 1}, "No reward"),
        (6, 600, {"env": "FrozenLake-v1", "states": 3}, "recur exactly.*musik-online"),
    ],
    ids=["states", "unconvincing", "untried", "reward", "online"],
)
def test_a_failure_says_why(horizon, episodes, options, words):
    row = musik.run_trial(horizon, episodes, seed=101, **options | NO_GRADIENT)
    assert not row["solved"]
    assert re.search(words, row["diagnosis"]), row["diagnosis"]


@pytest.mark.parametrize(
    ("breadths", "layer"),
    [([2, 2, 1, 1], 3), ([1, 1, 0.1, 0], 3), ([2, 1, 2, 2], None), ([1, 1, 1, 1], None)],
)
def test_a_cover_is_lost_only_for_good(breadths, layer):
    findings = [Finding(None, False, 30, b, False, False, True, 0.0) for b in [*breadths, 0]]
    said = diagnose(findings, 5, 3, planned=True)
    assert said.startswith(f"The cover was lost at layer {layer}:") if layer else said is None

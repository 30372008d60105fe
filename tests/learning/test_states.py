"""Finding states: the Bayes factor, clusters, splits and merges, and gradient descent."""

from dataclasses import replace

import numpy as np
import pytest

from musik.algorithms.adaptive.projection import fit_projection, fit_reread
from musik.algorithms.adaptive.states import Prior, fit_layer
from musik.envs.spaces import Spaces
from musik.learning.batch import Batch, Context
from musik.learning.decoders import gradient, ridge
from musik.learning.decoders.clusters import FITTED, cluster
from musik.learning.decoders.forms import Constant, Linear, clear
from musik.learning.decoders.objective import Decoded, Side
from musik.learning.decoders.refine import refine
from musik.learning.objectives.kinematics import InverseKinematics
from musik.learning.planning.values import fit_backup
from musik.learning.settings import SearchSettings
from musik.learning.states.evidence import Question

WIDTH = 40
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(WIDTH, WIDTH)))[0]
SETTINGS = SearchSettings(closed_form=True)


def context(size=8, width=WIDTH):
    return Context(Spaces(4, shape=(width,)), size, np.random.default_rng(0))


def emit(hidden, rng, bits=20):
    """Quiet one-hot states beside loud bits, mixed by one fixed rotation."""
    rows = rng.normal(0, 0.1, (len(hidden), WIDTH))
    rows[np.arange(len(hidden)), hidden] += 1
    rows[:, WIDTH - bits :] += rng.choice([-2, 2], (len(hidden), bits))
    return (rows @ ROTATION).astype(np.float32)


def reader(*coordinates):
    """The decoder whose states are these coordinates, before the rotation."""
    return Linear(ROTATION[list(coordinates)].T.astype(np.float32), np.zeros(len(coordinates)))


def same_partition(one, other):
    return len(set(zip(one, other, strict=True))) == len(set(one)) == len(set(other))


def steps(rows, rng, actions_matter=True, bits=20):
    """Two states, in each of which one action of four leads to state 3 and the others to 2."""
    before, actions = rng.integers(2, size=rows), rng.integers(4, size=rows)
    after = 2 + (actions == before if actions_matter else rng.random(rows) < 0.25)
    sides = [Side(emit(hidden, rng, bits), np.zeros(rows, bool)) for hidden in (before, after)]
    return InverseKinematics(actions, 4, None), sides, (before, after)


def refined(objective, sides, decoders, size=8, settings=SETTINGS):
    start = tuple(map(Decoded.on, sides, decoders))
    return refine(objective, sides, start, context(size), settings)


@pytest.mark.parametrize("differ", [True, False])
def test_the_evidence_grows_with_the_rows_only_if_the_states_differ(differ):
    rng, found = np.random.default_rng(0), []
    for rows in (100, 1000, 10_000):
        states, strata = rng.integers(2, size=(2, rows))
        answers = rng.random(rows) < 0.3 + 0.3 * strata + 0.2 * states * differ
        found.append(Question(strata, answers).table().evidence(states == 0))
    assert found == sorted(found, reverse=not differ)
    assert found[-1] > 100 if differ else found[-1] < -6


@pytest.mark.parametrize("rows", [25, 200])
def test_labels_that_are_mere_noise_seldom_get_a_direction(rows):
    rng = np.random.default_rng(rows)
    given = ((rng.normal(size=(rows, WIDTH)), rng.integers(2, size=rows)) for _ in range(40))
    assert sum(ridge.discriminants(seen, labels, 1).shape[1] for seen, labels in given) <= 8


@pytest.mark.parametrize(("rows", "width"), [(4096, 16), (1000, 64), (60, 3000)])
def test_states_without_any_noise_have_a_projection(rows, width):
    rng = np.random.default_rng(0)
    seen = rng.normal(size=(3, width)).astype(np.float32)[states := rng.integers(3, size=rows)]
    codes = seen @ ridge.discriminants(seen, states, 2)
    assert same_partition(list(map(tuple, codes.round().tolist())), states)


@pytest.mark.parametrize("actions_matter", [True, False])
def test_splitting_finds_what_actions_move_and_nothing_else(actions_matter):
    rng = np.random.default_rng(1)
    objective, sides, truths = steps(120, rng, actions_matter)
    found = refined(objective, sides, [Constant()] * 2)
    for decoded, hidden in zip(found.choice, truths, strict=True):
        assert same_partition(decoded.decoder(emit(hidden, rng)), hidden * actions_matter)


def test_a_gap_that_follows_the_action_a_little_needs_the_margin():
    rng = np.random.default_rng(0)
    actions = np.arange(400) % 4
    after = (np.arange(400) // 4 < np.array([70, 50, 40, 40])[actions]).astype(int)
    sides = [Side(emit(hidden, rng, 0), np.zeros(400, bool)) for hidden in (0 * after, after)]
    args = InverseKinematics(actions, 4, None), sides, [Constant()] * 2
    assert not refined(*args).split
    assert refined(*args, settings=replace(SETTINGS, margin=0)).split


@pytest.mark.slow_except("200-")
@pytest.mark.parametrize(("rows", "size", "left"), [(200, 8, 4), (200, 2, 2), (4000, 8, 2)])
def test_a_distractor_is_merged_away_when_the_rows_are_many_or_the_room_is_short(rows, size, left):
    objective, sides, truths = steps(rows, np.random.default_rng(2), bits=1)
    clusters = [cluster(side.observations, context(), FITTED).decoder for side in sides]
    found = refined(objective, sides, clusters, size)
    assert [decoded.decoder.size for decoded in found.choice] == [left] * 2
    assert left > 2 or all(map(same_partition, (each.states for each in found.choice), truths))


def test_a_start_that_no_action_moves_is_given_up():
    objective, sides, truths = steps(140, np.random.default_rng(2))
    bit = Linear(np.column_stack([ROTATION[-1], -ROTATION[-1]]).astype(np.float32), np.zeros(2))
    found = refined(objective, sides, [bit] * 2)
    assert all(map(same_partition, (each.states for each in found.choice), truths))


def test_a_warm_decoder_serves_where_the_rows_are_too_few_to_learn_one():
    objective, sides, (_, after) = steps(36, np.random.default_rng(4), bits=30)
    sides[1] = sides[1]._replace(warm=[reader(2, 3)])
    for warm in (True, False):
        settings = replace(SETTINGS, warm_starts=warm)
        found = refined(objective, sides, [reader(0, 1), Constant()], settings=settings)
        assert same_partition(found.choice[1].states, after) == warm


def test_clusters_are_taken_whole_or_not_at_all():
    rng = np.random.default_rng(3)
    rows = emit(hidden := rng.integers(3, size=300), rng, bits=1)
    bit = rows @ ROTATION[-1] > 0
    assert same_partition(cluster(rows, context(8), FITTED).decoder(rows), 2 * hidden + bit)
    assert cluster(rows, context(4), FITTED) is None
    # Among 8 loud bits, one state has 256 clusters. No few of them may pass for states.
    for _ in range(5):
        found = cluster(rows := emit(np.zeros(2000, int), rng, bits=8), context(3), FITTED)
        assert found is None or not found.decoder(rows).any()
    assert cluster(emit(np.zeros(2000, int), rng, bits=0), context(3), FITTED).decoder.size == 1


def projection_of(hidden, rng):
    layers = np.zeros(len(hidden), int)
    batch = Batch(layers, emit(hidden, rng), layers, emit(hidden, rng), layers > 0, layers)
    return fit_projection(context(), batch, dict.fromkeys([0, 1], reader(0, 1, 2)))


def test_a_projection_shows_a_state_that_was_seen_once_and_refuses_another_code():
    rng = np.random.default_rng(2)
    projection, later = projection_of(rng.integers(3, size=600), rng), np.r_[0, 1, [2] * 20]
    rows = emit(later, rng)
    assert projection.weights.shape == (WIDTH, 2)
    assert same_partition(projection.clusters(rows, context()).decoder(rows), later)
    assert projection.clusters(emit(later, rng)[:, ::-1], context()) is None


def test_the_last_projection_mends_an_early_decoder():
    rng = np.random.default_rng(5)
    hidden, true = rng.integers(3, size=600), reader(0, 1, 2)
    rough = Linear(true.weights + 0.2 * ROTATION[-3:].T.astype(np.float32), true.bias)
    batch = Batch(hidden, obs=emit(hidden, rng), layer=0 * hidden)
    lead = np.sort(batch.obs @ ROTATION[5] - rough.logits(batch.obs).max(axis=1))[-3]
    rough = Linear(np.c_[rough.weights, ROTATION[5]], np.r_[rough.bias, -lead])  # Outliers.
    mended = fit_reread(context(), batch, 0, rough, projection_of(hidden, rng)).decoder
    assert not same_partition(rough(batch.obs), hidden)
    assert same_partition(mended(batch.obs), hidden)


def test_a_state_that_no_outcome_has_shown_yet_is_expected_at_the_next_layer():
    rng = np.random.default_rng(6)
    before, after, zeros = np.arange(30) % 3, np.r_[0, [2] * 29], np.zeros(30, int)
    own = Batch(zeros, emit(before, rng), zeros, emit(after, rng), zeros > 0, zeros, zeros)
    prior = Prior(0, None, Constant(), projection_of(rng.integers(3, size=600), rng), True)
    model = fit_layer(context(), Batch.join([]), own, prior, None, SETTINGS)
    assert same_partition(model.next_decoder(emit(before, rng)), before)


def test_planning_skips_a_step_near_a_boundary_and_a_state_without_a_choice():
    """State 0 has one good action. All of state 1's are worthless, but for one misread step."""
    decoder = Linear(np.array([[-1.0, 1.0]], np.float32), np.zeros(2))
    rows = np.array([[-1.0]] * 4 + [[1.0]] * 4 + [[0.1]], np.float32)
    actions, rewards = np.r_[0:4, 0:4, 2], np.array([0, 0, 1, 0, 0, 0, 0, 0, 1.0])
    assert list(clear(decoder, rows)) == [True] * 8 + [False]
    batch = Batch(actions, rows, rewards, rows, np.ones(9, bool))
    values = fit_backup(
        context(width=1),
        batch,
        0,
        SearchSettings(clustering=False, closed_form=True),
        decoder,
        None,
    )
    assert list(values.values) == [1, 0]
    assert list(values.rule.act(rows[-1:], np.zeros(1, int))[0]) == [2]


@pytest.mark.parametrize("noise", [0, 0.002])
def test_planning_keeps_a_state_whose_best_reward_is_small_beside_another_states(noise):
    rng, best = np.random.default_rng(0), np.array([0, 0.01, 1])
    states, actions = rng.integers(3, size=3000), rng.integers(4, size=3000)
    rows, decoder = np.eye(3, dtype=np.float32)[states], Linear(np.eye(3), np.zeros(3))
    rewards = best[states] * (actions == states) + rng.normal(0, noise, 3000)
    batch = Batch(actions, rows, rewards, rows, np.ones(3000, bool))
    values = fit_backup(context(width=3), batch, 0, SETTINGS, decoder, None)
    assert values.values[values.decoder(np.eye(3))] == pytest.approx(best, abs=0.001)


def test_gradient_descent_must_win_on_rows_that_it_was_not_trained_on():
    """With few rows it learns them by heart, and that must not displace the true decoders."""
    objective, sides, _ = steps(80, np.random.default_rng(7), actions_matter=False, bits=0)
    true = tuple(map(Decoded.on, sides, [reader(0, 1), reader(2, 3)]))
    settings = SearchSettings(search_steps=100, weight_decay=0)
    chosen = gradient.challenge(objective, sides, true, context(4), settings)
    assert [each.decoder for each in chosen] == [each.decoder for each in true]


def test_polishing_makes_a_rough_gradient_proposal_exact():
    rng, exact = np.random.default_rng(8), []
    objective, sides, (_, after) = steps(500, rng)
    start = tuple(Decoded.on(side, Constant()) for side in sides)
    for polish in (True, False):
        settings = SearchSettings(search_steps=100, polish=polish)
        decoder = gradient.challenge(objective, sides, start, context(2), settings)[1].decoder
        exact.append(same_partition(decoder(emit(after, rng)), after))
    assert exact == [True, False]

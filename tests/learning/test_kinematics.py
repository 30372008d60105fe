"""The inverse-kinematics objective and the executor of its policies."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from musik.learning.decoders.forms import Constant, Identity
from musik.learning.homing import roll_in_shares
from musik.learning.objectives.kinematics import best_labels, log_evidence
from musik.learning.policies import Balanced, Cover, Situation, TableRule

sizes, seeds = st.integers(2, 6), st.integers(0, 2**32)


@given(sizes, sizes, sizes, seeds)
def test_on_exact_counts_the_inverse_argmax_is_the_forward_argmax(states, actions, indices, seed):
    rng = np.random.default_rng(seed)
    step = rng.dirichlet(np.full(states, 0.5), (states, actions))
    roll_out = rng.dirichlet(np.full(states + 1, 0.5), (indices, states))
    forward = np.einsum("sat,jtu->sjau", step, roll_out).reshape(states, indices * actions, -1)
    counts = rng.dirichlet(np.ones(states))[:, None, None] * forward / (indices * actions)
    by_bayes = counts / counts.sum(axis=1, keepdims=True)
    assert np.array_equal(best_labels(counts), forward[..., :-1].argmax(axis=1).T)
    assert np.array_equal(best_labels(counts), by_bayes[..., :-1].argmax(axis=1).T)


def test_evidence_rewards_a_split_that_predicts_the_action_and_no_other():
    telling = np.array([[[50, 0], [0, 50], [0, 50]]])
    idle = np.array([[[25, 25], [24, 26], [26, 24]]])
    assert log_evidence(telling) > log_evidence(telling.sum(axis=2, keepdims=True)) + 50
    assert log_evidence(idle) < log_evidence(idle.sum(axis=2, keepdims=True))


@given(sizes, sizes, seeds)
def test_the_executor_passes_indices_and_decodes_once_a_layer(states, horizon, seed):
    rng, calls = np.random.default_rng(seed), []

    class Counting(Identity):
        def __call__(self, observations):
            calls.append(len(observations))
            return observations

    actions, onward = rng.integers(states, size=(2, horizon, states, states))
    cover = Cover(tuple(map(TableRule, [Counting(states)] * horizon, actions, onward)), states)
    index = members = np.arange(states)
    expected = list(members)
    for layer, seen in enumerate(rng.integers(states, size=(horizon, states))):
        taken, index = cover.act(layer, seen, members, index, Situation(np.random.default_rng(0)))
        assert list(taken) == [actions[layer, i, s] for i, s in zip(expected, seen, strict=True)]
        expected = [onward[layer, i, s] for i, s in zip(expected, seen, strict=True)]
    assert calls == [states] * horizon


@given(st.integers(1, 200), sizes, seeds)
def test_balanced_exploration_takes_each_action_equally_often(rows, actions, seed):
    chosen = Balanced(Constant()).act(np.zeros((rows, 1)), actions, np.random.default_rng(seed))
    assert np.ptp(np.bincount(chosen, minlength=actions)) <= 1


@given(sizes, sizes, seeds)
def test_reweighted_roll_ins_keep_every_state_covered(members, states, seed):
    occupancy = np.random.default_rng(seed).dirichlet(np.full(states, 0.3), members)
    shares = roll_in_shares(occupancy, np.ones(states))
    assert (shares @ occupancy >= 0.95 * occupancy.max(axis=0) / states).all()


def test_a_label_that_was_drawn_more_often_does_not_pass_for_a_better_way():
    """The first label reaches the target one time in four, and the second three times."""
    counts = np.array([[[25, 75], [3, 1]]])
    assert best_labels(counts).tolist() == [[1]]

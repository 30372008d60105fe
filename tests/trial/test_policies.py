"""A policy may draw at random, keep a memory and read the mask, wherever it acts."""

import numpy as np
import pytest

import musik
from musik.errors import InputError


def run(env, horizon, out=None, **chosen):
    return musik.run_trial(horizon, 1, algorithm="minds:fixed", env=env, set=chosen, out=out)


def test_a_memory_is_kept_for_each_row_and_starts_anew_at_layer_0(tmp_path):
    assert run("minds:Recall", 3, tmp_path, act="first_seen")["mean_return"] == 1
    policy = musik.load_policy(tmp_path)
    for coins in ([1, 0, 1], [0, 1]):
        policy.act(2.0 * np.array(coins)[:, None] - 1, 0)
        assert list(policy.act(np.zeros((len(coins), 1)), 1)) == coins
    with pytest.raises(InputError, match="in turn"):
        policy.act(np.zeros((5, 1)), 2)


def test_an_act_that_names_the_mask_is_given_it(tmp_path):
    assert run("minds:Shelf", 1, tmp_path, act="last_allowed")["mean_return"] == 1
    masks = [[1, 1, 0, 0, 0], [1, 1, 1, 1, 0]]
    assert list(musik.load_policy(tmp_path).act([0, 0], 0, mask=masks)) == [1, 3]
    assert run("minds:Recall", 3, act="last_allowed")["error"] is None


def test_a_loaded_policy_draws_afresh_at_each_call_unless_it_is_seeded(tmp_path):
    assert 0.2 < run("minds:Recall", 3, tmp_path)["mean_return"] < 0.8
    policy, draws = musik.load_policy(tmp_path), []
    for _ in range(2):
        policy.rng = np.random.default_rng(0)
        draws.append([policy.act([[0.0]], 0).item() for _ in range(20)])
    assert draws[0] == draws[1] and set(draws[0]) == {0, 1}
    unseeded = (musik.load_policy(tmp_path).act(np.zeros((64, 1)), 0) for _ in range(2))
    assert not np.array_equal(*unseeded)


@pytest.mark.parametrize("weight", ["nan", "inf"])
def test_weights_that_are_not_finite_fail_the_trial(weight):
    assert "weights 'w' are NaN or infinite" in run("minds:Recall", 3, weight=weight)["error"]

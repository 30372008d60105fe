"""Exact quantities of Block MDPs, against brute force and against simulation."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import musik
from musik.envs import Dynamics, make


@given(st.integers(0, 10**6))
def test_dynamic_programming_matches_the_best_of_all_policies(seed):
    dynamics = make("random-mdp", horizon=3, seed=seed, states=2, actions=2).dynamics
    best, optimum, states = np.zeros((3, 2)), 0.0, np.arange(2)
    for policy in itertools.product(itertools.product(range(2), repeat=2), repeat=3):
        occupancy, value = dynamics.start, 0.0
        for layer, actions in enumerate(policy):
            best[layer] = np.maximum(best[layer], occupancy)
            value += occupancy @ dynamics.mean_rewards[layer, states, actions]
            occupancy = occupancy @ dynamics.transitions[layer, states, actions]
        optimum = max(optimum, value)
    np.testing.assert_allclose(dynamics.best_occupancy(), best)
    assert dynamics.optimal_return() == (pytest.approx(optimum), False)


def test_the_lock_pays_its_optimum_with_certainty():
    assert make("comblock", horizon=7).dynamics.optimal_return() == (pytest.approx(1), True)


def test_low_reach_has_hard_barely_reachable_and_unreachable_states():
    hard, barely, never = make("low-reach", horizon=5, seed=1).dynamics.best_occupancy()[1:, 3:].T
    assert ((hard > 0) & (hard <= 0.2)).all()
    np.testing.assert_allclose(barely, 0.002)
    assert not never.any()


def test_tables_that_are_not_distributions_are_refused():
    with pytest.raises(musik.InputError, match="sum to 1"):
        Dynamics(np.array([0.5, 0.5]), np.ones((1, 2, 1, 2)), np.zeros((1, 2, 1)))


@pytest.mark.parametrize("algorithm", ["musik", "musik-comp", "musik-tab"])
def test_alpha_and_value_match_simulation_of_the_saved_policies(tmp_path, algorithm):
    """The budget is small, so that the covers are imperfect and α says something."""
    args = {"observations": "discrete"} if algorithm == "musik-tab" else {"noise": 0.25}
    row = musik.run_trial(
        4, 700, seed=3, algorithm=algorithm, env="random-mdp", env_args=args, out=tmp_path
    )
    env = make("random-mdp", num_envs=20_000, horizon=4, seed=3, **args)

    def play(policy):
        observations, earned = env.reset(seed=0)[0], 0.0
        for layer in range(policy.horizon):
            observations, rewards, *_ = env.step(policy.act(observations, layer))
            earned += rewards.mean()
        return np.bincount(env.states, minlength=5) / env.num_envs, earned

    layers = musik.load_layers(tmp_path).query("phase == 'cover'").set_index("layer")
    best = env.dynamics.best_occupancy()
    for layer, cover in list(enumerate(musik.load_cover(tmp_path)))[1:]:
        reached = np.max([play(member)[0] for member in cover], axis=0)
        counted = best[layer] >= 0.05
        simulated = (reached[counted] / best[layer, counted]).min()
        assert layers["alpha"][layer] == pytest.approx(simulated, abs=0.06)
    assert row["min_alpha"] == layers["alpha"].min() < 0.9
    assert row["policy_value"] == pytest.approx(play(musik.load_policy(tmp_path))[1], abs=0.05)


def test_decoder_agreement_falls_when_noise_hides_the_state(tmp_path):
    def agreement(noise):
        musik.run_trial(2, 400, env_args={"noise": noise}, out=tmp_path / str(noise))
        return musik.load_layers(tmp_path / str(noise))["decoder_agreement"]

    assert agreement(0.1).min() > 0.99
    assert agreement(3).max() < 0.7

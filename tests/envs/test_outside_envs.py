"""Environments that the user brings."""

import json

import gymnasium
import numpy as np
import pytest
import worlds
from support import COLLECTING

import musik
from musik.envs.outside.build import identify
from musik.envs.simulator import Simulator
from musik.envs.source import EnvSource

gymnasium.register("Ledge-v0", "worlds:Ledge")
MODES = ["NEXT_STEP", "SAME_STEP", "DISABLED"]
SOURCES = [("worlds:ledge", {"mode": mode}) for mode in MODES] + [("Ledge-v0", {})]


@pytest.mark.parametrize("truncate", [False, True])
@pytest.mark.parametrize(("name", "args"), SOURCES)
def test_an_ended_episode_is_absorbing_and_no_new_one_leaks_in(name, args, truncate):
    source = EnvSource.find(name, args | {"kind": "discrete", "truncate": truncate})
    simulator = Simulator(identify(source, 4, 0), 4, 0)
    assert list(simulator.reset(3, simulator.spaces(), 0)) == [0, 0, 0]
    plans = np.array([[1, 1, 1, 1], [0, 0, 1, 1], [0, 1, 2, 0]])
    observations, rewards, running = np.array([simulator.step(a) for a in plans.T]).transpose(
        1, 2, 0
    )
    assert rewards.tolist() == [[25, 0, 0, 0], [0, -7, 0, 0], [0, 0, 0, 40]]
    assert running.tolist() == [[0, 0, 0, 0], [1, 0, 0, 0], [1, 1, 1, 0]]
    assert observations.tolist() == [[5, 0, 0, 0], [1, 5, 0, 0], [1, 2, 3, 4]]
    assert simulator.steps == 1 + 2 + 4


@pytest.mark.slow_except("musik-comp-image", "online", "tab", "homer")
@pytest.mark.parametrize(
    ("algorithm", "kind"),
    [(name, "discrete" if name == "musik-tab" else "float64") for name in COLLECTING]
    + [("musik-comp", "image"), ("musik-comp", "discrete"), ("musik", "discrete")],
)
def test_the_ledge_is_solved_and_the_policy_speaks_its_language(tmp_path, algorithm, kind):
    options = {"env": "Ledge-v0", "env_args": {"kind": kind}, "algorithm": algorithm}
    if algorithm == "briee":  # Its optimism must outweigh the 25 for giving up at once.
        options["set"] = {"bonus": 0.5}
    row = musik.run_trial(4, 800, target_return=40, out=tmp_path, **options)
    assert (row["error"], row["mean_return"], row["solved"]) == (None, 40, True)
    env, policy = worlds.ledge(2, 4, 0, kind=kind), musik.load_policy(tmp_path)
    observations = env.reset(seed=0)[0]
    for layer in range(4):
        actions = policy.act(observations, layer)
        assert list(actions) == [5 + layer % 3] * 2
        observations = env.step(actions)[0]


@pytest.mark.slow
def test_the_paper_preset_copes_with_endings_and_large_rewards():
    options = {"env": "Ledge-v0", "env_args": {"kind": "discrete"}, "states": 2}
    assert musik.run_trial(4, 2000, preset="paper", **options)["mean_return"] == 40


@pytest.mark.slow_except("musik-comp", "tab", "briee")
@pytest.mark.parametrize("algorithm", COLLECTING)
def test_a_horizon_that_no_episode_reaches_is_no_fault(algorithm):
    args = {"kind": "discrete" if algorithm == "musik-tab" else "float64"}
    row = musik.run_trial(6, 600, algorithm=algorithm, env="Ledge-v0", env_args=args)
    assert row["error"] is None
    assert row["mean_return"] >= 25


@pytest.mark.usefixtures("no_figures")
def test_solved_is_null_without_an_optimum_or_a_target(cli):
    result = cli("run --env CartPole-v1 --horizon 3 --episodes 200 --json --out out")
    row = json.loads(result.out)
    assert (result.status, row["mean_return"], row["solved"]) == (0, 3, None)
    assert "no optimum or --target-return" in cli("report out").out


@pytest.mark.parametrize(
    ("env", "message"),
    [
        ("Pendulum-v1", "continuous"),
        ("frozenlake-v2", "Did you mean 'FrozenLake-v1'"),
        ("worlds:fixed_vector", "must take num_envs"),
        ("worlds:not_an_env", "gave a str, which is not a gymnasium.Env"),
        ("worlds:missing", "no function or class named 'missing'"),
        ("no_such_module:make", "cannot import no_such_module"),
        ("worlds.py:ledge", "write module:name"),
    ],
)
def test_what_cannot_be_used_is_refused(cli, env, message):
    result = cli("run --horizon 3 --episodes 500 --env", env)
    assert result.status == 2
    assert message in result.err

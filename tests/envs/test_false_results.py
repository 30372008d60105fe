"""Shared state, drifting wrappers and foreign values: the right row, or the cause by name."""

import json

import numpy as np
import pytest
import quirks

import musik

ONE_AT_A_TIME = "one episode at a time"


@pytest.fixture(autouse=True)
def _own_environ(monkeypatch):
    monkeypatch.setenv("STAIRS", "0")


def run(cli, line, horizon, episodes=64):
    result = cli(f"run --json --episodes {episodes} --horizon {horizon} --env quirks:{line}")
    assert result.status == 0, result.err
    return json.loads(result.out)["mean_return"], result.err


@pytest.mark.slow_except("store=outside --env", "native", "OnTheClass", "the_same_wrapped")
@pytest.mark.parametrize(
    "line",
    [
        "Engine",
        "Engine --env-arg store=outside",
        "Engine --env-arg store=outside --env-arg blind=yes",
        "Engine --env-arg store=array --env-arg blind=yes",
        "Engine --env-arg store=native --env-arg blind=yes",
        "NoisyEngine",
        "OnTheClass",
        "DefaultArgument --max-copies 8",
        "the_same",
        "the_same_wrapped",
        "engines",
    ],
)
def test_copies_that_share_state_never_reach_a_goal_beyond_the_horizon(cli, line):
    earned, said = run(cli, line, horizon=3)
    assert earned == 0
    assert "its copies share state" in said and ONE_AT_A_TIME in said
    assert "time limit" not in said


@pytest.mark.slow_except("Engine")
@pytest.mark.parametrize("name", ["Engine", "the_same"])
def test_a_shared_engine_is_solved_within_the_budget(name):
    row = musik.run_trial(4, 100, env=f"quirks:{name}", target_return=1)
    assert (row["mean_return"], row["solved"]) == (1, True)
    assert row["episodes_used"] <= 100


@pytest.mark.slow_except("Bookkeeping", "frozen", "flat_tensors", "NoneAtTheEnd", "WantsInt")
@pytest.mark.parametrize(
    ("line", "best"),
    [
        ("Stairs", 1),
        ("Bookkeeping", 1),
        ("wrapped --env-arg by=doubled", 2),
        ("wrapped --env-arg by=stacked", 1),
        ("wrapped --env-arg by=frozen", 1),
        ("HalfTensors", 1),
        ("flat_tensors", 1),
        ("NoneAtTheEnd", 1),
        ("WantsInt", 1),
    ],
)
def test_harmless_habits_get_no_warning(cli, line, best):
    earned, said = run(cli, line, horizon=4, episodes=200)
    assert earned == best
    assert "warning: env" not in said


@pytest.mark.slow_except("buried", "vector", "largest", "wrapped --env-arg by=curious")
@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("wrapped --env-arg by=normalised", "NormalizeReward"),
        ("wrapped --env-arg by=buried", "NormalizeReward"),
        ("wrapped --env-arg by=held", "NormalizeReward"),
        ("normalised_vector", "NormalizeReward"),
        ("wrapped --env-arg by=largest", "ByTheLargest"),
        ("wrapped --env-arg by=late", "ByTheLargest"),
        ("wrapped --env-arg by=curious", "Curiosity"),
        ("wrapped_apart --env-arg by=curious", "Curiosity"),
    ],
)
def test_a_wrapper_whose_rewards_drift_is_refused_by_name(cli, line, name):
    result = cli(f"run --horizon 4 --episodes 64 --env quirks:{line}")
    assert (result.status, result.out) == (2, "")
    assert f"its wrapper {name} changes rewards" in result.err


@pytest.mark.parametrize(
    ("by", "name"), [("standardised", "NormalizeObservation"), ("centred", "Centred")]
)
def test_a_wrapper_whose_observations_drift_is_refused_by_name(cli, by, name):
    result = cli(f"run --horizon 4 --episodes 64 --env quirks:wrapped --env-arg by={by}")
    assert (result.status, result.out) == (2, "")
    assert f"its wrapper {name} changes observations" in result.err
    assert "fixed statistics" in result.err


@pytest.mark.parametrize(
    ("name", "message"),
    [("NoneTooSoon", "and gave None"), ("TimeSteps", "Shimmy"), ("Agents", "PettingZoo")],
)
def test_what_cannot_run_gets_its_remedy(cli, name, message):
    result = cli(f"run --horizon 4 --episodes 64 --env quirks:{name}")
    assert result.status == 2
    assert message in result.err


def test_a_built_object_gets_its_remedy():
    with pytest.raises(musik.InputError, match="PettingZoo"):
        musik.run_trial(4, 64, env=quirks.Agents())
    with pytest.raises(musik.InputError, match="already built; give its class"):
        musik.run_trial(4, 64, env=quirks.Stairs())


def test_arrays_and_tensors_are_arguments_and_tell_trials_apart(tmp_path):
    import torch

    large = np.zeros(2000)
    prices = [np.int64(2), np.array([1, 2]), torch.tensor([4.0], requires_grad=True)]
    prices += [large + (np.arange(2000) == 1000) * value for value in (5, 6)]
    options = {"horizons": np.array([4]), "seeds": torch.tensor(1), "episodes": np.int32(100)}
    options |= {"env": "quirks:Priced", "backend": "local", "out": tmp_path}
    rows = musik.run_sweep(vary_env_args={"prices": prices}, **options)
    assert sorted(rows["mean_return"]) == [2, 3, 4, 5, 6]
    assert musik.run_sweep(env_args={"prices": 2}, **options)["trial_id"].isin(rows["trial_id"])[0]


def test_a_cover_remembers_an_array_argument(tmp_path):
    arguments = {"prices": np.array([1.5, 2], np.float32)}
    musik.run_trial(4, 100, env="quirks:Priced", env_args=arguments, out=tmp_path)
    assert musik.run_trial(episodes=400, cover=tmp_path)["mean_return"] == 3.5

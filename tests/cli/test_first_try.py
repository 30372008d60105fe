"""The advice that a new user gets, and public problems as their authors mean them."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from musik.analysis.report.contents import Contents
from musik.analysis.results import gather
from musik.envs import public
from musik.sweep.specs import advice

LAKE = "--env FrozenLake-v1 --env-arg is_slippery=no"
DRY = "sweep --dry-run --horizons 3 --episodes 900 --seeds 1"


def pasted(cli, text):
    return cli("", *shlex.split(re.search(r"musik ((?:run|sweep) .*)", text)[1]))


def test_all_missing_flags_are_named_with_a_command_that_works(cli):
    assert "horizon: missing; episodes: missing" in cli("run").err
    assert "horizons: missing; episodes: missing; out: missing" in cli("sweep").err
    refused = cli("run --horizon 2 --seed 3")
    assert refused.status == 2 and "horizon: missing" not in refused.err
    assert re.search(r"-h2-n\d+-s3-.*, solved", pasted(cli, refused.err).out)


def test_the_default_algorithm_points_to_online_before_it_runs(cli):
    result = cli(f"run {LAKE} --horizon 2 --episodes 60 --set planner=psdp-tabular")
    assert result.err.startswith("note: musik-online suits FrozenLake-v1")
    assert result.out.startswith("musik-comp")
    switched = pasted(cli, result.err)
    assert switched.out.startswith("musik-online") and "note:" not in switched.err


@pytest.mark.parametrize("flags", ["", f"{LAKE} --algorithms musik-comp", "--env quirks:Cards"])
def test_there_is_no_note_where_the_default_suits_or_was_chosen(cli, flags):
    result = cli(f"{DRY} {flags}")
    assert result.status == 0 and "note:" not in result.err


def test_a_specs_settings_get_no_command_that_would_fail(cli):
    Path("spec.toml").write_text('[set]\nplanner = "psdp-tabular"')
    assert 'Pass algorithms="musik-online", without set' in cli(f"{DRY} spec.toml {LAKE}").err


@pytest.mark.parametrize(
    ("env", "algorithm", "horizon"),
    [
        ("comblock", "musik-comp", 10),
        ("maze", "musik-online", 10),
        ("FrozenLake-v1", "musik-online", 100),
        ("quirks:Cards", "musik-comp", 2),
    ],
)
def test_check_recommends_an_algorithm_and_a_horizon(cli, env, algorithm, horizon):
    command = f"musik run --env {env} --algorithm {algorithm} --horizon {horizon} --episodes"
    assert command in cli(f"check --env {env}").out


@pytest.mark.parametrize(
    ("env", "reason"),
    [
        ("MountainCar-v0", "move smoothly"),
        ("MiniGrid-DoorKey-8x8-v0 --env-arg view=agent", "layout"),
        ("worlds:televised --horizon 30", "layout"),
        ("musik/Signpost-v0 --horizon 16", "takes memory"),
    ],
)
def test_check_recommends_deep_where_states_cannot_be_listed(cli, env, reason):
    said = cli(f"check --env {env}").out
    assert reason in said and re.search(r"--algorithm musik-deep --horizon \d+ --steps", said)


@pytest.mark.parametrize(("side", "algorithm"), [(2, "musik-comp"), (5, "musik-online")])
def test_check_counts_states_behind_noise(cli, side, algorithm):
    said = cli(f"check --env worlds:NoisyGrid --env-arg side={side} --horizon 20").out
    assert f"--algorithm {algorithm} " in said


@pytest.mark.parametrize(
    ("algorithm", "speed", "budget"),
    [
        ("musik-deep", 1e5, "--steps 40000"),
        ("musik-deep", 50, "--steps 9000"),
        ("musik-online", 50, "--episodes 900"),
        ("musik-comp", 1, "--episodes 100"),
    ],
)
def test_a_first_budget_takes_a_slow_simulator_minutes(algorithm, speed, budget):
    assert advice.first_run([], algorithm, 10, speed).endswith(budget)


def test_an_interval_is_printed_wherever_returns_vary(cli):
    line = "run --horizon 1 --episodes 50 --env habits:Coin --env-arg chance="
    assert "interval" not in cli(f"{line}1 --out sure").out
    assert "99.9% interval" in cli(f"{line}.5 --out out").out
    (interval,) = Contents.of(gather(["out"])).headline["95% interval"]
    assert " to " in interval and interval.endswith("†")


@pytest.mark.parametrize("name", public.BSUITE)
def test_bsuites_problems_keep_to_their_space_and_their_length(name):
    pytest.importorskip("bsuite")
    env = public.bsuite(name, horizon=5, seed=0)
    for action in range(env.action_space.n):
        seen, over = [env.reset(seed=action)[0]], False
        while not over:
            observation, _, over, *_ = env.step(action)
            seen.append(observation)
        assert all(observation in env.observation_space for observation in seen)
        assert len(seen) - 1 == public.length([env])


@pytest.mark.parametrize(
    ("library", "line", "warning"),
    [
        ("bsuite", "catch", "pass --horizon 9"),
        ("bsuite", "catch --env-arg rows=4", None),
        ("bsuite", "discounting-chain", "pass --horizon 100"),
        ("bsuite", "deep-sea --env-arg size=5", "pass --horizon 5"),
        ("bsuite", "deep-sea", None),
        ("bsuite", "umbrella-chain", "bsuite's experiment has 20"),
        ("bsuite", "umbrella-chain --env-arg n_distractor=0", None),
        ("minigrid", "MiniGrid-ObstructedMaze-1Q", "pass --env MiniGrid-ObstructedMaze-1Q-v1"),
        ("minigrid", "BabyAI-GoToRedBallNoDists-v0", None),
        ("minigrid", "minigrid:BabyAI-GoToObj-v0", None),
    ],
)
def test_a_public_problem_says_where_it_is_not_what_its_authors_mean(cli, library, line, warning):
    pytest.importorskip(library)
    result = cli(f"{DRY} --env {line}")
    assert result.status == 0
    assert warning in result.err if warning else "warning" not in result.err


def test_the_grid_shows_what_is_carried_and_the_mission():
    things = pytest.importorskip("minigrid.core.world_object")
    env = public.minigrid("MiniGrid-Fetch-5x5-N2-v0", seed=1)
    views, world = [env.reset()[0]], env.unwrapped
    for change in ({"carrying": things.Key()}, {"carrying": things.Ball()}, {"mission": "other"}):
        vars(world).update(change)
        views.append(env.step(world.actions.done)[0])
    assert len({view.tobytes() for view in views}) == 4
    assert all(view in env.observation_space for view in views)
    plain = public.minigrid("MiniGrid-Fetch-5x5-N2-v0", seed=1, image_only=True).reset()[0]
    np.testing.assert_equal(plain, views[0][:-1])


def test_check_keeps_a_horizon_that_is_given(cli):
    said = cli(f"check {LAKE} --horizon 17").out
    assert "17: as given" in said and "--horizon 17 " in said


def test_the_agents_view_of_a_grid_is_partial_and_laid_out_anew():
    def starts(**args):
        env = public.minigrid("MiniGrid-DoorKey-8x8-v0", 1, view="agent", **args)
        return [env.reset(seed=seed)[0] for seed in range(6)]

    assert {each.shape for each in starts()} == {(7, 7, 3)}
    assert len({each.tobytes() for each in starts()}) > 3
    assert len({each.tobytes() for each in starts(new_layouts=False)}) == 1

"""A setting is read as it was meant, and it acts or is refused."""

import ast
from pathlib import Path

import pytest

import musik
from musik.sweep.api import sweep_spec
from musik.sweep.expansion.expand import expand

OWN = "sweep --backend local --horizons 1 --episodes 9 --algorithms signatures:tells --out out"


def received(cli, key, *words):
    """What each trial's ``learn`` was given."""
    assert cli(OWN, "--seeds", 1, *words).status == 0
    said = [ast.literal_eval(file.read_text()) for file in Path("out/output").iterdir()]
    return sorted(repr(each[key]) for each in said)


@pytest.mark.parametrize(
    ("flag", "written", "values"),
    [
        ("net=[64,64]", 'net = "[64,64]"', ["[64,64]"]),
        ('net="32,32"', 'net = "32,32"', ["32,32"]),
        ("net=32,64", 'net = ["32", "64"]', ["32", "64"]),
        ("n=0.5", "n = 0.5", [0.5]),
        ("target_kl=0.02,none", 'target_kl = [0.02, "none"]', [0.02, None]),
        ("shape=(4,4,4)", "shape = [4, 4, 4]", [(4, 4, 4)]),
        ("layers=[4],[4,4]", "layers = [[4], [4, 4]]", [[4], [4, 4]]),
    ],
)
def test_a_flag_and_a_spec_give_the_values_that_were_meant(cli, flag, written, values):
    key, expected = flag.partition("=")[0], sorted(map(repr, values))
    Path("spec.toml").write_text(f"[set]\n{written}")
    assert received(cli, key, "--set", flag) == expected
    assert received(cli, key, "spec.toml") == expected


def test_keys_that_differ_only_in_case_are_two(cli):
    flags = "--set", "n=3", "--set", "N=5"
    assert (received(cli, "n", *flags), received(cli, "N", *flags)) == (["3"], ["5"])


@pytest.mark.parametrize(("flags", "seeds"), [((), ["4", "5"]), (("--set", "seed=1"), ["1", "1"])])
def test_an_argument_called_seed_is_the_trials_unless_it_is_set(cli, flags, seeds):
    assert received(cli, "seed", "--seeds", "4,5", *flags) == seeds


def test_two_budgets_and_a_negative_target_are_read(cli):
    Path("spec.toml").write_text("horizons = 1\nseeds = 1\nepisodes = [60, 200]")
    assert "2 trials, 260 episodes" in cli("sweep spec.toml --dry-run --target-return -2e3").out


@pytest.mark.parametrize(
    "flags",
    [
        "--algorithm homer --set loss=square",
        "--set hidden=64",
        "--set until_solved=true",
        "--algorithm musik-tab --env-arg observations=discrete --set restarts=2",
        "--algorithm musik-online --preset paper",
        "--algorithm musik-online --states 4",
        "--algorithm signatures:tells --set until_solved=true --target-return 1",
    ],
)
def test_what_would_do_nothing_is_refused(cli, flags):
    result = cli(f"run --horizon 3 --episodes 900 {flags}")
    assert result.status == 2 and "only" in result.err


def test_each_algorithm_of_a_sweep_gets_only_what_applies_to_it():
    grid = {"horizons": 3, "episodes": 9000, "seeds": 1, "algorithms": "homer,briee,musik-online"}
    varied = {"set": {"bonus": [0.1, 0.2]}, "states": 4}
    trials = expand(sweep_spec(grid | varied, {}))
    assert [trial.algorithm for trial in trials] == ["homer", "briee", "briee", "musik-online"]
    assert trials[-1].id == expand(sweep_spec(grid, {}))[-1].id


def test_solved_stays_boolean_beside_a_failed_trial():
    agent = {"algorithms": "keyholders:careless", "set": {"fails": [True, False]}}
    trials = musik.run_sweep(
        agent, horizons=1, episodes=9, seeds=1, target_return=9, backend="local", out="out"
    )
    assert trials["solved"].dtype == "boolean" and (~trials["solved"]).sum() == 1

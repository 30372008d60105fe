"""A spec's [[case]] tables."""

from pathlib import Path

import gymnasium
import pytest

import musik
from musik.sweep.api import sweep_spec
from musik.sweep.expansion.expand import expand

TOP = {"seeds": "1-2", "horizons": 3, "episodes": 500, "env_args": {"actions": 3}}


def trials(spec, **flags):
    return expand(sweep_spec(spec, flags))


def ids(spec, **flags):
    return [trial.id for trial in trials(spec, **flags)]


def test_the_sweep_is_the_union_of_what_each_case_is_alone():
    first = {"horizons": [3, 4], "env_args": {"noise": 0.2}, "target_return": 0.5}
    second = {"episodes": [500, 900], "algorithms": "homer"}
    alone = ids(TOP, **first) + ids(TOP, **second)
    assert len(set(alone)) == 8
    assert ids(TOP | {"case": [first, second, second | {"episodes": 900}]}) == alone
    assert trials(TOP | {"case": [first]})[0].source.values == {"actions": 3, "noise": 0.2}


def test_flags_override_every_case_and_only_picks_some():
    spec = TOP | {"case": [{"name": "Long", "horizons": 6, "seeds": 7}, {"horizons": 2}]}
    assert [(t.horizon, t.seed) for t in trials(spec, seeds=9)] == [(6, 9), (2, 9)]
    assert [(t.horizon, t.seed) for t in trials(spec, only="long")] == [(6, 7)]
    assert {t.horizon for t in trials(spec, only="2")} == {2}


def test_each_case_has_its_own_target_and_may_search(tmp_path):
    cases = [
        {"horizons": 2, "target_return": 0.5},
        {"horizons": 2, "target_return": 9},
        {"search": True, "tolerance": 1},
    ]
    rows = musik.run_sweep(TOP, case=cases, seeds=1, backend="local", out=tmp_path)
    assert sorted(rows.query("horizon == 2")["solved"]) == [False, True]
    assert rows.query("horizon == 3")["episodes"].nunique() > 1


def test_two_functions_of_one_name_stay_two_environments():
    lakes = [lambda s=s: gymnasium.make("FrozenLake-v1", is_slippery=s) for s in (True, False)]
    cases = [{"env": lakes[0]}, {"env": lakes[1]}, {"env": lakes[0], "horizons": 4}]
    first, second, third = trials({"seeds": 1, "horizons": 3, "episodes": 500, "case": cases})
    assert first.source.name == third.source.name != second.source.name


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("horizon = 3", "case 2: unknown key 'horizon'. Did you mean 'horizons'?"),
        ("name = 'b'\nepisodes = 'many'", "case 2 (b): episodes: "),
        ("name = 'b'\nepisodes = 1", "case 2 (b): episodes: 1 is too few"),
        ("env = 'comblok'", "case 2: unknown env 'comblok'"),
        ("env_args = {nose = 1}", "case 2: unknown argument of comblock 'nose'"),
        ("set = {restart = 1}", "case 2: unknown hyperparameter"),
        ("episodes = {4 = 500}", "case 2: episodes: the table has no entry for horizon 3"),
        ("out = 'there'", "case 2: out: it is for the whole sweep"),
        ("name = 'A'", "case 2: name: case 1 (a) is also called 'A'"),
        ("name = 3", "case 2: name: "),
        ("search = true", "case 2: search: case 1 (a) has the same trials"),
    ],
)
def test_a_mistake_names_its_case(cli, text, message):
    Path("s.toml").write_text(f"horizons=3\nepisodes=500\n[[case]]\nname='a'\n[[case]]\n{text}")
    result = cli("sweep s.toml --backend local --out runs")
    assert result.status == 2
    assert f"musik: error: {message}" in result.err
    assert not Path("runs/trials").exists()


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("[[case]]\nhorizons = 3", "--out runs", "case 1: episodes: missing"),
        ("[[case]]\nhorizons = 3\nepisodes = 500", "", "out: missing"),
        ("case = 3", "--dry-run", "case: it takes one or more tables"),
        ("[[cases]]", "--dry-run", "unknown key 'cases'. Did you mean 'case'?"),
        ("[[case]]\nname = 'lake'", "--only lak --dry-run", "unknown case 'lak'. Did you mean"),
        ("horizons = 3", "--only lake --dry-run", "only: it chooses among [[case]] tables"),
        (
            "horizons = 3\nepisodes = 500\nseeds = '1-60000'\n[[case]]\n[[case]]\nhorizons = 4",
            "--dry-run",
            "the sweep has 120,000 trials",
        ),
    ],
)
def test_what_is_wrong_with_the_whole_spec(cli, text, flags, message):
    Path("s.toml").write_text(text)
    result = cli(f"sweep s.toml {flags}")
    assert result.status == 2
    assert f"musik: error: {message}" in result.err

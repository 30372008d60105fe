"""Searching settings within a sweep."""

import json
import statistics
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tunables
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_same_results, results

import musik
from musik.algorithms import ALGORITHMS
from musik.store import searches
from musik.store.folder import Status
from musik.sweep.agenda import Agenda
from musik.sweep.api import sweep_spec
from musik.sweep.expansion.expand import expand

TOP = {"env": "tunables:Dial", "algorithms": "tunables:hill", "horizons": 1, "episodes": 8}
TOP |= {"seeds": "1-2"}
UNIT = {"low": 0, "high": 1}
SPEC = """
env = "tunables:Dial"
algorithms = ["tunables:hill"]
horizons = 1
episodes = 8
seeds = "1-2"
[tune]
candidates = 12
seeds = [11, 12]
[tune.space]
x = { low = 0, high = 1 }
"""


def planned(space, top=(), **tune):
    spec = sweep_spec(TOP | dict(top) | {"tune": {"space": space, "seeds": "11-13"} | tune}, {})
    return spec, expand(spec)


def played(sweep, value, order=None, stored=None, most=10**6):
    """The statuses after a sweep whose trials return ``value(trial)``, or fail if that is None."""
    stored = dict(stored or {})
    agenda = Agenda(*sweep, stored, lambda trial: True)
    while agenda.waiting and (most := most - 1) >= 0:
        agenda.waiting.rotate(order.randrange(len(agenda.waiting)) if order else 0)
        mean = value(trial := agenda.waiting.popleft())
        row = {"status": "failed" if mean is None else "ok", "mean_return": mean, "solved": None}
        row |= {"config": trial.config(), "seed": trial.seed, "episodes": 8, "steps": None}
        row |= searches.columns(trial.entry, row, [row | {"episodes_used": 8}])
        stored[trial.id] = Status.of(row)
        agenda.record(trial, stored[trial.id])
    return stored


def entries(stored, stage):
    found = [searches.entry_of(status.searched) for status in stored.values()]
    return [entry for entry in found if entry.stage == stage]


def noisy_hill(trial):
    x = trial.settings.x
    noise = np.random.default_rng([trial.seed, round(1e6 * x)]).normal(0, 0.1)
    return None if x > 0.85 else noise - abs(x - 0.7)


@pytest.fixture(scope="module")
def hill():
    return planned({"x": UNIT, "level": [0, 1]}, candidates=16)


@settings(max_examples=4)
@given(order=st.randoms(use_true_random=False), killed_after=st.integers(0, 30))
def test_neither_the_order_of_results_nor_a_kill_changes_a_search(hill, order, killed_after):
    before = played(hill, noisy_hill, order, most=killed_after)
    assert played(hill, noisy_hill, order, before) == played(hill, noisy_hill)


def test_a_candidate_is_dropped_if_its_first_seed_is_below_the_median_of_earlier_ones(hill):
    returns = {}
    for status in played(hill, noisy_hill).values():
        if (row := status.searched)["stage"] == "tune":
            mean = row["mean_return"] if status.ok else -np.inf
            returns.setdefault(row["candidate"], {})[row["seed"]] = mean
    firsts = [returns[number][11] for number in range(16)]
    assert -np.inf in firsts and {len(seeds) for seeds in returns.values()} == {1, 3}
    for number, first in enumerate(firsts):
        low = first == -np.inf or (number and first < statistics.median(firsts[:number]))
        assert len(returns[number]) == (1 if low else 3)


def test_all_searches_start_at_once():
    varied = {"vary_env_args": {"offset": [0, 1]}, "set": {"level": [0, 1]}}
    agenda = Agenda(*planned({"x": UNIT}, varied, candidates=30), {}, bool)
    assert (len(agenda.tuners), len(agenda.waiting), agenda.size) == (4, 40, 4 * (30 * 3 + 2))


def test_a_small_space_is_tried_once_over_and_its_defaults_first():
    space = {"level": {"low": 0, "high": 2}, "net": [[8], [8, 8]]}
    stored = played(planned(space, candidates=30, seeds=11), lambda t: sum(t.settings.net))
    tried = [entry.values for entry in entries(stored, "tune")]
    assert tried[0] == {"level": 0, "net": [8]} and len(set(map(str, tried))) == len(tried) == 6
    assert entries(stored, "report")[0].values["net"] == [8, 8]


def test_failures_are_results_unless_all_fail(hill):
    assert not Agenda(*hill, played(hill, noisy_hill), bool).waiting
    failed = played(hill, lambda trial: None)
    assert len(entries(failed, "tune")) == len(failed) == 16
    assert entries(played(hill, noisy_hill, stored=failed), "report")


@pytest.mark.slow
def test_on_hartmanns_function_it_nears_the_best_and_beats_random_search():
    def measured(values, seed):
        rng = np.random.default_rng([seed, *(round(1e9 * x) for x in values)])
        return tunables.hartmann(*values) + rng.normal(0, 0.05 * tunables.HARTMANN_BEST)

    def value(trial):
        return measured([trial.entry.values[key] for key in space], trial.seed)

    space, found, blind = {"x": UNIT, "level": {"low": 0.0, "high": 1.0}, "fragile": UNIT}, [], []
    for first in range(100, 1100, 100):
        seeds = [first, first + 1, first + 2]
        stored = played(planned(space, candidates=60, seeds=seeds), value)
        found.append(tunables.hartmann(*map(entries(stored, "report")[0].values.get, space)))
        points = np.random.default_rng(first).random((60, 3))
        best = max(points, key=lambda point: sum(measured(point, seed) for seed in seeds))
        blind.append(tunables.hartmann(*best))
    print(np.round(sorted(found), 2), np.round(sorted(blind), 2))
    assert np.median(found) > max(0.9 * tunables.HARTMANN_BEST, np.median(blind))


def test_one_command_searches_and_reports_and_later_ones_reuse_the_search(cli, in_process):
    def stamps():
        return {file: file.stat().st_mtime_ns for file in Path("out/trials").glob("tun*")}

    Path("spec.toml").write_text(SPEC)
    assert "at most 26 trials" in cli("sweep spec.toml --dry-run").out
    result = cli("sweep spec.toml --backend local --out out --save-policies")
    trials = musik.load_trials("out")
    seeds = trials.groupby("stage")["seed"].agg(set).to_dict()
    assert result.status == 0 and seeds == {"tune": {11, 12}, "report": {1, 2}}
    table = searches.candidates(trials)
    (winner,) = table[table["chosen"]].itertuples()
    assert len(table) == 12 and winner.score == table[~table["dropped"]]["score"].max()
    assert abs(winner.values["x"] - 0.7) < 0.15 and f"x={winner.values['x']}" in result.out
    reported = trials[trials["stage"] == "report"]
    assert {json.loads(x)["settings"]["x"] for x in reported["config"]} == {winner.values["x"]}
    assert {file.stem for file in Path("out/policies").iterdir()} == set(reported["trial_id"])
    assert "missing" not in cli("status out").out

    before = stamps()
    cli("sweep spec.toml --backend local --out out --seeds 1-3")
    assert before.items() < stamps().items() and len(stamps()) == len(before) + 1
    cli("sweep spec.toml --backend local --out out --tune 14")
    assert before.items() < stamps().items()
    table = searches.candidates(musik.load_trials("out"))
    assert (len(table), table["chosen"].sum()) == (14, 1)


@pytest.mark.parametrize(
    ("score", "space", "winner"),
    [
        ("return", {"delay": [6, 2]}, {"delay": 2}),  # A tie, which the area breaks.
        ("episodes", {"top": [0.1, 0.6]}, {"top": 0.6}),
    ],
)
def test_the_curve_breaks_a_tie_or_is_the_score(score, space, winner, in_process):
    tune = {"space": space, "seeds": 11, "score": score}
    given = {"algorithms": "tunables:climber", "seeds": 1, "target_return": 0.5, "tune": tune}
    trials = musik.run_sweep(TOP | given, backend="local", out="out")
    table = searches.candidates(trials)
    assert list(table[table["chosen"]]["values"]) == [winner] and set(table["rank"]) == {1, 2}


def test_a_dropped_candidate_ranks_below_one_that_ran_every_seed_whatever_its_score():
    low, high = ({"status": "ok", "score": x, "mean_return": x, "area": x} for x in (0, 1))
    assert searches.standing([high], "return", 2) < searches.standing([low, low], "return", 2)


def test_each_score_has_its_own_winner():
    def rows(*returns):
        curve = [
            {"episodes_used": 2 * n, "mean_return": x, "solved": x >= 1}
            for n, x in enumerate(returns)
        ]
        row = {"status": "ok", "mean_return": returns[-1], "episodes": 8, "steps": None}
        entries = {s: searches.Entry("", "tune", 0, {}, s, [1]) for s in searches.SCORES}
        return {s: [row | searches.columns(e, row, curve)] for s, e in entries.items()}

    rivals = [rows(0, 0, 0, 3), rows(0, 0, 2, 2), rows(0, 1, 1, 1), rows(0.5, 0.5, 0.5, 0.5)]
    for winner, score in enumerate(searches.SCORES):
        merits = [searches.merit(each[score], score) for each in rivals]
        assert merits.index(max(merits)) == winner


def test_a_search_in_which_all_tie_says_so(cli, in_process):
    Path("spec.toml").write_text(SPEC.replace("x = { low = 0, high = 1 }", "fragile = [1, 2]"))
    assert "all tie, so it found nothing" in cli("sweep spec.toml --backend local --out out").out


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("x = {", "xx = {", "Did you mean 'x'"),
        ("low = 0", "low = 1", "the range is empty"),
        ("low = 0", "low = 0, log = true", "above zero"),
        ("low = 0", "low = -1, log = true", "above zero"),
        ("low = 0, ", "", "no low"),
        ("low = 0", "low = 0, step = 1", "Accepted: low, high, log"),
        ("high = 1", "high = inf", "finite"),
        ("{ low = 0, high = 1 }", "[]", "one or more choices"),
        ("{ low = 0, high = 1 }", '["fast"]', "finite number"),
        ("x = { low = 0, high = 1 }", 'token = ["made-up"]', "holds a secret"),
        ("x = {", "net = {", "no number"),
        ("x = { low = 0, high = 1 }", "", "no settings to search"),
        ("x = { low = 0, high = 1 }", "epsilon = [0.1, 0.2]", "it does nothing"),
        ("x = {", "ppo.gamma = {", "no trial is one of ppo"),
        ("[11, 12]", '"2-4"', "seed 2 is both"),
        ("candidates = 12", "candidates = 0", "candidates"),
        ("candidates = 12", "candidate = 12", "Did you mean 'candidates'"),
        ("candidates = 12", 'score = "episodes"', "--target-return"),
        ("[tune]", "[set]\nx = 0.5\n[tune]", "in both"),
        ("[tune]", "search = true\n[tune]", "--search"),
    ],
)
def test_a_bad_search_is_refused_before_anything_runs(cli, old, new, message):
    Path("spec.toml").write_text(SPEC.replace(old, new))
    result = cli("sweep spec.toml --backend local --out out")
    assert result.status == 2 and message in result.err and not Path("out").exists()


def test_a_space_is_for_the_algorithms_that_have_its_keys_and_others_search_their_own():
    top = {"algorithms": ["tunables:hill", "tunables:climber", "briee"], "episodes": 9000}
    sweep = planned({"x": UNIT}, top | {"set": {"bonus": 0.1}})
    agenda = Agenda(*sweep, {}, bool)
    spaces = {t.pattern.algorithm: set(t.plan.space.dimensions) for t in agenda.tuners.values()}
    assert spaces["tunables:hill"] == {"x"} and len(spaces) == 2
    assert "learning_rate" in spaces["briee"] and "bonus" not in spaces["briee"]
    assert [trial.seed for trial in agenda.waiting if not trial.tuning] == [1, 2]


def test_a_setting_that_acts_only_in_some_candidates_may_be_set():
    top = {"algorithms": "musik-online", "env": "comblock", "horizons": 2, "episodes": 100}
    sweep = planned({"encoder": ["random", "mlp"]}, top | {"set": {"width": 8}})
    tried = {(t.settings.encoder, t.settings.width) for t in Agenda(*sweep, {}, bool).waiting}
    assert tried == {("random", 8), ("mlp", 8)}


def test_a_flag_fixes_what_a_spec_searches():
    tune = {"space": {"x": UNIT, "level": [0, 1]}}
    trials = expand(sweep_spec(TOP | {"tune": tune}, {"set": ["x=0.5"]}))
    assert {(t.settings.x, *t.tuning.space.dimensions) for t in trials} == {(0.5, "level")}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * bool(each.extra))
        for name, each in ALGORITHMS.items()
        if name != "random"
    ],
)
def test_each_built_in_algorithm_has_a_space(cli, name):
    args = {"observations": "discrete"} if name == "musik-tab" else {}
    spec = sweep_spec(
        {"horizons": 3, "episodes": 2000, "tune": 4, "env_args": args}, {"algorithms": name}
    )
    waiting = Agenda(spec, expand(spec), {}, bool).waiting
    assert len({trial.settings for trial in waiting}) >= 2
    printed = cli(f"settings {name}").out.partition("--tune searches")[2]
    assert all(key in printed for trial in waiting for key in trial.entry.values)


@pytest.mark.slow
def test_a_search_among_a_users_parts_follows_an_edit_and_can_be_run_again(cli):
    code = "import torch\n\ndef small(shape, width):\n    return torch.nn.Linear(shape[0], width)\n"
    Path("my_parts.py").write_text(code)
    Path("spec.toml").write_text(
        'algorithms = "musik-comp"\nhorizons = 2\nepisodes = 200\nseeds = 1\nset.search_steps = 5\n'
        '[tune]\nseeds = 11\nspace.decoder = ["linear", "my_parts:small"]'
    )
    assert "3 trials done" in cli("sweep spec.toml --backend local --out out").out
    table = searches.candidates(musik.load_trials("out"))
    assert {x["decoder"] for x in table["values"]} == {"linear", "my_parts:small"}
    assert cli("rerun out --backend local --out again").status == 0
    assert_same_results("out", "again")
    Path("my_parts.py").write_text(code.replace("width)\n", "width, bias=False)\n"))
    cli("sweep spec.toml --backend local --out out")
    assert pd.read_parquet("out/trials")["search"].nunique() == 2


@pytest.mark.ray
@pytest.mark.slow
def test_a_search_is_the_same_on_ray_after_a_kill(cli, drivers):
    Path("spec.toml").write_text(SPEC)
    cli("sweep spec.toml --backend local --tune 16 --out local")
    first = drivers.start("sweep spec.toml --cpus 3 --tune 16 --out ray")
    first.wait_for(lambda: len(list(Path("ray/trials").glob("tun*"))) > 5)
    first.process.kill()
    first.finish(-9)
    drivers.start("sweep spec.toml --cpus 2 --tune 16 --out ray").finish(0)
    pd.testing.assert_frame_equal(results("local", "trials"), results("ray", "trials"))

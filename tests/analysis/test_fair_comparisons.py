"""Scores, budgets, failures and versions, from trials whose outcomes are laid down here."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from stores import add, runs
from support import returns_store

import musik
from musik.analysis import aggregates
from musik.analysis.report import write
from musik.analysis.report.contents import Contents
from musik.analysis.results import gather
from musik.store.folder import Store


@pytest.fixture
def report(cli, monkeypatch):
    """The command's text, without the figures and the page, which take most of its time."""
    monkeypatch.setattr(write, "_images", lambda *_: ({}, []))
    monkeypatch.setattr(write, "page", lambda *_: b"")
    return lambda line="out": cli(f"report {line}").out


def contents():
    return Contents.of(gather(["out"]))


def iqms():
    return pd.read_csv("out/aggregate.csv").set_index("method")["iqm"]


def test_the_iqm_and_the_profile_are_scipys(cli):
    found = Contents.of(gather([returns_store("out", 1, 3, 5)])).aggregates
    matrix = musik.load_trials("out").pivot(index="env", columns="seed", values="mean_return")
    matrix = matrix.to_numpy() / matrix.to_numpy().mean(axis=1, keepdims=True)
    assert found.means["iqm"][0] == pytest.approx(stats.trim_mean(matrix.ravel(), 0.25))
    profile = [(matrix > tau).mean() for tau in aggregates.THRESHOLDS]
    assert list(found.profiles["fraction"]) == pytest.approx(profile)


@pytest.mark.parametrize(("best", "size"), [(-1, 1), (0, 1), (0, 1000), (1, 1000)])
@pytest.mark.parametrize("known", ["optimum", "target", "nothing"])
def test_an_optimal_policy_scores_1_under_any_name_and_worse_ones_keep_their_order(
    cli, best, size, known
):
    rng, rows = np.random.default_rng(0), []
    told = {"optimum": {"optimal_return": best * size}, "nothing": {}}
    told["target"] = {"config": {"target_return": best * size}}
    for name, loss in zip("abcde", (0, 0, 3, 30, np.nan), strict=True):
        earned = size * (best - loss + rng.normal(0, 0.014, 3))
        rows += runs(name, [None] * 3 if np.isnan(loss) else earned, "xy", **told[known])
    for row in rows[:24]:
        low, high = row["mean_return"] + np.array([-0.05, 0.05]) * size
        row |= {"return_low": low, "return_high": high}
    add(rows)
    a, b, c, d, e = contents().aggregates.means["iqm"]
    assert [a, b] == pytest.approx([1, 1], abs=0.06) and 0.5 > c > d > e == pytest.approx(-1)


@pytest.mark.parametrize("optimum", [10, None])
def test_another_methods_rows_change_no_score(report, optimum):
    for budget, earned in ((10, [1, 2]), (100, [8, 6])):
        add(runs("a", earned, "xyz", episodes=budget, optimal_return=optimum))
    report()
    before = iqms()["a"]
    for name, earned, envs, budget in [
        ("pilot", [1], "xyz", 10),
        ("dire", [-50], "xyz", 100),
        ("better", [10], "xy", 1000),
    ]:
        add(runs(name, earned, envs, episodes=budget, optimal_return=optimum))
        text = " ".join(report().split())
        assert iqms()["a"] == before
    assert iqms()["better"] > before and "Group 2" in text and "same budget" in text
    assert list(pd.read_csv("out/aggregate.csv")["episodes"]) == [100, 100, 10, 1000]


@pytest.mark.parametrize("iterative", [True, False])
def test_a_curve_counts_a_seed_only_up_to_its_own_budget(cli, iterative):
    rows = runs("a", [20, 20], episodes=20) + runs("a", [200], first_seed=2, episodes=200)
    points = [
        row | {"episodes_used": n, "mean_return": n}
        for row in rows * iterative
        for n in (10, 20, 200)
        if n <= row["episodes"]
    ]
    add(rows, curves=points)
    line = contents().learning
    assert list(line["mean_return"]) == list(line["x"])
    assert list(line["seeds"]) == ([3, 3, 1] if iterative else [2, 1])


def test_nor_does_a_success_rate(cli):
    add(runs("a", [0] * 4, episodes=20, solved=False))
    add(runs("a", [1] * 2, first_seed=4, episodes=200, solved=True))
    assert list(musik.success_rates("out")["solved_within"]) == [0, 1]


def test_the_seeds_that_a_search_led_to_a_budget_get_no_interval(cli):
    add(runs("a", np.arange(12) / 12, solved=False))
    add(runs("a", np.arange(6) / 6, episodes=50, solved=False))
    add(runs("a", np.arange(6) / 6, first_seed=6, episodes=200, solved=True))
    assert list(contents().finals["low"].notna()) == [False, True, False]
    assert list(musik.success_rates("out")["success_low"].notna()) == [False, True, False]
    assert list(contents().learning["x"]) == [100]


@pytest.mark.parametrize("cost", [0, 5])
def test_failing_wins_no_ranking_and_shows_everywhere(report, cost):
    add(runs("frail", [1 - cost] * 3 + [None] * 7, "xy", solved=True))
    add(runs("sound", [0.5 - cost] * 10, "xy", episodes=200, solved=True))
    add(runs("wreck", [None] * 10, "xy"))
    text = report()
    assert "frail, env=x: 7 of 10 trials failed" in text and f"({1 - cost})" in text
    assert iqms().idxmax() == "sound"
    for name in ("returns", "learning-curves", "success-rate"):
        table = pd.read_csv(f"out/{name}.csv").query("env == 'x'")
        assert list(table["failed"]) == [7, 0, 10]
        assert list(table["mean_return"].notna()) == [False, True, False]
    scaling = pd.read_csv("out/horizon-scaling.csv").query("env == 'x'")
    assert scaling[["solved", "seeds", "median"]].values.tolist() == [
        [3, 10, 200],
        [10, 10, 200],
        [0, 10, 200],
    ]
    assert list(scaling["median_is_lower_bound"]) == [True, False, True]
    assert Path("out/tables.tex").read_text().count("7 of 10 failed") == 2
    ax = musik.plot_learning_curves("out", where={"env": "x"})
    assert [text.get_text() for text in ax.texts] == [
        "frail: 7 of 10 failed",
        "wreck: 10 of 10 failed",
    ]


def test_a_run_that_failed_is_missed_all_along_the_others_curve(cli):
    good, _ = rows = runs("a", [1, None])
    add(rows, curves=[good | {"episodes_used": n} for n in (50, 100)])
    line = contents().learning
    assert line[["x", "failed", "finished_return"]].values.tolist() == [
        [50, 1, 1],
        [100, 1, 1],
    ]
    assert line["mean_return"].isna().all()
    assert musik.load_trials("out")["solved"].dtype == musik.load_curves("out")["solved"].dtype
    assert musik.load_trials("out")["solved"].dtype == "boolean"


def test_notes_are_summed_up(report):
    add(runs("a", [1, 1], notes="One.\nTwo.") + runs("b", [1], notes="Two.") + runs("c", [1]))
    assert "3 of 4 trials: Two.\n2 of 4 trials: One." in report()


def test_an_earlier_releases_interval_is_not_called_what_it_is_not(report):
    add(runs("a", [1], return_low=0.5, return_high=1.5))
    assert "1.5‡" in (text := report()) and "99.9" not in text


def version(algorithm, earned, problem, own="a1", **more):
    return runs(algorithm, earned, problem_version=problem, algorithm_version=own, **more)


def means(line, report):
    report(line)
    return list(pd.read_csv("out/returns.csv")["mean_return"])


def test_a_report_shows_the_newest_problem_which_an_undone_edit_changes(report):
    rows = version("a", [1, 1], "p1") + version("a", [5, 5], "p2", first_seed=2)
    add(rows + runs("a", [9]) + version("b", [2], "p1", "b1"), used=["p1", "p2"])
    assert means("out", report) == [5]
    assert "Left out: 4 rows" in (text := report()) and "_version" not in text
    add([], used=["p2", "p1"])
    assert means("out", report) == [1, 2]
    report("out --all-versions")
    every = pd.read_csv("out/returns.csv")
    assert sorted(every["mean_return"]) == [1, 2, 5, 9] and every["problem"].nunique() == 3
    for trials in ("out", musik.load_trials("out")):
        assert sorted(musik.success_rates(trials)["mean_return"]) == [1, 2, 5, 9]


def test_without_a_record_of_versions_the_one_that_finished_last_is_the_newest(report):
    with Store("out").writing() as store:
        for row in version("a", [1], "p2") + version("a", [5], "p1"):
            store.write_rows("trials", row["trial_id"], [row])
            os.utime(f"out/trials/{row['trial_id']}.parquet", (0, row["mean_return"]))
    assert means("out", report) == [5]


def test_an_algorithms_newest_version_is_decided_on_each_problem(report):
    rows = version("a", [1], "p", envs="xy") + version("a", [2], "p", "a2")
    add(rows + version("b", [3], "p", "b1"), used=["a1", "b1", "a2"])
    assert means("out", report) == [2, 3, 1]
    assert not Path("out/aggregate.csv").exists()  # It would pool the two versions.


def test_each_decoder_has_versions_of_its_own_and_a_labelled_rows_digest_is_ignored(report):
    for seed, name in enumerate("aab"):
        config = {"settings": {"decoder": f"m:{name}"}, "code": str(seed), "versions": [seed]}
        add(version("a", [seed], "p", name, first_seed=seed, config=config), used="ab")
    assert means("out", report) == [0.5, 2]


def test_labels_that_differ_by_horizon_split_no_curve_and_join_no_two_versions(cli):
    labels = [(5, "old5"), (10, "old10"), (5, "new5"), (10, "new10")]
    rows = [row for h, p in labels for row in version("a", [1], p, horizon=h, solved=True)]
    add(rows, used=[label for _, label in labels])
    assert gather(["out"]).trials["series"].nunique() == 1
    assert list(musik.episodes_to_optimal("out").groupby("series").size()) == [2, 2]
    labels = [(5, "old"), (10, "old"), (5, "new")]
    rows = [row for h, p in labels for row in version("a", [1], p, horizon=h)]
    add(rows, "half", used=["old", "new"])
    assert list(gather(["half"]).trials.groupby("series").size()) == [1, 1]


def test_one_id_under_two_labels_is_two_trials(cli):
    for out, earned, used in (("out", 1, ["out"]), ("new", 5, ["out", "new"])):
        rows = version("a", [earned], out, trial_id="same")
        add(rows, out, [rows[0] | {"episodes_used": n} for n in (50, 100)], used)
    assert list(Contents.of(gather(["out", "new"])).learning["mean_return"]) == [5, 5]
    both = Contents.of(gather(["out", "new"], all_versions=True))
    assert list(both.learning["mean_return"]) == [5, 5, 1, 1]


def test_a_mask_makes_another_problem(cli):
    add(runs("a", [1]) + runs("b", [2], config={"action_mask": "info"}))
    assert list(contents().problems.index) == ["x, H=5", "x, action_mask=info, H=5"]

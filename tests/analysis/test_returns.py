"""The report where no optimum is known: returns, LaTeX, a later target and several folders."""

import json
import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pytest
from support import ROOT, returns_store

import musik
from musik.analysis.figures import returns
from musik.analysis.figures.plots import style_of
from musik.analysis.report import write
from musik.analysis.report.contents import Contents
from musik.analysis.results import gather
from musik.numerals import format_return
from musik.store.folder import Store

NAMES = [
    r"\input{/none} 50% a_b & #1 $x^2$ ~ \\ {",
    '[1] *star <a|b> "q" -- !` ?`',
    "=SUM(1) é ñ α ß 中文 😀 \x07 \u202e two\n\nlines",
    "long_" * 400,
]


@pytest.fixture
def report(cli, monkeypatch):
    """The command, without the figures and the page, which take most of its time."""
    monkeypatch.setattr(write, "_images", lambda *_: ({}, []))
    monkeypatch.setattr(write, "page", lambda *_: b"")
    return lambda line: cli(f"report {line}")


def rows_store(out, *changes):
    """A trial for each of ``changes``, with a seed of its own."""
    usual = {"algorithm": "a", "preset": "tuned", "env": "e", "horizon": 5, "episodes": 100}
    usual |= {"status": "ok", "config": "{}", "eval_episodes": 50, "mean_return": 1.0}
    rows = [usual | {"trial_id": f"t{n}", "seed": n} | own for n, own in enumerate(changes)]
    with Store(out).writing() as store:
        store.write_rows("trials", "all", rows)
    return out


def files(folder):
    return {f: (f.stat().st_mtime_ns, f.stat().st_size) for f in Path(folder).rglob("*")}


def test_without_a_target_returns_lead_and_a_figure_with_nothing_to_show_is_not_written(cli):
    returns_store("out", methods=2, envs=1, seeds=5)
    text = cli("report out").out
    assert text.startswith("Final return") and "0/0" not in text and "horizon-scaling" not in text
    written = {file.name for file in Path("out").iterdir()}
    assert {name for name in written if name.endswith(("png", "pdf"))} == {
        "learning-curves.png",
        "learning-curves.pdf",
    }
    assert written >= {"horizon-scaling.csv", "success-rate.csv", "tables.tex", "report.html"}

    table, trials = pd.read_csv("out/returns.csv"), musik.load_trials("out").groupby("algorithm")
    assert list(table["mean_return"]) == pytest.approx(list(trials["mean_return"].mean()))
    assert (table["low"] < table["mean_return"]).all()
    assert list(table["seeds"]) == [5, 5] and f"{table['mean_return'][0]:.4g}" in text
    last = pd.read_csv("out/learning-curves.csv").query("episodes == 100")
    assert list(last["high"]) == pytest.approx(list(table["high"]))


def test_each_problem_has_a_panel_and_a_method_keeps_its_colour(cli):
    contents = Contents.of(results := gather([returns_store("out", methods=2, envs=3, seeds=2)]))
    points = contents.learning.query("env != 'env-01' or algorithm == 'm01'")
    axes = returns.curves_figure(
        points, contents.problems, style_of(results, None), "episodes"
    ).axes
    assert [ax.get_title("left") for ax in axes] == [f"env-0{n}, H=5 (2 seeds)" for n in range(3)]
    colours = [[line.get_color() for line in ax.lines] for ax in axes]
    assert colours[0] == colours[2] and colours[1] == colours[0][1:]
    assert [len(ax.collections) for ax in axes] == [2, 1, 2]


def test_a_setting_tuned_for_each_problem_makes_no_other_method(cli):
    def trial(env, rate):
        return {"env": env, "config": json.dumps({"settings": {"rate": rate}})}

    tuned = gather([rows_store("tuned", trial("x", 1), trial("y", 2))]).trials
    assert tuned["series"].nunique() == 2 and set(tuned["method"]) == {"a"}
    swept = gather([rows_store("swept", trial("x", 1), trial("x", 2), trial("y", 2))]).trials
    assert sorted(swept["method"]) == ["a, rate=1", "a, rate=2", "a, rate=2"]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_tables_compile_alone_and_in_a_paper_whatever_the_names(report):
    returns_store("out", methods=14, envs=NAMES, seeds=2)
    assert report("out --target-return 0.5").status == 0
    paper = r"\documentclass{article}\begin{document}\input{tables}\typeout{went on}\end{document}"
    Path("out/paper.tex").write_text(paper)
    for name in ("tables", "paper"):
        words = ["pdflatex", "-halt-on-error", "-no-shell-escape", "-interaction=nonstopmode", name]
        done = subprocess.run(words, cwd="out", capture_output=True, text=True, errors="replace")
        assert done.returncode == 0 and "too large" not in done.stdout, done.stdout[-2000:]
    assert "went on" in done.stdout
    assert f"'{NAMES[2]}" in set(pd.read_csv("out/returns.csv")["env"])


def test_a_later_target_marks_the_verdicts_that_it_cannot_settle(report):
    def trial(mean, half, **more):
        return {"mean_return": mean, "return_low": mean - half, "return_high": mean + half} | more

    stopped = json.dumps({"settings": {"until_solved": True}})
    cases = {
        "≤100": trial(0.9, 0.1),
        ">100": trial(0.1, 0.1, solved=True),
        "≤100?": trial(0.55, 0.1),
        ">100?": trial(0.45, 0.1),
        "≤100? ": trial(1, 0),  # Fifty returns that are all alike.
        "≤100 ": trial(1, 0, eval_episodes=100),
        "≤100  ": trial(0.55, 0.1, policy_value=0.6),
        ">100 ": trial(0.9, 0.1, policy_value=0.4),  # The audit decides.
        "≤100?  ": {"mean_return": 1.0},  # Format 1 has no interval.
        ">100!": {"status": "failed", "mean_return": None},
        ">40?": trial(0.1, 0.1, solved=True, episodes_used=40, config=stopped, algorithm="b"),
    }
    rows_store("out", *cases.values())
    before = files("out/trials")
    text = report("out --target-return 0.5").out
    assert text.startswith("Episodes to a return of 0.5") and "?  unsettled" in text
    table = pd.read_csv("out/horizon-scaling.csv")
    seeds = [f"{seed}: {mark.strip()}" for seed, mark in enumerate(cases)]
    assert "  ".join(table["by_seed"]) == "  ".join(seeds)
    assert list(table["unsettled"]) == [4, 1] and files("out/trials") == before
    assert "finite number" in report("out --target-return high").err


def test_a_later_target_finds_the_first_point_of_a_curve_that_reaches_it(report):
    curve = musik.load_curves(returns_store("out", methods=1, envs=1, seeds=1))["mean_return"]
    assert curve[0] < curve[1] - 0.01 < curve[2] - 0.11
    report(f"out --target-return {curve[1] - 0.01}")
    (row,) = pd.read_csv("out/horizon-scaling.csv").itertuples()
    assert (row.by_seed, row.unsettled, row.episodes_unsettled) == ("0: 30?", 0, 1)


def test_a_trial_in_two_folders_counts_once_and_a_result_beats_a_failure(report):
    rows_store("ours", {}, {"status": "failed", "mean_return": None})
    rows_store("theirs", {}, {"mean_return": 4.0}, {"mean_return": 7.0})
    assert "failed" not in report("ours theirs ./ours").out
    table = pd.read_csv("ours/returns.csv")
    assert table[["seeds", "mean_return"]].to_numpy().tolist() == [[3, 4]]
    assert "is not a MusIK results folder" in report("ours nowhere").err
    assert "is not a folder" in report("ours --out ours/store.json/x").err


@pytest.mark.slow
def test_folders_of_every_format_make_one_report_and_are_not_changed(cli):
    folders = []
    for sample in sorted((ROOT / "tests" / "stored").glob("*.zip")):
        shutil.unpack_archive(sample, Path("in", sample.stem))
        folders.append(Path("in", sample.stem))
    folders.append(shutil.copytree(folders[1], "in/copy"))
    before, rows = files("in"), pd.concat(map(musik.load_trials, folders))
    runs = rows.drop_duplicates(["trial_id", "wall_seconds"])  # Two releases ran one trial.
    assert cli("report --out new/both --target-return 0.9 --all-versions", *folders).status == 0
    assert files("in") == before
    assert pd.read_csv("new/both/success-rate.csv")["trials"].sum() == len(runs)
    assert len(gather(folders).curves) == len(gather(folders[:-1]).curves) > 0


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (40004.0, "40,004"),
        (2.0002, "2.0002"),
        (0.99996, "0.99996"),
        (0.123456, "0.1235"),
        (1 + 1.5e-8, "1"),
        (-1e-15, "0"),
        (5e-7, "5e-07"),
        (float("inf"), "inf"),
    ],
)
def test_a_return_is_not_shown_as_rounder_than_it_is(value, text):
    assert format_return(value) == text

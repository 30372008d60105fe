"""From results to a paper: swept columns, choosing and naming rows, figures and LaTeX tables."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from PIL import Image
from stores import add, difficulties, runs, searched

import musik
from musik.analysis import results
from musik.analysis.figures import fonts
from musik.analysis.report import write
from musik.analysis.report.paper import even_digits


@pytest.fixture
def report(cli, monkeypatch):
    """The command, without the figures and the page, which take most of its time."""
    monkeypatch.setattr(write, "_images", lambda *_: ({}, []))
    monkeypatch.setattr(write, "page", lambda *_: b"")
    return lambda line="", *words: cli(f"report out {line}", *words)


def csv(name, folder="out"):
    return pd.read_csv(f"{folder}/{name}.csv")


def drawn(ax):
    """Each line's points by its label in the legend, which has the line's colour and dashes."""

    def look(line):
        return line.get_color(), line.get_linestyle()

    lines = {look(own): own.get_xydata().tolist() for own in ax.lines if len(own.get_xdata())}
    return {own.get_label(): lines[look(own)] for own in ax.get_legend_handles_labels()[0]}


def test_every_loader_has_a_column_for_what_differs_and_for_nothing_else():
    difficulties(measured=True)
    for load in (musik.load_trials, musik.load_curves, musik.load_metrics):
        table = load("out")
        assert [name for name in table if "." in name] == ["env.size", "set.rate"]
        assert table["env.size"].dtype == "int64" and set(table["env.size"]) == {4, 16, 64}
        assert list(table["set.rate"].isna()) == list(table["algorithm"] == "ours")


def test_progress_lines_show_what_was_swept(cli):
    sweep = "sweep --backend local --out out --horizons 2 --seeds 1 --episodes 20"
    lines = cli(f"{sweep} --vary-env-arg noise=0.1,0.3 --set epsilon=0.1,0.2").err
    assert "(env.noise=0.3, set.epsilon=0.1): mean return" in lines and lines.count("(env.") == 4


def test_a_column_can_be_grouped_by_whatever_its_values():
    values = {"net": [[1, 2], [3]], "wall": [True, False], "mixed": [1, "a"], "late": [2]}
    for seed in (0, 1):
        given = {name: own[seed] for name, own in values.items() if own[seed:]}
        add(runs("a", [1], first_seed=seed, config={"env_args": given}))
    trials = musik.load_trials("out")
    assert [trials.groupby(f"env.{name}", dropna=False).ngroups for name in values] == [2] * 4
    musik.run_trial(2, 20, out="lock")
    musik.run_trial(2, 20, out="lock", env_args={"noise": 0.3})
    assert sorted(set(musik.load_layers("lock")["env.noise"])) == [0.1, 0.3]


@pytest.mark.parametrize(
    ("words", "rows"),
    [
        (["algorithm=ours"], 3),
        (["env.size=4,64.0"], 6),
        (["size = 16", "set.rate=1e-1"], 1),
        (["method=rival, rate=0.5"], 3),
        (["set.rate=none"], 3),
        (["env.walls=TRUE"], 9),
    ],
)
def test_rows_are_chosen_by_values_as_people_type_them(words, rows):
    chosen = results.gather([difficulties()], where=words)
    assert (len(chosen.trials), chosen.unchosen) == (6 * rows, 6 * (9 - rows))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--where env.sise=4", "Did you mean 'env.size'"),
        ("--where env.size=4,5", "no row has env.size=5. They have 4, 16, 64"),
        ("--where algorithm", "COLUMN=VALUE"),
        ("--where algorithm=ours --where set.rate=0.1", "no row meets all"),
        ("--x sise", "unknown column"),
        ("--x seed", "differs among the seeds"),
        ("--rename our=X", "Did you mean 'ours'"),
        ("--rename ours", "OLD=NEW"),
        ("--rename ours=", "empty"),
        ("--order ours,theirs", "unknown method 'theirs'"),
        ("--scale lin", "linear"),
        ("--columns 3", "from 1 to 2"),
        ("--target-return env.size=5=1", "no row has"),
    ],
)
def test_bad_options_are_refused_and_nothing_is_written(report, line, message):
    difficulties()
    result = report(line)
    assert result.status == 2 and message in result.err and not Path("out/returns.csv").exists()


def test_methods_are_renamed_and_ordered_but_never_pooled(report):
    difficulties()
    names = "--rename", "rival, rate=0.5=Fast, B=2", "--rename", "rival=R", "--rename", "size=n"
    assert "unknown name 'size'" in report("", *names).err
    report("--order R,ours --rename env.size=n --rename x=Hall", *names[:4])
    table = csv("returns")
    assert list(table["method"][:3]) == ["R, rate=0.1", "ours", "Fast, B=2"]
    assert list(table["problem"][::3]) == [f"Hall, n={n}, H=5" for n in (4, 16, 64)]
    assert "would both be called" in report("--rename ours=A --rename", "rival, rate=0.1=A").err


def test_a_dataframe_makes_a_report_with_its_curves(report):
    trials = musik.load_trials(difficulties())
    some = trials[trials["env.size"] > 4].query("algorithm == 'ours'")
    musik.write_report(some, out="paper")
    assert list(csv("learning-curves", "paper")["episodes"]) == [50, 100] * 2
    some.attrs = {}
    assert "only their final returns" in musik.write_report(some, out="paper")
    musik.write_report(some, out="paper", curves=musik.load_curves("out"))
    assert len(csv("learning-curves", "paper")) == 4
    for frame, out, message in (
        (some, None, "out: missing"),
        (some[:0], "paper", "no rows"),
        (some[["seed"]], "paper", "lack trial_id"),
        (trials.assign(method="all"), "paper", "twice"),
    ):
        with pytest.raises(musik.InputError, match=message):
            musik.write_report(frame, out=out)


def test_return_against_an_argument_or_a_setting(report):
    trials = musik.load_trials(difficulties())
    means = trials.groupby(["algorithm", "env.size"])["mean_return"].mean()["ours"]
    ax = Figure().add_subplot()
    assert musik.plot_final_returns("out", "env.size", ax=ax, rename={"env.size": "Size"}) is ax
    assert drawn(ax)["ours"] == pytest.approx(means.reset_index().to_numpy())
    assert (ax.get_xlabel(), ax.get_xscale(), len(drawn(ax))) == ("Size", "log", 3)
    ax = musik.plot_final_returns(trials, "set.rate", where={"env.size": 4}, scale="linear")
    assert [x for x, _ in drawn(ax)["rival"]] == [0.1, 0.5]
    assert ax.lines[0].get_ydata() == pytest.approx([means[4]] * 2)  # It has no such setting.
    assert "Left out by --where: 36 rows" in report("--x env.size --where algorithm=ours").out
    assert list(csv("final-return").query("line == 'ours'")["env.size"]) == [4, 16, 64]
    report()
    assert not Path("out/final-return.csv").exists()


def test_what_follows_from_x_splits_no_line_and_anything_else_does():
    for size in (2, 3):
        for noise in ("low", "high"):
            add(
                runs("a", [size], horizon=size, config={"env_args": {"size": size, "noise": noise}})
            )
    assert list(drawn(musik.plot_final_returns("out", "env.size"))) == [
        "a; x, env.noise=high",
        "a; x, env.noise=low",
    ]
    ax = musik.plot_final_returns("out", "noise", where="horizon=2")
    assert [label.get_text() for label in ax.get_xticklabels()] == ["high", "low"]


def test_curves_against_steps_and_of_every_name(report):
    difficulties(measured=True)
    report("--x steps")
    assert set(csv("learning-curves")["env_steps"]) == {150, 300}
    assert set(csv("metrics")["name"]) == {"success_rate", "states_visited", "loss/td", "bonus"}
    assert set(csv("measures")["measure"]) == {"success_rate", "states_visited", "state_purity"}
    ax = musik.plot_learning_curves("out", "steps", "loss/td", where=["size=4", "algorithm=ours"])
    assert drawn(ax) == {"ours": [[150, 0.02], [300, 0.01]]} and ax.get_ylabel() == "loss/td"
    with pytest.raises(musik.InputError, match="Did you mean 'loss/td'"):
        musik.plot_learning_curves("out", y="loss/dt")


def test_a_budget_of_steps_is_not_taken_for_episodes(report):
    for steps in (100, 200):
        config = {"steps": steps, "episodes": steps}
        used = {"episodes_used": steps // 5, "env_steps": steps, "solved": steps > 100}
        add(runs("a", [1, 2], config=config, episodes=steps, steps=steps, **used))
    assert "200 steps" in report().out and list(csv("horizon-scaling")["median"]) == [40]
    assert list(csv("learning-curves")["env_steps"]) == [100, 200]
    report("--x episodes")
    assert list(csv("learning-curves")["episodes"]) == [20, 40]


def test_the_logs_of_a_large_sweep_are_those_of_its_first_seeds(report, monkeypatch):
    monkeypatch.setattr(results, "MAX_DETAILED", 20)
    difficulties(measured=True)
    report()
    assert set(csv("metrics").query("name == 'bonus'")["seeds"]) == {2}


def test_a_method_has_one_colour_in_every_figure_whichever_rows_are_chosen():
    difficulties()
    options = {"target_return": 0.5, "order": ["rival, rate=0.5"]}
    colours = set()
    for where in ({"env.size": 4}, {"env.size": 4, "algorithm": "ours"}):
        for plot in (musik.plot_learning_curves, musik.plot_horizon_scaling):
            handles, labels = plot("out", where=where, **options).get_legend_handles_labels()
            colours |= {h.get_color() for h, x in zip(handles, labels, strict=True) if "ours" in x}
    assert colours == {"#D55E00"}


def test_figures_fit_a_column_and_their_text_is_text(cli, monkeypatch):
    monkeypatch.setattr(write, "page", lambda *_: b"")
    add(runs("a", [1, 2], solved=True))
    cli("report out --columns 1")
    assert Image.open("out/learning-curves.png").width == 3.25 * 300
    for file in Path("out").glob("*.pdf"):
        assert b"/Type3" not in file.read_bytes() and b"/FontFile2" in file.read_bytes()
    add(runs("a", [None, None], solved=True), "lost")
    cli("report lost --out out")
    assert not list(Path("out").glob("*.p[nd][gf]"))


@pytest.mark.skipif(not fonts._fallback("中"), reason="needs a font for Chinese")
def test_a_chinese_label_is_no_row_of_boxes():
    add(runs("a", [1]))
    for name in ("中文", "方法"):
        musik.save_figure(
            musik.plot_learning_curves("out", rename={"a": name}).figure, f"{name}.pdf"
        )
    embedded = set(re.findall(rb"/BaseFont /\w+\+(\w+)", Path("中文.pdf").read_bytes()))
    assert len(embedded) == 2 and not any(b"LastResort" in name for name in embedded)


def test_report_and_status_import_no_code_that_a_folder_names(cli, monkeypatch):
    monkeypatch.setattr(write, "_images", lambda *_: ({}, []))
    agent = "def act(*_): return [0] * len(_[1])\ndef learn(lab): return act, {}\n"
    Path("noisy_agent.py").write_text(
        f"open({str(Path('ran').absolute())!r}, 'w').close()\n{agent}"
    )
    assert cli("run --algorithm noisy_agent:learn --horizon 1 --episodes 2 --out out").status == 0
    Path("ran").unlink()
    assert cli("report out").status == cli("status out").status == 0
    assert not Path("ran").exists() and "noisy_agent" not in sys.modules


def test_each_problem_has_a_target_of_its_own(report):
    difficulties()
    report("--target-return env.size=64=-1e3 --target-return 1e3")
    assert list(csv("returns")["solved"]) == [0] * 6 + [6] * 3
    musik.write_report("out", target_return={"x, env.size=4, H=5": 0})
    assert list(csv("returns")["judged"]) == [6] * 3 + [0] * 6


def rows_of(tex):
    return [
        re.sub(r"\\rule\S*ex}| \\\\", "", line).split(" & ")
        for line in tex.splitlines()
        if "&" in line
    ]


def test_the_table_has_methods_against_problems_and_bold_only_for_a_clear_best(report):
    noise = np.linspace(-0.01, 0.01, 5)
    for env, first, second in [
        ("clear", 0.9 + noise, 0.5 + noise),
        ("close", 0.51 + noise, 0.5 + noise),
        ("exact", [1] * 5, [0] * 5),
        ("few", [100, 100.1], [0.25, 0]),
        ("frail", [1, 1, 1, 1, 1, None], 0.5 + noise),
    ]:
        add(runs("a", first, [env]) + runs("b", second, [env]))
    report()
    tex = Path("out/tables.tex").read_text().partition(r"\end{table}")[0]
    head, a, below, _, b, *_ = rows_of(tex)
    assert head == ["Method", "clear", "close", "exact", "few", "frail"]
    assert ["textbf" in cell for cell in a[1:]] == [True, False, True, False, False]
    assert b == ["b", "0.50", "0.500", "0.00", "0", "0.50"] and "1 of 6 failed" in below[-1]
    assert r"\label{tab:musik-returns}" in tex


@settings(max_examples=50)
@given(st.lists(st.floats(-1e12, 1e12), min_size=1, max_size=4))
def test_a_columns_numbers_have_the_same_digits(values):
    texts = list(map(even_digits(pd.Series(values)), values))
    assert len({len(text.partition("e")[0].partition(".")[2]) for text in texts}) == 1
    read = [float(text.replace(",", "")) for text in texts]
    assert read == pytest.approx(values, abs=0.06 * max(map(abs, values)) + 1e-11)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.system
def test_every_kind_of_table_fits_the_page(report):
    add(searched(), difficulties(measured=True))
    report("--target-return 0.5 --rename ours=我们的方法")
    words = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "tables"]
    done = subprocess.run(words, cwd="out", capture_output=True, text=True, errors="replace")
    assert done.returncode == 0 and "Overfull" not in done.stdout, done.stdout[-2000:]
    labels = set(re.findall(r"tab:musik-([a-z-]+)}", Path("out/tables.tex").read_text()))
    assert labels >= {"returns", "state-purity", "aggregate", "episodes", "tuning"}


def test_a_search_is_one_method_on_its_report_seeds_and_only_it_is_called_tuned(report):
    add(searched(scores=(1, 2), winners=(0, 1)) + searched(horizon=6) + runs("ppo", [0]))
    text = report().out
    assert csv("returns")[["method", "horizon", "seeds", "mean_return"]].values.tolist() == [
        ["ppo", 5, 1, 0],
        ["ppo tuned", 5, 2, 1.5],
        ["ppo tuned", 6, 2, 2.5],
    ]
    assert list(musik.success_rates("out")["series"]) == ["ppo", "ppo tuned", "ppo tuned"]
    table = csv("tuning").query("horizon == 6")
    assert table["chosen"].dtype == bool and list(table["chosen"]) == [False, True, False]
    assert list(table["set.rate"]) == [0, 0.1, 0.2] and list(table["episodes_used"]) == [200] * 3
    assert "rate=0.1" in text and "found nothing" not in text


@pytest.mark.parametrize(
    ("scores", "winners", "message"),
    [((0, 0), (0,), "found nothing"), ((None, None), (), "every candidate failed")],
)
def test_a_search_that_found_nothing_says_so(cli, scores, winners, message):
    add(searched(scores, winners))
    assert message in cli("report out").out and Path("out/tuning.pdf").exists()


def test_two_searches_on_one_problem_are_two_methods(report):
    add(searched() + searched(search="other"))
    report()
    assert csv("returns")["method"].nunique() == 2 and csv("tuning")["chosen"].sum() == 2

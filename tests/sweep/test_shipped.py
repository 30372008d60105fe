"""The ready specs and the published figure, from the checkout and from a wheel."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import ROOT

import musik
from musik import shipped
from musik.analysis import published
from musik.analysis.slopes import fit_slope
from musik.store.folder import Store
from musik.sweep.api import sweep_spec
from musik.sweep.expansion.expand import expand
from musik.sweep.specs import ready
from musik.sweep.specs.spec_file import read_spec


def test_a_ready_spec_runs_by_name_unless_a_file_has_that_name(cli):
    expected = cli("sweep --dry-run", ROOT / "sweeps" / "demo.toml").out
    assert cli("sweep demo --dry-run").out == expected != ""
    Path("demo").mkdir()  # As after `--out demo`.
    assert cli("sweep demo --dry-run").out == expected
    Path("demo").rmdir()
    Path("demo").write_text("horizons = 3\nepisodes = 300\nseeds = 1")
    assert "\n1 trials" in cli("sweep demo --dry-run").out


def test_the_help_and_the_error_list_the_names(cli):
    names = ",".join(sorted(file.stem for file in (ROOT / "sweeps").glob("*.toml")))
    assert names in "".join(cli("sweep --help").out.split())
    result = cli("sweep dmeo --dry-run")
    assert result.status == 2 and "Did you mean 'demo'" in result.err


def test_each_published_file_is_a_curve_with_a_spec_and_the_table_is_up_to_date():
    files = {file.name.split(".")[0] for file in (ROOT / "analysis" / "results").glob("*.parquet")}
    measured = published.load()
    assert files == set(measured)
    assert {spec for name in files for spec in published.CURVES[name]} <= set(ready.names())
    committed = pd.read_csv(ROOT / "analysis" / "horizon-scaling.csv")
    pd.testing.assert_frame_equal(committed, published.summary(measured), obj="`make publish`")


def seeds_of(needed):
    """As ``seed_results`` gives them. A seed that is not solved was tried up to a million."""
    rows = [{"horizon": h, "episodes": n} for h, each in needed.items() for n in each]
    return pd.DataFrame(rows).assign(largest_tried=1e6, is_upper_bound=False)


def test_a_slope_is_the_exponent_of_the_medians_that_are_not_bounds():
    needed = {h: [2 * h**2, 3 * h**2, 4 * h**2] * 3 for h in (5, 10, 25)}
    fit = fit_slope(seeds_of(needed))
    assert fit.slope == pytest.approx(2)
    assert 1.5 < fit.low < 1.9 and 2.1 < fit.high < 2.5
    assert fit_slope(seeds_of(needed | {50: [10, np.inf, np.inf]})) == fit
    assert fit_slope(seeds_of({5: [1, 2], 10: [np.inf, np.inf]})) is None
    assert np.isnan(fit_slope(seeds_of({5: [10], 10: [20]})).low)


@pytest.mark.parametrize("name", published.load())
def test_each_published_seed_has_a_trial_that_its_curves_specs_start_with_today(name):
    specs = [sweep_spec(read_spec(ready.path(spec)), {}) for spec in published.CURVES[name]]
    planned, rows = {t.id for spec in specs for t in expand(spec)}, published.load()[name].trials
    assert rows["trial_id"].isin(planned).groupby([rows["horizon"], rows["seed"]]).any().all()


@pytest.mark.parametrize("name", ["musik-comp-paper", "homer-paper"])
def test_each_searched_seed_of_a_published_recipe_has_a_failure_just_below_it(name):
    trials = published.load()[name].trials.query("horizon <= 25")
    for _, own in trials.groupby(["horizon", "seed"]):
        least = own["episodes"][own["solved"]].min()
        assert own["episodes"][~own["solved"]].between(least / 1.3, least).any()


@pytest.fixture
def small(cli, tmp_path, monkeypatch):
    """Shipped folders of our own, with one published trial."""
    monkeypatch.setattr(shipped, "folder", lambda name: tmp_path / "shipped" / name)
    Path("shipped/sweeps").mkdir(parents=True)
    Path("shipped/sweeps/tuned.toml").write_text(
        "horizons = 3\nepisodes = [600, 60]\nseeds = [1, 2]"
    )
    musik.run_trial(2, 300, out="first")
    published.publish(published.measured_in(Path("first")))


@pytest.mark.system
def test_a_rerun_takes_the_place_of_the_published_curve(cli, small):
    assert cli("figure --rerun --backend local --out again").status == 0
    table = pd.read_csv("again/comparison.csv")
    assert table[["series", "horizon", "seeds"]].values.tolist() == [["musik-comp-tuned", 3, 2]]
    assert list(published.summary(published.load())["horizon"]) == [2]


def test_an_iterative_curve_is_published_with_its_points_and_no_panel_is_empty(cli, small):
    key = {"trial_id": "b", "algorithm": "briee", "episodes": 900, "solved": True}
    row = musik.load_trials("first").iloc[0][
        ["preset", "env", "horizon", "seed", "status", "config"]
    ]
    with Store("briee").writing() as store:
        store.write_rows("trials", "b", [dict(row) | key])
        store.write_rows("curves", "b", [key | {"episodes_used": n} for n in (450, 900)])
    published.publish(published.measured_in(Path("briee")))
    assert published.load()["briee-tuned"].trials["problem_version"].isna().all()  # As if old.
    table = published.summary(published.load())
    assert list(table["median"]) == [300, 450]
    (ours,) = published.draw(published.load()).axes
    assert [text.get_text() for text in ours.get_legend().texts] == ["MusIK", "BRIEE"]


def test_an_unsolved_curve_is_drawn_as_a_bound_and_has_no_slope(small):
    musik.run_trial(10, 100, env="comblock-distractors", out="lost")
    _, panel = published.draw(published.load() | published.measured_in(Path("lost"))).axes
    assert [text.get_text() for text in panel.get_legend().texts] == ["MusIK: no seed solved"]
    (bound,) = (line for line in panel.lines if line.get_marker() == "^" and len(line.get_xdata()))
    assert bound.get_xydata().tolist() == [[10, 100]]


@pytest.mark.slow_except("missing", "tunde")
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--rerun", "out: missing"),
        ("--rerun tunde --out a", "Did you mean 'tuned'"),
        ("--cpus 2", "only with --rerun"),
        ("--out shipped/sweeps/tuned.toml", "not a folder"),
        ("--rerun --backend local --out first", "not a published curve's"),
    ],
)
def test_bad_input_is_refused_before_anything_runs(cli, small, line, message):
    musik.run_trial(2, 300, out="first", env_args={"noise": 0.2})
    result = cli(f"figure {line}")
    assert result.status == 2 and message in result.err
    assert len(musik.load_trials("first")) == 2


@pytest.mark.slow
def test_a_wheel_needs_no_checkout(tmp_path):
    """It is built from what the image's build is sent, so that list is checked too."""
    source, site, empty = (tmp_path / name for name in ("source", "site", "empty"))
    for folder in (source, empty):
        folder.mkdir()
    for name in re.findall("^!(.*)", (ROOT / ".dockerignore").read_text(), re.MULTILINE):
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, source / name)

    def python(*words, cwd):
        env = os.environ | {"PYTHONPATH": str(site)}
        done = subprocess.run([sys.executable, *words], cwd=cwd, env=env, capture_output=True)
        assert done.returncode == 0, done.stderr.decode()
        return done.stdout.decode()

    python("-m", "build", "--wheel", "--no-isolation", cwd=source)
    shutil.unpack_archive(next(source.glob("dist/*.whl")), site, "zip")
    shutil.rmtree(source)
    script = """if True:
        from musik import cli, shipped
        print(shipped.folder("sweeps"))
        sweep = "sweep demo --horizons 5 --seeds 1 --backend local --out a"
        for line in sweep, "report a", "figure":
            assert cli.main(line.split()) == 0
    """
    assert python("-c", script, cwd=empty).startswith(str(site))
    assert (empty / "a" / "report.html").stat().st_size > 1e6
    pd.testing.assert_frame_equal(
        pd.read_csv(empty / "comparison.csv"), published.summary(published.load())
    )

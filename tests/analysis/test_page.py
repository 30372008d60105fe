"""report.html in a real browser. Every test fails if the page asks for anything, or errs."""

import contextlib
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright
from support import ROOT, returns_store

import musik
from musik import records
from musik.analysis.report import write
from musik.analysis.report.page import build, graphs
from musik.store.folder import Store
from musik.store.policies import read_saved

BROWSER = os.environ.get("MUSIK_TEST_BROWSER") or next(
    filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
)
FLAGS = (
    "--disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)
MARKUP = '</script><a href="x">&amp;</a><img src=x onerror=alert(1)> %{x} {{ 1 }} é'

pytestmark = pytest.mark.skipif(
    not BROWSER, reason="needs Chromium: install it, or name it in MUSIK_TEST_BROWSER"
)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        started = playwright.chromium.launch(executable_path=BROWSER, args=FLAGS.split())
        yield started
        started.close()


@contextlib.contextmanager
def opened(browser, folder, **options):
    with pytest.MonkeyPatch.context() as patch:  # The images are another file's business.
        patch.setattr(write, "_images", lambda *_: ({}, []))
        musik.write_report(folder, **options)
    alone = Path(shutil.copy(folder / "report.html", folder.parent / "mailed.html")).as_uri()
    page, seen = browser.new_page(viewport={"width": 1280, "height": 900}, offline=True), []
    page.set_default_timeout(120_000)
    page.on("request", lambda request: seen.append(request.url))
    page.on("pageerror", seen.append)
    page.on("dialog", seen.append)
    page.on("console", lambda line: line.type == "error" and seen.append(line.text))
    page.goto(alone)
    page.wait_for_selector("#status:is([hidden], :has-text('could not'))", state="attached")
    assert seen == [alone]
    yield page
    assert seen == [alone]
    page.close()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A sweep that is still running: real trials, and a series with markup wherever text goes."""
    out = tmp_path_factory.mktemp("page") / "<b>runs"
    common = {"horizons": 3, "seeds": "1-3", "out": out, "backend": "local"}
    rows = musik.run_sweep(episodes=[600, 60], save_policies=True, **common)
    rows = json.loads(
        rows.assign(env=MARKUP, trial_id="x" + rows["trial_id"]).to_json(orient="records")
    )
    rows[0] |= {"status": "failed", "solved": None, "error": f"ValueError: {MARKUP}"}
    rows[1] |= {"solved": False, "diagnosis": "Layer 2 lost a state", "notes": f"One.\n{MARKUP}"}
    curve = [{"episodes_used": n, "mean_return": n / 40, "solved": False} for n in (10, 20, 30)]
    with Store(out).writing() as store:
        store.write_rows("trials", "markup", rows)
        store.write_rows("curves", "markup", [rows[1] | point for point in curve])
        store.write_json("plan.json", {"trials": ["waiting", "running"]})
        yield out


@pytest.fixture(scope="module")
def page(browser, folder):
    with opened(browser, folder) as shown:
        yield shown


def traces(page, chart):
    return page.evaluate("id => document.getElementById(id).data ?? []", chart)


def choose(page, words):
    page.fill("#filter", words)
    page.click("#trials tbody tr")
    page.fill("#filter", "")


def test_the_charts_show_the_tables(page, folder):
    table = musik.episodes_to_optimal(folder)
    drawn = traces(page, "scaling")
    assert [trace["y"][0] for trace in drawn] == list(table["median"])
    rates = musik.success_rates(folder).query("env == 'comblock'")
    assert traces(page, "success")[-1]["y"] == pytest.approx(list(rates["success_rate"]), abs=1e-3)
    assert traces(page, "learning-1")[-1]["y"] == pytest.approx(
        list(rates["mean_return"]), abs=1e-3
    )
    assert "against" in page.text_content("#chances")
    assert "unfinished: 2 more" in page.inner_text("#totals")

    page.uncheck("#series input >> nth=0")
    assert len(traces(page, "scaling")) == len(drawn) // 2
    page.check("#series input >> nth=0")


def test_users_text_stays_text(page):
    assert page.inner_text("h1") == "<b>runs"
    choose(page, "valueerror")
    page.select_option("#contender", index=1)
    for place in (
        "#series",
        "#summary",
        "#learning",
        "#returns",
        "#trials",
        "#trial-title",
        "#trial-note",
    ):
        assert MARKUP in page.text_content(place)
    assert MARKUP.replace(" ", "") in page.text_content("#chances").replace(" ", "")
    page.evaluate("Plotly.Fx.hover('scaling', [{curveNumber: 0, pointNumber: 0}])")
    assert '</script><a href="x">&amp;</a>' in page.text_content("#scaling .hoverlayer")
    assert page.locator("main a, header b, body img").count() == 0


def test_the_table_sorts_and_filters(page, folder):
    def cells(number):
        return page.locator(f"#trials tbody td:nth-child({number})").all_text_contents()

    assert cells(5)[0] == "failed"
    seconds = sorted(musik.load_trials(folder)["wall_seconds"])
    for expected in (seconds, seconds[::-1]):
        page.click("#trials th:has-text('Seconds') button")
        assert list(map(float, cells(7))) == pytest.approx(expected, rel=0.01)
    page.select_option("#outcome", "not solved")
    assert set(cells(5)) == {"not solved"} and "Layer 2 lost a state" in cells(8)
    page.select_option("#outcome", "")


def test_a_trial_shows_its_layers_and_its_graph(page, folder):
    trials = musik.load_trials(folder).query("env == 'comblock' and episodes == 600")
    trial_id = trials["trial_id"].iloc[-1]
    choose(page, f"env=comblock {trial_id}")
    layers = musik.load_layers(folder).query("trial_id == @trial_id").groupby("layer")
    (alpha,) = [trace["z"][0] for trace in traces(page, "layers") if trace["name"] == "alpha"]
    assert alpha == pytest.approx(list(layers["alpha"].first()), abs=0.006)

    saved, drawn = read_saved(folder, trial_id)[1], traces(page, "graph")
    lines = {
        name: sum(len(t["x"]) // 3 for t in drawn if t["name"] == name)
        for name in ("moves", "path")
    }
    onward = {name: saved[name][saved[name][:, 3] >= 0] for name in ("graph", "path")}
    assert lines["moves"] == len(np.unique(onward["graph"][:, [0, 1, 3]], axis=0)) > 0
    assert lines["path"] == len(onward["path"]) > 0
    actions = {(x, int(a)) for x, a in zip(drawn[-1]["x"], drawn[-1]["text"], strict=True) if a}
    assert actions == set(map(tuple, saved["path"][:, [0, 2]]))

    choose(page, "lost")
    assert "not saved" in page.inner_text("#graph")
    assert page.locator("#trial-notes li").all_text_contents() == ["One.", MARKUP]
    assert traces(page, "points")[-1]["y"] == [0.25, 0.5, 0.75]


def test_a_narrow_screen_does_not_scroll_sideways(page):
    page.set_viewport_size({"width": 360, "height": 700})
    page.wait_for_function("() => document.documentElement.scrollWidth <= 360", timeout=30_000)
    assert page.locator("#scaling svg").first.bounding_box()["width"] < 360
    page.set_viewport_size({"width": 1280, "height": 900})


def test_a_format_1_folder_with_a_damaged_and_a_huge_policy(browser, tmp_path):
    shutil.unpack_archive(ROOT / "tests" / "stored" / "format-1.zip", old := tmp_path / "old")
    next(old.glob("policies/musik-tuned-*")).write_bytes(b"cut short")
    rng = np.random.default_rng(0)
    huge = np.c_[rng.integers([2, 400, 4, 400], size=(20_000, 4)), np.ones(20_000, int)]
    with next(old.glob("policies/musik-tab-*")).open("wb") as file:
        records.dump({"graph": huge, "path": huge[:5]}, file)
    with opened(browser, old) as page:
        assert "8 trials" in page.inner_text("#totals")
        choose(page, "homer")
        assert "saved without its moves" in page.inner_text("#graph-note")
        assert set(traces(page, "graph")[-1]["x"]) == {0, 1, 2}
        assert traces(page, "layers")
        choose(page, "briee")
        assert "saved without its moves" in page.inner_text("#graph")
        choose(page, "musik-tuned")
        assert "cannot be read" in page.inner_text("#graph")
        choose(page, "musik-tab")
        assert (
            sum(len(trace["x"]) // 3 for trace in traces(page, "graph")[:-1])
            == graphs.MAX_MOVES + 5
        )
        assert "commonest" in page.inner_text("#graph-note")


def test_details_give_way_to_the_size_limit(browser, tmp_path, monkeypatch):
    row, rng = musik.run_trial(2, 100), np.random.default_rng(0)
    rows = [row | {"trial_id": f"trial-{seed}-", "seed": seed} for seed in range(300)]
    layers = [
        own | {"phase": "cover", "layer": layer, "alpha": rng.random(), "loss": rng.random()}
        for own in rows
        for layer in range(50)
    ]
    with Store(out := tmp_path / "out").writing() as store:
        store.write_rows("trials", "all", rows)
        store.write_rows("layers", "all", layers)
    library = len(build.compressed(build.get_plotlyjs().encode()))
    monkeypatch.setattr(build, "MAX_BYTES", limit := library + 125_000)
    with opened(browser, out) as page:
        assert (out / "report.html").stat().st_size < limit
        page.click("#next")
        assert page.inner_text("#range") == "13 to 24 of 300"
        choose(page, "trial-0-")
        assert len(traces(page, "layers")[0]["z"][0]) == 50
        choose(page, "trial-299-")
        assert "Left out" in page.inner_text("#layers")


def test_without_a_target_returns_lead_and_nothing_is_empty(browser, tmp_path):
    out = returns_store(tmp_path / "out", methods=14, envs=13, seeds=2)
    with opened(browser, out) as page:
        titles = page.locator("h2").all_inner_texts()
        assert titles[:4] == ["Learning curves", "Final return", "Across problems", "Trials"]
        assert page.locator("#learning .chart").count() == 12
        means = pd.read_csv(out / "aggregate.csv")
        drawn = [trace["x"][0] for trace in traces(page, "means")[1::2]]
        assert drawn == pytest.approx(list(means["iqm"]), rel=0.006)
        assert page.locator(".empty:visible").all_inner_texts() == [page.inner_text("#graph")]
        page.select_option("#problems", "13 to 13 of 13")
        assert page.locator("#returns td.text").count() == 14
        page.uncheck("#methods input >> nth=0")
        assert page.locator("#returns td.text").count() == len(traces(page, "profiles")) // 3 == 13


def test_a_later_target_marks_what_it_cannot_settle(browser, tmp_path):
    out = returns_store(tmp_path / "out", methods=1, envs=1, seeds=1)
    (mean,) = musik.load_trials(out)["mean_return"]
    with opened(browser, out, target_return=mean - 0.01) as page:
        assert page.locator("h2").first.inner_text().startswith("Episodes to a return of")
        assert "1/1?" in page.inner_text("#summary") and "solved?" in page.inner_text("#trials")
        assert page.locator("#chances, #means").count() == 0


def test_the_map_has_each_state_with_its_example(browser, tmp_path):
    maze = {"side": 3, "distractors": 0, "slip": 0}
    out, online = tmp_path / "out", {"algorithm": "musik-online"}
    musik.run_trial(12, 100, env="maze", env_args=maze, out=out, **online)
    musik.run_trial(8, 100, env="FrozenLake-v1", env_args={"is_slippery": False}, out=out, **online)
    with opened(browser, out) as page:
        numbers = page.locator("#map-frame .state text").all_text_contents()
        assert sorted(map(int, numbers)) == [0, 1, 2, 3, 4, 6, 8, 9, 10, 13, 14]  # All but holes.
        page.locator("#map-frame .state").nth(numbers.index("14")).hover()
        assert "Observation: 14" in page.inner_text("#map-state")
        choose(page, "maze")
        tiles = page.locator("#map-frame .state").count()
        assert page.locator("#map-frame .state image").count() == tiles > 5
        assert page.locator("#map-frame .corridor.path").count() > 0
        width = page.locator("#map-frame > svg").bounding_box()["width"]
        page.press("#zoom", "End")
        assert page.locator("#map-frame > svg").bounding_box()["width"] > width

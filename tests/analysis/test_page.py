"""report.html in a real browser. Every test fails if the page asks for anything, or errs."""

import contextlib
import json
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright
from stores import add, difficulties, runs, searched
from support import ROOT, returns_store, until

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
    page.on("request", lambda request: request.url[:5] == "blob:" or seen.append(request.url))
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
        store.write_json(
            "plan.json", {"trials": [f"musik-comp-tuned-h3-n9-s{s}-{'0' * 12}" for s in (1, 2)]}
        )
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


def test_a_phone_shows_every_return_without_scrolling_sideways(page):
    page.set_viewport_size({"width": 360, "height": 700})
    page.wait_for_function("() => document.documentElement.scrollWidth <= 360", timeout=30_000)
    assert page.locator("#scaling svg").first.bounding_box()["width"] < 360
    ends = "cells => cells.map(cell => cell.getBoundingClientRect().right)"
    assert 0 < max(page.locator("td:visible").evaluate_all(ends)) <= 360
    page.set_viewport_size({"width": 1280, "height": 900})


def test_tab_goes_through_the_whole_page_and_a_row_cancels_no_shortcut(page):
    page.focus("#filter")
    page.evaluate("addEventListener('keydown', key => (window.cancelled ||= key.defaultPrevented))")
    stops = []
    while "SUMMARY" not in stops and len(stops) < 60:
        page.keyboard.press("Tab")
        stops.append(page.evaluate("document.activeElement.tagName"))
        if stops[-1] == "TR":
            page.keyboard.press("Control+c")
            page.keyboard.press("Control+f")
    assert stops.count("TR") == 12 and stops[-1] == "SUMMARY" and not page.evaluate("cancelled")
    page.press("#trials tbody tr >> nth=3", "Enter")
    assert page.get_attribute("#trials tbody tr >> nth=3", "aria-current") == "true"


def test_a_chart_has_a_legend_and_is_saved_with_it(page):
    assert page.locator("#learning-1 .legendtext").all_text_contents() == ["musik-comp"]
    for kind, sign in (("SVG", b"musik-comp"), ("PNG", b"\x89PNG")):
        with page.expect_download() as saved:
            page.press(f"#learning-1 + .save >> text=Save {kind}", "Enter")
        assert sign in Path(saved.value.path()).read_bytes()


@pytest.mark.parametrize("chart", ["learning-1", "scaling"])
def test_a_chart_keeps_its_labels_when_zoomed(page, chart):
    def labels():
        return page.locator(f"#{chart} .xtick").all_text_contents()

    before = labels()
    for key in ["+"] * 6 + ["ArrowRight"] * 3:
        page.press(f"#{chart}", key)
    assert until(lambda: len(set(labels())) > 1 and labels() != before, 20)
    page.press(f"#{chart}", "0")
    assert until(lambda: labels() == before, 20)


def test_the_filter_finds_whatever_a_row_shows(page):
    for text in page.locator("#trials tbody tr").first.locator("td").all_text_contents():
        page.fill("#filter", text)
        assert text in page.locator("#trials td").all_text_contents()
    page.fill("#filter", "not solved 60")
    assert "No trial" not in page.inner_text("#range")
    page.fill("#filter", "")


@pytest.mark.system
def test_a_link_scrolls_to_its_trial_and_an_unknown_one_says_so(page, folder):
    trial_id, address = musik.load_trials(folder)["trial_id"][0], page.url.partition("#")[0]
    other = page.context.browser.new_page(viewport={"width": 1280, "height": 600}, offline=True)
    other.goto(f"{address}#{trial_id}")
    other.wait_for_selector(f"#trial-facts:has-text('{trial_id}')", timeout=120_000)
    assert 0 <= other.locator("#trial-title").bounding_box()["y"] < 600
    other.goto(f"{address}#gone")
    assert "has the id gone" in other.wait_for_selector("#no-trial").inner_text()
    assert other.is_hidden("#trial") and not other.locator("tr[aria-current=true]").count()
    other.close()


@pytest.mark.system
def test_a_diagnosis_counts_layers_as_the_heat_map_does(browser, tmp_path):
    musik.run_trial(12, 160, env_args={"observations": "discrete"}, out=tmp_path / "out")
    with opened(browser, tmp_path / "out") as page:
        lost = int(re.search(r"lost at layer (\d+)", page.inner_text("#trial-note"))[1])
        (alpha,) = (trace for trace in traces(page, "layers") if trace["name"] == "alpha")
        assert alpha["z"][0].index(0) == lost
        said = re.search(r"ran out at layer (\d+), after (\d+)", page.inner_text("#trial-note"))
        spent = next(trace for trace in traces(page, "layers") if trace["name"] == "episodes")
        assert spent["z"][0][int(said[1])] == int(said[2])
        assert alpha["text"][0][lost].startswith(f"Layer {lost},")
        assert "from 0" in page.text_content("#layers .xtitle")


@pytest.mark.system
def test_swept_values_measures_tuning_and_methods_that_were_cut_short(browser, tmp_path):
    out = difficulties(tmp_path / "out", measured=True)
    late = runs("slow", [None] * 2, "y", error="it passed the time limit of 3 s")
    add(searched(envs="y") + late, out)
    Store(out).write_json("plan.json", {"trials": ["stopped-tuned-h5-n100-s1-0123456789ab"]})
    with opened(browser, out, x="env.size", rename={"ours": MARKUP}) as page:
        beside = page.inner_text("section:has(#returns) .caveats")
        assert "slow" in beside and "cut short" in beside and "stopped has no result" in beside
        assert "no known optimum and no target" in page.inner_text("#not-judged")
        assert "95 times in 100" in page.inner_text("section:has(#learning)")
        lines = [trace for trace in traces(page, "against-0") if trace["showlegend"]]
        assert [trace["x"] for trace in lines] == [[4, 16, 64]] * 3
        curves = [trace for trace in traces(page, "learning-1") if trace["showlegend"]]
        colours = [[trace["line"]["color"] for trace in own] for own in (lines, curves)]
        assert colours[0] == colours[1] and len(set(colours[0])) == 3
        page.select_option("#name", "loss/td")
        assert traces(page, "others-0")[-1]["y"] == pytest.approx([0.02, 0.01])
        assert "State purity" in page.inner_text("#measures")
        assert "rate=0.1" in page.inner_text("#searches")
        assert {t["name"]: t["y"] for t in traces(page, "candidates-0")}["chosen"] == [3]
        choose(page, "rival")
        page.select_option("#own-name", "bonus")
        assert traces(page, "logs")[-1]["y"] == [0.02, 0.01]
        assert page.locator("main a, body img").count() == 0


@pytest.mark.system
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


@pytest.mark.slow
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


@pytest.mark.system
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


@pytest.mark.system
def test_a_later_target_marks_what_it_cannot_settle(browser, tmp_path):
    out = returns_store(tmp_path / "out", methods=1, envs=1, seeds=1)
    (mean,) = musik.load_trials(out)["mean_return"]
    with opened(browser, out, target_return=mean - 0.01) as page:
        assert page.locator("h2").first.inner_text().startswith("Episodes to a return of")
        assert "1/1?" in page.inner_text("#summary") and "solved?" in page.inner_text("#trials")
        assert page.locator("#chances, #means").count() == 0


@pytest.mark.slow
def test_the_map_has_each_state_with_its_example(browser, tmp_path):
    maze = {"side": 3, "distractors": 0, "slip": 0}
    out, online = tmp_path / "out", {"algorithm": "musik-online"}
    maze_id = musik.run_trial(12, 100, env="maze", env_args=maze, out=out, **online)["trial_id"]
    musik.run_trial(8, 100, env="FrozenLake-v1", env_args={"is_slippery": False}, out=out, **online)
    with opened(browser, out) as page:
        numbers = page.locator("#map-frame .state text").all_text_contents()
        assert sorted(map(int, numbers)) == [0, 1, 2, 3, 4, 6, 8, 9, 10, 13, 14]  # All but holes.
        page.locator("#map-frame .state").nth(numbers.index("14")).hover()
        said = page.inner_text("#map-state")
        assert said.startswith("State 14\n") and "Observation: 14" in said
        assert "Action 0 → state 13 (100%" in said and "Action 2 → the episode ends (100%" in said
        page.locator("#map-frame .state[tabindex='0']").press("ArrowLeft")
        assert page.inner_text("#map-state h3") == "State 13"
        assert page.locator("#map-frame .state[tabindex='0']").count() == 1
        choose(page, "maze")
        tiles = page.locator("#map-frame .state").count()
        assert page.locator("#map-frame .state image").count() == tiles > 5
        named = set(page.locator("#map-frame .state text").all_text_contents())
        moves = musik.load_graph(out, maze_id).transitions
        assert named == set(map(str, moves["state"]))
        assert set(re.findall(r"[Ss]tate (\d+)", page.inner_text("#map-state"))) <= named
        assert page.locator("#map-frame .corridor.path").count() > 0
        width = page.locator("#map-frame > svg").bounding_box()["width"]
        page.press("#zoom", "End")
        assert page.locator("#map-frame > svg").bounding_box()["width"] > width

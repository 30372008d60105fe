"""Episodes-to-optimal, from trials whose outcomes are laid down here."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import musik
from musik.analysis import comparisons, tables
from musik.analysis.figures.audits import audit_figure
from musik.analysis.report.contents import Contents
from musik.analysis.results import gather
from musik.analysis.rows.series import label_series
from musik.store.folder import Store

VERDICTS = {"s": True, "u": False}


def trial(seed, episodes, letter, algorithm="musik", env="comblock", horizon=5, **config):
    return {
        "trial_id": f"{algorithm}-{horizon}-{seed}-{episodes}",
        "algorithm": algorithm,
        "preset": "tuned",
        "env": env,
        "horizon": horizon,
        "seed": seed,
        "episodes": episodes,
        "solved": VERDICTS.get(letter),
        "mean_return": {"s": 1.0, "u": 0.0}.get(letter),
        "status": "failed" if letter == "f" else "ok",
        "config": json.dumps({"seed": seed} | config),
    }


def grid(outcomes, **more):
    """For each seed, a letter for budgets 100, 200 and 400: solved, unsolved, failed or not run."""
    return [
        trial(seed, episodes, letter, **more)
        for seed, letters in enumerate(outcomes.split())
        for episodes, letter in zip((100, 200, 400), letters, strict=True)
        if letter != "-"
    ]


def store(outcomes, **more):
    with Store("out").writing() as written:
        written.write_rows("trials", "all", grid(outcomes, **more))
    return "out"


def iterative_store(outcomes):
    """For each seed, one trial of 400 episodes, with a letter for each 100 of them."""
    rows, points = [], []
    for seed, letters in enumerate(outcomes.split()):
        rows.append(trial(seed, 400, letters[-1]))
        points += [
            trial(seed, 400, letter) | {"episodes_used": 100 * number - 1}
            for number, letter in enumerate(letters, 1)
            if letter not in "-f"
        ]
    with Store("out").writing() as written:
        written.write_rows("trials", "all", rows)
        written.write_rows("curves", "all", points)
    return "out"


def test_the_text_marks_each_kind_of_bound(cli):
    lines = {
        "uss uss uus": "3/3 200 400 - 0: 200 1: 200 2: 400",
        "sss uss uuu": "2/3 200 >400 - 0: ≤100 1: 200 2: >400",
        "sss uuu uuu": "1/3 >400 >400 - 0: ≤100 1: >400 2: >400",
        "sss fss uss": "3/3 200 200 - 0: ≤100 1: 200! 2: 200",
        "sus uu-": "1/2 ~150 >200 - 0: ≤100* 1: >200",
        "sss": "1/1 ≤100 ≤100 - 0: ≤100",
        "fff": "0/1 >400 >400 - 0: >400!",
        "sss " + "uss " * 4 + "uuu": "5/6 200 >400 ≤100 to >400 0: ≤100 "
        + "1: 200 2: 200 3: 200 4: 200 5: >400",
    }
    with Store("out").writing() as written:
        for horizon, outcomes in enumerate(lines, 1):
            written.write_rows("trials", f"h{horizon}", grid(outcomes, horizon=horizon))
    printed = [" ".join(line.split()) for line in cli("report out").out.splitlines()]
    for horizon, line in enumerate(lines.values(), 1):
        assert f"{horizon} {line}" in printed
    for name, start in [("horizon-scaling.png", b"\x89PNG"), ("horizon-scaling.pdf", b"%PDF")]:
        assert Path("out", name).read_bytes().startswith(start)
    table = pd.read_csv("out/horizon-scaling.csv")
    assert list(table["median_is_upper_bound"]) == [False] * 4 + [True] * 2 + [False] * 2


def test_the_tables_and_the_figure_show_every_seed(cli):
    folder = store("sss uss uuu ufs")
    assert list(musik.seed_results(folder)["episodes"]) == [100, 200, np.inf, 400]
    assert list(musik.success_rates(folder)["success_rate"]) == [1 / 4, 2 / 4, 3 / 4]
    assert list(musik.success_rates(folder)["solved_within"]) == [1 / 4, 2 / 4, 3 / 4]
    ax = musik.plot_horizon_scaling(folder, seeds=True)
    points = {m: [y for x in ax.lines if x.get_marker() == m for y in x.get_ydata()] for m in "ov^"}
    assert points == {"o": [200, 400, 300], "v": [100], "^": [400]}  # 300 is the median.
    assert [text.get_text() for text in ax.texts] == ["3/4, 1 failed"]


def needing(counts):
    """Each seed is solved with its count of episodes, and not with 1."""
    rows = [
        trial(seed, episodes, letter)
        for seed, count in enumerate(counts)
        for episodes, letter in ((1, "u"), (min(count, 10**5), "su"[count > 10**5]))
    ]
    return pd.DataFrame(rows)


def test_unsolved_seeds_open_the_interval():
    (row,) = musik.episodes_to_optimal(needing([*range(10, 22), *[10**9] * 8])).itertuples()
    assert (row.seeds, row.median, row.median_is_lower_bound) == (20, 19.5, False)
    assert (row.median_high, row.median_high_is_lower_bound) == (10**5, True)


def test_one_iterative_run_gives_its_first_solved_point(cli):
    folder = iterative_store("us.s s..s uuuu us.u ---s us.f uuus")
    seeds = musik.seed_results(folder)
    np.testing.assert_equal(list(seeds["episodes"]), [199, 99, np.inf, 199, 400, np.inf, 399])
    assert list(seeds["seed"][seeds["is_upper_bound"]]) == [1, 4]
    assert list(seeds["seed"][~seeds["monotone"]]) == [3]
    given = musik.seed_results(musik.load_trials(folder), musik.load_curves(folder))
    pd.testing.assert_frame_equal(given, seeds)
    line = comparisons.success_lines(tables.labelled(folder))
    # Seed 4 was judged only at 400, so it has no say before.
    assert list(line["episodes"]) == [99, 199, 399, 400]
    assert list(line["rate"]) == pytest.approx([1 / 5, 3 / 5, 4 / 5, 5 / 7])


def test_learning_curves_average_over_every_seed(cli):
    line = Contents.of(gather([iterative_store("usss -uus")])).learning
    assert line[["x", "mean_return"]].values.tolist() == [[199, 0.5], [299, 0.5], [399, 1]]
    shutil.rmtree("out")
    line = Contents.of(gather([store("uss uus")])).learning
    assert dict(zip(line["x"], line["mean_return"], strict=True)) == {
        100: 0,
        200: 0.5,
        400: 1,
    }


@pytest.mark.parametrize(
    ("ours", "theirs", "chance"),
    [
        ("uss uss", "uus uuu", 1),
        ("uss uus", "uss uus", 0.5),
        ("uus uus", "uuu uss", 0.5),  # Solved at 400 beats unsolved at 400.
        ("uss uss", "--s --s", 0.5),  # At most 400 may be less than 200.
        ("uus uus", "u-- u--", 0.5),  # More than 100 may be less than 400.
        ("f-- f--", "uus uus", 0),  # A failure is no cheaper for coming early.
        ("sss uss uuu", "uss uss", (1 + 0.5 + 0) / 3),
    ],
)
def test_the_chance_of_beating_counts_only_what_the_bounds_settle(ours, theirs, chance):
    rows = grid(ours, algorithm="a") + grid(theirs, algorithm="b")
    rows += grid("sss sss", algorithm="a", horizon=9)  # The other has no such horizon.
    found = comparisons.chances(tables.labelled(pd.DataFrame(rows)), ["a", "b"])
    assert list(found["chance"]) == pytest.approx([chance, 1 - chance])
    assert (found["low"] <= found["chance"]).all() and (found["chance"] <= found["high"]).all()


@pytest.mark.parametrize(
    ("configs", "labels"),
    [
        ([{"code": "a" * 12}, {"code": "a" * 12}], ["", ""]),
        ([{"code": "a" * 12}, {"code": "b" * 12}], [", code=aaaaaa", ", code=bbbbbb"]),
        ([{}, {"code": "b" * 12}], [", code=unrecorded", ", code=bbbbbb"]),
        (
            [{"env": "m:A", "code": "a", "states": 3}, {"env": "m:B", "code": "b", "states": 4}],
            [", env=m:A", ", env=m:B"],
        ),
        (
            [{"env_args": {"size": n, "walls": True}, "states": n, "code": str(n)} for n in (4, 8)],
            [", env.size=4", ", env.size=8"],
        ),
        ([{"env_args": {}}, {"env_args": {"a": 1}}], [", env.a=default", ", env.a=1"]),
        (
            [{"settings": {"states": n}, "states": 9} for n in (1, 2)],
            [", set.states=1", ", set.states=2"],
        ),
        ([{"states": 3}, {"states": 4}], [", states=3", ", states=4"]),
        (
            [{"revision": 1, "settings": {}}, {"revision": 2, "settings": {"new": 1}}],
            [", revision=1", ", revision=2"],
        ),
        (
            [{"revision": n, "settings": {"margin": n}} for n in (1, 2)],
            [", margin=1", ", margin=2"],
        ),
        ([{"env_args": {"a": 1}}, {"env_args": {"a": "1"}}], [", env.a=1", ", env.a=1′"]),
    ],
)
def test_labels_say_what_varies_and_nothing_else(configs, labels):
    trials = pd.DataFrame([trial(1, 100, "s", **config) for config in configs])
    assert list(label_series(trials)) == [f"musik{label}" for label in labels]


def test_audits_are_a_heat_map_of_trials_by_layers():
    trials = pd.DataFrame(grid("us-", horizon=2))
    layers = pd.DataFrame(
        {
            "trial_id": trials["trial_id"].repeat(2),
            "phase": "cover",
            "layer": [0, 1, 0, 1],
            "alpha": [1, 0.1, 1, 0.9],
            "decoder_agreement": np.nan,
            "loss": 2.0,
        }
    )
    alpha, loss = [
        ax
        for ax in audit_figure(tables.labelled(trials[::-1]), layers, ["musik"]).axes
        if ax.get_title()
    ]
    assert alpha.images[0].get_array().tolist() == [[1, 0.1], [1, 0.9]]
    assert loss.get_title() == "Loss"


def test_a_users_text_stays_text(cli):
    name = r"=HYPERLINK($\bad{$)"
    with Store(store("sss", env=name)).writing() as written:
        other = musik.load_trials("out").assign(env="plain", trial_id=list("abc"))
        written.write_rows("trials", "other", json.loads(other.to_json(orient="records")))
    assert name in cli("report out").out
    assert set(pd.read_csv("out/horizon-scaling.csv")["env"]) == {f"'{name}", "plain"}


def test_a_store_of_failures_has_a_report_and_an_empty_one_has_none(cli):
    assert "no finished trials" in cli("report", store("")).err
    assert "3 failed trials" in cli("report", store("fff")).out

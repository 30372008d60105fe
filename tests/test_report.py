"""Episodes-to-optimal, from trials whose outcomes are laid down here."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import musik
from musik.analysis.figures import plot_horizon_scaling
from musik.store.folder import Store


def store(outcomes, env="comblock"):
    """For each seed, a letter for budgets 100, 200 and 400: solved, unsolved or failed."""
    rows = [
        {
            "trial_id": f"{seed}-{episodes}",
            "algorithm": "musik",
            "preset": "tuned",
            "env": env,
            "horizon": 5,
            "seed": seed,
            "episodes": episodes,
            "solved": {"s": True, "u": False}.get(letter),
            "status": "failed" if letter == "f" else "ok",
            "config": json.dumps({"seed": seed}),
        }
        for seed, letters in enumerate(outcomes.split())
        for episodes, letter in zip((100, 200, 400), letters, strict=True)
    ]
    with Store("out").writing() as written:
        written.write_rows("trials", "all", rows)
    return "out"


@pytest.mark.parametrize(
    ("outcomes", "line"),
    [
        ("sss uss uus", "3/3 200 400 0: 100 1: 200 2: 400"),
        ("sss uss uuu", "2/3 200 >400 0: 100 1: 200 2: >400"),
        ("sss uuu uuu", "1/3 >400 >400 0: 100 1: >400 2: >400"),
        ("sus fff uuf", "1/2 >150 >200 0: 100* 1: failed 2: >200"),
        ("fff", "0/0 - - 0: failed"),
    ],
)
def test_unsolved_seeds_are_kept_and_failed_ones_are_not_unsolved(cli, outcomes, line):
    result = cli("report", store(outcomes))
    assert f"5 {line}" in " ".join(result.out.split())
    for name, start in [("horizon-scaling.png", b"\x89PNG"), ("horizon-scaling.pdf", b"%PDF")]:
        assert Path("out", name).read_bytes().startswith(start)
    assert len(pd.read_csv("out/horizon-scaling.csv")) == 1


def test_the_tables_and_the_figure_show_every_seed(cli):
    folder = store("sss uss uuu ufs")
    assert list(musik.seed_results(folder)["episodes"]) == [100, 200, np.inf, 400]
    assert list(musik.success_rates(folder)["success_rate"]) == [1 / 4, 2 / 3, 3 / 4]
    lines = plot_horizon_scaling(folder).lines
    points = {m: [y for x in lines if x.get_marker() == m for y in x.get_ydata()] for m in "o^"}
    assert points == {"o": [100, 200, 400], "^": [400]}


def test_a_users_text_stays_text(cli):
    name = r"=HYPERLINK($\bad{$)"
    with Store(store("sss", env=name)).writing() as written:
        other = musik.load_trials("out").assign(env="plain", trial_id=list("abc"))
        written.write_rows("trials", "other", json.loads(other.to_json(orient="records")))
    assert name in cli("report out").out
    assert set(pd.read_csv("out/horizon-scaling.csv")["env"]) == {f"'{name}", "plain"}


def test_an_empty_store_has_nothing_to_report(cli):
    assert "no finished trials" in cli("report", store("")).err

"""A row is reused only while its problem and its algorithm are as they were."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import shifting
from support import ROOT

import musik

SWEEP = "sweep --backend local --horizons 1 --episodes 2 --out out"
SECOND = f"{SWEEP} --algorithms shifting:second"
AGENT = """
import numpy as np
def act(weights, observations, layer, rng):
    return np.full(len(observations), 1)
def learn(lab):
    return act, {}
"""


def rows():
    return musik.load_trials("out")


def reported(cli):
    assert cli("report out").status == 0
    return pd.read_csv("out/returns.csv")


@pytest.fixture
def pay(cli, monkeypatch):
    def set_pay(amount, **options):
        shifting.set_pay(amount, **options)
        monkeypatch.setenv("WAGE", str(amount))

    monkeypatch.syspath_prepend(Path("site-packages").absolute())
    return set_pay


@pytest.mark.slow_except("sqlite", "variable")
@pytest.mark.parametrize("place", ["sqlite", "parquet", "variable", "package"])
def test_rows_from_before_a_change_to_what_the_problem_reads_are_not_reused(
    cli, pay, place, monkeypatch
):
    line = f"{SECOND} --env shifting:Reading --env-arg place={place} --seeds"
    pay(1)
    cli(line, "1-2")
    monkeypatch.setenv("UNREAD", "1")
    assert "2 of 2 trials are already" in cli(line, "1-2").err
    pay(5)
    said = cli(line, "1-4").err
    assert "env shifting:Reading has changed" in said
    assert "4 trials will run" in said
    by_version = rows().groupby("problem_version")["mean_return"].apply(list)
    assert sorted(by_version) == [[1, 1], [5, 5, 5, 5]]
    pay(1)
    restored = place != "sqlite"  # That file counts its own changes.
    assert cli(line, "1-2", "--dry-run").out.endswith(f"; {2 * restored} already done\n")


@pytest.mark.slow_except("level")
@pytest.mark.parametrize("place", ["level", "unseen"])
def test_a_change_for_a_seed_that_is_not_asked_for_still_keeps_the_rows_apart(cli, pay, place):
    line = f"{SECOND} --env shifting:Reading --env-arg place={place} --seeds"
    pay(1)
    cli(line, "1-2")
    pay(5, seeds=[2])
    assert {"level": "level-2.txt", "unseen": "with seed 2"}[place] in cli(line, "1,3").err
    assert "2 of 3 trials are already" in cli(line, "1-3").err
    assert len(rows()) == 5


@pytest.mark.slow
def test_a_report_shows_the_newest_version_under_one_label_for_all_algorithms(cli, pay):
    line = f"{SWEEP} --env shifting:Reading --env-arg place=parquet --seeds 1,2 --algorithms"
    pay(1)
    cli(line, "shifting:second")
    pay(5)
    cli(line, "shifting:second,shifting:fills_a_cache")
    assert rows().query("mean_return != 1")["problem_version"].nunique() == 1
    table = reported(cli)
    assert list(table[table["algorithm"] == "shifting:second"]["mean_return"]) == [5]


@pytest.mark.slow
def test_a_simulator_that_cannot_be_seeded_resumes_until_its_returns_change(cli, pay):
    line = f"{SECOND} --env shifting:Unseedable --env-arg place=unseen --seeds 1-3"
    pay(1)
    cli(line)
    for _ in range(2):
        assert "3 of 3 trials are already" in cli(line).err
    pay(5)
    assert "has changed" in cli(line).err


def test_a_log_is_no_input(cli):
    cli(line := f"{SECOND} --env shifting:Logging --seeds 1,2")
    assert "2 of 2 trials are already" in cli(line).err


def test_a_file_that_the_algorithm_reads_is_a_part_of_its_version(cli):
    line = f"{SWEEP} --algorithms shifting:reads_its_choice --env shifting:Paid --seeds 1"
    for choice in "01":
        Path("choice.txt").write_text(choice)
        said = cli(line).err
    assert "algorithm shifting:reads_its_choice has changed" in said
    assert "choice.txt" in said
    assert sorted(rows()["mean_return"]) == [0, 1]
    assert rows()["problem_version"].nunique() == 1


@pytest.mark.slow
def test_so_is_a_file_that_a_setting_names_and_compiled_code_reads(cli, pay):
    line = f"{SWEEP} --algorithms shifting:reads_a_table --env shifting:Paid --seeds 1"
    for choice in (0, 1):
        pay(choice)
        cli(line, "--set", "table=pay.parquet")
    assert sorted(rows()["mean_return"]) == [0, 1]


def test_only_code_that_a_trial_can_reach_counts_and_an_edit_may_be_declared_harmless(cli):
    line = f"{SWEEP} --algorithms agent:learn --env shifting:Paid --seeds 1,2"
    Path("agent.py").write_text(AGENT)
    cli(line)
    Path("agent.py").write_text(f"# A comment.\n{AGENT}\ndef unused(): pass\n")
    assert "2 of 2 trials are already" in cli(line).err
    Path("agent.py").write_text(
        AGENT.replace("np.full(len(observations), 1)", "1 + 0 * observations")
    )
    assert "has changed (agent.act)" in cli(line, "--dry-run").err
    assert "2 of 2 trials are already" in cli(line, "--keep-trials").err
    assert "2 of 3 trials are already" in cli(line, "--seeds", "1-3").err
    assert rows()["algorithm_version"].nunique() == 1
    versions = json.loads(Path("out/versions.json").read_text())["versions"].values()
    assert [edit["changed"] for each in versions for edit in each["kept"]] == [["agent.act"]]


def test_an_edit_that_episodes_show_cannot_be_declared_harmless(cli, pay):
    line = f"{SECOND} --env shifting:Reading --env-arg place=level --seeds 1"
    pay(1)
    cli(line)
    pay(5)
    refused = cli(line, "--keep-trials")
    assert (refused.status, "not harmless" in refused.err) == (2, True)


def test_a_problem_that_changes_in_mid_sweep_leaves_no_mixed_rows(cli, pay):
    line = f"{SWEEP} --env shifting:Reading --env-arg place=unseen --seeds 1-4 --algorithms"
    pay(1)
    assert cli(line, "shifting:changes_the_pay").status == 1
    ok = rows().query("status == 'ok'")
    assert set(ok["mean_return"]) == {1}
    assert "changed while the sweep ran" in rows()["error"].dropna().iloc[0]


@pytest.mark.slow
def test_an_edit_to_musik_itself_is_a_new_version_of_what_it_touches(cli, tmp_path):
    shutil.copytree(ROOT / "musik", tmp_path / "musik")
    line = "-m musik sweep --backend local --horizons 2 --episodes 200 --seeds 1 --out out"
    line += " --algorithms musik-comp,musik-online"
    cli(line.removeprefix("-m musik "))
    for name, text in {"online/loop.py": "EDITED = 1", "comp.py": "# A comment."}.items():
        with open(f"musik/algorithms/{name}", "a") as file:
            file.write(f"{text}\n")
    env = {k: v for k, v in os.environ.items() if k != "PYTHONPATH"}
    said = subprocess.run([sys.executable, *line.split()], capture_output=True, text=True, env=env)
    assert "musik-online has changed (MusIK's algorithms/online/loop.py)" in said.stderr
    versions = rows().groupby("algorithm")["algorithm_version"].nunique()
    assert versions.to_dict() == {"musik-comp": 1, "musik-online": 2}

"""The driver and its store, on the local backend."""

import errno
import json
import os
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import pandas as pd
import pytest
import worlds
from hypothesis import given
from hypothesis import strategies as st
from inprocess import Here
from support import assert_same_results

import musik
from musik.backends import options
from musik.backends.deaths import Attempts, Died
from musik.store import checkpoints
from musik.store.folder import Store
from musik.sweep.agenda import next_budget
from musik.trial.lab import ledger, reporter

SWEEP = "sweep --backend local --horizons 3 --seeds 1-3 --episodes 300"
FAULTY = f"{SWEEP} --env worlds:faulty --env-arg switches=. --set gradient=never"
CONTRACT = (
    "trial_id algorithm preset env horizon seed episodes episodes_used eval_episodes env_steps "
    "mean_return solved status error wall_seconds config"
)


def stamps(folder):
    return {f.name: f.stat().st_mtime_ns for f in Path(folder, "trials").glob("musik*")}


def test_a_grid_has_every_combination_with_the_contracts_columns(tmp_path):
    rows = musik.run_sweep(
        {"horizons": [2, 3], "episodes": {2: [200], 3: [300, 400]}, "set": {"margin": [5, 6]}},
        seeds=[1, 2],
        algorithms=["musik-comp", "musik"],
        backend="local",
        out=tmp_path,
    )
    stored = pd.read_parquet(tmp_path / "trials")
    assert len(rows) == len(stored) == stored["trial_id"].nunique() == 3 * 2 * 2 * 2
    assert set(CONTRACT.split()) <= set(stored)
    assert {json.loads(config)["settings"]["margin"] for config in stored["config"]} == {5, 6}
    assert set(pd.read_parquet(tmp_path / "layers")["trial_id"]) == set(stored["trial_id"])
    marker = json.loads((tmp_path / "store.json").read_text())
    assert marker["format_version"] == 4
    assert marker["package_versions"][0]["musik"] == musik.__version__


def test_running_again_and_widening_do_only_what_is_missing(cli):
    assert "[3/3]" in cli(f"{SWEEP} --out out").err
    first = stamps("out")
    assert "3 of 3 trials are already" in cli(f"{SWEEP} --out out").err
    assert "3 already done" in cli(f"{SWEEP} --seeds 1-5 --out out --dry-run").out
    cli(f"{SWEEP} --seeds 1-5 --out out")
    assert len(stamps("out")) == 5
    assert first.items() <= stamps("out").items()
    assert "done     5 (5 solved" in cli("status out").out


@pytest.mark.slow_except("margin", "noise")
@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize(
    "change",
    [
        "--set margin=5",
        "--env-arg noise=0.11",
        "--states 4",
        "--target-return 0.5",
        "--planning-episodes 30",
    ],
)
def test_changed_settings_are_never_reused_or_pooled(cli, change):
    cli(f"{SWEEP} --out out")
    cli(f"{SWEEP} --out out {change}")
    assert len(stamps("out")) == 6
    assert list(musik.episodes_to_optimal("out")["seeds"]) == [3, 3]


@pytest.mark.slow_except("nan")
@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize(
    ("fault", "flags", "message"),
    [
        ("raise", "", "the simulator broke"),
        ("nan", "", "NaN"),
        ("hang", "--time-limit 8", "time limit"),
    ],
)
@pytest.mark.system
def test_a_failed_trial_spares_the_others_and_can_be_retried(cli, fault, flags, message):
    Path(f"{fault}-2").touch()
    result = cli(f"{FAULTY} {flags} --out out")
    assert result.status == 1
    assert message in result.err
    rows = pd.read_parquet("out/trials").set_index("seed")
    assert list(rows["status"]) == ["ok", "failed", "ok"]
    assert pd.isna(rows["solved"][2])
    assert message in cli("status out").out
    table = musik.episodes_to_optimal("out").iloc[0]
    assert (table["solved"], table["seeds"], table["failed_trials"]) == (2, 3, 1)

    Path(f"{fault}-2").unlink()
    assert cli(f"{FAULTY} --out out --skip-failed").status == 1
    assert cli(f"{FAULTY} --out out").status == cli(f"{FAULTY} --out clean").status == 0
    assert_same_results("out", "clean")


def test_a_fit_that_diverges_fails_its_trial(cli):
    result = cli("run --horizon 3 --episodes 300 --preset paper --set learning_rate=1e38 --json")
    assert result.status == 1
    assert "diverged" in json.loads(result.out)["error"]


@pytest.mark.slow_except("paper")
@pytest.mark.parametrize(
    "flags",
    [
        "",
        "--preset paper --set updates=2 --set planner_updates=2",
        "--algorithm musik",
        "--algorithm musik-tab --env-arg observations=discrete",
        "--algorithm homer --set search_steps=2",
        "--algorithm briee --set round_steps=2",
    ],
)
def test_a_stopped_trial_goes_on_from_its_checkpoint(in_process, cli, monkeypatch, flags):
    run = f"run --horizon 5 --episodes 1000 --env worlds:counted --env-arg ledger=ledger {flags}"
    cli(f"{run} --out clean")
    whole, save, saved = worlds.count("ledger", "reset"), checkpoints.save, []

    def save_then_stop(*args):
        saved.append(save(*args))
        if len(saved) % 4 == 0:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Here, "report_seconds", 0)
        patch.setattr(reporter, "_CHECKPOINT_DUTY", 1e9)
        patch.setattr(checkpoints, "save", save_then_stop)
        assert cli(f"{run} --out out").status == cli(f"{run} --out out").status == 130
    assert "1 with a checkpoint" in cli("status out").out
    assert "resuming" in cli(f"{run} --out out").err
    assert_same_results("out", "clean")
    rerun = worlds.count("ledger", "reset") - 2 * whole
    assert 0 <= rerun < 0.1 * whole  # Only batches that no fit had used yet.
    assert not list(Path("out/checkpoints").iterdir())


@pytest.mark.parametrize(("gib", "most"), [(4, 16), (16, 32)])
def test_memory_allows_more_workers_than_cores(cli, monkeypatch, gib, most):
    monkeypatch.setattr(options, "available_cpus", lambda: 2)
    monkeypatch.setattr(options.psutil, "virtual_memory", lambda: Mock(total=gib * 2**30))
    sweep = "sweep --horizons 3 --episodes 300 --out out --dry-run --cpus"
    assert cli(sweep, str(most)).status == 0
    assert f"from 1 to {most}" in cli(sweep, str(most + 1)).err


@pytest.mark.slow
def test_a_large_checkpoint_waits_until_enough_work_is_at_stake(in_process, monkeypatch, tmp_path):
    """On a clock that moves by one report's interval at each fit."""
    now, saved, account = [0.0], [], ledger.Ledger.add_fit

    def tick(*args):
        now[0] += Here.report_seconds
        return account(*args)

    def times(out, episodes):
        now[0], saved[:] = 0.0, []
        musik.run_trial(20, episodes, out=tmp_path / out)
        return list(saved)

    monkeypatch.setattr(reporter, "time", SimpleNamespace(monotonic=lambda: now[0]))
    monkeypatch.setattr(ledger.Ledger, "add_fit", tick)
    monkeypatch.setattr(checkpoints, "save", lambda *_: saved.append(now[0]))
    assert times("small", episodes=2000)[:3] == [1, 2, 3]
    assert times("large", episodes=100_000)[0] == 20


def test_a_checkpoint_forgives_a_trial_its_lost_workers_but_not_its_crashes():
    attempts = Attempts()
    for _ in range(20):
        assert attempts.verdict(Died("lost")) is None
        attempts.forgive()
    assert attempts.verdict(Died("crashed", cause="crash")) is None
    attempts.forgive()
    assert str(attempts.verdict(Died("crashed", cause="crash"))) == "crashed; it was tried 2 times"


@pytest.mark.parametrize(
    "damage", [lambda b: b[:100], lambda b: b"", lambda b: b[:40] + bytes(60) + b[100:]]
)
def test_a_damaged_file_is_named_then_set_aside_and_redone(cli, damage):
    cli(f"{SWEEP} --out out")
    cli(f"{SWEEP} --out clean")
    file = min(Path("out/trials").glob("musik*"))
    file.write_bytes(broken := damage(file.read_bytes()))
    assert f"{file} is damaged" in cli("status out").out
    assert f"{file} is damaged" in cli("report out").err
    assert cli(f"{SWEEP} --out out").status == 0
    assert_same_results("out", "clean")
    assert [kept.read_bytes() for kept in Path("out/damaged").iterdir()] == [broken]


@pytest.mark.slow_except("0-28", "16-30")
@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
@pytest.mark.parametrize("after", [0, 16])
def test_a_disk_that_refuses_writes_loses_nothing(cli, monkeypatch, code, after):
    writes = iter(range(after))

    def fsync(descriptor):
        if next(writes, None) is None:
            raise OSError(code, os.strerror(code))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        result = cli(f"{SWEEP} --out out")
    assert result.status == (1 if after else 2)
    assert os.strerror(code) in result.err
    assert len(kept := stamps("out")) == bool(after)
    assert not list(Path("out").rglob(".partial*"))
    assert cli(f"{SWEEP} --out out").status == cli(f"{SWEEP} --out clean").status == 0
    assert kept.items() <= stamps("out").items()
    assert_same_results("out", "clean")


def test_a_half_written_file_is_never_read(cli):
    cli(f"{SWEEP} --out out")
    Path("out/trials/.partial-1-trial.parquet").write_bytes(b"PAR1")
    assert len(pd.read_parquet("out/trials")) == len(musik.load_trials("out")) == 3
    cli(f"{SWEEP} --out out")
    assert not list(Path("out").rglob(".partial*"))


@pytest.mark.parametrize("command", [f"{SWEEP} --out", "status", "report"])
def test_a_newer_format_is_refused_and_left_alone(cli, command):
    cli(f"{SWEEP} --out out")
    Path("out/store.json").write_text('{"format_version": 99}')
    before = {file: file.read_bytes() for file in Path("out").rglob("*.*")}
    result = cli(f"{command} out")
    assert result.status == 2
    assert "upgrade MusIK" in result.err
    assert {file: file.read_bytes() for file in Path("out").rglob("*.*")} == before


def test_a_second_driver_is_kept_out(cli):
    with Store("out").writing():
        result = cli(f"{SWEEP} --out out")
        assert "running" in cli("status out").out
    assert result.status == 2
    assert "another musik driver" in result.err


@pytest.mark.parametrize("command", ["status", "report", f"{SWEEP} --out"])
def test_a_file_is_no_results_folder(cli, command):
    Path("notes").write_text("mine")
    assert cli(f"{command} notes").status == 2
    assert Path("notes").read_text() == "mine"


@given(st.integers(1, 10**5), st.integers(50, 50_000), st.floats(0.01, 1))
def test_a_search_brackets_the_threshold_to_its_tolerance(needed, first, tolerance):
    tried = {}
    while (budget := next_budget(tried, first, 50, 50_000, tolerance)) is not None:
        assert budget not in tried and 50 <= budget <= 50_000
        tried[budget] = budget >= needed
    if needed > 50_000:
        assert tried[50_000] is False
    else:
        assert min(n for n in tried if tried[n]) <= max(needed * (1 + tolerance), 50)
    assert len(tried) < 22


@pytest.mark.slow
def test_a_search_resumes_and_its_report_explains_itself(cli):
    search = "sweep --backend local --search --horizons 6 --seeds 1,2 --tolerance 0.2"
    cli(f"{search} --out clean")
    cli(f"{search} --out out")
    for file in sorted(Path("out/trials").glob("musik*"))[::2]:
        file.unlink()
    cli(f"{search} --out out")
    assert_same_results("out", "clean")
    for _, rows in musik.load_trials("out").groupby("seed"):
        needed = rows["episodes"][rows["solved"]].min()
        assert rows["episodes"][~rows["solved"]].between(needed / 1.2, needed).any()
    assert "monotone" in cli("report out").out


def test_a_terminal_gets_a_bar_and_a_log_gets_lines(cli, monkeypatch):
    assert "\r" not in cli(f"{SWEEP} --out log").err
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    assert "ETA" in cli(f"{SWEEP} --out terminal").err

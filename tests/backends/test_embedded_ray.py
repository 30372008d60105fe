"""The real command on the Ray that it starts by itself, against a clean run in one process."""

import asyncio
import contextlib
import itertools
import os
import signal
from pathlib import Path
from unittest import mock

import pandas as pd
import psutil
import pytest
import worlds
from support import assert_same_results

pytestmark = pytest.mark.ray

# Budgets above a shard's 1,024 episodes a layer, so that a draw is spread over actors.
EVERYTHING = (
    "sweep --horizons 3 --seeds 1 --episodes 5000 --algorithms musik-comp,musik,homer,briee "
    "--preset tuned,paper --set updates=4 --set planner_updates=4 --set search_steps=10 "
    "--set rounds=2 --set round_steps=2 --set episodes_per_layer=400"
)
FAULTY = "sweep --horizons 8 --seeds 1-3 --episodes 1500 --env worlds:faulty --states 3"


def listening(driver):
    found = set()
    for process in driver.family():
        with contextlib.suppress(psutil.Error):
            found |= {c.laddr.ip for c in process.net_connections() if c.status == "LISTEN"}
    return {address.removeprefix("::ffff:") for address in found}


def finished(out):
    return set(Path(out, "trials").glob("musik*"))


def test_two_cores_give_the_local_rows_and_stay_on_loopback(cli, drivers):
    home = Path("home").absolute()
    home.mkdir()
    driver = drivers.start(f"{EVERYTHING} --cpus 2 --out ray", HOME=str(home))
    driver.wait_for(lambda: finished("ray"))
    assert listening(driver) - {"::1"} == {"127.0.0.1"}
    assert cli(f"{EVERYTHING} --backend local --out local").status == 0
    assert "8 trials done, 0 failed" in driver.finish(0)
    assert_same_results("ray", "local")
    assert not list(home.glob("*ray*"))


@pytest.mark.system
def test_one_core_gives_the_local_rows_with_every_job_sent_out(cli, drivers):
    envs = "habits:GlobalNoise,habits:OwnGenerator,habits:RandomMap,habits:Parts,FrozenLake-v1"
    line = f"sweep --envs {envs} --horizons 2 --episodes 400 --seeds 1"
    driver = drivers.start(f"{line} --split --cpus 1 --out ray")
    # In a process of its own: what other tests changed in `habits` here would make other trials.
    drivers.start(f"{line} --backend local --out local").finish(0)
    driver.finish(0)
    assert_same_results("ray", "local")


@pytest.mark.slow
def test_a_lone_trial_on_a_slow_simulator_spreads_over_the_cores(cli, drivers, tmp_path):
    line = "run --horizon 4 --episodes 1600 --env worlds:waiting --env-arg wait=0.01 --env-arg"
    driver = drivers.start(
        line, f"ledger={tmp_path}/spans", "--backend", "ray", "--cpus", 3, "--out", "ray"
    )
    assert cli(line, f"ledger={tmp_path}/elsewhere", "--out", "local").status == 0
    driver.finish(0)
    assert worlds.most_at_once("spans") == 3
    spread, alone = (pd.read_parquet(f"{out}/layers")["loss"] for out in ("ray", "local"))
    assert list(spread) == list(alone)


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_the_latest_allowance_stands_in_whatever_order_they_arrive(order):
    from musik.backends.ray.inbox import Allowance, Inbox

    inbox = Inbox.__ray_actor_class__([])
    for serial in order:
        asyncio.run(inbox.allow(serial, Allowance(gpu_share=serial / 4), {"lone": serial + 1}))
    assert asyncio.run(inbox.allowance("lone")) == Allowance(cores=3, gpu_share=0.5)


@pytest.mark.system
def test_a_sweep_that_is_stopped_in_every_way_resumes_to_the_clean_rows(cli, drivers, tmp_path):
    line = FAULTY, "--env-arg", f"switches={tmp_path}", "--out"
    cli(*line, "clean", "--backend", "local")
    Path("slow").touch()

    # Ctrl-C goes to the whole process group, and here it comes while Ray is starting.
    driver = drivers.start(*line, "out")
    driver.wait_for(driver.family)
    os.killpg(driver.process.pid, signal.SIGINT)
    driver.finish(130)

    Path("hold").touch()
    driver = drivers.start(*line, "out")
    driver.wait_for(lambda: list(Path("out/checkpoints").glob("*/0*.npz")))
    driver.process.terminate()
    driver.finish(143)
    Path("hold").unlink()

    driver = drivers.start(*line, "out", "--split")
    kept = {file: file.read_bytes() for file in driver.wait_for(lambda: finished("out"))}
    driver.process.kill()
    assert "resuming after" in driver.finish(-signal.SIGKILL)
    assert len(kept) <= len(pd.read_parquet("out/trials")) < 3

    Path("slow").unlink()
    assert cli(*line, "out", "--backend", "local").status == 0
    assert all(file.read_bytes() == content for file, content in kept.items())
    assert_same_results("out", "clean")


def test_a_trial_that_has_just_ended_is_not_cancelled(monkeypatch):
    from musik.backends.ray import trials

    ended, running, cancelled = mock.Mock(), mock.Mock(), []
    monkeypatch.setattr(
        trials.ray, "wait", lambda tasks, **_: ([task for task in tasks if task is ended], [])
    )
    monkeypatch.setattr(trials.ray, "cancel", lambda task, force: cancelled.append(task))
    for task in ended, running:
        trials._cancel(task, force=True)
    assert cancelled == [running]

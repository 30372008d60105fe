"""--address, on a real cluster of several nodes that are all on this machine's loopback."""

import contextlib
import os
import secrets
import shutil
import signal
import socket
from pathlib import Path

import pandas as pd
import pytest
import worlds
from clusters import NETWORKS, TINY, other_version
from support import assert_same_results, until, write_project

from musik.backends.options import available_cpus

pytestmark = pytest.mark.ray


@pytest.mark.system
def test_missing_resources_and_other_versions_are_refused(site, drivers, tmp_path):
    assert "no node of the cluster has a CPU" in site.start(drivers, f"{TINY} --out a").finish(2)

    site.add(other_version(tmp_path), num_cpus=1)
    without_gpu = site.start(drivers, f"{TINY} --out b --gpu-share 0.5")
    mismatched = site.start(drivers, f"{TINY} --out c")
    assert "needs a GPU, and no node has one" in without_gpu.finish(2)
    assert "has scipy 0.1 (the driver has" in mismatched.finish(2)


@pytest.mark.system
def test_a_node_that_dies_while_it_is_checked_does_not_stop_the_sweep(site, drivers, tmp_path):
    packages = other_version(tmp_path)
    (pipe,) = tmp_path.glob("packages/*/METADATA")
    pipe.unlink()
    os.mkfifo(pipe)  # The check stays in the middle of reading it.

    def being_read():
        with contextlib.suppress(OSError):
            return os.fdopen(os.open(pipe, os.O_WRONLY | os.O_NONBLOCK), "w")

    site.add(num_cpus=1)
    doomed = site.add(packages, num_cpus=1)
    driver = site.start(drivers, f"{TINY} --out out")
    with driver.wait_for(being_read):
        site.remove(doomed)
        assert "has left" in driver.finish(0)
    assert list(pd.read_parquet(tmp_path / "out/trials")["status"]) == ["ok", "ok"]


@pytest.mark.system
def test_code_and_data_reach_nodes_that_come_and_go(site, drivers, tmp_path):
    project = tmp_path / "project"
    there = {"folder": project, "PYTHONPATH": str(write_project(project))}
    sweep = "sweep --horizons 8 --seeds 1,2 --episodes 1500 --env own_world:make --states 3"
    line = sweep, "--env-arg", f"switches={tmp_path}", "--out"
    drivers.start(*line, tmp_path / "clean", "--backend", "local", **there).finish(0)
    switches = [tmp_path / "slow", tmp_path / "hold"]
    for switch in switches:
        switch.touch()

    driver = site.start(drivers, *line, tmp_path / "out", "--wait", **there)
    driver.wait_for(lambda: "waiting for nodes" in driver.output)
    for folder in (project / "maps", there["PYTHONPATH"]):
        shutil.rmtree(folder)
    for file in project.glob("*.*"):
        file.unlink()
    site.add(other_version(tmp_path), num_cpus=1)
    driver.wait_for(lambda: "The node is not used" in driver.output)
    first = site.add(num_cpus=1)
    driver.wait_for(lambda: list(tmp_path.glob("out/checkpoints/*/0*.npz")))
    site.remove(first)
    driver.wait_for(lambda: "being redone" in driver.output)  # A worker outlives its node a little.
    for switch in switches:
        switch.unlink()
    second = site.add(num_cpus=1)
    output = driver.finish(0)
    assert "has left" in output
    assert "resuming after" in output
    assert "Unhandled error" not in output
    assert_same_results(tmp_path / "out", tmp_path / "clean")
    assert until(lambda: not site.workers(second, "trial"), 30)


SCRIPT = """
import sys, gymnasium, musik

PRIZE = 3.0

class Bandit(gymnasium.Env):
    observation_space = action_space = gymnasium.spaces.Discrete(2)
    def __init__(self, broken=False):
        self.broken = broken
    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.divisor = 0 if self.broken and seed > 12 else 1
        return 0, {}
    def step(self, action):
        return 0, PRIZE * int(action) / self.divisor, False, False, {}

envs = [Bandit, lambda: Bandit(), lambda: Bandit(broken=True)]
rows = musik.run_sweep(envs=envs, horizons=2, episodes=99, seeds=1, out="out", address=sys.argv[2])
print(sorted(rows["mean_return"].dropna()))
"""


@pytest.mark.system
def test_a_scripts_own_environments_run_and_a_failure_names_its_line_and_node(
    site, drivers, tmp_path
):
    site.add(num_cpus=1)
    (tmp_path / "script.py").write_text(SCRIPT)
    assert "[6.0, 6.0]" in site.start(drivers, "script.py").finish(0)
    (error,) = pd.read_parquet(tmp_path / "out/trials")["error"].dropna()
    assert error.endswith(f"({tmp_path}/script.py, line 15) [on node 127.0.0.1]")
    assert "ZeroDivisionError" in next(tmp_path.glob("out/errors/*.txt")).read_text()


@pytest.mark.system
def test_waiting_sweeps_add_up_their_demand_and_it_ends_with_each_of_them(site, drivers):
    ends = {signal.SIGHUP: 129, signal.SIGKILL: -signal.SIGKILL}
    waiting = [site.start(drivers, f"{TINY} --seeds 1-3 --wait --out {n}") for n in range(2)]
    assert until(lambda: site.demand() == 6)
    for driver, (number, status), left in zip(waiting, ends.items(), (3, 0), strict=True):
        driver.process.send_signal(number)
        driver.finish(status)
        assert until(lambda left=left: site.demand() == left, 30)


@pytest.mark.system
def test_two_sweeps_share_the_cores(site, drivers, tmp_path):
    site.add(num_cpus=2)
    sweep = "sweep --horizons 3 --episodes 900 --env worlds:waiting --env-arg wait=0.005 --seeds"
    ledger = "--env-arg", f"ledger={tmp_path}/ledger"
    for driver in [site.start(drivers, f"{sweep} {s} --out {s}", *ledger) for s in ("1", "2,3")]:
        driver.finish(0)
    assert worlds.most_at_once(tmp_path / "ledger") == 2


@pytest.mark.system
def test_killed_actors_and_trainers_are_replaced(site, drivers, cli, tmp_path):
    node = site.add(num_cpus=1)
    sweep = f"{NETWORKS} --seeds 1 --set updates=100 --env worlds:faulty --states 3"
    line = sweep, "--env-arg", f"switches={tmp_path}", "--out"
    Path("die-1").touch()
    driver = site.start(drivers, *line, "out", "--split")
    driver.wait_for(lambda: site.workers(node, "Trainer.work"))[0].kill()
    assert driver.finish(0).count("its job is being redone") == 2
    cli(*line, "clean", "--backend", "local")
    assert_same_results("out", "clean")


@pytest.mark.system
def test_trials_that_raise_diverge_or_hang_fail_alone(site, drivers, cli, tmp_path):
    site.add(num_cpus=2)
    sweep = f"{TINY} --seeds 1-6 --env worlds:faulty"
    line = sweep, "--env-arg", f"switches={tmp_path}", "--out"
    cli(*line, "clean", "--backend", "local")
    faults = [Path(name) for name in ("stick-2", "hang-3", "raise-4", "nan-5")]
    for fault in faults:
        fault.touch()
    output = site.start(drivers, *line, "out", "--time-limit", 8).finish(1)
    assert output.count("it passed the time limit of 8 s") == 2
    rows = pd.read_parquet("out/trials").sort_values("seed")
    assert list(rows["status"]) == ["ok", *["failed"] * 4, "ok"]
    assert rows["solved"][1:5].isna().all()
    for fault in faults:
        fault.unlink()
    assert cli(*line, "out", "--backend", "local").status == 0
    assert_same_results("out", "clean")


def test_an_address_where_nothing_listens_is_refused(cli):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        result = cli(f"{TINY} --out out --address 127.0.0.1:{unused.getsockname()[1]}")
    assert result.status == 2
    assert "cannot reach" in result.err
    assert "HOST:PORT" in cli(f"{TINY} --out out --address ray://127.0.0.1:1").err


@pytest.mark.slow
def test_a_port_that_is_not_rays_is_given_up_on(drivers):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        line = f"{TINY} --out out --address 127.0.0.1:{silent.getsockname()[1]}"
        driver = drivers.start(line, RAY_AUTH_TOKEN=secrets.token_hex(32))
        assert "no Ray cluster answered" in driver.finish(2)


def test_a_cgroups_quota_limits_the_cores(tmp_path):
    (tmp_path / "cpu.max").write_text("50000 100000\n")
    assert available_cpus(tmp_path) == 1

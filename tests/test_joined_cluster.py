"""--address, on a real cluster of several nodes that are all on this machine's loopback."""

import contextlib
import secrets
import socket
import sys
import tempfile
from pathlib import Path

import pandas as pd
import psutil
import pytest
from musik.runtime import ray_start
from musik.runtime.demand import STALLED_SECONDS, Demand
from support import assert_same_results, until

from musik.backends.options import ClusterOptions, available_cpus

pytestmark = pytest.mark.ray

TINY = "sweep --horizons 3 --seeds 1,2 --episodes 600"
NETWORKS = f"{TINY} --preset paper --set updates=4 --set planner_updates=4"


class Site:
    """A head with no cores, and the nodes that a test adds to it."""

    def __init__(self, folder):
        from ray.cluster_utils import Cluster

        (folder / "ray_bootstrap_config.yaml").write_text("{}")
        self.folder, self.nodes = folder, []
        self.env = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
        self.env["RAY_TMPDIR"] = str(folder)
        self.cluster = Cluster(shutdown_at_exit=False)

    def add(self, env=(), **resources):
        with pytest.MonkeyPatch.context() as patch:
            patch.chdir(self.folder)
            for name, value in {"HOME": str(self.folder), **dict(env)}.items():
                patch.setenv(name, value)
            self.nodes.append(self.cluster.add_node(object_store_memory=100 << 20, **resources))
        return self.nodes[-1]

    def remove(self, node):
        self.nodes.remove(node)
        self.cluster.remove_node(node, allow_graceful=False)

    def workers(self, node, title):
        raylet = psutil.Process(node.all_processes["raylet"][0].process.pid)
        found = []
        for process in raylet.children(recursive=True):
            with contextlib.suppress(psutil.Error):
                found += [process] * " ".join(process.cmdline()).startswith(f"ray::{title}")
        return found

    def start(self, drivers, line, *words):
        return drivers.start(line, *words, "--address", self.cluster.address, **self.env)


@pytest.fixture(scope="module")
def head():
    with (
        tempfile.TemporaryDirectory(prefix="mk", dir="/tmp", ignore_cleanup_errors=True) as short,
        pytest.MonkeyPatch.context() as patch,
    ):
        site = Site(Path(short))
        # A dead node is noticed in seconds, where Ray's defaults take most of a minute.
        quick = {"RAY_health_check_period_ms": "500", "RAY_health_check_initial_delay_ms": "0"}
        for name, value in site.env.items():
            patch.setenv(name, value)
        with ray_start._ray(loopback=True):
            try:
                site.add(quick, num_cpus=0, include_dashboard=False)
                yield site
            finally:
                site.cluster.shutdown()


@pytest.fixture
def site(head):
    yield head
    for node in head.nodes[1:]:
        head.remove(node)


def test_missing_resources_and_other_versions_are_refused(site, drivers, tmp_path):
    assert "no node of the cluster has a CPU" in site.start(drivers, f"{TINY} --out a").finish(2)

    fake = tmp_path / "packages" / "scipy-0.1.dist-info"
    fake.mkdir(parents=True)
    (fake / "METADATA").write_text("Name: scipy\nVersion: 0.1\n")
    site.add({"PYTHONPATH": str(fake.parent)}, num_cpus=1)
    without_gpu = site.start(drivers, f"{TINY} --out b --gpu-share 0.5")
    mismatched = site.start(drivers, f"{TINY} --out c")
    assert "needs a GPU, and no node has one" in without_gpu.finish(2)
    assert "has scipy 0.1 (the driver has" in mismatched.finish(2)


@pytest.mark.parametrize("flags", ["", "--split"])
def test_the_pool_follows_nodes_that_cannot_read_the_users_module(
    site, drivers, cli, tmp_path, monkeypatch, flags
):
    for name in ("own_world", "neighbour"):
        monkeypatch.delitem(sys.modules, name, raising=False)
    Path("neighbour.py").write_text(Path(__file__).with_name("worlds.py").read_text())
    Path("own_world.py").write_text("from neighbour import faulty\n")
    sweep = "sweep --horizons 30 --seeds 1,2 --episodes 4000 --env own_world:faulty --states 3"
    line = sweep, "--env-arg", f"switches={tmp_path}", "--out"
    cli(*line, "clean", "--backend", "local")
    Path("slow").touch()

    driver = site.start(drivers, *line, "out", "--wait", *flags.split())
    driver.wait_for(lambda: "waiting for nodes" in driver.output)
    Path("own_world.py").unlink()
    Path("neighbour.py").unlink()
    first = site.add(num_cpus=1)
    driver.wait_for(lambda: list(Path("out/checkpoints").glob("*/0*.npz")))
    site.remove(first)
    Path("slow").unlink()
    second = site.add(num_cpus=1)
    assert "has left" in driver.finish(0)
    assert_same_results("out", "clean")
    assert until(lambda: not site.workers(second, "RolloutActor"), 30)


def test_killed_actors_and_trainers_are_retried(site, drivers, cli, tmp_path):
    node = site.add(num_cpus=2)
    sweep = f"{NETWORKS} --set updates=150 --env worlds:faulty --states 3"
    line = sweep, "--env-arg", f"switches={tmp_path}", "--out"
    Path("die-1").touch()
    driver = site.start(drivers, *line, "out")
    driver.wait_for(lambda: site.workers(node, "train"))[0].kill()
    output = driver.finish(0)
    assert "ActorDiedError" in output
    assert "WorkerCrashedError" in output
    cli(*line, "clean", "--backend", "local")
    assert_same_results("out", "clean")


def test_trials_that_raise_diverge_or_hang_fail_alone(site, drivers, cli, tmp_path):
    site.add(num_cpus=2)
    sweep = f"{TINY} --seeds 1-5 --env worlds:faulty"
    line = sweep, "--env-arg", f"switches={tmp_path}", "--out"
    cli(*line, "clean", "--backend", "local")
    faults = [Path(name) for name in ("hang-1", "raise-2", "nan-3")]
    for fault in faults:
        fault.touch()
    output = site.start(drivers, *line, "out", "--time-limit", 12).finish(1)
    assert output.index("the simulator broke") < output.index("time limit")
    rows = pd.read_parquet("out/trials").sort_values("seed")
    assert list(rows["status"]) == ["failed"] * 3 + ["ok"] * 2
    assert rows["solved"][:3].isna().all()
    for fault in faults:
        fault.unlink()
    assert cli(*line, "out", "--backend", "local").status == 0
    assert_same_results("out", "clean")


def test_fits_take_gpu_shares_on_the_gpu_node_and_reuse_its_workers(site, drivers, cli):
    cores, gpu = site.add(num_cpus=1), site.add(num_cpus=0, num_gpus=1)
    driver, trainers = site.start(drivers, f"{NETWORKS} --gpu-share 0.5 --out out"), set()

    def watch():
        trainers.update(process.pid for process in site.workers(gpu, "train"))
        assert not site.workers(cores, "train") + site.workers(gpu, "RolloutActor")
        return driver.process.poll() is not None

    until(watch)
    driver.finish(0)
    layers = pd.read_parquet("out/layers")
    assert set(layers["gpu_share"]) == {0.5}
    assert 1 <= len(trainers) <= 2 < len(layers)
    if set(layers["device"]) == {"cpu"}:
        cli(f"{NETWORKS} --backend local --out clean")
        assert_same_results("out", "clean")


def test_an_address_where_nothing_listens_is_refused(cli):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        result = cli(f"{TINY} --out out --address 127.0.0.1:{unused.getsockname()[1]}")
    assert result.status == 2
    assert "cannot reach" in result.err
    assert "HOST:PORT" in cli(f"{TINY} --out out --address ray://127.0.0.1:1").err


def test_a_port_that_is_not_rays_is_given_up_on(drivers):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        line = f"{TINY} --out out --address 127.0.0.1:{silent.getsockname()[1]}"
        driver = drivers.start(line, RAY_AUTH_TOKEN=secrets.token_hex(32))
        assert "no Ray cluster answered" in driver.finish(2)


def test_an_autoscaler_is_asked_in_steps():
    asked = []
    demand = Demand(
        ClusterOptions(cpus=20, gpu_share=0.1),
        100,
        lambda num_cpus, bundles: asked.append((num_cpus, len(bundles))),
    )
    for cpus, gpus, now in [
        (0, 0, 0),
        (0, 0, 1),
        (8, 1, 2),
        (8, 1, 3 + STALLED_SECONDS),
        (16, 2, 999),
    ]:
        demand.update(cpus, gpus, now)
    assert asked == [(1, 1), (16, 2), (9, 1), (20, 2)]


def test_a_cgroups_quota_limits_the_cores(tmp_path):
    (tmp_path / "cpu.max").write_text("50000 100000\n")
    assert available_cpus(tmp_path) == 1

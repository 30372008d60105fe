"""Nodes that are slow or unlike the driver, and what a long sweep leaves in its inbox."""

import asyncio
import importlib.metadata
import pickle
import socket
from pathlib import Path

import pandas as pd
import pytest
from clusters import TINY, other_version, standin

from musik import version
from musik.backends.ray.start import LOOPBACK, QUIET

IMPATIENT = """
import sys
from musik.backends.ray import checks
from musik.cli import main

checks.SLOW_SECONDS = 2.0
sys.exit(main())
"""


@pytest.mark.ray
@pytest.mark.system
def test_a_node_with_slow_imports_is_waited_for_and_not_blamed(site, drivers, cli, tmp_path):
    Path("impatient.py").write_text(IMPATIENT)
    Path("cold").touch()
    site.add(standin(cold=tmp_path / "cold"), num_cpus=1)
    driver = site.start(drivers, f"impatient.py {TINY} --out out")
    driver.wait_for(lambda: "is slow to load" in driver.output)
    Path("cold").unlink()
    assert "firewall" not in driver.finish(0)
    assert list(pd.read_parquet("out/trials")["status"]) == ["ok", "ok"]


@pytest.mark.ray
@pytest.mark.system
def test_a_slow_or_refused_node_restarts_no_trial_elsewhere(site, drivers, cli, tmp_path):
    Path("impatient.py").write_text(IMPATIENT)
    Path("held.py").write_text(
        "import os, time, ray\nfrom musik.envs import CombLock\n"
        "def lock(num_envs, horizon, seed):\n"
        "    if ray.is_initialized():\n"
        "        open(f'began-{seed}-{os.getpid()}', 'w').close()\n"
        "        while os.path.exists('hold'): time.sleep(0.05)\n"
        "    return CombLock(num_envs, horizon, seed)\n"
    )
    for switch in ("cold", "hold"):
        Path(switch).touch()
    site.add(num_cpus=1)
    driver = site.start(drivers, f"impatient.py {TINY} --env held:lock --wait --cpus 2 --out out")
    (first,) = driver.wait_for(lambda: list(tmp_path.glob("began-*")))
    late = standin(cold=tmp_path / "cold")
    late["PYTHONPATH"] += ":" + other_version(tmp_path, "bsuite")["PYTHONPATH"]
    site.add(late, num_cpus=1)
    driver.wait_for(lambda: "is slow to load" in driver.output)
    Path("cold").unlink()
    driver.wait_for(lambda: "The node is not used" in driver.output)
    Path("hold").unlink()
    output = driver.finish(0)
    assert "has bsuite 0.1 (the driver has" in output
    assert "firewall" not in output
    assert list(tmp_path.glob(f"{first.name.rpartition('-')[0]}-*")) == [first]


@pytest.mark.parametrize(
    ("closed", "alive"), [(None, True), ("manager", True), ("worker", True), ("worker", False)]
)
def test_a_silent_node_is_blamed_on_a_firewall_only_if_a_port_is_closed(monkeypatch, closed, alive):
    from musik.backends.ray import checks

    with socket.create_server(("127.0.0.1", 0)) as listening, socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        manager, worker = (
            (deaf if name == closed else listening).getsockname()[1]
            for name in ("manager", "worker")
        )
        monkeypatch.setattr(checks, "_worker_ports", lambda _: {worker: alive})
        node = {"NodeID": "a", "NodeManagerAddress": "127.0.0.1", "ObjectManagerPort": 1}
        problem = checks._no_way_there(node | {"NodeManagerPort": manager})
        named = f"connect to port {deaf.getsockname()[1]}"
        assert (named in problem) if closed and alive else not problem


@pytest.mark.parametrize("package", ["bsuite", "minigrid"])
def test_an_extra_must_match_and_may_be_missing_only_if_it_is_unused(package):
    own = version.package_versions()
    assert own[package] == importlib.metadata.version(package)
    lacking = {name: release for name, release in own.items() if name != package}
    unused, used = version.needed_versions([]), version.needed_versions([package])
    assert f"{package} 0.1" in version.version_gaps(own | {package: "0.1"}, unused)
    assert not version.version_gaps(lacking, unused)
    assert f"{package} missing" in version.version_gaps(lacking, used)


def test_the_inbox_is_no_larger_after_many_trials():
    from musik.backends.ray.inbox import Inbox

    async def size_after(keys):
        for key in keys:
            await inbox.allowance(key, ("node", "127.0.0.1"))
            assert list(await inbox.whereabouts([key])) == [key]
            await inbox.forget([key])
        return len(pickle.dumps({k: v for k, v in vars(inbox).items() if k != "_reports"}))

    inbox = Inbox.__ray_actor_class__([])
    assert asyncio.run(size_after("a")) == asyncio.run(size_after(map(str, range(100_000))))


# On a Ray of the program's own, whose workers outlive the sweep.
WATCHED = """
import asyncio, json, sys, time, ray, musik
from musik.backends.ray import trials

def held(inbox):
    return len(asyncio.all_tasks(inbox._reports._loop)), len(inbox._began)

def wait(backend, wait=trials.RayBackend.wait):
    if ended := wait(backend):
        backend._review()
        time.sleep(0.2)
        seen.append(ray.get(backend._inbox.__ray_call__.remote(held)))
    return ended

seen, trials.RayBackend.wait = [], wait
ray.init(sys.argv[2], log_to_driver=False)
musik.run_sweep(horizons=2, episodes=200, seeds="1-6", split=True, out="out")
open("seen.json", "w").write(json.dumps(seen))
time.sleep(600)
"""


@pytest.mark.ray
@pytest.mark.system
def test_the_inboxs_open_calls_stay_flat_and_actors_end_with_the_sweep(site, drivers, cli):
    node = site.add(num_cpus=1)
    Path("watched.py").write_text(WATCHED)
    driver = site.start(drivers, "watched.py", **QUIET, **LOOPBACK)  # It calls ray.init itself.
    driver.wait_for(lambda: Path("seen.json").exists() and Path("seen.json").read_text())
    driver.wait_for(lambda: not site.workers(node, "Trainer") + site.workers(node, "RolloutActor"))
    calls, began = pd.read_json("seen.json").T.to_numpy()
    assert len(calls) == 6
    assert 1 <= min(calls) <= max(calls) <= 3  # The wait for reports, and one or two in passing.
    assert max(began) == 0

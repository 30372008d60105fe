"""The launchers on real parts: two hosts with a link between them, and a real Slurm."""

import contextlib
import os
import re
import shutil
import sys
import time

import pandas as pd
import pytest
from namespaces import Host, require
from support import ROOT, assert_same_results, until, write_project

pytestmark = pytest.mark.cluster

MUSIK = sys.executable, "-m", "musik"
NODE = ROOT / "cluster" / "node.sh"
SMALL = "--object-store-memory=100000000"


@pytest.fixture
def hosts(tmp_path):
    """A head without cores, and a worker that cannot see the folder ``users``."""
    require("nft")
    (tmp_path / "users").mkdir()
    with contextlib.ExitStack() as stack:
        stack.callback((head := Host("head", tmp_path)).end)
        stack.callback((worker := Host("worker", tmp_path, head.env["RAY_AUTH_TOKEN"])).end)
        head.connect(worker)
        worker.run("mount", "-t", "tmpfs", "none", tmp_path / "users")
        head.node = head.start(NODE, "head", head.address, "--num-cpus=0", SMALL)
        worker.node = worker.start(NODE, "worker", head.address, "--num-cpus=1", SMALL)
        for node in (head.node, worker.node):
            assert until(lambda node=node: "Ray runtime started" in node.output()), node.output()
        yield head, worker


def test_a_killed_node_and_a_cut_link_change_no_row(hosts, tmp_path):
    (head, worker), project = hosts, tmp_path / "users" / "project"
    there = {"folder": project, "PYTHONPATH": str(write_project(project))}
    sweep = "sweep --horizons 10 --seeds 1-3 --episodes 2500 --env own_world:make --states 3"
    line = *MUSIK, *sweep.split(), "--env-arg", f"switches={tmp_path}", "--time-limit", 45, "--out"
    head.run(*line, "clean", "--backend", "local", **there)
    (tmp_path / "slow").touch()
    driver = head.start(*line, "out", "--address", f"{head.address}:6379", "--wait", **there)

    def advances():
        before = set(project.glob("out/checkpoints/*/0*.npz"))
        assert until(lambda: set(project.glob("out/checkpoints/*/0*.npz")) - before, 180), (
            driver.output()
        )

    advances()
    for process in worker.node.children(recursive=True):
        if process.name() == "raylet":
            process.kill()
    assert until(lambda: "has left" in driver.output()), driver.output()
    advances()  # So the node has joined again by itself.

    head.run("ip", "link", "set", head.link, "down")
    cut = time.monotonic()
    assert until(lambda: driver.output().count("has left") == 2), driver.output()
    time.sleep(max(50 - (time.monotonic() - cut), 0))  # Longer than the time limit.
    (tmp_path / "slow").unlink()
    head.run("ip", "link", "set", head.link, "up")
    assert driver.wait(240) == 0, driver.output()
    assert_same_results(project / "out", project / "clean")


def refusal(head, walled, ports, seconds):
    """What a sweep says when a firewall on the host ``walled`` closes ``ports``."""
    rules = (
        "add table inet wall; add chain inet wall in { type filter hook input priority 0; }; "
        f"add rule inet wall in iif {walled.link} tcp dport {ports} tcp flags == syn drop"
    )
    walled.run("nft", rules)
    sweep = f"sweep --horizons 3 --episodes 600 --out out --address {head.address}:6379"
    driver = head.start(*MUSIK, *sweep.split())
    assert driver.wait(seconds) == 2, driver.output()
    return driver.output()


def test_a_firewall_that_admits_only_the_heads_port_is_named(hosts):
    head, _ = hosts
    output = refusal(head, head, "!= 6379", 60)
    assert re.search(r"node 192.0.2.2 could not connect back .* ports .* 10002-19999", output)


def test_a_firewall_before_a_nodes_workers_is_named(hosts):
    output = refusal(*hosts, "10002-19999", 90)
    assert re.search(r"cannot connect to port 1\d{4} of node 192.0.2.2. A firewall", output)


SLURM = """
ClusterName=test
SlurmctldHost=node
SlurmUser=root
AuthInfo=socket=/run/munge.socket
StateSaveLocation=/run/state
SlurmdSpoolDir=/run/spool
SlurmctldPidFile=/run/slurmctld.pid
SlurmdPidFile=/run/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/affinity
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SlurmdParameters=config_overrides
MpiDefault=none
NodeName=node CPUs={cores} RealMemory=4000 State=UNKNOWN
PartitionName=all Nodes=node Default=YES State=UP
"""


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    require("munged", "slurmctld", "slurmd", "sbatch")
    if len(os.sched_getaffinity(0)) < 2:
        pytest.skip("needs two cores")
    host = Host("node", folder := tmp_path_factory.mktemp("slurm"))
    try:
        (folder / "slurm.conf").write_text(SLURM.format(cores=2))
        host.env["SLURM_CONF"] = str(folder / "slurm.conf")
        # Slurm looks up names only on a host with an address beside loopback's.
        host.run("ip", "link", "add", "link0", "type", "veth", "peer", "name", "link1")
        host.run("ip", "address", "add", "192.0.2.1/24", "dev", "link0")
        host.run("bash", "-c", "umask 077; head -c 128 /dev/urandom > /run/key; mkdir /run/state")
        files = [
            f"--{kind}=/run/munge.{kind}"
            for kind in ("socket", "pid-file", "seed-file", "log-file")
        ]
        host.run(shutil.which("munged"), "--force", "--key-file=/run/key", *files)
        daemons = [host.start(name, "-D") for name in ("slurmctld", "slurmd")]
        idle = until(lambda: "idle\n" in host.run("bash", "-c", "sinfo -ho %T || true"), 60)
        assert idle, [daemon.output() for daemon in daemons]
        yield host
    finally:
        host.end()


@pytest.mark.parametrize(
    ("options", "cores"),
    [("--cpus-per-task=1", 1), ("--cpus-per-task=2", 2), ("--cpus-per-task=1 --exclusive", 2)],
)
def test_under_slurm_a_node_gets_the_cores_that_it_was_allotted(slurm, tmp_path, options, cores):
    (tmp_path / "cores.py").write_text(
        "import os, sys\nfrom musik.envs import CombLock\n"
        "def lock(num_envs, horizon, seed):\n"
        "    if 'ray' in sys.modules:\n"
        "        offered = sys.modules['ray'].cluster_resources()['CPU']\n"
        "        open('cores.log', 'w').write(f'{offered:g} {len(os.sched_getaffinity(0))}')\n"
        "    return CombLock(num_envs, horizon, seed)\n"
    )
    sweep = "--horizons 3 --seeds 1,2 --episodes 600 --env cores:lock --out out"
    job = f"sbatch --wait --nodes=1 --output=job.log {options}".split()
    # Releases that pass the job's --cpus-per-task on to srun do it by a variable such as this.
    inherited = {"MUSIK_ROOT": str(ROOT), "SRUN_CPUS_PER_TASK": "1"}
    submitted = slurm.start(
        *job, ROOT / "cluster/slurm.sbatch", *sweep.split(), folder=tmp_path, **inherited
    )
    assert submitted.wait(240) == 0, submitted.output() + (tmp_path / "job.log").read_text()
    assert (tmp_path / "cores.log").read_text() == f"{cores} {cores}"
    assert list(pd.read_parquet(tmp_path / "out/trials")["solved"]) == [True, True]

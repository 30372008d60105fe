"""The launch files in cluster/, checked as far as one machine with no network allows."""

import contextlib
import json
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
import tomllib
from collections import Counter
from importlib.metadata import distribution
from pathlib import Path

import jsonschema
import pandas as pd
import psutil
import pytest
import yaml
from support import PATIENCE, ROOT, until

CLUSTER = ROOT / "cluster"
BIN = Path(sys.executable).parent
RAY = distribution("ray")
QUIET = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/"}
TINY = ["--horizons", "3", "--seeds", "1,2", "--episodes", "600"]

linux = pytest.mark.skipif(sys.platform != "linux", reason="the scripts are for Linux hosts")


def load(name):
    return yaml.safe_load((CLUSTER / name).read_text())


# Stand-ins, each a Python program.

# `ray start --address` needs Ray's multi-node switch on, and with it on, Ray finds its own address
# by routing towards a public one. This is the real command, with loopback as that answer.
LOOPBACK_RAY = """
assert sys.argv[1] == "start", "any other command might reach beyond this test's own nodes"
switch = "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"
if "--head" not in sys.argv:
    os.environ[switch] = "1"
from ray._private import services
from ray.scripts.scripts import main
os.environ[switch] = "0"
services.node_ip_address_from_perspective = lambda address=None: "127.0.0.1"
main()
"""

RECORD = """
names = ["HOME", "RAY_AUTH_MODE", "RAY_AUTH_TOKEN", "RAY_USAGE_STATS_ENABLED", "SLURMD_NODENAME"]
call = {"argv": sys.argv[1:], **{name: os.environ.get(name) for name in names}}
with open(sys.argv[0] + ".calls", "a") as file:
    file.write(json.dumps(call) + "\\n")
"""

IDLE_RAY = f"""{RECORD}
if os.environ.get("BROKEN_NODE", "") == call["SLURMD_NODENAME"]:
    sys.exit("no room for the object store")
options = dict(word.split("=", 1) for word in sys.argv if "=" in word)
if "--head" in sys.argv:
    server = socket.create_server(("127.0.0.1", int(options["--port"])))
if "--temp-dir" in options:
    with open(options["--temp-dir"] + "/ray_current_cluster", "w") as file:
        file.write("started")
signal.pause()
"""

SCONTROL = """
if sys.argv[1:] == ["show", "hostnames", "node[1-2]"]:
    print("node1\\nnode2")
else:
    assert sys.argv[1:] == ["show", "node", "node2"], sys.argv
    print("NodeName=node2 Arch=x86_64\\n   NodeAddr=127.0.0.1 NodeHostName=node2")
"""

# Like srun, it runs a task on each node with that node's grant, and passes on the end of its input.
SRUN = """
command = sys.argv[1:]
assert {"--nodes=2", "--ntasks=2", "--ntasks-per-node=1"} <= set(command), command
while command[0].startswith("--"):
    command.pop(0)
tasks = [
    subprocess.Popen(command, env=os.environ | grant | {"SLURMD_NODENAME": name})
    for name, grant in json.loads(os.environ["GRANTS"]).items()
]
sys.exit(max([task.wait() for task in tasks]))
"""


class Site:
    """Hosts that are all this machine, with their own commands, home and temporary folder."""

    def __init__(self, folder, short):
        self.folder, self.short, self.bin = folder, short, folder / "bin"
        self.bin.mkdir()
        self.home = folder / "home"
        self.home.mkdir()
        (self.home / "ray_bootstrap_config.yaml").write_text("{}")
        inherited = {k: v for k, v in os.environ.items() if not re.match("RAY|SLURM|MUSIK|MAKE", k)}
        inherited.pop("CUDA_VISIBLE_DEVICES", None)
        self.env = inherited | {
            "HOME": str(self.home),
            "MUSIK_BIN": str(self.bin),
            "PATH": os.pathsep.join([str(self.bin), str(BIN), os.environ["PATH"]]),
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
            "RAY_TMPDIR": str(short),
            "TMPDIR": str(short),
        }
        self.logs = {}
        self.command("ray", LOOPBACK_RAY)

    def command(self, name, source):
        imports = "import json, os, signal, socket, subprocess, sys"
        (self.bin / name).write_text(f"#!/usr/bin/env python\n{imports}\n{source}")
        (self.bin / name).chmod(0o755)

    def calls(self, name):
        file = self.bin / f"{name}.calls"
        return [json.loads(line) for line in file.read_text().splitlines()] if file.exists() else []

    def start(self, *command, **env):
        log = self.folder / f"{len(self.logs)}.log"
        with log.open("w") as output:
            process = subprocess.Popen(
                command,
                cwd=self.folder,
                env=self.env | env,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        self.logs[process] = log
        return process

    def output(self, process):
        return self.logs[process].read_text()

    def finish(self, process, status):
        assert process.wait(PATIENCE) == status, self.output(process)
        return self.output(process)

    def sbatch(self, *arguments, grants=None, **env):
        """Run a copy of the script, as Slurm does, on the first of two nodes."""
        self.command("srun", SRUN)
        self.command("scontrol", SCONTROL)
        copy = self.folder / "slurm_script"
        copy.write_text((CLUSTER / "slurm.sbatch").read_text())
        one_core = {"SLURM_CPUS_ON_NODE": "1"}
        job = {
            "SLURM_JOB_ID": "7",
            "SLURM_JOB_NODELIST": "node[1-2]",
            "SLURM_JOB_NUM_NODES": "2",
            "SLURM_SUBMIT_DIR": str(ROOT),
            "SLURMD_NODENAME": "node1",
            "GRANTS": json.dumps(grants or {"node1": one_core, "node2": one_core}),
        }
        return self.start("bash", copy, *arguments, **job | env)

    def make(self, *arguments):
        rules = self.folder / "Makefile"
        rules.write_text(f"BIN := {self.bin}\ninclude cluster/targets.mk\n")
        return self.start("make", "-C", ROOT, "-f", rules, *arguments)

    def running(self):
        """What this site started. Ray's workers overwrite their environment, but keep their cwd."""
        found = []
        for process in psutil.process_iter():
            with contextlib.suppress(psutil.Error):
                ours = process.environ().get("MUSIK_BIN") == str(self.bin)
                if ours or process.cwd() == str(self.folder):
                    found.append(process)
        return found

    def assert_idle(self):
        assert until(lambda: not self.running(), 30), self.running()
        assert not list(self.short.glob("musik-*")) + list(self.short.glob("tmp.*"))


@pytest.fixture
def site(tmp_path):
    # Ray's sockets need a shorter path than pytest's.
    with tempfile.TemporaryDirectory(prefix="mk", dir="/tmp", ignore_cleanup_errors=True) as short:
        site = Site(tmp_path.resolve(), Path(short))
        yield site
        for process in site.running():
            with contextlib.suppress(psutil.Error):
                process.kill()
        for process in site.logs:
            process.wait(30)


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return f"127.0.0.1:{server.getsockname()[1]}"


def assert_swept(out):
    trials = pd.read_parquet(out / "trials")
    assert sorted(zip(trials.seed, trials.status, strict=True)) == [(1, "ok"), (2, "ok")]


def test_shellcheck_passes_every_script():
    scripts = [path for path in CLUSTER.iterdir() if path.read_bytes().startswith(b"#!")]
    assert {path.name for path in scripts} >= {"node.sh", "slurm-node.sh", "slurm.sbatch"}
    assert all(os.access(path, os.X_OK) for path in scripts)
    result = subprocess.run([BIN / "shellcheck", *scripts], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout


# Plain hosts.


@linux
@pytest.mark.ray
@pytest.mark.slow
def test_plain_hosts_finish_a_sweep(site):
    address, small = free_address(), "--object-store-memory=100000000"
    # The head has no core, so the sweep can only finish on the worker.
    head = site.start(CLUSTER / "node.sh", "head", address, "--num-cpus=0", small)
    assert until(lambda: "ssh WORKER" in site.output(head) or head.poll() is not None)
    token = site.home / ".ray" / "auth_token"
    assert token.stat().st_mode & 0o777 == 0o600
    assert token.read_text() not in site.output(head)

    # The printed command, with a shell in the other host's home for ssh.
    other = site.folder / "other home"
    other.mkdir()
    site.command("ssh", f"subprocess.run(sys.argv[2], shell=True, cwd={str(other)!r}, check=True)")
    site.finish(site.start("bash", "-c", re.search("ssh WORKER.*", site.output(head))[0]), 0)
    options = ["--num-cpus=1", small, f"--temp-dir={site.short}/worker"]
    worker = site.start(CLUSTER / "node.sh", "worker", address, *options, HOME=str(other))
    marks = [site.short / name / "ray_current_cluster" for name in ("ray", "worker")]
    until(lambda: all(map(Path.exists, marks)) or head.poll() or worker.poll())
    assert all(map(Path.exists, marks)), site.output(head) + site.output(worker)

    listening = set()
    for process in site.running():
        with contextlib.suppress(psutil.Error):
            listening |= {c.laddr.ip for c in process.net_connections() if c.status == "LISTEN"}
    assert {ip.removeprefix("::ffff:") for ip in listening} - {"::1"} == {"127.0.0.1"}

    sweep = ["musik", "sweep", *TINY, "--address", "auto", "--wait", "--out", "out"]
    assert "token" in site.finish(site.start(*sweep, RAY_AUTH_TOKEN="another"), 2)
    site.finish(site.start(*sweep), 0)
    assert_swept(site.folder / "out")

    worker.send_signal(signal.SIGTERM)
    site.finish(worker, 143)
    assert head.poll() is None
    assert "gcs_server" in [child.name() for child in psutil.Process(head.pid).children(True)]
    head.send_signal(signal.SIGTERM)
    site.finish(head, 143)
    site.assert_idle()


@linux
@pytest.mark.parametrize(
    ("arguments", "env", "message"),
    [
        ([], {}, "usage:"),
        (["head"], {}, "give the head's address"),
        (["head", "ray://127.0.0.1:1"], {}, "HOST or HOST:PORT"),
        (["head", "127.0.0.1:70000"], {}, "above 65535"),
        (["worker", "FREE"], {}, "no token"),
        (["worker", "FREE"], {"RAY_AUTH_TOKEN": "a", "MUSIK_START_SECONDS": "0"}, "no head"),
        (["head", "TAKEN"], {}, "in use"),
    ],
)
def test_node_refuses_bad_input(site, arguments, env, message):
    site.command("ray", RECORD)
    with socket.create_server(("127.0.0.1", 0)) as server:
        addresses = {"FREE": free_address(), "TAKEN": f"127.0.0.1:{server.getsockname()[1]}"}
        words = [addresses.get(word, word) for word in arguments]
        assert message in site.finish(site.start(CLUSTER / "node.sh", *words, **env), 2)
    assert not site.calls("ray")


@linux
def test_node_offers_only_the_cores_it_may_use(site):
    site.command("ray", RECORD)
    core = str(min(os.sched_getaffinity(0)))
    site.finish(site.start("taskset", "-c", core, CLUSTER / "node.sh", "head", free_address()), 0)
    assert "--num-cpus=1" in site.calls("ray")[0]["argv"]


# Slurm.


@linux
@pytest.mark.ray
@pytest.mark.slow
def test_slurm_job_finishes_a_sweep(site):
    # --gpu-share is refused unless the second node has joined with its (logical) GPU.
    grant = {"SLURM_CPUS_ON_NODE": "1", "SLURM_MEM_PER_NODE": "400"}
    grants = {"node1": grant, "node2": grant | {"SLURM_GPUS_ON_NODE": "1"}}
    job = site.sbatch(*TINY, "--gpu-share", "1", "--out", "my results", grants=grants)
    site.finish(job, 0)
    assert_swept(site.folder / "my results")
    site.assert_idle()


@linux
@pytest.mark.system
def test_slurm_job_passes_on_grants_arguments_and_status(site):
    site.command("ray", IDLE_RAY)
    site.command("musik", f"{RECORD}sys.exit(3)")
    grants = {
        "node1": {"SLURM_CPUS_ON_NODE": "3"},
        "node2": {"SLURM_CPUS_ON_NODE": "5", "SLURM_GPUS_ON_NODE": "2", "SLURM_MEM_PER_CPU": "200"},
    }
    arguments = ["a  b.toml", "--env-arg", 'note=it\'s "$HOME" *', "", "--out", "x y"]
    site.finish(site.sbatch(*arguments, grants=grants, RAY_AUTH_MODE="disabled"), 3)

    (sweep,), (head, worker) = site.calls("musik"), site.calls("ray")
    assert sweep["argv"][2:] == [sweep["argv"][2], *arguments]
    assert f"--address={sweep['argv'][2]}" in worker["argv"]
    for call, expected in [(head, ("3", "0", None)), (worker, ("5", "2", str(300 << 20)))]:
        last = dict(word.split("=", 1) for word in call["argv"] if "=" in word)
        assert (
            last["--num-cpus"],
            last["--num-gpus"],
            last.get("--object-store-memory"),
        ) == expected
        assert (call["RAY_AUTH_MODE"], call["RAY_USAGE_STATS_ENABLED"]) == ("token", "0")
        assert call["RAY_AUTH_TOKEN"] == sweep["RAY_AUTH_TOKEN"]
    assert len(sweep["RAY_AUTH_TOKEN"]) == 64
    assert head["HOME"] != worker["HOME"] == str(site.home)
    site.assert_idle()


@linux
@pytest.mark.parametrize("node", ["node1", "node2"])
@pytest.mark.system
def test_slurm_job_fails_when_a_node_does_not_start(site, node):
    site.command("ray", IDLE_RAY)
    site.command("musik", RECORD)
    output = site.finish(site.sbatch("--out", "out", BROKEN_NODE=node), 1)
    assert f"Ray did not start on {node}" in output
    assert "no room for the object store" in output
    assert not site.calls("musik")
    site.assert_idle()


@linux
def test_slurm_time_limit_stops_the_sweep_and_the_nodes(site):
    site.command("ray", IDLE_RAY)
    site.command("musik", f"{RECORD}signal.pause()")
    job = site.sbatch("--out", "out")
    assert until(lambda: site.calls("musik") or job.poll())
    job.send_signal(signal.SIGTERM)
    site.finish(job, 143)
    site.assert_idle()


# The autoscaler, KubeRay and the image.


def test_autoscaler_file_meets_rays_schema():
    config = load("autoscaler.yaml")
    schema = json.loads(RAY.locate_file("ray/autoscaler/ray-schema.json").read_text())
    jsonschema.validate(config, schema)
    assert config["auth_mode"] == "token"
    assert config["head_node_type"] in config["available_node_types"]
    for role in ("head", "worker"):
        words = config[f"{role}_start_ray_commands"][-1].split()
        assert {f"{name}={value}" for name, value in QUIET.items()} <= set(words)


@pytest.mark.parametrize(
    ("cpus", "gpus", "nodes"),
    [
        (16, 0, {"rollout": 1}),
        (16, 4, {"rollout": 1, "trainer": 4}),
        (128, 4, {"rollout": 8, "trainer": 4}),
        (129, 5, {"rollout": 8, "trainer": 4}),  # As much as the limits allow.
    ],
)
def test_rays_scheduler_starts_the_right_nodes(cpus, gpus, nodes):
    from ray.autoscaler.v2.instance_manager.config import NodeTypeConfig
    from ray.autoscaler.v2.scheduler import ResourceDemandScheduler, SchedulingRequest
    from ray.core.generated.autoscaler_pb2 import ResourceRequestByCount

    config = load("autoscaler.yaml")
    kinds = {
        name: NodeTypeConfig(
            name=name,
            min_worker_nodes=kind.get("min_workers", 0),
            max_worker_nodes=kind["max_workers"],
            resources=kind["resources"],
        )
        for name, kind in config["available_node_types"].items()
    }
    demand = [
        {"request": {"resources_bundle": {resource: 1}}, "count": count}
        for resource, count in [("CPU", cpus), ("GPU", gpus)]
    ]
    request = SchedulingRequest(
        disable_launch_config_check=True,
        node_type_configs=kinds,
        max_num_nodes=config["max_workers"] + 1,
        resource_requests=[ResourceRequestByCount(**each) for each in demand],
    )
    launches = ResourceDemandScheduler().schedule(request).to_launch
    assert {launch.instance_type: launch.count for launch in launches} == nodes


def test_kuberay_manifest():
    cluster, claim = load("kuberay.yaml"), load("kuberay-results.yaml")
    spec = cluster["spec"]
    assert (cluster["apiVersion"], cluster["kind"]) == ("ray.io/v1", "RayCluster")
    assert spec["rayVersion"] == RAY.version
    assert spec["authOptions"] == {"mode": "token"}
    assert spec["enableInTreeAutoscaling"] is True

    for group in [spec["headGroupSpec"], *spec["workerGroupSpecs"]]:
        (container,) = group["template"]["spec"]["containers"]
        assert {entry["name"]: entry["value"] for entry in container["env"]} == QUIET
        assert container["resources"]["requests"] == container["resources"]["limits"]
        assert all(isinstance(value, str) for value in group["rayStartParams"].values())

    head = spec["headGroupSpec"]["template"]["spec"]
    (volume,), (mount,) = head["volumes"], head["containers"][0]["volumeMounts"]
    assert mount == {"name": volume["name"], "mountPath": "/results"}
    assert claim["kind"] == "PersistentVolumeClaim"
    assert volume["persistentVolumeClaim"]["claimName"] == claim["metadata"]["name"]


def test_rays_autoscaler_reads_the_kuberay_manifest():
    from ray.autoscaler._private.kuberay.autoscaling_config import (
        _derive_autoscaling_config_from_ray_cr,
    )

    cluster = load("kuberay.yaml")
    cluster["metadata"]["namespace"] = "default"
    kinds = _derive_autoscaling_config_from_ray_cr(cluster)["available_node_types"]
    most = Counter()
    for name, kind in kinds.items():
        for resource in ("CPU", "GPU"):
            most[name, resource] = kind["resources"].get(resource, 0) * max(kind["max_workers"], 1)
    assert +most == {("rollout", "CPU"): 128, ("trainer", "GPU"): 4}


def test_image_and_aws_nodes_get_what_the_install_needs():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    needed = {"musik", "sweeps", "pyproject.toml", "requirements.lock", project["readme"]}
    needed.update(project["license-files"], ["setup.py", "analysis/results"])

    dockerfile = (CLUSTER / "Dockerfile").read_text()
    copies = re.findall(r"^COPY (?:--\S+ )*(.*) \S+$", dockerfile, re.MULTILINE)
    assert set(" ".join(copies).split()) == needed
    assert set(re.findall("^!(.*)", (ROOT / ".dockerignore").read_text(), re.MULTILINE)) == needed
    mounts = load("autoscaler.yaml")["file_mounts"]
    assert mounts == {f"~/checkout/{name}": f"./{name}" for name in needed}
    for name, value in (QUIET | {"RAY_AUTH_MODE": "token"}).items():
        assert f"{name}={value}" in dockerfile


def image_installs(site, index):
    """The Dockerfile's pip commands, as its builder would run them for `make image`."""
    site.command("docker", RECORD)
    site.finish(site.make("image", f"TORCH_INDEX={index}"), 0)
    (build,) = (call["argv"] for call in site.calls("docker"))
    name, value = build[build.index("--build-arg") + 1].split("=")
    declared = (CLUSTER / "Dockerfile").read_text().partition(f"\nARG {name}=")[2]
    return [f"{name}={value}; {line}" for line in re.findall("^RUN (pip .*)", declared, re.M)]


def aws_installs(site, index):
    (site.home / "checkout").mkdir()
    (site.home / "venv").mkdir()
    (site.home / "venv/bin").symlink_to(site.bin)
    lines = [line for line in load("autoscaler.yaml")["setup_commands"] if "pip install" in line]
    return [line.replace("TORCH_INDEX=;", f"TORCH_INDEX={index};") for line in lines]


@linux
@pytest.mark.parametrize("index", ["", "file:///wheels/cu126"])
@pytest.mark.parametrize("installs", [image_installs, aws_installs])
def test_image_and_aws_nodes_get_every_extra_and_the_chosen_torch(site, installs, index):
    site.command("pip", RECORD)
    for line in installs(site, index):
        site.finish(site.start("sh", "-c", line), 0)
    first, *_, last = calls = [call["argv"] for call in site.calls("pip")]
    assert first[-1] == "torch"
    indexes = [word for call in calls for word in call if "index-url" in word]
    assert indexes == [f"--index-url={index}"] * bool(index)
    assert set(indexes) <= set(first)
    assert all(call[call.index("-c") + 1] == "requirements.lock" for call in calls)
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    assert f".[{','.join(sorted(extras.keys() - {'dev'}))}]" in last


def test_the_image_looks_for_the_driver_where_gke_mounts_it():
    assert "\nENV LD_LIBRARY_PATH=/usr/local/nvidia/lib64 " in (CLUSTER / "Dockerfile").read_text()


# Make targets.


@linux
def test_make_targets_keep_the_sweeps_arguments(site):
    for name in ("ray", "sbatch", "kubectl"):
        site.command(name, RECORD)
    arguments = ["a b.toml", "--seeds", "1,2", "--out", "it's"]
    targets = ["-o", "aws-client", "slurm-submit", "aws-sweep", "kuberay-sweep"]
    site.finish(site.make(*targets, f"SWEEP={shlex.join(arguments)}"), 0)

    sweep = ["musik", "sweep", "--address", "auto", "--wait", "--cpus", "16", *arguments]
    assert site.calls("sbatch")[0]["argv"] == ["cluster/slurm.sbatch", *arguments]
    assert shlex.split(site.calls("ray")[0]["argv"][-1]) == ["cd", "~/checkout", "&&", *sweep]
    assert site.calls("kubectl")[-1]["argv"][-len(sweep) - 1 :] == ["--", *sweep]
    assert "give the sweep's arguments" in site.finish(site.make("slurm-submit"), 2)


@linux
def test_make_puts_the_image_in_every_pod(site):
    applied = site.folder / "applied.yaml"
    site.command("kubectl", f"open({str(applied)!r}, 'w').write(sys.stdin.read())")
    site.finish(site.make("kuberay-apply", "IMAGE=team/musik:2"), 0)
    assert re.findall(r"image: (\S+)", applied.read_text()) == ["team/musik:2"] * 3

"""A real Ray cluster of several nodes that are all on this machine's loopback."""

import contextlib
import os
import secrets
import tempfile
from pathlib import Path

import psutil
import pytest
from support import ROOT, until

from musik.backends.ray import start

TINY = "sweep --horizons 3 --seeds 1,2 --episodes 600"
NETWORKS = f"{TINY} --preset paper --set updates=4 --set planner_updates=4"


def standin(**settings):
    """The variables that make a node another machine: see standins/sitecustomize.py."""
    path = os.pathsep.join(str(ROOT / folder) for folder in ("tests/standins", "tests", ""))
    return {"PYTHONPATH": path} | {f"STANDIN_{k.upper()}": str(v) for k, v in settings.items()}


def other_version(tmp_path, package="scipy"):
    """The variables that give a node release 0.1 of ``package``."""
    fake = tmp_path / "packages" / f"{package}-0.1.dist-info"
    fake.mkdir(parents=True)
    (fake / "METADATA").write_text(f"Name: {package}\nVersion: 0.1\n")
    return {"PYTHONPATH": str(fake.parent)}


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
            patch.delenv("CUDA_VISIBLE_DEVICES", raising=False)  # Or Ray forbids logical GPUs.
            for name, value in {"HOME": str(self.folder), **dict(env)}.items():
                patch.setenv(name, value)
            self.nodes.append(self.cluster.add_node(object_store_memory=100 << 20, **resources))
        return self.nodes[-1]

    def remove(self, node):
        self.nodes.remove(node)
        self.cluster.remove_node(node, allow_graceful=False)

    def _state(self):
        from ray._raylet import GcsClient
        from ray.autoscaler.v2.sdk import get_cluster_resource_state

        return get_cluster_resource_state(GcsClient(address=self.cluster.address))

    def clear(self):
        """Remove all but the head, and wait until Ray knows."""
        from ray.core.generated.autoscaler_pb2 import NodeStatus

        for node in self.nodes[1:]:
            self.remove(node)
        assert until(
            lambda: sum(n.status != NodeStatus.DEAD for n in self._state().node_states) == 1
        )

    def workers(self, node, title):
        raylet = psutil.Process(node.all_processes["raylet"][0].process.pid)
        found = []
        for process in raylet.children(recursive=True):
            with contextlib.suppress(psutil.Error):
                titled = " ".join(process.cmdline()).startswith(f"ray::{title}")
                # A worker's child has its title for a moment, while it starts.
                found += [process] * (titled and process.parent() not in found)
        return found

    def start(self, drivers, line, *words, **env):
        return drivers.start(line, *words, "--address", self.cluster.address, **self.env, **env)

    def demand(self, resource="CPU"):
        """What an autoscaler would be asked for."""
        state = self._state()
        asked = [r for c in state.cluster_resource_constraints for r in c.resource_requests]
        asked += state.pending_resource_requests
        return sum(r.count * r.request.resources_bundle.get(resource, 0) for r in asked)


@contextlib.contextmanager
def running_head():
    with (
        tempfile.TemporaryDirectory(prefix="mk", dir="/tmp", ignore_cleanup_errors=True) as short,
        pytest.MonkeyPatch.context() as patch,
    ):
        site = Site(Path(short))
        # A dead node is noticed in seconds, where Ray's defaults take most of a minute.
        quick = {"RAY_health_check_period_ms": "500", "RAY_health_check_initial_delay_ms": "0"}
        for name, value in site.env.items():
            patch.setenv(name, value)
        with start._ray(loopback=True):
            try:
                site.add(quick, num_cpus=0, include_dashboard=False)
                yield site
            finally:
                site.cluster.shutdown()

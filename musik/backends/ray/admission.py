"""Whether a cluster can do a sweep's work: it has the resources, and its nodes pass a check."""

import logging
import time
from collections.abc import Callable
from typing import Any

import psutil
import ray
from ray.exceptions import RayError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy as Affinity

from musik.backends.options import DEFAULT_GPU_SHARE, NO_CUDA, ClusterOptions
from musik.backends.ray.workers import reason
from musik.errors import InputError, MusikError
from musik.version import package_versions, version_probe

log = logging.getLogger("musik")
_ANSWER_SECONDS = 40.0
_PATIENCE_SECONDS = 60.0


def _probe() -> Callable[..., Any]:
    versions = version_probe()

    def probe(drivers: list[Any], gpu: bool) -> tuple[dict[str, str], bool]:
        """Being local, it runs on nodes without MusIK. It must reach the driver to finish."""
        import importlib

        ray.get(drivers[0])
        found = versions()
        usable = gpu and found["torch"] != "missing"
        return found, usable and not importlib.import_module("torch").backends.cuda.is_built()

    return probe


class Admission:
    """Ray places the work. This only counts what there is, and names the nodes to keep off.

    Attributes:
        cores, gpu_share: What the sweep can use now.
        refused: The ids of nodes that failed their check.
    """

    def __init__(self, options: ClusterOptions, checked: bool) -> None:
        """With ``checked``, a node without a GPU needs no check: this process started it."""
        self._options, self._trusted = options, checked
        self._probe = ray.remote(num_cpus=0, max_retries=2)(_probe())
        self._token = ray.put(None)
        self._known: dict[str, str] = {}
        self.refused: tuple[str, ...] = ()
        self._lacking: tuple[str, float] | None = None
        self.review(starting=True)

    def _silence(self, node: dict[str, Any]) -> str:
        here = ray.util.get_node_ip_address()
        own = next(n for n in ray.nodes() if n["NodeID"] == ray.get_runtime_context().get_node_id())
        ports = {c.laddr.port for c in psutil.Process().net_connections() if c.status == "LISTEN"}
        return (
            f"workers on node {node['NodeManagerAddress']} could not connect back to the driver "
            f"at {here} within {_ANSWER_SECONDS:g} s. A firewall must let every node reach every "
            f"other, and not only the head's port. On {here}, open TCP ports "
            f"{own['NodeManagerPort']} (node manager), {own['ObjectManagerPort']} (object manager) "
            f"and Ray's worker ports, 10002-19999 by default (the driver has "
            f"{', '.join(map(str, sorted(ports)))}); on the other nodes, their own"
        )

    def _check(self, nodes: list[dict[str, Any]]) -> dict[str, str]:
        """What is wrong with each of ``nodes`` that cannot be used."""
        probes, problems, own = {}, {}, package_versions()
        for node in nodes:
            gpu = "GPU" in node["Resources"] and self._options.gpu_share != 0
            if gpu or ("CPU" in node["Resources"] and not self._trusted):
                there = self._probe.options(
                    scheduling_strategy=Affinity(node["NodeID"], soft=False)
                )
                probes[there.remote([self._token], gpu)] = node
        silent = ray.wait(list(probes), num_returns=len(probes), timeout=_ANSWER_SECONDS)[1]
        for probe, node in probes.items():
            name, address = node["NodeID"], node["NodeManagerAddress"]
            if probe in silent:
                ray.cancel(probe, force=True)
                problems[name] = self._silence(node)
                continue
            try:
                theirs, no_cuda = ray.get(probe)
            except RayError as error:
                problems[name] = f"node {address} cannot run a task: {reason(error)}"
                continue
            if no_cuda:
                log.warning("warning: on node %s, %s", address, NO_CUDA)
            if gaps := [
                f"{k} {v} (the driver has {own[k]})" for k, v in theirs.items() if own[k] != v
            ]:
                problems[name] = (
                    f"version mismatch: node {address} has {', '.join(gaps)}; "
                    "install the same versions on every node"
                )
        return problems

    def review(self, starting: bool = False) -> None:
        """Check the nodes that are new. At the start, a cluster that falls short is bad input."""
        alive = {n["NodeID"]: n for n in ray.nodes() if n["Alive"]}
        for name in self._known.keys() - alive.keys():
            log.warning("node %s has left; its work is being redone", self._known[name])
        new = [node for name, node in alive.items() if name not in self._known]
        self._known = {name: node["NodeManagerAddress"] for name, node in alive.items()}
        self._count(alive, starting)
        for name, problem in self._check(new).items() if new else ():
            if starting:
                raise InputError(problem)
            log.warning("%s. The node is not used", problem)
            self.refused += (name,)

    def _count(self, alive: dict[str, Any], starting: bool) -> None:
        options = self._options
        usable = [node["Resources"] for name, node in alive.items() if name not in self.refused]
        self.cores, gpus = (int(sum(r.get(kind, 0) for r in usable)) for kind in ("CPU", "GPU"))
        asked = options.gpu_share
        self.gpu_share = (DEFAULT_GPU_SHARE if gpus else 0.0) if asked is None else asked
        if self.cores and (gpus or not asked):
            self._lacking = None
            return
        lack = "no node of the cluster has a CPU for rollouts"
        lack = f"--gpu-share {asked:g} needs a GPU, and no node has one" if self.cores else lack
        if starting and not options.wait:
            raise InputError(f"{lack}; pass --wait to wait for nodes to join")
        if self._lacking is None or self._lacking[0] != lack:
            log.info("%s; waiting for nodes to join", lack)
            self._lacking = lack, time.monotonic()
        if not options.wait and time.monotonic() - self._lacking[1] > _PATIENCE_SECONDS:
            raise MusikError(f"{lack} any more; run the command again to resume, or pass --wait")

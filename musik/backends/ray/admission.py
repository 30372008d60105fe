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


def _alive() -> dict[str, Any]:
    return {node["NodeID"]: node for node in ray.nodes() if node["Alive"]}


def _silence(address: str) -> str:
    here, own_id = ray.util.get_node_ip_address(), ray.get_runtime_context().get_node_id()
    own = next(node for node in ray.nodes() if node["NodeID"] == own_id)
    ports = {c.laddr.port for c in psutil.Process().net_connections() if c.status == "LISTEN"}
    return (
        f"workers on node {address} could not connect back to the driver at {here} within "
        f"{_ANSWER_SECONDS:g} s. A firewall must let every node reach every other, and not only "
        f"the head's port. On {here}, open TCP ports {own['NodeManagerPort']} (node manager), "
        f"{own['ObjectManagerPort']} (object manager) and Ray's worker ports, 10002-19999 by "
        f"default (the driver has {', '.join(map(str, sorted(ports)))}); on the others, their own. "
        "If the node has only just gone down, Ray drops it within about a minute"
    )


def _problem(probe: Any, address: str) -> str | None:
    """What a probe that has ended found wrong with its node."""
    try:
        theirs, no_cuda = ray.get(probe)
    except RayError as error:
        return f"node {address} cannot run a task: {reason(error)}"
    if no_cuda:
        log.warning("warning: on node %s, %s", address, NO_CUDA)
    own = package_versions()
    gaps = ", ".join(f"{k} {v} (the driver has {own[k]})" for k, v in theirs.items() if own[k] != v)
    advice = "install the same versions on every node"
    return f"version mismatch: node {address} has {gaps}; {advice}" if gaps else None


class Admission:
    """Ray places the work. This only counts what there is, and names the nodes to keep off.

    Attributes:
        cores, gpu_share: What the sweep can use now.
        refused: The ids of nodes that failed their check, or have been silent for too long.
    """

    def __init__(self, options: ClusterOptions, embedded: bool) -> None:
        self._options, self._embedded = options, embedded
        self._probe, self._token = ray.remote(num_cpus=0, max_retries=2)(_probe()), ray.put(None)
        self._addresses: dict[str, str] = {}
        self._probes: dict[str, tuple[Any, float]] = {}
        self.refused: tuple[str, ...] = ()
        self._lacking: tuple[str, float] | None = None
        self.review(starting=True)

    def review(self, starting: bool = False) -> None:
        """Check the nodes that are new. At the start, a cluster that falls short is bad input."""
        alive = _alive()
        for name in self._addresses.keys() - alive.keys():
            log.warning("node %s has left; its work is being redone", self._addresses.pop(name))
            self._probes.pop(name, None)
        for name in alive.keys() - self._addresses.keys():
            self._addresses[name], has = alive[name]["NodeManagerAddress"], alive[name]["Resources"]
            gpu = "GPU" in has and self._options.gpu_share != 0
            if gpu or ("CPU" in has and not self._embedded):
                there = self._probe.options(scheduling_strategy=Affinity(name, soft=False))
                self._probes[name] = there.remote([self._token], gpu), time.monotonic()
        self._count(alive, starting)
        if awaited := [p for name, (p, _) in self._probes.items() if name not in self.refused]:
            ray.wait(awaited, num_returns=len(awaited), timeout=_ANSWER_SECONDS if starting else 5)
        for name, (probe, began) in list(self._probes.items()):
            address, problem = self._addresses[name], None
            if ray.wait([probe], timeout=0)[0]:
                del self._probes[name]
                self.refused = tuple(other for other in self.refused if other != name)
                problem = _problem(probe, address)
            elif name not in self.refused and time.monotonic() - began >= _ANSWER_SECONDS:
                problem = _silence(address) if address != ray.util.get_node_ip_address() else None
            if problem and name not in _alive():  # Ray lists a dead node until it has noticed.
                self.review(starting)
                return
            if problem and starting:
                raise InputError(problem)
            if problem:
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

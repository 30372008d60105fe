"""The check of one node: it reaches the driver, it has the driver's versions, and its GPUs work.

Each is a task of its own. The first imports nothing and keeps its own time, so a node that is
slow to import is never taken for one behind a firewall.
"""

import socket
import time
from collections.abc import Callable
from typing import Any

import psutil
import ray
from ray.exceptions import GetTimeoutError, RayError, WorkerCrashedError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy as Affinity

from musik.backends import gpus
from musik.backends.ray.workers import reason
from musik.version import Needed, version_gaps, version_probe

SLOW_SECONDS = 40.0  # A node takes a few, and Ray notices in less than this that one has died.
_GIVE_UP_SECONDS = 600.0  # Torch alone can take minutes from a cold network file system.
_REACH_SECONDS = 20.0  # For one small message, between two processes that are running.
_CONNECT_SECONDS = 3.0
_FIREWALL = "A firewall must let every node reach every other, and not only the head's port"
_JUST_DOWN = "If the node has only just gone down, Ray drops it within about a minute"


def _reach_probe() -> Callable[..., bool]:
    def reaches(tokens: list[Any], seconds: float) -> bool:
        """Being local, it is sent by value and imports nothing."""
        try:
            ray.get(tokens[0], timeout=seconds)
        except GetTimeoutError:
            return False
        return True

    return reaches


def _no_way_back(address: str) -> str:
    here, own_id = ray.util.get_node_ip_address(), ray.get_runtime_context().get_node_id()
    own = next(node for node in ray.nodes() if node["NodeID"] == own_id)
    ports = {c.laddr.port for c in psutil.Process().net_connections() if c.status == "LISTEN"}
    return (
        f"workers on node {address} could not connect back to the driver at {here} within "
        f"{_REACH_SECONDS:g} s. {_FIREWALL}. On {here}, open TCP ports {own['NodeManagerPort']} "
        f"(node manager), {own['ObjectManagerPort']} (object manager) and Ray's worker ports, "
        f"10002-19999 by default (the driver has {', '.join(map(str, sorted(ports)))}); on the "
        "others, their own"
    )


def _worker_ports(node_id: str) -> dict[int, bool]:
    """Each port that a worker of the node has had, and whether one is still there."""
    from ray.core.generated.gcs_pb2 import WorkerTableData  # type: ignore[attr-defined]

    table = ray._private.state.state._connect_and_get_accessor().get_worker_table()
    rows = sorted(map(WorkerTableData.FromString, table), key=lambda row: row.is_alive)
    found = [(row.worker_address, row.is_alive) for row in rows]
    return {at.port: alive for at, alive in found if at.node_id.hex() == node_id and at.port}


def _is_blocked(node: dict[str, Any], port: int) -> bool:
    """A refusal counts only where something listens. Ray ends a worker that it cannot reach."""
    try:
        socket.create_connection((node["NodeManagerAddress"], port), _CONNECT_SECONDS).close()
    except ConnectionRefusedError:
        return port == node["NodeManagerPort"] or _worker_ports(node["NodeID"]).get(port, False)
    except OSError:
        return True
    return False


def _no_way_there(node: dict[str, Any]) -> str | None:
    """For a node that is silent or loses its tasks: a port there that cannot be reached."""
    address, manager = node["NodeManagerAddress"], node["NodeManagerPort"]
    for port in (manager, *list(_worker_ports(node["NodeID"]))[-1:]):
        if _is_blocked(node, port):
            return (
                f"the driver cannot connect to port {port} of node {address}. {_FIREWALL}. On "
                f"{address}, open TCP ports {manager} (node manager), {node['ObjectManagerPort']} "
                f"(object manager) and Ray's worker ports, 10002-19999 by default. {_JUST_DOWN}"
            )
    return None


class Probes:
    """The tasks that check nodes. They hold no resource, so they never wait for one."""

    def __init__(self, needed: Needed) -> None:
        self.needed = needed
        task: dict[str, Any] = {"num_cpus": 0, "max_retries": 2}
        self.token = ray.put(None)
        self.reach = ray.remote(**task)(_reach_probe())
        self.versions = ray.remote(**task)(version_probe())
        self.cards = ray.remote(**task)(gpus.survey)
        # Its process ends, as it would otherwise keep memory on each GPU.
        self.kernels = ray.remote(**task, max_calls=1)(gpus.survey)


class Check:
    """A node's check, which :meth:`advance` takes as far as it can without waiting.

    Attributes:
        call: The task that it waits for, until it has ended.
        admitted: Whether the node has passed. Its GPUs are tried after that.
        problem: Why the node cannot be used. It goes if a firewall is opened.
        gpus: Once they are tried, how many ran a kernel, and what is wrong with any other.
    """

    def __init__(self, node: dict[str, Any], probes: Probes, here: bool, wants_gpus: bool) -> None:
        self.node, self.address = node, node["NodeManagerAddress"]
        self.cores, self.listed_gpus = (int(node["Resources"].get(k, 0)) for k in ("CPU", "GPU"))
        self._probes, self._here, self._wants_gpus = probes, here, wants_gpus
        self._began = self._knocked = time.monotonic()
        self.call: Any = None
        self.problem: str | None = None
        self.gpus: gpus.GpuSurvey | None = None
        self.admitted = False
        if here or not (self.cores or (wants_gpus and self.listed_gpus)):
            self._admit()
        else:
            self._try_to_reach()

    @property
    def slow(self) -> bool:
        """Whether the check has gone on for longer than one usually does."""
        going = self.call is not None and not self.problem
        return going and time.monotonic() - self._began >= SLOW_SECONDS

    def _ask(self, probe: Any, then: Callable[[Any], None], *args: Any) -> None:
        there = probe.options(scheduling_strategy=Affinity(self.node["NodeID"], soft=False))
        self.call, self._then = there.remote(*args), then

    def _try_to_reach(self) -> None:
        self._ask(self._probes.reach, self._reached, [self._probes.token], _REACH_SECONDS)

    def _reached(self, reached: bool) -> None:
        if reached:
            self._ask(self._probes.versions, self._compare)
        else:
            self.problem = self.problem or _no_way_back(self.address)
            self._try_to_reach()

    def _compare(self, versions: dict[str, str]) -> None:
        if gaps := version_gaps(versions, self._probes.needed):
            advice = "install the same versions on every node"
            self.problem = f"version mismatch: node {self.address} has {gaps}; {advice}"
        else:
            self._admit()

    def _admit(self) -> None:
        self.admitted, self.problem = True, None
        if not self._wants_gpus:
            return
        if self.listed_gpus:
            self._ask(self._probes.kernels, self._surveyed, self.listed_gpus)
        elif self._here:
            self._surveyed(gpus.survey(0))
        elif self.cores:
            self._ask(self._probes.cards, self._surveyed, 0)

    def _surveyed(self, survey: gpus.GpuSurvey) -> None:
        self.gpus = survey

    def _why_lost(self, error: RayError) -> str:
        why = f"node {self.address} cannot run a task: {reason(error)}"
        if self._then == self._reached and isinstance(error, WorkerCrashedError):
            return _no_way_there(self.node) or f"{why} Ray also says so of closed worker ports"
        return why

    def advance(self) -> None:
        """Take in the answers that have come, and look into a long silence."""
        while self.call is not None and ray.wait([self.call], timeout=0)[0]:
            call, self.call = self.call, None
            try:
                self._then(ray.get(call))
            except RayError as error:
                if not self.admitted:
                    self.problem = self._why_lost(error)
                elif self.listed_gpus:  # A broken driver can end the process.
                    self.gpus = gpus.GpuSurvey(0, f"trying a kernel failed ({reason(error)})")
        if self.admitted or not self.slow:
            return
        if time.monotonic() - self._began >= _GIVE_UP_SECONDS:
            self.problem = (
                f"node {self.address} did not start Python and import MusIK within "
                f"{_GIVE_UP_SECONDS:g} s; see whether its file system answers"
            )
        elif time.monotonic() - self._knocked >= SLOW_SECONDS:
            self.problem, self._knocked = _no_way_there(self.node), time.monotonic()

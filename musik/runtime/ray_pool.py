"""The Ray backend: a rollout actor for each core, and trainer tasks, as nodes come and go."""

import contextlib
import io
import itertools
import logging
import time
import weakref
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import ray
from ray import cloudpickle
from ray.autoscaler.sdk import request_resources
from ray.exceptions import ObjectLostError, RayError, RayTaskError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from musik.errors import InputError, MusikError
from musik.learning.batch import Batch
from musik.learning.policies import Rule
from musik.runtime.demand import Demand
from musik.runtime.jobs import Done, FitJob, Job
from musik.runtime.options import DEFAULT_GPU_SHARE, ClusterOptions
from musik.runtime.ray_workers import RolloutActor, train
from musik.runtime.resident import StretchJob
from musik.runtime.user_code import Sources
from musik.version import package_versions, version_probe

log = logging.getLogger("musik")
_REFRESH_SECONDS = 1.0
_PATIENCE_SECONDS = 25.0


@dataclass(eq=False)
class _Node:
    address: str
    placement: NodeAffinitySchedulingStrategy
    cpus: int
    gpus: int
    check: Any
    usable: bool = False


@dataclass(eq=False)
class _Slot:
    """Room for one job: a core, which has an actor, or a share of a GPU."""

    node: _Node
    gpu_share: float = 0.0
    actor: Any = None
    trainer: Any = None
    busy: bool = False
    rules: set[int] = field(default_factory=set)
    trials: set[str] = field(default_factory=set)
    stale: list[int | str] = field(default_factory=list)


@dataclass
class _Flight:
    """A call that is under way. It has no job while an actor is starting."""

    slot: _Slot
    job: Job | None = None
    part: Any = None


class _Pickler(cloudpickle.CloudPickler):
    """Writes each rule as a number, and notes the rules that it met."""

    numbers: "weakref.WeakKeyDictionary[Rule, int]"
    counter: "itertools.count[int]"
    met: dict[int, Rule]

    def persistent_id(self, value: object) -> int | None:
        if not isinstance(value, Rule):
            return None
        number = self.numbers.get(value) or self.numbers.setdefault(value, next(self.counter))
        self.met[number] = value
        return number


def _reason(error: BaseException) -> str:
    lines = str(error.cause if isinstance(error, RayTaskError) else error).strip().splitlines()
    return f"{type(error).__name__}: {lines[-1][:300] if lines else ''}"


class RayPool:
    """See :class:`~musik.runtime.scheduler.Backend`."""

    def __init__(self, options: ClusterOptions, sources: Sources, trials: int) -> None:
        self._demand = Demand(options, trials, request_resources) if options.wait else None
        self._options, self._code = options, [ray.put(sources)]
        self._nodes: dict[str, _Node] = {}
        self._cores: list[_Slot] = []
        self._gpu_slots: list[_Slot] = []
        self._flights: dict[Any, _Flight] = {}
        self._numbers: weakref.WeakKeyDictionary[Rule, int] = weakref.WeakKeyDictionary()
        self._counter = itertools.count(1)
        self._probe = ray.remote(num_cpus=0, max_retries=2)(version_probe())
        self._announced: str | None = None
        self._refreshed = self._last_sufficient = time.monotonic()

    @property
    def capacity(self) -> int:
        return len(self._cores) + len(self._gpu_slots)

    @property
    def hosts_trials(self) -> bool:
        return not (self._options.split or self._options.gpu_share or self._gpu_slots)

    def start(self) -> None:
        """Check the nodes that are there now, and refuse a cluster that cannot do the work."""
        self._follow_nodes()
        if (lack := self._lack()) and not self._options.wait:
            raise InputError(f"{lack}; pass --wait to wait for nodes to join")
        self._announce(lack)
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while time.monotonic() < deadline and (
            checks := [n.check for n in self._nodes.values() if n.check]
        ):
            ray.wait(checks, num_returns=len(checks), timeout=0.2)
            if problems := self._check_nodes():
                raise InputError(problems[0])

    def _announce(self, lack: str | None) -> None:
        if lack and lack != self._announced:
            log.info("%s; waiting for nodes to join", lack)
        self._announced = lack

    def _lack(self) -> str | None:
        nodes = [node for node in self._nodes.values() if node.usable or node.check]
        if not any(node.cpus for node in nodes):
            return "no node of the cluster has a CPU for rollouts"
        if self._options.gpu_share and not any(node.gpus for node in nodes):
            return f"--gpu-share {self._options.gpu_share:g} needs a GPU, and no node has one"
        return None

    def _follow_nodes(self) -> None:
        alive = {node["NodeID"]: node for node in ray.nodes() if node["Alive"]}
        for name in self._nodes.keys() - alive.keys():
            gone = self._nodes.pop(name)
            gone.usable = False
            log.warning("node %s has left; its work is being redone", gone.address)
            self._cores = [slot for slot in self._cores if slot.node is not gone]
            self._gpu_slots = [slot for slot in self._gpu_slots if slot.node is not gone]
        for name in alive.keys() - self._nodes.keys():
            cpus, gpus = (int(alive[name]["Resources"].get(kind, 0)) for kind in ("CPU", "GPU"))
            here = NodeAffinitySchedulingStrategy(name, soft=False)
            check = self._probe.options(scheduling_strategy=here).remote() if cpus or gpus else None
            self._nodes[name] = _Node(alive[name]["NodeManagerAddress"], here, cpus, gpus, check)
        self._add_slots()
        if self._demand:
            nodes = self._nodes.values()
            self._demand.update(
                sum(n.cpus for n in nodes), sum(n.gpus for n in nodes), time.monotonic()
            )

    def _add_slots(self) -> None:
        """Actors start while their node is being checked, and get no work until it has passed."""
        share = DEFAULT_GPU_SHARE if self._options.gpu_share is None else self._options.gpu_share
        for node in (node for node in self._nodes.values() if node.usable or node.check):
            wanted = node.cpus - sum(slot.node is node for slot in self._cores)
            for _ in range(min(wanted, (self._options.cpus or 2**31) - len(self._cores))):
                self._cores.append(_Slot(node))
                self._start_actor(self._cores[-1])
            if share and not any(slot.node is node for slot in self._gpu_slots):
                self._gpu_slots += [_Slot(node, share) for _ in range(node.gpus * int(1 / share))]

    def _check_nodes(self) -> list[str]:
        """Admit the nodes whose packages match the driver's, and say why others are refused."""
        problems, own = [], package_versions()
        for node in self._nodes.values():
            if node.check is None or not ray.wait([node.check], timeout=0)[0]:
                continue
            check, node.check = node.check, None
            try:
                theirs = ray.get(check)
            except RayError as error:
                log.warning("node %s did not answer: %s", node.address, _reason(error))
                theirs = None
            node.usable = theirs == own
            if not node.usable:
                self._cores = [slot for slot in self._cores if slot.node is not node]
                self._gpu_slots = [slot for slot in self._gpu_slots if slot.node is not node]
            if theirs and not node.usable:
                gaps = [
                    f"{k} {theirs[k]} (the driver has {v})"
                    for k, v in own.items()
                    if theirs[k] != v
                ]
                problems.append(
                    f"version mismatch: node {node.address} has {', '.join(gaps)}; "
                    "install the same versions on every node"
                )
        return problems

    def _refresh(self) -> None:
        self._refreshed = now = time.monotonic()
        self._follow_nodes()
        for problem in self._check_nodes():
            log.warning("%s. The node is not used", problem)
        self._announce(lack := self._lack())
        if not lack:
            self._last_sufficient = now
        elif not self._options.wait and now - self._last_sufficient > _PATIENCE_SECONDS:
            raise MusikError(f"{lack} any more; run the command again to resume, or pass --wait")

    def _start_actor(self, slot: _Slot) -> None:
        if slot.actor is not None:
            ray.kill(slot.actor)
        options = RolloutActor.options(scheduling_strategy=slot.node.placement)  # type: ignore[attr-defined]
        slot.actor, slot.busy = options.remote(self._code), True
        slot.rules, slot.trials, slot.stale = set(), set(), []
        self._flights[slot.actor.ready.remote()] = _Flight(slot)

    def submit(self, trial: str, job: Job, parts: list[Any], seconds: float) -> bool:
        on_gpu = isinstance(job, FitJob) and (self._gpu_slots or self._options.gpu_share)
        free = [
            s for s in (self._gpu_slots if on_gpu else self._cores) if not s.busy and s.node.usable
        ]
        if isinstance(job, StretchJob) and any(trial in slot.trials for slot in self._cores):
            free = [slot for slot in free if trial in slot.trials]
        if not free:
            return False
        # The actor that last served a trial already has its environment and weights.
        slot = next((slot for slot in free if trial in slot.trials), free[0])
        slot.busy = True
        if isinstance(job, FitJob):
            slot.trainer = slot.trainer or train.options(
                num_cpus=0 if on_gpu else 1,
                num_gpus=slot.gpu_share,
                scheduling_strategy=slot.node.placement,
            )
            self._flights[slot.trainer.remote(self._code, job, *parts)] = _Flight(slot, job)
            return True

        pickler = _Pickler(buffer := io.BytesIO())
        pickler.numbers, pickler.counter, pickler.met = self._numbers, self._counter, {}
        pickler.dump(job)
        new = {number: rule for number, rule in pickler.met.items() if number not in slot.rules}
        for number, rule in new.items():
            weakref.finalize(rule, self._drop, slot, number).atexit = False
        slot.rules.update(new)
        slot.trials.add(trial)
        stale, slot.stale = slot.stale, []
        done, part = slot.actor.run.remote(trial, buffer.getvalue(), new, stale)
        self._flights[done] = _Flight(slot, job, part)
        return True

    @staticmethod
    def _drop(slot: _Slot, number: int) -> None:
        slot.rules.discard(number)
        slot.stale.append(number)

    def wait(self) -> list[tuple[Job, Done]]:
        if time.monotonic() - self._refreshed > _REFRESH_SECONDS:
            self._refresh()
        if not self._flights:
            time.sleep(0.2)
            return []
        ready, rest = ray.wait(list(self._flights), timeout=0.2)
        if len(rest) > 2:
            ready += ray.wait(rest, num_returns=len(rest), timeout=0)[0]
        landed = [(self._flights[ref].job, self._land(ref)) for ref in ready]
        return [(job, done) for job, done in landed if job is not None]

    def _land(self, reference: Any) -> Done:
        flight = self._flights.pop(reference)
        flight.slot.busy = False
        try:
            done = ray.get(reference)
        except RayError as error:
            self._follow_nodes()  # Or the retries would all go to a node that has left.
            if not isinstance(flight.job, FitJob) and flight.slot in self._cores:
                self._replace_actor(flight, error)
            cause = error.cause if isinstance(error, RayTaskError) else error
            if flight.job is not None:
                log.warning("a worker was lost, and its job is being redone: %s", _reason(error))
            return Done(lost=_reason(error), inputs_lost=isinstance(cause, ObjectLostError))
        return Done() if done is None else done._replace(part=flight.part)

    def _replace_actor(self, flight: _Flight, error: RayError) -> None:
        if flight.job is None and getattr(error, "actor_init_failed", False):
            raise MusikError(
                f"a rollout actor cannot start on {flight.slot.node.address}: {_reason(error)}"
            )
        self._start_actor(flight.slot)

    def cancel(self, job: Job) -> None:
        reference = next(ref for ref, flight in self._flights.items() if flight.job is job)
        slot = self._flights.pop(reference).slot
        slot.busy = False
        if isinstance(job, FitJob):
            ray.cancel(reference, force=True)
        elif slot in self._cores:
            self._start_actor(slot)

    def fetch(self, parts: Iterable[Any]) -> list[Batch] | None:
        try:
            return [part if isinstance(part, Batch) else ray.get(part, timeout=2) for part in parts]
        except RayError:
            return None

    def release(self, trial: str) -> None:
        for slot in self._cores:
            if trial in slot.trials:
                slot.trials.remove(trial)
                slot.stale.append(trial)

    def close(self) -> None:
        """Leave nothing running on a cluster that outlives the sweep."""
        with contextlib.suppress(RayError):
            if self._demand:
                request_resources(num_cpus=0)
            for reference, flight in self._flights.items():
                if isinstance(flight.job, FitJob):
                    ray.cancel(reference, force=True)
            for slot in self._cores:
                ray.kill(slot.actor)

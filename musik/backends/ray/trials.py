"""The driver's side of the Ray backend: each trial is a task, which Ray places.

A task that waits for a CPU is all the demand that an autoscaler sees, and it ends with its driver.
"""

import contextlib
import itertools
import logging
import secrets
import time
from typing import Any

import ray
from ray.exceptions import RayError

from musik.backends.deaths import Died
from musik.backends.interface import Assignment, Listener
from musik.backends.options import ClusterOptions
from musik.backends.ray import site, workers
from musik.backends.ray.admission import Admission
from musik.backends.ray.inbox import Allowance, Inbox, Report
from musik.backends.ray.pool import Pool, pool_name
from musik.usercode import values
from musik.usercode.snapshot import CodeSnapshot
from musik.version import needed_versions

log = logging.getLogger("musik")
_REVIEW_SECONDS = 2.0
_FIRST_DEMAND = 16
_SETTLE_SECONDS = 5.0  # For a new node's check, before a lost trial may be sent there again.
_PARTING_SECONDS = 2.0  # For each step of closing.
_GPU_VERDICT_SECONDS = 10.0  # A sweep that ends before torch has loaded waits this for its warning.
_OPEN_CALLS = 10**5  # A trial has a few calls open at a time, and no sweep runs this many trials.
_LAST = Report("")


def _cancel(task: Any, force: bool) -> None:
    """Ray can abort the driver if a task is cancelled just after its result has come in."""
    task.future()  # It may have failed already, and Ray prints any error that nobody has asked for.
    if not ray.wait([task], timeout=0, fetch_local=False)[0]:
        ray.cancel(task, force=force)


class RayBackend:
    """See :class:`~musik.backends.interface.Backend`."""

    def __init__(
        self, options: ClusterOptions, snapshot: CodeSnapshot, embedded: bool, listener: Listener
    ) -> None:
        self._options, self._listener = options, listener
        self._name, needed = f"musik-{secrets.token_hex(8)}", needed_versions(snapshot.packages())
        self._inbox = self._beside(Inbox, self._name, [ray.put((needed, snapshot))])
        self._pool: Any = None
        self._reports = self._inbox.take.remote()
        self._cluster = Admission(options, needed, embedded, listener)
        self._reviewed = time.monotonic()
        self._flights: dict[Any, Assignment] = {}
        self._ended: list[str] = []
        self._allowed: Any = None
        self._gpus = self._cluster.gpus
        self._serials = itertools.count()
        self._allow()

    def _beside(self, kind: Any, name: str, *args: Any) -> Any:
        options = {"name": name, "max_concurrency": _OPEN_CALLS, **workers.on_this_node()}
        return kind.options(**options).remote(*args)

    def has_room(self) -> bool:
        cores = self._cluster.cores
        if self._options.wait:  # More than there is room for, so that the cluster grows.
            cores = self._options.cpus or max(2 * cores, _FIRST_DEMAND)
        return len(self._flights) < max(min(cores, self._options.cpus or cores), 1)

    def submit(self, assignment: Assignment) -> None:
        task, refused = site.trial, self._cluster.refused
        task = task.options(**workers.elsewhere_than(refused)) if refused else task
        work = values.pickled(assignment.work()), assignment.prepare
        sharing = assignment.built_in, assignment.built_in_fits
        launched = task.remote(self._name, assignment.key, self._options, *work, *sharing)
        self._flights[launched] = assignment

    def _allow(self) -> None:
        """Share out among the trials the cores that no other trial is left to take."""
        cluster, cpus = self._cluster, self._options.cpus
        cores = cpus if cpus and self._options.wait else min(cluster.cores, cpus or cluster.cores)
        keys = [flight.key for flight in self._flights.values()]
        shares = {key: len(range(i, cores, len(keys))) for i, key in enumerate(keys)}
        shares = {key: share for key, share in shares.items() if share > 1}
        if self._pool is None and cluster.gpus.share:
            self._pool = self._beside(Pool, pool_name(self._name), self._name, cluster.gpus)
        elif self._pool is not None and cluster.gpus != self._gpus:
            self._pool.allow.remote(next(self._serials), cluster.gpus)
        self._gpus = cluster.gpus
        allowed = Allowance(1, cluster.gpus.share, cluster.refused, cluster.gpus_listed), shares
        if allowed != self._allowed:
            self._allowed = allowed
            self._inbox.allow.remote(next(self._serials), *allowed)

    def _review(self, seconds: float = 0.0) -> None:
        before = set(self._cluster.refused)
        self._cluster.settle(seconds)
        self._reviewed = time.monotonic()
        if self._ended:
            self._inbox.forget.remote(self._ended)
            self._ended = []
        if set(self._cluster.refused) - before:
            self._recall(self._cluster.refused)

    def _recall(self, nodes: tuple[str, ...]) -> None:
        """Send again the trials on ``nodes``, and any not yet begun, as it may be stuck there."""
        tasks = {flight.key: task for task, flight in self._flights.items()}
        starts = ray.get(self._inbox.whereabouts.remote(list(tasks)))
        keys = [key for key in tasks if key not in starts or starts[key].node_id in nodes]
        for key in keys:
            _cancel(tasks[key], force=True)
        ray.get(self._inbox.forget.remote(keys))
        for key in keys:
            self.submit(self._flights.pop(tasks[key]))

    def _lost(self, key: str, error: RayError) -> Died:
        start = ray.get(self._inbox.whereabouts.remote([key])).get(key)
        ray.get(self._inbox.forget.remote([key]))
        if self._pool is not None:
            ray.get(self._pool.release.remote([key]))
        self._review(_SETTLE_SECONDS)
        where = f" on node {start.address}" if start else ""
        return Died(f"its worker{where} was lost ({workers.reason(error)})")

    def _pass_on(self) -> list[Report]:
        reports, self._reports = ray.get(self._reports), self._inbox.take.remote()
        running = {flight.key: flight for flight in self._flights.values()}
        for report in reports:
            for notice in report.notices:
                self._listener.warned(report.key, notice)
            if report.printed:
                self._listener.printed(report.key, report.printed)
            if report.warning:
                log.warning("%s", report.warning)
            if report.news and (flight := running.get(report.key)):
                flight.report(report.news, report.checkpoint)
        return reports

    def wait(self) -> list[tuple[str, Any]]:
        if time.monotonic() - self._reviewed >= _REVIEW_SECONDS:
            self._review()
        self._allow()
        ready, _ = ray.wait([*self._flights, self._reports], timeout=_REVIEW_SECONDS)
        if not ready:
            return []
        if ready[0] == self._reports or ray.wait([self._reports], timeout=0)[0]:
            self._pass_on()  # First, so that a trial's warnings come before its result.
        if ready[0] not in self._flights:
            return []
        flight = self._flights.pop(ready[0])
        try:
            value = ray.get(ready[0])
        except RayError as error:
            return [(flight.key, self._lost(flight.key, error))]
        if not isinstance(value, Died):  # That one may be sent again at once.
            self._ended.append(flight.key)
        return [(flight.key, value)]

    def _hear_out(self) -> None:
        """Pass on what the trials said last."""
        self._flights = {}
        self._inbox.post.remote(_LAST)
        while ray.wait([self._reports], timeout=_PARTING_SECONDS)[0]:
            if _LAST in self._pass_on():
                return

    def close(self) -> None:
        """Leave nothing running. Trials get a moment to close their environments."""
        with contextlib.suppress(RayError), contextlib.ExitStack() as last:
            for actor in (self._inbox, self._pool):
                if actor is not None:
                    last.callback(ray.kill, actor)
            if not (tasks := list(self._flights)):
                self._cluster.hear_of_gpus(_GPU_VERDICT_SECONDS)
            for force in (False, True) if tasks else ():
                for task in tasks:
                    _cancel(task, force)
                ray.wait(tasks, num_returns=len(tasks), timeout=_PARTING_SECONDS)
            self._hear_out()

"""The driver's side of the Ray backend: each trial is a task, which Ray places.

A task that waits for a CPU is all the demand that an autoscaler sees, and it ends with its driver.
"""

import contextlib
import itertools
import logging
import math
import secrets
import time
from dataclasses import dataclass
from typing import Any

import ray
from ray.exceptions import RayError, WorkerCrashedError

from musik.backends.interface import Assignment
from musik.backends.options import ClusterOptions
from musik.backends.ray import site, workers
from musik.backends.ray.admission import Admission
from musik.backends.ray.inbox import Allowance, Inbox
from musik.backends.ray.shipping import Parcel
from musik.errors import Failure
from musik.trial.clock import GRACE_SECONDS
from musik.trial.run import out_of_time
from musik.version import package_versions

log = logging.getLogger("musik")
_REVIEW_SECONDS = 2.0
_FIRST_DEMAND = 16


@dataclass
class _Flight:
    assignment: Assignment
    losses: int = 0


class RayBackend:
    """See :class:`~musik.backends.interface.Backend`."""

    def __init__(
        self, options: ClusterOptions, parcel: Parcel, time_limit: float | None, embedded: bool
    ) -> None:
        self._options, self._time_limit = options, time_limit or math.inf
        self._name = f"musik-{secrets.token_hex(8)}"
        inbox = Inbox.options(name=self._name, max_concurrency=10**5, **workers.on_this_node())  # type: ignore[attr-defined]
        self._inbox = inbox.remote([ray.put((package_versions(), parcel))])
        self._reports = self._inbox.take.remote()
        self._cluster, self._reviewed = Admission(options, embedded), time.monotonic()
        self._flights: dict[Any, _Flight] = {}
        self._allowed: Any = None
        self._serials = itertools.count()
        self._allow()

    def has_room(self) -> bool:
        cores = self._cluster.cores
        if self._options.wait:  # More than there is room for, so that the cluster grows.
            cores = self._options.cpus or max(2 * cores, _FIRST_DEMAND)
        return len(self._flights) < max(min(cores, self._options.cpus or cores), 1)

    def _launch(self, flight: _Flight) -> None:
        task, refused = site.trial, self._cluster.refused
        task = task.options(**workers.elsewhere_than(refused)) if refused else task
        work = ray.cloudpickle.dumps(flight.assignment.work())
        launched = task.remote(self._name, flight.assignment.key, self._options.split, work)
        self._flights[launched] = flight

    def submit(self, assignment: Assignment) -> None:
        self._launch(_Flight(assignment))

    def _allow(self) -> None:
        """Share out among the trials the cores that no other trial is left to take."""
        cluster, cpus = self._cluster, self._options.cpus
        cores = cpus if cpus and self._options.wait else min(cluster.cores, cpus or cluster.cores)
        keys = [flight.assignment.key for flight in self._flights.values()]
        shares = {key: len(range(i, cores, len(keys))) for i, key in enumerate(keys)}
        shares = {key: share for key, share in shares.items() if share > 1}
        allowed = Allowance(1, cluster.gpu_share, cluster.refused), shares
        if allowed != self._allowed:
            self._allowed = allowed
            self._inbox.allow.remote(next(self._serials), *allowed)

    def _review(self) -> None:
        refused = self._cluster.refused
        self._cluster.review()
        self._reviewed = time.monotonic()
        if set(self._cluster.refused) - set(refused):  # Any of them may be stuck on that node.
            for task in list(self._flights):
                ray.cancel(task, force=True)
                self._launch(self._flights.pop(task))

    def _lost(self, flight: _Flight, error: RayError) -> Failure | None:
        """Send the trial again, or give the reason not to."""
        key, why = flight.assignment.key, workers.reason(error)
        node, seconds = ray.get(self._inbox.whereabouts.remote(key))
        if isinstance(error, WorkerCrashedError) and seconds >= self._time_limit + GRACE_SECONDS:
            return out_of_time(self._time_limit)  # It was stuck, and its clock ended the process.
        flight.losses, where = flight.losses + 1, f" on node {node}" if node else ""
        if flight.losses >= workers.MAX_ATTEMPTS:
            return Failure(
                f"its worker was lost {flight.losses} times in a row; last{where}: {why}"
            )
        log.warning("%s: its worker%s was lost, and it is being redone: %s", key, where, why)
        self._review()
        self._launch(flight)
        return None

    def _pass_on(self) -> None:
        reports, self._reports = ray.get(self._reports), self._inbox.take.remote()
        running = {flight.assignment.key: flight for flight in self._flights.values()}
        for report in reports:
            if report.warning:
                log.warning("%s", report.warning)
            elif flight := running.get(report.key):
                if report.checkpoint:  # Only then will the next attempt get further.
                    flight.losses = 0
                flight.assignment.report(report.fraction_done, report.checkpoint)

    def wait(self) -> list[tuple[str, Any]]:
        if time.monotonic() - self._reviewed >= _REVIEW_SECONDS:
            self._review()
        self._allow()
        ready, _ = ray.wait([*self._flights, self._reports], timeout=_REVIEW_SECONDS)
        if not ready:
            return []
        if ready[0] == self._reports:
            self._pass_on()
            return []
        flight = self._flights.pop(ready[0])
        try:
            return [(flight.assignment.key, ray.get(ready[0]))]
        except RayError as error:
            failure = self._lost(flight, error)
            return [(flight.assignment.key, failure)] if failure else []

    def close(self) -> None:
        """Leave nothing running. Trials get a moment to close their environments."""
        with contextlib.suppress(RayError):
            for force in (False, True):
                for task in self._flights:
                    ray.cancel(task, force=force)
                if self._flights:
                    ray.wait(list(self._flights), num_returns=len(self._flights), timeout=2)
            ray.kill(self._inbox)

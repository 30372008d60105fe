"""The actors that work for one trial.

An actor joins in when Ray finds it room, and the trial never depends on that: its own core can do
every job. So actors can hold their CPUs without a deadlock. For the same reason a lost job goes
back in the queue, where Ray's retry would wait for the lost actor to be placed again.
"""

import contextlib
import queue
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import ray
from ray.exceptions import RayError

from musik.backends.ray.workers import MAX_ATTEMPTS, Courier, RolloutActor, reason
from musik.errors import Failure
from musik.trial.jobs import Done, Job

_IDLE_SECONDS = 10.0  # An actor with a CPU of its own gives it back after this long without a job.
_KEPT_SECONDS = 120.0  # The others are costlier to start, and keep nothing from anyone for long.


@dataclass(eq=False)
class _Ticket:
    job: Job
    seconds: float
    done: Done | None = None
    losses: int = 0


class _Member(threading.Thread):
    """Feeds one actor. Outside a task's main thread, ``ray.get`` leaves its CPU held."""

    def __init__(self, crew: "Crew", options: dict[str, Any]) -> None:
        super().__init__(daemon=True)
        self.actor = crew.kind.options(**options).remote(crew.sweep)
        self.options, self.started, self.dismissed, self._crew = options, False, False, crew
        self.busy = False
        self.start()

    def _serve(self) -> None:
        crew, idle_since = self._crew, time.monotonic()
        pack = Courier() if crew.kind is RolloutActor else lambda job: job
        patience = _IDLE_SECONDS if self.options["num_cpus"] else _KEPT_SECONDS
        while not self.dismissed and time.monotonic() - idle_since < patience:
            with contextlib.suppress(queue.Empty):
                ticket, self.busy = crew.queue.get(timeout=0.1), True
                try:
                    ticket.done = ray.get(self.actor.work.remote(pack(ticket.job), ticket.seconds))
                except RayError as error:
                    crew.lost(ticket, reason(error))
                    return
                except Exception as error:  # The job cannot be pickled.
                    ticket.done = Done(error=Failure.of(error))
                idle_since, self.busy = time.monotonic(), False
                crew.stirred.set()
        ray.get(self.actor.rest.remote(), timeout=10)

    def run(self) -> None:
        try:
            ray.get(self.actor.rest.remote())
            self.started = True
            self._serve()
        except RayError as error:
            if not self.started and not self.dismissed:
                self._crew.false_starts.append(reason(error))
        finally:
            ray.kill(self.actor)

    def dismiss(self) -> None:
        """It finishes its job first."""
        self.dismissed = True
        if not self.started:
            ray.kill(self.actor)


class Crew:
    """Actors of one ``kind``, and a queue of jobs that they and the trial take from."""

    def __init__(self, kind: Any, sweep: str) -> None:
        self.kind, self.sweep = kind, sweep
        self.queue: queue.SimpleQueue[_Ticket] = queue.SimpleQueue()
        self.stirred = threading.Event()
        self.false_starts: list[str] = []
        self.warnings: list[str] = []
        self._members: list[_Member] = []

    def lost(self, ticket: _Ticket, why: str) -> None:
        """Have the job redone, unless it is the job that ends its workers."""
        ticket.losses += 1
        if ticket.losses < MAX_ATTEMPTS:
            self.warnings.append(f"a worker was lost, and its job is being redone: {why}")
            self.queue.put(ticket)
        else:
            message = f"its worker was lost {MAX_ATTEMPTS} times on the same job; last: {why}"
            ticket.done = Done(error=Failure(message))

    @property
    def size(self) -> int:
        """Actors that are working or waiting for room."""
        return sum(member.is_alive() for member in self._members)

    def staff(self, wanted: Sequence[dict[str, Any]]) -> None:
        """Have an actor with each of the ``wanted`` options, and no other."""
        missing, kept = list(wanted), []
        for member in filter(_Member.is_alive, self._members):
            if member.options in missing:
                missing.remove(member.options)
                kept.append(member)
            else:
                member.dismiss()
        if len(self.false_starts) < MAX_ATTEMPTS:
            kept += [_Member(self, options) for options in missing]
        self._members = kept

    def run(
        self,
        jobs: Sequence[Job],
        seconds: float,
        own: Callable[[Job], Done] | None,
        review: Callable[[], None],
    ) -> list[Done]:
        """Run ``jobs``, some of them by ``own`` if it is given. ``review`` adjusts the staff."""
        tickets = [_Ticket(job, seconds) for job in jobs]
        for ticket in tickets:
            self.queue.put(ticket)
        try:
            while True:
                self.stirred.clear()
                dones = [ticket.done for ticket in tickets if ticket.done]
                if len(dones) == len(tickets) or any(done.error for done in dones):
                    return dones
                review()
                if own is None and not self.size and self.false_starts:
                    raise Failure(f"its workers cannot start: {self.false_starts[-1]}")
                with contextlib.suppress(queue.Empty):
                    if own is not None:
                        ticket = self.queue.get_nowait()
                        ticket.done = own(ticket.job)
                        continue
                self.stirred.wait(0.2)
        finally:
            with contextlib.suppress(queue.Empty):
                while True:
                    self.queue.get_nowait()

    def close(self, keep: dict[str, Any] | None) -> None:
        """Let the actors go, once they have closed their environments. ``keep`` may stay."""
        members, self.false_starts = self._members, []
        self.staff(
            [m.options for m in members if m.options == keep and not m.busy and m.is_alive()]
        )
        deadline = time.monotonic() + 3
        for member in set(members) - set(self._members):
            member.join(max(deadline - time.monotonic(), 0))
            ray.kill(member.actor)

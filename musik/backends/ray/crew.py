"""The actors of one kind that work for one trial.

An actor joins in once Ray has found it room, and the trial never depends on that: its own core can
do every job. So actors can hold their CPUs without a deadlock. For the same reason a lost job is
dealt again, where Ray's retry would wait for the lost actor to be placed anew.
"""

import concurrent.futures
import itertools
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from typing import Any

import ray
from ray.exceptions import RayError

from musik.backends.deaths import Attempts, Died
from musik.backends.ray.workers import Parcel, reason
from musik.trial.clock import Expired
from musik.trial.jobs import Done

_numbers = itertools.count()


class Losses:
    """Counts the processes that each job has lost. ``warn`` tells the driver of one."""

    def __init__(self, warn: Callable[[str], object]) -> None:
        self._warn, self._attempts = warn, defaultdict[int, Attempts](Attempts)

    def outcome(self, job: int, call: "concurrent.futures.Future[Done]") -> Done | None:
        """Wait for a job. None means that its process was lost, and that it is worth redoing."""
        try:
            done = call.result()
        except RayError as error:
            done = Done(error=Died(f"its worker was lost ({reason(error)})"))
        if not isinstance(died := done.error, Died):
            return done
        if died.cause == "overdue":
            return Done(error=Expired())
        if failure := self._attempts[job].verdict(died):
            raise failure
        self._warn(f"a worker was lost, and its job is being redone: {died}")
        return None


class _Member:
    def __init__(self, kind: Any, sweep: str, options: dict[str, Any]) -> None:
        self.actor, self.options = kind.options(**options).remote(sweep), options
        self.started, self.number = self.actor.rest.remote().future(), next(_numbers)


class Crew:
    """Actors of one ``kind``, for the sweep of that name."""

    def __init__(self, kind: Any, sweep: str) -> None:
        self._kind, self._sweep = kind, sweep
        self.members: list[_Member] = []

    def staff(self, wanted: Sequence[dict[str, Any]]) -> None:
        """Have an actor with each of the ``wanted`` options, and no other."""
        missing, leaving = list(wanted), []
        for member in self.members:
            missing.remove(member.options) if member.options in missing else leaving.append(member)
        closing = [m.actor.rest.remote().future() for m in leaving if m.started.done()]
        concurrent.futures.wait(closing, timeout=5)
        for member in leaving:
            self._drop(member)
        self.members += [_Member(self._kind, self._sweep, options) for options in missing]

    def _drop(self, member: _Member) -> None:
        self.members.remove(member)
        ray.kill(member.actor)

    def run(
        self,
        jobs: Sequence[int],
        pack: Callable[[int, int], Parcel],
        own: Callable[[int], Done] | None,
        review: Callable[[], None],
        losses: Losses,
    ) -> dict[int, Done]:
        """Deal ``jobs`` in rounds: one to each actor that has started, and one to any ``own``.

        ``pack`` takes the numbers of a job and of an actor.
        """
        waiting, dones = deque(jobs), dict[int, Done]()
        while waiting and not any(done.error for done in dones.values()):
            review()
            if own is None:
                starts = [member.started for member in self.members]
                concurrent.futures.wait(starts, 1, concurrent.futures.FIRST_COMPLETED)
            ready = [m for m in self.members if m.started.done()][: len(waiting) - bool(own)]
            dealt = [(member, waiting.popleft()) for member in ready]
            calls = [m.actor.work.remote(pack(job, m.number)).future() for m, job in dealt]
            if own is not None:
                job = waiting.popleft()
                dones[job] = own(job)
            for (member, job), call in zip(dealt, calls, strict=True):
                if (done := losses.outcome(job, call)) is None:
                    self._drop(member)
                    waiting.appendleft(job)
                else:
                    dones[job] = done
        return dones

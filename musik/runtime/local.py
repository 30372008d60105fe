"""The backend that runs each job in this process, on one thread."""

import math
import signal
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import threadpool_limits

from musik.learning.batch import Batch
from musik.runtime.jobs import Done, FitJob, Job, Simulators, attempt


class _Expired(BaseException):
    """Not an Exception, so that an environment's own handlers let it through."""


@contextmanager
def _alarm(seconds: float) -> Iterator[None]:
    if math.isinf(seconds) or threading.current_thread() is not threading.main_thread():
        yield
        return

    def expire(*_: object) -> None:
        raise _Expired

    previous = signal.signal(signal.SIGALRM, expire)
    signal.setitimer(signal.ITIMER_REAL, max(seconds, 1e-3))
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)


class LocalBackend:
    """See :class:`~musik.runtime.scheduler.Backend`."""

    capacity = 1
    hosts_trials = False

    def __init__(self) -> None:
        self._simulators = Simulators()
        self._next: tuple[str, Job, list[Any], float] | None = None

    def submit(self, trial: str, job: Job, parts: list[Any], seconds: float) -> bool:
        if self._next is not None:
            return False
        self._next = trial, job, parts, seconds
        return True

    def wait(self) -> list[tuple[Job, Done]]:
        if self._next is None:
            return []
        (trial, job, parts, seconds), self._next = self._next, None
        try:
            with _alarm(seconds):
                if isinstance(job, FitJob):
                    return [(job, attempt(lambda: job.run(parts, "cpu")))]
                return [(job, self._simulators.run(trial, job))]
        except _Expired:
            return [(job, Done(error="it passed the time limit"))]

    def cancel(self, job: Job) -> None:
        self._next = None

    def fetch(self, parts: Iterable[Any]) -> list[Batch]:
        return list(parts)

    def release(self, trial: str) -> None:
        self._simulators.release(trial)


@contextmanager
def local_backend() -> Iterator[LocalBackend]:
    """One thread for BLAS too, as in a Ray worker, so that sums come out the same."""
    with threadpool_limits(1):
        yield LocalBackend()

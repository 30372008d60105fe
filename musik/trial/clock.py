"""A trial's time, and the limit on it. The limit is enforced in whichever process computes."""

import faulthandler
import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

GRACE_SECONDS = 5.0
FAULTS = 2
"""The file descriptor to which a process that is stuck writes where, as it is ended."""


class Expired(BaseException):
    """Not an Exception, so that an environment's own handlers let it through."""


def _expire(*_: object) -> None:
    raise Expired


class Clock:
    """Counts only time spent computing, so neither a queue nor a lost node uses up the limit.

    With ``fatal``, a process that is stuck in compiled code is ended shortly after the limit.
    Without a timer signal, as on Windows, that and the checks between jobs are all that stop it.
    """

    def __init__(self, limit: float, fatal: bool, spent: float = 0.0) -> None:
        self._end, self._fatal, self._spent = spent + limit, fatal and math.isfinite(limit), spent
        self._since: float | None = None
        main = threading.current_thread() is threading.main_thread()
        self._armed = math.isfinite(limit) and main and hasattr(signal, "setitimer")

    @property
    def seconds(self) -> float:
        """Counted so far."""
        return self._spent + (0.0 if self._since is None else time.perf_counter() - self._since)

    @property
    def left(self) -> float:
        """Seconds until the limit."""
        return self._end - self.seconds

    def _start(self) -> None:
        if self.left <= 0:
            raise Expired
        self._since = time.perf_counter()
        if self._armed:
            signal.setitimer(signal.ITIMER_REAL, max(self.left, 1e-3), 0.5)
        if self._fatal:
            seconds = max(self.left, 0) + GRACE_SECONDS
            faulthandler.dump_traceback_later(seconds, exit=True, file=FAULTS)

    def _stop(self) -> None:
        if self._armed:
            signal.setitimer(signal.ITIMER_REAL, 0)
        if self._fatal:
            faulthandler.cancel_dump_traceback_later()
        self._spent, self._since = self.seconds, None

    @contextmanager
    def running(self) -> Iterator[None]:
        """Count the block's time, and raise :class:`Expired` in it at the limit."""
        previous = signal.signal(signal.SIGALRM, _expire) if self._armed else None
        try:
            self._start()
            yield
        finally:
            self._stop()
            if self._armed:
                signal.signal(signal.SIGALRM, previous)

    @contextmanager
    def paused(self) -> Iterator[list[float]]:
        """Count only the seconds that are put in the list, and no more than the block took."""
        self._stop()
        began, worked = time.perf_counter(), list[float]()
        yield worked
        self._spent += min(sum(worked), time.perf_counter() - began)
        self._start()

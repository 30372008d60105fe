"""Ctrl-C, SIGTERM and SIGHUP, which all unwind the driver so that it can clean up."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_STOPS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]
_received: list[int] = []


class Stopped(KeyboardInterrupt):
    """The process got the signal ``number``."""

    def __init__(self, number: int) -> None:
        super().__init__()
        self.number = number


def check() -> None:
    """Raise again a stop that was swallowed, as compiled modules do while they are imported."""
    if _received:
        raise Stopped(_received[0])


@contextmanager
def _handled(handler: Callable[[int, Any], None]) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    # Under nohup SIGHUP is ignored, and stays so.
    stops = [n for n in _STOPS if n.name != "SIGHUP" or signal.getsignal(n) != signal.SIG_IGN]
    previous = [signal.signal(number, handler) for number in stops]
    try:
        yield
    finally:
        for number, old in zip(stops, previous, strict=True):
            signal.signal(number, old)


@contextmanager
def stoppable() -> Iterator[None]:
    """Each signal raises, and ends the block with that even if it was turned into another error."""

    def handler(number: int, frame: object) -> None:
        _received.append(number)
        check()

    with _handled(handler):
        try:
            yield
        finally:
            try:
                check()
            finally:
                _received.clear()


@contextmanager
def deferred() -> Iterator[None]:
    """Hold the signals until the block ends: half a start or a shutdown leaves daemons behind."""
    held = []
    with _handled(lambda number, frame: held.append(number)):
        yield
    if held:
        raise Stopped(held[0])

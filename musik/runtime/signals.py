"""Ctrl-C and SIGTERM, which both unwind the driver so that it can clean up."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_STOPS = (signal.SIGINT, signal.SIGTERM)


class Terminated(KeyboardInterrupt):
    """The process got SIGTERM."""


def _stop(number: int, frame: object = None) -> None:
    raise Terminated if number == signal.SIGTERM else KeyboardInterrupt


@contextmanager
def _handled(handler: Callable[[int, Any], None]) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = [signal.signal(number, handler) for number in _STOPS]
    try:
        yield
    finally:
        for number, old in zip(_STOPS, previous, strict=True):
            signal.signal(number, old)


@contextmanager
def stoppable() -> Iterator[None]:
    """Either signal raises. Ray turns what is raised inside its waits into other errors."""
    received = []

    def handler(number: int, frame: object) -> None:
        received.append(number)
        _stop(number)

    with _handled(handler):
        try:
            yield
        finally:
            if received:
                _stop(received[0])


@contextmanager
def deferred() -> Iterator[None]:
    """Hold either signal until the block ends: half a start or a shutdown leaves daemons behind."""
    received = []
    with _handled(lambda number, frame: received.append(number)):
        yield
    if received:
        _stop(received[0])

"""The backend that runs one trial at a time, in a child process on this machine."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from musik.backends.interface import Assignment, Listener
from musik.backends.isolation import hosted
from musik.backends.isolation.isolate import Host, Isolate
from musik.backends.options import ClusterOptions
from musik.backends.output import Notice
from musik.errors import Failure
from musik.trial.progress import News
from musik.usercode import values

_REPORT_SECONDS = 1.0


class _LocalHost(Host):
    """The user sees all that the trial prints, and can answer its debugger."""

    def __init__(self, assignment: Assignment, listener: Listener) -> None:
        super().__init__()
        self._assignment, self._listener = assignment, listener

    def printed(self, text: bytes) -> None:
        super().printed(text)
        self._listener.printed(self._assignment.key, text)

    def warned(self, notice: Notice) -> None:
        self._listener.warned(self._assignment.key, notice)

    def report(self, news: News, checkpoint: Any) -> None:
        self._assignment.report(news, checkpoint)

    def explain(self, failure: Failure) -> Failure:
        return failure


class LocalBackend:
    """See :class:`~musik.backends.interface.Backend`.

    A trial starts as it is submitted, so it computes while the driver writes the one before it.
    """

    def __init__(self, isolate: Isolate, options: ClusterOptions, listener: Listener) -> None:
        self._isolate, self._listener = isolate, listener
        self._station = hosted.Station(_REPORT_SECONDS, "cpu" if options.gpu_share == 0 else None)
        self._running: Assignment | None = None

    def has_room(self) -> bool:
        return self._running is None

    def submit(self, assignment: Assignment) -> None:
        if not assignment.built_in:
            self._isolate.renew()
        self._running, self._isolate.host = assignment, _LocalHost(assignment, self._listener)
        self._isolate.start(hosted.run_trial, values.pickled(assignment.work()), self._station)

    def wait(self) -> list[tuple[str, Any]]:
        assignment, self._running = self._running, None
        assert assignment is not None
        try:
            ended = self._isolate.result()
        except Failure as failure:
            ended = failure
        if isinstance(ended, Failure) or not assignment.built_in:
            self._isolate.renew()
        return [(assignment.key, ended)]


@contextmanager
def local_backend(
    isolate: Isolate, options: ClusterOptions, listener: Listener
) -> Iterator[LocalBackend]:
    """Its trials are children of ``isolate``. One that is running at the end is interrupted."""
    isolate.renew()
    usual = isolate.host
    try:
        yield LocalBackend(isolate, options, listener)
    finally:
        isolate.renew()
        isolate.host = usual

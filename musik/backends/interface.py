"""What the driver asks of a backend."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from musik.backends.output import Notice
from musik.errors import Failure
from musik.trial.jobs import Site
from musik.trial.progress import News


class Assignment(NamedTuple):
    """A trial to run.

    Attributes:
        work: Makes the function that a worker calls. It is asked again after a worker is lost, so
            that the trial goes on from its latest checkpoint.
        report: Takes the trial's news, and any checkpoint.
        prepare: What a worker may do to the result, to spare the driver that.
        built_in: It runs only MusIK's code, which keeps nothing, so it needs no process of its own.
        built_in_fits: The same, for its fits alone.
    """

    key: str
    work: Callable[[], Callable[[Site], Any]]
    report: Callable[[News, Any], None]
    prepare: Callable[[Any], Any]
    built_in: bool
    built_in_fits: bool


class Listener(Protocol):
    """Takes what trials say, by their keys. It may come after the trial's result."""

    def warned(self, key: str, notice: Notice) -> None:
        """The key is empty if the warning is no trial's."""

    def printed(self, key: str, text: bytes) -> None:
        """The next part of a trial's stdout and stderr."""


class Backend(Protocol):
    """Something that runs trials."""

    def has_room(self) -> bool:
        """Whether it should be given another trial."""

    def submit(self, assignment: Assignment) -> None:
        """Start a trial."""

    def wait(self) -> list[tuple[str, Any | Failure]]:
        """Pass on reports, and return what the trials that have ended gave. It may return none.

        A trial whose process was lost gives a :class:`~musik.backends.deaths.Died`.
        """

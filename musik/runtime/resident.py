"""A light trial resides in one actor, which runs its rollouts and its fits alike.

Its jobs take a few milliseconds, about as long as sending one. The actor reports back after each
stretch of work, so the driver still checkpoints the trial, times it and can start it elsewhere.
"""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from musik.algorithms.seam import Outcome, Position
from musik.learning.batch import Batch
from musik.runtime.jobs import Assessment, Done
from musik.runtime.local import LocalBackend
from musik.runtime.scheduler import Scheduler
from musik.runtime.session import Fitted, Progress, Session, Setup

_STRETCH_SECONDS = 2.0


@dataclass(frozen=True, eq=False)
class StretchJob:
    """With a ``setup`` it starts the trial from ``saved``. Without, it goes on where it was."""

    setup: Setup | None = None
    saved: Sequence[Progress] = ()


class Stretch(NamedTuple):
    """The value of a :class:`StretchJob`. The last four are filled in when the trial is over."""

    fraction_done: float
    progress: Progress = Progress()
    layers: dict[Position, Fitted] | None = None
    outcome: Outcome | None = None
    assessment: Assessment | None = None
    error: str | None = None


class Residents:
    """The trials that reside in this worker."""

    def __init__(self) -> None:
        self._schedulers: dict[str, Scheduler] = {}

    def run(self, trial: str, job: StretchJob) -> Done:
        """Run ``trial`` until it is over, or for a stretch."""
        end = time.monotonic() + _STRETCH_SECONDS
        if job.setup:
            self._schedulers[trial] = Scheduler(LocalBackend())
            self._schedulers[trial].add(Session(trial, job.setup, job.saved))
        elif trial not in self._schedulers:
            return Done(lost="its actor was replaced")
        scheduler = self._schedulers[trial]
        (session,) = scheduler.sessions
        while not scheduler.step():
            if time.monotonic() > end:
                return Done(Stretch(session.fraction_done, session.progress(list)))
        del self._schedulers[trial]
        result = session.layers, session.outcome, session.assessment, session.error
        return Done(Stretch(1.0, Progress(), *result))


class ResidentSession(Session):
    """The driver's side of such a trial. ``reload`` gives the stretches that have been stored."""

    def __init__(
        self,
        key: str,
        setup: Setup,
        saved: Sequence[Progress],
        reload: Callable[[], Sequence[Progress]],
    ) -> None:
        super().__init__(key, setup)
        self.seconds = max((stretch.seconds for stretch in saved), default=0.0)
        self.queue.append((StretchJob(setup, saved), []))
        self._reload, self._furthest = reload, 0.0
        self._unsaved_batches: list[tuple[Position, Batch]] = []

    @property
    def fraction_done(self) -> float:
        return self._furthest

    def start(self) -> None:
        """Its first job is already in the queue."""

    def finish(self, job: Any, done: Done) -> None:
        if done.error is not None:
            self.error = done.error
        elif done.lost is not None:
            if self._may_retry(self._furthest, done):
                self.forget()
                self.queue.append((StretchJob(self.setup, self._reload()), []))
        elif (stretch := done.value).layers is not None:
            self.layers, self.outcome, self.assessment, self.error = stretch[2:]
        else:
            self._furthest = max(self._furthest, stretch.fraction_done)
            self.unsaved += stretch.progress.fits
            self._unsaved_batches += stretch.progress.batches
            self.queue.append((StretchJob(), []))

    def progress(self, fetch: Callable[[Iterable[Any]], list[Batch] | None]) -> Progress:
        progress = Progress(tuple(self.unsaved), tuple(self._unsaved_batches), self.seconds)
        self.forget()
        return progress

    def forget(self) -> None:
        self.unsaved, self._unsaved_batches = [], []

    def close(self) -> None:
        self.queue.clear()

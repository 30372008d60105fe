"""Shares a backend among trials, with no more work in flight than it has room for."""

import math
import time
from collections.abc import Iterable
from typing import Any, Protocol

from musik.learning.batch import Batch
from musik.runtime.jobs import Done, Job
from musik.runtime.session import Session


class Backend(Protocol):
    """Something that runs jobs."""

    @property
    def capacity(self) -> int:
        """How many jobs it can run at once."""

    @property
    def hosts_trials(self) -> bool:
        """Whether a light trial should be sent to it whole (see ``resident``)."""

    def submit(self, trial: str, job: Job, parts: list[Any], seconds: float) -> bool:
        """Start ``job`` if there is room for it. It has ``seconds`` before its trial's limit."""

    def wait(self) -> list[tuple[Job, Done]]:
        """The jobs that have ended. It returns within a moment even if none has."""

    def cancel(self, job: Job) -> None:
        """Stop a job. It is not reported."""

    def fetch(self, parts: Iterable[Any]) -> list[Batch] | None:
        """The batches behind ``parts``, or None if they cannot be had now."""

    def release(self, trial: str) -> None:
        """Forget a finished trial."""


class Scheduler:
    """Older trials go first, so that trials finish steadily and few hold data at once."""

    def __init__(self, backend: Backend, time_limit: float | None = None) -> None:
        self.backend, self.time_limit = backend, time_limit or math.inf
        self.sessions: dict[Session, set[Job]] = {}
        self._owners: dict[Job, Session] = {}
        self._deadlines: dict[Session, float] = {}
        self._clock = time.perf_counter()

    def has_room(self) -> bool:
        """Whether another trial is needed to keep the backend busy."""
        return len(self.sessions) < max(self.backend.capacity, 1)

    def add(self, session: Session) -> None:
        """Take on a trial."""
        self.sessions[session] = set()
        self._deadlines[session] = session.seconds + self.time_limit
        session.spread = max(self.backend.capacity, 1)
        session.start()

    def _dispatch(self) -> None:
        spread = math.ceil(max(self.backend.capacity, 1) / max(len(self.sessions), 1))
        for session, running in self.sessions.items():
            session.spread = spread
            while session.queue and not session.finished:
                job, parts = session.queue[0]
                left = self._deadlines[session] - session.seconds
                if not self.backend.submit(session.key, job, parts, left):
                    break
                session.queue.popleft()
                running.add(job)
                self._owners[job] = session

    def step(self) -> list[Session]:
        """Run for a moment, and return the trials that have finished or failed."""
        self._dispatch()
        ended = self.backend.wait()
        now = time.perf_counter()
        for session, running in self.sessions.items():
            session.seconds += now - self._clock if running else 0.0
        self._clock = now
        for job, done in ended:
            session = self._owners.pop(job)
            self.sessions[session].discard(job)
            if not session.finished:
                session.finish(job, done)

        finished = []
        for session, running in list(self.sessions.items()):
            if session.assessment is None and session.seconds >= self._deadlines[session]:
                session.error = f"it passed the time limit of {self.time_limit:g} s"
            if session.finished:
                for job in running:
                    self.backend.cancel(job)
                    del self._owners[job]
                del self.sessions[session], self._deadlines[session]
                self.backend.release(session.key)
                session.close()
                finished.append(session)
        return finished

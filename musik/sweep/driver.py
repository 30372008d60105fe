"""The driver: runs what is missing of a sweep, and is the only process that writes results."""

import contextlib
import logging
import time
from collections.abc import Iterator

from musik.runtime import signals, user_code
from musik.runtime.local import local_backend
from musik.runtime.ray_start import ray_backend
from musik.runtime.resident import ResidentSession
from musik.runtime.scheduler import Backend, Scheduler
from musik.runtime.session import Progress, Session, Setup
from musik.sweep import checkpoints, progress, saved
from musik.sweep.agenda import Agenda, cost
from musik.sweep.rows import rows_of
from musik.sweep.schema import Row
from musik.sweep.spec import Spec
from musik.sweep.store import Store, Verdict
from musik.sweep.trial import Trial

log = logging.getLogger("musik")
_CHECKPOINT_SECONDS = 1.0
_CHECKPOINT_DUTY = 0.05  # The part of its time that the driver may spend on checkpoints.


def agenda_for(spec: Spec, trials: list[Trial], store: Store | None, repair: bool) -> Agenda:
    """What is left to do. A trial whose policy is wanted and was not kept counts as missing."""
    stored = store.verdicts(repair) if store and store.exists() else {}
    if store and spec.execution.save_policies:
        stored = {key: v for key, v in stored.items() if not v.ok or saved.is_saved(store, key)}
    return Agenda(spec, trials, stored)


def _user_references(agenda: Agenda) -> set[str]:
    names = set()
    for trial in agenda.waiting:
        entry_point = trial.source.gym_spec and trial.source.gym_spec.entry_point
        if callable(entry_point) and entry_point.__module__ != "__main__":
            entry_point = f"{entry_point.__module__}:"
        decoders = [trial.settings, *(trial.cover.decoders.values() if trial.cover else ())]
        names |= {
            trial.source.name,
            trial.reward,
            entry_point if isinstance(entry_point, str) else None,
        }
        names |= {getattr(d, "decoder", None) or getattr(d, "kind", None) for d in decoders}
    return {name for name in names if name and ":" in name}


@contextlib.contextmanager
def _backend(spec: Spec, agenda: Agenda) -> Iterator[Backend]:
    if spec.execution.backend == "local":
        with local_backend() as backend:
            yield backend
    else:
        sources = user_code.gather(_user_references(agenda))
        with ray_backend(spec.execution.cluster, sources, len(agenda.waiting)) as pool:
            yield pool


class _Driver:
    def __init__(self, spec: Spec, agenda: Agenda, store: Store | None, backend: Backend) -> None:
        self._spec, self._agenda, self._store = spec, agenda, store
        self._scheduler = Scheduler(backend, spec.execution.time_limit)
        self._running: dict[Session, Trial] = {}
        self._saved_at: dict[Session, float] = {}
        self._rest_until = 0.0
        self._work_done, self._work = 0, sum(map(cost, agenda.waiting))
        self.last_row: Row | None = None

    def _start(self, trial: Trial) -> None:
        def load() -> list[Progress]:
            return checkpoints.load(self._store, trial.id) if self._store else []

        setup = Setup(trial.instance, trial.lab(), trial.learn, trial.settings.epsilon)
        stretches = load()
        session = (
            ResidentSession(trial.id, setup, stretches, load)
            if self._scheduler.backend.hosts_trials and trial.is_light()
            else Session(trial.id, setup, stretches)
        )
        self._running[session], self._saved_at[session] = trial, session.seconds
        self._scheduler.add(session)
        if layers := {fit.position[:2] for stretch in stretches for fit in stretch.fits}:
            log.info("%s: resuming after %d checkpointed layers", trial.id, len(layers))

    def _checkpoint(self) -> None:
        for session in self._running:
            if self._store is None:
                session.forget()
            elif (
                session.unsaved and session.seconds - self._saved_at[session] >= _CHECKPOINT_SECONDS
            ):
                if (began := time.monotonic()) < self._rest_until:
                    return
                checkpoints.save(
                    self._store, session.key, session.progress(self._scheduler.backend.fetch)
                )
                self._saved_at[session] = session.seconds
                self._rest_until = began + min((time.monotonic() - began) / _CHECKPOINT_DUTY, 30)
                self._running[session] = self._running.pop(session)  # To the back of the queue.
                return

    def _finish(self, session: Session) -> Row:
        trial, agenda, store = self._running.pop(session), self._agenda, self._store
        del self._saved_at[session]
        row, layers = rows_of(trial, session)
        if store:
            with signals.deferred():
                if row["status"] == "ok" and session.outcome and self._spec.execution.save_policies:
                    saved.save(store, trial.id, row["config"], trial.spaces, session.outcome)
                store.write_trial(row, layers)
                if row["status"] == "ok":
                    checkpoints.discard(store, trial.id)
        waiting = len(agenda.waiting)
        agenda.record(trial, Verdict.of(row))
        self._work_done += cost(trial)
        if len(agenda.waiting) > waiting:  # A search has moved on to another budget.
            self._work += cost(agenda.waiting[-1])
            _write_plan(store, agenda)
        return row

    def run(self, meter: progress.Meter) -> None:
        agenda = self._agenda
        while agenda.waiting or self._running:
            while agenda.waiting and self._scheduler.has_room():
                self._start(agenda.waiting.popleft())
            for session in self._scheduler.step():
                self.last_row = self._finish(session)
                meter.finished(self.last_row, len(agenda.done), agenda.size)
            self._checkpoint()
            partial = sum(
                cost(trial) * session.fraction_done for session, trial in self._running.items()
            )
            meter.show(self._work_done + partial, self._work, len(agenda.done), agenda.size)


def _write_plan(store: Store | None, agenda: Agenda) -> None:
    if store:
        store.write_json("plan.json", {"trials": [*sorted(agenda.done), *agenda.unfinished]})


def drive(spec: Spec, trials: list[Trial]) -> tuple[Agenda, Row | None]:
    """Run the sweep. Returns its agenda, and the last row that it made, if any."""
    with signals.stoppable(), contextlib.ExitStack() as stack:
        store = (
            stack.enter_context(Store(spec.execution.out).writing()) if spec.execution.out else None
        )
        agenda = agenda_for(spec, trials, store, repair=True)
        _write_plan(store, agenda)
        if agenda.done:
            log.info(
                "%d of %d trials are already in %s",
                len(agenda.done),
                agenda.size,
                spec.execution.out,
            )
        if not agenda.waiting:
            return agenda, None
        driver = _Driver(spec, agenda, store, stack.enter_context(_backend(spec, agenda)))
        driver.run(stack.enter_context(progress.meter()))
        return agenda, driver.last_row

"""The driver: hands out what is missing of a sweep, and is the only process that writes results."""

import contextlib
import dataclasses
import logging
import time
from collections.abc import Callable, Iterator
from functools import partial

from musik import signals
from musik.backends.interface import Assignment, Backend
from musik.backends.local import local_backend
from musik.backends.ray.start import check_platform, ray_backend
from musik.errors import Failure
from musik.store import checkpoints, running
from musik.store.folder import Status, Store
from musik.store.policies import is_whole
from musik.store.schema import Row
from musik.sweep import progress
from musik.sweep.agenda import Agenda, cost
from musik.sweep.listener import OutputListener
from musik.sweep.spec import Execution, Spec
from musik.sweep.tensorboard import EventFiles
from musik.sweep.trial import Trial
from musik.sweep.work import Finished, finished, work
from musik.trial.jobs import Site
from musik.trial.progress import News
from musik.trial.run import Result
from musik.usercode import fingerprint

log = logging.getLogger("musik")
_SNAPSHOT_DUTY = 0.01  # The part of its time that the driver may spend on progress.json.


def agenda_for(spec: Spec, trials: list[Trial], store: Store | None, repair: bool) -> Agenda:
    """What is left to do. A trial whose policy is wanted and was not kept counts as missing."""
    stored = store.statuses(repair) if store and store.exists() else {}

    def whole(key: str) -> bool:
        wanted = spec.execution.save_policies
        return not (store and stored[key].ok) or is_whole(store, key, wanted, repair)

    return Agenda(spec, trials, stored, whole)


def _adopt_checkpoints(store: Store, trial: Trial) -> None:
    """Format 1 kept no digest of the user's code. Its checkpoints count if they are the newer."""
    if trial.code.digest:
        former = dataclasses.replace(trial, code=trial.code._replace(digest=None)).id
        if (began := checkpoints.began(store, former)) is not None:
            files = fingerprint.files(trial.code.references, trial.code.read)
            if files and all(file.exists() and file.stat().st_mtime < began for file in files):
                checkpoints.rename(store, former, trial.id)


@contextlib.contextmanager
def _backend(spec: Spec, agenda: Agenda, listener: OutputListener) -> Iterator[Backend]:
    if spec.execution.backend == "local":
        with local_backend(listener) as backend:
            yield backend
    else:
        cluster, limit = spec.execution.cluster, spec.execution.time_limit
        codes = {trial.code for trial in agenda.waiting}
        references = {reference for code in codes for reference in code.references}
        read = {file for code in codes for file in code.read}
        with ray_backend(cluster, references, read, limit, listener) as backend:
            yield backend


class _Driver:
    def __init__(
        self,
        spec: Spec,
        agenda: Agenda,
        store: Store | None,
        meter: progress.Meter,
        listener: OutputListener,
        events: EventFiles | None,
    ) -> None:
        self._execution, self._agenda, self._store = spec.execution, agenda, store
        self._meter, self._listener, self._events = meter, listener, events
        self._running: dict[str, Trial] = {}
        self._news: dict[str, running.Running] = {}
        self._snapshot: list[running.Running] = []
        self._snapshot_due = 0.0
        self._work_done, self._work = 0, sum(map(cost, agenda.waiting))
        self._warned = {warning for trial in agenda.waiting for warning in trial.warnings}
        self.last_row: Row | None = None

    def _work_for(self, trial: Trial) -> Callable[[Site], Finished]:
        saved = []
        if self._store:
            _adopt_checkpoints(self._store, trial)
            saved = checkpoints.load(self._store, trial.id)
        if saved:
            log.info("%s: resuming after %d checkpoints", trial.id, len(saved))
        return partial(work, trial, self._execution, saved)

    def _report(self, trial: Trial, news: News, checkpoint: bytes | None) -> None:
        if self._store and checkpoint:
            checkpoints.save(self._store, trial.id, checkpoint)
        if self._events:
            self._events.add(trial.id, news.scalars, news.first)
        self._news[trial.id] = self._news[trial.id]._replace(
            episodes_used=news.episodes_used, mean_return=news.mean_return, spent=news.spent
        )
        self._show()

    def _show(self) -> None:
        trials, now = list(self._news.values()), time.monotonic()
        partly = (cost(self._running[t.trial_id]) * t.spent for t in trials)
        done = self._work_done + sum(partly)
        self._meter.show(done, self._work, len(self._agenda.done), self._agenda.size)
        if self._store and trials != self._snapshot and now >= self._snapshot_due:
            left = self._meter.seconds_left(done, self._work)
            ends = None if left is None else time.time() + left
            running.write(self._store, running.Activity(trials, ends))
            rest = min((time.monotonic() - now) / _SNAPSHOT_DUTY, 1.0)
            self._snapshot, self._snapshot_due = trials, now + rest

    def _hand_out(self, backend: Backend) -> None:
        while self._agenda.waiting and backend.has_room():
            trial = self._agenda.waiting.popleft()
            self._running[trial.id] = trial
            self._news[trial.id] = running.Running(trial.id, trial.episodes)
            if self._store and checkpoints.began(self._store, trial.id) is None:
                self._listener.start_afresh(trial.id)
            backend.submit(
                Assignment(trial.id, partial(self._work_for, trial), partial(self._report, trial))
            )

    def _finish(self, key: str, ended: Finished | Failure) -> None:
        trial, agenda, store = self._running.pop(key), self._agenda, self._store
        if isinstance(ended, Failure):
            ended = finished(trial, self._execution, Result(ended))
        for warning in ended.warnings:
            if warning not in self._warned:
                self._warned.add(warning)
                log.warning("warning: %s", warning)
        status, self.last_row = Status.of(ended.row), ended.row
        if self._events:
            self._events.add(key, ended.scalars)
            self._events.finish(key)
        if store:
            with signals.deferred():
                store.write(ended.files)
                if status.ok:
                    checkpoints.discard(store, key)
                    store.remove(f"errors/{key}.txt")
        waiting = len(agenda.waiting)
        agenda.record(trial, status)
        self._work_done += cost(trial)
        del self._news[key]
        if len(agenda.waiting) > waiting:  # A search has moved on to another budget.
            self._work += cost(agenda.waiting[-1])
            _write_plan(store, agenda, self._execution)
        trace = f"errors/{key}.txt"
        kept = store.path / trace if store and trace in ended.files else None
        self._meter.finished(ended.row, len(agenda.done), agenda.size, kept)

    def run(self, backend: Backend) -> None:
        self._hand_out(backend)
        self._show()
        while self._running:
            ended = backend.wait()
            self._hand_out(backend)  # First, so that no core waits for the disk.
            for key, value in ended:
                self._finish(key, value)
            signals.check()
            self._hand_out(backend)
            self._show()


def _write_plan(store: Store | None, agenda: Agenda, execution: Execution) -> None:
    if store:
        trials = [*sorted(agenda.done), *agenda.unfinished]
        store.write_json("plan.json", {"trials": trials, "policies": execution.save_policies})


def _tell_of_namesakes(store: Store, agenda: Agenda) -> None:
    """Say why a sweep that looks finished or half done is starting again."""
    stored = {
        path.stem for name in ("trials", "checkpoints") for path in store.path.glob(f"{name}/*")
    }
    others = stored - agenda.done - set(agenda.unfinished)
    names = {key.rpartition("-")[0] for key in others}
    if count := sum(trial.id.rpartition("-")[0] in names for trial in agenda.waiting):
        log.info(
            "Starting afresh on %d of the trials: the stored ones differ in their settings, your "
            "code or the algorithm's revision, and are kept",
            count,
        )


def drive(spec: Spec, trials: list[Trial]) -> tuple[Agenda, Row | None]:
    """Run the sweep. Returns its agenda, and the last row that it made, if any."""
    if spec.execution.backend == "ray":
        check_platform()  # Before the folder is made.
    with contextlib.ExitStack() as stack:
        out, single = spec.execution.out, spec.cases[0].single
        store = stack.enter_context(Store(out).writing(*["run.json"] * single)) if out else None
        agenda = agenda_for(spec, trials, store, repair=True)
        _write_plan(store, agenda, spec.execution)
        if store and single:  # From now on, so that no earlier run's policy passes for this one's.
            store.write_json("run.json", {"trial_id": trials[0].id})
        events = EventFiles(store) if store and spec.execution.tensorboard else None
        if store:
            running.clear(store)
            stack.callback(running.clear, store)
        if events:
            stack.callback(events.close)
            events.add_stored(agenda.done)
        if agenda.done:
            log.info(
                "%d of %d trials are already in %s",
                len(agenda.done),
                agenda.size,
                spec.execution.out_as_given,
            )
        if not agenda.waiting:
            return agenda, None
        if store:
            _tell_of_namesakes(store, agenda)
        listener = OutputListener(
            store.path if store else None, shown=spec.execution.backend == "local"
        )
        backend = stack.enter_context(_backend(spec, agenda, listener))
        meter = stack.enter_context(progress.meter())
        driver = _Driver(spec, agenda, store, meter, listener, events)
        driver.run(backend)
        return agenda, driver.last_row

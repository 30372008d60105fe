"""The driver: hands out what is missing of a sweep, and is the only process that writes results."""

import contextlib
import logging
import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

from musik import signals
from musik.backends.deaths import Attempts, Died
from musik.backends.interface import Assignment, Backend
from musik.backends.local import local_backend
from musik.backends.ray.start import check_platform, ray_backend
from musik.errors import Failure
from musik.store import checkpoints, running
from musik.store.code import trust
from musik.store.folder import Status, Store
from musik.store.policies import is_whole
from musik.store.schema import Row
from musik.sweep import shipping
from musik.sweep.agenda import Agenda, cost
from musik.sweep.evidence import Checkpoint
from musik.sweep.examiner import Examiner
from musik.sweep.repeating.keeping import Archivist
from musik.sweep.specs.spec import Execution, Spec
from musik.sweep.trial import Trial
from musik.sweep.versions.history import History
from musik.sweep.watching import progress
from musik.sweep.watching.listener import OutputListener
from musik.sweep.watching.tensorboard import EventFiles
from musik.sweep.work import Finished, encoded, finished, work
from musik.trial.jobs import Site
from musik.trial.progress import News
from musik.trial.run import Result, out_of_time

log = logging.getLogger("musik")
_SNAPSHOT_DUTY = 0.01  # The part of its time that the driver may spend on progress.json.


def agenda_for(spec: Spec, trials: list[Trial], store: Store | None, repair: bool) -> Agenda:
    """What is left to do. A trial whose policy is wanted and was not kept counts as missing."""
    stored = store.statuses(repair) if store and store.exists() else {}

    def whole(trial: Trial) -> bool:
        key, wanted = trial.id, trial.keeps_policy(spec.execution)
        return not (store and stored[key].ok) or is_whole(store, key, wanted, repair)

    return Agenda(spec, trials, stored, whole)


class _Sweep(NamedTuple):
    """``kept`` is what the folder calls the snapshot of the user's code, if there is one."""

    spec: Spec
    agenda: Agenda
    store: Store | None
    history: History
    kept: str | None


@contextlib.contextmanager
def _backend(sweep: _Sweep, examiner: Examiner, listener: OutputListener) -> Iterator[Backend]:
    cluster = sweep.spec.execution.cluster
    if sweep.spec.execution.backend == "local":
        with local_backend(examiner.isolate, cluster, listener) as backend:
            yield backend
    else:
        examiner.isolate.renew()
        known = [name for version in sweep.history.versions.values() for name in version.inputs]
        later = (trial for tuner in sweep.agenda.tuners.values() for trial in tuner.patterns)
        trials = [*sweep.agenda.waiting, *later]
        snapshot = partial(shipping.for_workers, sweep.spec, examiner, trials, known)
        with ray_backend(cluster, snapshot, listener) as backend:
            yield backend


class _Driver:
    def __init__(
        self,
        sweep: _Sweep,
        meter: progress.Meter,
        listener: OutputListener,
        events: EventFiles | None,
    ) -> None:
        spec, agenda, self._store, self._history, self._kept = sweep
        self._execution, self._agenda = spec.execution, agenda
        self._attempts = defaultdict[str, Attempts](Attempts)
        self._meter, self._listener, self._events = meter, listener, events
        self._running: dict[str, Trial] = {}
        self._news: dict[str, running.Running] = {}
        self._snapshot: list[running.Running] = []
        self._snapshot_due = 0.0
        self._work_done, self._work = 0, agenda.work_left
        self._warned = {warning for trial in agenda.waiting for warning in trial.warnings}
        self.last_row: Row | None = None

    def _work_for(self, trial: Trial) -> Callable[[Site], Finished]:
        saved = checkpoints.load(self._store, trial.id) if self._store else []
        if saved:
            log.info("%s: resuming after %d checkpoints", trial.id, len(saved))
        kept = self._kept if self._history.is_own(trial) else None
        return partial(work, trial, self._execution, saved, kept)

    def _report(self, trial: Trial, news: News, checkpoint: Checkpoint | None) -> None:
        if self._store and checkpoint:
            self._history.learn(trial, checkpoint.evidence.reads, checkpoint.evidence.passages[0])
            checkpoints.save(self._store, trial.id, checkpoint.content)
            self._attempts[trial.id].forgive()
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
            self._submit(backend, trial)

    def _submit(self, backend: Backend, trial: Trial) -> None:
        calls = partial(self._work_for, trial), partial(self._report, trial)
        sharing = trial.lineage.built_in, trial.lineage.built_in_fits
        backend.submit(Assignment(trial.id, *calls, encoded, *sharing))

    def _outcome(self, backend: Backend, key: str, ended: Any) -> Finished | Failure | None:
        """None, if the trial lost its process and has been sent again."""
        if not isinstance(ended, Died):
            return ended
        if ended.cause == "overdue":
            late = out_of_time(self._execution.time_limit or math.inf)
            return Failure(f"{late}, {ended}", ended.trace)
        if not (failure := self._attempts[key].verdict(ended)):
            log.warning("%s: %s, and it is being redone", key, ended)
            self._submit(backend, self._running[key])
        return failure

    def _write(self, trial: Trial, ended: Finished) -> None:
        if not (store := self._store):
            return
        with signals.deferred():
            self._history.learn(trial, ended.evidence.reads)
            store.write(
                {
                    name: trust.signed_archive(x) if _may_name_code(trial, name) else x
                    for name, x in encoded(ended).files.items()
                }
            )
            if ended.row["status"] == "ok":
                self._history.finished(trial, ended.evidence.passages)
                checkpoints.discard(store, trial.id)
                store.remove(f"errors/{trial.id}.txt")

    def disown(self, trials: list[Trial]) -> None:
        """Fail these, which ran on another problem than the one that their rows name."""
        for trial in trials:
            why = Failure(f"env {trial.source.name} changed while the sweep ran; run it again")
            self._write(trial, ended := finished(trial, self._execution, Result(why)))
            self._agenda.failed.add(trial.id)
            self.last_row = ended.row
            log.error("%s", progress.summary(ended.row))

    def _finish(self, key: str, ended: Finished | Failure) -> None:
        trial, agenda, store = self._running.pop(key), self._agenda, self._store
        self._attempts.pop(key, None)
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
        self._write(trial, ended)
        if agenda.record(trial, status):  # A search has moved on.
            _write_plan(store, agenda, self._execution)
        self._work_done += cost(trial)
        if trial.search or trial.tuning:
            self._work = self._work_done + agenda.work_left
        del self._news[key]
        trace = f"errors/{key}.txt"
        kept = store.path / trace if store and trace in ended.files else None
        self._meter.finished(ended.row, len(agenda.done), agenda.size, kept)

    def run(self, backend: Backend) -> None:
        self._hand_out(backend)
        self._show()
        while self._running:
            ended = [(key, self._outcome(backend, key, value)) for key, value in backend.wait()]
            self._hand_out(backend)  # First, so that no core waits for the disk.
            for key, value in ended:
                if value is not None:
                    self._finish(key, value)
            signals.check()
            self._hand_out(backend)
            self._show()


def _may_name_code(trial: Trial, file: str) -> bool:
    return file.startswith("policies/") and not trial.lineage.built_in


def _write_plan(store: Store | None, agenda: Agenda, execution: Execution) -> None:
    if store:
        trials = [*sorted(agenda.done), *agenda.unfinished]
        store.write_json("plan.json", {"trials": trials, "policies": execution.save_policies})


def _tell_of_namesakes(store: Store, agenda: Agenda, explained: set[str]) -> None:
    """Say why a sweep that looks finished or half done is starting again."""
    stored = {
        path.stem for name in ("trials", "checkpoints") for path in store.path.glob(f"{name}/*")
    }
    others = stored - agenda.done - set(agenda.unfinished)
    names = {key.rpartition("-")[0] for key in others}
    waiting = (trial.id for trial in agenda.waiting if trial.id not in explained)
    if count := sum(key.rpartition("-")[0] in names for key in waiting):
        log.info(
            "Starting afresh on %d of the trials: the stored ones differ in their settings or "
            "the algorithm's revision, and are kept",
            count,
        )


def drive(spec: Spec, trials: list[Trial], examiner: Examiner) -> tuple[Agenda, Row | None]:
    """Run the sweep. Returns its agenda, and the last row that it made, if any."""
    if spec.execution.backend == "ray":
        check_platform()  # Before the folder is made.
    with contextlib.ExitStack() as stack:
        out, single = spec.execution.out, spec.cases[0].single
        store = stack.enter_context(Store(out).writing(*["run.json"] * single)) if out else None
        history = History(store, examiner, spec.execution.keep_trials)
        trials = list(map(history.place, trials))
        agenda = agenda_for(spec, trials, store, repair=True)
        history.declare(trials, shipping.declared(spec))
        history.save()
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
        explained = history.explain(agenda.waiting, agenda.done)
        if not agenda.waiting:
            return agenda, None
        archivist = store and Archivist(store, spec, examiner, history)
        if store and archivist:
            _tell_of_namesakes(store, agenda, explained)
            archivist.tell()
            archivist.record()
        listener = OutputListener(
            store.path if store else None, shown=spec.execution.backend == "local"
        )
        sweep = _Sweep(spec, agenda, store, history, archivist.name if archivist else None)
        given = [
            (x, trial, examiner.content(x)) for x, trial in shipping.in_settings(trials).items()
        ]
        with _backend(sweep, examiner, listener) as backend, progress.meter(trials) as meter:
            driver = _Driver(sweep, meter, listener, events)
            driver.run(backend)
        for file, trial, before in given:  # Compiled code may read one. If it changed, it is a log.
            history.learn(
                trial, {("algorithm", file)} if examiner.content(file) == before else set()
            )
        if archivist:
            archivist.record()
            driver.disown(list(history.mislabelled()))
        return agenda, driver.last_row

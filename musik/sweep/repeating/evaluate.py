"""``musik evaluate``: saved policies, judged again as trials that learn nothing.

Their problems are checked and given versions as any sweep's are, by expanding a sweep of the
algorithm ``random``. Each of its trials then lends its problem to the policies of that seed.
"""

import contextlib
import dataclasses
import hashlib
import json
import logging
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

from musik import imports, parsing, redaction, signals
from musik.algorithms.interface import Lab, Outcome
from musik.analysis.results import gather
from musik.analysis.rows.selection import Pairs
from musik.backends.interface import Assignment, Backend
from musik.backends.local import local_backend
from musik.envs.outside import arguments
from musik.envs.spaces import Spaces
from musik.errors import Failure, InputError
from musik.learning.policies import Cover
from musik.store.code import named_code
from musik.store.folder import Store, table_file
from musik.store.policies import is_saved, read_parts, read_saved
from musik.store.schema import SCHEMAS, Row, env_args
from musik.sweep.api import sweep_spec
from musik.sweep.examiner import Examiner
from musik.sweep.expansion.expand import expand
from musik.sweep.repeating import saved
from musik.sweep.specs.cases import merge
from musik.sweep.specs.options import Execution
from musik.sweep.specs.spec import Spec
from musik.sweep.trial import Trial
from musik.sweep.versions.history import History
from musik.sweep.versions.subjects import MARKS
from musik.sweep.watching import progress
from musik.sweep.watching.listener import OutputListener
from musik.sweep.work import Finished, finished, work
from musik.trial.jobs import Site
from musik.trial.run import Result, Setup
from musik.usercode.snapshot import CodeSnapshot

log = logging.getLogger("musik")
_PROBLEM = "env", "env_args", "tuple_args", "action_mask", "max_copies", "reward"
_STAND_IN = {"algorithms": "random", "episodes": 1, "backend": "local"}
_JUDGING = "target_return", "eval_episodes", "max_eval_episodes"
# What the learning was and cost stays in the row, so that a report places it as before.
_LEARNED = ["algorithm", "preset", "episodes", "steps", "planning_episodes", "episodes_used"]
_LEARNED += ["env_steps", "states_visited", "algorithm_version", "stage", "search", "candidate"]


class KeptPolicy(NamedTuple):
    """A saved policy, in a ``folder`` that has passed the check of trust.

    Attributes:
        row, spaces: Those of the trial that learned it.
        trained: What that trial had for each argument that is now given anew.
    """

    folder: Path
    row: Row
    spaces: Spaces
    trained: dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class Evaluation(Trial):
    """A trial of ``random``, in which the ``kept`` policy acts."""

    kept: KeptPolicy
    policy: Cover | None = None  # It is read where it runs.

    def config(self) -> str:
        """The policy's, with this problem and this way of judging."""
        row, now = self.kept.row, json.loads(super().config())
        then = json.loads(row["config"]).items()
        own = {key: x for key, x in then if key not in (*_PROBLEM, *_JUDGING, *MARKS)}
        own |= {key: now[key] for key in (*_PROBLEM, *_JUDGING) if key in now}
        own |= {"policy": row["trial_id"], "trained": self.kept.trained}
        own["versions"] = f"{self.lineage.problem} {row['algorithm_version']}"
        return json.dumps(own, sort_keys=True)

    @cached_property
    def id(self) -> str:
        """The policy's, with a digest of its own."""
        digest = hashlib.sha256(self.config().encode()).hexdigest()[:12]
        return f"{self.kept.row['trial_id'].rpartition('-')[0]}-{digest}"

    def setup(self, execution: Execution) -> Setup:
        """Its episodes are fresh ones."""
        return dataclasses.replace(
            super().setup(execution), draws=zlib.crc32(self.config().encode())
        )

    def learn(self, lab: Lab) -> Outcome:
        return Outcome(policy=self.policy)


def _judge(trial: Evaluation, execution: Execution, site: Site) -> Finished:
    """In a child. The policy acts on the code that the folder kept, and the problem is today's."""
    registered = trial.source.gym_spec
    for name in (registered.entry_point if registered else trial.source.name, trial.options.reward):
        if isinstance(name, str) and ":" in name:
            imports.given()[name] = imports.resolve(name)
    content = read_parts(Store(trial.kept.folder), trial.kept.row["trial_id"])
    with imports.within(named_code.kept(trial.kept.folder, content)):
        return work(dataclasses.replace(trial, policy=content["policy"]), execution, [], None, site)


def _rows(store: Store, where: Pairs) -> list[Row]:
    """Those with a policy that a report would show: the newest versions, and no tuning trial."""
    trials = gather([store.path], where=where).trials
    wanted = set(trials["stored_id"][trials["mean_return"].notna()])
    rows = (row for row in store.table("trials").to_pylist() if row["trial_id"] in wanted)
    if not (found := [row for row in rows if is_saved(store, row["trial_id"])]):
        raise InputError(
            f"{store.path} has no saved policy to judge; run its sweep with --save-policies"
        )
    if lacking := len(trials) - len(found):
        log.warning("warning: %d of the %d trials have no saved policy", lacking, len(trials))
    return found


def _problem(config: Mapping[str, Any], flags: Mapping[str, Any]) -> dict[str, Any]:
    """A trial's, as a spec's keys, but for what the ``flags`` give."""
    given, tuples = _given(flags), config.get("tuple_args", ())
    args = {key: x for key, x in config["env_args"].items() if key not in given}
    redaction.refuse_marks(args)
    keys = {key: config.get(key) for key in ("env", "reward", "max_copies", *_JUDGING)}
    if "eval_episodes" in flags:
        del keys["max_eval_episodes"]  # It may be below the new least.
    return keys | {
        "horizons": config["horizon"],
        "action_mask": "action_mask" in config or None,
        "env_args": {key: arguments.restored(x, key in tuples) for key, x in args.items()},
    }


def _given(flags: Mapping[str, Any]) -> list[str]:
    return [*flags.get("env_args", {}), *flags.get("vary_env_args", {})]


def _sweeps(
    store: Store, rows: list[Row], flags: Mapping[str, Any]
) -> Iterator[tuple[CodeSnapshot | None, list[tuple[Spec, list[KeptPolicy]]]]]:
    """Each problem's sweep and policies, by the kept code that it needs if today's will not do."""
    trust = parsing.boolean("trust", flags.get("trust", False))
    problems: dict[str, tuple[dict[str, Any], Any, list[KeptPolicy]]] = {}
    for row in rows:
        content = read_saved(store.path, row["trial_id"], trust)[1]
        config = json.loads(content["config"])  # This is signed, and the row is not.
        keys, before = _problem(config, flags), env_args(json.loads(row["config"]))
        if (name := repr((config["env_args"], keys, content.get("snapshot")))) not in problems:
            problems[name] = keys, saved.kept_environment(store, content), []
        trained = {key: before.get(key, "default") for key in _given(flags)}
        trained = {key: x for key, x in trained.items() if not redaction.marks_in({key: x})}
        problems[name][2].append(KeptPolicy(store.path.absolute(), row, content["spaces"], trained))
    sweeps: dict[str | None, tuple[Any, list[tuple[Spec, list[KeptPolicy]]]]] = {}
    for name, (keys, snapshot, policies) in problems.items():
        seeds = sorted({kept.row["seed"] for kept in policies})
        spec = sweep_spec(keys | _STAND_IN | {"seeds": seeds}, flags)
        sweeps.setdefault(snapshot and name, (snapshot, []))[1].append((spec, policies))
    return iter(sweeps.values())


def _paired(trials: list[Trial], policies: list[KeptPolicy]) -> Iterator[tuple[Trial, KeptPolicy]]:
    by_seed: dict[int, list[Trial]] = {}
    for trial in trials:
        by_seed.setdefault(trial.seed, []).append(trial)
    for kept in policies:
        for trial in by_seed[kept.row["seed"]]:
            if not kept.spaces.matches(trial.spaces):
                raise InputError(
                    f"{kept.row['trial_id']} cannot act in env {trial.source.name} with these "
                    "arguments: its observations or actions are not those that it learned on"
                )
            yield trial, kept


def _evaluation(trial: Trial, kept: KeptPolicy) -> Evaluation:
    fields = {field.name: getattr(trial, field.name) for field in dataclasses.fields(trial)}
    return dataclasses.replace(Evaluation(**fields, kept=kept), spaces=kept.spaces)


def _run(backend: Backend, trial: Evaluation, execution: Execution) -> Finished:
    unstored = dataclasses.replace(execution, out=None)
    call = partial(_judge, trial, unstored)
    alone = {"built_in": False, "built_in_fits": False}
    backend.submit(Assignment(trial.id, lambda: call, lambda *_: None, lambda x: x, **alone))
    ((_, ended),) = backend.wait()
    if isinstance(ended, Failure):
        return finished(trial, unstored, Result(ended))
    return ended


def _write(store: Store, trial: Evaluation, ended: Finished) -> Row:
    row = ended.row | {name: trial.kept.row[name] for name in _LEARNED}
    points = [{name: row[name] for name in SCHEMAS["curves"].names}] * (row["status"] == "ok")
    with signals.deferred():
        store.write(table_file("curves", trial.id, points))
        store.write(table_file("trials", trial.id, [row], ended.evidence.passages))
    return row


@signals.stoppable()
def evaluate(folder: str, where: Pairs = None, **options: Any) -> tuple[int, int]:
    """Judge the policies of ``folder`` again. Gives how many are done, and how many failed.

    ``options`` are ``out``, and those of a sweep that change the problem or the judging.
    """
    source, flags = Store.open(folder), merge(options)
    if "out" not in flags or parsing.path("out", flags["out"]).resolve() == source.path.resolve():
        raise InputError("out: give another folder for the new rows, as in --out runs/judged")
    with contextlib.ExitStack() as stack:
        checked, warned = [], OutputListener(None, shown=True).warned
        for snapshot, sweeps in _sweeps(source, _rows(source, where), flags):
            whole = Spec([spec.cases[0] for spec, _ in sweeps], execution := sweeps[0][0].execution)
            examiner = stack.enter_context(Examiner(whole, warned, snapshot))
            pairs = [x for spec, own in sweeps for x in _paired(expand(spec, examiner), own)]
            stack.enter_context(redaction.hiding({s for trial, _ in pairs for s in trial.secrets}))
            checked.append((examiner, pairs))
        every = [trial for _, pairs in checked for trial, _ in pairs]
        assert execution.out is not None
        store = stack.enter_context(Store(execution.out).writing())
        meter, listener = (
            stack.enter_context(progress.meter(every)),
            OutputListener(store.path, True),
        )
        stored, done, failed = store.statuses(repair=True), 0, 0
        for examiner, pairs in checked:
            history = History(store, examiner, keep=False)
            trials = [_evaluation(history.place(trial), kept) for trial, kept in pairs]
            history.save()
            with local_backend(examiner.isolate, execution.cluster, listener) as backend:
                for trial in trials:
                    done += 1
                    if trial.id not in stored or not stored[trial.id].ok:
                        history.learn(
                            trial, (ended := _run(backend, trial, execution)).evidence.reads
                        )
                        meter.finished(row := _write(store, trial, ended), done, len(every), None)
                        failed += row["status"] != "ok"
                    meter.show(done, len(every), done, len(every))
                    signals.check()
    return done - failed, failed

"""The driver's way to the user's code: one snapshot of it, and child processes that run it."""

import contextlib
import dataclasses
import json
import math
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self, TypeVar

from musik import imports, redaction
from musik.algorithms import ALGORITHMS
from musik.backends.isolation.isolate import Host, Isolate
from musik.backends.output import Notice
from musik.envs.builtin import PROBLEMS
from musik.envs.source import built_in
from musik.errors import Failure, InputError, is_placed
from musik.store.code.versions import Version
from musik.sweep.specs.spec import Case, Spec
from musik.sweep.trial import Trial
from musik.sweep.versions import installed
from musik.sweep.versions.subjects import Lineage, subjects_of
from musik.trial import trace
from musik.trial.clock import Clock, Expired
from musik.trial.instance import Instance
from musik.usercode import inputs, taking, values
from musik.usercode.snapshot import PACKAGE, CodeSnapshot

T = TypeVar("T")
REFERENCE_SEED = 1  # A problem's label comes from this seed, whichever seeds a sweep has.
_LEAST_SECONDS = 5.0  # For loading a module, under a time limit that is too short for any trial.
_DIGITS = 4  # Of a problem's behaviour in its label, so that CPUs of all kinds agree on it.


class TooSlow(Failure):
    """A call passed its time limit."""


class Today(NamedTuple):
    """A version as it is now. It is the user's ``own`` if any of its code is.

    A problem has an ``instance``, in which its episodes can be played at any seed.
    """

    version: Version
    own: bool
    instance: Instance | None = None

    @property
    def built_in(self) -> bool:
        """Whether only its code can change it."""
        return self.instance is None or self.instance.source.name in PROBLEMS


def _watched(role: str, limit: float, function: Callable[..., Any], *args: Any) -> Any:
    inputs.WATCHER.role = role
    try:
        with Clock(limit, fatal=True).running():
            return function(*args), inputs.WATCHER.inputs()
    except Expired:
        return TooSlow(f"it passed the time limit of {limit:g} s")
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        failure = Failure.of(error)
        raise (failure if is_placed(error) else Failure(failure.message)) from None


class _CheckHost(Host):
    def __init__(self, warned: Callable[[str, Notice], None]) -> None:
        super().__init__()
        self._warned = warned

    def warned(self, notice: Notice) -> None:
        self._warned("", notice)


def _code_of(algorithm: str, *holders: Any) -> list[str]:
    extra = ALGORITHMS[algorithm].extra if algorithm in ALGORITHMS else None
    own = [f"{extra[1].replace('-', '_')}:"] if extra else [algorithm] * (":" in algorithm)
    return own + imports.references_in(holders)


def _problem_code(env: str, reward: str | None, *holders: Any) -> list[str]:
    named = "" if built_in(env) else env.removeprefix("minigrid:")
    return [*filter(None, [named, reward]), *imports.references_in(holders)]


def _references(case: Case) -> Iterator[str]:
    for env in case.envs:
        yield from _problem_code(env, case.options[case.horizons[0]].reward, case.env_args)
    for algorithm in case.algorithms:
        yield from _code_of(algorithm, case.given_settings)


class Examiner:
    """The driver never runs the user's code itself, so nothing that it does can harm a sweep.

    Attributes:
        found: Today's versions, by the labels that they would have in a new folder.
        reads: What the user's code has been seen to read.
    """

    def __init__(
        self, spec: Spec, warned: Callable[[str, Notice], None], kept: CodeSnapshot | None = None
    ) -> None:
        """``kept`` is run in place of today's code."""
        self.isolate = Isolate(kept, _CheckHost(warned))
        self._limit = max(spec.execution.time_limit or math.inf, _LEAST_SECONDS)
        self._spec, self._kept, self._packages = spec, kept, installed.Packages()
        self.found: dict[str, Today] = {}
        self.reads: inputs.Reads = set()
        self._labels: dict[str, str] = {}
        self._loading: dict[str, inputs.Reads] = {}
        self.env_names: dict[str, str] = {}

    def __enter__(self) -> Self:
        secrets, named = self._spec.secrets, map(_references, self._spec.cases)
        references = {x for own in named for x in own if not any(s in x for s in secrets)}
        with contextlib.ExitStack() as stack:
            stack.enter_context(redaction.hiding(secrets))
            stack.enter_context(self.isolate)
            if not self._kept:
                self.isolate.adopt(taking.take(references, self._bare_call))
            self._closing = stack.pop_all()
        return self

    def __exit__(self, *error: Any) -> None:
        self._closing.__exit__(*error)

    def _bare_call(self, function: Callable[..., T], *args: Any) -> T:
        try:
            return self.call(f"your module {args[0]}", "problem", function, *args)
        finally:
            self.reads.clear()

    @property
    def snapshot(self) -> CodeSnapshot:
        """The code that all of the sweep runs on."""
        return self.isolate.snapshot

    @property
    def variables(self) -> dict[str, str | None]:
        """The environment variables that a trial has."""
        return {**os.environ, **self.snapshot.variables}

    def attempt(self, role: str, function: Callable[..., T], *args: Any, limit: float = 0) -> T:
        """``function(*args)`` in the current child. It raises ``InputError`` or ``Failure``."""
        try:
            answer = self.isolate.call(_watched, role, limit or self._limit, function, *args)
        except Failure as failure:
            overdue = getattr(failure, "cause", "") == "overdue"
            late = TooSlow(f"it passed the time limit, {failure}", failure.trace)
            raise (late if overdue else failure) from None
        if isinstance(answer, TooSlow):
            raise answer
        value, self._last_reads = answer
        self.reads |= self._last_reads
        return value

    def call(self, what: str, role: str, function: Callable[..., T], *args: Any) -> T:
        """The same in a new child. Whatever goes wrong is bad input, and is blamed on ``what``."""
        self.isolate.renew()
        try:
            value = self.attempt(role, function, *args)
        except Failure as failure:
            (error := InputError(f"{what}: {failure}")).trace = failure.trace
            raise error from None
        self._loading[what] = self._last_reads
        return value

    def content(self, name: str) -> str | None:
        """The digest of a file or a variable, as a trial would find it."""
        return inputs.content(self.snapshot.found(name), self.variables)

    def _version(self, subject: str, code: list[str], reads: inputs.Reads) -> tuple[Version, bool]:
        parts = {k: v for each in code for k, v in self.snapshot.parts.get(each, {}).items()}
        own = any(not name.startswith(PACKAGE) for name in parts)
        own |= any(":" in each[:-1] for each in code)
        found: dict[str, str | None] = dict(self._packages.fill(parts))
        for name in sorted({name for _, name in reads}):
            short = os.path.basename(name)
            found[short] = values.digest([found.get(short), self.content(name)])
        return Version(subject, found), own

    def _problem(self, subject: str, trial: Trial, repeats: bool) -> tuple[Today, Any]:
        source, passages, reads = trial.source, [], set[tuple[str, str]]()
        instance = dataclasses.replace(trial.instance, seed=REFERENCE_SEED)
        if source.name not in PROBLEMS or instance.reward:
            self.isolate.renew()
            with contextlib.suppress(Failure, InputError):  # It need not work at that seed.
                passages.append(self.attempt("problem", trace.first_episodes, instance))
                reads = self._last_reads
        typed = self.env_names.get(source.name, source.name)
        code = _problem_code(typed, instance.reward, source.values)
        version, own = self._version(subject, code, reads)
        version.parts |= installed.of_problem(source.name in PROBLEMS)
        version.passages = passages
        sums = [x for each in passages if repeats and each.repeats for x in each.takes[0][1:]]
        return Today(version, own, instance), [f"{x:.{_DIGITS}g}" for x in sums]

    def _algorithm(self, subject: str, trial: Trial) -> tuple[Today, Any]:
        code = _code_of(trial.algorithm, json.loads(subject).get("parts"))
        reads = self._loading.get(f"algorithm {trial.algorithm}", set())
        version, own = self._version(subject, code, reads)
        version.parts |= installed.of_algorithm(trial.algorithm)
        return Today(version, own), None

    def lineage(self, trial: Trial, repeats: bool) -> Lineage:
        """As in a new folder. Unless its problem ``repeats``, episodes have no part in a label."""
        subjects = subjects_of(json.loads(trial.config()))
        for side, subject in enumerate(subjects):
            if subject not in self._labels:
                today, behaviour = (
                    self._algorithm(subject, trial)
                    if side
                    else self._problem(subject, trial, repeats)
                )
                text = json.dumps([subject, today.version.parts, behaviour], sort_keys=True)
                self._labels[subject] = label = values.digest(text)[:12]
                self.found[label] = today
        labels = [self._labels[subject] for subject in subjects]
        problem, algorithm = (self.found[label] for label in labels)
        mark = {"versions": " ".join(labels)} if problem.own or algorithm.own else {}
        ours = problem.built_in and not problem.own and not algorithm.own
        return Lineage(labels[0], labels[1], json.dumps(mark), ours, not algorithm.own)

    def differing(self, today: Today, passages: Sequence[trace.Passage]) -> Iterator[trace.Passage]:
        """Those that today's problem does not play as they were.

        All are tried in one process first. One that differs there is tried in a process of its own,
        as it was recorded. If the problem crashes or hangs, it has changed.
        """
        if not passages or today.instance is None:
            return
        instances = [dataclasses.replace(today.instance, seed=each.seed) for each in passages]
        suspects: Sequence[int] = range(len(passages))
        self.isolate.renew()
        with contextlib.suppress(Failure, InputError):
            limit = self._limit * len(passages)
            suspects = self.attempt("problem", trace.differing, instances, passages, limit=limit)
        for number in suspects:
            self.isolate.renew()
            with contextlib.suppress(Failure, InputError):
                if not self.attempt(
                    "problem", trace.differs, instances[number], passages[number], True
                ):
                    continue
            yield passages[number]

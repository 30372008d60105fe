"""Matching today's versions with those that a folder has rows of."""

import collections
import dataclasses
import itertools
import json
import logging
import os
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from musik.envs.builtin import PROBLEMS
from musik.errors import InputError
from musik.store.code.versions import Register, Version
from musik.store.folder import Store, trace_of
from musik.sweep.examiner import Examiner, Today
from musik.sweep.trial import Trial
from musik.sweep.versions.subjects import MARKS, Lineage, subjects_of, title
from musik.trial.trace import Passage
from musik.usercode import inputs, values

log = logging.getLogger("musik")
_MOST_INPUTS = 256  # A data set in thousands of files is known by its first, and by its episodes.
_NAMED = 4  # Changes that one message lists.
_COLUMNS = ["trial_id", "status", "config", "problem_version", "algorithm_version"]


class _Unlabelled(NamedTuple):
    """A row of an earlier release."""

    trial_id: str
    subjects: tuple[str, str]
    mark: dict[str, str]
    written: float


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _NAMED} more" * (len(names) > _NAMED)
    return ", ".join(names[:_NAMED]) + more


def _moved(name: str, folder: str) -> str:
    """Where an input is now, if the project was moved or copied as a whole."""
    if not (folder and Path(name).is_relative_to(folder)):
        return name
    return str(moved) if (moved := Path.cwd() / Path(name).relative_to(folder)).exists() else name


class History:
    """Without a ``store`` there is none, and each version is the first."""

    def __init__(self, store: Store | None, examiner: Examiner, keep: bool) -> None:
        """With ``keep``, edits that no episode shows are taken to be harmless."""
        self._store, self._examiner, self._keep = store, examiner, keep
        self._register = Register.read(store) if store else Register()
        self._known = collections.defaultdict[str, list[str]](list)  # By subject, oldest first.
        for label, version in self._register.versions.items():
            self._known[version.subject].append(label)
        self._today: dict[str, Today] = {}
        self._lineages: dict[Lineage, Lineage] = {}
        self._labels: dict[str, str] = {}
        self._causes: dict[str, str] = {}
        self._passages = collections.defaultdict[str, dict[str, Passage]](dict)
        self._unlabelled: list[_Unlabelled] = []
        self._new = collections.defaultdict[str, list[tuple[Trial, list[Passage]]]](list)
        for file, table in store.scan("trials", _COLUMNS) if store and store.exists() else ():
            for row in table.to_pylist() if table is not None else ():
                if row["problem_version"] and row["status"] == "ok":
                    self._add_passages(row["problem_version"], trace_of(table))
                elif not row["problem_version"] and row["config"]:
                    config = json.loads(row["config"])
                    mark = {key: config[key] for key in MARKS if key in config}
                    old = row["trial_id"], subjects_of(config), mark, file.stat().st_mtime
                    self._unlabelled.append(_Unlabelled(*old))

    def _add_passages(self, label: str, stored: Iterable[Sequence[object]]) -> None:
        for passage in map(Passage.of, stored):
            self._passages[label][repr(passage)] = passage

    def _misbehaviour(self, label: str, today: Today) -> str | None:
        """How a problem's episodes show that it is not the version ``label``, if they do."""
        self._add_passages(label, self._register.versions[label].passages)
        passages = list(self._passages[label].values())
        differing = next(self._examiner.differing(today, passages), None)
        return differing and f"what it does with seed {differing.seed}"

    def _edits(self, version: Version, today: Today) -> list[str]:
        parts, found = today.version.parts, []
        if parts not in (version.parts, *(edit["parts"] for edit in version.kept)):
            found = sorted({name for name, _ in parts.items() ^ version.parts.items()})
        read = {_moved(name, version.folder): then for name, then in version.inputs.items()}
        changed = [name for name, then in read.items() if self._examiner.content(name) != then]
        named = {os.path.basename(name) for name in changed}
        return [name for name in found if name not in named] + changed

    def _refresh(self, version: Version) -> None:
        names = [_moved(name, version.folder) for name in version.inputs]
        version.inputs = {name: self._examiner.content(name) for name in names}
        version.folder, version.used = os.getcwd(), time.time()

    def _match(self, today: Today) -> tuple[str | None, str]:
        """The stored version that today's is, or else what has changed since the newest."""
        versions, causes = self._register.versions, []
        known = sorted(self._known[today.version.subject], key=lambda x: -versions[x].used)
        edits = {label: self._edits(versions[label], today) for label in known}
        for label in known:
            # What is built in reads nothing, so with the same code it behaves the same.
            cause = edits[label] or (not today.built_in and self._misbehaviour(label, today))
            if not cause:
                return label, ""
            causes.append(cause if isinstance(cause, str) else _listed(cause))
        if not (known and self._keep):
            return None, causes[0] if causes else ""
        newest, name = versions[label := known[0]], title(today.version.subject)
        if cause := self._misbehaviour(label, today) if edits[label] else causes[0]:
            raise InputError(
                f"keep_trials: the change to {name} is not harmless: it alters {cause}"
            )
        newest.kept.append({"time": time.time(), "changed": edits[label], "parts": newest.parts})
        newest.parts = today.version.parts
        log.info("%s has changed (%s), and its trials are kept, as you asked", name, causes[0])
        return label, ""

    def _label(self, found: str) -> str:
        """``found`` is the label that today's version would have in a new folder."""
        if found not in self._labels:
            today, versions = self._examiner.found[found], self._register.versions
            label, cause = self._match(today)
            if label is None:
                others = (values.digest([found, number])[:12] for number in itertools.count(1))
                label = next(x for x in itertools.chain([found], others) if x not in versions)
                versions[label], self._causes[label] = today.version, cause
                self._known[today.version.subject].append(label)
            self._refresh(versions[label])
            self._labels[found], self._today[label] = label, today
        return self._labels[found]

    def _adopt(self, rows: Iterable[_Unlabelled], side: int, label: str) -> None:
        for row in rows:
            labels = self._register.adopted.setdefault(row.trial_id, [None, None])
            labels[side] = labels[side] or label

    def _mark(self, labels: tuple[str, str]) -> dict[str, str]:
        """Old rows of what is built in count as its first version here; others, only if kept."""
        versions, marks = self._register.versions, self._register.marks
        subjects = tuple(versions[label].subject for label in labels)
        own = [self._today[label].own for label in labels]
        for side, label in enumerate(labels):
            first = self._known[subjects[side]][0]
            built_in = side or json.loads(subjects[0])["env"] in PROBLEMS
            rows = (row for row in self._unlabelled if row.subjects[side] == subjects[side])
            if label == first and not own[side]:
                self._adopt((row for row in rows if built_in or not row.mark), side, label)
        rivals = set(itertools.product(*(self._known[each] for each in subjects))) - {labels}
        taken = [marks.get(" ".join(rival)) for rival in rivals]
        earlier = [row for row in self._unlabelled if row.subjects == subjects]
        if self._keep and earlier:
            mark = max(earlier, key=lambda row: row.written).mark
            if mark not in taken:
                for side, label in enumerate(labels):
                    self._adopt((row for row in earlier if row.mark == mark), side, label)
                return mark
        usual = {"versions": " ".join(labels)} if any(own) or {} in taken else {}
        return marks.get(" ".join(labels), usual)

    def place(self, trial: Trial) -> Trial:
        """``trial``, as it is called in this folder."""
        if (found := trial.lineage) not in self._lineages:
            labels = self._label(found.problem), self._label(found.algorithm)
            mark = self._register.marks[" ".join(labels)] = self._mark(labels)
            placed = found._replace(problem=labels[0], algorithm=labels[1], mark=json.dumps(mark))
            self._lineages[found] = placed
        placed = self._lineages[found]
        return trial if placed == found else dataclasses.replace(trial, lineage=placed)

    def is_own(self, trial: Trial) -> bool:
        """Whether any of its code is the user's."""
        return any(self._today[label].own for label in trial.lineage[:2])

    def explain(self, waiting: Iterable[Trial], done: set[str]) -> set[str]:
        """Say what has changed, and what runs again. Gives the ids of the trials that it covers."""
        groups, covered = collections.defaultdict[str, set[str]](set), set[str]()
        old = {row.subjects for row in self._unlabelled if row.mark or row.trial_id not in done}
        for trial in waiting:
            labels = trial.lineage[:2]
            subjects = tuple(self._register.versions[label].subject for label in labels)
            for label, subject in zip(labels, subjects, strict=True):
                if cause := self._causes.get(label):
                    groups[f"{title(subject)} has changed ({cause})"].add(trial.id)
            if subjects in old and "versions" in trial.lineage.mark:
                lack = (
                    "an earlier release kept no trace or code of it, so its rows cannot be checked"
                )
                groups[f"{title(subjects[not self._today[labels[0]].own])}: {lack}"].add(trial.id)
        for text, ids in groups.items():
            log.info(
                "%s. %d trials will run; the old rows stay, apart from the new. If the change is "
                "harmless, --keep-trials keeps them",
                *(text, len(ids)),
            )
            covered |= ids
        if count := len(done & {row.trial_id for row in self._unlabelled}):
            log.info(
                "%d trials are from an earlier release, which kept no trace or code to check them "
                "by; they count as they are",
                count,
            )
        return covered

    def save(self) -> None:
        """Write ``versions.json``."""
        if self._store:
            self._register.write(self._store)

    def learn(self, trial: Trial, reads: inputs.Reads, first: Passage | None = None) -> None:
        """Note what a trial has read and, if it is unfinished, its ``first`` episodes."""
        problem, algorithm = (self._register.versions[label] for label in trial.lineage[:2])
        unseen = first and all(first.seed != seed for seed, *_ in problem.passages)
        if changed := unseen and not self._today[trial.lineage.problem].built_in:
            problem.passages.append(first)
        for role, name in sorted(reads):
            known = (problem if role == "problem" else algorithm).inputs
            if name not in known and len(known) < _MOST_INPUTS:
                known[name], changed = self._examiner.content(name), True
        if changed:
            self.save()

    def declare(self, trials: Iterable[Trial], files: Sequence[Path]) -> None:
        """The user says that their code reads these ``files``."""
        for trial in {trial.lineage: trial for trial in trials}.values() if files else ():
            role = "algorithm" if self._today[trial.lineage.problem].built_in else "problem"
            self.learn(trial, {(role, str(file)) for file in files})

    def finished(self, trial: Trial, passages: list[Passage]) -> None:
        """Note a new row, for :meth:`mislabelled`."""
        if passages and not self._today[trial.lineage.problem].built_in:
            self._new[trial.lineage.problem].append((trial, passages))

    def mislabelled(self) -> Iterator[Trial]:
        """If a problem has changed during the sweep, the trials that may have met its new form."""
        for label, new in self._new.items():
            version, today = self._register.versions[label], self._today[label]
            if len(new) == 1 and label in self._causes:  # There is no row for it to be mixed with.
                continue
            before = list(map(Passage.of, version.passages[:1]))
            changed = any(self._examiner.differing(today, before))
            if changed or self._edits(version, today):
                now = [p for _, passages in new for p in passages]
                gone = set(map(id, self._examiner.differing(today, now)))
                if changed or gone:
                    yield from (trial for trial, own in new if set(map(id, own)) - gone)

    @property
    def versions(self) -> Mapping[str, Version]:
        """Those of this sweep, by label."""
        return {label: self._register.versions[label] for label in self._today}

"""The data files and environment variables that go with a snapshot's code to Ray's workers."""

import contextlib
import dataclasses
import logging
import os
import re
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

from musik.errors import InputError, MusikError
from musik.sweep.examiner import Examiner
from musik.sweep.specs.spec import Spec
from musik.sweep.trial import Trial
from musik.trial import trace
from musik.trial.instance import Instance
from musik.usercode import inputs
from musik.usercode.snapshot import CodeSnapshot

log = logging.getLogger("musik")
MAX_BYTES = 100 << 20
_LONGEST_NAME = 255
_PRIVATE = re.compile(
    r"^\.|\.(env|pem|key|p12|pfx)$|secret|credential|token|passw|^id_[a-z0-9]+$|service.?account",
    re.IGNORECASE,
)


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts(item)
    elif isinstance(value, str):
        yield value


def declared(spec: Spec) -> list[Path]:
    """The files of ``--data``."""
    found = (f for path in spec.execution.data for f in (path, *sorted(path.rglob("*"))))
    return [file for file in found if file.is_file()]


def named(spec: Spec, snapshot: CodeSnapshot) -> set[Path]:
    """The files that an argument or the code names outright. Compiled code reads those unseen.

    One that looks private is left out, unless it is seen to be read or is declared.
    """
    given = [text for case in spec.cases for text in _texts([case.env_args, case.given_settings])]
    folders = {Path.cwd(), *(source.path.parent for source in snapshot.modules.values())}
    folders |= {Path(text).absolute() for text in given if os.path.isdir(text)}
    names = {x for x in (*given, *snapshot.texts) if len(x) < _LONGEST_NAME and "." in x}
    places = {
        os.path.join(folder, x)
        for folder in folders
        for x in names | {x.lstrip("/") for x in names}
    }
    files = (Path(os.path.abspath(place)) for place in places if os.path.isfile(place))
    public = (file for file in files if not _PRIVATE.search(file.name) and file.suffix != ".py")
    return set(filter(inputs.is_data, public)) if snapshot.parts else set()


def in_settings(trials: Iterable[Trial]) -> dict[str, Trial]:
    """The files that settings of the user's algorithms name, each with a trial that has it."""
    own = {id(trial.settings): trial for trial in trials if not trial.lineage.built_in_fits}
    texts = ((text, trial) for trial in own.values() for text in _texts(vars(trial.settings)))
    return {os.path.abspath(text): trial for text, trial in texts if os.path.isfile(text)}


def _play(instances: list[Instance]) -> None:
    for instance in instances:
        trace.first_episodes(instance)


def _see_every_seed(examiner: Examiner, trials: Iterable[Trial]) -> None:
    """A problem that reads one file may read another for each seed."""
    if any(role == "problem" and name[0] != "$" for role, name in examiner.reads):
        instances = {(trial.lineage.problem, trial.seed): trial.instance for trial in trials}
        for instance in instances.values():
            with contextlib.suppress(MusikError):
                examiner.attempt("problem", _play, [instance])
        examiner.isolate.renew()


def _contents(snapshot: CodeSnapshot, files: Collection[Path]) -> dict[Path, bytes | Path]:
    room = MAX_BYTES - len(snapshot.objects) - sum(len(s.text) for s in snapshot.modules.values())
    if room < 0:
        raise InputError(
            f"your code exceeds {MAX_BYTES >> 20} MiB; install it on the nodes instead"
        )
    sent: dict[Path, bytes | Path] = {}
    for size, file in sorted((os.path.getsize(snapshot.found(str(f))), f) for f in files):
        if size <= room:
            sent[file], room = Path(snapshot.found(str(file))).read_bytes(), room - size
        else:
            log.warning(
                "warning: %s is not sent to the nodes, as the limit is %d MiB in all; put it at "
                "the same path on every node",
                *(file, MAX_BYTES >> 20),
            )
    return sent


def for_workers(
    spec: Spec, examiner: Examiner, trials: Iterable[Trial], known: Iterable[str], remote: bool
) -> CodeSnapshot:
    """The snapshot with what its code reads. ``known`` is what earlier trials have read.

    Workers that are not ``remote`` find the files where they are.
    """
    snapshot, variables = examiner.snapshot, examiner.variables
    if remote:
        _see_every_seed(examiner, trials)
    read = {*known, *(name for _, name in examiner.reads)}
    files = {Path(name) for name in read if name[0] != "$"} | {*snapshot.data, *declared(spec)}
    files = {f for f in files | named(spec, snapshot) if os.path.isfile(snapshot.found(str(f)))}
    wanted = {name[1:] for name in read if name[0] == "$"} | (snapshot.texts & variables.keys())
    data: dict[Path, bytes | Path] = {file: Path(snapshot.found(str(file))) for file in files}
    if remote:
        data = _contents(snapshot, files)
        if data:
            log.info("Sent to the nodes with your code: %s", ", ".join(sorted(map(str, data))))
    sent = {name: variables.get(name) for name in wanted if inputs.is_portable(name)}
    return dataclasses.replace(snapshot, data=data, variables=sent, base=None)

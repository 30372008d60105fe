"""``musik rerun``: every sweep that wrote to a folder, again, from what the folder holds."""

import dataclasses
import json
import logging
import os
import re
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from musik import parsing, redaction
from musik.errors import InputError
from musik.store.code import named_code, snapshots, source_secrets, trust
from musik.store.code.snapshots import KeptSweep
from musik.store.folder import Store
from musik.store.schema import Row
from musik.sweep import api
from musik.sweep.repeating.keeping import DECISIVE, decoded
from musik.sweep.specs.cases import Written, merge, naming
from musik.sweep.specs.spec import Spec, parse_case, parse_execution
from musik.sweep.versions import installed
from musik.sweep.versions.subjects import unmarked
from musik.usercode import inputs
from musik.usercode.snapshot import CodeSnapshot
from musik.usercode.sources import Source
from musik.version import package_versions

log = logging.getLogger("musik")
_MARK = re.compile(r"<secret-\w+>")
_FLAGS = {"env_args": "--env-arg", "vary_env_args": "--env-arg", "set": "--set"}
# These columns say when, where or under which name a trial ran, and not what it found.
_CIRCUMSTANCES = {"trial_id", "config", "wall_seconds", "error", "notes"}
_CIRCUMSTANCES |= {"problem_version", "algorithm_version"}


class Comparison(NamedTuple):
    """Of the old folder's rows: how many came out the same, and why each of the others did not."""

    same: int
    differing: dict[str, str]


class _Secrets:
    """Those that the user has given again, each as ``KEY=VALUE``.

    Attributes:
        renamed: The mark of each secret that stands in for another, by the other's.
    """

    def __init__(self, given: Iterable[str]) -> None:
        self._given = [x for each in given for x in merge({"env_args": each})["env_args"].items()]
        self.renamed: dict[str, str] = {}

    def restored(self, name: str, stored: Any) -> Any:
        """A value that is called ``name``, with its secrets. A mark stays where none was given."""
        if not redaction.marks_in({name: stored}):
            return stored
        offered = [value for key, value in self._given if key == name]
        marked = [redaction.redact({name: value})[name] for value in offered]
        if stored in marked:
            return offered[marked.index(stored)]
        if len(offered) == 1:
            marks = (_MARK.findall(json.dumps(each)) for each in (stored, marked[0]))
            self.renamed |= dict(zip(*marks, strict=False))
            return offered[0]
        return stored

    def in_code(self, text: bytes) -> bytes:
        """A module, with those that it spelled out. Any that is lacking is asked for."""
        for secret in (x for pair in self._given for x in redaction.secrets_in(dict([pair]))):
            text = text.replace(redaction.scrub(secret, [secret]).encode(), secret.encode())
        for named in source_secrets.texts(text):
            redaction.refuse_marks({name or "key": value for name, value in named.items()})
        return text


def _spec(sweep: KeptSweep, secrets: _Secrets, flags: Mapping[str, Any]) -> Spec:
    how = {key: sweep.content["execution"].get(key) for key in DECISIVE}
    execution = parse_execution(merge(how, flags), sweep.content["backend"])
    cases = []
    for case in sweep.content["cases"]:
        values = decoded(case["values"])
        for key, flag in _FLAGS.items():
            for name, stored in values.get(key, {}).items():
                axis = isinstance(stored, list) and key != "env_args"
                found = [secrets.restored(name, each) for each in (stored if axis else [stored])]
                values[key][name] = found if axis else found[0]
            redaction.refuse_marks(values.get(key, {}), flag)
        if values.get("cover") == ".":
            values["cover"] = execution.out
        with naming(case["label"]):
            parsed = parse_case(
                Written(values, {}, frozenset(case["inherited"])), case["label"], {}
            )
        cases.append(dataclasses.replace(parsed, single=case["single"]))
    return Spec(cases, execution)


def _data(sweep: KeptSweep, offered: Sequence[Path], missing: set[str]) -> dict[Path, bytes | Path]:
    """Where each file is now: among those ``offered``, or else where it was."""
    found: dict[Path, bytes | Path] = {}
    for name, digest in (dict.fromkeys(sweep.content["named"]) | sweep.content["data"]).items():
        places = [file for file in (*offered, Path(name)) if file.name == Path(name).name]
        if not (places := [file for file in places if file.is_file()]):
            missing.update([name] * bool(digest))
        elif same := [file for file in places if inputs.content(str(file)) == digest or not digest]:
            found[Path(name)] = same[0]
        else:
            log.warning("warning: %s is not as it was when the trials read it", places[0])
            found[Path(name)] = places[0]
    return found


def _snapshot(
    store: Store, sweep: KeptSweep, secrets: _Secrets, offered: Sequence[Path], missing: set[str]
) -> CodeSnapshot:
    kept, variables = snapshots.load(store, sweep.snapshot), dict(sweep.content["variables"])
    for name in redaction.marks_in(variables):
        if name not in os.environ:
            raise InputError(f"{name}: a secret is kept in no file, so set that variable again")
        variables[name] = os.environ[name]
    imported = {
        Path(name): secrets.in_code(text.encode(errors="surrogateescape"))
        for name, text in sweep.content["code"].items()
    }
    return dataclasses.replace(
        kept,
        modules={name: Source(x.path, secrets.in_code(x.text)) for name, x in kept.modules.items()},
        data=_data(sweep, offered, missing) | imported,
        variables=variables,
    )


def _require_trust(store: Store, sweep: KeptSweep) -> None:
    kept, content = snapshots.load(store, sweep.snapshot), sweep.content
    names = named_code.within([case["values"] for case in content["cases"]]) | kept.modules.keys()
    if kept.objects or kept.changes or any(content[key] for key in ("code", "data", "variables")):
        names = names or {"a snapshot"}
    if names and not sweep.signed:
        raise trust.refusal(sweep.file, names)


def _version_gaps(sweep: KeptSweep) -> Iterator[str]:
    for name, then in sweep.content["packages"].items():
        if (now := package_versions().get(name, "missing")) != then:
            yield f"{name} is {now}, and was {then}"
    if changed := installed.changed(sweep.content["installed"]):
        yield f"{', '.join(changed[:3])}{' and more' * (len(changed) > 3)} changed"


def _rows(store: Store) -> dict[str, Row]:
    return {row["trial_id"]: row for row in store.table("trials").to_pylist()}


def _difference(old: Row, new: Row) -> str:
    if "failed" in (old["status"], new["status"]):
        same = old["status"] == new["status"]
        return (
            ""
            if same
            else f"it failed {'then' if old['error'] else 'now'}: {old['error'] or new['error']}"
        )
    names = (key for key in old if key not in _CIRCUMSTANCES and repr(old[key]) != repr(new[key]))
    first = sorted(names, key=lambda key: key != "mean_return")[:3]
    return "; ".join(f"{key} was {old[key]}, and is {new[key]}" for key in first)


def _compare(
    old: Mapping[str, Row],
    new: Mapping[str, Row],
    runs: Sequence[tuple[KeptSweep, set[str]]],
    renamed: Mapping[str, str],
) -> Comparison:
    """A row is matched by its configuration, within a sweep that had its versions."""
    made = [(sweep, {unmarked(new[key]["config"]): new[key] for key in ids}) for sweep, ids in runs]
    differing = {}
    for key, row in old.items():
        config = unmarked(_MARK.sub(lambda mark: renamed.get(mark[0], mark[0]), row["config"]))
        labels = {row["problem_version"], row["algorithm_version"]}
        twins = (
            own.get(config) for sweep, own in made if labels <= sweep.content["versions"].keys()
        )
        if (twin := next(filter(None, twins), None)) is None:
            differing[key] = "it was not run again, as the folder has no snapshot or spec of it"
        elif difference := _difference(row, twin):
            differing[key] = difference
    return Comparison(len(old) - len(differing), differing)


def rerun(folder: str, secrets: Sequence[str] = (), **options: Any) -> Comparison:
    """``options`` say how to run, as for a sweep. Whatever is lacking is asked for at the start."""
    store, flags, given = Store.open(folder), merge(options), _Secrets(secrets)
    if "out" not in flags or parsing.path("out", flags["out"]).resolve() == store.path.resolve():
        raise InputError("out: give a new folder for the rows, as in --out runs/again")
    how, missing = parse_execution(flags, "local"), set[str]()
    offered = [f for path in how.data for f in (path, *sorted(path.rglob("*"))) if f.is_file()]
    flags.pop("data", None)
    try:
        sweeps = sorted(snapshots.sweeps(store), key=lambda sweep: sweep.content["began"])
        for sweep in () if how.trust else sweeps:
            _require_trust(store, sweep)
        plans = [
            (_spec(x, given, flags), _snapshot(store, x, given, offered, missing)) for x in sweeps
        ]
        gaps = dict.fromkeys(gap for sweep in sweeps for gap in _version_gaps(sweep))
    except (KeyError, TypeError, AttributeError, json.JSONDecodeError) as error:
        raise InputError(f"{store.path / snapshots.FOLDER} is damaged: {error!r}") from None
    if not sweeps:
        raise InputError(
            f"{store.path} cannot be run again: it lacks {snapshots.FOLDER}/, with the spec and "
            "the code of its sweeps, which neither `musik evaluate` nor a release before 0.4 "
            "writes. Its rows are intact"
        )
    if missing:
        raise InputError(
            f"the trials read data that the folder does not hold: {', '.join(sorted(missing))}. "
            "Give each file, or a folder that has them, with --data PATH"
        )
    for gap in gaps:
        log.warning("warning: %s, so rows may differ", gap)
    runs = []
    for sweep, (spec, snapshot) in zip(sweeps, plans, strict=True):
        with tempfile.TemporaryDirectory(prefix="musik-") as scratch:
            runs.append((sweep, api.run(spec, snapshot.unpacked(Path(scratch, "files")))[0].done))
    assert how.out is not None
    return _compare(_rows(store), _rows(Store(how.out)), runs, given.renamed)

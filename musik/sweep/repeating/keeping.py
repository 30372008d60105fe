"""What a folder keeps of a sweep, so that ``musik rerun`` can run it again."""

import logging
import os
import time
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from musik import redaction
from musik.arrays import as_array, is_tensor
from musik.options import declared
from musik.store.code import named_code, snapshots
from musik.store.code.source_secrets import scrubbed
from musik.store.folder import Store
from musik.sweep import shipping
from musik.sweep.examiner import Examiner
from musik.sweep.specs.options import Execution
from musik.sweep.specs.spec import Case, Spec
from musik.sweep.versions import installed
from musik.sweep.versions.history import History
from musik.version import package_versions

log = logging.getLogger("musik")
DECISIVE = "save_policies", "keep_trials", "time_limit"
"""The options of a sweep as a whole that bear on what it writes."""

_LISTED = 8


def encoded(value: Any) -> Any:
    """As JSON that :func:`decoded` turns back, tuples and arrays too."""
    if isinstance(value, dict) and all(type(key) is str and key[:1] != "$" for key in value):
        return {key: encoded(item) for key, item in value.items()}
    if isinstance(value, dict):
        return {"$dict": [encoded(list(item)) for item in value.items()]}
    if isinstance(value, list | range | set | tuple):
        items = list(map(encoded, value))
        return {"$tuple": items} if isinstance(value, tuple) else items
    if is_tensor(value) or isinstance(value, np.ndarray):
        array = as_array(value)
        return {"$tensor" if is_tensor(value) else "$array": [array.tolist(), array.dtype.str]}
    value = value.item() if isinstance(value, np.generic) else value
    return str(value) if isinstance(value, PurePath) else value


def decoded(value: Any) -> Any:
    """What :func:`encoded` was given."""
    match value:
        case {"$dict": items}:
            return dict(map(decoded, items))
        case {"$tuple": items}:
            return tuple(map(decoded, items))
        case {"$array": [entries, dtype]}:
            return np.array(entries, dtype)
        case {"$tensor": [entries, dtype]}:
            import torch

            return torch.from_numpy(np.array(entries, dtype))
        case dict():
            return {key: decoded(item) for key, item in value.items()}
    return list(map(decoded, value)) if isinstance(value, list) else value


def _case(case: Case, store: Store) -> dict[str, Any]:
    values = {
        key: x
        for key, x in case.written.items()
        if key not in (*declared(Execution), "case", "only")
    }
    for key in {"vary_env_args", "set"} & values.keys():  # Each value has a mark of its own.
        values[key] = {
            name: [redaction.redact({name: encoded(x)})[name] for x in axis]
            if isinstance(axis, list)
            else redaction.redact({name: encoded(axis)})[name]
            for name, axis in values[key].items()
        }
    plain = {key: x if key in ("vary_env_args", "set") else encoded(x) for key, x in values.items()}
    plain["env_args"] = redaction.redact(plain.get("env_args", {}))
    if case.cover:
        own = case.cover.resolve() == store.path.resolve()
        plain["cover"] = "." if own else str(case.cover.absolute())
    return {
        "label": case.label,
        "single": case.single,
        "inherited": sorted(case.inherited),
        "values": plain,
    }


def _listed(what: str, names: list[str]) -> str:
    more = f" and {len(names) - _LISTED} more" * (len(names) > _LISTED)
    return f"{what} {', '.join(names[:_LISTED])}{more}" * bool(names)


class Archivist:
    """Writes a sweep's snapshot, and then its record.

    Attributes:
        name: The snapshot's, if it has any code of the user's.
    """

    def __init__(self, store: Store, spec: Spec, examiner: Examiner, history: History) -> None:
        self._store, self._spec, self._examiner, self._history = store, spec, examiner, history
        self._packed, self._began = snapshots.pack(examiner.snapshot), time.time()
        self.name = (
            self._packed.name if len(self._packed.files) > 1 or examiner.snapshot.objects else None
        )
        snapshots.keep(store, self._packed)

    def _read(self) -> list[str]:
        known = (name for version in self._history.versions.values() for name in version.inputs)
        return sorted({*known, *(name for _, name in self._examiner.reads)})

    def tell(self) -> None:
        """List what the snapshot took."""
        snapshot, read = self._examiner.snapshot, self._read()
        taken = [
            _listed("the modules", sorted(snapshot.modules)),
            "objects from your program" * bool(snapshot.objects or snapshot.changes),
            _listed("digests of", [os.path.basename(name) for name in read]),
        ]
        if any(taken):
            folder = Path(
                self._spec.execution.out_as_given or "", snapshots.FOLDER, self._packed.name
            )
            log.info("Snapshot in %s: %s", folder, "; ".join(filter(None, taken)))

    def record(self) -> None:
        """Write the sweep's record, with all that its trials are known to have read so far."""
        examiner, read, code = self._examiner, self._read(), {}
        files = [name for name in read if name[0] != "$" and examiner.content(name)]
        for name in (
            file for file in files if file.endswith(".py")
        ):  # Imported by a computed name.
            text = scrubbed(Path(examiner.snapshot.found(name)).read_bytes())
            code[name] = text.decode(errors="surrogateescape")
        variables = {name[1:]: examiner.variables.get(name[1:]) for name in read if name[0] == "$"}
        key = {
            "cases": [_case(case, self._store) for case in self._spec.cases],
            "execution": {name: getattr(self._spec.execution, name) for name in DECISIVE},
            "versions": {label: x.subject for label, x in self._history.versions.items()},
        }
        content = key | {
            "began": self._began,
            "backend": self._spec.execution.backend,
            "data": {name: examiner.content(name) for name in files if name not in code},
            "named": sorted(map(str, shipping.named(self._spec, examiner.snapshot))),
            "code": code,
            "variables": redaction.redact(variables),
            "packages": package_versions(),
            "installed": {
                name: digest
                for version in self._history.versions.values()
                for name, digest in installed.among(version.parts).items()
            },
        }
        own = bool(examiner.snapshot.parts or named_code.within(key["cases"]))
        snapshots.keep_sweep(self._store, self._packed.name, key, content, sign=own)

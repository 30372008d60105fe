"""The code that a stored file names, and the copy of it that a saved policy acts on."""

import dataclasses
import json
from collections.abc import Callable, Iterator, Mapping
from os import PathLike
from typing import Any

from musik import imports
from musik.envs.spaces import Spaces
from musik.errors import InputError
from musik.store.code import snapshots
from musik.store.folder import Store
from musik.usercode import inputs
from musik.usercode.snapshot import CodeSnapshot

Code = Callable[[str], str] | None
"""For :func:`musik.imports.within`. None is whatever can be imported today."""

_NO_RECORDS = "config", "examples", "inputs", "snapshot"
_BUILT = "env", "env_args", "reward", "algorithm", "settings"


def _with_colon(value: Any, met: set[int]) -> Iterator[str]:
    if isinstance(value, str):
        yield from [value] * (":" in value)
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _with_colon(item, met)
    elif dataclasses.is_dataclass(value) and not isinstance(value, Spaces) and id(value) not in met:
        met.add(id(value))
        yield from _with_colon([getattr(value, f.name) for f in dataclasses.fields(value)], met)


def within(value: Any) -> set[str]:
    """Each text among records or JSON that could be taken for ``module:name``."""
    return set(_with_colon(value, set()))


def in_records(saved: Mapping[str, Any]) -> set[str]:
    """What a saved trial's policy, cover and decoders would run."""
    return within([value for key, value in saved.items() if key not in _NO_RECORDS])


def in_setup(saved: Mapping[str, Any]) -> set[str]:
    """What building its problem or its algorithm again would run."""
    config = json.loads(saved.get("config", "{}"))
    names = within([config.get(key) for key in _BUILT])
    return names or ({"a snapshot"} if saved.get("snapshot") else set())


def inputs_of(learned: Any, read: list[str], code: CodeSnapshot) -> inputs.Inputs:
    """What a policy has ``read``, and any module that it names and that ``code`` does not hold."""
    modules = {name.partition(":")[0] for name in within(learned)} - code.modules.keys()
    found = {f"{name}:": inputs.content(f"{name}:") for name in sorted(modules)}
    return found | {name: inputs.content(code.found(name)) for name in read}


def kept(folder: str | PathLike[str], saved: Mapping[str, Any]) -> Code:
    """A fresh copy of the code that was judged. It is refused if what that reads has changed."""
    if not (saved.get("snapshot") and (names := in_records(saved))):
        return None
    store, code = Store(folder), ", ".join(sorted(names))
    if changed := [name for name, then in saved["inputs"].items() if inputs.content(name) != then]:
        raise InputError(
            f"{code} would not act as it was judged: it reads {', '.join(changed).rstrip(':')}, "
            "which has changed or is missing"
        )
    if not snapshots.is_kept(store, saved["snapshot"]):
        raise InputError(
            f"{store.path} lacks {snapshots.FOLDER}/{saved['snapshot']}, which holds {code} as it "
            "was judged; copy that with the policy"
        )
    copy = snapshots.load(store, saved["snapshot"], objects=False).private_copy
    with imports.within(copy):
        for name in imports.references_in(list(names)):
            imports.import_module(name.partition(":")[0], name)
    return copy

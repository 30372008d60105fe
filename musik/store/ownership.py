"""Telling MusIK's files in a results folder from the user's, which it never replaces or deletes.

A file that is named after a trial is MusIK's, as the name ends in a digest. One with a name that
anybody might choose, such as ``plan.json``, is MusIK's only if it holds what MusIK puts there.
"""

import contextlib
import json
import os
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from musik.errors import InputError
from musik.store.files import PARTIAL
from musik.store.schema import SCHEMAS

FOLDERS = (*SCHEMAS, "errors", "policies", "checkpoints", "snapshots", "damaged")
"""Those that a sweep cannot do without, and writes whole files to."""
CHECK_TRACE = "errors/check.txt"

_TRIAL_ID = re.compile(r"[\w-]+-h\d+-n\d+-s\d+-[0-9a-f]{12}")
_UNFINISHED = re.compile(rf"{re.escape(PARTIAL)}\d+-.+\.(tmp|parquet|npz|json)")
_LARGEST = 1 << 26  # Several times the plan of the largest sweep.


def is_trial_id(name: object) -> bool:
    """Whether ``name`` has the form of one."""
    return isinstance(name, str) and bool(_TRIAL_ID.fullmatch(name))


def _has(value: Any, *keys: str, optional: Iterable[str] = ()) -> bool:
    return isinstance(value, dict) and value.keys() - set(optional) == set(keys)


_JSON: dict[str, Callable[[Any], bool]] = {
    "store.json": lambda x: _has(x, "format_version", optional=["package_versions"]),
    "plan.json": lambda x: (
        _has(x, "trials", optional=["policies"]) and all(map(is_trial_id, x["trials"]))
    ),
    "versions.json": lambda x: _has(x, "versions", optional=["marks", "adopted"]),
    "run.json": lambda x: _has(x, "trial_id") and is_trial_id(x["trial_id"]),
    "progress.json": lambda x: (
        _has(x, "trials", "ends") and all("trial_id" in each for each in x["trials"])
    ),
}
_BYTES: dict[str, Callable[[bytes], object]] = {
    ".lock": lambda content: not content,
    ".lease": lambda content: not content or content.startswith(b"filelock/"),
    CHECK_TRACE: lambda content: re.search(rb'File ".*/musik/\w+', content),
}


def holds_own(name: str, value: object) -> bool:
    """Whether ``value`` is what MusIK writes to the JSON file ``name``."""
    try:
        return _JSON[name](value) if name in _JSON else isinstance(value, dict)
    except TypeError:
        return False


def is_users(folder: Path, name: str) -> bool:
    """Whether something that MusIK did not write is at ``name``. It makes no links."""
    path = folder / name
    try:
        if path.is_symlink() or not path.is_file():
            return os.path.lexists(path)
        if name not in _JSON and name not in _BYTES:
            return False
        with path.open("rb") as file:
            content = file.read(_LARGEST)
        return not (
            holds_own(name, json.loads(content)) if name in _JSON else _BYTES[name](content)
        )
    except FileNotFoundError:
        return False
    except (ValueError, RecursionError):
        return True


def refusal(paths: list[Path]) -> InputError:
    """The error for files that are in the way."""
    it = "them" if paths[1:] else "it"
    return InputError(
        f"{', '.join(map(str, paths))}: in the way, as MusIK did not write {it} as found. "
        f"Nothing was changed. Move or delete {it}, and run the command again"
    )


def claim(folder: Path, names: Iterable[str], folders: Iterable[str] = ()) -> None:
    """Raise ``InputError`` unless these files may be written. A folder may be a link to one."""
    others = [name for name in names if is_users(folder, name)]
    others += [x for x in folders if os.path.lexists(folder / x) and not (folder / x).is_dir()]
    if others:
        raise refusal([folder / name for name in others])


def remove(folder: Path, name: str) -> None:
    """Delete a file if it is MusIK's. No result depends on its going."""
    with contextlib.suppress(OSError):
        if not is_users(folder, name):
            (folder / name).unlink()


def unfinished(folder: Path) -> Iterator[Path]:
    """The files that a driver was killed in the middle of writing."""
    inner = [folder / name for name in FOLDERS]
    by_trial = [x for each in inner for x in each.glob("*/") if is_trial_id(x.name)]
    for each in (folder, *inner, *by_trial, *(x / "blocks" for x in by_trial)):
        for file in each.glob(f"{PARTIAL}*"):
            if _UNFINISHED.fullmatch(file.name) and not is_users(each, file.name):
                yield file

"""``snapshots/``: the code that a folder's trials ran on, and each sweep that ran them.

A snapshot's folder is named by the digest of its ``snapshot.json``, which has that of each file.
So whatever names a snapshot also fixes all of its code.
"""

import contextlib
import hashlib
import json
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from musik import redaction
from musik.errors import InputError
from musik.store.code import trust
from musik.store.code.source_secrets import scrubbed
from musik.store.folder import Store
from musik.usercode.snapshot import CodeSnapshot
from musik.usercode.sources import Source

FOLDER = "snapshots"
_INDEX, _PICKLES = "snapshot.json", ("objects", "changes")
_PYTHON = "{}.{}".format(*sys.version_info)
_NAME = re.compile("[0-9a-f]{16}")


def _digest(content: bytes) -> str:
    """Some ways of passing a folder on change the ends of its lines."""
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()


def _json(value: Any) -> bytes:
    return json.dumps(value, indent=1, sort_keys=True).encode() + b"\n"


def _code_file(name: str, source: Source) -> str:
    inner = "/__init__" * (source.path.stem == "__init__")
    return f"code/{name.replace('.', '/')}{inner}{source.path.suffix}"


class Packed(NamedTuple):
    """A snapshot's ``name``, and its ``files`` for :meth:`Store.write`."""

    name: str
    files: dict[str, bytes]


def pack(snapshot: CodeSnapshot) -> Packed:
    """Without its data. Secrets are left out, and so is any object that holds one."""
    files = {_code_file(*each): scrubbed(each[1].text) for each in snapshot.modules.items()}
    secret, withheld = redaction.secrets_in({"": [dict([each]) for each in snapshot.named]}), []
    for name in _PICKLES:
        content = getattr(snapshot, name)
        if scrubbed(content, is_source=False) != content or any(
            s.encode() in content for s in secret
        ):
            withheld.append(name)
        elif content:
            files[f"{name}.pickle"] = content
    index = {
        "modules": {name: str(source.path) for name, source in snapshot.modules.items()},
        "files": {name: _digest(content) for name, content in files.items()},
        "withheld": withheld,
        "parts": snapshot.parts,
        "folder": str(snapshot.folder),
        "path": list(map(str, snapshot.path)),
        "python": _PYTHON,
    }
    name = _digest(content := _json(index))[:16]
    files[_INDEX] = content
    return Packed(name, {f"{FOLDER}/{name}/{file}": content for file, content in files.items()})


def keep(store: Store, packed: Packed) -> None:
    """Write those of its files that the folder lacks. One that was edited is the user's now."""
    store.write({n: x for n, x in packed.files.items() if not (store.path / n).exists()})


def _read(folder: Path, name: str, digest: str) -> bytes:
    try:
        content = (folder / name).read_bytes()
    except OSError as error:
        raise InputError(
            f"cannot read {folder / name}, a part of the code that the trials ran: {error.strerror}"
        ) from None
    if not _digest(content).startswith(digest):
        raise InputError(f"{folder / name} has changed since the trials ran it; restore it")
    return content


def is_kept(store: Store, name: object) -> bool:
    """Whether the folder has a snapshot of that name."""
    named = isinstance(name, str) and _NAME.fullmatch(name)
    return bool(named) and (store.path / FOLDER / str(name) / _INDEX).exists()


def _assembled(index: dict[str, Any], files: dict[str, bytes]) -> CodeSnapshot:
    modules = {}
    for name, path in index["modules"].items():
        text = files[_code_file(name, Source(Path(path), b""))]
        with contextlib.suppress(OSError):  # Where the original is at hand, it has the secrets.
            if b"<secret-" in text and scrubbed(original := Path(path).read_bytes()) == text:
                text = original
        modules[name] = Source(Path(path), text)
    objects, changes = (files.get(f"{name}.pickle", b"") for name in _PICKLES)
    folder, path = Path(index["folder"]), tuple(map(Path, index["path"]))
    return CodeSnapshot(modules, objects, changes, index["parts"], folder, path)


def load(store: Store, name: str, objects: bool = True) -> CodeSnapshot:
    """The snapshot of that name, if it is whole. It runs nothing until it is used."""
    folder = store.path / FOLDER / name
    index = json.loads(_read(folder, _INDEX, name))
    needed = set(_PICKLES if objects else _PICKLES[1:])
    if needed & set(index["withheld"]):
        raise InputError(
            f"{folder} lacks objects that a script or a notebook passed to its trials: they held a "
            "secret, and so were not kept. Run that script again"
        )
    if index["python"] != _PYTHON and any(f"{each}.pickle" in index["files"] for each in needed):
        raise InputError(
            f"{folder} holds objects of a script or a notebook, which need Python {index['python']}"
        )
    return _assembled(index, {n: _read(folder, n, x) for n, x in index["files"].items()})


class KeptSweep(NamedTuple):
    """What :func:`keep_sweep` was given, with the snapshot's name and whether it is signed."""

    file: Path
    snapshot: str
    content: dict[str, Any]
    signed: bool


def keep_sweep(store: Store, snapshot: str, key: Any, content: dict[str, Any], sign: bool) -> None:
    """One file for each ``key``, however often that sweep is resumed. It keeps its first time."""
    name = f"{FOLDER}/{snapshot}/sweep-{_digest(_json(key))[:16]}.json"
    earlier = (store.read_json(name) or {}).get("sweep", {})
    content = content | {"began": earlier.get("began", content["began"])}
    content = json.loads(_json(content))
    signature = trust.sign(_json([snapshot, content])) if sign else None
    store.write({name: _json({"sweep": content, "signature": signature})})


def sweeps(store: Store) -> Iterator[KeptSweep]:
    """All that have run trials into the folder, in no order."""
    for file in store.path.glob(f"{FOLDER}/*/sweep-*.json"):
        kept, snapshot = store.read_json(str(file.relative_to(store.path))) or {}, file.parent.name
        if _NAME.fullmatch(snapshot) and isinstance(content := kept.get("sweep"), dict):
            signed = trust.is_signed(_json([snapshot, content]), kept.get("signature"))
            yield KeptSweep(file, snapshot, content, signed)

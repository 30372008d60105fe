"""The files of ``report``, ``show`` and ``figure``, which replace only what MusIK wrote.

A folder's ledger has the digest and the name of each file that was written there. So a file is
MusIK's while its bytes are, wherever the folder has gone since. The ledger only grows, and a line
is on disk before its file is, so a command that is killed leaves nothing in the next one's way.
"""

import hashlib
import os
from collections.abc import Collection, Mapping
from pathlib import Path

from musik.errors import InputError, MusikError
from musik.store.files import atomic
from musik.store.legacy.reports import is_earlier_output
from musik.store.ownership import refusal

LEDGER = "musik-outputs.txt"
_HEADING = b"# What MusIK wrote in this folder, by SHA-256. It replaces no other file.\n"


def _line(name: str, content: bytes) -> bytes:
    return f"{hashlib.sha256(content).hexdigest()}  {name}".encode()


def _content(path: Path) -> bytes | None:
    """None for a link, a folder or anything else that MusIK cannot have left."""
    try:
        return None if path.is_symlink() or not path.is_file() else path.read_bytes()
    except OSError:
        return None


def _ledger(folder: Path) -> set[bytes]:
    above = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    if not above.is_dir():
        raise InputError(f"out: {above} is not a folder")
    if not os.path.lexists(path := folder / LEDGER):
        return set()
    if (content := _content(path)) is None or not _HEADING.startswith(content[: len(_HEADING)]):
        raise refusal([path])
    return set(content.splitlines())


def _own(folder: Path, names: Collection[str], ledger: set[bytes]) -> dict[str, bytes]:
    """The ledger's line for each of ``names`` that is there as MusIK wrote it."""
    listed, own = {line.partition(b"  ")[2] for line in ledger}, {}
    for name in names:
        if (content := _content(folder / name)) is None:
            continue
        line = _line(name, content)
        if line in ledger or (name.encode() not in listed and is_earlier_output(folder / name)):
            own[name] = line
    return own


def is_own(path: Path) -> bool:
    """Whether ``path`` is in its folder's ledger as it stands."""
    content, ledger = _content(path), _content(path.with_name(LEDGER)) or b""
    return content is not None and _line(path.name, content) in ledger.splitlines()


def check(folder: Path, names: Collection[str]) -> None:
    """Raise ``InputError`` if anything but MusIK's own file has one of ``names``."""
    own = _own(folder, names, _ledger(folder))
    if others := [folder / n for n in names if n not in own and os.path.lexists(folder / n)]:
        raise refusal(others)


def _append(folder: Path, lines: list[bytes]) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with open(folder / LEDGER, "ab") as file:
            # Either part may have been cut short by a full disk.
            file.write(_HEADING[file.tell() :] + b"".join(b"\n" + line for line in lines))
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise MusikError(f"cannot write {folder / LEDGER}: {error.strerror}") from None


def write(folder: Path, files: Mapping[str, bytes], outdated: Collection[str] = ()) -> None:
    """Write ``files``, and delete those of ``outdated`` that are MusIK's; or change nothing."""
    check(folder, files)
    ledger = _ledger(folder)
    own = _own(folder, [*files, *outdated], ledger)
    if new := {*own.values(), *map(_line, files, files.values())} - ledger:
        _append(folder, sorted(new))
    for name, content in files.items():
        with atomic(folder / name) as file:
            file.write(content)
    for name in own.keys() - files.keys():
        (folder / name).unlink(missing_ok=True)

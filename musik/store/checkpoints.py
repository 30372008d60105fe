"""An unfinished trial's checkpoints: a numbered file for each stretch of work, or one snapshot.

A snapshot's content is in blocks, each named by its digest. So a replay is written once, a
snapshot adds only what has changed, and what the newest one does not need is deleted.
"""

import contextlib
import hashlib
import io
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from musik import records
from musik.errors import InputError
from musik.store.folder import Store

BLOCK_BYTES = 1 << 20  # Smaller blocks make more files, and larger ones more to write again.
_MARK = b"snapshot"  # What a snapshot starts with, on its way to the driver.
_SUFFIX = "-snapshot.npz"
_DIGEST = re.compile("[0-9a-f]{32}")


def _digest(block: np.ndarray) -> str:
    return hashlib.sha256(block.data).hexdigest()[:32]


class Blocks:
    """The blocks that a state needs. Those that the reader has already are only named.

    Attributes:
        needed: All their digests.
        new: The bytes of those that were not ``known``.
    """

    def __init__(self, known: frozenset[str] = frozenset()) -> None:
        self._known, self.needed, self.new = known, set[str](), dict[str, np.ndarray]()

    def add(self, block: np.ndarray) -> str:
        """Returns its digest."""
        if (digest := _digest(block)) not in self._known and digest not in self.new:
            self.new[digest] = block.copy()
        self.needed.add(digest)
        return digest

    def include(self, other: "Blocks") -> None:
        """Add all of ``other``."""
        self.needed |= other.needed
        self.new |= {digest: x for digest, x in other.new.items() if digest not in self._known}

    def complete(self, reader: "Blocks") -> None:
        """Take the bytes of the known blocks from the ``reader`` that has them."""
        self.new |= {digest: reader.new[digest] for digest in self.needed - self.new.keys()}

    def only(self, digests: Iterable[str]) -> "Blocks":
        """These of them."""
        (part := Blocks()).needed.update(digests)
        part.complete(self)
        return part

    def each(self, digests: Iterable[str]) -> list[np.ndarray]:
        """These of them, in order."""
        return [self.new[digest] for digest in digests]

    def joined(self, digests: Iterable[str]) -> bytes:
        """These of them, end to end."""
        return b"".join(block.data for block in self.each(digests))


@records.record("snapshot")
@dataclass(frozen=True, eq=False)
class TrialSnapshot:
    """A trial's whole state after ``seconds``. ``roots`` lead to each of its parts."""

    roots: dict[str, tuple[str, ...]]
    needed: tuple[str, ...]
    blocks: dict[str, np.ndarray]
    seconds: float

    @classmethod
    def of(
        cls, roots: dict[str, tuple[str, ...]], blocks: Blocks, seconds: float
    ) -> "TrialSnapshot":
        """With the bytes of only the new ``blocks``."""
        return cls(roots, tuple(sorted(blocks.needed)), blocks.new, seconds)

    def packed(self) -> bytes:
        """For :func:`save`."""
        return _MARK + _dumped(self)

    def take_blocks(self) -> Blocks:
        """Its blocks, which it then lets go of."""
        (blocks := Blocks()).new.update(self.blocks)
        self.blocks.clear()
        return blocks


def _dumped(snapshot: TrialSnapshot) -> bytes:
    records.dump(snapshot, file := io.BytesIO())
    return file.getvalue()


def _folder(store: Store, trial_id: str) -> Path:
    return store.path / "checkpoints" / trial_id


def _numbered(folder: Path) -> list[Path]:
    return sorted(file for end in (".npz", _SUFFIX) for file in folder.glob("[0-9]" * 8 + end))


def save(store: Store, trial_id: str, checkpoint: bytes) -> None:
    """Add a stretch, or put a snapshot in place of all that came before it."""
    earlier, place = _numbered(folder := _folder(store, trial_id)), f"checkpoints/{trial_id}"
    name = f"{place}/{int(earlier[-1].name[:8]) + 1 if earlier else 0:08d}"
    if not checkpoint.startswith(_MARK):
        return store.write({f"{name}.npz": checkpoint})
    snapshot: TrialSnapshot = records.load(io.BytesIO(checkpoint[len(_MARK) :]))
    files = {f"{place}/blocks/{digest}": x.tobytes() for digest, x in snapshot.blocks.items()}
    store.write(files | {name + _SUFFIX: _dumped(replace(snapshot, blocks={}))})
    blocks, needed = (folder / "blocks").glob("*"), set(snapshot.needed)
    for file in earlier + [x for x in blocks if _DIGEST.fullmatch(x.name) and x.name not in needed]:
        file.unlink(missing_ok=True)


def _with_blocks(path: Path) -> bytes:
    with path.open("rb") as file:
        snapshot: TrialSnapshot = records.load(file)
    for digest in snapshot.needed:
        if not _DIGEST.fullmatch(digest):
            raise ValueError(f"{digest} names no block")
        block = snapshot.blocks[digest] = np.fromfile(path.parent / "blocks" / digest, np.uint8)
        if _digest(block) != digest:
            raise ValueError(f"block {digest} is damaged")
    return _dumped(snapshot)


def load(store: Store, trial_id: str) -> list[bytes]:
    """The checkpoints that are whole. Whatever is missing from them is simply done again."""
    stretches, paths = [], _numbered(_folder(store, trial_id))
    snapshots = [number for number, path in enumerate(paths) if path.name.endswith(_SUFFIX)]
    for path in paths[max(snapshots, default=0) :]:
        try:
            records.check(io.BytesIO(stretch := path.read_bytes()))
            stretches.append(_with_blocks(path) if path.name.endswith(_SUFFIX) else stretch)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except Exception:  # A damaged archive can fail in zipfile, NumPy or JSON, in many ways.
            store.set_aside(path)
    return stretches


def discard(store: Store, trial_id: str) -> None:
    """Once the trial's result is stored."""
    folder = _folder(store, trial_id)
    blocks = [file for file in folder.glob("blocks/*") if _DIGEST.fullmatch(file.name)]
    for file in _numbered(folder) + blocks:
        store.remove(str(file.relative_to(store.path)))
    for emptied in (folder / "blocks", folder):
        with contextlib.suppress(OSError):  # What else is in it is the user's.
            emptied.rmdir()


def began(store: Store, trial_id: str) -> float | None:
    """When the trial's oldest checkpoint was written, if it has one."""
    return min((file.stat().st_mtime for file in _numbered(_folder(store, trial_id))), default=None)

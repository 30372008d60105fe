"""An unfinished trial's fits and live batches, as a numbered file for each stretch of work."""

import contextlib
import io
import shutil
from pathlib import Path

from musik import records
from musik.errors import InputError
from musik.store.folder import Store


def _folder(store: Store, trial_id: str) -> Path:
    return store.path / "checkpoints" / trial_id


def _numbered(folder: Path) -> list[Path]:
    return sorted(folder.glob("[0-9]" * 8 + ".npz"))


def save(store: Store, trial_id: str, stretch: bytes) -> None:
    """Add a stretch."""
    number = max((int(file.stem) + 1 for file in _numbered(_folder(store, trial_id))), default=0)
    store.write({f"checkpoints/{trial_id}/{number:08d}.npz": stretch})


def load(store: Store, trial_id: str) -> list[bytes]:
    """The stretches that are whole. Whatever is missing from them is simply done again."""
    stretches = []
    for path in _numbered(_folder(store, trial_id)):
        try:
            records.check(io.BytesIO(stretch := path.read_bytes()))
            stretches.append(stretch)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except Exception:  # A damaged archive can fail in zipfile, NumPy or JSON, in many ways.
            store.set_aside(path)
    return stretches


def discard(store: Store, trial_id: str) -> None:
    """Once the trial's result is stored."""
    shutil.rmtree(_folder(store, trial_id), ignore_errors=True)


def began(store: Store, trial_id: str) -> float | None:
    """When the trial's first stretch was written, if it has one."""
    return min((file.stat().st_mtime for file in _numbered(_folder(store, trial_id))), default=None)


def rename(store: Store, former: str, trial_id: str) -> None:
    """Hand a trial's stretches to another id, unless that has its own."""
    with contextlib.suppress(OSError):
        _folder(store, former).rename(_folder(store, trial_id))

"""An unfinished trial's fits and live batches, as a numbered file for each stretch of work."""

import shutil
from pathlib import Path

from musik import records
from musik.errors import InputError
from musik.runtime.session import Progress
from musik.sweep.files import atomic
from musik.sweep.store import Store


def _folder(store: Store, trial_id: str) -> Path:
    return store.path / "checkpoints" / trial_id


def _numbered(folder: Path) -> list[Path]:
    return sorted(folder.glob("[0-9]" * 8 + ".npz"))


def save(store: Store, trial_id: str, progress: Progress) -> None:
    """Add a stretch."""
    folder = _folder(store, trial_id)
    number = max((int(file.stem) + 1 for file in _numbered(folder)[-1:]), default=0)
    with atomic(folder / f"{number:08d}.npz") as file:
        records.dump(progress, file)


def load(store: Store, trial_id: str) -> list[Progress]:
    """The stretches that can be read. Whatever is missing from them is simply done again."""
    stretches = []
    for path in _numbered(_folder(store, trial_id)):
        try:
            with open(path, "rb") as file:
                stretches.append(records.load(file))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except Exception:  # A damaged archive can fail in zipfile, NumPy or JSON, in many ways.
            store.set_aside(path)
    return stretches


def discard(store: Store, trial_id: str) -> None:
    """Once the trial's result is stored."""
    shutil.rmtree(_folder(store, trial_id), ignore_errors=True)

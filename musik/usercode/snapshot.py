"""A sweep's snapshot: all of the user's that its trials run on, in any process and at any time."""

import contextlib
import dataclasses
import functools
import os
import pickle
import shutil
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import gymnasium

from musik import imports
from musik.usercode import changes, copies, inputs, values
from musik.usercode.sources import Source

PACKAGE = "the package "  # How the name of a part starts, if it is installed.
AT_ONCE = "at once"  # Such a part has this for a digest, unless only a function imports it.


@dataclass(frozen=True, eq=False)
class CodeSnapshot:
    """Paths are the driver's. Where its files are missing, they are laid out beneath ``base``.

    Attributes:
        objects: Pickled, by reference: what a script or a notebook has defined or registered.
        changes: Pickled :data:`~musik.usercode.changes.Changes`.
        parts: For each reference, a digest of each part of the code that it stands on.
        folder, path: The current folder, and the user's part of Python's path.
        texts, named: The strings in the code, and those that the objects hold under a name.
        data: The files that the trials are known to need: their content, or where to find each.
        variables: The environment variables that they are known to read.
    """

    modules: dict[str, Source] = field(default_factory=dict)
    objects: bytes = b""
    changes: bytes = b""
    parts: dict[str, dict[str, str]] = field(default_factory=dict)
    folder: Path | None = None
    path: tuple[Path, ...] = ()
    texts: frozenset[str] = frozenset()
    named: tuple[tuple[str, str], ...] = ()
    data: dict[Path, bytes | Path] = field(default_factory=dict)
    variables: dict[str, str | None] = field(default_factory=dict)
    base: Path | None = None

    def packages(self, state: str = "") -> set[str]:
        """The installed ones that its code imports: all, or those that it imports ``AT_ONCE``."""
        names = (name for own in self.parts.values() for name, x in own.items() if state in x)
        return {name.removeprefix(PACKAGE) for name in names if name.startswith(PACKAGE)}

    def here(self, place: Path) -> Path:
        """Where one of the driver's paths is."""
        return self.base.joinpath(*place.parts[1:]) if self.base else place

    def found(self, name: str) -> str:
        """The same, for the name of an input."""
        mirrored = self.base and os.path.isabs(name) and self.here(Path(name)).exists()
        return str(self.here(Path(name))) if mirrored else name

    def unpacked(self, base: Path) -> "CodeSnapshot":
        """For a machine that may lack the files. If it has them all, they are used in place."""
        files = self.data | dict(self.modules.values())
        in_place = all(_holds(file, content) for file, content in files.items())
        if not in_place and not base.exists():
            _lay_out(files, self.folder, base)
        data: dict[Path, bytes | Path] = {file: file for file in self.data}
        return dataclasses.replace(self, data=data, base=None if in_place else base)

    @functools.cached_property
    def _sources(self) -> dict[str, Source]:
        return {name: Source(self.here(path), text) for name, (path, text) in self.modules.items()}

    def prepare(self) -> None:
        """All that can be done once for many processes, as it runs none of the code."""
        for name, value in self.variables.items():
            os.environ.pop(name, None) if value is None else os.environ.update({name: value})
        sys.path[:] = dict.fromkeys([*sys.path, *map(str, map(self.here, self.path))])
        with contextlib.suppress(OSError):
            os.chdir(self.here(self.folder) if self.folder else os.sep)
        for source in self._sources.values():
            with contextlib.suppress(SyntaxError, ValueError):  # Importing it will say so.
                copies.compiled(source)

    def install(self) -> None:
        """Have this process import the snapshot's code. None of it runs until it is needed."""
        global installed
        installed, sys.modules["__main__"] = self, values.SCRIPT
        copies.Copy(self._sources)
        if self.parts:
            inputs.WATCHER.start(self.base)
        imports.before_first_use(self._restore)

    def _restore(self) -> dict[str, Any]:
        objects = pickle.loads(self.objects) if self.objects else {}
        for value in objects.values():
            if isinstance(value, gymnasium.envs.registration.EnvSpec):
                gymnasium.registry[value.id] = value
        changes.apply(self.changes, str)
        return objects

    @functools.cached_property
    def private_copy(self) -> Callable[[str], str]:
        """Names the modules of another fresh copy, on which a saved policy acts."""
        name_of = copies.Copy(self._sources, private=True).name_of
        changes.apply(self.changes, name_of)
        return name_of


installed = CodeSnapshot()
"""The snapshot that this process runs on."""


def saved_function(reference: str) -> Callable[..., Any]:
    """``module:name`` as a saved policy finds it: in a copy that learning has not touched."""
    with imports.within(imports.COPY.get() or installed.private_copy):
        return imports.resolve(reference)


def forget_private_copy() -> None:
    """A policy that acts from now on does so in a new one."""
    vars(installed).pop("private_copy", None)


def located(value: Any) -> Any:
    """An argument. If it is the path of a data file, or of a folder of them, where that is here."""
    if installed.base and isinstance(value, str) and os.path.isabs(value):
        holds = any(file.is_relative_to(value) for file in installed.data)
        return f"{installed.base}{value}" if holds and value.strip(os.sep) else value
    return value


def _holds(file: Path, content: bytes | Path) -> bool:
    return os.path.isfile(file) and (content == file or content == file.read_bytes())


def _lay_out(files: dict[Path, bytes | Path], current: Path | None, base: Path) -> None:
    """With links to whatever else this machine has beside them."""
    scratch = Path(tempfile.mkdtemp(dir=base.parent))
    folders = {folder for file in [*files, (current or base) / "_"] for folder in file.parents}
    for folder in sorted(folders):
        (copy := scratch.joinpath(*folder.parts[1:])).mkdir(exist_ok=True)
        with contextlib.suppress(OSError):
            for entry in set(folder.iterdir()) - folders - files.keys():
                if entry.name != "__pycache__" and not base.is_relative_to(entry):
                    (copy / entry.name).symlink_to(entry)
    for file, content in files.items():
        copy = scratch.joinpath(*file.parts[1:])
        copy.symlink_to(content) if isinstance(content, Path) else copy.write_bytes(content)
    try:
        scratch.rename(base)
    except OSError:  # Another worker of this node was first.
        shutil.rmtree(scratch)

"""The data files and environment variables that the user's code reads as it runs."""

import contextlib
import functools
import hashlib
import importlib.util
import os
import re
import sys
import traceback
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from musik import redaction
from musik.errors import is_users
from musik.usercode import sources, values

Inputs = dict[str, str | None]
"""A digest of each file by its path, each variable by ``$NAME`` and each module by ``NAME:``."""

Reads = set[tuple[str, str]]
"""Pairs of who read it, as in ``_ROLES``, and an input's name."""

# By the module that called the reader. Any other read is the algorithm's.
_ROLES = {"musik.algorithms.own.policy": "policy", "musik.envs.": "problem"}
_ROLES |= {"musik.trial.rollout": "problem", "musik.trial.trace": "problem"}
_SYSTEM = re.compile(r"^/(proc|sys|dev(?!/shm)|etc|usr(?!/src))/|\.(egg|dist)-info/")
_MACHINES = re.compile(
    r"(HOME|PATH|PWD|USER|LOGNAME|HOSTNAME|DISPLAY|TERM|TMPDIR|TEMP|TMP|.*_NUM_THREADS)$"
    r"|CUDA_|LD_|PYTHON|RAY_|SLURM_|XDG_"
)


def is_portable(variable: str) -> bool:
    """Whether it can be a part of the problem, and does not only describe this machine."""
    return not _MACHINES.match(variable)


@functools.lru_cache(maxsize=4096)
def _file_digest(name: str, stamp: object) -> str:
    with open(name, "rb") as file:
        if name.endswith(".py"):
            return sources.syntax(file.read())
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def _stamp(file: str) -> object:
    with contextlib.suppress(OSError):
        return (status := os.stat(file)).st_size, status.st_mtime_ns, status.st_ctime_ns
    return None


def content(name: str, variables: Mapping[str, str | None] = os.environ) -> str | None:
    """The digest that an input has now. A file that is gone has none."""
    if name.startswith("$"):
        return values.digest(redaction.redact({name: variables.get(name[1:])})[name])
    with contextlib.suppress(OSError, ImportError, AttributeError, ValueError):
        file: Any = importlib.util.find_spec(name[:-1]).origin if name[-1] == ":" else name  # type: ignore[union-attr]
        return _file_digest(file, _stamp(file))
    return None


def is_data(file: Path) -> bool:
    """Whether it is the user's, and not the system's, Python's or a program's own."""
    homely = file.parent != Path.home() and file.is_relative_to(Path.home())
    hidden = homely and file.relative_to(Path.home()).parts[0][0] == "."
    other = hidden or _SYSTEM.search(str(file)) or file.is_relative_to(Path(sys.prefix, "share"))
    return not other and is_users(str(file)) and file.is_file()


class Watcher:
    """Notes all that is read once it has started. It never stops, so it is for a trial's process.

    Attributes:
        role: Whose the reads are, in place of what ``_ROLES`` says.
        reads: All so far, by the driver's paths. Those of other processes may be added.
    """

    def __init__(self) -> None:
        self.role: str | None = None
        self.reads: Reads = set()
        self._stamps, self._base = dict[str, object](), ""

    def start(self, base: Path | None) -> None:
        """The driver's files lie beneath ``base``, if that is given."""
        self._base, note = str(base or ""), self._note_variable

        class Variables(type(os.environ)):  # type: ignore[misc]
            copying: frozenset[str] = frozenset()

            def __iter__(self) -> Iterator[str]:
                self.copying = frozenset(super().__iter__())  # Copying all reads none of them.
                return super().__iter__()

            def __getitem__(self, name: str) -> str:
                if name not in self.copying:
                    note(name)
                self.copying -= {name}
                return super().__getitem__(name)

        os.environ.__class__ = Variables
        sys.addaudithook(self._audit)

    def _role(self) -> str:
        callers = (str(frame.f_globals.get("__name__")) for frame, _ in traceback.walk_stack(None))
        roles = (role for name in callers for at, role in _ROLES.items() if name.startswith(at))
        return self.role or next(roles, "algorithm")

    def _note_variable(self, name: str) -> None:
        files = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(sys._getframe(2)))
        if is_portable(name) and is_users(next(f for f in files if not f.startswith("<frozen"))):
            self.reads.add((self._role(), f"${name}"))

    def _audit(self, event: str, args: tuple[Any, ...]) -> None:
        if event in ("open", "sqlite3.connect") and isinstance(args[0], str | bytes | os.PathLike):
            with contextlib.suppress(OSError, ValueError):
                file = os.path.abspath(os.fsdecode(args[0]))
                file = importlib.util.source_from_cache(file) if file.endswith(".pyc") else file
                if event == "open" and args[2] & (os.O_WRONLY | os.O_RDWR):
                    self._stamps[file] = ...
                elif is_users(file) and sys._getframe(1).f_globals.get("__name__") != "tokenize":
                    self._stamps.setdefault(file, _stamp(file))
                    self.reads.add((self._role(), file.removeprefix(self._base)))

    def inputs(self) -> Reads:
        """Of the reads. A file that has also been written is a log, unless a policy reads it."""

        def counts(role: str, name: str) -> bool:
            file = self._base + name if os.path.exists(self._base + name) else name
            unwritten = role == "policy" or self._stamps.get(file, _stamp(file)) == _stamp(file)
            return name[0] == "$" or (unwritten and is_data(Path(file)))

        return {read for read in list(self.reads) if counts(*read)}


WATCHER = Watcher()

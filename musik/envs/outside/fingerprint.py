"""A digest of the user's code and data, so that an edit makes new trials."""

import ast
import contextlib
import functools
import hashlib
import importlib.util
import logging
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import gymnasium

from musik import imports
from musik.envs.outside import code
from musik.envs.source import EnvSource
from musik.errors import is_users

log = logging.getLogger("musik")
# What a module read as it loaded, or has cached since, is not read again in this process.
_read: dict[str, set[Path]] = {}
_loaded: dict[str, tuple[Any, str | None]] = {}


def _content(file: Path) -> str:
    """Comments and layout are no part of code."""
    try:
        if file.suffix == ".py" and is_users(str(file)):
            return hashlib.sha256(ast.dump(code.parse(file.read_bytes())).encode()).hexdigest()
        with open(file, "rb") as data:
            return hashlib.file_digest(data, "sha256").hexdigest()
    except OSError:
        return "missing"


def _state(top: str) -> tuple[Any, str | None]:
    reference = f"{top}:"
    return getattr(sys.modules.get(top), "__spec__", None), digest(
        [reference], read_by([reference])
    )


def load(reference: str) -> None:
    """Import ``reference``'s module: again, if this process has a copy from before an edit."""
    top = reference.partition(":")[0]
    if reference in imports.GIVEN or top == "__main__" or ":" not in reference:
        return
    if top in _loaded and (now := _state(top))[0] is _loaded[top][0] and now != _loaded[top]:
        log.info("%s was edited after it was imported, and is loaded again", top)
        for name, file in code.find([reference]).modules.items():
            sys.modules.pop(name, None)
            with contextlib.suppress(OSError):  # Python misses an edit within the same second.
                os.unlink(importlib.util.cache_from_source(str(file)))
        del _read[top]
    with code.files_read() as read:
        imports.import_module(top, reference)
    _read.setdefault(top, set()).update(read)
    _loaded[top] = _state(top)


def read_by(references: Iterable[str]) -> set[Path]:
    """The files that the modules of ``references`` read as they were loaded."""
    return {file for r in references for file in _read.get(r.partition(":")[0], ())}


@contextlib.contextmanager
def reading(source: EnvSource, horizon: int) -> Iterator[set[Path]]:
    """When the block ends, the set has the files that building and stepping ``source`` reads."""
    known = _read.setdefault(f"{source.name} {source.args} {horizon} in {os.getcwd()}", set())
    with code.files_read() as read:
        yield known
    known |= read


def references_of(source: EnvSource) -> list[str]:
    """What an environment is made by. A built-in one, or one of Gymnasium's own, has nothing."""
    spec = source.gym_spec
    if spec is None:
        return [source.name] * (":" in source.name)
    if f'id="{source.name}"' in Path(gymnasium.envs.__file__).read_text("utf-8"):
        return []
    makers = [spec.entry_point, *(wrapper.entry_point for wrapper in spec.additional_wrappers)]
    registration = f"{spec.id}:registration"
    imports.GIVEN[registration] = functools.partial(dict, spec.kwargs, limit=spec.max_episode_steps)
    return [
        registration,
        *[source.name] * (":" in source.name),
        *(imports.reference_to("env", m) for m in makers),
    ]


def files(references: Iterable[str], read: Iterable[Path]) -> set[Path]:
    """The code and data that :func:`digest` covers."""
    found = code.find(references)
    installed = (file for p in found.installed for file in (p.rglob("*.py") if p.is_dir() else [p]))
    return {*found.modules.values(), *installed, *read}


def digest(references: Sequence[str], read: Iterable[Path]) -> str | None:
    """Of the code behind ``references`` and the files that it ``read``; None if there are none."""
    contents = sorted((file.name, _content(file)) for file in files(references, read))
    if not (outline := code.find(references).outline) and not contents:
        return None
    return hashlib.sha256(repr((contents, outline)).encode()).hexdigest()[:12]

"""Finding the user's own code from a ``module:name`` string."""

import contextlib
import functools
import importlib
import os
import re
import sys
import threading
from collections.abc import Callable, Container, Iterator, Mapping
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from musik import seeding
from musik.errors import InputError, describe, is_users

COPY: ContextVar[Callable[[str], str] | None] = ContextVar("copy", default=None)
"""Names the modules of the copy of the user's code that is in use, if it is not the usual one."""

_REFERENCE = re.compile(r"\w[\w.]*:([^\W\d][\w./-]*|\S+\(\)′*)")
_thread = threading.local()
_restore: Callable[[], dict[str, Any]] | None = None


class _Launched(BaseException):
    """A module that is being loaded for its definitions has come to the line that starts trials."""


def before_first_use(restore: Callable[[], dict[str, Any]]) -> None:
    """In a trial's own process, ``restore`` gives what the caller passed as objects."""
    global _restore
    _restore = restore
    vars(_thread).clear()


def given() -> dict[str, Any]:
    """What this thread was passed as objects and cannot import, such as a notebook's function."""
    if not hasattr(_thread, "given"):
        _thread.given = {}
        _thread.given.update(_restore() if _restore else {})
    return _thread.given


@contextlib.contextmanager
def within(copy: Callable[[str], str] | None) -> Iterator[None]:
    """In the block, references are to that copy of the user's code."""
    token = COPY.set(copy)
    try:
        yield
    finally:
        COPY.reset(token)


@contextlib.contextmanager
def loading() -> Iterator[None]:
    """The block runs a module. A script with no ``__main__`` guard runs up to its first trial."""
    before, _thread.loading = getattr(_thread, "loading", False), True
    try:
        with contextlib.suppress(_Launched):
            yield
    finally:
        _thread.loading = before


def stop_if_loading() -> None:
    """For whatever starts trials to call first."""
    if getattr(_thread, "loading", False):
        raise _Launched


def references_in(value: Any) -> list[str]:
    """Each text within ``value`` that has the form ``module:name``."""
    if isinstance(value, Mapping | list | tuple):
        items = value.values() if isinstance(value, Mapping) else value
        return sorted({found for item in items for found in references_in(item)})
    return [value] if isinstance(value, str) and _REFERENCE.fullmatch(value) else []


def refuse_if_shadowed(name: str, reference: str) -> None:
    """Raise if a file here has the name of another module, which is already imported."""
    top = name.partition(".")[0]
    local = next(
        (file for file in (f"{top}.py", f"{top}/__init__.py") if Path(file).exists()), None
    )
    found = getattr(sys.modules.get(top), "__file__", None) or ""
    standard = top in sys.stdlib_module_names or top == "test"
    if local and top in sys.modules and not (found and is_users(found)):
        raise InputError(
            f"{reference!r}: your {local} is shadowed by "
            f"{'the standard library module' if standard else 'the installed package'} {top}"
            f"{f' ({found})' * bool(found)}; rename your file"
        )


def import_module(name: str, reference: str) -> Any:
    """Import ``name``, looking in the current folder too, after Python's own path."""
    if not re.fullmatch(r"\w+(\.\w+)*", name) or name.endswith(".py"):
        raise InputError(
            f"{reference!r}: write module:name, where module is importable "
            "(my_env:make for the file my_env.py in the current folder)"
        )
    given()
    if (name := (COPY.get() or str)(name)) in sys.modules:
        return sys.modules[name]
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    importlib.invalidate_caches()
    try:
        with seeding.seeded(0):  # What it draws as it loads is then the same in every process.
            return importlib.import_module(name)
    except (Exception, SystemExit) as error:
        refuse_if_shadowed(name, reference)
        raise InputError(f"{reference!r}: cannot import {name}: {describe(error)}") from error


def resolve(reference: str) -> Callable[..., Any]:
    """The function or class that ``module:name`` names."""
    if reference in given():
        return given()[reference]
    module, colon, name = reference.partition(":")
    found = getattr(import_module(module if colon else "", reference), name, None)
    if not callable(found) or module in sys.stdlib_module_names:
        refuse_if_shadowed(module, reference)
    if not callable(found):
        raise InputError(f"{reference!r}: module {module} has no function or class named {name!r}")
    return found


def importable(value: object) -> str | None:
    """The ``module:name`` under which another process could import ``value``, if there is one."""
    module, name = getattr(value, "__module__", ""), getattr(value, "__qualname__", "")
    home = sys.modules.get(module)
    found = module != "__main__" and getattr(home, "__file__", None) and getattr(home, name, None)
    return f"{module}:{name}" if found is value else None


def reference_to(field: str, value: object, taken: Container[str] = ()) -> str:
    """The ``module:name`` of a function or class, and none of ``taken``. Text passes through."""
    if isinstance(value, str):
        return value.strip()
    if not callable(value):
        raise InputError(f"{field}: takes a name, 'module:name', a function or a class")
    if reference := importable(value):
        return reference
    named = value.func if isinstance(value, functools.partial) else value
    name = getattr(named, "__name__", type(named).__name__)
    reference = f"{getattr(named, '__module__', '__main__')}:{name}"
    if getattr(sys.modules["__main__"], name, None) is value and reference not in taken:
        return reference
    reference += "()"
    while reference in taken:
        reference += "′"
    given()[reference] = value
    return reference

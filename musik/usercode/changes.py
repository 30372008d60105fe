"""Values that a program has changed in its modules since it imported them.

After ``problem.SIZE = 9`` in a notebook, the file no longer says what should run. Such values are
found by comparison with a fresh import, and are then part of the snapshot.
"""

import contextlib
import functools
import os
import pickle
import sys
import types
from collections.abc import Callable, Collection, Iterator
from typing import Any

import psutil

from musik import imports
from musik.usercode import values

Route = tuple[str, ...]
Table = dict[Route, str | None]
"""The digest of each value in a module. None is for one that no two imports agree on."""

Changes = dict[tuple[str, Route], Any]
"""By module and route: the new value, or ``...`` where the name was deleted."""

_baselines: dict[str, tuple[Any, Table]] = {}  # By module: its spec, and what its import gave.
_CODE = "__code__"


def _held(holder: Any, module: str, route: Route = ()) -> Iterator[tuple[Route, Any]]:
    """Each name in a module, in its classes and among its functions' defaults, with its value."""
    for name, value in values.names_in(holder).items():
        if isinstance(value, types.ModuleType):  # A package gains these as they are imported.
            continue
        own, is_code = (*route, name), isinstance(value, type | types.FunctionType)
        if is_code and (value.__module__, value.__qualname__) == (module, ".".join(own)):
            yield own, "defined here"
            yield (*own, _CODE), getattr(value, _CODE, None)
            yield from _held(value, module, own)
        else:
            yield own, value


def _table(module: types.ModuleType) -> Table:
    return {route: values.digest(value) for route, value in _held(module, module.__name__)}


def _fresh_table(name: str) -> Table:
    return _table(imports.import_module(name, name))


def _differing(one: Table, other: Table) -> list[Route]:
    return sorted(r for r in one.keys() | other.keys() if one.get(r, "") != other.get(r, ""))


def _baseline(module: types.ModuleType, now: Table, fresh: Callable[..., Table]) -> Table:
    table = fresh(_fresh_table, module.__name__)
    if not (differing := _differing(table, now)):
        return table
    written = os.path.getmtime(module.__file__ or ".") > psutil.Process().create_time()
    if written and any(route[-1] == _CODE and route in now for route in differing):
        return now  # The file was edited after the program imported it, and the file is what runs.
    return table | dict.fromkeys(_differing(table, fresh(_fresh_table, module.__name__)))


def find(names: Collection[str], fresh: Callable[..., Table]) -> Changes:
    """In those of these modules that the program has imported. ``fresh`` calls in a new process."""
    found: Changes = {}
    for name in sorted(names):
        if not isinstance(module := sys.modules.get(name), types.ModuleType):
            continue
        now, held = _table(module), dict(_held(module, name))
        if _baselines.get(name, [...])[0] is not module.__spec__:
            _baselines[name] = module.__spec__, _baseline(module, now, fresh)
        baseline = _baselines[name][1]
        for route in _differing(baseline, now):
            within = any((name, route[:depth]) in found for depth in range(len(route)))
            if not (within or route[-1] == _CODE or baseline.get(route, "") is None):
                with contextlib.suppress(Exception):  # A handle cannot be sent, and is made anew.
                    values.pickled(value := held.get(route, ...))
                    found[name, route] = value
    return found


def apply(pickled: bytes, name_of: Callable[[str], str]) -> None:
    """Make them in the modules of those names, once all are loaded, as the program did."""
    changes: Changes = pickle.loads(pickled) if pickled else {}
    modules = {name: imports.import_module(name_of(name), name) for name, _ in changes}
    for (name, (*route, last)), value in changes.items():
        holder = functools.reduce(getattr, route, modules[name])
        if value is not ...:
            setattr(holder, last, value)
        elif hasattr(holder, last):
            delattr(holder, last)

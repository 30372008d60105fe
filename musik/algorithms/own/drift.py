"""What a user's ``act`` reads that learning has changed. A saved policy would not have that."""

import types
from collections.abc import Iterator
from typing import Any

from musik import imports
from musik.errors import MusikError, is_users
from musik.usercode import values
from musik.usercode.snapshot import saved_function


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(each) for each in code.co_consts if isinstance(each, types.CodeType))
    return set(code.co_names).union(*inner)


def _differing(names: set[str], live: Any, fresh: Any, met: set[int]) -> Iterator[str]:
    for name in sorted(names & live.keys()):
        value, other = live[name], fresh.get(name)
        if isinstance(value, types.FunctionType) and isinstance(other, types.FunctionType):
            if value is not other and id(value) not in met:
                met.add(id(value))
                yield from _in_function(value, other, met)
        elif isinstance(value, types.ModuleType | type) and other is not None:
            if value is not other and id(value) not in met:
                met.add(id(value))
                inner = _differing(names, vars(value), vars(other), met)
                yield from (f"{name}.{each}" for each in inner)
        elif values.digest(value) != values.digest(other):
            yield name


def _in_function(live: Any, fresh: Any, met: set[int]) -> Iterator[str]:
    if isinstance(live, types.FunctionType) and is_users(live.__code__.co_filename):
        yield from _differing(_names(live.__code__), live.__globals__, fresh.__globals__, met)


def error_for(reference: str) -> MusikError | None:
    """If what the function reads differs between the learner's module and a fresh copy."""
    if imports.COPY.get():  # It has been loaded, and no learner has run here.
        return None
    found = _in_function(imports.resolve(reference), saved_function(reference), set())
    if names := ", ".join(dict.fromkeys(found)):
        return MusikError(
            f"{reference} depends on {names}, which learning changed. A policy is saved and judged "
            "as its function and its weights alone, so return that among the weights"
        )
    return None

"""Finding the user's own code from a ``module:name`` string."""

import importlib
import os
import re
import sys
from collections.abc import Callable
from typing import Any

from musik.errors import InputError, describe


def import_module(name: str, reference: str) -> Any:
    """Import ``name``, looking in the current folder too, as ``python -m`` would."""
    if not re.fullmatch(r"\w+(\.\w+)*", name) or name.endswith(".py"):
        raise InputError(
            f"{reference!r}: write module:name, where module is importable "
            "(my_env:make for the file my_env.py in the current folder)"
        )
    if name not in sys.modules:
        if os.getcwd() not in sys.path:
            sys.path.append(os.getcwd())
        importlib.invalidate_caches()
    try:
        return importlib.import_module(name)
    except Exception as error:
        raise InputError(f"{reference!r}: cannot import {name}: {describe(error)}") from None


def resolve(reference: str) -> Callable[..., Any]:
    """The function or class that ``module:name`` names."""
    module, _, name = reference.partition(":")
    found = getattr(import_module(module, reference), name, None)
    if not callable(found):
        raise InputError(f"{reference!r}: module {module} has no function or class named {name!r}")
    return found


def reference_to(field: str, value: object) -> str:
    """The ``module:name`` of a top-level function. A string passes through."""
    if isinstance(value, str):
        return value.strip()
    module, name = getattr(value, "__module__", ""), getattr(value, "__qualname__", "")
    if not callable(value) or getattr(sys.modules.get(module), name, None) is not value:
        raise InputError(f"{field}: takes a name, 'module:name' or a module's top-level function")
    return f"{module}:{name}"

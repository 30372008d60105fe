"""The objects that a program holds and no file does: their digests, and sending them."""

import contextlib
import ctypes
import functools
import hashlib
import io
import marshal
import pkgutil
import re
import sys
import threading
import types
from typing import Any

import cloudpickle

from musik import imports, seeding
from musik.arrays import as_array, is_tensor

COPY_PREFIX = "_musik_copy_"
SCRIPT = types.ModuleType("__main__")
_PLAIN = (str, bytes, int, float, complex, bool, type(None), type(...))
_LOCKS = {type(make()): make for make in (threading.Lock, threading.RLock)}
_BOOKKEEPING = "_abc_impl", "_np_random"


def names_in(holder: Any) -> dict[str, Any]:
    """What a module, class or function holds, apart from Python's own bookkeeping."""
    if isinstance(holder, types.FunctionType):
        return {"__defaults__": holder.__defaults__, "__kwdefaults__": holder.__kwdefaults__}
    return {
        name: value
        for name, value in list(vars(holder).items())
        if name.isidentifier() and name not in _BOOKKEEPING
        if not name.startswith("__") or isinstance(value, types.FunctionType)
    }


class Outline:
    """A value's code and contents, without file names, line numbers and generators' states.

    Attributes:
        references: The ``module:name`` of all that it uses and that can be imported.
        named: Each text that it holds under a name, with that name.
    """

    def __init__(self, value: Any) -> None:
        self.references: set[str] = set()
        self.named: list[tuple[str, str]] = []
        self._hash, self._met = hashlib.sha256(), dict[int, Any]()
        self._add(value)
        self.digest = self._hash.hexdigest()[:16]

    def _code(self, code: types.CodeType, known: dict[str, Any]) -> list[Any]:
        self.references.update(f"{name}:" for name in code.co_names if name not in known)
        constants = (self._code(c, known) if type(c) is type(code) else c for c in code.co_consts)
        used = {name: known[name] for name in code.co_names if name in known}
        return [code.co_code, code.co_names, code.co_varnames, *constants, used]

    def _inside(self, value: Any) -> Any:
        if isinstance(value, types.ModuleType) or imports.importable(value):
            self.references.add(name := imports.importable(value) or f"{value.__name__}:getattr")
            return [re.sub(rf"^{COPY_PREFIX}\d+\.", "", name)]
        if isinstance(value, types.FunctionType):
            cells = dict(zip(value.__code__.co_freevars, value.__closure__ or (), strict=True))
            return [self._code(value.__code__, value.__globals__), names_in(value), cells]
        if isinstance(value, types.CodeType):
            return self._code(value, {})
        if isinstance(value, types.CellType):
            return [value.cell_contents]
        if isinstance(value, type):
            return [value.__bases__, names_in(value)]
        if isinstance(value, dict):
            self.named += [(k, v) for k, v in value.items() if type(k) is type(v) is str]
            return [part for item in value.items() if item[0] not in _BOOKKEEPING for part in item]
        if isinstance(value, list | tuple | set | frozenset):
            return value if isinstance(value, list | tuple) else sorted(value, key=repr)
        if isinstance(value, property | staticmethod | classmethod | functools.cached_property):
            return [getattr(value, name, None) for name in ("fget", "fset", "__func__", "func")]
        if is_tensor(value) or seeding.is_generator(value):
            return [as_array(value)] if is_tensor(value) else []
        parts = value.__reduce_ex__(4)
        return [*parts[:3], *(list(items or ()) for items in parts[3:5])]

    def _add(self, value: Any) -> None:
        if type(value) in _PLAIN:
            self._hash.update(value if type(value) is bytes else f"{value!a},".encode())
        elif id(value) not in self._met:
            self._met[id(value)] = value
            self._hash.update(f"{type(value).__name__}(".encode())
            with contextlib.suppress(Exception):  # A handle, such as an open file, has no value.
                for part in self._inside(value):
                    self._add(part)
            self._hash.update(b")")
            if type(value) is tuple:  # Two equal ones may or may not be one object.
                del self._met[id(value)]


def digest(value: Any) -> str:
    """Equal, in any process, for values that would do the same."""
    return Outline(value).digest


class ValuePickler(cloudpickle.Pickler):
    """The other process gets a lock of its own, and appends to a log that is open."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, types.CodeType):  # Cloudpickle would drop the name of its file.
            return marshal.loads, (marshal.dumps(value),)
        if isinstance(value, type) and ctypes.Array in value.__bases__:  # It has no name to import.
            return ctypes.ARRAY, (value._type_, value._length_)  # type: ignore[attr-defined]
        if type(value) in _LOCKS:
            return _LOCKS[type(value)], ()
        if isinstance(value, io.TextIOWrapper) and getattr(value, "mode", "")[:1] in ("w", "a"):
            return open, (value.name, "a", 1, value.encoding, None, None, type(value.name) is str)
        return super().reducer_override(value)


class _ScriptNames:
    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name, (f"{__name__}:SCRIPT.__dict__",)


def pickled(value: Any) -> bytes:
    """For another process, in which a script's functions find their names in :data:`SCRIPT`."""
    pickler = ValuePickler(file := io.BytesIO())
    pickler.globals_ref[id(vars(sys.modules["__main__"]))] = _ScriptNames()
    pickler.dump(value)
    return file.getvalue()

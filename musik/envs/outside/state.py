"""The state of users' objects as a flat table, so that two moments of it can be compared."""

import array
import contextlib
import ctypes
import enum
import functools
import hashlib
import inspect
import io
import mmap
import pickle
import sys
import types
import zlib
from collections import deque
from collections.abc import Iterable, Mapping
from pathlib import PurePath
from typing import Any

import gymnasium
import numpy as np

from musik import seeding
from musik.arrays import as_array, is_tensor
from musik.errors import is_users

Path = tuple[str, ...]
Table = dict[Path, str]
"""What lies at the end of each chain of attributes and items."""

HANDLE = "handle"
"""The entry for what has no value that could be compared or sent, such as an open file."""

_PLAIN = (str, bytes, int, float, complex, type(None), range, np.generic, PurePath, enum.Enum)
_BUFFERS = (bytearray, array.array, mmap.mmap, ctypes.Array, ctypes.Structure, ctypes._SimpleCData)
_FEW_ITEMS = 256  # A larger container is one entry, which pickle reads far faster than a walk.
_FEW_BYTES = 1 << 16
_MOST_BYTES = 1 << 25  # Of all larger arrays in one quick walk.
_DEPTH = 12
_MOST_ENTRIES = 20_000


def digest(content: bytes) -> str:
    """Short, and equal only for equal ``content``."""
    return hashlib.blake2b(content, digest_size=8).hexdigest()


def home_of(value: Any) -> types.ModuleType | None:
    """The user's module that is ``value``, or that defines this class or function."""
    module = value if isinstance(value, types.ModuleType) else sys.modules.get(value.__module__)
    name, file = getattr(module, "__name__", None), getattr(module, "__file__", None)
    return module if name == "__main__" or (file and is_users(file)) else None


def names_in(holder: Any) -> dict[str, Any]:
    """What a module, class or function holds, apart from Python's own bookkeeping."""
    if isinstance(holder, types.FunctionType):
        return {"__defaults__": holder.__defaults__, "__kwdefaults__": holder.__kwdefaults__}
    return {
        name: value
        for name, value in list(vars(holder).items())
        if name != "_abc_impl" and (not name.startswith("__") or inspect.isfunction(value))
    }


def _pickled(value: Any) -> str:
    value = sorted(value, key=repr) if isinstance(value, set | frozenset) else value
    for acyclic in (True, False):
        pickler = pickle.Pickler(file := io.BytesIO())
        pickler.fast = acyclic  # No memo: equal values give equal bytes, whichever are one object.
        with contextlib.suppress(Exception):
            pickler.dump(value)
            return digest(file.getvalue())
    return HANDLE


class Walk:
    """Fills ``table``. Random generators are left out, since drawing from one changes no problem.

    This walk is quick: it passes over large containers and huge arrays, and meets each object once.
    """

    def __init__(self, without: Iterable[Any] = ()) -> None:
        self.table: Table = {}
        self._met: dict[int, Any] = {id(value): value for value in without}
        self._room = _MOST_BYTES

    def code(self, value: Any, path: Path) -> Mapping[Any, Any]:
        """The insides of a module, class or function."""
        inside = names_in(value) if home_of(value) else {}
        if isinstance(value, type):
            inside["__bases__"] = value.__bases__
        return inside | {"__module__": home_of(value)} | cells(value)

    def large(self, value: Any) -> str:
        """The entry for a large container or array, or an object that is not looked into."""
        return "large"

    def has_insides(self, value: Any) -> bool:
        """Whether to look at the attributes of ``value``, an instance."""
        return True

    def _inside(self, value: Any, path: Path) -> Mapping[Any, Any]:
        if isinstance(value, types.ModuleType | type | types.FunctionType):
            return self.code(value, path)
        if isinstance(value, types.MethodType):
            return {"__self__": value.__self__, "__func__": value.__func__}
        if isinstance(value, staticmethod | classmethod):
            return {"__func__": value.__func__}
        if isinstance(value, property):
            return {"fget": value.fget}
        if isinstance(value, functools.partial):
            return {"func": value.func, "args": value.args, "keywords": value.keywords}
        if isinstance(value, _BUFFERS):
            self.add(np.frombuffer(memoryview(value), np.uint8), path)
            return {}
        if isinstance(value, set | frozenset):
            self.table[path] = _pickled(value)
            return {}
        if isinstance(value, Mapping | list | tuple | deque):
            if len(value) > _FEW_ITEMS:
                self.table[path] = self.large(value)
                return {}
            items = value.items() if isinstance(value, Mapping) else enumerate(value)
            inside = {f"[{key!r}]": item for key, item in list(items)}
            self.table[path] = f"{type(value).__name__} {digest(''.join(inside).encode())}"
            return inside
        if not self.has_insides(value):
            self.table[path] = self.large(value)
            return {}
        self.table[path] = type(value).__qualname__
        kinds = (k for k in type(value).__mro__ if "__slots__" in vars(k))
        slots = (n for k in kinds for n, v in vars(k).items() if inspect.ismemberdescriptor(v))
        own = {name: getattr(value, name, None) for name in slots} | getattr(value, "__dict__", {})
        if isinstance(value, gymnasium.Space):
            own.pop("_np_random", None)
        return own | {"__class__": type(value)}

    def add(self, value: Any, path: Path = ()) -> Table:
        """Enter ``value`` and all that it holds."""
        if isinstance(value, _PLAIN):
            self.table[path] = repr(value)
        elif isinstance(value, np.ndarray) or is_tensor(value):
            cost = value.nbytes * (value.nbytes > _FEW_BYTES)
            self.table[path] = self.large(value) if cost > self._room else content(value)
            self._room -= cost * (cost <= self._room)
        elif not (id(value) in self._met or seeding.is_generator(value) or len(path) > _DEPTH):
            self._met[id(value)] = value
            with contextlib.suppress(Exception):  # Proxies and handles may refuse to be looked at.
                for name, each in self._inside(value, path).items():
                    if len(self.table) < _MOST_ENTRIES:
                        self.add(each, (*path, str(name)))
            self.leave(value)
        return self.table

    def leave(self, value: Any) -> None:
        """Called once all that ``value`` holds is entered."""


class Whole(Walk):
    """A walk that passes over nothing, and does not depend on which values are one object."""

    def large(self, value: Any) -> str:
        return content(value)

    def leave(self, value: Any) -> None:
        del self._met[id(value)]


def cells(function: Any) -> dict[str, Any]:
    """What a function has closed over, by name."""
    held = {}
    if isinstance(function, types.FunctionType):
        for name, cell in zip(
            function.__code__.co_freevars, function.__closure__ or (), strict=True
        ):
            with contextlib.suppress(ValueError):  # The cell is empty.
                held[name] = cell.cell_contents
    return held


def content(value: Any) -> str:
    """A digest of all of an array or container."""
    if not (isinstance(value, np.ndarray) or is_tensor(value)):
        return _pickled(value)
    if isinstance(value, np.memmap) and value.mode == "r":
        entries = f"{value.filename} {value.offset}"
    elif (held := as_array(value)).dtype.hasobject:
        entries = _pickled(held.tolist())
    elif held.nbytes > _FEW_BYTES:  # A checksum is several times as quick, and needs no copy.
        entries = str(zlib.crc32(held.ravel().view(np.uint8).data))
    else:
        entries = digest(held.tobytes())
    return f"{value.dtype} {tuple(value.shape)} {entries}"

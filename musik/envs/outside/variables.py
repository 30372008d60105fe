"""The plain data that an environment holds, so that it can be compared and put back."""

import array
import contextlib
import enum
import inspect
import math
from collections import deque
from collections.abc import Iterable, Iterator
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium.vector import AsyncVectorEnv

from musik import seeding
from musik.arrays import is_tensor
from musik.envs.outside import arguments, state
from musik.envs.outside.kinds import chain_of, is_passive

_SCALARS = str, bytes, int, float, complex, type(None), np.generic, enum.Enum
_COLLECTIONS = list, tuple, set, frozenset, deque, bytearray, array.array
# Beyond these, data is taken to be a fixed table or a library's own. They keep a snapshot quick.
_DEPTH, _MOST_ITEMS, _MOST_OBJECTS = 5, 256, 2000
_MOST_BYTES, _BYTES_IN_ALL = 1 << 22, 1 << 24
_ITEM_BYTES = 1024  # Copying and digesting one item in Python takes as long as so many bytes.


class _Place(NamedTuple):
    """An item of ``holder`` or, if that is no dict or list, an attribute."""

    holder: Any
    key: Any
    value: Any

    def put(self, value: Any) -> None:
        """In place where that can be done, as another name may refer to the same object."""
        own = self.value
        if isinstance(own, np.ndarray) and np.shape(value) == own.shape and own.flags.writeable:
            own[...] = value
        elif type(own) is type(value) and isinstance(own, list | deque | dict | set):
            own.clear()
            own.extend(value) if isinstance(own, list | deque) else own.update(value)
        elif isinstance(self.holder, dict | list):
            self.holder[self.key] = value
        else:
            setattr(self.holder, self.key, value)

    def remove(self) -> None:
        if isinstance(self.holder, dict):
            del self.holder[self.key]
        else:
            delattr(self.holder, self.key)


def _bytes(value: Any, depth: int = _DEPTH) -> float:
    """What it costs to keep ``value``, or infinity if that is not plain data."""
    if isinstance(value, np.ndarray) or is_tensor(value):
        return math.inf if value.dtype == object else value.nbytes
    if isinstance(value, _SCALARS):
        return _ITEM_BYTES
    if not (depth and isinstance(value, (dict, *_COLLECTIONS)) and len(value) <= _MOST_ITEMS):
        return math.inf
    total = 0.0
    for item in (*value, *value.values()) if isinstance(value, dict) else value:
        if (total := total + _bytes(item, depth - 1)) > _MOST_BYTES:
            return math.inf
    return total


def _inside(value: Any) -> Iterator[tuple[str, _Place]]:
    """What an object holds directly. Only the user's own classes and modules are looked into."""
    if isinstance(value, dict | list | tuple):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        for key, item in list(items) if len(value) <= _MOST_ITEMS else ():
            yield f"[{key!r}]", _Place(value, key, item)
    elif isinstance(value, FunctionType):
        cells = dict(zip(value.__code__.co_freevars, value.__closure__ or (), strict=True))
        for name, held in state.cells(value).items():
            yield f".{name}", _Place(cells[name], "cell_contents", held)
    elif isinstance(value, type | ModuleType):
        for name, held in state.names_in(value).items() if state.home_of(value) else ():
            yield f".{name}", _Place(value, name, held)
    elif not (seeding.is_generator(value) or isinstance(value, gymnasium.Space)):
        slots = (n for n, v in vars(type(value)).items() if inspect.ismemberdescriptor(v))
        own = list(slots) if "__slots__" in vars(type(value)) else []
        for name in [*getattr(value, "__dict__", ()), *own]:
            yield f".{name}", _Place(value, name, getattr(value, name, None))


def _places(env: Any) -> tuple[dict[str, _Place], set[str]]:
    """By name: among its layers' attributes, their classes' and their modules'.

    With them come the names of what is too large, or no plain data.
    """
    layers = chain_of(env)
    active = [layer for layer in layers if not (is_passive(layer) or type(layer) is AsyncVectorEnv)]
    classes = [kind for layer in active for kind in type(layer).__mro__ if state.home_of(kind)]
    homes: list[Any] = [*classes, *map(state.home_of, classes)]
    queue = deque((type(layer).__name__, layer, _DEPTH) for layer in active)
    for home in dict.fromkeys(homes):
        module = f"{home.__module__}." if isinstance(home, type) else ""
        queue.append((module + home.__name__, home, _DEPTH))
    met, found, room = set(map(id, [*layers, *homes])), {}, float(_BYTES_IN_ALL)
    passed_over = set()
    while queue:
        prefix, holder, depth = queue.popleft()
        with contextlib.suppress(Exception):  # Proxies and handles may refuse to be looked at.
            for suffix, place in _inside(holder):
                if (size := _bytes(place.value)) <= min(_MOST_BYTES, room):
                    found[prefix + suffix], room = place, room - size
                    continue
                passed_over.add(prefix + suffix)
                if depth and id(place.value) not in met and len(met) < _MOST_OBJECTS:
                    met.add(id(place.value))
                    queue.append((prefix + suffix, place.value, depth - 1))
    return found, passed_over


class Variables:
    """The variables of ``env`` at one moment."""

    def __init__(self, env: Any) -> None:
        self.env, (self._places, self._passed_over) = env, _places(env)
        self._values, self._digests = dict[str, Any](), dict[str, str]()
        for name, (_, _, value) in self._places.items():
            if isinstance(value, int | float | str | None):
                self._values[name], self._digests[name] = value, repr(value)
                continue
            try:
                self._values[name] = arguments.copied(value)
                self._digests[name] = state.content(value)
            except Exception:  # What refuses to be copied is no plain data.
                self._passed_over.add(name)

    def differences(self, other: "Variables") -> set[str]:
        """The names of the variables that are not the same in both, and that both could keep."""
        names = {name for name, _ in self._digests.items() ^ other._digests.items()}
        return names - self._passed_over - other._passed_over

    def rewind(self) -> None:
        """Put every variable back as it was."""
        self.restore(self.differences(Variables(self.env)))

    def restore(self, names: Iterable[str]) -> None:
        """Give these variables the values that they had, or remove those that were not there."""
        places, _ = _places(self.env)
        for name in names:
            with contextlib.suppress(AttributeError, LookupError, TypeError):  # It may be frozen.
                if name not in self._values:
                    places[name].remove()
                else:
                    place = places.get(name) or self._places[name]._replace(value=None)
                    place.put(arguments.copied(self._values[name]))

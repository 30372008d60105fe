"""A learner's live objects as blocks of bytes, and back again, with no pickle.

Data come back as they were saved. Objects that only code can build, such as networks and
optimisers, are built again by that code and then filled in.
"""

import collections
import enum
import functools
import inspect
import io
import json
import pathlib
import random
import sys
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from musik import records
from musik.arrays import is_tensor
from musik.errors import MusikError
from musik.store.checkpoints import BLOCK_BYTES, Blocks

_PLAIN = type(None), bool, int, float, str
_SEQUENCES = {kind.__name__: kind for kind in (list, tuple, set, frozenset, collections.deque)}
_CONSTANTS = functools.partial, np.ufunc, np.dtype, pathlib.PurePath, range, enum.Enum
_NUMPY_GENERATORS = {
    kind.__name__: kind
    for kind in (
        np.random.PCG64,
        np.random.PCG64DXSM,
        np.random.MT19937,
        np.random.Philox,
        np.random.SFC64,
    )
}


class Unsaved:
    """What the Lab lends to a learner and restores by itself. A snapshot passes over it."""


def _is_torch(value: object, *names: str) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(value, tuple(getattr(torch, name) for name in names))


def _is_constant(value: object) -> bool:
    code = inspect.isroutine(value) or inspect.isclass(value) or inspect.ismodule(value)
    return code or isinstance(value, (*_CONSTANTS, Unsaved)) or _is_torch(value, "device", "dtype")


def _bytes_of(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8)


def _unsavable(place: str, value: object, why: str) -> MusikError:
    return MusikError(f"{place} ({type(value).__name__}) cannot go into a snapshot: {why}")


class _Flattened:
    """A value as a JSON tree, with its arrays and records apart.

    A node is a plain value, or ``[kind, number, whether it is the object first built there, …]``.

    Attributes:
        found: The object at each place, such as ``state['agent'].replay``.
    """

    def __init__(self, value: Any, name: str, built: Mapping[str, Any] | None) -> None:
        """``built`` is what was found at first, or None if this is the first time."""
        self.found: dict[str, Any] = {}
        self.large: list[np.ndarray] = []
        self.small = bytearray()
        self.records: list[Any] = []
        self._built, self._numbers = built, dict[int, tuple[int, Any]]()
        self.tree = self._node(value, name)

    def _node(self, value: Any, place: str) -> Any:
        first = (self._built or {}).get(place)
        if type(value) is str:  # Text that was there from the start may be a secret setting.
            self.found[place] = value
            return ["constant", -1, True] if type(first) is str and first == value else value
        if type(value) in _PLAIN:
            return value
        if _is_constant(value):
            if self._built is not None and not (type(first) is type(value) and first == value):
                raise _unsavable(place, value, "it has changed since the start; keep a number")
            self.found[place] = value
            return ["constant", -1, True]
        if id(value) in self._numbers:
            return ["same", self._numbers[id(value)][0], False]
        self._numbers[id(value)] = (number := len(self._numbers)), value
        self.found[place] = value
        kind, *content = self._content(value, place)
        if kind in ("parameter", "state_dict", "object", "mapping") and self._built is not None:
            if type(first) is not type(value):
                raise _unsavable(place, value, "it was not there at the start; build it there")
            return [kind, number, True, *content]
        return [kind, number, value is first, *content]

    def _array(self, array: np.ndarray) -> list[Any]:
        if array.nbytes >= BLOCK_BYTES:
            self.large.append(array)
            return [array.dtype.str, array.shape, len(self.large) - 1]
        self.small += _bytes_of(array).data
        return [array.dtype.str, array.shape, len(self.small) - array.nbytes]

    def _items(self, items: Mapping[Any, Any], place: str) -> list[Any]:
        return [
            [self._node(key, f"a key of {place}"), self._node(item, f"{place}[{key!r}]")]
            for key, item in items.items()
        ]

    def _content(self, value: Any, place: str) -> list[Any]:
        if isinstance(value, np.ndarray | np.generic):
            if value.dtype.kind in "OV":
                raise _unsavable(place, value, "its entries are not numbers; use a list")
            kind = "array" if isinstance(value, np.ndarray) else "scalar"
            return [kind, *self._array(np.asarray(value))]
        if is_tensor(value):
            flat = value.detach().cpu().contiguous().reshape(-1).view(sys.modules["torch"].uint8)
            kind = "parameter" if value.requires_grad and value.is_leaf else "tensor"
            about = str(value.dtype).removeprefix("torch."), value.shape, value.is_cpu
            return [kind, *about, *self._array(flat.numpy())]
        if isinstance(value, bytes):
            return ["bytes", *self._array(np.frombuffer(value, np.uint8))]
        if records.is_record(value):
            self.records.append(value)
            return ["record", len(self.records) - 1]
        if isinstance(value, dict):
            plain = type(value) in (dict, collections.OrderedDict)
            return ["dict" if plain else "mapping", self._items(value, place)]
        if type(value) in _SEQUENCES.values() or isinstance(value, tuple):
            items = [self._node(item, f"{place}[{n}]") for n, item in enumerate(value)]
            if hasattr(value, "_fields"):
                return ["named", type(value).__name__, value._fields, items]
            kind = "tuple" if isinstance(value, tuple) else type(value).__name__
            return [kind, getattr(value, "maxlen", None), items]
        return self._held(value, place)

    def _held(self, value: Any, place: str) -> list[Any]:
        """What a generator or any other object holds."""
        if isinstance(value, np.random.Generator):
            return ["numpy", self._node(value.bit_generator.state, f"{place}.state")]
        if isinstance(value, np.random.RandomState):
            return ["legacy", self._node(value.get_state(legacy=False), f"{place}.state")]
        if type(value) is random.Random:
            return ["python", self._node(value.getstate(), f"{place}.state")]
        if _is_torch(value, "Generator"):
            return ["torch", self._node(value.get_state(), f"{place}.state"), value.device.type]
        if hasattr(value, "state_dict") and hasattr(value, "load_state_dict"):
            return ["state_dict", self._node(value.state_dict(), f"{place}.state_dict()")]
        if not hasattr(value, "__dict__") or isinstance(value, io.IOBase | list | set):
            raise _unsavable(place, value, "give its owner a state_dict and a load_state_dict")
        return ["object", {key: self._node(x, f"{place}.{key}") for key, x in vars(value).items()}]


@functools.cache
def _named(name: str, fields: tuple[str, ...]) -> Any:
    return collections.namedtuple(name, fields)


class _Rebuilder:
    """The way back from :class:`_Flattened`."""

    def __init__(
        self, index: dict[str, Any], blocks: Blocks, built: Mapping[str, Any], device: str
    ) -> None:
        self._blocks, self._built, self._device = blocks, built, device
        self._large, self._small = index["large"], blocks.joined(index["small"])
        self._records = records.load(io.BytesIO(blocks.joined(index["records"])))
        self._made: dict[int, Any] = {}

    def value(self, node: Any, place: str) -> Any:
        """What ``node`` stands for. An object that is still the first one is filled in place."""
        if not isinstance(node, list):
            return node
        kind, number, is_first, *content = node
        if kind == "same":
            return self._made[number]
        self._made[number] = first = self._built[place] if is_first else None
        if kind != "constant":
            self._made[number] = self._filled(kind, first, content, place)
        return self._made[number]

    def _array(self, dtype: str, shape: list[int], where: int, first: Any = None) -> np.ndarray:
        fits = first is not None and first.flags.c_contiguous and list(first.shape) == shape
        array = first if fits and first.flags.writeable else np.zeros(shape, dtype)
        flat = _bytes_of(array)
        if array.nbytes < BLOCK_BYTES:
            flat[:] = np.frombuffer(self._small, np.uint8, array.nbytes, where)
        else:
            for block, part in zip(self._blocks.each(self._large[where]), _cut(flat), strict=True):
                if block.any() or part.any():  # An empty part of a replay takes no memory yet.
                    part[:] = block
        if first is None or first is array or not first.flags.writeable:
            return array
        first[...] = array
        return first

    def _tensor(self, first: Any, dtype: str, shape: list[int], on_cpu: bool, *flat: Any) -> Any:
        import torch

        tensor = torch.empty(shape, dtype=getattr(torch, dtype))
        tensor.reshape(-1).view(torch.uint8).numpy()[:] = self._array(*flat)
        if first is None:
            return tensor if on_cpu else tensor.to(self._device)
        first.detach().copy_(tensor)
        return first

    def _filled(self, kind: str, first: Any, content: list[Any], place: str) -> Any:
        if kind in ("array", "scalar", "bytes"):
            array = self._array(*content, first=first if kind == "array" else None)  # type: ignore[misc]
            return array if kind == "array" else array[()] if kind == "scalar" else array.tobytes()
        if kind in ("tensor", "parameter"):
            return self._tensor(first, *content)
        if kind == "record":
            return self._records[content[0]]
        if kind in ("dict", "mapping"):
            keys = [self.value(key, f"a key of {place}") for key, _ in content[0]]
            pairs = zip(keys, content[0], strict=True)
            first = {} if first is None else first
            first.clear()
            for key, (_, item) in pairs:
                first[key] = self.value(item, f"{place}[{key!r}]")
            return first
        if kind == "named" or kind in _SEQUENCES:
            items = [self.value(item, f"{place}[{n}]") for n, item in enumerate(content[-1])]
            return _sequence(kind, first, content, items)
        if kind == "object":
            held = {key: self.value(item, f"{place}.{key}") for key, item in content[0].items()}
            vars(first).clear()
            vars(first).update(held)
            return first
        if kind == "state_dict":
            first.load_state_dict(self.value(content[0], f"{place}.state_dict()"))
            return first
        return self._generator(kind, first, self.value(content[0], f"{place}.state"), content[-1])

    def _generator(self, kind: str, first: Any, state: Any, device: Any) -> Any:
        if kind == "numpy":
            first = first or np.random.Generator(_NUMPY_GENERATORS[state["bit_generator"]](0))
            first.bit_generator.state = state
        elif kind == "python":
            (first := first or random.Random(0)).setstate(state)
        elif kind == "legacy":
            (first := first or np.random.RandomState(0)).set_state(state)
        else:
            import torch

            (first := first or torch.Generator(device)).set_state(state)
        return first


def _sequence(kind: str, first: Any, content: list[Any], items: list[Any]) -> Any:
    if kind == "named":
        return (_named(content[0], tuple(content[1])) if first is None else first)._make(items)
    if first is None or kind in ("tuple", "frozenset"):
        return collections.deque(items, content[0]) if kind == "deque" else _SEQUENCES[kind](items)
    first.clear()
    (first.update if kind == "set" else first.extend)(items)
    return first


def _cut(flat: np.ndarray) -> Iterator[np.ndarray]:
    return (flat[start : start + BLOCK_BYTES] for start in range(0, len(flat), BLOCK_BYTES))


class Keeper:
    """Saves what a value becomes, and turns the same value, newly built, into that again."""

    def __init__(self, built: Any = None, name: str = "state") -> None:
        self._name, self._built = name, _Flattened(built, name, None).found

    def check(self, value: Any) -> None:
        """Raise if ``value`` could not be saved."""
        _Flattened(value, self._name, self._built)

    def save(self, value: Any, blocks: Blocks) -> tuple[str, ...]:
        """Add ``value`` to ``blocks``, and return the digests from which it can be found."""

        def add(content: Any) -> tuple[str, ...]:
            return tuple(map(blocks.add, _cut(np.frombuffer(content, np.uint8))))

        flat = _Flattened(value, self._name, self._built)
        records.dump(flat.records, file := io.BytesIO())
        index = {"tree": flat.tree, "small": add(flat.small), "records": add(file.getvalue())}
        index["large"] = [add(_bytes_of(array)) for array in flat.large]
        return add(json.dumps(index).encode())

    def load(self, root: tuple[str, ...], blocks: Blocks, device: str = "cpu") -> Any:
        """What :meth:`save` gave ``root`` for. Tensors that were on a GPU go to ``device``."""
        index = json.loads(blocks.joined(root))
        return _Rebuilder(index, blocks, self._built, device).value(index["tree"], self._name)

"""Models and batches as ``.npz`` files: a JSON tree plus plain arrays, with no pickle.

Only classes marked with :func:`record` can be stored or rebuilt. The name given there and the
class's field names are the file format: keep them, and give any new field a default.
"""

import dataclasses
import json
from collections.abc import Callable, Collection, Iterator
from typing import IO, Any, TypeVar

import numpy as np

from musik.errors import InputError

FORMAT = 4
T = TypeVar("T")
_CLASSES: dict[str, type] = {}
_NAMES: dict[type, str] = {}


def record(name: str) -> Callable[[type[T]], type[T]]:
    """Mark a dataclass as storable under ``name``."""

    def register(cls: type[T]) -> type[T]:
        _CLASSES[name], _NAMES[cls] = cls, name
        return cls

    return register


def is_record(value: object) -> bool:
    """Whether :func:`dump` can store ``value`` under its class's name."""
    return type(value) in _NAMES


def _fields(value: Any) -> dict[str, Any]:
    return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}


def arrays_in(value: Any) -> Iterator[np.ndarray]:
    """Every array inside ``value``."""
    if isinstance(value, np.ndarray):
        yield value
    elif type(value) in _NAMES:
        yield from arrays_in(_fields(value))
    elif isinstance(value, tuple | list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from arrays_in(item)


def dump(value: Any, file: IO[bytes]) -> None:
    """Write ``value``. A record that occurs many times, as a cover's rules do, is stored once."""
    arrays: dict[str, Any] = {}
    objects: list[Any] = []
    places: dict[int, int] = {}

    def encode(item: Any) -> Any:
        if isinstance(item, np.ndarray):
            arrays[f"a{len(arrays)}"] = item
            return {"array": f"a{len(arrays) - 1}"}
        if type(item) in _NAMES:
            if id(item) not in places:
                objects.append([_NAMES[type(item)], encode(_fields(item))])
                places[id(item)] = len(objects) - 1
            return {"object": places[id(item)]}
        if isinstance(item, dict):
            return {"dict": {key: encode(inner) for key, inner in item.items()}}
        if isinstance(item, tuple | list):
            return [encode(inner) for inner in item]
        return item.item() if isinstance(item, np.generic) else item

    root = encode(value)
    tree = json.dumps({"format": FORMAT, "objects": objects, "root": root})
    np.savez(file, tree=np.frombuffer(tree.encode(), np.uint8), **arrays)


def _tree(arrays: Any) -> dict[str, Any]:
    tree = json.loads(arrays["tree"].tobytes())
    if tree["format"] > FORMAT:
        raise InputError(
            f"it has format {tree['format']} and this MusIK reads up to {FORMAT}; upgrade MusIK"
        )
    return tree


def check(file: IO[bytes]) -> None:
    """Raise if ``file`` is damaged or too new, without building its records."""
    with np.load(file, allow_pickle=False) as arrays:
        _tree(arrays)
        if damaged := arrays.zip.testzip():
            raise ValueError(f"{damaged} is damaged")


def load(file: IO[bytes], keys: Collection[str] | None = None) -> Any:
    """Read what :func:`dump` wrote, or only these ``keys`` of it. Sequences come back as tuples."""
    with np.load(file, allow_pickle=False) as arrays:
        tree = _tree(arrays)
        objects: dict[int, Any] = {}

        def decode(item: Any) -> Any:
            if isinstance(item, list):
                return tuple(decode(inner) for inner in item)
            if not isinstance(item, dict):
                return item
            if "array" in item:
                return arrays[item["array"]]
            if "object" in item:
                if item["object"] not in objects:
                    name, fields = tree["objects"][item["object"]]
                    objects[item["object"]] = _CLASSES[name](**decode(fields))
                return objects[item["object"]]
            return {key: decode(inner) for key, inner in item["dict"].items()}

        if keys is not None:
            return {key: decode(item) for key, item in tree["root"]["dict"].items() if key in keys}
        return decode(tree["root"])

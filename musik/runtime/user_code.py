"""Carries the user's own modules to workers that share no files with the driver."""

import importlib.abc
import importlib.util
import sys
from collections.abc import Iterable
from importlib.machinery import ModuleSpec
from pathlib import Path
from typing import Any

from musik.errors import InputError

MAX_BYTES = 20 << 20
Sources = dict[str, tuple[str, bytes]]
"""For each module's name, its file on the driver and its source."""


def _location(name: str) -> Path | None:
    """The folder or file of a loaded top-level module."""
    module = sys.modules.get(name)
    attributes = getattr(module, "__dict__", {})
    place = next(iter(attributes.get("__path__") or ()), attributes.get("__file__"))
    return Path(place).absolute() if isinstance(place, str) else None


def gather(references: Iterable[str]) -> Sources:
    """The source of each ``module:name``'s top-level package and of its loaded neighbours.

    Packages in ``site-packages`` are left out: nodes must install those themselves.
    """
    roots = set()
    for reference in references:
        top = reference.partition(":")[0].partition(".")[0]
        if top == "__main__":
            raise InputError(
                f"{reference}: Ray's workers cannot import a script or a notebook; "
                "move it to a module, or use the local backend"
            )
        if (place := _location(top)) and not {"site-packages", "dist-packages"} & set(place.parts):
            roots.add(place.parent)

    sources: Sources = {}
    for name in [
        name for name in sys.modules if "." not in name and name not in ("musik", "__main__")
    ]:
        place = _location(name)
        if place is None or place.parent not in roots or place.stem != name:
            continue
        for file in sorted(place.rglob("*.py")) if place.is_dir() else [place]:
            if file.suffix == ".py":
                parts = file.relative_to(place.parent).with_suffix("").parts
                for depth in range(1, len(parts)):  # Packages that have no __init__.py.
                    folder = place.parent.joinpath(*parts[:depth], "__init__.py")
                    sources.setdefault(".".join(parts[:depth]), (str(folder), b""))
                sources[".".join(parts).removesuffix(".__init__")] = str(file), file.read_bytes()
    if sum(len(source) for _, source in sources.values()) > MAX_BYTES:
        raise InputError(
            f"your modules exceed {MAX_BYTES >> 20} MiB; install them on the nodes instead"
        )
    return sources


class _Finder(importlib.abc.MetaPathFinder, importlib.abc.SourceLoader):  # type: ignore[misc]
    def __init__(self, sources: Sources) -> None:
        self._sources, self._files = sources, dict(sources.values())

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return importlib.util.spec_from_loader(name, self) if name in self._sources else None

    def get_filename(self, fullname: str) -> str:
        return self._sources[fullname][0]

    def get_data(self, path: str) -> bytes:
        return self._files[path] if path in self._files else Path(path).read_bytes()


def install(sources: Sources) -> None:
    """Make ``sources`` importable in this process, ahead of any copy on its disk."""
    if sources:
        sys.meta_path.insert(0, _Finder(sources))

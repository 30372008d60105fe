"""Fresh copies of the modules in a snapshot."""

import builtins
import functools
import importlib.abc
import importlib.machinery
import importlib.util
import itertools
import linecache
import sys
import types
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import gymnasium

from musik import imports
from musik.usercode.sources import Source
from musik.usercode.values import COPY_PREFIX

_numbers = itertools.count()


@functools.lru_cache(maxsize=1024)
def compiled(source: Source) -> types.CodeType:
    """Its code. Tracebacks and the debugger show these lines, whatever the file holds by now."""
    code, file = compile(source.text, source.path, "exec", dont_inherit=True), str(source.path)
    lines = importlib.util.decode_source(source.text).splitlines(keepends=True)
    linecache.cache[file] = len(source.text), None, lines, file
    return code


class Copy(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Imports ``modules`` from their text, ahead of any file.

    A ``private`` copy has names of its own in ``sys.modules``, so it shares no state with another.
    """

    def __init__(self, modules: Mapping[str, Source], private: bool = False) -> None:
        self._modules = {name: s for name, s in modules.items() if s.path.suffix == ".py"}
        self._prefix = f"{COPY_PREFIX}{next(_numbers)}." * private
        self._folders: dict[str, list[Path]] = {"": []} if private else {}
        for name, (path, _) in self._modules.items():
            inner = name.split(".") + ["__init__"] * (path.stem == "__init__")
            for depth in range(1, len(inner)):
                self._folders[".".join(inner[:depth])] = [path.parents[len(inner) - depth - 1]]
        self._names = self._modules.keys() | self._folders.keys()
        for name in () if private else self._names:
            sys.modules.pop(name, None)
        sys.meta_path.insert(0, self)

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        own = f"{name}.".removeprefix(self._prefix)[:-1]
        if not f"{name}.".startswith(self._prefix) or own not in self._names:
            return None
        file = str(self._modules[own].path) if own in self._modules else None
        spec = importlib.machinery.ModuleSpec(name, self, origin=file, loader_state=own)
        if own in self._folders:
            spec.submodule_search_locations = list(map(str, self._folders[own]))
        spec.has_location = bool(file)
        return spec

    def exec_module(self, module: Any) -> None:
        if source := self._modules.get(module.__spec__.loader_state):
            registered = dict(gymnasium.registry) if self._prefix else {}
            if self._prefix:
                module.__builtins__ = vars(builtins) | {"__import__": self._import}
            with imports.loading():
                exec(compiled(source), vars(module))
            gymnasium.registry.update(registered)  # An id goes on standing for the usual copy.

    def name_of(self, module: str) -> str:
        """What to import for this copy of it."""
        top = module.partition(".")[0]
        return self._prefix + module if top and top in self._names else module

    def _import(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> types.ModuleType:
        own = name if level else self.name_of(name)
        module = builtins.__import__(own, globals, locals, fromlist, level)
        return module if fromlist or own == name else sys.modules[self.name_of(name.split(".")[0])]

"""Which of the user's source a ``module:name`` stands on, found without running it."""

import ast
import contextlib
import functools
import importlib.machinery
import importlib.util
import os
import re
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from musik.errors import is_users
from musik.usercode.values import digest

# Code that has one of these words can reach a definition without naming it.
_REFLECTIVE = {"globals", "getattr", "vars", "eval", "exec", "modules", "__dict__"}
_REFLECTIVE |= {"__subclasses__", "__init_subclass__", "metaclass", "getmembers", "methodcaller"}


class Source(NamedTuple):
    """A module's file, where it was found, and what it held."""

    path: Path
    text: bytes


@functools.lru_cache(maxsize=256)
def _statements(text: bytes) -> list[ast.stmt]:
    try:
        body = ast.parse(text).body
    except (SyntaxError, ValueError):  # Importing it will say what is wrong.
        return [ast.Expr(ast.Constant(text))]
    tests = ((s, ast.unparse(s.test) if isinstance(s, ast.If) else "") for s in body)
    return [s for s, test in tests if test != "__name__ == '__main__'" or getattr(s, "orelse", [])]


def syntax(text: bytes) -> str:
    """A digest of a module, in which comments and layout have no part."""
    return digest([ast.unparse(statement) for statement in _statements(text)])


def _defined(statement: ast.stmt) -> str | None:
    """The name that it defines, if it does nothing else and so matters only where that is used."""
    match statement:
        case ast.FunctionDef(name=name, decorator_list=[]):
            return name
        case ast.ClassDef(name=name, decorator_list=[]):
            return name
        case ast.Assign(targets=[ast.Name(id=name)], value=value):
            return None if any(isinstance(n, ast.Call) for n in ast.walk(value)) else name
    return None


def _imports(node: ast.AST, package: str) -> Iterator[str]:
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        with contextlib.suppress(ImportError):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{base}.{alias.name}" for alias in node.names)
    elif isinstance(node, ast.Call):  # import_module("a"), or an entry point such as "a:B".
        for given in (*node.args, *(keyword.value for keyword in node.keywords)):
            text = getattr(given, "value", None)
            if isinstance(text, str) and (":" in text or "import" in ast.unparse(node.func)):
                yield text.partition(":")[0]


def places(top: str) -> list[Path]:
    """The file of a top-level module, or the folders of a package."""
    if top in ("__main__", "musik") or top in sys.stdlib_module_names or not top.isidentifier():
        return []
    spec = None
    with contextlib.suppress(ImportError, ValueError, AttributeError):  # A stub has no spec.
        spec = importlib.util.find_spec(top)
    spec = spec or importlib.machinery.PathFinder.find_spec(top, [os.getcwd()])
    found = spec and (spec.submodule_search_locations or [spec.origin or ""] * spec.has_location)
    return [Path(place).absolute() for place in found or ()]


class Reach:
    """What some references can reach, by imports at the top or inside a function, and by names.

    Attributes:
        modules: The user's own, by name.
        packages: The installed ones that are named or imported, and whether as a module loads.
        parts: A digest of each definition that is reached, and of the rest of each module.
        texts: The strings that are written in all that, which may name files and variables.
    """

    def __init__(self, references: Iterable[str]) -> None:
        importlib.invalidate_caches()
        self.modules: dict[str, Source] = {}
        self.packages: dict[str, bool] = {}
        self.parts: dict[str, str] = {}
        self.texts: set[str] = set()
        self._words: set[str] = set()
        self._waiting: list[tuple[str, ast.stmt]] = []
        for reference in references:
            module, _, name = reference.partition(":")
            self._words.add(name)
            self._add(module)
        while reached := [each for each in self._waiting if self._is_reached(each[1])]:
            self._waiting = [each for each in self._waiting if each not in reached]
            for module, statement in reached:
                self._read(module, statement)

    def mentions(self, name: str) -> bool:
        """Whether the code that is reached may use something of that name."""
        return name in self._words or name[:2] == "__" or bool(self._words & _REFLECTIVE)

    def _is_reached(self, statement: ast.stmt) -> bool:
        return not (name := _defined(statement)) or self.mentions(name)

    def _add(self, dotted: str, at_once: bool = True) -> None:
        names = dotted.split(".")
        for place in places(names[0]):
            if not is_users(str(place)):
                self.packages[names[0]] = at_once or self.packages.get(names[0], False)
                continue
            for depth in range(1, len(names) + 1):
                name, inner = ".".join(names[:depth]), place.joinpath(*names[1:depth])
                files = inner, inner / "__init__.py", inner.with_name(f"{inner.name}.py")
                file = next(filter(os.path.isfile, files), None)
                if file and name not in self.modules:
                    self.modules[name] = Source(file, text := file.read_bytes())
                    self._waiting += [(name, statement) for statement in _statements(text)]

    def _read(self, module: str, statement: ast.stmt) -> None:
        part = ".".join(filter(None, [module, _defined(statement)]))
        self.parts[part] = digest([self.parts.get(part), ast.unparse(statement)])
        is_package = self.modules[module].path.stem == "__init__"
        for node in ast.walk(statement):
            for other in _imports(node, module if is_package else module.rpartition(".")[0]):
                self._add(other, at_once=not _defined(statement))
            for value in vars(node).values():
                if isinstance(value, str):
                    self._words.update(re.findall(r"\w+", value))
                    self.texts.update([value] * isinstance(node, ast.Constant))

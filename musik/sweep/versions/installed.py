"""Digests of the installed code that rows depend on: MusIK's own, and other packages'."""

import functools
import hashlib
import re
from collections.abc import Mapping
from pathlib import Path

import musik
from musik.algorithms import ALGORITHMS
from musik.usercode import sources
from musik.usercode.snapshot import PACKAGE

_ROOT = Path(musik.__file__).parent
_OWN = "MusIK's "
_IMPORT = re.compile(r"^ *from (musik[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_NO_CODE = re.compile(r'"""[\s\S]*?"""| *#.*')
_DECIDING = re.compile(r"(algorithms/(?!__init__)|learning/|trial/(?!showing)|envs/|seeding)")
# Every trial stands on these, and store.json has their versions. What a release of one changes in
# a problem shows in its episodes.
_FOUNDATIONS = {"numpy", "scipy", "torch", "gymnasium", "pandas", "pyarrow", "matplotlib", "ray"}


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


@functools.cache
def _read(name: str) -> tuple[str, list[str]]:
    """A file's digest without its comments, and the files that it imports. Parsing is too slow."""
    code = _NO_CODE.sub("", (_ROOT / name).read_text(encoding="utf-8"))
    modules = [
        f"{base}.{inner}".rstrip(".").removeprefix("musik.").replace(".", "/")
        for base, names in _IMPORT.findall(code)
        for inner in ["", *re.findall(r"\b[a-z_]+\b", names)]
    ]
    files = (module + end for module in modules for end in (".py", "/__init__.py"))
    imported = [file for file in files if file in _files()]
    return _digest("\n".join(filter(str.strip, code.splitlines())).encode()), imported


@functools.cache
def _files() -> frozenset[str]:
    names = (file.relative_to(_ROOT).as_posix() for file in _ROOT.rglob("*.py"))
    return frozenset(filter(_DECIDING.match, names))


def _closure(*roots: str) -> dict[str, str]:
    found, waiting = {}, [root for root in roots if root in _files()]
    while waiting:
        if (name := _OWN + (file := waiting.pop())) not in found:
            found[name], imported = _read(file)
            waiting += imported
    return found


def of_problem(built_in: bool) -> dict[str, str]:
    """All of a built-in problem. How MusIK steps any problem counts with the algorithm."""
    return _closure("envs/builtin.py") if built_in else {}


def of_algorithm(name: str) -> dict[str, str]:
    """The files that an algorithm imports, and those that run and judge every trial."""
    learn = ALGORITHMS[name].learn if name in ALGORITHMS else None
    module = getattr(learn, "func", learn).__module__ if learn else "musik.algorithms.own.lab"
    path = module.removeprefix("musik.").replace(".", "/")
    roots = f"{path}.py", f"{path}/__init__.py", f"{path.rpartition('/')[0]}/__init__.py"
    return dict(_closure(*roots, "trial/run.py").items() - of_problem(True).items())


def _of_package(name: str) -> str:
    """By its source, and the sizes of its compiled modules."""
    digest = hashlib.sha256()
    for place in sources.places(name):
        for file in sorted(place.rglob("*")) if place.is_dir() else [place]:
            if file.suffix == ".py":
                digest.update(file.read_bytes())
            elif file.suffix in (".so", ".pyd"):
                digest.update(b"%d" % file.stat().st_size)
    return digest.hexdigest()[:16]


def changed(parts: dict[str, str]) -> list[str]:
    """Those of these parts of MusIK, and of these packages, that are not as they were."""

    def now(part: str) -> str | None:
        if part.startswith(PACKAGE):
            return _of_package(part.removeprefix(PACKAGE))
        return _read(file)[0] if (file := part.removeprefix(_OWN)) in _files() else None

    return sorted(part for part, then in parts.items() if now(part) != then)


def among(parts: Mapping[str, str | None]) -> dict[str, str | None]:
    """Those of a version's parts that are installed."""
    return {name: x for name, x in parts.items() if name.startswith((_OWN, PACKAGE))}


class Packages:
    """Reads each installed package once."""

    def __init__(self) -> None:
        self._digest = functools.cache(_of_package)

    def fill(self, parts: dict[str, str]) -> dict[str, str]:
        """A snapshot's ``parts``, with today's digest of each package among them."""
        names = {part: part.removeprefix(PACKAGE) for part in parts if part.startswith(PACKAGE)}
        filled = {part: self._digest(n) for part, n in names.items() if n not in _FOUNDATIONS}
        return {part: digest for part, digest in parts.items() if part not in names} | filled

"""Imports point one way, and only the Ray backend imports Ray."""

import ast
import collections
import functools
import graphlib
import re

from support import ROOT

ORDER = ["cli", "sweep", "backends", "trial", "algorithms", "learning", "envs"]


@functools.cache
def trees():
    return {file: ast.parse(file.read_text()) for file in (ROOT / "musik").rglob("*.py")}


@functools.cache
def imports():
    """For each module, all that it imports, inside functions too."""
    files = {
        ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
        for file in trees()
    }
    found = {name: set() for name in files}
    for name, file in files.items():
        for node in ast.walk(trees()[file]):
            if isinstance(node, ast.Import):
                found[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                inner = {f"{node.module}.{alias.name}" for alias in node.names}
                found[name] |= {each if each in files else node.module for each in inner}
    return found


def folder(module):
    return [*module.split("."), None][1] if module.startswith("musik") else None


def test_there_is_no_circle():
    graph = {name: used - {"musik"} for name, used in imports().items()}
    assert "musik.trial.lab" in graphlib.TopologicalSorter(graph).static_order()


def test_each_folder_imports_only_those_below_it():
    for name, used in imports().items():
        folders = set(map(folder, used))
        if folder(name) in ORDER:
            assert not folders & set(ORDER[: ORDER.index(folder(name))]), name
        if folder(name) in ("analysis", "store"):
            assert not folders & {"cli", "sweep", "backends", "trial"}, name
        if not name.startswith("musik.backends.ray"):
            assert not any(module.split(".")[0] == "ray" for module in used), name


def test_no_folder_imports_a_sibling_that_imports_it():
    graph = collections.defaultdict(set)
    for name, used in imports().items():
        for other in used:
            one, two = name.split(".")[:3], other.split(".")[:3]
            if (
                one[:2] == two[:2]
                and one != two
                and all(ROOT.joinpath(*x).is_dir() for x in (one, two))
            ):
                graph[".".join(one)].add(".".join(two))
    assert "musik.learning.decoders" in graphlib.TopologicalSorter(graph).static_order()


def test_no_two_classes_share_a_name():
    nodes = (node for tree in trees().values() for node in tree.body)
    names = [node.name for node in nodes if isinstance(node, ast.ClassDef)]
    assert len(names) > 100
    assert [name for name, count in collections.Counter(names).items() if count > 1] == []


def test_each_constant_of_the_tuned_preset_is_in_the_docs_with_its_range():
    package, pages = ROOT / "musik", ("measurements.md", "online.md", "encoders.md")
    page = "".join((ROOT / "docs" / name).read_text() for name in pages)
    files = [*package.glob("algorithms/adaptive/*.py"), *package.glob("learning/**/*.py")]
    numeric = r"^([A-Z_, ]+) = (?:\(?\d|np\.array|Separation)"
    texts = (file.read_text() for file in files if file.name != "diagnosis.py")
    names = [name for text in texts for name in re.findall(numeric, text, re.MULTILINE)]
    assert len(names) > 20
    assert [name for name in ", ".join(names).split(", ") if f"`{name}`" not in page] == []

"""Taking a snapshot. This runs none of the user's code, except in ``fresh``, another process."""

import os
import sys
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

import gymnasium

from musik import imports
from musik.envs import public
from musik.errors import InputError, describe, is_users
from musik.usercode import changes, values
from musik.usercode.snapshot import AT_ONCE, PACKAGE, CodeSnapshot
from musik.usercode.sources import Reach, Source


def _registered(gym_id: str) -> str:
    return values.digest(gymnasium.registry.get(gym_id))


def _roots(reference: str, objects: dict[str, Any], fresh: Callable[..., Any]) -> Iterator[str]:
    """What can be imported of it. Whatever cannot is put among the ``objects``."""
    if reference in imports.given() or reference.startswith("__main__:"):
        objects[reference] = imports.resolve(reference)
    elif ":" in reference:
        module, _, name = reference.partition(":")
        if not hasattr(sys.modules.get(module), name):
            imports.refuse_if_shadowed(module, reference)
        yield reference
    elif public.is_grid(reference) or reference.lower().replace("_", "-") in public.BSUITE:
        yield "minigrid:" if public.is_grid(reference) else "bsuite:"
    elif spec := {id_.lower(): x for id_, x in gymnasium.registry.items()}.get(reference.lower()):
        yield from imports.references_in(spec.entry_point)
        if _registered(spec.id) != fresh(_registered, spec.id):
            objects[reference] = spec
    if reference in objects:
        outline = values.Outline(objects[reference])
        yield from outline.references
        yield from imports.references_in([text for _, text in outline.named])


def take(references: Collection[str], fresh: Callable[..., Any]) -> CodeSnapshot:
    """Of all that ``references`` stand on. ``fresh(function, *args)`` calls it in a new process."""
    objects: dict[str, Any] = {}
    roots = {reference: set(_roots(reference, objects, fresh)) for reference in sorted(references)}
    every = set[str]().union(*roots.values())
    named = (x for x in every if (x in references and x[-1] != ":") or "gymnasium.envs." in x)
    homes = {*Reach(every).modules, *(reference.partition(":")[0] for reference in named)}
    watched = {name for name in homes if name.partition(".")[0] != "musik"}
    changed = changes.find(watched - sys.stdlib_module_names, fresh)
    modules, parts, texts = dict[str, Source](), {}, set[str]()
    for reference, own in roots.items():
        reach, found = Reach(own), {}
        homes = {*reach.modules, *(root.partition(":")[0] for root in own)}
        for (module, route), value in changed.items():
            if module in homes and (module not in reach.modules or reach.mentions(route[0])):
                found[".".join([module, *route]) + " as it was set"] = values.Outline(value)
        if found:
            reach = Reach(own.union(*(outline.references for outline in found.values())))
        if reference in objects:
            found[reference] = values.Outline(objects[reference])
        parts[reference] = reach.parts | {name: outline.digest for name, outline in found.items()}
        parts[reference] |= {PACKAGE + name: AT_ONCE * x for name, x in reach.packages.items()}
        modules, texts = modules | reach.modules, texts | reach.texts
    try:
        sent, edits = (values.pickled(each) if each else b"" for each in (objects, changed))
    except Exception as error:
        raise InputError(
            f"{', '.join(objects)} cannot be sent to the process of a trial ({describe(error)}); "
            "move it to a module, or have it open that handle itself"
        ) from None
    path = tuple(Path(p).absolute() for p in sys.path if os.path.isdir(p or ".") and is_users(p))
    secrets = tuple(pair for x in (objects, changed) for pair in values.Outline(x).named)
    return CodeSnapshot(modules, sent, edits, parts, Path.cwd(), path, frozenset(texts), secrets)

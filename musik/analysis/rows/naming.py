"""What methods and problems are called, and the order in which they come."""

import itertools
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import pandas as pd

from musik.analysis.rows.selection import Pairs, as_list
from musik.analysis.rows.series import Parts, joined
from musik.errors import InputError, unknown

_KINDS = "method", "setup", "series"


def natural(name: str) -> list[Any]:
    """A key that sorts ``size=4`` before ``size=10``."""
    pieces = re.split(r"((?:(?<==)-)?[0-9]+(?:\.[0-9]+)?(?:e-?[0-9]+)?)", name)
    return [float(piece) if place % 2 else piece for place, piece in enumerate(pieces)]


def _key(detail: str) -> str:
    return detail.partition("=")[0]


def renames(given: Pairs, trials: pd.DataFrame) -> dict[str, str]:
    """New names by old ones, which are of algorithms, methods, environments or columns."""
    if not given:
        return {}
    every = {parts for kind in _KINDS for parts in trials[f"{kind}_parts"]}
    known = {name for parts in every for name in (parts[0], *map(_key, parts[1:]))}
    known |= {name for column in ("algorithm", *_KINDS[:2]) for name in trials[column]}
    accepted = known | set(trials.columns)
    pairs = list(given.items()) if isinstance(given, Mapping) else []
    for text in () if pairs else map(str, as_list(given)):
        # A method's name may have an equals sign of its own.
        cuts = [(text[: at.start()].strip(), text[at.end() :]) for at in re.finditer("=", text)]
        if not cuts:
            raise InputError(f"rename: got {text[:80]!r}, but it takes OLD=NEW")
        pairs.append(next((cut for cut in cuts[::-1] if cut[0] in accepted), cuts[0]))
    for old, new in pairs:
        if old not in accepted:
            raise InputError(f"rename: {unknown('name', str(old), sorted(known))}")
        if not str(new).strip():
            raise InputError(f"rename: the new name of {old} is empty")
    return {old: str(new).strip() for old, new in pairs}


def _renamed(parts: Parts, names: Mapping[str, str], whole: Parts, owner: str) -> Parts:
    """``whole`` is the method or the setup that ``parts`` begin with, and ``owner`` its code."""
    head, *details = parts
    if joined(whole) in names:
        head, details = names[joined(whole)], [part for part in details if part not in whole]
    elif head in names:
        head = names[head]
    elif head.startswith(owner) and owner in names:
        head = names[owner] + head.removeprefix(owner)

    def detail(key: str, _: str, value: str) -> str:
        value = names.get(value, value) if key == "env" else value
        return f"{names.get(key) or names.get(f'set.{key}', key)}={value}"

    return head, *(detail(*part.partition("=")) for part in details)


def renamed(trials: pd.DataFrame, names: Mapping[str, str]) -> pd.DataFrame:
    """Described ``trials`` under their new ``names``, which may not make one thing of two."""
    if not names:
        return trials
    columns: dict[str, list[Any]] = {}
    for kind, whole, owner in zip(
        _KINDS, ("method", "setup", "method"), ("algorithm", "env", "algorithm"), strict=True
    ):
        keys = list(
            zip(trials[f"{kind}_parts"], trials[f"{whole}_parts"], trials[owner], strict=True)
        )
        new = {key: _renamed(key[0], names, *key[1:]) for key in dict.fromkeys(keys)}
        old: dict[str, Parts] = {}
        for (parts, *_), own in new.items():
            if old.setdefault(joined(own), parts) != parts:
                both = f"{joined(old[joined(own)])!r} and {joined(parts)!r}"
                raise InputError(f"rename: {both} would both be called {joined(own)!r}")
        columns[f"{kind}_parts"] = [new[key] for key in keys]
        columns[kind] = list(map(joined, columns[f"{kind}_parts"]))
    trials = trials.assign(**columns)
    return trials.assign(problem=trials["setup"] + ", H=" + trials["horizon"].astype(str))


def in_order(before: pd.DataFrame, after: pd.DataFrame, order: Iterable[str] | None) -> list[str]:
    """The methods: first those that ``order`` names, as ``before`` renaming or ``after``."""
    aliases: dict[str, set[str]] = {}
    for frame in (before, after):
        for method, parts, algorithm in set(
            zip(after["method"], frame["method_parts"], frame["algorithm"], strict=True)
        ):
            for name in (joined(parts), parts[0], algorithm):
                aliases.setdefault(name, set()).add(method)
    plain = before["method"].groupby(after["method"]).first()  # A new name moves no colour.
    methods = sorted(plain.index, key=lambda method: natural(plain[method]))
    first: list[str] = []
    for text in map(str, as_list(order) if order else ()):
        for name in [text] if text in aliases else map(str.strip, text.split(",")):
            if name not in aliases:
                raise InputError(f"order: {unknown('method', name, sorted(aliases))}")
            first += [name] if name in methods else filter(aliases[name].__contains__, methods)
    return list(dict.fromkeys([*first, *methods]))


def apart_from(labels: Collection[Parts], values: Collection[Any]) -> list[Parts]:
    """Each label without the details that only follow from its value of some variable."""
    seen: dict[str, set[tuple[Any, Parts]]] = {}
    for parts, value in zip(labels, values, strict=True):
        seen.setdefault(parts[0], set()).add((value, parts))
    following = {}
    for head, own in seen.items():
        details = [(value, {_key(part): part for part in parts[1:]}) for value, parts in own]
        count = len({value for value, _ in own})
        following[head] = {
            key
            for key in set(itertools.chain(*(known for _, known in details)))
            if not key.endswith("_version")
            and len({known.get(key) for _, known in details}) > 1
            and len({(value, known.get(key)) for value, known in details}) == count
        }
    return [(p[0], *(part for part in p[1:] if _key(part) not in following[p[0]])) for p in labels]

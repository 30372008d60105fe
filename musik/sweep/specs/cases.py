"""Merging what was written: each ``[[case]]`` overrides the top level, and flags override both."""

import contextlib
import logging
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from musik import parsing
from musik.errors import InputError
from musik.options import declared
from musik.sweep.specs.options import OPTIONS, Execution
from musik.sweep.tuning import request

log = logging.getLogger("musik")

_SWEEP_WIDE = (*declared(Execution), "case", "only")
_SINGULARS = {"env_arg": "env_args", "vary_env_arg": "vary_env_args"}
_RIVALS = {"env": "envs", "envs": "env", "env_args": "vary_env_args", "vary_env_args": "env_args"}
# The keys that are tables, with how each reads the KEY and the VALUE of a flag.
_TABLES: dict[str, Callable[[str, str], Any]] = {
    "set": parsing.axis,
    "env_args": lambda key, text: parsing.literal(text),
    "vary_env_args": lambda key, text: parsing.literals(text),
}


class Written(NamedTuple):
    """A case's keys, merged but not checked. A key within ``set`` is called ``set.KEY`` here,
    and one within the space of ``tune`` is ``tune.KEY``.

    Attributes:
        owners: For each key that must act in some trial, the label of the case that has it; or ''
            if it is the whole sweep's, so that a trial of any case will do.
        inherited: The keys that are taken from a saved cover.
    """

    values: dict[str, Any]
    owners: dict[str, str]
    inherited: frozenset[str] = frozenset()


def _table(field: str, value: object) -> dict[str, Any]:
    """A table, or ``KEY=VALUE`` strings as the flags give them."""
    if isinstance(value, Mapping):
        return {str(key): item for key, item in value.items()}
    table = {}
    for item in value if isinstance(value, list | tuple) else [value]:
        key, equals, rest = str(item).partition("=")
        if not isinstance(item, str) or not equals or not key.strip():
            raise InputError(f"{field}: got {str(item)[:80]!r}, but it takes KEY=VALUE")
        if (key := key.strip()) in table:
            both = OPTIONS["set" if field == "set" else "vary_env_args"].flag
            message = (
                "warning: %s %s is given twice, and the last value is used; to sweep both, use %s"
            )
            log.warning(message, OPTIONS[field].flag, key, f"{both} {key}=A,B")
        table[key] = _TABLES[field](key, rest)
    return table


def _flat(overrides: Mapping[str, Any]) -> dict[str, Any]:
    """``set``, with TOML's nested ``homer.key`` tables flattened."""
    flat: dict[str, Any] = {}
    for key, item in overrides.items():
        nested = isinstance(item, Mapping)
        flat |= {f"{key}.{inner}": v for inner, v in item.items()} if nested else {key: item}
    return flat


def _layer(layer: Mapping[str, Any]) -> dict[str, Any]:
    own: dict[str, Any] = {}
    for written, value in layer.items():
        singular = _SINGULARS.get(parsing.fold(written))
        if (key := singular or parsing.choice("key", written, [*OPTIONS, "case"])) in own:
            raise InputError(f"{key} is given twice, in different spellings")
        own[key] = _table(key, value) if value is not None and key in _TABLES else value
        if parsing.is_too_deep(own[key]):
            raise InputError(f"{key}: it nests more than {parsing.MAX_DEPTH} deep")
    own = {key: _flat(v) if key == "set" else v for key, v in own.items() if v is not None}
    if "tune" in own:
        own["tune"] = request.table(own["tune"])
    if "env" in own and "envs" in own:
        raise InputError("env and envs are both given; give one")
    if both := own.get("env_args", {}).keys() & own.get("vary_env_args", {}).keys():
        raise InputError(f"{min(both)} is in both env_args and vary_env_args; give it in one")
    return own


def _without(table: Mapping[str, Any], later: Mapping[str, Any]) -> dict[str, Any]:
    keys = set(map(parsing.fold, later))
    return {key: value for key, value in table.items() if parsing.fold(key) not in keys}


def _space(values: Mapping[str, Any]) -> dict[str, Any]:
    return values.get("tune", {}).get("space", {})


def merge(*layers: Mapping[str, Any]) -> dict[str, Any]:
    """Later layers override earlier ones; within ``set``, ``tune`` and the environment's arguments,
    key by key. ``env`` and ``envs`` override each other, as do a fixed and a varied argument, and a
    fixed and a searched setting."""
    merged: dict[str, Any] = {}
    for layer in map(_layer, layers):
        if "set" in merged:
            merged["set"] = _without(merged["set"], _space(layer))
        if "tune" in merged:
            space = _without(_space(merged), layer.get("set", {})) | _space(layer)
            layer["tune"] = merged["tune"] | layer.get("tune", {}) | {"space": space}
        for key, value in layer.items():
            rival = merged.pop(_RIVALS.get(key, ""), None)
            if key in _TABLES and rival:
                merged[_RIVALS[key]] = {k: v for k, v in rival.items() if k not in value}
            if key == "set":  # Of two spellings of one key the later wins, so the order counts.
                merged[key] = {k: v for k, v in merged.get(key, {}).items() if k not in value}
            merged[key] = merged.get(key, {}) | value if key in _TABLES else value
    return merged


def keys_of(merged: Mapping[str, Any]) -> set[str]:
    """Its keys, with those of ``set`` and of a space, as :class:`Written` calls them."""
    searched = (f"tune.{key}" for key in _space(merged))
    return {*merged, *(f"set.{key}" for key in merged.get("set", {})), *searched}


def _case(label: str, top: dict[str, Any], own: dict[str, Any], flags: dict[str, Any]) -> Written:
    """A spec's key is excused from acting if flags leave out the trials that it may be meant for:
    those of the other cases, or of the algorithm that it names."""
    values = merge(top, own, flags)
    owners = dict.fromkeys(() if "only" in values else keys_of(top), "")
    owners |= dict.fromkeys(keys_of(own), label)
    if "algorithms" in flags:
        owners = {key: owner for key, owner in owners.items() if key.count(".") < 2}
    return Written(values, owners | dict.fromkeys(keys_of(flags), ""))


@contextlib.contextmanager
def naming(label: str) -> Iterator[None]:
    """A mistake in the block is said to be in the case that has this label, if it has one."""
    try:
        yield
    except InputError as error:
        if label:
            error.args = (f"{label}: {error}",)
        raise


def _tables(given: Any) -> list[Mapping[str, Any]]:
    tables = given if isinstance(given, list | tuple) else [given]
    if not tables or not all(isinstance(table, Mapping) for table in tables):
        raise InputError("case: it takes one or more tables, each under a line [[case]]")
    return list(tables)


def split(top: dict[str, Any], flags: dict[str, Any]) -> dict[str, Written]:
    """The cases by label, from two results of :func:`merge`. With no tables there is one, ''."""
    whole = merge(top, flags)
    if "case" not in whole:
        if "only" in whole:
            raise InputError("only: it chooses among [[case]] tables, and the spec has none")
        return {"": _case("", top, {}, flags)}

    cases: dict[str, Written] = {}
    labels: dict[str, str] = {}  # By name, or by number for a case without one.
    for number, table in enumerate(_tables(whole["case"]), 1):
        own = {key: value for key, value in table.items() if parsing.fold(str(key)) != "name"}
        name, label = str(number), f"case {number}"
        with naming(label):
            for key in table.keys() - own.keys():
                name = parsing.text("name", table[key])
                label = f"case {number} ({name:.80})"
            if namesakes := [k for k in labels if parsing.fold(k) == parsing.fold(name)]:
                raise InputError(f"name: {labels[namesakes[0]]} is also called {name[:80]!r}")
        with naming(label):
            for key in (own := merge(own)).keys() & _SWEEP_WIDE:
                raise InputError(f"{key}: it is for the whole sweep; put it above the first case")
            labels[name], cases[label] = label, _case(label, top, own, flags)
    wanted = parsing.several("only", whole["only"]) if "only" in whole else labels
    chosen = {labels[parsing.choice("case", name, labels)] for name in wanted}
    return {label: values for label, values in cases.items() if label in chosen}

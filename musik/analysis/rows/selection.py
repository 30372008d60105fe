"""Choosing rows by the values in their columns."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from musik import parsing
from musik.errors import InputError, unknown

Pairs = Mapping[str, Any] | Iterable[str] | str | None
"""A table, or ``KEY=VALUE`` texts as a repeated flag gives them."""
_LISTED = 20
_EMPTY = "default", "none", "null"


def as_list(given: Any) -> list[Any]:
    """The values in a collection, or a lone one."""
    return list(given) if pd.api.types.is_list_like(given) else [given]


def column_named(trials: pd.DataFrame, flag: str, name: str) -> str:
    """The column that a user means. ``noise`` will do for ``env.noise``, if there is no other."""
    name, columns = str(name).strip(), list(map(str, trials.columns))
    if name in columns:
        return name
    meant = {parsing.fold(prefix + name) for prefix in ("", "env.", "set.")}
    if len(near := [column for column in columns if parsing.fold(column) in meant]) == 1:
        return near[0]
    if near:
        raise InputError(f"{flag}: {name!r} may be {' or '.join(near)}; say which")
    raise InputError(f"{flag}: {unknown('column', name, columns)}")


def _equal(stored: Any, wanted: Any) -> bool:
    if pd.isna(stored):
        return wanted is None or str(wanted).lower() in _EMPTY
    if isinstance(stored, str):
        if not isinstance(wanted, str):
            return parsing.literal(stored) == (list(wanted) if type(wanted) is tuple else wanted)
        return stored == wanted or parsing.literal(stored) == parsing.literal(wanted)
    try:
        if isinstance(stored, bool | np.bool_):
            return stored == parsing.boolean("", wanted)
        return stored == parsing.number("", wanted)
    except InputError:
        return False


def matching(trials: pd.DataFrame, flag: str, name: str, wanted: Any) -> pd.Series:
    """Which rows have one of the ``wanted`` values. One that no row has is refused."""
    name = column_named(trials, flag, name)
    codes, stored = pd.factorize(trials[name], use_na_sentinel=False)
    if isinstance(wanted, str) and wanted not in stored.dropna().tolist():  # A label has commas.
        wanted = parsing.literals(wanted) or [wanted]
    chosen = np.zeros(len(stored), bool)
    for value in as_list(wanted):
        same = np.array([_equal(own, value) for own in stored], bool)
        if not same.any():
            has = ", ".join("none" if pd.isna(own) else str(own)[:80] for own in stored[:_LISTED])
            more = ", …" * (len(stored) > _LISTED)
            raise InputError(f"{flag}: no row has {name}={str(value)[:80]}. They have {has}{more}")
        chosen |= same
    return pd.Series(chosen[codes], trials.index)


def chosen(trials: pd.DataFrame, where: Pairs) -> pd.DataFrame:
    """The rows that meet every condition."""
    conditions = list(where.items()) if isinstance(where, Mapping) else []
    for text in as_list(where) if where and not conditions else ():
        name, equals, values = str(text).partition("=")
        if not equals:
            raise InputError(f"where: got {str(text)[:80]!r}, but it takes COLUMN=VALUE[,VALUE…]")
        conditions.append((name, values.strip()))
    kept = pd.Series(True, trials.index)
    for name, values in conditions:
        kept &= matching(trials, "where", name, values)
    if not kept.any():
        raise InputError(
            "where: no row meets all the conditions. For either of two values, use A,B"
        )
    return trials[kept]

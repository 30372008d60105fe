"""Values as people type them, on the command line or in a spec."""

import ast
import contextlib
import json
import math
import os
import re
from collections.abc import Iterable, Mapping
from decimal import Decimal
from pathlib import Path
from typing import Any

from musik.arrays import as_array, is_tensor
from musik.errors import InputError, unknown

MAX_DEPTH = 50  # Of lists and tables within each other. Code that walks them may then recurse.
_NUMBER = re.compile(r"([+-]?(?:\d+(?:_\d+)*\.?\d*|\.\d+)(?:e[+-]?\d{1,3})?) ?([km]?)", re.ASCII)
_MULTIPLIERS = {"": 1, "k": 1000, "m": 1_000_000}
_BOOLEANS = {"true": True, "yes": True, "on": True, "1": True}
_BOOLEANS |= {"false": False, "no": False, "off": False, "0": False}
_WORDS = {word: b for word, b in _BOOLEANS.items() if word.isalpha()} | {"none": None, "null": None}


def _decimal(value: object) -> Decimal | None:
    value = as_array(value) if is_tensor(value) else value
    match = _NUMBER.fullmatch(str(value).strip().lower()[:100].replace("−", "-"))
    return Decimal(match[1]) * _MULTIPLIERS[match[2]] if match else None


def _refuse(field: str, value: object, accepted: str) -> InputError:
    return InputError(f"{field}: got {repr(value)[:80]}, but it takes {accepted}")


def integer(field: str, value: object, low: float = 0, high: float = 2**62) -> int:
    """A whole number in [low, high], written as 60000, 60_000, 6e4, 6.0e4 or 60k."""
    if isinstance(value, str) and re.fullmatch(r"\s*[1-9]\d{0,2}\.000\s*", value):
        raise InputError(
            f"{field}: {value!r} is ambiguous, as the point may separate thousands; "
            "write the number without it, such as 60000 or 60k"
        )
    parsed = _decimal(value)
    if parsed is None or parsed != parsed.to_integral_value() or not low <= parsed <= high:
        span = f" of {int(low):,} or more" if math.isfinite(low) else ""
        span = f" from {int(low):,} to {int(high):,}" if high < 2**62 else span
        raise _refuse(field, value, f"a whole number{span}")
    return int(parsed)


def number(field: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    """A finite number in [low, high]."""
    parsed = _decimal(value)
    if parsed is None or not math.isfinite(float(parsed)) or not low <= float(parsed) <= high:
        span = f" of {low:g} or more" if math.isfinite(low) else ""
        span = f" from {low:g} to {high:g}" if math.isfinite(high) else span
        raise _refuse(field, value, f"a finite number{span}")
    return float(parsed)


def boolean(field: str, value: object) -> bool:
    """True or false, in any of the usual spellings."""
    try:
        return _BOOLEANS[str(value).strip().lower()]
    except KeyError:
        raise _refuse(field, value, "true or false") from None


def text(field: str, value: object) -> str:
    """A string that is not blank, trimmed."""
    if not isinstance(value, str) or not value.strip():
        raise _refuse(field, value, "a name")
    return value.strip()


def path(field: str, value: object) -> Path:
    """A folder's path, with ``~`` expanded."""
    if not isinstance(value, str | os.PathLike) or not str(value) or "\0" in str(value):
        raise InputError(f"{field}: got {value!r}, but it takes a folder's path")
    return Path(os.path.expanduser(value))


def is_too_deep(value: object) -> bool:
    """Whether lists and tables nest in ``value`` beyond ``MAX_DEPTH``."""
    level = [value]
    for _ in range(MAX_DEPTH + 1):
        within = {id(x): x for x in level if isinstance(x, Mapping | list | tuple)}.values()
        level = [item for x in within for item in (x.values() if isinstance(x, Mapping) else x)]
        if not level:
            return False
    return True


def fold(name: str) -> str:
    """A name with its letter case and its choice of ``-`` or ``_`` taken out."""
    return name.strip().lower().replace("-", "_")


def matching(name: str, options: Iterable[str]) -> list[str]:
    """The option that is spelled as ``name`` is, or else all that fold to the same."""
    alike = [option for option in dict.fromkeys(options) if fold(option) == fold(name)]
    return [name.strip()] if name.strip() in alike else alike


def choice(what: str, value: object, options: Iterable[str]) -> str:
    """The option that ``value`` names."""
    known = list(dict.fromkeys(options))
    found = matching(str(value), known)
    if len(found) > 1:
        raise InputError(f"{what}: {value!r} is ambiguous; write {' or '.join(found)}")
    if not found:
        raise unknown(what, str(value), known)
    return found[0]


def _refuse_thousands(field: str, value: str) -> None:
    if re.search(r"\d,0\d\d(?!\d)", value):
        raise InputError(
            f"{field}: {value[:80]!r} is ambiguous, as a comma separates values and may also "
            "separate thousands; write numbers without commas, such as 60000, 60k or 6e4"
        )


def several(field: str, value: object) -> list[Any]:
    """The values in a list, in a comma-separated string, or a single value."""
    if isinstance(value, str):
        _refuse_thousands(field, value)
        values: list[Any] = [part.strip() for part in value.split(",") if part.strip()]
    elif isinstance(value, list | tuple):
        values = [v for item in value for v in (several(field, item) if _text(item) else [item])]
    elif getattr(value, "ndim", 0) == 1:
        values = list(value.tolist())  # type: ignore[attr-defined]
    else:
        values = [value]
    if not values:
        raise _refuse(field, value, "at least one value")
    return values


def _text(value: object) -> bool:
    return isinstance(value, str)


def integers(field: str, value: object, low: int, high: int, most: int) -> list[int]:
    """Distinct whole numbers, in the order given. ``1-5`` stands for 1, 2, 3, 4, 5."""
    found: dict[int, None] = {}
    for item in several(field, value):
        ends = re.fullmatch(r"(\d+) *(?:-|–|\.\.) *(\d+)", item) if _text(item) else None
        if isinstance(item, range):
            span = item
        else:
            first, last = (
                integer(field, x, low, high) for x in (ends.groups() if ends else [item] * 2)
            )
            span = range(first, last + 1)
        if not span:
            raise _refuse(field, item, "ranges from low to high, such as 1-5")
        if len(span) + len(found) > most:
            raise InputError(f"{field}: more than {most:,} values, which is the limit")
        found.update(dict.fromkeys(integer(field, x, low, high) for x in span))
    return list(found)


def _value(node: ast.expr) -> Any:
    if isinstance(node, ast.Name):
        return _WORDS.get(node.id.lower(), node.id)
    if isinstance(node, ast.Tuple | ast.List):
        return (tuple if isinstance(node, ast.Tuple) else list)(map(_value, node.elts))
    if isinstance(node, ast.Dict) and all(node.keys):
        return dict(
            zip(map(_value, filter(None, node.keys)), map(_value, node.values), strict=True)
        )
    if not isinstance(plain := ast.literal_eval(node), str | int | float | None):
        raise ValueError(plain)
    return plain


def literal(value: str) -> Any:
    """An argument for an environment, as a person means it. Quotes keep it text."""
    written = value.strip()
    if written.lower() in _WORDS:
        return _WORDS[written.lower()]
    with contextlib.suppress(ValueError, RecursionError):
        return json.loads(value, parse_constant=str)
    number = _NUMBER.fullmatch(written.lower())
    if written[:1] in tuple("([{'\"") or (number and not number[2]):
        with contextlib.suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            return _value(ast.parse(written, mode="eval").body)
    return value


def pieces(value: str) -> list[str]:
    """Comma-separated values, as text. A comma within brackets or quotes separates nothing."""
    items, depth = [""], 0
    for token in re.findall(r"""(?<!\w)"[^"]*"|(?<!\w)'[^']*'|.""", value, re.DOTALL):
        depth += (token in tuple("([{")) - (token in tuple(")]}"))
        if token == "," and depth <= 0:
            items.append("")
        else:
            items[-1] += token
    return [item.strip() for item in items if item.strip()]


def literals(value: str) -> list[Any]:
    """Comma-separated arguments."""
    return list(map(literal, pieces(value)))


def axis(field: str, value: str) -> list[str]:
    """The values that ``--set`` gives to a key."""
    if not (found := pieces(value)):
        raise _refuse(field, value, "at least one value")
    _refuse_thousands(field, ",".join(x if x[0] not in "([{'\"" else "_" for x in found))
    return found

"""Settings are frozen dataclasses whose fields carry their help line and accepted values."""

import dataclasses
import json
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

from musik import parsing
from musik.errors import InputError

T = TypeVar("T")


class Circumstances(NamedTuple):
    """What decides, beside the other settings, whether a setting acts in a trial.

    Attributes:
        symbols: The number of Discrete observations, or 0.
        known: The problem's dynamics are known, so there is an audit.
        targeted: A target return was given.
        judged: Something says whether a policy solves the problem.
        on_cover: It only plans, on a saved cover.
        planning_given: The planner's episodes were given as a number.
    """

    horizon: int
    symbols: int
    states: int
    known: bool
    targeted: bool
    judged: bool
    on_cover: bool
    planning_given: bool

    @property
    def observed(self) -> bool:
        """Whether each observation is a state of its own, so that no decoder is needed."""
        return 0 < self.symbols <= self.states


class Condition(NamedTuple):
    """When a setting acts. ``text`` completes "it applies only".

    ``holds`` is given all the settings and the circumstances. Without it, the condition is one
    that this algorithm never meets.
    """

    text: str
    holds: Callable[[Any, Circumstances], object] | None = None


class Range(NamedTuple):
    """The numbers that tuning tries, evenly or on a ``log`` scale: whole ones if both ends are."""

    low: float
    high: float
    log: bool = False

    def __str__(self) -> str:
        return f"{self.low:g} to {self.high:g}" + ", log" * self.log


Dimension = Range | list[Any]
"""What tuning tries for one setting: a range, or a list of choices."""


def setting(
    default: T,
    help: str,
    *,
    low: float = 0,
    high: float = math.inf,
    choices: tuple[str, ...] = (),
    importable: bool = False,
    added: bool = False,
    when: tuple[Condition, ...] = (),
    tune: Dimension | None = None,
) -> T:
    """A dataclass field. With ``importable``, ``module:name`` is accepted beside the choices.

    A field ``added`` to a released algorithm is no part of a trial's identity while it has its
    default, so that stored trials and checkpoints still count.

    It is refused in a trial where one of the conditions in ``when`` does not hold. A class adds
    conditions to the keys that it inherits, and to a trial's flags, in a mapping ``ONLY``.

    The fields that have ``tune`` are the algorithm's own space, which ``--tune`` searches.
    """
    metadata = {
        "help": help,
        "low": low,
        "high": high,
        "choices": choices,
        "importable": importable,
        "added": added,
        "when": when,
        "tune": tune,
    }
    if isinstance(default, list | dict):
        return dataclasses.field(default_factory=default.copy, metadata=metadata)  # type: ignore
    return dataclasses.field(default=default, metadata=metadata)


def names(settings: Any) -> list[str]:
    """The keys that ``settings`` has."""
    return [field.name for field in dataclasses.fields(settings)]


def _fields(settings: Any) -> dict[str, "dataclasses.Field[Any]"]:
    return {field.name: field for field in dataclasses.fields(settings)}


def _default(field: "dataclasses.Field[Any]") -> Any:
    return field.default_factory() if callable(field.default_factory) else field.default


def conditions(settings: Any, key: str) -> list[Condition]:
    """All that must hold for ``key`` to act, beginning with what subclasses have added."""
    added = (vars(cls).get("ONLY", {}).get(key, ()) for cls in type(settings).__mro__)
    own = _fields(settings)[key].metadata["when"] if key in names(settings) else ()
    return [condition for each in (*added, own) for condition in each]


def unmet(among: Iterable[Condition], settings: Any, circumstances: Circumstances) -> str | None:
    """The text of the first condition that does not hold, if there is one."""
    return next((c.text for c in among if not (c.holds and c.holds(settings, circumstances))), None)


def offered(settings: Any) -> list[str]:
    """The keys that act in some trial."""
    return [key for key in names(settings) if all(c.holds for c in conditions(settings, key))]


def own_space(settings: Any) -> dict[str, Dimension]:
    """What ``--tune`` searches, where a spec gives no space."""
    declared = {key: _fields(settings)[key].metadata["tune"] for key in offered(settings)}
    return {key: dimension for key, dimension in declared.items() if dimension}


def identity(settings: Any) -> dict[str, Any]:
    """The keys and values that go into a trial's configuration."""
    values = ((field, getattr(settings, field.name)) for field in dataclasses.fields(settings))
    return {f.name: v for f, v in values if not (f.metadata["added"] and v == f.default)}


def _nested(value: Any, kind: type) -> Any:
    """With each list or tuple as a ``kind``, and Python's numbers in place of NumPy's."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _nested(item, kind) for key, item in value.items()}
    return kind(_nested(x, kind) for x in value) if isinstance(value, list | tuple) else value


def _read(value: object) -> Any:
    return parsing.literal(value) if isinstance(value, str) else value


def _free(key: str, default: Any, value: object) -> object:
    """For a default that is None, a list, a tuple or a dictionary."""
    if parsing.is_too_deep(read := _read(value)):
        raise InputError(f"{key}: it nests more than {parsing.MAX_DEPTH} deep")
    if isinstance(default, list | tuple) and isinstance(read, str):
        read = parsing.literals(read)
    read = _nested(read, tuple if isinstance(default, tuple) else list)
    try:
        json.dumps(read, allow_nan=False, sort_keys=True)
    except (TypeError, ValueError) as error:
        raise InputError(f"{key}: only finite JSON values are accepted ({error})") from None
    if default is None or read is None or isinstance(read, type(default)):
        return read
    if isinstance(default, dict) or isinstance(read, dict):
        raise InputError(f"{key}: got {repr(value)[:80]}, but it takes a value like {default!r}")
    return type(default)([read])


def _parse(field: "dataclasses.Field[Any]", value: object) -> object:
    key, default = field.name, _default(field)
    low, high = field.metadata["low"], field.metadata["high"]
    if isinstance(default, bool):
        return parsing.boolean(key, value)
    # With no lower limit it is a user's, whose whole default may stand for any number.
    if isinstance(default, int) and (low > -math.inf or parsing.number(key, value).is_integer()):
        return parsing.integer(key, value, low, min(high, 2**62))
    if isinstance(default, int | float):
        return parsing.number(key, value, low, high)
    if not isinstance(default, str):
        return _free(key, default, value)
    text = (read if isinstance(read := _read(value), str) else str(value)).strip()
    if not field.metadata["choices"] or (field.metadata["importable"] and ":" in text):
        return text
    return parsing.choice(key, text, field.metadata["choices"])


def parsed(settings: Any, key: str, value: object) -> Any:
    """One value for ``key``, checked."""
    return _parse(_fields(settings)[key], value)


def is_count(settings: Any, key: str) -> bool:
    """Whether ``key`` is declared to take only whole numbers."""
    field = _fields(settings)[key]
    return isinstance(_default(field), int) and field.metadata["low"] > -math.inf


def is_part(settings: Any, key: str) -> bool:
    """Whether ``key`` names a network, which may be the user's."""
    return _fields(settings)[key].metadata["importable"]


def swept(settings: Any, key: str, given: list[Any] | tuple[Any, ...]) -> list[Any]:
    """The values, checked, that a sweep gives to ``key``.

    Where the default is a list or a tuple, a flat list is one value. Where it is None, a tuple is.
    """
    field = _fields(settings)[key]
    default = _default(field)
    flat = not any(isinstance(_read(x), list | tuple | None) or "," in str(x) for x in given)
    if isinstance(default, list | tuple) and flat:
        given = [list(map(_read, given))]
    elif default is None and isinstance(given, tuple):
        given = [given]
    if not given:
        raise InputError(f"{key}: got {given!r}, but it takes at least one value")
    return [_parse(field, value) for value in given]


def override(settings: T, values: Mapping[str, object], what: str) -> T:
    """``settings`` with ``values`` checked and put in. ``what`` names a key in error messages."""
    instance: Any = settings
    fields, changes = _fields(instance), {}
    for key, value in values.items():
        name = parsing.choice(what, key, fields)
        changes[name] = _parse(fields[name], value)
    return dataclasses.replace(instance, **changes)


def _shown(value: object) -> str:
    return str(value).lower() if isinstance(value, bool | None) else str(value)


def _table(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def listing(presets: Mapping[str, Any]) -> str:
    """Every key, with its value under each preset, its help and what it needs; then the space."""
    rows, first = [["key", *presets, ""]], next(iter(presets.values()))
    for key in offered(first):
        shown = [_shown(getattr(preset, key)) for preset in presets.values()]
        about = _fields(first)[key].metadata
        choices = " | ".join(about["choices"])
        only = "; ".join(each.text for each in conditions(first, key) if "=" in each.text)
        parts = about["help"], choices and f"({choices})", only and f"[only {only}]"
        rows.append([key, *shown, " ".join(filter(None, parts))])
    space = [
        [f"  {key}", str(each) if isinstance(each, Range) else " | ".join(map(_shown, each))]
        for key, each in own_space(first).items()
    ]
    heading = "\n\nThe space that --tune searches, of which a trial gets what acts in it:\n"
    return _table(rows) + (heading + _table(space) if space else "")

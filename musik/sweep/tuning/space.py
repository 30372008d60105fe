"""The settings that one search tries."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from musik import parsing, settings
from musik.algorithms.settings import Settings
from musik.errors import InputError
from musik.settings import Circumstances, Dimension, Range
from musik.sweep.tuning.request import RANGE_KEYS

Values = dict[str, Any]
"""A value for each of some settings."""


def _range(defaults: Settings, key: str, written: Mapping[str, Any]) -> Range:
    given = {parsing.choice(f"key of {key}'s range", k, RANGE_KEYS): x for k, x in written.items()}
    if missing := [end for end in ("low", "high") if end not in given]:
        raise InputError(f"{key}: its range has no {missing[0]}")
    if not isinstance(default := getattr(defaults, key), int | float | None) or (
        isinstance(default, bool)
    ):
        raise InputError(f"{key}: it is no number, so it takes a list of choices and not a range")
    ends = [parsing.number(f"{key}: {end}", given[end]) for end in ("low", "high")]
    low, high = ends
    if low >= high:
        raise InputError(f"{key}: the range is empty, as its low, {low:g}, is not below {high:g}")
    if (log := parsing.boolean(f"{key}: log", given.get("log", False))) and low <= 0:
        raise InputError(f"{key}: a log range must lie above zero, and this starts at {low:g}")
    settings.swept(defaults, key, ends)
    # A user's default of 0 or None may stand for any number, and then the ends tell.
    typed_whole = not any(isinstance(given[end], float) for end in ("low", "high"))
    counts = settings.is_count(defaults, key) or (isinstance(default, int) and high - low > 1)
    whole = low.is_integer() and high.is_integer() and (typed_whole or counts)
    return (
        Range(int(low), int(high), log)
        if whole and not isinstance(default, float)
        else Range(low, high, log)
    )


def dimension(defaults: Settings, key: str, written: object) -> Dimension:
    """Check what a spec gives for ``key``. Each item of a list is a choice, even a list."""
    if isinstance(written, Mapping):
        return _range(defaults, key, written)
    written = written.tolist() if hasattr(written, "tolist") else written
    if not isinstance(written, list | tuple | range) or not written:
        raise InputError(
            f"{key}: got {repr(written)[:80]}, but it takes a list of one or more choices, "
            "or { low = …, high = …, log = true }"
        )
    choices = (settings.parsed(defaults, key, each) for each in written)
    return list({repr(choice): choice for choice in choices}.values())


def is_whole(span: Range) -> bool:
    """Whether it has only whole numbers."""
    return isinstance(span.low, int) and isinstance(span.high, int)


def holds(each: Dimension, value: Any) -> bool:
    """Whether ``value`` can be drawn from it."""
    if isinstance(each, Range):
        return isinstance(value, int | float) and each.low <= value <= each.high
    return value in each


def extremes(dimensions: Mapping[str, Dimension]) -> Iterator[Values]:
    """Each choice and each end of a range, one at a time."""
    for key, each in dimensions.items():
        yield from ({key: value} for value in (each[:2] if isinstance(each, Range) else each))


@dataclass(frozen=True)
class Space:
    """The ``dimensions`` that are searched in a trial with these ``circumstances``.

    A setting that is not searched, or does not act in a candidate, is as in ``base``.
    """

    dimensions: dict[str, Dimension]
    base: Settings
    circumstances: Circumstances

    def settings(self, values: Values) -> Settings:
        """A candidate's. Raises ``InputError`` if they do not go together."""
        return dataclasses.replace(self.base, **values)

    def why_idle(self, key: str, values: Values) -> str | None:
        """The condition for ``key`` that these values do not meet, if there is one."""
        conditions = settings.conditions(self.base, key)
        return settings.unmet(conditions, self.settings(values), self.circumstances)

    def acting(self, values: Values) -> Values:
        """Without those that do nothing beside the others, so that no two candidates are alike."""
        for key in [key for key in values if key not in self.parts()]:
            if self.why_idle(key, values):
                values = {other: value for other, value in values.items() if other != key}
        return values

    def size(self) -> float:
        """Its combinations, which may be infinitely many."""
        return math.prod(
            len(each)
            if isinstance(each, list)
            else each.high - each.low + 1
            if is_whole(each)
            else math.inf
            for each in self.dimensions.values()
        )

    def parts(self) -> dict[str, list[Any]]:
        """The choices among networks or the user's code, which are checked and sent beforehand."""
        return parts_of(self.base, self.dimensions)


def parts_of(defaults: Settings, dimensions: Mapping[str, Dimension]) -> dict[str, list[Any]]:
    """See :meth:`Space.parts`."""
    return {
        key: each
        for key, each in dimensions.items()
        if isinstance(each, list)
        and (settings.is_part(defaults, key) or any(isinstance(x, str) and ":" in x for x in each))
    }


@dataclass(frozen=True)
class SearchPlan:
    """What makes a trial a pattern for those of a search, and not one to run.

    There is a pattern for each seed and each combination of parts. They share a ``name``.
    """

    name: str
    space: Space
    candidates: int
    seeds: list[int]
    criterion: str

"""What an evaluation says of a target. A trial and a later report go by the same rule."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

ROUNDING = 2.0**-22  # Relative: four roundings to float32.
_SUMMING = 1e-12  # Relative: thousands of roundings to float64.
# Formats 2 and 3 gave returns that were all alike an interval with no width. An outcome with a
# chance of 1 in 20 is missed by this many episodes less than once in 100 times.
_ENOUGH_WITHOUT_WIDTH = 100


def rounding(rewards: Any) -> Any:
    """How far each reward may be from what was meant. A whole number is taken to be exact."""
    return np.abs(rewards) * np.where(rewards % 1 > 0, ROUNDING, 0.0)


def reaches(value: Any, goal: float, slack: float | None = None) -> Any:
    """Whether ``value``, a number or an array, is at least ``goal``, but for rounding.

    ``slack`` is the :func:`rounding` of the rewards that it sums, if they are known.
    """
    return value + (rounding(value) if slack is None else slack) >= goal - _SUMMING * abs(goal)


def settles(episodes: Any, low: Any, high: Any, goal: float) -> Any:
    """Whether the interval from so many ``episodes`` lies on one side of ``goal``."""
    one_side = reaches(low, goal) == reaches(high, goal)
    has_width = high - low > ROUNDING * np.abs(high)
    return one_side & (has_width | (episodes >= _ENOUGH_WITHOUT_WIDTH))


def caveats(row: Mapping[str, Any], target: float | None) -> Iterator[str]:
    """What the interval in a trial's ``row`` assumes, and how near the target it can tell."""
    low, high = row["return_low"], row["return_high"]
    if low is None:
        return
    if row["optimal_return"] is None:
        yield (
            "the range of returns is not known, so the interval assumes that no episode earns "
            "far more or less than those that were played"
        )
    if target is None or row["policy_value"] is not None:
        return
    if reaches(low, target) != reaches(high, target):
        side, doubt = ("below", target - low) if row["solved"] else ("above", high - target)
        yield (
            f"the interval holds the target, so the mean decided: the policy's value may lie up "
            f"to {doubt:.2g} {side} the target. More --eval-episodes would narrow that"
        )

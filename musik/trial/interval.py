"""Confidence bounds on a policy's value that hold for any returns within a range.

Student's interval needs returns that are nearly normal. It fails on rare rewards, and has no width
while all returns are alike. These bounds hold at every sample size.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import betaincinv

# The shares of its wealth that a bettor may stake. Returns with a spread like their range's are
# best met by about 4/√n, and nearly constant ones by 1. Twice or half the best loses little.
_STAKES = 0.999 * 2.0 ** -np.arange(10)


class Bounds(NamedTuple):
    """From ``low`` to ``high``, both included."""

    low: float
    high: float


def assumed_range(returns: np.ndarray, target: float | None) -> Bounds:
    """What an episode is taken to be able to earn, where nothing says so.

    That is any return that was seen, nothing at all, the target, and 1 more than the least seen or
    1 less than the most. Returns of more than two values may have tails, so they get their own
    spread again on each side.
    """
    least, most = float(returns.min()), float(returns.max())
    tail = (most - least) * bool(((least < returns) & (returns < most)).any())
    ends = least - tail, most + tail, least + 1, most - 1, 0.0, target or 0.0
    return Bounds(min(ends), max(ends))


def _clopper_pearson(shares: np.ndarray, error: float) -> float:
    """The mean of numbers in [0, 1] is at least their chance of being 1."""
    ones = int((shares == 1).sum())
    return float(betaincinv(ones, len(shares) - ones + 1, error)) if ones else 0.0


def _betting(shares: np.ndarray, error: float) -> float:
    """Waudby-Smith and Ramdas's bound, "Estimating means of bounded random variables by betting".

    If the mean is m, staking a share s of one's wealth on each x multiplies it by 1 + s(x/m − 1),
    which is a fair bet. By Markov's inequality the wealth passes 1/error with chance ``error`` at
    most, so any m at which it does is ruled out. The wealth is split evenly among the stakes.
    """
    values, counts = np.unique(shares, return_counts=True)

    def excess(mean: float) -> float:
        wealth = np.log1p(np.outer(_STAKES, values / mean - 1)) @ counts
        return np.logaddexp.reduce(wealth) + np.log(error / len(_STAKES))

    seen = float(shares.mean())
    if not seen or excess(least := 1e-9 * seen) <= 0:
        return 0.0
    return brentq(excess, least, seen, xtol=least)


def interval(returns: np.ndarray, possible: Bounds, error: float) -> Bounds:
    """It misses the mean of independent ``returns`` with chance ``error`` at most.

    Each end is the better of two bounds, and each of the four has a quarter of the error.
    Clopper–Pearson's is the tighter for returns of two values, and the other serves the rest.
    """
    low, high = min(possible.low, returns.min()), max(possible.high, returns.max())
    width, mean = high - low, float(returns.mean())
    if not width:
        return Bounds(mean, mean)
    above, below = (
        width * max(_clopper_pearson(shares, error / 4), _betting(shares, error / 4))
        for shares in ((returns - low) / width, (high - returns) / width)
    )
    return Bounds(min(float(low + above), mean), max(float(high - below), mean))

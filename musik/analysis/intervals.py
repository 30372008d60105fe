"""95% intervals over seeds, which are NaN where the seeds are too few.

Those of a median and a rate hold for any distribution. None can for a mean, so that one holds up to
a stated skewness. ``tests/analysis/test_intervals.py`` measures how often each does.
"""

from typing import Any

import numpy as np
from scipy import special, stats

TAIL = 0.025
FEWEST_SEEDS = 5
"""For a mean. With fewer, an interval that holds is many times as wide as the seeds' range."""
# The skewness that a mean's interval allows for beyond what the seeds show, since a few seeds
# mostly lack their long tail. Exponential seeds need 1.5, which at five seeds makes it 1.7 times as
# wide as Student's. Log-normal ones with σ = 1 would need 3, and get 92%.
_UNSEEN_SKEW = 1.5
_ALIKE = 1e-9  # Seeds that differ by less than this part of their size differ by rounding alone.


def mean_interval(values: np.ndarray) -> np.ndarray:
    """``[2, ...]``, for the means of ``values[seed, ...]``.

    It is Student's interval, with each side widened by the first Edgeworth term for skewness (Hall,
    1992). Seeds that all agree give none: they show nothing of how far another may lie.
    """
    count = len(values)
    if count < FEWEST_SEEDS:
        return np.full((2, *values.shape[1:]), np.nan)
    mean, spread = values.mean(axis=0), values.std(axis=0, ddof=1)
    spread = np.where(spread > _ALIKE * np.abs(mean), spread, np.nan)
    skew = (((values - mean) / spread) ** 3).mean(axis=0)
    t = special.stdtrit(count - 1, 1 - TAIL)
    allowed = (_UNSEEN_SKEW + np.array([-skew, skew])).clip(0)
    below, above = (t + allowed * (2 * t**2 + 1) / (6 * count**0.5)) * spread / count**0.5
    return np.array([mean - below, mean + above])


def median_interval(values: np.ndarray, tail: float = TAIL) -> np.ndarray:
    """``[2, ...]``, for the medians of ``values[seed, ...]``: two of the seeds, by the sign test.

    It holds for any distribution. The best and the worst of five seeds hold the median only 15
    times in 16, so it takes six.
    """
    rank = int(stats.binom.ppf(tail, len(values), 0.5)) if len(values) else 0
    if not rank:
        return np.full((2, *values.shape[1:]), np.nan)
    return np.sort(values, axis=0)[[rank - 1, -rank]]


def rate_interval(rate: Any, seeds: Any) -> np.ndarray:
    """``[2, ...]``: Clopper and Pearson's, for a share of so many seeds. One seed gives none.

    It serves too where each seed gives a share of its own, which varies less than a yes or a no.
    """
    rate, seeds = np.asarray(rate, float).clip(0, 1), np.asarray(seeds, float)
    yes, no = rate * seeds, (1 - rate) * seeds
    low = np.where(yes == 0, 0, special.betaincinv(yes, no + 1, TAIL))
    high = np.where(no == 0, 1, special.betaincinv(yes + 1, no, 1 - TAIL))
    return np.where(seeds > 1, [low, high], np.nan)

"""Percentile bootstrap over seeds, as in rliable (Agarwal et al., 2021).

The draws are seeded, so the same seeds give the same interval whatever else is in the folder.
"""

from functools import lru_cache

import numpy as np

RESAMPLES = 2000
CONFIDENCE = 0.95


def resample(counts: np.ndarray, rng: np.random.Generator | None = None) -> np.ndarray:
    """``[resample, kind]``: how many of each kind are drawn from ``counts[kind]`` seeds."""
    rng = rng or np.random.default_rng(0)
    return rng.multinomial(counts.sum(), counts / counts.sum(), RESAMPLES)


@lru_cache(maxsize=8)
def weights(seeds: int) -> np.ndarray:
    """``[resample, seed]``: the share of each seed in each resample."""
    return resample(np.ones(seeds, np.int64)) / seeds


def interval(estimates: np.ndarray) -> np.ndarray:
    """``[2, ...]``: the ends of the interval, from ``[resample, ...]``. They may be infinite."""
    tail = round(len(estimates) * (1 - CONFIDENCE) / 2)
    return np.sort(estimates, axis=0)[[tail, -1 - tail]]


@lru_cache(maxsize=8)
def _middle_ranks(seeds: int) -> np.ndarray:
    drawn = np.sort(np.random.default_rng(0).integers(seeds, size=(RESAMPLES, seeds)), axis=1)
    return drawn[:, [(seeds - 1) // 2, seeds // 2]]


def median_interval(values: np.ndarray) -> np.ndarray:
    """``[2]``, for the median of ``values[seed]``. One seed gives no interval."""
    if len(values) < 2:
        return np.full(2, np.nan)
    return interval(np.sort(values)[_middle_ranks(len(values))].mean(axis=1))


def mean_interval(values: np.ndarray) -> np.ndarray:
    """``[2, point]``, for the means of ``values[seed, point]``."""
    if len(values) < 2:
        return np.full((2, values.shape[1]), np.nan)
    return interval(weights(len(values)) @ values)


@lru_cache(maxsize=4096)
def rate_interval(solved: int, seeds: int) -> tuple[float, float]:
    """For the fraction of ``seeds`` that were ``solved``."""
    if seeds < 2:
        return np.nan, np.nan
    low, high = interval(resample(np.array([solved, seeds - solved]))[:, 0] / seeds)
    return low, high

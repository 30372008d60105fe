"""How episodes-to-optimal grow with the horizon: the exponent k of a fit to c·Hᵏ."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from musik.analysis import intervals
from musik.analysis.tables import bounds


class Slope(NamedTuple):
    """``low`` and ``high`` are the ends of its 95% interval."""

    slope: float
    low: float
    high: float


def fit_slope(seeds: pd.DataFrame) -> Slope | None:
    """Least squares of log median on log horizon, from one series of ``tables.seed_results``.

    A horizon whose median is only a bound is left out, and two must remain. The interval has the
    slopes that the medians' own intervals allow, with the chance of a miss shared among them
    (Bonferroni). That takes seven seeds for two or three horizons, and eight for up to six.
    """
    known = {horizon: bounds(rows) for horizon, rows in seeds.groupby("horizon")}
    shown = {
        horizon: values
        for horizon, values in known.items()
        if values.size and np.median(values[0]) == np.median(values[2])
    }
    if len(shown) < 2:
        return None
    x = np.log(np.array(list(shown), float))
    weights = (x - x.mean()) / (len(x) * x.var())
    slope = weights @ np.log([np.median(values[1]) for values in shown.values()])
    ends = [intervals.median_interval(v.T, intervals.TAIL / len(x)) for v in shown.values()]
    with np.errstate(divide="ignore", invalid="ignore"):  # An end may be only a bound.
        terms = weights[:, None] * np.log([(low[0], high[2]) for low, high in ends])
    if not np.isfinite(terms).all():
        return Slope(slope, np.nan, np.nan)
    return Slope(slope, terms.min(axis=1).sum(), terms.max(axis=1).sum())

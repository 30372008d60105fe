"""What the charts set side by side: success against budget, and who beats whom.

Each function takes labelled trials, and its ``low`` and ``high`` are a 95% interval.
"""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from musik.analysis import intervals, tables

_LINE = ["series", "horizon"]


def success_lines(trials: pd.DataFrame) -> pd.DataFrame:
    """Points of ``rate`` against ``episodes``, for each series and horizon.

    On a grid it is the fraction of seeds solved at that budget. In a search few seeds share a
    budget, and an iterative run tries many, so there it is ``cumulative``: solved by then.
    """
    judged = trials[trials["judged"]]
    judged = judged.assign(selected=tables.selected(judged))
    seeds = dict(list(tables.seed_results(judged).groupby(_LINE)))
    in_steps = judged["selected"] | (judged["first_judged"] < judged["episodes"])
    cumulative, rows = set(judged["series"][in_steps]), []
    for (name, horizon), part in judged.groupby(_LINE):
        if name in cumulative:
            own = seeds[name, horizon]
            needed = own["episodes"][np.isfinite(own["episodes"])]
            budgets = tables.thinned(
                np.r_[own["fewest_tried"].min(), needed, part["allowed"].max()]
            )
            found = tables.solved_within(own, budgets)
        else:
            _, which, count = np.unique(part["episodes"], return_inverse=True, return_counts=True)
            budgets = np.bincount(which, part["allowed"]) / count
            rate = np.bincount(which, part["success"]) / count
            found = np.vstack([rate, intervals.rate_interval(rate, count)])
        more = name in cumulative, part["failed"].sum()
        rows += [(name, horizon, *point, *more) for point in zip(budgets, *found, strict=True)]
    columns = [*_LINE, "episodes", "rate", "low", "high", "cumulative", "failed"]
    return pd.DataFrame(rows, columns=columns).dropna(subset="rate")


def _faster(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """``[our seed, their seed]``: whether ours surely needs fewer episodes, given both bounds."""
    most, least, unsolved = ours[2][:, None], theirs[0], np.isinf(theirs[2])
    return (most < least) | ((most == least) & unsolved)


def chances(trials: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """The ``chance`` that a seed of ``series`` needs fewer episodes than a seed of ``other``.

    This is rliable's probability of improvement, averaged over the ``horizons`` that both have.
    A tie counts as half, and so does a pair of seeds that their bounds leave open; ``ties`` is the
    share of both. All the pairs vary no more than separate pairs would (Hoeffding, 1963), so the
    interval is that of a rate over as many seeds as the series with fewer has.
    """
    seeds = tables.seed_results(trials[trials["series"].isin(names)]).dropna(subset="episodes")
    kinds: dict[str, dict[int, tuple[np.ndarray, np.ndarray]]] = {name: {} for name in names}
    for (name, horizon), part in seeds.groupby(_LINE):
        known, counts = np.unique(tables.bounds(part), axis=1, return_counts=True)
        kinds[name][horizon] = known, counts / len(part)
    sizes = seeds.groupby(_LINE).size()
    rows = []
    for name, other in itertools.combinations(names, 2):
        shared = sorted(kinds[name].keys() & kinds[other].keys())
        if not shared:
            continue
        chance = ties = 0.0
        for horizon in shared:
            (ours, our_shares), (theirs, their_shares) = kinds[name][horizon], kinds[other][horizon]
            score = (1.0 + _faster(ours, theirs) - _faster(theirs, ours).T) / 2
            chance += our_shares @ score @ their_shares / len(shared)
            ties += our_shares @ (score == 0.5) @ their_shares / len(shared)
        fewest = min(sizes[own, horizon] for own in (name, other) for horizon in shared)
        low, high = intervals.rate_interval(chance, fewest)
        horizons = ", ".join(map(str, shared))
        rows.append((name, other, chance, low, high, ties, horizons))
        rows.append((other, name, 1 - chance, 1 - high, 1 - low, ties, horizons))
    columns = ["series", "other", "chance", "low", "high", "ties", "horizons"]
    return pd.DataFrame(rows, columns=columns)

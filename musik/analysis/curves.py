"""Curves over seeds: of the return, and of whatever else was measured or logged on the way."""

import numpy as np
import pandas as pd

from musik.analysis import intervals, tables
from musik.analysis.returns import LINE, NAMES, ended

USED = {"episodes": "episodes_used", "steps": "env_steps"}
"""The column that each x axis counts."""
_FIGURES = ["seeds", "x", "mean_return", "low", "high", "failed", "finished_return"]


def _points(runs: pd.DataFrame, curves: pd.DataFrame, used: str, y: str) -> pd.DataFrame:
    """Each seed's values, which are NaN where it failed, with the ``last`` x that it counts at."""
    seed = [*LINE, "seed"]
    runs = runs.sort_values("episodes").assign(noted=False, last=tables.allowance(runs, used))
    # Runs of one budget are one point, though each has used another number of the other unit.
    budgets = [runs[key] for key in (*LINE, "episodes")]
    x = runs["env_steps" if used == "env_steps" else "last"].astype(float)
    x = x.mask(runs["failed"]).groupby(budgets).transform("mean").round()
    runs = runs.assign(x=x.fillna(runs["last"]))
    curves = curves[curves[used].notna() & curves[y].notna()]
    longest = runs[~runs["failed"]].drop_duplicates(seed, keep="last")
    noted = longest[[*seed, "trial_id", "episodes", "last"]].merge(
        curves[["trial_id"]].assign(x=curves[used].astype(float), mean_return=curves[y])
    )
    followed = noted.groupby(seed, as_index=False).agg(
        covered=("episodes", "max"), end=("x", "max")
    )
    rest = runs.merge(followed, how="left").fillna({"covered": -1, "end": -1})
    rest = rest[rest["episodes"] > rest["covered"]]
    rest = rest.assign(last=rest["x"])
    # Where others were evaluated on the way, a run that failed is missed all along the way.
    lost = rest[rest["failed"]].merge(followed[LINE].drop_duplicates())
    lost = lost.assign(x=lost["end"] + 1, noted=True, selected=True)
    noted = noted.assign(noted=True, selected=False)
    columns = [*seed, "x", "mean_return", "last", "noted", "selected"]
    return pd.concat([part[columns] for part in (noted, lost, rest)]).sort_values(
        "x", kind="stable"
    )


def _line(points: pd.DataFrame) -> np.ndarray:
    """``[point, figure]``, from one line's :func:`_points`."""
    seeds, used, earned, limit, noted, selected = (
        points[name].to_numpy()
        for name in ("seed", "x", "mean_return", "last", "noted", "selected")
    )
    order = np.argsort(seeds, kind="stable")
    each = np.split(order, np.flatnonzero(np.diff(seeds[order])) + 1)
    first, last = np.array([(used[own[0]], limit[own].max()) for own in each]).T
    start, end = max(used[own][noted[own]][:1].sum() for own in each), np.inf
    if (selected & ~noted).any():  # In a search, who runs a budget depends on results.
        start, end = first.max(), last.min()
    shown = ~(selected & noted) & (start <= used) & (used <= end)
    if not shown.any():
        return np.zeros((0, len(_FIGURES)))
    grid = tables.thinned(used[shown])
    held = np.array([earned[own][used[own].searchsorted(grid, "right") - 1] for own in each], float)
    running = (first[:, None] <= grid) & (grid <= last[:, None])
    ends = np.full((2, len(grid)), np.nan)
    for counted in np.unique(running, axis=1).T:
        at = (running == counted[:, None]).all(axis=0)
        ends[:, at] = intervals.mean_interval(held[counted][:, at])
    finished = running & ~np.isnan(held)
    count, failed = finished.sum(axis=0), (running & ~finished).sum(axis=0)
    mean = np.where(finished, held, 0).sum(axis=0) / np.where(count, count, np.nan)
    return np.c_[count, grid, np.where(failed, np.nan, mean), ends.T, failed, mean][
        count + failed > 0
    ]


def learning_curves(
    trials: pd.DataFrame, curves: pd.DataFrame, x: str = "episodes", y: str = "mean_return"
) -> pd.DataFrame:
    """Points of ``mean_return`` over ``seeds`` against ``x``, for each series and horizon.

    A seed's curve is that of its longest run if it is iterative, and otherwise has a point for each
    budget. A seed keeps its latest value until its next, and counts only up to its own budget.
    ``y``, ``failed`` and ``finished_return`` are as in ``final_returns``.
    """
    points = _points(ended(trials, y), curves, USED[x], y)
    lines = {line: _line(part) for line, part in points.groupby(LINE)}
    table = pd.DataFrame(
        np.vstack([np.zeros((0, len(_FIGURES))), *lines.values()]), columns=_FIGURES
    )
    table = table.astype(dict.fromkeys(["seeds", "x", "failed"], "int64"))
    names = trials.drop_duplicates(LINE).set_index(LINE, drop=False).loc[list(lines), NAMES]
    places = np.repeat(range(len(lines)), list(map(len, lines.values()))).astype(int)
    return names.iloc[places].reset_index(drop=True).join(table)


def logged(trials: pd.DataFrame, points: pd.DataFrame, x: str, name: str) -> pd.DataFrame:
    """:func:`learning_curves` of the ``points`` of ``metrics`` that have one ``name``."""
    points = points[np.isfinite(points["value"])].rename(columns={"episodes": "episodes_used"})
    last = trials["trial_id"].map(points.groupby("trial_id")["value"].last())
    return learning_curves(trials.assign(value=last), points, x, "value").assign(name=name)


def other_curves(
    trials: pd.DataFrame, curves: pd.DataFrame, read: pd.DataFrame, metrics: pd.DataFrame, x: str
) -> pd.DataFrame:
    """Those of each ``name`` but the return: the evaluations' other measures, and then the logs.

    ``metrics`` are those of the trials that were ``read``.
    """
    parts = [
        learning_curves(trials, curves, x, name).assign(name=name)
        for name in ("success_rate", "states_visited")
        if trials[name].notna().any()
    ]
    taken = {"mean_return", "success_rate", "states_visited"}
    for name, points in metrics.groupby("name"):
        parts.append(logged(read, points, x, name + " (logged)" * (name in taken)))
    parts = [part for part in parts if len(part)]
    empty = pd.DataFrame(columns=[*NAMES, *_FIGURES, "name"])
    return pd.concat(parts, ignore_index=True) if parts else empty

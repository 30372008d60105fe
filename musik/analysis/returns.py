"""Final returns and learning curves, over seeds. Each function takes the trials of ``Results``."""

import numpy as np
import pandas as pd

from musik.analysis import intervals, tables

_NAMES = ["problem", "method", "series", "algorithm", "preset", "env", "horizon"]
_ORDER = ["setup", "horizon", "method"]


def _ended(trials: pd.DataFrame) -> pd.DataFrame:
    """Those that have a return or failed. The rest are reward-free."""
    rows = trials.assign(
        selected=tables.selected(trials), mean_return=trials["mean_return"].mask(trials["failed"])
    )
    return rows[rows["failed"] | rows["mean_return"].notna()]


def problems(trials: pd.DataFrame) -> pd.DataFrame:
    """By problem, in order, for each with a return or a failure: its ``optimum`` and ``target``.

    The optimum is the mean over seeds. A target is given only if no trial has another.
    """
    rows = _ended(trials).sort_values([*_ORDER[:2], "failed"])
    optima = rows.drop_duplicates(["problem", "seed"]).groupby("problem", sort=False)
    targets = rows.groupby("problem")["target"]
    found = optima["optimal_return"].mean().to_frame("optimum")
    return found.assign(target=targets.first().where(targets.nunique() == 1))


def final_returns(trials: pd.DataFrame) -> pd.DataFrame:
    """A row per series, horizon and budget that has a return or a failure.

    Columns:
        seeds, failed: Those that have a return, and those whose trial failed.
        mean_return, low, high, std: Over seeds, with a 95% interval. They are NaN if a seed failed,
            since leaving it out would reward the failure.
        finished_return: The mean over the seeds that have a return.
        eval_low, eval_high: For a single seed, its evaluation's own interval.
        eval_is_student: That interval is an earlier release's, which may miss more than it says.
        judged, solved: How many of the seeds.
        common: Whether the budget has at least half as many seeds as its series' fullest.
    """
    more = {"unsettled": ("unsettled", "sum")} if "unsettled" in trials else {}
    ended = _ended(trials).assign(student=lambda rows: rows["problem_version"].isna())
    groups = ended.sort_values("seed").groupby([*_ORDER, "episodes"])
    table = groups.agg(
        **{name: (name, "first") for name in _NAMES if name not in _ORDER},
        seeds=("mean_return", "count"),
        mean_return=("mean_return", "mean"),
        std=("mean_return", "std"),
        eval_low=("return_low", "first"),
        eval_high=("return_high", "first"),
        optimal_return=("optimal_return", "mean"),
        failed=("failed", "sum"),
        judged=("judged", "sum"),
        solved=("success", "sum"),
        **more,
        finished_return=("mean_return", "mean"),
        eval_is_student=("student", "first"),
        selected=("selected", "any"),
    ).reset_index()
    each = (intervals.mean_interval(values.to_numpy(float)) for _, values in groups["mean_return"])
    ends = np.reshape(list(each), (-1, 2))
    ends[table.pop("selected").to_numpy(bool)] = np.nan
    table.insert(after := table.columns.get_loc("std"), "high", ends[:, 1])
    table.insert(after, "low", ends[:, 0])
    ran = table["seeds"] + table["failed"]
    table.loc[table["failed"] > 0, ["mean_return", "std"]] = np.nan
    table.loc[ran > 1, ["eval_low", "eval_high"]] = np.nan
    table["eval_is_student"] &= table["eval_low"].notna()
    table["common"] = 2 * ran >= ran.groupby([table[key] for key in _ORDER]).transform("max")
    return table[list(dict.fromkeys([*_NAMES, *table.columns.drop("setup")]))]


def headline(table: pd.DataFrame) -> pd.DataFrame:
    """The :func:`final_returns` worth printing: common budgets or, if judged, the largest one.

    A budget with a failure is always among them.
    """
    common = table[table["common"]]
    shown = (common["judged"] == 0) | ~common.duplicated(["problem", "method"], keep="last")
    return table[table.index.isin(common.index[shown]) | (table["failed"] > 0)]


def _points(ended: pd.DataFrame, curves: pd.DataFrame) -> pd.DataFrame:
    """Each seed's returns, which are NaN where it failed, with its largest ``budget``."""
    seed = [*_ORDER, "seed"]
    ended = ended.sort_values("episodes").assign(noted=False)
    ended["budget"] = ended.groupby(seed)["episodes"].transform("max")
    longest = ended[~ended["failed"]].drop_duplicates(seed, keep="last")
    noted = longest.drop(columns=["mean_return", "episodes_used"]).merge(
        curves[["trial_id", "episodes_used", "mean_return"]]
    )
    followed = noted.groupby(seed, as_index=False).agg(covered=("episodes", "max"))
    rest = ended.merge(followed, how="left").fillna({"covered": -1})
    rest = rest[rest["episodes"] > rest["covered"]]
    # Where others were evaluated on the way, a run that failed is missed all along the way.
    lost = rest[rest["failed"]].merge(followed[_ORDER].drop_duplicates())
    lost = lost.assign(episodes=lost["covered"].astype(int) + 1, noted=True, selected=True)
    noted = noted.assign(episodes=noted["episodes_used"], noted=True, selected=False)
    columns = [*seed, "episodes", "mean_return", "budget", "noted", "selected"]
    return pd.concat([part[columns] for part in (noted, lost, rest)])


def _line(points: pd.DataFrame) -> list[tuple[float, ...]]:
    """From one line's :func:`_points`, in order of episodes."""
    seeds, used, earned, budget = (
        points[name].to_numpy(float) for name in ("seed", "episodes", "mean_return", "budget")
    )
    each, noted = [seeds == own for own in np.unique(seeds)], points["noted"].to_numpy(bool)
    first, last = np.array([(used[own][0], budget[own][0]) for own in each]).T
    start, end = max(used[own & noted][:1].sum() for own in each), np.inf
    if (points["selected"] & ~noted).any():  # In a search, who runs a budget depends on results.
        start, end = first.max(), last.min()
    shown = ~(points["selected"] & noted).to_numpy(bool) & (start <= used) & (used <= end)
    if not shown.any():
        return []
    grid = tables.thinned(used[shown])
    held = np.array([earned[own][used[own].searchsorted(grid, "right") - 1] for own in each])
    running, rows = (first[:, None] <= grid) & (grid <= last[:, None]), []
    for episodes, values, counted in zip(grid, held.T, running.T, strict=True):
        values = values[counted]
        finished = values[~np.isnan(values)]
        mean, ends = finished.mean() if len(finished) else np.nan, intervals.mean_interval(values)
        failed = len(values) - len(finished)
        rows.append((len(finished), int(episodes), values.mean(), *ends, failed, mean))
    return rows


def learning_curves(trials: pd.DataFrame, curves: pd.DataFrame) -> pd.DataFrame:
    """Points of ``mean_return`` over ``seeds`` against ``episodes``, for each series and horizon.

    A seed's curve is that of its longest run if it is iterative, and otherwise has a point for each
    budget. A seed keeps its latest return until its next, and counts only up to its own budget.
    ``failed`` and ``finished_return`` are as in :func:`final_returns`.
    """
    points = _points(_ended(trials), curves).sort_values("episodes", kind="stable")
    rows = [(*line, *point) for line, part in points.groupby(_ORDER) for point in _line(part)]
    columns = ["seeds", "episodes", "mean_return", "low", "high", "failed", "finished_return"]
    if not rows:
        return pd.DataFrame(columns=[*_NAMES, *columns])
    names = trials.drop_duplicates(_ORDER)[["setup", *_NAMES]]
    return pd.DataFrame(rows, columns=[*_ORDER, *columns]).merge(names)[[*_NAMES, *columns]]

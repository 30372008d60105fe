"""Episodes-to-optimal and success rates.

Each function takes a results folder, whose learning curves it reads too, or rows of ``trials``
with the ``curves`` that go with them.
"""

import itertools
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from musik.analysis import intervals
from musik.analysis.rows import tuning, versions
from musik.analysis.rows.series import label_series
from musik.store.folder import Store

Trials: TypeAlias = pd.DataFrame | str | PathLike[str]
_GROUP = ["series", "algorithm", "preset", "env", "horizon"]
_POINTS = 60
_UNSETTLED = "unsettled", "episodes_unsettled"


def iterative(curves: pd.DataFrame) -> pd.DataFrame:
    """The curves of the trials that were evaluated on the way, and not only at the end."""
    return curves[curves["trial_id"].duplicated(keep=False)]


def thinned(values: np.ndarray) -> np.ndarray:
    """The distinct values in order, and no more than a line has use for."""
    values = np.unique(values)
    return values[np.unique(np.linspace(0, len(values) - 1, _POINTS).round().astype(int))]


def _is(verdicts: pd.Series, value: bool) -> pd.Series:
    return (verdicts.astype("boolean") == value).fillna(False).astype(bool)


def allowance(trials: pd.DataFrame, used: str) -> pd.Series:
    """The ``episodes_used`` or ``env_steps`` that each trial's budgets allow, at its own pace."""
    own = trials.reindex(columns=["episodes", "steps", "episodes_used", "env_steps"]).astype(float)
    spent = np.fmax(own["episodes_used"] / own["episodes"], own["env_steps"] / own["steps"])
    paced = (own[used] / spent).round()
    if used == "env_steps":
        return paced.fillna(own["steps"]).fillna(own["episodes"] * trials["horizon"])
    return paced.where(own["steps"].notna()).fillna(own["episodes"])


def labelled(trials: Trials, curves: pd.DataFrame | None = None) -> pd.DataFrame:
    """The trials, with what the tables need to know of each. Labelling twice changes nothing.

    Of a search for settings, only the report trials of its winner are kept.

    Columns:
        series, failed, judged, success: Its label, and flags for its own verdict. Among trials
            that are judged, one that failed is judged unsolved, or failing would pay.
        allowed: Its budget in episodes, which are fewer than ``episodes`` if steps ran out first.
        reached: For an iterative trial, the episodes used at its first solved point.
        first_judged: The fewest episodes after which one of its policies was judged.
    """
    used = {}
    if not isinstance(trials, pd.DataFrame):
        store = Store.open(trials)
        trials, curves = store.frame("trials"), store.frame("curves") if curves is None else curves
        used = versions.times(store, trials)
    if "first_judged" in trials and curves is None:
        return trials
    if "series" not in trials:
        trials = trials.assign(series=label_series(trials, used))
    trials = tuning.reported(trials, tuning.candidates(trials))
    ok, series = trials["status"] == "ok", trials["series"]
    verdict = ok & trials["solved"].notna()

    def any_of(flags: pd.Series, *keys: pd.Series) -> pd.Series:
        return flags.groupby([key.to_numpy() for key in keys]).transform("any")

    rivals = any_of(verdict, trials["env"]) & ~any_of(ok, series)  # All its trials failed.
    judged = verdict | ~ok & (any_of(verdict, series) | rivals)

    def first(points: pd.DataFrame) -> pd.Series:
        used = points.groupby("trial_id")["episodes_used"].min()
        return pd.Series(used.reindex(trials["trial_id"]).to_numpy(float), trials.index)

    reached = first_judged = pd.Series(np.nan, trials.index)
    if curves is not None:
        twice = trials["trial_id"][trials["trial_id"].duplicated()]  # Whose points are whose?
        points = iterative(curves[~curves["trial_id"].isin(twice)] if len(twice) else curves)
        reached = first(points[_is(points["solved"], True)])
        first_judged = first(points[points["solved"].notna()])
    allowed = allowance(trials, "episodes_used")
    return trials.assign(
        allowed=allowed,
        failed=~ok,
        judged=judged,
        success=ok & _is(trials["solved"], True),
        reached=reached.where(verdict),
        first_judged=first_judged.where(ok).fillna(allowed).where(judged),
    )


def seed_results(trials: Trials, curves: pd.DataFrame | None = None) -> pd.DataFrame:
    """A row per series, horizon and seed.

    Columns:
        episodes: The smallest budget that was solved or, for an iterative algorithm, the first
            solved point of its curve. Infinite if none was, which means more than
            ``largest_tried``; NaN if there was nothing to judge its trials by.
        monotone: False if a trial with ``episodes`` or more ended unsolved.
        failed: The number of failed trials. They count as unsolved. A seed whose largest budget
            failed counts as tried up to the largest that any trial of its problem had.
        is_upper_bound: It was solved with the fewest episodes tried, so fewer may do.
    """
    frame, keys = labelled(trials, curves), [*_GROUP, "seed"]
    budget = frame["allowed"]
    at_the_end = budget.where(frame["success"], np.inf).where(frame["judged"])
    more = {}
    if "unsettled" in frame:  # The trials were judged again, by ``targets.judged_again``.
        budget = budget.mask(frame["cut_short"], frame["episodes_used"].astype(float))
        passing = frame["reached_unsettled"] & ~frame["success"]  # It alone makes the seed solved.
        frame = frame.assign(
            unsettled=frame["unsettled"] | passing,
            episodes_unsettled=frame["unsettled"] | frame["reached_unsettled"],
        )
        more = {name: (name, "any") for name in _UNSETTLED}
    # A failure ends a search early, and "more than a little" must not beat "more than a lot".
    most = budget.where(frame["judged"]).groupby([frame["env"], frame["horizon"]]).transform("max")
    last = budget == budget.groupby([frame[key] for key in keys]).transform("max")
    budget = budget.mask(frame["failed"] & last, most)
    frame = frame.assign(
        solved_at=frame["reached"].fillna(at_the_end),
        tried=budget.where(frame["judged"]),
        missed=budget.where(frame["judged"] & ~frame["success"] & ~frame["failed"]),
    )
    seeds = frame.groupby(keys, as_index=False).agg(
        episodes=("solved_at", "min"),
        largest_tried=("tried", "max"),
        largest_unsolved=("missed", "max"),
        fewest_tried=("first_judged", "min"),
        failed=("failed", "sum"),
        **more,
    )
    monotone = ~(seeds.pop("largest_unsolved") > seeds["episodes"])
    upper_bound = seeds["fewest_tried"] >= seeds["episodes"]
    return seeds.assign(monotone=monotone, is_upper_bound=upper_bound)


def bounds(seeds: pd.DataFrame) -> np.ndarray:
    """``[3, judged seed]``: the least that each may need, the number that it shows, and the most.

    A statistic is exact only if it is the same for the least and for the most.
    """
    most, tried = seeds["episodes"].to_numpy(float), seeds["largest_tried"].to_numpy(float)
    shown = np.where(np.isinf(most), tried, most)
    least = np.where(seeds["is_upper_bound"].to_numpy(bool), 0, shown)
    return np.array([least, shown, most])[:, ~np.isnan(most)]


def _summarise(seeds: pd.DataFrame) -> dict[str, Any]:
    known = bounds(seeds)
    count, solved = known.shape[1], int(np.isfinite(known[2]).sum())
    median = np.median(known, axis=1) if count else np.full(3, np.nan)
    worst = known.max(axis=1) if count else np.full(3, np.nan)
    low, high = intervals.median_interval(known.T)
    return {
        "seeds": count,
        "solved": solved,
        "solved_fraction": solved / count if count else np.nan,
        "median": median[1],
        "median_is_lower_bound": median[2] > median[1],
        "worst": worst[1],
        "worst_is_lower_bound": solved < count,
        "not_monotone": (~seeds["monotone"].to_numpy(bool)).sum(),
        "failed_trials": seeds["failed"].to_numpy(int).sum(),
        "median_is_upper_bound": median[0] < median[1],
        "worst_is_upper_bound": worst[0] < worst[1],
        "median_low": low[1],
        "median_low_is_upper_bound": low[0] < low[1],
        "median_high": high[1],
        "median_high_is_lower_bound": high[2] > high[1],
        "best": known[1].min() if count else np.nan,
    } | {name: seeds[name].sum() for name in _UNSETTLED if name in seeds}


def episodes_to_optimal(trials: Trials, curves: pd.DataFrame | None = None) -> pd.DataFrame:
    """A row per series and horizon, with the median and the worst case over seeds.

    ``median_low`` and ``median_high`` are the ends of the median's 95% interval, from six seeds on.
    Unsolved seeds are never dropped: where they decide a figure, it is "more than" the number
    shown and its ``…_is_lower_bound`` is true. Likewise ``…_is_upper_bound`` means "at most".
    """
    seeds = seed_results(trials, curves)
    rows = [
        dict(zip(_GROUP, key, strict=True)) | _summarise(part)
        for key, part in seeds.groupby(_GROUP)
    ]
    return pd.DataFrame(rows, columns=[*_GROUP, *_summarise(seeds[:0])])


def _is_search(budgets: list[frozenset[int]]) -> bool:
    return any(a & b and a - b and b - a for a, b in itertools.combinations(set(budgets), 2))


def selected(trials: pd.DataFrame) -> np.ndarray:
    """For each labelled trial, whether only some seeds ran its budget, as their results led them.

    That is so in a search, whose seeds start from one budget and then go their own ways. They are
    no fair sample, so no interval over them holds.
    """
    found = np.zeros(len(trials), bool)
    seed, budget, judged = (trials[name].to_numpy() for name in ("seed", "episodes", "judged"))
    for rows in trials.groupby(["series", "horizon"]).indices.values():
        tried: dict[int, set[int]] = {}
        for own, episodes in zip(seed[rows].tolist(), budget[rows].tolist(), strict=True):
            tried.setdefault(own, set()).add(episodes)
        if judged[rows].any() and _is_search(list(map(frozenset, tried.values()))):
            found[rows] = ~np.isin(budget[rows], list(set.intersection(*tried.values())))
    return found


def solved_within(seeds: pd.DataFrame, budgets: np.ndarray) -> np.ndarray:
    """``[3, budget]``: the share of one line's judged ``seeds`` solved by then, and its interval.

    Where some seed's budgets leave that open, the share is of the seeds whose budgets reach from
    there or below to there or above, and has no interval.
    """
    (least, _, most), n = bounds(seeds)[:, :, None], np.asarray(budgets, float)
    solved, open_ = most <= n, ((least < n) & (n < most)).any(axis=0)
    first, last = (
        seeds[name].to_numpy(float)[:, None] for name in ("fewest_tried", "largest_tried")
    )
    counted = ~open_ | (first <= n) & (n <= last)
    count = counted.sum(axis=0)
    share = (solved & counted).sum(axis=0) / np.where(count, count, np.nan)
    return np.vstack([share, intervals.rate_interval(share, count * ~open_)])


def success_rates(trials: Trials, curves: pd.DataFrame | None = None) -> pd.DataFrame:
    """A row per series, horizon and budget.

    Columns:
        success_rate: Of the trials at this budget, the fraction solved.
        solved_within: Of all seeds, the fraction solved at this budget or a smaller one. Use it
            for a search, in which each seed tries budgets of its own.
        success_low, success_high, within_low, within_high: Their 95% intervals.
        mean_return: Over the trials at this budget. It is NaN if one of them failed.
    """
    frame = labelled(trials, curves)
    frame = frame.assign(selected=selected(frame))
    rates = frame.groupby([*_GROUP, "episodes"], as_index=False).agg(
        trials=("judged", "sum"),
        solved=("success", "sum"),
        failed=("failed", "sum"),
        mean_return=("mean_return", "mean"),
        selected=("selected", "any"),
        allowed=("allowed", "max"),
    )
    within, places = np.full((3, len(rates)), np.nan), rates.groupby(_GROUP).indices
    allowed = rates.pop("allowed").to_numpy()
    for key, seeds in seed_results(frame).dropna(subset="episodes").groupby(_GROUP):
        within[:, places[key]] = solved_within(seeds, allowed[places[key]])
    rate = rates["solved"] / rates["trials"]
    at = intervals.rate_interval(rate, rates["trials"] * ~rates.pop("selected"))
    rates = rates.assign(
        mean_return=rates["mean_return"].mask(rates["failed"] > 0),
        success_rate=rate,
        solved_within=within[0],
        success_low=at[0],
        success_high=at[1],
        within_low=within[1],
        within_high=within[2],
    )
    if "unsettled" in frame:
        rates["unsettled"] = frame.groupby([*_GROUP, "episodes"])["unsettled"].sum().to_numpy()
    return rates

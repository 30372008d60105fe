"""Episodes-to-optimal and success rates. Each function takes a results folder or its trials."""

from os import PathLike
from typing import TypeAlias

import numpy as np
import pandas as pd

from musik.analysis.series import label_series
from musik.store.folder import Store

Trials: TypeAlias = pd.DataFrame | str | PathLike[str]
_GROUP = ["series", "algorithm", "preset", "env", "horizon"]


def load_trials(folder: str | PathLike[str]) -> pd.DataFrame:
    """A row per trial, after checking the store's format and every file."""
    return Store.open(folder).table("trials").to_pandas()


def load_layers(folder: str | PathLike[str]) -> pd.DataFrame:
    """A row per fitted layer."""
    return Store.open(folder).table("layers").to_pandas()


def labelled(trials: Trials) -> pd.DataFrame:
    """The trials with their ``series``, and flags for ``failed``, ``judged`` and ``success``."""
    frame = trials if isinstance(trials, pd.DataFrame) else load_trials(trials)
    ok = frame["status"] == "ok"
    return frame.assign(
        series=frame["series"] if "series" in frame else label_series(frame),
        failed=~ok,
        judged=ok & frame["solved"].notna(),
        success=ok & frame["solved"].astype("boolean").fillna(False).astype(bool),
    )


def seed_results(trials: Trials) -> pd.DataFrame:
    """A row per series, horizon and seed.

    Columns:
        episodes: The smallest budget that was solved; infinite if none was, which means more than
            ``largest_tried``; NaN if no trial could be judged, as when all of them failed.
        monotone: False if a budget above ``episodes`` was not solved.
        failed: The number of failed trials. They count as neither solved nor unsolved.
    """
    frame, keys = labelled(trials), [*_GROUP, "seed"]
    budget = frame["episodes"].astype(float)
    frame = frame.assign(
        solved_at=budget.where(frame["success"], np.inf).where(frame["judged"]),
        tried=budget.where(frame["judged"]),
        missed=budget.where(frame["judged"] & ~frame["success"]),
    )
    seeds = frame.groupby(keys, as_index=False).agg(
        episodes=("solved_at", "min"),
        largest_tried=("tried", "max"),
        largest_unsolved=("missed", "max"),
        failed=("failed", "sum"),
    )
    return seeds.assign(monotone=~(seeds.pop("largest_unsolved") > seeds["episodes"]))


def _summarise(seeds: pd.DataFrame) -> dict[str, float]:
    judged = seeds.dropna(subset="episodes")
    solved = np.isfinite(judged["episodes"])
    # An unsolved seed stands at its lower bound. A statistic is exact only if it would be the same
    # were that seed to need any larger number.
    low, high = judged["episodes"].where(solved, judged["largest_tried"]), judged["episodes"]
    median = np.median(low) if len(judged) else np.nan
    return {
        "seeds": len(judged),
        "solved": solved.sum(),
        "solved_fraction": solved.mean(),
        "median": median,
        "median_is_lower_bound": bool(len(judged) and np.median(high) > median),
        "worst": low.max(),
        "worst_is_lower_bound": not solved.all(),
        "not_monotone": (~judged["monotone"]).sum(),
        "failed_trials": seeds["failed"].sum(),
    }


def episodes_to_optimal(trials: Trials) -> pd.DataFrame:
    """A row per series and horizon, with the median and the worst case over seeds.

    Unsolved seeds are never dropped: where they decide a figure, it is "more than" the number
    shown and its ``…_is_lower_bound`` is true.
    """
    seeds = seed_results(trials)
    rows = [
        dict(zip(_GROUP, key, strict=True)) | _summarise(part)
        for key, part in seeds.groupby(_GROUP)
    ]
    return pd.DataFrame(rows, columns=[*_GROUP, *_summarise(seeds[:0])])


def success_rates(trials: Trials) -> pd.DataFrame:
    """A row per series, horizon and budget.

    Columns:
        success_rate: Of the trials at this budget, the fraction solved.
        solved_within: Of all seeds, the fraction solved at this budget or a smaller one. Use it
            for a search, in which each seed tries budgets of its own.
    """
    frame = labelled(trials)
    rates = frame.groupby([*_GROUP, "episodes"], as_index=False).agg(
        trials=("judged", "sum"),
        solved=("success", "sum"),
        failed=("failed", "sum"),
        mean_return=("mean_return", "mean"),
    )
    needed = {
        key: part["episodes"].dropna()
        for key, part in seed_results(frame).groupby(["series", "horizon"])
    }
    within = [
        (needed[row.series, row.horizon] <= row.episodes).mean() for row in rates.itertuples()
    ]
    return rates.assign(success_rate=rates["solved"] / rates["trials"], solved_within=within)

"""Final returns over seeds. Each function takes the trials of ``Results``."""

import numpy as np
import pandas as pd

from musik.analysis import intervals, tables
from musik.analysis.rows.naming import apart_from
from musik.analysis.rows.series import joined
from musik.errors import InputError

MEASURES = {
    "success_rate": "Success rate",
    "states_visited": "States visited",
    "state_purity": "State purity",
}
"""What a trial may have beside its return."""
NAMES = ["problem", "method", "series", "algorithm", "preset", "env", "horizon"]
LINE = ["setup", "horizon", "method"]


def ended(trials: pd.DataFrame, y: str = "mean_return") -> pd.DataFrame:
    """Those that have a ``y``, which takes the place of ``mean_return``, or that failed to."""
    values = trials[y].astype(float).mask(trials["failed"])
    missed = trials["failed"]
    if y != "mean_return":  # Only where it was to be had.
        missed = missed & values.notna().groupby(trials["series"]).transform("any")
    rows = trials.assign(mean_return=values, in_steps=trials["steps"] == trials["episodes"])
    rows = rows[missed | values.notna()]
    return rows.assign(selected=tables.selected(rows))


def problems(trials: pd.DataFrame) -> pd.DataFrame:
    """By problem, in order, for each with a return or a failure: its ``optimum`` and ``target``.

    The optimum is the mean over seeds. A target is given only if no trial has another.
    """
    rows = ended(trials).sort_values([*LINE[:2], "failed"])
    optima = rows.drop_duplicates(["problem", "seed"]).groupby("problem", sort=False)
    targets = rows.groupby("problem")["target"]
    found = optima["optimal_return"].mean().to_frame("optimum")
    return found.assign(target=targets.first().where(targets.nunique() == 1))


def final_returns(trials: pd.DataFrame, y: str = "mean_return") -> pd.DataFrame:
    """A row per series, horizon and budget that has a return, or another ``y``, or a failure.

    Columns:
        seeds, failed: Those that have a return, and those whose trial failed.
        mean_return, low, high, std: Over seeds, with a 95% interval. They are NaN if a seed failed,
            since leaving it out would reward the failure.
        finished_return: The mean over the seeds that have a return.
        eval_low, eval_high: For a single seed, its evaluation's own interval.
        eval_is_student: That interval is an earlier release's, which may miss more than it says.
        judged, solved: How many of the seeds.
        in_steps: The budget in ``episodes`` is one of steps.
        common: Whether the budget has at least half as many seeds as its series' fullest.
    """
    more = {"unsettled": ("unsettled", "sum")} if "unsettled" in trials else {}
    rows = ended(trials, y).assign(student=lambda rows: rows["return_std"].isna())
    told = rows[rows["told"]]  # By a user's own column of methods.
    if len(twice := told[told.duplicated([*LINE, "episodes", "seed"])]):
        method, problem, seed = twice.iloc[0][["method", "problem", "seed"]]
        raise InputError(
            f"{method} has seed {seed} twice on {problem}; give each method its own name"
        )
    groups = rows.sort_values("seed").groupby([*LINE, "episodes"])
    table = groups.agg(
        **{name: (name, "first") for name in NAMES if name not in LINE},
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
        in_steps=("in_steps", "first"),
        selected=("selected", "any"),
    ).reset_index()
    each = (intervals.mean_interval(values.to_numpy(float)) for _, values in groups["mean_return"])
    ends = np.reshape(list(each), (-1, 2))
    ends[table.pop("selected").to_numpy(bool)] = np.nan
    table.insert(after := table.columns.get_loc("std"), "high", ends[:, 1])
    table.insert(after, "low", ends[:, 0])
    ran = table["seeds"] + table["failed"]
    table.loc[table["failed"] > 0, ["mean_return", "std"]] = np.nan
    table.loc[(ran > 1) | (y != "mean_return"), ["eval_low", "eval_high"]] = np.nan
    table["eval_is_student"] &= table["eval_low"].notna()
    table["common"] = 2 * ran >= ran.groupby([table[key] for key in LINE]).transform("max")
    return table[list(dict.fromkeys([*NAMES, *table.columns.drop("setup")]))]


def final_measures(trials: pd.DataFrame) -> pd.DataFrame:
    """The :func:`headline` of each ``measure`` that some trial has."""
    parts = [
        headline(final_returns(trials, name)).assign(measure=name)
        for name in MEASURES
        if trials[name].notna().any()
    ]
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()


def headline(table: pd.DataFrame) -> pd.DataFrame:
    """The :func:`final_returns` worth printing: common budgets or, if judged, the largest one.

    A budget with a failure is always among them.
    """
    common = table[table["common"]]
    shown = (common["judged"] == 0) | ~common.duplicated(["problem", "method"], keep="last")
    return table[table.index.isin(common.index[shown]) | (table["failed"] > 0)]


def against(trials: pd.DataFrame, finals: pd.DataFrame, x: str) -> pd.DataFrame:
    """Each method's ``finals`` on each problem at its largest common budget, with the column ``x``.

    Columns:
        panel, line: The problem and the method, apart from ``x`` and all that follows from it.
    """
    keys = ["problem", "method"]
    rows = finals[finals["common"]].drop_duplicates(keys, keep="last")
    own = trials.assign(value=trials[x]).merge(rows[[*keys, "episodes"]])
    if (own.groupby(keys)["value"].nunique(dropna=False) > 1).any():
        raise InputError(
            f"x: {x} differs among the seeds of one method on one problem. It takes episodes, "
            "steps, or what was swept, such as horizon, env.NAME or set.NAME"
        )
    own = own.drop_duplicates(keys)
    values = pd.factorize(own["value"])[0].tolist()
    problems = [
        ("", *parts[1:], f"H={horizon}") if x == "env" else (*parts, f"H={horizon}")
        for parts, horizon in zip(own["setup_parts"], own["horizon"], strict=True)
    ]
    own = own[[*keys, "value"]].assign(
        panel=[joined(parts).removeprefix(", ") for parts in apart_from(problems, values)],
        line=list(map(joined, apart_from(own["method_parts"], values))),
    )
    table = rows.drop(columns="common").merge(own)
    if table.duplicated(["panel", "line", "value"]).any():
        table = table.assign(panel=table["problem"], line=table["method"])
    # A problem with no such argument has no place on the axis.
    return table[table.groupby("panel")["value"].transform("count") > 0]

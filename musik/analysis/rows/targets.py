"""Judging stored evaluations by a target that was chosen afterwards."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from musik import parsing
from musik.analysis.rows.selection import as_list, matching
from musik.store.verdicts import reaches, settles


def of_each(trials: pd.DataFrame, given: Any) -> pd.Series:
    """Each described trial's target, or NaN, from ``R`` and ``PROBLEM=R``, or a table of those.

    A problem is an environment, a label or ``COLUMN=VALUE``. Of two that match, the later counts.
    """
    if isinstance(given, Mapping):
        pairs = [(str(problem), target) for problem, target in given.items()]
    else:
        cuts = (x.rpartition("=")[::2] if isinstance(x, str) else ("", x) for x in as_list(given))
        pairs = sorted(cuts, key=lambda pair: bool(pair[0]))
    targets = pd.Series(np.nan, trials.index)
    for problem, target in pairs:
        named = (trials[["env", "setup", "problem"]] == problem.strip()).any(axis=1) | (not problem)
        if not named.any():
            column, equals, values = problem.partition("=")
            condition = (column, values) if equals else ("env", problem)
            named = matching(trials, "target_return", *condition)
        targets[named] = parsing.number("target_return", target)
    return targets


def _verdicts(rows: pd.DataFrame, episodes: pd.Series, target: float) -> pd.DataFrame:
    """The mean decides. Where a run would have played more episodes, it is ``unsettled``."""
    mean, low, high = (rows[c].astype(float) for c in ("mean_return", "return_low", "return_high"))
    settled = settles(episodes, low, high, target) & low.notna()
    solved = reaches(mean, target).astype("boolean").mask(mean.isna())
    return rows.assign(solved=solved, unsettled=mean.notna() & ~settled)


def _audited(rows: pd.DataFrame, value: pd.Series, target: float) -> pd.DataFrame:
    """Where the policy's ``value`` is known, it decides."""
    solved = rows["solved"].mask(value.notna(), reaches(value, target))
    return rows.assign(solved=solved, unsettled=rows["unsettled"] & value.isna())


def _judged_by(
    trials: pd.DataFrame, curves: pd.DataFrame, target: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    value = trials["policy_value"].astype(float)
    by_id = value.set_axis(trials["trial_id"])
    curves = curves.sort_values("episodes_used", kind="stable")
    final = ~curves["trial_id"].duplicated(keep="last")  # Only that policy's value is stored.
    curves = _verdicts(curves, curves["eval_episodes"], target)
    curves = _audited(curves, curves["trial_id"].map(by_id).astype(float).where(final), target)
    last = curves.groupby("trial_id")["eval_episodes"].last()
    episodes = trials["trial_id"].map(last).fillna(trials["eval_episodes"]).astype(float)
    first = curves[curves["solved"].fillna(False)].drop_duplicates("trial_id")

    stopped = trials["until_solved"] & trials["solved"].astype("boolean").fillna(False)
    trials = _audited(_verdicts(trials, episodes, target), value, target)
    solved = trials["solved"].fillna(False).astype(bool)
    cut_short = stopped.astype(bool) & ~solved  # The rest of its budget might have reached this.
    return trials.assign(
        target=target,
        unsettled=trials["unsettled"] | cut_short,
        reached_unsettled=trials["trial_id"].isin(first["trial_id"][first["unsettled"]]),
        cut_short=cut_short,
        diagnosis=trials["diagnosis"].mask(solved),
    ), curves


def judged_again(
    trials: pd.DataFrame, curves: pd.DataFrame, targets: pd.Series
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Described ``trials`` and their ``curves``, with a new ``solved`` where they have a target.

    Columns:
        unsettled: The episodes are too few to settle its verdict, and it has no audit.
        reached_unsettled: They are too few at the first solved point of its curve.
        cut_short: An earlier target ended it before its budget, and it has not reached this one.
    """
    trials, parts = trials.assign(unsettled=False, reached_unsettled=False, cut_short=False), []
    for target, own in trials.groupby(targets, dropna=False):
        points = curves[curves["trial_id"].isin(own["trial_id"])]
        parts.append((own, points) if np.isnan(target) else _judged_by(own, points, target))
    return pd.concat(part[0] for part in parts), pd.concat(part[1] for part in parts)

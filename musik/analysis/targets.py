"""Judging stored evaluations by a target that was chosen afterwards."""

import pandas as pd

from musik.store.verdicts import reaches, settles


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


def judged_again(
    trials: pd.DataFrame, curves: pd.DataFrame, target: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Described ``trials`` and their ``curves``, with a new ``solved``.

    Columns:
        unsettled: The episodes are too few to settle its verdict, and it has no audit.
        reached_unsettled: They are too few at the first solved point of its curve.
        tried: Its budget, or what it used of that if an earlier target ended it.
    """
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
        tried=trials["episodes"].mask(cut_short, trials["episodes_used"]),
        diagnosis=trials["diagnosis"].mask(solved),
    ), curves

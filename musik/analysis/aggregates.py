"""Methods across problems: the interquartile mean and performance profiles of rliable.

Every problem weighs the same, so the numbers of seeds may differ. A method is scored on its own
problems at its own budgets, so that another's rows change nothing of it. Runs with the same seed
share their luck from one problem to the next, so intervals count seeds and not runs.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from musik.analysis import intervals

NORMALISED = (
    "A score is a final return, scaled within its problem so that 1 is the optimum, or else the "
    "target, or else the mean return of the problem's reference method. It is 0 for a return of 0 "
    "or, with costs, for twice the cost. A failed run scores -1, below any other."
)
THRESHOLDS = np.linspace(0, 1, 101)
FAILED = -1.0
# Where `one` is 0, the unit is so many widths of an evaluation's interval, which makes the luck of
# an evaluation about 0.03 of a score. From 2 to 20 would do.
_WIDTHS = 5
_NOUGHT = 1e-12  # An audit's sums leave about this much of an optimum that is 0.
_SCORE = ["problem", "method", "seed", "episodes", "mean_return", "zero", "one", "score"]
_MORE = ["policy_value", "failed", "reference", "trial_id"]


class Aggregates(NamedTuple):
    """``low`` and ``high`` are 95% intervals, where there are seeds enough.

    Attributes:
        scores: A row per problem, method and seed, and the returns that score ``zero`` and ``one``.
        means: Per method, its ``iqm`` over so many ``problems`` and ``runs``, of which so many
            ``failed``, after so many ``episodes``. Those with the same problems share a ``group``.
        profiles: Per method and ``threshold``, the ``fraction`` of runs that score more.
        note: How the scores were made, and what was left out.
    """

    scores: pd.DataFrame
    means: pd.DataFrame
    profiles: pd.DataFrame
    note: str


def interquartile_mean(runs: pd.DataFrame) -> tuple[float, float, float]:
    """With its interval, from each run's ``problem``, ``seed`` and ``score``.

    As in SciPy, a quarter of the runs is rounded down.
    """
    runs = runs.sort_values("score")
    scores, cut = runs["score"].to_numpy(float), len(runs) // 4 / len(runs)
    problem, seed = (pd.factorize(runs[name])[0] for name in ("problem", "seed"))
    seeds = np.bincount(problem)
    weights = 1 / seeds[problem] / len(seeds)
    kept = np.diff(weights.cumsum().clip(cut, 1 - cut), prepend=cut)
    iqm = kept @ scores / (1 - 2 * cut)
    if seeds.min() < intervals.FEWEST_SEEDS:
        return iqm, np.nan, np.nan
    # No run moves the IQM further than it moves the mean, over the share that is kept. Tukey's
    # winsorised scores would give a narrower interval, which misses where seeds are of two kinds.
    apart = scores - (np.bincount(problem, scores) / seeds)[problem]
    influence = np.bincount(seed, weights * apart) / (1 - 2 * cut)
    low, high = intervals.mean_interval(iqm + len(influence) * influence)
    return iqm, low, high


def performance_profile(runs: pd.DataFrame) -> np.ndarray:
    """``[3, threshold]``: the share of runs above each of ``THRESHOLDS``, and its interval."""
    problem = pd.factorize(runs["problem"])[0]
    seeds = np.bincount(problem)
    above = runs["score"].to_numpy(float)[:, None] > THRESHOLDS
    shares = (1 / seeds[problem] / len(seeds) @ above).round(12)
    return np.vstack([shares, intervals.rate_interval(shares, seeds.min())])


def _references(runs: pd.DataFrame, earlier: Collection[str]) -> pd.Series:
    """Whether each run is of the method that sets its problem's scale where nothing else does.

    That is the one that did so before, or else one with a target, or else the best.
    """
    runs = runs.assign(before=runs["trial_id"].isin(earlier), whole=~runs["failed"])
    methods = runs.groupby(["problem", "method"], as_index=False).agg(
        before=("before", "any"),
        target=("target", "max"),
        whole=("whole", "all"),
        value=("value", "mean"),
    )
    order = ["before", "target", "whole", "value"]
    best = methods.dropna(subset="value").sort_values(order, ascending=False, kind="stable")
    chosen = best.drop_duplicates("problem").set_index("problem")["method"]
    return runs["method"] == runs["problem"].map(chosen)


def _scales(runs: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """The return that scores 1, and how much less scores 0."""

    def of_reference(values: pd.Series, how: str = "mean") -> pd.Series:
        return values.where(runs["reference"]).groupby(runs["problem"]).transform(how)

    low, high, exact = runs["return_low"], runs["return_high"], runs["policy_value"].notna()
    given = runs["optimal_return"].fillna(of_reference(runs["target"], "max"))
    one = given.fillna(of_reference(runs["value"]))
    unclear = ((low < 0) & (high > 0) & ~exact).astype(float).mask(runs["failed"])
    nought = (one.abs() < _NOUGHT) | (given.isna() & (of_reference(unclear, "min") == 1))
    noise = of_reference((high - low).where(np.isfinite(high - low) & ~exact)).fillna(0)
    return one, one.abs().mask(nought, np.maximum(1, _WIDTHS * noise))


def _scores(trials: pd.DataFrame, finals: pd.DataFrame, earlier: Collection[str]) -> pd.DataFrame:
    """Of each method's runs on each problem, at the largest budget that most of its seeds have."""
    keys = ["problem", "method"]
    budgets = finals[finals["common"]].drop_duplicates(keys, keep="last")[[*keys, "episodes"]]
    runs = budgets.merge(trials[trials["failed"] | trials["mean_return"].notna()])
    runs["value"] = runs["policy_value"].fillna(runs["mean_return"]).mask(runs["failed"])
    runs["reference"] = _references(runs, earlier)
    one, unit = _scales(runs)
    score = 1 - (one - runs["value"]) / unit
    score = (score / (1 - score.clip(upper=0))).mask(runs["failed"], FAILED)  # It stays above -1.
    return runs.assign(zero=one - unit, one=one, score=score)[[*_SCORE, *_MORE]]


def _note(means: pd.DataFrame, finals: pd.DataFrame) -> str:
    sentences = [NORMALISED]
    if means["episodes"].nunique() > 1:
        sentences.append("The methods do not all have the same budget.")
    if means["group"].nunique() > 1:
        sentences.append("Compare only methods of one group: each group ran other problems.")
    if lost := finals["method"].nunique() - len(means):
        sentences.append(f"Left out: {lost} of the methods, with one problem each.")
    return " ".join(sentences)


def aggregate(
    trials: pd.DataFrame, finals: pd.DataFrame, references: Collection[str] = ()
) -> Aggregates | None:
    """From trials and their ``final_returns``. None unless some method has two problems.

    ``references`` are the ids of the trials that set the scales of an earlier report.
    """
    if not (finals.groupby("method")["problem"].nunique() > 1).any():
        return None
    scores = _scores(trials, finals, references).sort_values(["method", "problem", "seed"])
    means, profiles, groups = [], [], dict[frozenset[str], int]()
    for method, own in scores.groupby("method"):
        if len(problems := frozenset(own["problem"])) < 2:
            continue
        fewest, most, failed = own["episodes"].min(), own["episodes"].max(), own["failed"].sum()
        budget = int(most) if fewest == most else f"{fewest} to {most}"
        group = groups.setdefault(problems, len(groups) + 1)
        iqm = interquartile_mean(own)
        means.append((method, len(problems), len(own), *iqm, budget, failed, group))
        points = zip(THRESHOLDS, *performance_profile(own), strict=True)
        profiles += [(method, *point, budget, failed) for point in points]
    both = ["low", "high", "episodes", "failed"]
    table = pd.DataFrame(means, columns=["method", "problems", "runs", "iqm", *both, "group"])
    return Aggregates(
        scores,
        table.sort_values("group", kind="stable", ignore_index=True),
        pd.DataFrame(profiles, columns=["method", "threshold", "fraction", *both]),
        _note(table, finals),
    )

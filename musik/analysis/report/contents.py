"""Every table of a report, worked out once."""

from collections.abc import Collection
from typing import NamedTuple

import pandas as pd

from musik.analysis import returns, tables
from musik.analysis.aggregates import Aggregates, aggregate
from musik.analysis.report import wording
from musik.analysis.results import Results


class Contents(NamedTuple):
    """The tables of :mod:`musik.analysis.returns`, and those of episodes-to-optimal.

    ``summary`` and ``headline`` are ``scaling`` and ``finals`` as they are printed.
    """

    problems: pd.DataFrame
    finals: pd.DataFrame
    headline: pd.DataFrame
    learning: pd.DataFrame
    aggregates: Aggregates | None
    scaling: pd.DataFrame
    summary: pd.DataFrame

    @classmethod
    def of(cls, results: Results, references: Collection[str] = ()) -> "Contents":
        trials = results.trials
        finals, scaling = returns.final_returns(trials), tables.episodes_to_optimal(trials)
        place = scaling.columns.get_loc("failed_trials") + 1
        scaling.insert(place, "by_seed", wording.per_seed(trials))
        return cls(
            returns.problems(trials),
            finals,
            wording.returns(returns.headline(finals)),
            returns.learning_curves(trials, results.curves),
            aggregate(trials, finals, references),
            scaling,
            wording.summary(scaling),
        )

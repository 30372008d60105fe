"""Every table of a report, worked out once."""

from collections.abc import Collection
from typing import NamedTuple

import pandas as pd

from musik.analysis import comparisons, curves, returns, tables
from musik.analysis.aggregates import Aggregates, aggregate
from musik.analysis.report import wording
from musik.analysis.results import MAX_DETAILED, Results
from musik.analysis.rows.selection import column_named
from musik.errors import InputError
from musik.parsing import fold


class Contents(NamedTuple):
    """Each table is in the order of its problems and methods.

    Attributes:
        x: What the curves are against: ``episodes`` or ``steps``.
        column: What ``against`` is against, if anything.
        headline, summary: ``finals`` and ``scaling`` as they are printed.
        others: The curves of all but the return, from the logs of ``logged`` trials.
        metrics: The logs of the trials whose ids are in ``read``.
    """

    x: str
    column: str | None
    problems: pd.DataFrame
    finals: pd.DataFrame
    headline: pd.DataFrame
    measures: pd.DataFrame
    against: pd.DataFrame
    learning: pd.DataFrame
    others: pd.DataFrame
    logged: int
    read: pd.Series
    metrics: pd.DataFrame
    layers: pd.DataFrame
    aggregates: Aggregates | None
    scaling: pd.DataFrame
    summary: pd.DataFrame
    success: pd.DataFrame

    @classmethod
    def of(
        cls, results: Results, references: Collection[str] = (), x: str | None = None
    ) -> "Contents":
        trials, arranged, column = results.trials, results.arranged, None
        finals, against = arranged(returns.final_returns(trials)), pd.DataFrame()
        unit = (
            "steps" if len(trials) and (trials["steps"] == trials["episodes"]).all() else "episodes"
        )
        if x is not None and (named := fold(str(x)).removeprefix("env_")) in curves.USED:
            unit = named
        elif x is not None:
            against = returns.against(trials, finals, column := column_named(trials, "x", x))
            if against.empty:
                raise InputError(f"x: no chosen trial has both a return and a value of {column}")
        scaling = tables.episodes_to_optimal(trials)
        scaling.insert(
            scaling.columns.get_loc("failed_trials") + 1, "by_seed", wording.per_seed(trials)
        )
        logged = results.logged()
        read = trials if len(trials) <= MAX_DETAILED else logged
        metrics = results.metrics(read)
        problems = arranged(returns.problems(trials).reset_index()).set_index("problem")
        others = curves.other_curves(trials, results.curves, logged, metrics, unit)
        if across := aggregate(trials, finals, references):
            means = arranged(across.means).sort_values("group", kind="stable", ignore_index=True)
            across = across._replace(means=means)
        return cls(
            x=unit,
            column=column,
            problems=problems,
            finals=finals,
            headline=wording.returns(returns.headline(finals)),
            measures=arranged(returns.final_measures(trials)),
            against=against,
            learning=arranged(curves.learning_curves(trials, results.curves, unit)),
            others=arranged(others, but="method"),
            logged=len(logged),
            read=read["trial_id"],
            metrics=metrics,
            layers=results.layers(),
            aggregates=across,
            scaling=arranged(scaling),
            summary=wording.summary(arranged(scaling)),
            success=arranged(comparisons.success_lines(trials)),
        )

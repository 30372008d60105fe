"""The tables as they are printed. The text, the page and LaTeX all show these same words."""

import json
import re
from typing import Any

import numpy as np
import pandas as pd

from musik.analysis import tables
from musik.analysis.aggregates import Aggregates
from musik.analysis.intervals import FEWEST_SEEDS
from musik.analysis.results import Results
from musik.analysis.returns import MEASURES
from musik.numerals import format_return

OWN_INTERVAL = "† One seed: the 99.9% interval of its own evaluation."
STUDENT = (
    "‡ One seed: Student's interval of its own evaluation, from an earlier release. It has no "
    "known coverage, and misses often where a reward is rare."
)
FINISHED = (
    "( ) A seed failed, so the method has no mean. This is the mean of the seeds that finished, "
    "which flatters it."
)
NO_INTERVAL = (
    f"A mean has an interval only from {FEWEST_SEEDS} seeds on, and only if they do not all agree."
)
UNSETTLED = "? The stored evaluations are too few to settle a verdict, so the mean decided."
_MOST_CAVEATS = 20


def format_count(value: float, lower_bound: bool, upper_bound: bool = False) -> str:
    """Episodes as text: > before a lower bound, ≤ before an upper one, and ~ if it is neither."""
    mark = ["", ">", "≤", "~"][int(lower_bound) + 2 * int(upper_bound)]
    return "-" if pd.isna(value) else f"{mark}{value:,.0f}"


def _between(low: float, high: float) -> str:
    return "-" if pd.isna(low) else f"{format_return(low)} to {format_return(high)}"


def _solved(solved: int, seeds: int, row: object) -> str:
    return f"{solved}/{seeds}" + "?" * bool(getattr(row, "unsettled", 0))


def per_seed(trials: pd.DataFrame) -> list[str]:
    """Each seed's episodes-to-optimal, for each row of the summary."""
    seeds, texts = tables.seed_results(trials), []
    for row in seeds.itertuples():
        unsolved = row.episodes == float("inf")
        count = row.largest_tried if unsolved else row.episodes
        text = format_count(count, unsolved, row.is_upper_bound) + "*" * (not row.monotone)
        text += "?" * getattr(row, "episodes_unsettled", False)
        text += "!" * bool(row.failed)
        texts.append(f"{row.seed}: {'failed' if pd.isna(count) and row.failed else text}")
    return list(seeds.assign(text=texts).groupby(["series", "horizon"])["text"].agg("  ".join))


def summary(table: pd.DataFrame) -> pd.DataFrame:
    """Episodes-to-optimal of the series that were judged, with its figures in ``…_text``."""
    table = table[table.groupby("series")["seeds"].transform("sum") > 0].reset_index(drop=True)
    rows = []
    for row in table.itertuples():
        low = format_count(row.median_low, not row.solved, row.median_low_is_upper_bound)
        high = format_count(row.median_high, row.median_high_is_lower_bound)
        rows.append(
            (
                _solved(row.solved, row.seeds, row),
                format_count(row.median, row.median_is_lower_bound, row.median_is_upper_bound)
                + "?" * bool(getattr(row, "episodes_unsettled", 0)),
                format_count(row.worst, row.worst_is_lower_bound, row.worst_is_upper_bound),
                "-" if pd.isna(row.median_low) else f"{low} to {high}",
                str(row.failed_trials or "-"),
            )
        )
    columns = ["solved_text", "median_text", "worst_text", "interval_text", "failed_text"]
    return table.join(pd.DataFrame(rows, columns=columns))


def unsettled_note(worded: pd.DataFrame) -> str:
    """For a :func:`summary`, if it has that mark."""
    return UNSETTLED * any(text.endswith("?") for text in worded["median_text"])


def budget_of(row: Any) -> str:
    """That of a row of ``final_returns``, which is in episodes unless it says otherwise."""
    return f"{row.episodes:,}" + " steps" * bool(row.in_steps)


def returns(table: pd.DataFrame) -> pd.DataFrame:
    """Final returns. A column that no row has anything in is left out."""
    rows = []
    for row in table.itertuples():
        varied = np.isfinite(row.eval_low) and format_return(row.eval_low) != format_return(
            row.eval_high
        )
        own = _between(row.eval_low, row.eval_high) + "†‡"[row.eval_is_student]
        mean = (
            f"({format_return(row.finished_return)})"
            if row.failed
            else format_return(row.mean_return)
        )
        rows.append(
            (
                *(row.problem, row.method, budget_of(row), str(row.seeds)),
                *(mean if row.seeds else "-", own if varied else _between(row.low, row.high)),
                _solved(row.solved, row.judged, row) if row.judged else "-",
                str(row.failed or "-"),
            )
        )
    columns = ["Episodes", "Seeds", "Return", "95% interval", "Solved", "Failed"]
    worded = pd.DataFrame(rows, columns=["Problem", "Method", *columns])
    worded = worded.drop(columns=[name for name in columns if (worded[name] == "-").all()])
    return worded.rename(columns={"Episodes": "Budget"}) if table["in_steps"].any() else worded


def measures(table: pd.DataFrame) -> pd.DataFrame:
    """``final_measures`` in the form of :func:`returns`, grouped by problem and measure."""
    if table.empty:
        return table
    table = table.assign(
        problem=table["measure"].map(MEASURES) + " on " + table["problem"], judged=0
    )
    return returns(table).rename(columns={"Return": "Mean"})


def footnotes(worded: pd.DataFrame) -> list[str]:
    """For the marks in a table of :func:`returns`."""
    return notes_for("".join(worded.iloc[:, 2:].to_numpy().ravel()))


def notes_for(marks: str) -> list[str]:
    """What each of them means."""
    return [note for note in (OWN_INTERVAL, STUDENT, FINISHED, UNSETTLED) if note[0] in marks]


def budget(episodes: int | str) -> str:
    """An aggregate's, which may be a range."""
    return " to ".join(f"{int(end):,}" for end in str(episodes).split(" to "))


def conditions(means: pd.DataFrame) -> list[str]:
    """What each method's aggregate rests on, to stand beside its name in a chart."""
    several = means["group"].nunique() > 1
    return [
        f"{budget(row.episodes)} episodes"
        + f", {row.failed} of {row.runs} runs failed" * bool(row.failed)
        + f", group {row.group} ({row.problems} problems)" * several
        for row in means.itertuples()
    ]


def interquartile_means(found: Aggregates) -> pd.DataFrame:
    """In the form of :func:`returns`. A lone group has no name."""
    several = found.means["group"].nunique() > 1
    rows = [
        (
            *(f"Group {row.group}" * several, row.method, budget(row.episodes)),
            *(str(row.problems), str(row.runs), str(row.failed or "-"), f"{row.iqm:.3f}"),
            f"{row.low:.3f} to {row.high:.3f}" if np.isfinite(row.low) else "-",
        )
        for row in found.means.itertuples()
    ]
    columns = ["Episodes", "Problems", "Runs", "Failed", "IQM", "95% interval"]
    return pd.DataFrame(rows, columns=["", "Method", *columns])


def _found_nothing(candidates: pd.DataFrame) -> bool:
    scores = candidates[["score", "mean_return", "area"]][~candidates["failed"]]
    return len(scores) > 1 and len(scores.drop_duplicates()) == 1


def searches(candidates: pd.DataFrame) -> pd.DataFrame:
    """What each search for settings cost and chose, in the form of :func:`returns`."""
    rows = []
    for (problem, method, _), own in candidates.groupby(
        ["problem", "method", "search"], sort=False
    ):
        winners = own["values"][own["chosen"]]
        chose = ", ".join(f"{k}={_setting(v)}" for values in winners for k, v in values.items())
        chose = chose or ("nothing: all failed" if own["failed"].all() else "nothing yet")
        costs = own["seeds"].sum(), *own[["episodes_used", "env_steps", "wall_seconds"]].sum()
        counts = (f"{count:,.0f}" for count in (len(own), own["failed"].sum(), *costs))
        rows.append((problem, method, *counts, chose + " (a tie)" * _found_nothing(own)))
    columns = ["Candidates", "Failed", "Trials", "Episodes", "Steps", "Seconds", "Chose"]
    return pd.DataFrame(rows, columns=["Problem", "Method", *columns])


def _setting(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.3g}"
    return value if isinstance(value, str) else json.dumps(value)


def _counted(count: int, what: str) -> str:
    return f"{count:,} {what}" + "s" * (count != 1)


def caveats(results: Results) -> list[str]:
    """What a reader of a comparison must know of a method's absence from it, or of its weakness."""
    trials, found = results.trials, []
    limited = (
        trials["error"]
        .astype("string")
        .str.contains("passed the time limit")
        .fillna(False)
        .astype(bool)
    )
    early = 2 * trials["episodes_used"] < trials["allowed"]
    flags = trials[["series", "failed"]].assign(limited=limited, early=early & ~trials["success"])
    groups = flags.groupby("series")
    for name, row in groups.all().assign(total=groups.size()).iterrows():
        every = f"{name}: " + ("its one trial" if row.total == 1 else f"all {row.total:,} trials")
        if row.limited:
            found.append(f"{every} ran into the time limit, so it was cut short and has no result.")
        elif row.failed:
            found.append(f"{every} failed, so it has no result.")
        elif row.early:
            found.append(f"{every} stopped short, with less than half of the budget used.")
    present = {
        re.sub(r"[^A-Za-z0-9-]+", "_", name).strip("_") for name in trials["algorithm"].unique()
    }
    for name, count in sorted(results.pending.items()):
        if name and name not in present and not results.unchosen:
            found.append(f"{name} has no result yet: {_counted(count, 'trial')} did not finish.")
    for (problem, method, _), own in results.candidates.groupby(["problem", "method", "search"]):
        if own["failed"].all():
            found.append(f"{method} on {problem}: every candidate failed, so it has no result.")
        elif _found_nothing(own):
            found.append(f"{method} on {problem}: the search found nothing, as all candidates tie.")
    more = len(found) - _MOST_CAVEATS
    return found[:_MOST_CAVEATS] + [f"And {more:,} more of these."] * (more > 0)


def left_out(results: Results) -> list[str]:
    """What a report says of the rows that it does not show."""
    found = [
        f"Left out: {_counted(results.older, 'row')} of earlier versions of a problem or an "
        "algorithm. musik report --all-versions shows them."
    ] * bool(results.older)
    found += [f"Left out by --where: {_counted(results.unchosen, 'row')}."] * bool(results.unchosen)
    if pending := results.pending.total():
        found.append(f"The sweep is unfinished: {pending:,} more had no result yet.")
    if None in results.stores and results.curves.empty:
        found.append("The rows' folder is not known, so only their final returns are drawn.")
    return found


def logs_note(results: Results, logged: int) -> str:
    """If the logs of only some seeds were read."""
    seeds = len(results.trials[["problem", "method", "seed"]].drop_duplicates())
    return f"Logs are from {logged:,} of {seeds:,} seeds' runs; --where chooses others." * (
        logged < seeds
    )

"""The tables of ``tables.tex``: methods against problems, with a clear best in bold."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from musik.analysis import returns
from musik.analysis.intervals import FEWEST_SEEDS
from musik.analysis.report import wording
from musik.analysis.report.contents import Contents
from musik.analysis.report.latex import Cell, Table
from musik.analysis.results import Results
from musik.analysis.rows.series import joined
from musik.numerals import format_return

_SIGNIFICANT = 3
_BOLD = "The best is bold only where its interval is clear of every other's."


def even_digits(values: pd.Series) -> Callable[[float], str]:
    """A format with the same decimals for all ``values``, and enough to tell the ends apart."""
    known = values[np.isfinite(values.astype(float))].astype(float)
    largest = known.abs().max() if len(known) else 0
    size = int(np.floor(np.log10(largest))) if largest > 1e-12 else 0
    spread = np.ptp(known) if len(known) else 0
    decimals = _SIGNIFICANT - 1 - max(size, 0) if size >= -1 else _SIGNIFICANT - 1 - size
    if spread > 1e-9 * max(largest, 1e-3):  # Returns of 40,003.02 and 40,003.95, say.
        decimals = max(decimals, 1 - int(np.floor(np.log10(spread))))
    if decimals > 8 or size > 9:
        return lambda value: f"{value:.{max(decimals + size, 2)}e}"
    decimals = max(decimals, 0)
    return lambda value: f"{round(value, decimals) + 0:,.{decimals}f}"


def _clear_best(low: pd.Series, high: pd.Series, budget: pd.Series) -> Any:
    """The row whose ``low`` is above every other's ``high``, on no larger a budget, if any."""
    if len(low) < 2 or low.isna().all():
        return None
    rest = low.index != (best := low.idxmax())
    return best if ((high[rest] < low[best]) & (budget[rest] >= budget[best])).all() else None


def _heads(results: Results) -> tuple[dict[str, str], str]:
    """Each problem by what tells it from the others, and what they all have in common."""
    rows = results.trials.drop_duplicates("problem")
    every = [
        (*parts, f"H={h}") for parts, h in zip(rows["setup_parts"], rows["horizon"], strict=True)
    ]
    shared = [part for part in every[0] if all(part in own for own in every)] * (len(every) > 1)
    names = (
        joined(tuple(part for part in own if part not in shared)) or joined(own) for own in every
    )
    return dict(zip(rows["problem"], names, strict=True)), f" on {joined(tuple(shared))}" * bool(
        shared
    )


def _means(rows: pd.DataFrame) -> Iterator[tuple[Any, Cell]]:
    """The cells of one problem's ``final_returns``."""
    text = even_digits(rows[["finished_return", "low", "high"]].stack())
    # Seeds that all agree have no interval, but enough of them still bear a difference out.
    agreed = rows["mean_return"].where((rows["seeds"] >= FEWEST_SEEDS) & rows["low"].isna())
    agreed = agreed.where(rows["std"] <= 1e-9 * rows["mean_return"].abs())
    flattered = rows["finished_return"].fillna(-np.inf).where(rows["failed"] > 0)
    high = rows["high"].fillna(agreed).fillna(flattered)
    best = _clear_best(rows["low"].fillna(agreed), high, rows["episodes"])
    for row in rows.itertuples():
        mean = f"({text(row.finished_return)})" if row.failed else text(row.mean_return)
        below = [f"[{text(row.low)}, {text(row.high)}]"] if np.isfinite(row.low) else []
        if np.isfinite(row.eval_low) and text(row.eval_low) != text(row.eval_high):
            below.append(
                f"[{text(row.eval_low)}, {text(row.eval_high)}]" + "†‡"[row.eval_is_student]
            )
        below += [f"{row.failed} of {row.failed + row.seeds} failed"] * bool(row.failed)
        yield row.Index, Cell(mean if row.seeds else "-", below, row.Index == best)


def _medians(rows: pd.DataFrame) -> Iterator[tuple[Any, Cell]]:
    """The cells of one problem's summary. Fewer episodes are better."""
    most = rows["median_high"].mask(rows["median_high_is_lower_bound"].astype(bool))
    least = rows["median_low"].mask(rows["median_low_is_upper_bound"].astype(bool))
    best = _clear_best(-most, -least, rows["seeds"] * 0)
    for row in rows.itertuples():
        below = [f"[{row.interval_text.replace(' to ', ', ')}]"] * (row.interval_text != "-")
        below.append(f"{row.solved_text} solved")
        below += [f"{row.failed_trials} failed"] * bool(row.failed_trials)
        yield row.Index, Cell(row.median_text, below, row.Index == best)


def _across(
    results: Results,
    rows: pd.DataFrame,
    cells: Callable[[pd.DataFrame], Iterator[tuple[Any, Cell]]],
) -> tuple[list[str], dict[str, dict[str, Cell]]]:
    """The problems of ``rows``, and the cells of each of their ``name``s, in the methods' order."""
    found = dict(cell for _, own in rows.groupby("problem") for cell in cells(own))
    table: dict[str, dict[str, Cell]] = {}
    for row in results.arranged(rows.reset_index(), but="problem").itertuples():
        table.setdefault(row.name, {})[row.problem] = found[row.index]
    return list(rows["problem"].unique()), table


def _final(results: Results, contents: Contents, rows: pd.DataFrame, name: str) -> Table:
    """Of final returns or another measure. What a column's cells share stands beneath them."""
    heads, on = _heads(results)
    budget = pd.Series(map(wording.budget_of, rows.itertuples()), rows.index)
    unit = rows["in_steps"].map({False: " episodes", True: ""})
    several = rows.duplicated(["problem", "method"]).groupby(rows["method"]).transform("any")
    rows = rows.assign(name=rows["method"].mask(several, rows["method"] + ", " + budget + unit))
    facts = {"Budget": budget, "Seeds": (rows["seeds"] + rows["failed"]).astype(str)}
    problems, body = _across(results, rows, _means)
    foot: dict[str, dict[str, Cell]] = {}
    for fact, values in facts.items():
        shared = values.groupby(rows["problem"]).transform("nunique") == 1
        foot[fact] = {
            p: Cell(v) for p, v in zip(rows["problem"][shared], values[shared], strict=True)
        }
        told = shared | several & (fact == "Budget")
        for row, value in zip(rows[~told].itertuples(), values[~told], strict=True):
            cell = body[row.name][row.problem]
            below = [*cell.below, value + (" seeds" if fact == "Seeds" else unit[row.Index])]
            body[row.name][row.problem] = cell._replace(below=below)
    if not rows["in_steps"].any():
        foot = {"Episodes": foot["Budget"], "Seeds": foot["Seeds"]}
    for level in ("optimum", "target") * (name == "returns"):
        levels = contents.problems[level].dropna()
        foot[level.title()] = {
            problem: Cell(format_return(value)) for problem, value in levels.items()
        }
    marks = "".join(c.text[0] + "".join(c.below) for own in body.values() for c in own.values())
    what = "Final return" if name == "returns" else returns.MEASURES[name]
    caption = f"{what}{on}: the mean over seeds, with a 95% interval where one holds. {_BOLD}"
    caption = " ".join([caption, *wording.notes_for(marks)])
    return Table(name, caption, {p: heads[p] for p in problems}, body, foot)


def _episodes(results: Results, summary: pd.DataFrame) -> Table:
    named = results.trials.drop_duplicates(["series", "horizon"])
    rows = results.arranged(summary.merge(named[["series", "horizon", "problem", "method"]]))
    (heads, on), rows = _heads(results), rows.assign(name=rows["method"])
    problems, body = _across(results, rows, _medians)
    targets = returns.problems(results.trials)["target"].dropna()
    caption = (
        f"Episodes to {results.goal}{on}: the median over seeds, with a 95% interval from 6 on. "
        "> is more than the most tried, ≤ is at the fewest tried, and ~ rests on both. "
        f"A failed trial counts as unsolved. {_BOLD} {wording.unsettled_note(summary)}"
    )
    foot = {"Target": {problem: Cell(format_return(value)) for problem, value in targets.items()}}
    return Table("episodes", caption, {p: heads[p] for p in problems}, body, foot)


def _listed(name: str, caption: str, worded: pd.DataFrame, bold: set[Any]) -> Table:
    """From a table whose first two columns name its rows. Some go beneath the one before them."""
    beneath = {"Failed": "{} failed", "95% interval": "[{}]"}
    heads = {head: head for head in worded.columns[2:] if head not in beneath}
    body: dict[str, dict[str, Cell]] = {}
    for index, group, own, *texts in worded.itertuples():
        cells = body[own + f" ({group})" * bool(group)] = {}
        for head, text in zip(worded.columns[2:], texts, strict=True):
            if head in heads:
                cells[above := head] = Cell(text, (), head == "IQM" and index in bold)
            elif text not in ("-", "0"):
                below = beneath[head].format(text.replace(" to ", ", "))
                cells[above] = cells[above]._replace(below=[below])
    return Table(name, caption, heads, body, {})


def tables(results: Results, contents: Contents) -> Iterator[Table]:
    """Each that has something to show."""
    if not contents.finals.empty:
        yield _final(results, contents, returns.headline(contents.finals), "returns")
    for name, rows in (
        contents.measures.groupby("measure", sort=False) if len(contents.measures) else ()
    ):
        yield _final(results, contents, rows, name)
    if across := contents.aggregates:
        caption = "Interquartile mean (IQM) across problems, with a 95% interval where one holds."
        best = {
            _clear_best(own["low"], own["high"], own["runs"] * 0)
            for _, own in across.means.groupby("group")
            if own["episodes"].nunique() == 1
        }
        worded = wording.interquartile_means(across)
        yield _listed("aggregate", f"{caption} {_BOLD} {across.note}", worded, best)
    if not contents.summary.empty:
        yield _episodes(results, contents.summary)
    if not results.candidates.empty:
        worded = wording.searches(results.candidates).drop(columns=["Trials", "Seconds"])
        yield _listed(
            "tuning", "What each search for settings cost, and what it chose.", worded, set()
        )

"""What ``musik report`` prints."""

import textwrap

import pandas as pd

from musik.analysis.report import wording
from musik.analysis.report.contents import Contents
from musik.analysis.results import Results

_MARKS = """\
A seed's figure is the smallest budget at which it was solved or, for an iterative algorithm, the
first solved point of its learning curve. The interval is the median's, from 6 seeds on.
  >  more than the largest budget tried
  ≤  solved with the fewest episodes tried, so fewer may do
  ~  rests on bounds of both kinds
  *  not monotone: a trial with more episodes ended unsolved
  !  a trial of this seed failed, which counts as unsolved"""
_WIDTH = 100
_MOST_NOTES = 10


def _aligned(worded: pd.DataFrame) -> list[str]:
    """Each group under its name. A row's own name comes last, as it may be long."""
    group, name, *columns = worded.columns
    widths = [max(len(column), worded[column].str.len().max()) + 2 for column in columns]

    def line(last: str, *cells: str) -> str:
        return "".join(map(str.rjust, cells, widths)) + f"  {last}"

    lines = []
    for title, rows in worded.groupby(group, sort=False):
        lines += ["", title] * bool(title) + [line(*map(str.lower, [name, *columns]))]
        lines += [line(*row[1:]) for row in rows.itertuples(index=False)]
    return lines


def _returns(results: Results, contents: Contents) -> list[str]:
    if contents.headline.empty:
        return []
    notes = wording.footnotes(contents.headline)
    if contents.finals["low"].isna().all():
        notes.append(wording.NO_INTERVAL)
    if results.returns_first:
        notes.append(
            "Some trials have no optimum or --target-return to judge them by. "
            "musik report --target-return R judges what is stored."
        )
    lines = ["Final return: the mean over seeds"]
    lines += _aligned(contents.headline) + [""] * bool(notes)
    lines += [textwrap.fill(note, _WIDTH, break_on_hyphens=False) for note in notes]
    if found := contents.aggregates:
        lines += ["", "Across problems: the interquartile mean"]
        lines += ["", *_aligned(wording.interquartile_means(found)), ""]
        lines.append(textwrap.fill(found.note, _WIDTH))
    return lines


def _episodes(results: Results, summary: pd.DataFrame) -> list[str]:
    if summary.empty:
        return []
    width = max(12, summary["interval_text"].str.len().max())
    line = f"{{:>8}} {{:>7}} {{:>11}} {{:>11}}  {{:>{width}}}  {{}}".format
    lines = [f"Episodes to {results.goal}"]
    for name, rows in summary.groupby("series", sort=False):
        lines += ["", name, line("horizon", "solved", "median", "worst", "95% interval", "by seed")]
        for row in rows.itertuples():
            seeds = row.by_seed if len(row.by_seed) < 200 else "(in the CSV file)"
            counts = row.solved_text, row.median_text, row.worst_text, row.interval_text
            lines.append(line(row.horizon, *counts, seeds))
    lines += ["", _MARKS]
    if wording.unsettled_note(summary):
        lines.append(
            "  ?  unsettled: too few episodes were evaluated, and their mean decided. To settle\n"
            "     it, run with --target-return, or give saved policies to musik evaluate"
        )
    return lines


def _remarks(results: Results) -> list[str]:
    trials, lines = results.trials, []
    free = trials[~trials["failed"] & ~trials["judged"] & trials["mean_return"].isna()]
    for (name, horizon, episodes), _ in free.groupby(["series", "horizon", "episodes"]):
        lines.append(f"{name}, horizon {horizon}, {episodes:,} episodes: reward-free")
    for name, failed in trials.groupby("series")["failed"]:
        if failed.any():
            lines.append(f"{name}: {failed.sum():,} of {len(failed):,} trials failed")
    if failed := trials["failed"].sum():
        lines.append(f"{failed:,} failed trials in all; musik status says why.")
    return [*lines, *wording.caveats(results), *wording.left_out(results)]


def _further(title: str, worded: pd.DataFrame) -> list[str]:
    return [title, *_aligned(worded)] if len(worded) else []


def _notes(trials: pd.DataFrame) -> list[str]:
    """The commonest of the rows' notes, each with the number of trials that have it."""
    counts = trials["notes"].dropna().str.split("\n").explode()
    counts = counts[counts != ""].value_counts()
    lines = [
        textwrap.fill(f"{n:,} of {len(trials):,} trials: {note}", _WIDTH, subsequent_indent="  ")
        for note, n in counts[:_MOST_NOTES].items()
    ]
    lines += [f"And {len(counts) - _MOST_NOTES:,} more."] * (len(counts) > _MOST_NOTES)
    return ["Notes, which the page shows with each trial", *lines] if lines else []


def report_text(results: Results, contents: Contents) -> str:
    """Returns come first if some trial has nothing to judge it by."""
    parts = [_episodes(results, contents.summary), _returns(results, contents)]
    parts = [
        *(parts[::-1] if results.returns_first else parts),
        _further("Other measures: the mean over seeds", wording.measures(contents.measures)),
        _further("Tuning, on seeds of its own", wording.searches(results.candidates)),
        _notes(results.trials),
        _remarks(results),
    ]
    return "\n\n".join("\n".join(part) for part in parts if part)

"""Episodes-to-optimal against horizon, and success against budget."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from musik.analysis.figures import style as common
from musik.analysis.figures.style import DASHES, GREY, MAX_PANELS, MAX_SERIES, Look, Style, scaled
from musik.analysis.rows.naming import natural
from musik.analysis.tables import seed_results


def _mark(
    ax: Axes,
    x: pd.Series,
    y: pd.Series,
    lower: pd.Series,
    upper: pd.Series,
    colour: str,
    size: float,
) -> None:
    """A dot for what is known, and an open triangle that points to where a bound's truth lies."""
    ax.plot(x[~lower & ~upper], y[~lower & ~upper], "o", color=colour, ms=size)
    for marker, chosen in (("^", lower & ~upper), ("v", upper & ~lower), ("D", lower & upper)):
        ax.plot(x[chosen], y[chosen], marker, color=colour, mfc="white", ms=1.4 * size)


def _draw_median(ax: Axes, rows: pd.DataFrame, look: Look, dot: float) -> None:
    """One series of :func:`episodes_to_optimal`: its median, with its interval as a band.

    Where seeds are too few for an interval, a thin line runs from the best to the worst.
    """
    x, low, high, colour = rows["horizon"], rows["median_low"], rows["median_high"], look.colour
    ax.fill_between(x, low, high, color=colour, alpha=0.16, lw=0)
    lone, few = common.isolated(low), low.isna()
    ax.vlines(x[lone], low[lone], high[lone], color=colour, alpha=0.16, lw=14)
    ax.vlines(x[few], rows["best"][few], rows["worst"][few], color=colour, lw=1)
    ax.plot(x, rows["median"], **look.line)
    bounded = rows["median_is_lower_bound"], rows["median_is_upper_bound"]
    _mark(ax, x, rows["median"], *bounded, colour, dot)
    amiss = (rows["solved"] < rows["seeds"]) | (
        rows["failed_trials"] + rows.get("unsettled", 0) > 0
    )
    for row in rows[amiss].itertuples():
        near = [t.xy for t in ax.texts if hasattr(t, "xy") and t.xy[0] == row.horizon]
        stacked = sum(abs(np.log(y / row.median)) < 0.15 for _, y in near)
        if stacked > 2 and not row.failed_trials:  # The table has it.
            continue
        ax.annotate(
            f"{row.solved}/{row.seeds}"
            + "?" * bool(getattr(row, "unsettled", 0))
            + f", {row.failed_trials} failed" * bool(row.failed_trials),
            (row.horizon, row.median),
            (3, scaled(7 + 9 * stacked)),
            textcoords="offset points",
            ha="right" if row.failed_trials and row.horizon == x.max() else "left",
            fontsize=scaled(8),
            color=colour,
        )


def key(table: pd.DataFrame, seeds: pd.DataFrame | None = None) -> list[Artist]:
    """Legend entries for the marks that are drawn for ``table``, and for ``seeds`` if given."""
    lower, upper = table["median_is_lower_bound"], table["median_is_upper_bound"]
    unsolved = seeds is not None and np.isinf(seeds["episodes"]).any()
    at_once = seeds is not None and seeds["is_upper_bound"].any()
    marks = [
        ("v", at_once or (upper & ~lower).any(), "at most: solved with the fewest tried"),
        ("^", unsolved or (lower & ~upper).any(), "more than the most tried"),
        ("D", (lower & upper).any(), "rests on bounds of both kinds"),
        ("", (table["solved"] < table["seeds"]).any(), "k/n: seeds solved, if not all"),
        ("", np.any(table.get("unsettled", 0)), "?: too few evaluations to settle it"),
    ]
    entries: list[Artist] = [
        Line2D([], [], color=GREY, marker="o", ms=5, label="median over seeds"),
    ]
    if table["median_low"].notna().any():
        entries.append(Line2D([], [], color=GREY, alpha=0.2, lw=8, label="95% interval"))
    if (table["median_low"].isna() & (table["seeds"] > 1)).any():
        entries.append(
            Line2D([], [], color=GREY, marker="|", ms=12, ls="", label="best to worst seed")
        )
    if seeds is not None:
        entries.append(Line2D([], [], color=GREY, marker="o", ms=2.5, ls="", label="one seed"))
    return entries + [
        Line2D([], [], color=GREY, marker=marker, mfc="white", ms=7, ls="", label=label)
        for marker, drawn, label in marks
        if drawn
    ]


def series_looks(table: pd.DataFrame, trials: pd.DataFrame, style: Style) -> dict[str, Look]:
    """Each series has its method's look and, among several setups, dashes for its own."""
    named = trials.drop_duplicates("series").set_index("series").loc[table["series"].unique()]
    named = named[named["method"].isin(list(style.looks))][:MAX_SERIES]
    looks = {
        name: style.looks[method]._replace(marker="") for name, method in named["method"].items()
    }
    if named["setup"].nunique() == 1:
        return looks
    dashes = dict(zip(named["setup"].unique(), itertools.cycle(DASHES)))
    return {
        name: looks[name]._replace(dashes=dashes[setup]) for name, setup in named["setup"].items()
    }


def draw_scaling(
    ax: Axes,
    table: pd.DataFrame,
    seeds: pd.DataFrame | None,
    looks: Mapping[str, Look],
    style: Style,
) -> None:
    """Each series of ``table`` that has a look, with any of its ``seeds`` beside it."""
    table = table[table["series"].isin(list(looks))]
    groups, lone = table.groupby("series", sort=False), table["horizon"].nunique() == 1
    for number, (name, rows) in enumerate(groups):
        shift = 1.05 ** ((2 * number + 1) / len(groups) - 1) if lone else 1  # Side by side.
        if seeds is not None:
            own = seeds[seeds["series"] == name]
            place = own.groupby("horizon")["seed"].transform(lambda s: np.linspace(1, 3.5, len(s)))
            x = own["horizon"] * shift * (1.005 if lone else 1.03) ** ((-1) ** (number + 1) * place)
            unsolved = np.isinf(own["episodes"])
            y = own["episodes"].mask(unsolved, own["largest_tried"])
            _mark(ax, x, y, unsolved, own["is_upper_bound"], looks[name].colour, scaled(2.5))
        dot = scaled(4 if number else 6.5)  # Where two tie, both are seen.
        _draw_median(ax, rows.assign(horizon=shift * rows["horizon"]), looks[name], dot)
    common.value_axis(ax, table["horizon"], style.scale or "log")
    margin = 1.08 if lone else 1.2
    ax.set_xlim(table["horizon"].min() / margin, table["horizon"].max() * margin)
    ax.set(yscale="log", xlabel=common.plain(style.title("horizon")))
    ax.margins(y=0.1)
    common.count_axis(ax, "y")


def scaling_figure(trials: pd.DataFrame, table: pd.DataFrame, style: Style) -> Figure:
    """A panel for each setup, from described ``trials`` and their episodes-to-optimal."""
    trials = trials[trials["judged"]]
    named = trials.drop_duplicates("series")[["series", "method", "setup", "target"]]
    table = table[table["seeds"] > 0].merge(named)
    notes = common.first_of(MAX_SERIES, table["method"].nunique(), "methods")
    table = table[table["method"].isin(list(style.looks))]
    setups = sorted(set(table["setup"]), key=natural)
    notes += common.first_of(MAX_PANELS, len(setups), "environments")
    table = table[table["setup"].isin(setups := setups[:MAX_PANELS])]
    seeds = seed_results(trials) if table["method"].nunique() * len(setups) < 5 else None
    entries = [
        style.looks[name]._replace(marker="").entry(name) for name in table["method"].unique()
    ]
    figure, axes = common.panels(style, len(setups), entries + key(table, seeds), " ".join(notes))
    for ax, setup in zip(axes, setups, strict=True):
        own = table[table["setup"] == setup]
        draw_scaling(ax, own, seeds, series_looks(own, trials, style), style)
        common.title(ax, setup)
        targets = own["target"]
        goal = "the target" if targets.nunique() > 1 else f"a return of {targets.iloc[0]:g}"
        ax.set_ylabel(f"Episodes to {goal if targets.notna().all() else 'an optimal policy'}")
    ends = np.array([ax.get_ylim() for ax in axes])
    for ax in axes:  # So that panels can be compared.
        ax.set_ylim(ends.min(), ends.max())
        common.count_axis(ax, "y", roomy=len(axes) == 1)
    return figure


def _horizon_colours(horizons: Iterable[int]) -> Mapping[int, Any]:
    ordered = sorted(set(horizons))
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(ordered)))
    return dict(zip(ordered, map(tuple, colours), strict=True))


def success_figure(trials: pd.DataFrame, points: pd.DataFrame, style: Style) -> Figure:
    """``success_lines``: a panel for each series, and a line and a band for each horizon."""
    trials, names = trials[trials["judged"]], points["series"].unique()
    points = points[points["series"].isin(names[:MAX_PANELS])]
    colours = _horizon_colours(points["horizon"])
    entries = [Line2D([], [], color=colour, label=f"H = {h}") for h, colour in colours.items()]
    notes = ["Bands are 95% intervals over seeds."] * bool(points["low"].notna().any())
    notes += common.first_of(MAX_PANELS, len(names), "series")
    if unsettled := np.sum(trials.get("unsettled", 0)):
        notes.append(
            f"In {unsettled} of {len(trials)} trials, too few evaluations settle the verdict."
        )
    count, entries = len(names[:MAX_PANELS]), entries[:: -(-len(entries) // 10)]
    figure, axes = common.panels(style, count, entries, " ".join(notes))
    for ax, (name, own) in zip(axes, points.groupby("series", sort=False), strict=True):
        cumulative = own["cumulative"].any()
        step: Any = "post" if cumulative else None
        for horizon, line in own.groupby("horizon"):
            x, y, low, high = line[["episodes", "rate", "low", "high"]].to_numpy(float).T
            lone = common.isolated(low)
            ax.fill_between(x, low, high, step=step, color=colours[horizon], alpha=0.14, lw=0)
            ax.vlines(x[lone], low[lone], high[lone], color=colours[horizon], alpha=0.14, lw=10)
            ax.plot(x, y, ".-", color=colours[horizon], ds="steps-post" if step else "default")
        label = "Seeds solved within it" if cumulative else "Seeds solved"
        ax.set(xlabel="Episode budget", ylabel=label, ylim=(-0.05, 1.05), yticks=[0, 0.5, 1])
        ax.set_xscale(style.scale or "log")
        ax.set_xlim(points["episodes"].min() / 1.2, points["episodes"].max() * 1.2)
        ax.yaxis.set_major_formatter("{x:.0%}")
        common.count_axis(ax, "x", roomy=False)
        failed = own.groupby("horizon")["failed"].first().sum()
        common.title(ax, name, f" ({failed} failed, counted as unsolved)" * bool(failed))
    return figure

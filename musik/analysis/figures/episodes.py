"""Episodes-to-optimal against horizon, and success against budget."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from musik.analysis.comparisons import success_lines
from musik.analysis.figures import style
from musik.analysis.figures.style import GREY, MAX_PANELS, MAX_SERIES, Look, episode_axis
from musik.analysis.tables import Trials, episodes_to_optimal, labelled, seed_results

EPISODES = "Episodes to an optimal policy"


def scaling_axes(ax: Axes, horizons: Iterable[int]) -> None:
    """Logarithmic axes of horizon and episodes, once the lines are drawn."""
    ticks = sorted(set(horizons))
    ax.set(xscale="log", yscale="log", xlim=(ticks[0] / 1.2, ticks[-1] * 1.2))
    ticks = ticks[:: -(-len(ticks) // 10)]
    ax.set_xticks(ticks, map(str, ticks))
    ax.set_xticks([], minor=True)
    ax.margins(y=0.08)
    episode_axis(ax, "y")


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


def draw_median(
    ax: Axes, rows: pd.DataFrame, colour: str, label: str, dashes: str = "-", dot: float = 5
) -> Line2D:
    """One series of :func:`episodes_to_optimal`: its median, with its interval as a band.

    Where seeds are too few for an interval, a thin line runs from the best to the worst.
    """
    x, low, high = rows["horizon"], rows["median_low"], rows["median_high"]
    ax.fill_between(x, low, high, color=colour, alpha=0.16, lw=0)
    lone, few = style.isolated(low), low.isna()
    ax.vlines(x[lone], low[lone], high[lone], color=colour, alpha=0.16, lw=14)
    ax.vlines(x[few], rows["best"][few], rows["worst"][few], color=colour, lw=1)
    (line,) = ax.plot(x, rows["median"], color=colour, label=label, lw=1.8, ls=dashes)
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
            (0, 7 + 9 * stacked),
            textcoords="offset points",
            ha="center",
            fontsize=8,
            color=colour,
        )
    return line


def key(table: pd.DataFrame, seeds: pd.DataFrame | None = None) -> list[Line2D | Patch]:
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
    entries: list[Line2D | Patch] = [
        Line2D([], [], color=GREY, marker="o", ms=5, label="median over seeds"),
    ]
    if table["median_low"].notna().any():
        entries.append(Patch(color=GREY, alpha=0.2, lw=0, label="95% interval"))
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


def _draw_scaling(
    ax: Axes, table: pd.DataFrame, seeds: pd.DataFrame | None, looks: Mapping[str, Look]
) -> None:
    """Each series of ``table`` in its look, with any of its ``seeds`` beside it."""
    groups, lone = table.groupby("series"), table["horizon"].nunique() == 1
    for number, (name, rows) in enumerate(groups):
        shift = 1.18 ** ((2 * number + 1) / len(groups) - 1) if lone else 1  # Side by side.
        if seeds is not None:
            own = seeds[seeds["series"] == name]
            place = own.groupby("horizon")["seed"].transform(lambda s: np.linspace(1, 3.5, len(s)))
            x, unsolved = (
                own["horizon"]
                * shift
                * (1.015 if lone else 1.04) ** ((-1) ** (number + 1) * place),
                np.isinf(own["episodes"]),
            )
            y = own["episodes"].mask(unsolved, own["largest_tried"])
            _mark(ax, x, y, unsolved, own["is_upper_bound"], looks[name].colour, 2.5)
        rows, look = rows.assign(horizon=shift * rows["horizon"]), looks[name]
        draw_median(ax, rows, look.colour, style.plain(name), look.dashes)
    scaling_axes(ax, table["horizon"])
    ax.set(xlabel="Horizon H", ylabel=EPISODES)


def plot_horizon_scaling(trials: Trials, ax: Axes | None = None) -> Axes:
    """Episodes-to-optimal against horizon. With one or two series, each seed is drawn too."""
    ax, frame = style.quiet(ax), labelled(trials)
    looks = style.looks(sorted(set(frame["series"][frame["judged"]])))
    frame = frame[frame["judged"] & frame["series"].isin(list(looks))]
    if frame.empty:
        style.say(ax, "No trial could be judged solved or not")
    else:
        seeds = seed_results(frame) if len(looks) < 3 else None
        _draw_scaling(ax, episodes_to_optimal(frame), seeds, looks)
    return ax


def scaling_figure(trials: pd.DataFrame, table: pd.DataFrame) -> Figure:
    """A panel for each environment, from described ``trials`` and their episodes-to-optimal."""
    trials, table = trials[trials["judged"]], table[table["seeds"] > 0]
    envs, named = sorted(set(table["env"])), trials.drop_duplicates("series").set_index("series")
    names = named["method"]  # It has one look in every panel, unless a panel has it twice.
    if named.duplicated(["env", "method"]).any():
        names = named.index.to_series()
    known = style.looks(sorted(set(names)))
    looks = {series: known[name] for series, name in names.items() if name in known}
    notes = [f"The first {MAX_SERIES} of {names.nunique()} series."] * (
        names.nunique() > MAX_SERIES
    )
    notes += [f"The first {MAX_PANELS} of {len(envs)} environments."] * (len(envs) > MAX_PANELS)
    table = table[table["series"].isin(list(looks)) & table["env"].isin(envs[:MAX_PANELS])]
    seeds = seed_results(trials) if table.groupby("env")["series"].nunique().max() < 3 else None
    entries = [look._replace(marker="").entry(name) for name, look in known.items()]
    figure, axes = style.panels(
        table["env"].nunique(), entries + key(table, seeds), " ".join(notes)
    )
    for ax, (env, own) in zip(axes, table.groupby("env"), strict=True):
        _draw_scaling(ax, own, seeds, looks)
        style.title(ax, env)
        targets = named["target"][named["env"] == env]
        if targets.notna().all():
            goal = "the target" if targets.nunique() > 1 else f"a return of {targets.iloc[0]:g}"
            ax.set_ylabel(f"Episodes to {goal}")
    return figure


def _horizon_colours(horizons: Iterable[int]) -> Mapping[int, Any]:
    ordered = sorted(set(horizons))
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(ordered)))
    return dict(zip(ordered, map(tuple, colours), strict=True))


def success_figure(trials: pd.DataFrame) -> Figure:
    """Success against budget: a panel for each series, and a line and a band for each horizon."""
    trials = trials[trials["judged"]]
    names = sorted(set(trials["series"]))
    points = success_lines(trials[trials["series"].isin(names[:MAX_SERIES])])
    colours = _horizon_colours(points["horizon"])
    entries = [Line2D([], [], color=colour, label=f"H = {h}") for h, colour in colours.items()]
    notes = ["Bands are 95% intervals over seeds."] * bool(points["low"].notna().any())
    notes += [f"The first {MAX_SERIES} of {len(names)} series."] * (len(names) > MAX_SERIES)
    if unsettled := np.sum(trials.get("unsettled", 0)):
        notes.append(
            f"In {unsettled} of {len(trials)} trials, too few evaluations settle the verdict."
        )
    count, entries = len(names[:MAX_SERIES]), entries[:: -(-len(entries) // 10)]
    figure, axes = style.panels(count, entries, " ".join(notes))
    for ax, (name, own) in zip(axes, points.groupby("series"), strict=True):
        cumulative = own["cumulative"].any()
        step: Any = "post" if cumulative else None
        for horizon, line in own.groupby("horizon"):
            x, y, low, high = line[["episodes", "rate", "low", "high"]].to_numpy(float).T
            lone = style.isolated(low)
            ax.fill_between(x, low, high, step=step, color=colours[horizon], alpha=0.14, lw=0)
            ax.vlines(x[lone], low[lone], high[lone], color=colours[horizon], alpha=0.14, lw=10)
            ax.plot(x, y, ".-", color=colours[horizon], ds="steps-post" if step else "default")
        label = "Seeds solved within it" if cumulative else "Seeds solved"
        ax.set(xlabel="Episode budget", ylabel=label, ylim=(-0.05, 1.05), yticks=[0, 0.5, 1])
        ax.set(xscale="log", xlim=(points["episodes"].min() / 1.2, points["episodes"].max() * 1.2))
        ax.yaxis.set_major_formatter("{x:.0%}")
        episode_axis(ax, "x", roomy=False)
        failed = own.groupby("horizon")["failed"].first().sum()
        style.title(ax, name, f" ({failed} failed, counted as unsolved)" * bool(failed))
    return figure

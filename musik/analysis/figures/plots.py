"""The report's plots from Python, on axes of the caller's."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from musik import parsing
from musik.analysis import curves, returns, tables
from musik.analysis.figures import episodes, fonts
from musik.analysis.figures import style as common
from musik.analysis.figures.returns import draw_against, draw_curves, line_looks
from musik.analysis.figures.style import DASHES, MAX_SERIES, Look, Style, plain
from musik.analysis.results import Results, gather
from musik.analysis.rows.selection import column_named
from musik.analysis.slopes import fit_slope
from musik.analysis.tables import Trials
from musik.errors import InputError, unknown


def checked_scale(scale: str | None) -> str | None:
    """As a user gave it."""
    return None if scale is None else parsing.choice("scale", scale, ["linear", "log"])


def style_of(results: Results, scale: str | None, columns: int | None = None) -> Style:
    """That of every figure of ``results``."""
    looks = common.looks(
        results.methods, {*results.trials["method"], *results.candidates["method"]}
    )
    return Style(looks, results.names, checked_scale(scale), columns)


def _on_one_axes(
    table: pd.DataFrame, panels: pd.Series, style: Style
) -> tuple[pd.DataFrame, dict[str, Look]]:
    """Where a report would have several ``panels``, each has dashes of its own."""
    if table.empty:
        raise InputError("there is nothing to draw: no chosen trial has such a figure")
    if table["method"].nunique() > MAX_SERIES:
        raise InputError(f"there are more than {MAX_SERIES} methods; choose some with where=")
    looks, names = line_looks(table, style.looks), panels.unique()
    if len(names) == 1:
        return table, looks
    table = table.assign(line=table["line"] + "; " + panels)
    every = {
        f"{line}; {panel}": look._replace(dashes=dashes)
        for line, look in looks.items()
        for panel, dashes in zip(names, itertools.cycle(DASHES))
    }
    return table, {line: every[line] for line in filter(set(table["line"]).__contains__, every)}


def _with_legend(ax: Axes, entries: Iterable[Artist]) -> Axes:
    """The entries are the axes' own, so that ``ax.legend()`` can place them elsewhere."""
    for entry in entries:
        # Matplotlib leaves out a label that starts with an underscore.
        label = str(entry.get_label())
        entry.set_label(plain(label, 60).replace("_", "\u200b_", label.startswith("_")))
        ax.add_artist(entry)
    ax.legend(frameon=False, handlelength=2.6)
    fonts.complete(ax)
    return ax


def _entries(looks: Mapping[str, Look]) -> list[Artist]:
    return [look.entry(name) for name, look in looks.items()]


def plot_learning_curves(
    trials: Trials,
    x: str = "episodes",
    y: str = "mean_return",
    *,
    ax: Axes | None = None,
    scale: str | None = None,
    **options: Any,
) -> Axes:
    """Each method's mean over seeds as it learns, with a 95% band.

    Args:
        trials: A results folder, or rows of :func:`load_trials`.
        x: ``episodes`` or ``steps``.
        y: ``mean_return``, ``success_rate``, ``states_visited``, or a loss or logged number's name.
        ax: Where to draw. By default, on a new figure.
        scale: Of the x axis: ``linear`` or ``log``.
        **options: ``where``, ``rename``, ``order``, ``target_return``, ``all_versions`` and
            ``curves``, as in :func:`write_report`.
    """
    x, results = parsing.choice("x", x, curves.USED), gather([trials], **options)
    style, evaluated = style_of(results, scale), ["mean_return", "success_rate", "states_visited"]
    if y in evaluated:
        points = curves.learning_curves(results.trials, results.curves, x, y)
    else:
        metrics = results.metrics(results.trials)
        if not (own := metrics["name"] == y).any():
            raise unknown("y", y, [*evaluated, *metrics["name"].unique()])
        points = curves.logged(results.trials, metrics[own], x, y)
    points = results.arranged(points)
    points, looks = _on_one_axes(points.assign(line=points["method"]), points["problem"], style)
    scale = style.scale or ("log" if y == "mean_return" else "linear")
    draw_curves(ax := common.quiet(ax), points, looks, scale, (style.title(x), style.title(y)))
    return _with_legend(ax, _entries(looks))


def plot_final_returns(
    trials: Trials,
    x: str,
    y: str = "mean_return",
    *,
    ax: Axes | None = None,
    scale: str | None = None,
    **options: Any,
) -> Axes:
    """Each method's final return against something that was swept, such as a difficulty.

    Args:
        x: A column, such as ``horizon``, ``env.NAME`` or ``set.NAME``.
        y: ``mean_return``, ``success_rate``, ``states_visited`` or ``state_purity``.

    The other arguments are those of :func:`plot_learning_curves`.
    """
    y, results = (
        parsing.choice("y", y, ["mean_return", *returns.MEASURES]),
        gather([trials], **options),
    )
    x, style = column_named(results.trials, "x", x), style_of(results, scale)
    finals = results.arranged(returns.final_returns(results.trials, y))
    table = returns.against(results.trials, finals, x)
    table, looks = _on_one_axes(table, table["panel"], style)
    draw_against(ax := common.quiet(ax), table, looks, style, x, y)
    return _with_legend(ax, _entries(looks))


def _with_slope(name: str, seeds: pd.DataFrame) -> str:
    if not (seeds["episodes"] < float("inf")).any():
        return f"{name}: no seed solved"
    if not (fit := fit_slope(seeds)):
        return name
    return f"{name}: slope {fit.slope:.2f}" + f" ({fit.low:.2f} to {fit.high:.2f})" * pd.notna(
        fit.low
    )


def plot_horizon_scaling(
    trials: Trials,
    *,
    ax: Axes | None = None,
    scale: str | None = None,
    slopes: bool = False,
    seeds: bool = False,
    **options: Any,
) -> Axes:
    """Each series' median episodes-to-optimal against the horizon.

    Args:
        slopes: Whether the legend gives the exponent of a power law through the medians.
        seeds: Whether each seed is drawn too.

    The other arguments are those of :func:`plot_learning_curves`.
    """
    results = gather([trials], **options)
    style, judged = style_of(results, scale), results.trials[results.trials["judged"]]
    table, each = results.arranged(tables.episodes_to_optimal(judged)), tables.seed_results(judged)
    if table.empty:
        raise InputError("no trial was judged solved or not; give a target_return")
    looks = episodes.series_looks(table, judged, style)
    episodes.draw_scaling(ax := common.quiet(ax), table, each if seeds else None, looks, style)
    ax.set_ylabel(f"Episodes to {results.goal}")
    entries = [
        look.entry(_with_slope(name, each[each["series"] == name]) if slopes else name)
        for name, look in looks.items()
    ]
    return _with_legend(ax, entries + episodes.key(table, each if seeds else None))

"""Means over seeds against episodes, steps or a swept variable, and methods across problems."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import offset_copy

from musik.analysis.aggregates import Aggregates
from musik.analysis.figures import style as common
from musik.analysis.figures.style import GREY, MAX_PANELS, MAX_SERIES, Look, Style, plain, scaled
from musik.analysis.rows.naming import natural
from musik.errors import InputError

_DODGE_POINTS = 5
_LEVELS = {"optimum": ":", "target": "-."}
_FIGURES = ["x", "mean_return", "low", "high", "finished_return", "failed"]
_MOST_NAMES = 36


def _opacity(bands: int) -> float:
    return min(0.16, 0.8 / bands)


def _draw_lines(ax: Axes, points: pd.DataFrame, looks: Mapping[str, Look], joined: bool) -> None:
    """Each ``line`` of ``points``. A lone point has a bar for its band, and one with no x a level.

    Where a seed failed there is no mean, and faint crosses show that of the seeds that finished.
    """
    lines = [(name, own) for name in looks if len(own := points[points["line"] == name])]
    lone = {
        name: line["x"].iloc[0] * joined for name, line in lines if len(line) == 1 or not joined
    }
    for name, line in lines:
        look = looks[name] if joined else looks[name]._replace(dashes="")
        x, y, low, high, finished, failed = line.sort_values("x")[_FIGURES].to_numpy(float).T
        faint: dict[str, Any] = {"color": look.colour, "alpha": _opacity(len(lines)), "lw": 0}
        if np.isnan(x[0]):  # A rival that has no such setting.
            ax.axhline(y[0], **looks[name]._replace(marker="").line)
            if np.isfinite(low[0]):
                ax.axhspan(low[0], high[0], **faint)
        else:
            beside = [other for other in lone if lone[other] == lone.get(name)]
            shift = _DODGE_POINTS * (beside.index(name) - (len(beside) - 1) / 2) if beside else 0
            moved = offset_copy(ax.transData, ax.figure.figure, shift, units="points")
            if joined:
                ax.fill_between(x, low, high, **faint)
            for at in np.flatnonzero(common.isolated(low) if joined else np.isfinite(low)):
                bar = [x[at]] * 2, [low[at], high[at]]
                ax.plot(*bar, color=look.colour, alpha=0.25, lw=5, transform=moved)
            dots = np.isfinite(y).sum() < 12 or not joined
            ax.plot(x, y, **look.line, ms=scaled(4) * dots, transform=moved)
            if failed.any():
                crosses = np.where(failed > 0, finished, np.nan)
                ax.plot(x, crosses, "x", color=look.colour, alpha=0.5, ms=4, transform=moved)
            ax.update_datalim([(x[0], end) for end in (*finished, *low, *high) if np.isfinite(end)])
        if failed.any():
            most = line.iloc[line["failed"].argmax()]
            text = f"{plain(name, 36, 1)}: {most.failed} of {most.failed + most.seeds} failed"
            at_foot: dict[str, Any] = {"xycoords": "axes fraction", "textcoords": "offset points"}
            at_foot["ha"] = "right"
            above = 0, 4 + scaled(10) * len(ax.texts)
            ax.annotate(text, (0.98, 0), above, color=look.colour, size=scaled(8), **at_foot)
    ax.autoscale(axis="y")


def draw_curves(
    ax: Axes, points: pd.DataFrame, looks: Mapping[str, Look], scale: str, titles: tuple[str, str]
) -> None:
    """Each ``line`` of some ``learning_curves``."""
    ax.set(xscale=scale, xlabel=plain(titles[0]), ylabel=plain(titles[1], 30, 2))
    _draw_lines(ax, points[points["x"] > 0] if scale == "log" else points, looks, joined=True)
    fewest, most = max(points["x"].min(), 1), max(points["x"].max(), 1)
    lone = (points.groupby("line").size() == 1).any()
    margin = 1.5 if most < 2 * fewest else (most / fewest) ** (0.12 if lone else 0.03)
    ax.set_xlim((fewest / margin, most * margin) if scale == "log" else (0, 1.05 * most))
    common.count_axis(ax, "x", roomy=False)


def placed(table: pd.DataFrame, scale: str | None) -> tuple[pd.DataFrame, list[str], str]:
    """``returns.against`` with an ``x``, the names of its places if it has any, and a scale.

    Numbers get a logarithmic axis if they lie more evenly on it, and span a factor of four.
    """
    values, lines = table["value"], [table["panel"], table["line"]]
    beside_others = values.groupby(table["problem"]).transform("count") > 0
    level = (values.groupby(lines).transform("count") == 0) & beside_others
    if values.dtype.kind in "iuf" and (values.notna() | level).all():
        x = values.astype(float)
        known = np.unique(x.dropna())
        if scale == "log" and known[0] <= 0:
            raise InputError(f"scale: a log axis has no place for {known[0]:g}; use linear")
        wide = len(known) > 2 and 0 < 4 * known[0] <= known[-1]
        if not scale and wide:
            uneven = [np.diff(v).max() / np.ptp(v) for v in (known, np.log(known))]
            scale = "log" if uneven[1] < uneven[0] else None
        return table.assign(x=x), [], scale or "linear"
    if scale == "log":
        raise InputError("scale: a log axis needs numbers, and not all values of x are")
    texts = values.astype(object).where(values.notna(), "default").map(str).mask(level)
    names = sorted(texts.dropna().unique(), key=natural)
    return (
        table.assign(x=texts.map(dict(zip(names, range(len(names)), strict=True)))),
        names,
        "linear",
    )


def draw_against(
    ax: Axes, table: pd.DataFrame, looks: Mapping[str, Look], style: Style, x: str, y: str
) -> None:
    """Each ``line`` of some ``returns.against``."""
    points, names, scale = placed(table, style.scale)
    ax.set(xlabel=plain(style.title(x)), ylabel=plain(style.title(y), 30, 2))
    if names:
        labels = [plain(style.names.get(name, name), max(40 // len(names), 6), 2) for name in names]
        ax.set_xticks(range(len(names)), labels)
        ax.set_xlim(-0.5, len(names) - 0.5)
    else:
        common.value_axis(ax, points["x"].dropna(), scale)
    _draw_lines(ax, points, looks, joined=not names)


def line_looks(table: pd.DataFrame, looks: Mapping[str, Look]) -> dict[str, Look]:
    """Each ``line`` has the look of the first method on it."""
    lines, found = table.groupby("method")["line"].unique(), dict[str, Look]()
    for method in filter(lines.__contains__, looks):
        found |= {line: looks[method] for line in lines[method] if line not in found}
    return found


def _notes(points: pd.DataFrame, methods: int) -> list[str]:
    notes = ["Bands are 95% intervals over seeds."] * bool(points["low"].notna().any())
    notes += ["× is the mean of the seeds that did not fail."] * bool(points["failed"].any())
    return notes + common.first_of(MAX_SERIES, methods, "methods")


def _range(counts: pd.Series, unit: str) -> str:
    fewest, most = int(counts.min()), int(counts.max())
    return f"{fewest:,} to " * (fewest < most) + f"{most:,} {unit}" + "s" * (most > 1)


def _seeds(points: pd.DataFrame) -> str:
    return _range(points["seeds"] + points["failed"], "seed")


def curves_figure(points: pd.DataFrame, problems: pd.DataFrame, style: Style, x: str) -> Figure:
    """``learning_curves``, with the optimum and the target of each of the ``problems``."""
    methods, points = points["method"].nunique(), points.assign(line=points["method"])
    points = points[points["method"].isin(list(style.looks))]
    shown = problems[problems.index.isin(points["problem"])][:MAX_PANELS]
    points = points[points["problem"].isin(shown.index)]
    entries = [look.entry(name) for name, look in line_looks(points, style.looks).items()]
    entries += [Look(GREY, d, "").entry(n) for n, d in _LEVELS.items() if shown[n].notna().any()]
    notes = _notes(points, methods) + common.first_of(len(shown), len(problems), "problems")
    figure, axes = common.panels(style, len(shown), entries, " ".join(notes))
    titles = style.title(x), style.title("mean_return")
    for ax, (problem, level) in zip(axes, shown.iterrows(), strict=True):
        own = points[points["problem"] == problem]
        for name, value in level.dropna().items():
            ax.axhline(value, color=GREY, ls=_LEVELS[name], lw=1)
        draw_curves(ax, own, style.looks, style.scale or "log", titles)
        common.title(ax, problem, f" ({_seeds(own)})")
    return figure


def named_figure(points: pd.DataFrame, style: Style, x: str) -> Figure:
    """``other_curves``: a panel for each problem and name."""
    methods, points = points["method"].nunique(), points.assign(line=points["method"])
    points = points[points["method"].isin(list(style.looks))]
    panels = list(points.groupby(["problem", "name"], sort=False))
    names = sum(key[0] == panels[0][0][0] for key, _ in panels)  # All of one problem's, at least.
    shown = panels[: max(MAX_PANELS, min(names, _MOST_NAMES))]
    drawn = pd.concat(own for _, own in shown)
    entries = [look.entry(name) for name, look in line_looks(drawn, style.looks).items()]
    notes = _notes(drawn, methods) + common.first_of(len(shown), len(panels), "panels")
    figure, axes = common.panels(style, len(shown), entries, " ".join(notes))
    for ax, ((problem, name), own) in zip(axes, shown, strict=True):
        titles = style.title(x), style.title(name)
        draw_curves(ax, own, style.looks, style.scale or "linear", titles)
        common.title(ax, problem, f" ({_seeds(own)})")
    return figure


def budgets(table: pd.DataFrame) -> str:
    """Those of some final returns, in words."""
    units = table.groupby(table["in_steps"].map({False: "episode", True: "step"}))["episodes"]
    return " or ".join(_range(own, unit) for unit, own in units)


def against_figure(table: pd.DataFrame, style: Style, x: str) -> Figure:
    """``returns.against``, with each of its panels."""
    looks = line_looks(table, style.looks)
    panels = list(table[table["line"].isin(list(looks))].groupby("panel", sort=False))
    notes = _notes(table, table["line"].nunique())
    notes += common.first_of(MAX_PANELS, len(panels), "problems")
    entries = [look.entry(name) for name, look in looks.items()]
    figure, axes = common.panels(style, len(panels[:MAX_PANELS]), entries, " ".join(notes))
    for ax, (panel, own) in zip(axes, panels, strict=False):
        draw_against(ax, own, looks, style, x, "mean_return")
        common.title(ax, panel, f" ({_seeds(own)}, {budgets(own)})")
    return figure


def aggregates_figure(found: Aggregates, conditions: list[str], style: Style) -> Figure:
    """The interquartile means with their ``conditions``, beside the performance profiles."""
    means = found.means.assign(conditions=conditions)
    means = means[means["method"].isin(list(style.looks))]
    notes = ["Bands are 95% intervals over seeds."] * bool(means["low"].notna().any())
    notes += [found.note, *common.first_of(len(means), len(found.means), "methods")]
    entries = [style.looks[name].entry(name) for name in means["method"]]
    taller = max(1, 0.19 * len(means))
    figure, (left, right) = common.panels(style, 2, entries, " ".join(notes), taller)
    least = min(0, means[["iqm", "low"]].min(axis=None))
    for place, row in enumerate(means.itertuples()):
        look, own = style.looks[row.method], found.profiles[found.profiles["method"] == row.method]
        left.hlines(place, row.low, row.high, color=look.colour, alpha=0.25, lw=scaled(8))
        left.plot(row.iqm, place, color=look.colour, marker=look.marker, ms=scaled(6))
        name = f"{plain(row.method, 60, 1)}\n{row.conditions}"
        left.annotate(
            name, (least, place), (0, scaled(7)), textcoords="offset points", size=scaled(8)
        )
        x, faint = own["threshold"], _opacity(len(means))
        right.fill_between(x, own["low"], own["high"], color=look.colour, alpha=faint, lw=0)
        right.plot(x, own["fraction"], **look.line, ms=0)
    most = max(1, means[["iqm", "high"]].max(axis=None))
    left.set(xlabel="Normalised score", xlim=(least - 0.03, most + 0.03), yticks=[])
    left.set_ylim(max(len(means), 2) - 0.5, -0.8)
    left.spines["left"].set_visible(False)
    right.set(xlabel="Normalised score τ", ylabel="Runs that score above τ", ylim=(-0.03, 1.03))
    right.yaxis.set_major_formatter("{x:.0%}")
    over = f" over {means['problems'].max()} problems" * (means["group"].nunique() == 1)
    common.title(left, f"Interquartile mean{over}")
    common.title(right, "Performance profiles")
    return figure

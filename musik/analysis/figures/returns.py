"""Learning curves, with a panel for each problem, and methods across problems."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import offset_copy

from musik.analysis.aggregates import Aggregates
from musik.analysis.figures import style
from musik.analysis.figures.style import GREY, MAX_PANELS, MAX_SERIES, Look, plain

_DODGE_POINTS = 5


def _opacity(bands: int) -> float:
    return min(0.16, 0.8 / bands)


def plot_learning_curves(
    points: pd.DataFrame, looks: dict[str, Look], ax: Axes | None = None
) -> Axes:
    """One problem's ``learning_curves``. A lone point has a bar for its band.

    Where a seed failed there is no mean, and faint crosses show that of the seeds that finished.
    """
    ax, lines = style.quiet(ax), list(points[points["episodes"] > 0].groupby("method"))
    ax.set(xscale="log")
    lone = {name: line["episodes"].iloc[0] for name, line in lines if len(line) == 1}
    for name, line in lines:
        columns = ["episodes", "mean_return", "low", "high", "finished_return", "failed"]
        look, (x, y, low, high, finished, failed) = looks[name], line[columns].to_numpy(float).T
        beside = [other for other in lone if lone[other] == lone.get(name)]
        shift = _DODGE_POINTS * (beside.index(name) - (len(beside) - 1) / 2) if beside else 0
        moved = offset_copy(ax.transData, ax.figure.figure, shift, units="points")
        ax.fill_between(x, low, high, color=look.colour, alpha=_opacity(len(lines)), lw=0)
        for at in np.flatnonzero(style.isolated(low)):
            bar = [x[at]] * 2, [low[at], high[at]]
            ax.plot(*bar, color=look.colour, alpha=0.25, lw=5, transform=moved)
        ax.plot(x, y, **look.line, ms=4 if np.isfinite(y).sum() < 12 else 0, transform=moved)
        if failed.any():
            crosses = np.where(failed > 0, finished, np.nan)
            ax.plot(x, crosses, "x:", color=look.colour, alpha=0.5, ms=4, lw=1, transform=moved)
            most = line.loc[line["failed"].idxmax()]
            text = f"{plain(name, 36, 1)}: {most.failed} of {most.failed + most.seeds} failed"
            place = 0.98, 0.03 + 0.06 * len(ax.texts)
            ax.text(*place, text, color=look.colour, size=8, ha="right", transform=ax.transAxes)
        ax.update_datalim([(x[0], end) for end in (*finished, *low, *high) if np.isfinite(end)])
    fewest, most = max(points["episodes"].min(), 1), max(points["episodes"].max(), 1)
    margin = 1.5 if most < 2 * fewest else (most / fewest) ** (0.12 if lone else 0.03)
    ax.set(xlim=(fewest / margin, most * margin), xlabel="Episodes", ylabel="Mean return")
    ax.autoscale(axis="y")
    style.episode_axis(ax, "x", roomy=False)
    return ax


def curves_figure(points: pd.DataFrame, problems: pd.DataFrame) -> Figure:
    """``learning_curves``, with the optimum and the target of each of the ``problems``."""
    shown, methods = problems[:MAX_PANELS], sorted(set(points["method"]))
    looks = style.looks(methods)
    points = points[points["problem"].isin(shown.index) & points["method"].isin(list(looks))]
    drawn = sorted(set(points["method"]))
    entries = [looks[name].entry(name) for name in drawn]
    levels = {"optimum": ":", "target": "-."}
    entries += [Look(GREY, d, "").entry(n) for n, d in levels.items() if shown[n].notna().any()]
    notes = ["Bands are 95% intervals over seeds."] * bool(points["low"].notna().any())
    notes += ["× is the mean of the seeds that did not fail."] * bool(points["failed"].any())
    notes += [f"The first {MAX_PANELS} of {len(problems)} problems."] * (len(problems) > MAX_PANELS)
    notes += [f"The first {MAX_SERIES} of {len(methods)} methods."] * (len(methods) > MAX_SERIES)
    shown = shown[shown.index.isin(points["problem"])]
    figure, axes = style.panels(len(shown), entries, " ".join(notes))
    for ax, (problem, level) in zip(axes, shown.iterrows(), strict=True):
        own = points[points["problem"] == problem]
        for name, value in level.dropna().items():
            ax.axhline(value, color=GREY, ls=levels[name], lw=1)
        plot_learning_curves(own, looks, ax)
        fewest, most = map(int, (own["seeds"] + own["failed"]).agg(["min", "max"]))
        seeds = f"{fewest} to " * (fewest < most) + f"{most} seed" + "s" * (most > 1)
        style.title(ax, problem, f" ({seeds})")
    return figure


def aggregates_figure(found: Aggregates, conditions: list[str]) -> Figure:
    """The interquartile means with their ``conditions``, beside the performance profiles."""
    looks = style.looks(list(found.means["method"]))
    means, count = found.means[:MAX_SERIES], len(found.means)
    note = "Bands are 95% intervals over seeds. " * bool(means["low"].notna().any())
    note += found.note + f" The first {MAX_SERIES} of {count} methods." * (count > MAX_SERIES)
    entries = [look.entry(name) for name, look in looks.items()]
    figure, (left, right) = style.panels(2, entries, note, height=max(2.6, 0.5 * len(means)))
    least = min(0, means[["iqm", "low"]].min(axis=None))
    for place, row in enumerate(means.itertuples()):
        look, own = looks[row.method], found.profiles[found.profiles["method"] == row.method]
        left.hlines(place, row.low, row.high, color=look.colour, alpha=0.25, lw=8)
        left.plot(row.iqm, place, color=look.colour, marker=look.marker, ms=6)
        name = f"{plain(row.method, 60, 1)}\n{conditions[place]}"
        left.annotate(name, (least, place), (0, 7), textcoords="offset points", fontsize=8)
        x, faint = own["threshold"], _opacity(len(means))
        right.fill_between(x, own["low"], own["high"], color=look.colour, alpha=faint, lw=0)
        right.plot(x, own["fraction"], **look.line, ms=0)
    most = max(1, means[["iqm", "high"]].max(axis=None))
    left.set(xlabel="Normalised score", xlim=(least - 0.03, most + 0.03), yticks=[])
    left.set_ylim(max(len(means), 2) - 0.5, -0.8)
    left.spines["left"].set_visible(False)
    right.set(xlabel="Normalised score τ", ylabel="Runs that score above τ", ylim=(-0.03, 1.03))
    right.yaxis.set_major_formatter("{x:.0%}")
    over = f" over {means['problems'].iloc[0]} problems" * (means["group"].nunique() == 1)
    style.title(left, f"Interquartile mean{over}")
    style.title(right, "Performance profiles")
    return figure

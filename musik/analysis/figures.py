"""DataFrame in, axes out. Nothing here touches pyplot, so it needs no display."""

import textwrap
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, ListedColormap
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullFormatter

from musik.analysis.comparisons import success_lines
from musik.analysis.tables import Trials, episodes_to_optimal, labelled, seed_results
from musik.store.files import atomic

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
# Heat maps are dark where something is amiss: a quality near 0, or a large cost.
QUALITY = ("#6b2408", "#ec9a62", "#d3e6f2")
COST = ("#f1f3f5", "#7d8893")
MAX_SERIES = 14
EPISODES = "Episodes to an optimal policy"
_GREY = "#666666"
_MAX_ROWS = 200


def plain(text: str, width: int = 44, lines: int = 4) -> str:
    """Text that Matplotlib will not take for mathematics, wrapped."""
    return textwrap.fill(text, width, max_lines=lines).replace("$", r"\$")


def save_figure(
    figure: Figure | SubFigure,
    stem: Path,
    formats: tuple[str, ...] = ("png", "pdf"),
    fit: bool = False,
    dpi: int = 150,
) -> None:
    """Write ``stem`` in each format. No date goes in, so the same data gives the same bytes.

    With ``fit`` the image grows or shrinks to what is drawn, which takes twice as long.
    """
    assert isinstance(figure, Figure)
    for kind in formats:
        with atomic(stem.with_suffix(f".{kind}")) as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            metadata = {"CreationDate": None} if kind == "pdf" else None
            box = "tight" if fit else None
            figure.savefig(file, format=kind, dpi=dpi, bbox_inches=box, metadata=metadata)


def quiet(ax: Axes | None) -> Axes:
    """``ax``, or new axes, with a faint grid and no box."""
    ax = ax or Figure(figsize=(6.4, 4.6)).add_subplot()
    ax.grid(alpha=0.2)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def say(ax: Axes, text: str) -> None:
    """What stands in the place of data."""
    ax.text(0.5, 0.5, text, ha="center", color=_GREY, transform=ax.transAxes)


def _episode_axis(ax: Axes, which: str) -> None:
    ax.set(**{f"{which}scale": "log"})
    axis = ax.xaxis if which == "x" else ax.yaxis
    low, high = axis.get_view_interval()
    steps = (1, 2, 3, 5, 7) if high < 30 * low else (1, 3) if high < 10**3 * low else (1,)
    axis.set_major_locator(LogLocator(subs=steps))
    if high < 2.5 * low:
        axis.set_major_locator(MaxNLocator(5))
    axis.set_major_formatter(EngFormatter(sep=""))
    axis.set_minor_formatter(NullFormatter())


def scaling_axes(ax: Axes, horizons: Iterable[int]) -> None:
    """Logarithmic axes of horizon and episodes, once the lines are drawn."""
    ticks = sorted(set(horizons))
    ax.set(xscale="log", yscale="log", xlim=(ticks[0] / 1.2, ticks[-1] * 1.2))
    ticks = ticks[:: -(-len(ticks) // 10)]
    ax.set_xticks(ticks, map(str, ticks))
    ax.set_xticks([], minor=True)
    ax.margins(y=0.08)
    _episode_axis(ax, "y")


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


def draw_median(ax: Axes, rows: pd.DataFrame, colour: str, label: str, dashes: str = "-") -> Line2D:
    """One series of :func:`episodes_to_optimal`: its median, with its interval as a band."""
    x, low, high = rows["horizon"], rows["median_low"], rows["median_high"]
    ax.fill_between(x, low, high, color=colour, alpha=0.16, lw=0)
    if len(rows) == 1:
        ax.vlines(x, low, high, color=colour, alpha=0.16, lw=14)
    (line,) = ax.plot(x, rows["median"], color=colour, label=label, lw=1.8, ls=dashes)
    bounded = rows["median_is_lower_bound"], rows["median_is_upper_bound"]
    _mark(ax, x, rows["median"], *bounded, colour, 5)
    for row in rows[rows["solved"] < rows["seeds"]].itertuples():
        near = [t.xy for t in ax.texts if hasattr(t, "xy") and t.xy[0] == row.horizon]
        stacked = sum(abs(np.log(y / row.median)) < 0.15 for _, y in near)
        ax.annotate(
            f"{row.solved}/{row.seeds}",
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
    ]
    entries: list[Line2D | Patch] = [
        Line2D([], [], color=_GREY, marker="o", ms=5, label="median over seeds"),
        Patch(color=_GREY, alpha=0.2, lw=0, label="95% bootstrap interval"),
    ]
    if seeds is not None:
        entries.append(Line2D([], [], color=_GREY, marker="o", ms=2.5, ls="", label="one seed"))
    return entries + [
        Line2D([], [], color=_GREY, marker=marker, mfc="white", ms=7, ls="", label=label)
        for marker, drawn, label in marks
        if drawn
    ]


def _legend(ax: Axes, handles: list[Line2D | Patch]) -> None:
    """Beside the axes, where it can hide no point."""
    ax.legend(
        handles=handles, loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False, fontsize=9
    )


def plot_horizon_scaling(trials: Trials, ax: Axes | None = None) -> Axes:
    """Episodes-to-optimal against horizon. With one or two series, each seed is drawn too."""
    ax, frame = quiet(ax), labelled(trials)
    ax.set(xlabel="Horizon H", ylabel=EPISODES)
    names = list(frame["series"][frame["judged"]].unique())
    if not names:
        say(ax, "No trial could be judged solved or not")
        return ax
    if len(names) > MAX_SERIES:
        ax.set_title(f"The first {MAX_SERIES} of {len(names)} series", fontsize=9)
    frame = frame[frame["judged"] & frame["series"].isin(names[:MAX_SERIES])]
    table, seeds = episodes_to_optimal(frame), seed_results(frame) if len(names) < 3 else None
    lines = []
    styles = [(colour, dashes) for dashes in ("-", "--") for colour in PALETTE]
    for name, (colour, dashes) in zip(names, styles, strict=False):
        if seeds is not None:
            own = seeds[seeds["series"] == name]
            place = own.groupby("horizon")["seed"].transform(lambda s: np.linspace(1, 3.5, len(s)))
            side = 1 if name == names[-1] else -1
            x, unsolved = own["horizon"] * 1.04 ** (side * place), np.isinf(own["episodes"])
            y = own["episodes"].mask(unsolved, own["largest_tried"])
            _mark(ax, x, y, unsolved, own["is_upper_bound"], colour, 2.5)
        lines.append(draw_median(ax, table[table["series"] == name], colour, plain(name), dashes))
    scaling_axes(ax, table["horizon"])
    _legend(ax, [*lines, *key(table, seeds)])
    return ax


def _horizon_colours(horizons: Iterable[int]) -> Mapping[int, tuple[float, ...]]:
    ordered = sorted(set(horizons))
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(ordered)))
    return dict(zip(ordered, map(tuple, colours), strict=True))


def success_figure(trials: Trials) -> Figure:
    """Success against budget: a panel for each series, and a line and a band for each horizon."""
    frame = labelled(trials)
    names = list(frame["series"][frame["judged"]].unique())[:MAX_SERIES]
    points = success_lines(frame[frame["series"].isin(names)])
    colours, rows = _horizon_colours(points["horizon"]), max(len(names), 1)
    figure = Figure(figsize=(7, 3.4 * rows))
    margins = {"right": 0.81, "top": 1 - 0.17 / rows, "bottom": 0.16 / rows, "hspace": 0.5}
    axes = figure.subplots(rows, sharex=True, squeeze=False, gridspec_kw=margins)[:, 0]
    if not names:
        say(quiet(axes[0]), "No trial could be judged solved or not")
    for name, ax in zip(names, axes, strict=False):
        own = points[points["series"] == name]
        cumulative, lines = own["cumulative"].any(), []
        step, joined = ("post", "steps-post") if cumulative else (None, "default")
        for horizon, line in own.groupby("horizon"):
            x, colour, label = line["episodes"], colours[horizon], f"H = {horizon}"
            ax.fill_between(x, line["low"], line["high"], step=step, color=colour, alpha=0.14, lw=0)
            lines += ax.plot(x, line["rate"], ".-", color=colour, label=label, ds=joined)
        label = "Seeds solved within it" if cumulative else "Seeds solved"
        quiet(ax).set(xlabel="Episode budget", ylabel=label, ylim=(-0.05, 1.05))
        ax.set_title(plain(name, 75, 2), fontsize=10, loc="left", y=1)
        ax.yaxis.set_major_formatter("{x:.0%}")
        ax.tick_params(labelbottom=True)
        _legend(ax, lines[:: -(-len(lines) // 10)])
    if names:
        _episode_axis(axes[0], "x")
    return figure


def _audit_row(panels: list[Axes], trials: pd.DataFrame, layers: pd.DataFrame) -> None:
    """One series: a strip of outcomes, then a heat map for each measure."""
    strip, *maps = panels
    outcome = np.select([trials["success"], trials["judged"]], [0, 1], 2)[:, None]
    colours = ListedColormap([*PALETTE[:2], "#bbbbbb"])
    strip.imshow(outcome, cmap=colours, vmin=0, vmax=2, aspect="auto", interpolation="none")
    strip.set(xticks=[], ylabel="Trials, by rising budget")
    starts = np.flatnonzero(trials["horizon"].diff() != 0)
    middles, every = (starts + np.r_[starts[1:], len(trials)] - 1) / 2, -(-len(starts) // 8)
    strip.set_yticks(
        middles[::every], [f"H = {h}" for h in trials["horizon"].iloc[starts[::every]]]
    )
    strip.tick_params(length=0)
    strip.spines[:].set_visible(False)

    layers = layers[layers["trial_id"].isin(trials["trial_id"])]
    titles = {"alpha": "Cover quality α", "decoder_agreement": "Decoder agreement", "loss": "Loss"}
    phases = list(layers["phase"].unique())  # They share a layer's audit, but not its loss.
    main = layers["phase"] == next(p for p in ("cover", "plan", *phases) if p in phases)
    layers = layers.assign(loss=layers["loss"].where(main & np.isfinite(layers["loss"])))
    cells = layers.groupby(["trial_id", "layer"])[list(titles)].first()
    for ax, (column, title) in zip(maps, titles.items(), strict=True):
        grid = cells[column].unstack()
        grid = grid.reindex(index=trials["trial_id"], columns=range(trials["horizon"].max()))
        ax.set(xlabel="Layer", yticks=[])
        ax.set_title(title, fontsize=9, y=1)
        ax.spines[:].set_color("#cccccc")
        if grid.isna().all(axis=None):
            ax.set(xlabel="", xticks=[])
            say(ax, "no loss" if column == "loss" else "not audited")
            continue
        shades, ends = (COST, (None, None)) if column == "loss" else (QUALITY, (0, 1))
        scale = LinearSegmentedColormap.from_list(column, shades)
        image = ax.imshow(grid, scale, aspect="auto", interpolation="none", clim=ends)
        for start in starts[1:]:
            ax.axhline(start - 0.5, color="white", lw=1.5)
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        if column == "alpha" and cells["decoder_agreement"].notna().any():
            continue  # They share a scale.
        bar = ax.figure.colorbar(image, ax.inset_axes((1.03, 0, 0.04, 1)))
        bar.ax.tick_params(labelsize=8)
        bar.ax.spines[:].set_visible(False)


def audit_figure(trials: Trials, layers: pd.DataFrame) -> Figure:
    """α, decoder agreement and loss as heat maps of trials by layers, for each series."""
    frame = labelled(trials).sort_values(["series", "horizon", "episodes", "seed"])
    groups = list(frame[frame["trial_id"].isin(layers["trial_id"].unique())].groupby("series"))
    shown = groups[:MAX_SERIES]
    figure = Figure(figsize=(12, inches := 3.4 * max(len(shown), 1) + 0.6))
    if not shown:
        say(quiet(figure.add_subplot()), "No trial has fitted a layer")
        return figure
    for row, (name, own) in enumerate(shown):
        top, height = 1 - 3.4 * row / inches, 3.4 / inches
        boxes = [(0.08, 0.01), (0.10, 0.24), (0.38, 0.24), (0.69, 0.24)]
        panels = [figure.add_axes((x, top - 0.86 * height, w, 0.65 * height)) for x, w in boxes]
        every = -(-len(own) // _MAX_ROWS)
        _audit_row(panels, own[::every], layers)
        title = plain(name, 115, 2) + f" (1 trial in {every})" * (every > 1)
        figure.text(0.08, top - 0.12 * height, title, fontsize=11)
    outcomes = {"solved": PALETTE[0], "not solved": PALETTE[1], "failed or not judged": "#bbbbbb"}
    figure.legend(
        handles=[Patch(color=colour, label=label) for label, colour in outcomes.items()],
        title=f"The first {MAX_SERIES} of {len(groups)} series" if groups[MAX_SERIES:] else None,
        loc="lower center",
        ncols=3,
        frameon=False,
    )
    return figure

"""α, decoder agreement and loss, as heat maps of trials by layers."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, ListedColormap
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from musik.analysis.figures.style import MAX_SERIES, PALETTE, plain

# Heat maps are dark where something is amiss: a quality near 0, or a large cost.
QUALITY = ("#6b2408", "#ec9a62", "#d3e6f2")
COST = ("#f1f3f5", "#7d8893")
_TITLES = {"alpha": "Cover quality α", "decoder_agreement": "Decoder agreement", "loss": "Loss"}
_OUTCOMES = {
    "solved": PALETTE[0],
    "not solved": PALETTE[1],
    "not judged": "#bbbbbb",
    "failed": "#000000",
}
_MAX_ROWS = 200
_ROW_INCHES = 2.9


def _worth_drawing(layers: pd.DataFrame) -> pd.Series:
    """An audit, or a loss at a later layer. An algorithm that pools its layers has only layer 0."""
    audited = layers["alpha"].notna() | layers["decoder_agreement"].notna()
    return audited | (layers["layer"] > 0) & np.isfinite(layers["loss"].astype(float))


def has_audits(layers: pd.DataFrame) -> bool:
    """Whether :func:`audit_figure` has anything to draw."""
    return bool(_worth_drawing(layers).any())


def _outcomes(strip: Axes, trials: pd.DataFrame, starts: np.ndarray) -> None:
    outcome = np.select([trials["failed"], trials["success"], trials["judged"]], [3, 0, 1], 2)[
        :, None
    ]
    colours = ListedColormap(list(_OUTCOMES.values()))
    strip.imshow(outcome, cmap=colours, vmin=0, vmax=3, aspect="auto", interpolation="none")
    strip.set(xticks=[], ylabel="Trials, by rising budget")
    middles, every = (starts + np.r_[starts[1:], len(trials)] - 1) / 2, -(-len(starts) // 8)
    names = [f"H = {h}" for h in trials["horizon"].iloc[starts[::every]]]
    strip.set_yticks(middles[::every], names)
    strip.tick_params(length=0)
    strip.spines[:].set_visible(False)


def _grids(trials: pd.DataFrame, layers: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Trials by layers, for each measure that one series has."""
    phases = list(layers["phase"].unique())  # They share a layer's audit, but not its loss.
    main = layers["phase"] == next(p for p in ("cover", "plan", *phases) if p in phases)
    layers = layers.assign(loss=layers["loss"].where(main & np.isfinite(layers["loss"])))
    cells = layers.groupby(["trial_id", "layer"])[list(_TITLES)].first()
    shape = {"index": trials["trial_id"], "columns": range(layers["layer"].max() + 1)}
    return {m: cells[m].unstack().reindex(**shape) for m in _TITLES if cells[m].notna().any()}


def _heat_map(ax: Axes, measure: str, grid: pd.DataFrame, starts: np.ndarray) -> AxesImage:
    shades, ends = (COST, (None, None)) if measure == "loss" else (QUALITY, (0, 1))
    scale = LinearSegmentedColormap.from_list(measure, shades)
    image = ax.imshow(grid, scale, aspect="auto", interpolation="none", clim=ends)
    ax.hlines(starts[1:] - 0.5, *ax.get_xlim(), color="white", lw=1.5)
    ax.set(xlabel="Layer, from 0", yticks=[])
    ax.set_title(_TITLES[measure], fontsize=9, y=1)
    ax.spines[:].set_color("#cccccc")
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    return image


def _series(
    figure: Figure, y: float, height: float, trials: pd.DataFrame, layers: pd.DataFrame
) -> None:
    """A strip of outcomes, then a heat map for each measure."""
    starts, left = np.flatnonzero(trials["horizon"].diff() != 0), 0.10
    _outcomes(figure.add_axes((0.08, y, 0.01, height)), trials, starts)
    grids = _grids(trials, layers)
    for measure, grid in grids.items():
        image = _heat_map(figure.add_axes((left, y, 0.24, height)), measure, grid, starts)
        left += 0.28
        if measure != "alpha" or "decoder_agreement" not in grids:  # Those two share a scale.
            beside = figure.add_axes((left - 0.033, y, 0.01, height))
            figure.colorbar(image, beside, ticks=MaxNLocator(3))
            beside.tick_params(labelsize=8)
            beside.spines[:].set_visible(False)
            left += 0.03


def audit_figure(trials: pd.DataFrame, layers: pd.DataFrame, order: list[str]) -> Figure:
    """A row for each series in ``order`` that has something to show, from labelled ``trials``."""
    frame = trials.sort_values(["series", "horizon", "episodes", "seed"])
    drawn = layers["trial_id"][_worth_drawing(layers)].unique()
    has = frame["trial_id"].isin(drawn)
    shown_too = frame["failed"] & frame["series"].isin(frame["series"][has])
    groups = sorted(frame[has | shown_too].groupby("series"), key=lambda g: order.index(g[0]))
    shown = [(name, own, -(-len(own) // _MAX_ROWS)) for name, own in groups[:MAX_SERIES]]
    figure = Figure(figsize=(12, inches := _ROW_INCHES * len(shown) + 0.6))
    numbers, ids = pd.factorize(layers["trial_id"])
    for row, (name, own, every) in enumerate(shown):
        name += f" ({own['failed'].sum()} failed)" * bool(own["failed"].any())
        top, height, own = 1 - _ROW_INCHES * row / inches, _ROW_INCHES / inches, own[::every]
        rows = layers[ids.isin(own["trial_id"])[numbers]]
        _series(figure, top - 0.85 * height, 0.62 * height, own, rows)
        total = int((frame["series"] == own["series"].iloc[0]).sum())
        title = plain(name, 115, 2) + f" ({len(own):,} of {total:,} trials)" * (len(own) < total)
        figure.text(0.08, top - 0.13 * height, title, fontsize=11)
    figure.legend(
        handles=[Patch(color=colour, label=label) for label, colour in _OUTCOMES.items()],
        title=f"The first {MAX_SERIES} of {len(groups)} series" if groups[MAX_SERIES:] else None,
        loc="lower center",
        ncols=4,
        frameon=False,
    )
    return figure

"""DataFrame in, axes out. Nothing here touches pyplot, so it needs no display."""

import itertools
import textwrap
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullFormatter

from musik.analysis.tables import Trials, episodes_to_optimal, labelled, seed_results, success_rates

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MAX_SERIES = 14


def plain(text: str, width: int = 44) -> str:
    """Text that Matplotlib will not take for mathematics, wrapped."""
    return textwrap.fill(text, width, max_lines=4).replace("$", r"\$")


def _axes(ax: Axes | None) -> Axes:
    ax = ax or Figure(figsize=(6.4, 4.6)).add_subplot()
    ax.grid(alpha=0.25)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _episode_axis(ax: Axes, which: str) -> None:
    ax.set(**{f"{which}scale": "log"})
    axis = ax.xaxis if which == "x" else ax.yaxis
    low, high = axis.get_view_interval()
    steps = (1, 2, 3, 5, 7) if high < 30 * low else (1, 3) if high < 10**4 * low else (1,)
    axis.set_major_locator(LogLocator(subs=steps))
    if high < 2.5 * low:
        axis.set_major_locator(MaxNLocator(5))
    axis.set_major_formatter(EngFormatter(sep=""))
    axis.set_minor_formatter(NullFormatter())


def _styles(names: Iterable[str]) -> Iterable[tuple[str, tuple[str, str]]]:
    return zip(names, ((c, m) for m in "osD" for c in PALETTE), strict=False)


def legend(ax: Axes) -> None:
    """Beside the axes, where it can hide no point."""
    ax.legend(loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False, fontsize=9)


def plot_horizon_scaling(trials: Trials, ax: Axes | None = None) -> Axes:
    """Episodes-to-optimal against horizon: each seed, the median and the worst case."""
    ax, frame = _axes(ax), labelled(trials)
    seeds, table = seed_results(frame).dropna(subset="episodes"), episodes_to_optimal(frame)
    table = table[table["seeds"] > 0]
    names = [name for name in frame["series"].unique() if name in set(table["series"])]
    counted: list[tuple[int, float]] = []
    crowded = len(names) > 2
    for name, (colour, marker) in _styles(names[:MAX_SERIES]):
        rows, own = table[table["series"] == name], seeds[seeds["series"] == name]
        ax.plot(rows["horizon"], rows["median"], color=colour, label=plain(name), lw=2)
        ax.plot(rows["horizon"], rows["worst"], color=colour, ls=":", lw=1.3)
        exact = rows[~rows["median_is_lower_bound"]]
        ax.plot(exact["horizon"], exact["median"], "_", color=colour, ms=14, mew=2)
        place = own.groupby("horizon")["seed"].transform(
            lambda s: np.linspace(-1, 1, len(s) + 2)[1:-1]
        )
        x, solved = own["horizon"] * 1.06**place, np.isfinite(own["episodes"])
        ax.plot(x[solved], own["episodes"][solved], marker, color=colour, ms=3.5, alpha=0.6)
        ax.plot(x[~solved], own["largest_tried"][~solved], "^", color=colour, mfc="white", ms=7)
        for row in (rows[rows["solved"] < rows["seeds"]] if crowded else rows).itertuples():
            below = sum(h == row.horizon and abs(np.log(y / row.worst)) < 0.1 for h, y in counted)
            counted.append((row.horizon, row.worst))
            ax.annotate(
                f"{row.solved}/{row.seeds}",
                (row.horizon, row.worst),
                (0, 6 + 9 * below),
                textcoords="offset points",
                ha="center",
                fontsize=7.5,
                color=colour,
            )
    ax.plot([], [], "-", color="grey", lw=2, label="median over seeds")
    ax.plot(
        [], [], ":", color="grey", label=f"worst seed, and seeds solved{' if not all' * crowded}"
    )
    ax.plot([], [], "o", color="grey", ms=3.5, label="one seed")
    ax.plot(
        [],
        [],
        "^",
        color="grey",
        mfc="white",
        label="unsolved: more than the\nlargest budget tried",
    )
    ax.set(xlabel="Horizon H", ylabel="Episodes to an optimal policy")
    if len(names) > MAX_SERIES:
        ax.set_title(f"The first {MAX_SERIES} of {len(names)} series", fontsize=9)
    if names:
        horizons = sorted(table["horizon"].unique())
        horizons = horizons[:: -(-len(horizons) // 10)]
        ax.set_xscale("log")
        ax.set_xticks(horizons, map(str, horizons))
        ax.set_xticks([], minor=True)
        ax.set_xlim(table["horizon"].min() / 1.2, table["horizon"].max() * 1.2)
        ax.set_yscale("log")
        ax.margins(y=0.1)
        _episode_axis(ax, "y")
    else:
        ax.text(
            0.5, 0.5, "No trial could be judged solved or not", ha="center", transform=ax.transAxes
        )
    legend(ax)
    return ax


def _horizon_colours(horizons: Iterable[int]) -> Mapping[int, tuple[float, ...]]:
    ordered = sorted(set(horizons))
    return dict(
        zip(
            ordered,
            map(tuple, colormaps["viridis"](np.linspace(0, 0.85, len(ordered)))),
            strict=True,
        )
    )


def _panels(names: list[str], columns: int) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(5.2 * columns, 3.0 * max(len(names), 1)), layout="constrained")
    axes = figure.subplots(max(len(names), 1), columns, squeeze=False)
    for name, row in zip(names, axes, strict=False):
        row[0].set_title(plain(name, 60), fontsize=10, loc="left")
    return figure, axes


def success_figure(trials: Trials) -> Figure:
    """Success rate against budget: a panel for each series and a line for each horizon."""
    rates = success_rates(trials)
    rates = rates[rates["trials"] > 0]
    names, colours = list(rates["series"].unique())[:MAX_SERIES], _horizon_colours(rates["horizon"])
    figure, axes = _panels(names, 1)
    figure.set_figwidth(7)
    for name, (ax,) in zip(names, axes, strict=False):
        own = rates[rates["series"] == name]
        grid = (own.groupby("horizon")["trials"].transform("max") <= 2 * own["trials"]).all()
        for horizon, rows in own.groupby("horizon"):
            style = {"color": colours[horizon], "label": f"H = {horizon}", "marker": "o", "ms": 4}
            if grid:
                ax.plot(rows["episodes"], rows["success_rate"], **style)
            else:  # A search: few seeds share any one budget.
                ax.step(rows["episodes"], rows["solved_within"], where="post", **style)
        label = "Fraction of seeds solved" if grid else "Fraction solved within it"
        _axes(ax).set(xlabel="Episode budget", ylabel=label, ylim=(-0.05, 1.05))
        _episode_axis(ax, "x")
        legend(ax)
    return figure


def audit_figure(trials: Trials, layers: pd.DataFrame) -> Figure:
    """α, decoder agreement and loss by layer: a row for each series and a line for each trial."""
    frame = labelled(trials).set_index("trial_id")
    layers = layers[layers["trial_id"].isin(frame.index)]
    layers = layers.assign(series=layers["trial_id"].map(frame["series"]))
    names = list(layers["series"].unique())[:MAX_SERIES]
    titles = {"alpha": "Cover quality α", "decoder_agreement": "Decoder agreement", "loss": "Loss"}
    figure, axes = _panels(names, len(titles))
    outcomes = {"solved": PALETTE[0], "not solved": PALETTE[1], "failed or not judged": "grey"}
    for name, row in zip(names, axes, strict=False):
        own = layers[layers["series"] == name]
        own = (
            own[own["phase"] == "cover"]
            if (own["phase"] == "cover").any()
            else own[own["phase"] == "plan"]
        )
        trails = list(own.groupby("trial_id"))
        for key, trail in itertools.islice(trails, 0, None, -(-len(trails) // 200) or 1):
            verdict = frame.loc[key]
            colour = outcomes[
                "solved"
                if verdict["success"]
                else "not solved"
                if verdict["judged"]
                else "failed or not judged"
            ]
            for ax, column in zip(row, titles, strict=True):
                ax.plot(trail["layer"], trail[column], ".-", color=colour, lw=1, ms=3, alpha=0.55)
        for ax, (column, title) in zip(row, titles.items(), strict=True):
            _axes(ax).set(xlabel="Layer", ylabel=title)
            ax.xaxis.set_major_locator(MaxNLocator(integer=True))
            if column != "loss":
                ax.set_ylim(-0.05, 1.05)
            if own[column].isna().all():
                ax.text(0.5, 0.5, "not audited", ha="center", color="grey", transform=ax.transAxes)
    handles = [Line2D([], [], color=colour, label=label) for label, colour in outcomes.items()]
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)
    return figure

"""What all figures share: each method's look, axes, and panels with a legend beneath them."""

import itertools
import textwrap
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np
from matplotlib import rc_context, rcParams
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullLocator

# Okabe and Ito's colours and then Paul Tol's, which readers with colour blindness can tell apart.
PALETTE = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"),
    *("#882255", "#999933", "#332288", "#117733", "#AA4499", "#CC6677", "#44AA99"),
)
DASHES = "-", (0, (4, 1.5)), (0, (5, 1, 1, 1)), (0, (1, 1)), (0, (8, 2)), (0, (3, 1, 1, 1, 1, 1))
_MARKERS = "osPD*ph"
GREY = "#666666"
MAX_SERIES = len(PALETTE)
MAX_PANELS = 12
_COLUMN_INCHES = {1: 3.25, 2: 6.75}  # Those of a page with two columns, as at ICML.
_SCREEN_POINTS, _PAPER_POINTS = 10, 7.5
# These three are for text of _SCREEN_POINTS.
_LETTERS = 13  # To the inch, in a legend or a title.
_LEFT, _RIGHT, _TOP, _BOTTOM, _LINE = 0.8, 0.2, 0.5, 0.55, 0.15  # Inches.
_TITLES = {
    "episodes": "Episodes",
    "steps": "Environment steps",
    "horizon": "Horizon H",
    "env": "Environment",
    "mean_return": "Mean return",
    "success_rate": "Success rate",
    "states_visited": "States visited",
    "state_purity": "State purity",
}


class Look(NamedTuple):
    """How one line is drawn."""

    colour: str
    dashes: Any
    marker: str

    @property
    def line(self) -> dict[str, Any]:
        """Arguments for ``plot``."""
        return {"color": self.colour, "ls": self.dashes, "marker": self.marker, "lw": scaled(1.6)}

    def entry(self, name: str) -> Line2D:
        """For a legend."""
        return Line2D([], [], **self.line, ms=scaled(4), label=name)


class Style(NamedTuple):
    """What the figures of one report share.

    Attributes:
        looks: By method, in order, for those that are drawn.
        names: What the user renamed.
        scale: Of the x axis, if the user chose one.
        columns: How many of a paper's columns a figure fills. None is for a screen.
    """

    looks: Mapping[str, Look]
    names: Mapping[str, str]
    scale: str | None = None
    columns: int | None = None

    def title(self, column: str) -> str:
        """Of an axis."""
        return self.names.get(column) or _TITLES.get(column, column)

    def applied(self) -> AbstractContextManager[Any]:
        """Figures are made within this."""
        return rc_context({"font.size": _PAPER_POINTS if self.columns else _SCREEN_POINTS})


def colour_order(methods: Sequence[str], shown: Collection[str]) -> list[str]:
    """The methods by their places in the palette. Those not shown keep theirs while all fit."""
    return [name for name in methods if name in shown or len(methods) <= MAX_SERIES]


def looks(methods: Sequence[str], shown: Collection[str]) -> dict[str, Look]:
    """For the first ``MAX_SERIES`` that are ``shown``. Dashes let lines that tie both be seen."""
    every = map(Look, PALETTE, itertools.cycle(DASHES[:3]), itertools.cycle(_MARKERS))
    pairs = zip(colour_order(methods, shown), every, strict=False)
    return {name: look for name, look in pairs if name in shown}


def scaled(length: float) -> float:
    """Smaller where the text is."""
    return length * rcParams["font.size"] / _SCREEN_POINTS


def _width(text: str) -> int:
    return sum(1 + (unicodedata.east_asian_width(letter) in "WF") for letter in text)


def plain(text: str, width: int = 44, lines: int = 4) -> str:
    """Text that Matplotlib will not take for mathematics, wrapped. If long, it loses its middle."""
    width = max(width * len(text) // max(_width(text), 1), 2)
    if len(textwrap.wrap(text, width)) > lines:
        half = (width * lines - 1) // 2
        text = " ".join(text.split())
        text = text if len(text) <= width * lines else f"{text[:half]}…{text[-half:]}"
        wrapped = [text[start : start + width] for start in range(0, len(text), width)]
    else:
        wrapped = textwrap.wrap(text, width)
    return "\n".join(wrapped).replace("$", r"\$")


def isolated(ends: Any) -> np.ndarray:
    """Which points have an interval while neither neighbour has, so that no band can show it."""
    known = np.pad(np.isfinite(np.asarray(ends, float)), 1)
    return known[1:-1] & ~known[:-2] & ~known[2:]


def quiet(ax: Axes | None) -> Axes:
    """``ax``, or new axes, with a faint grid and no box."""
    ax = ax or Figure(figsize=(6.4, 4.6), layout="constrained").add_subplot()
    ax.grid(alpha=0.2)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def count_axis(ax: Axes, which: str, roomy: bool = True) -> None:
    """Round ticks for an axis of episodes or steps, once its scale and limits are set."""
    axis = ax.xaxis if which == "x" else ax.yaxis
    low, high = axis.get_view_interval()
    close = (1, 2, 3, 5, 7) if roomy or high < 8 * low else (1, 2, 5)
    steps = close if high < 30 * low else (1, 3) if high < 10 ** (2.3 + roomy) * low else (1,)
    spread = axis.get_scale() == "log" and high >= 2.5 * low
    even = MaxNLocator(5, steps=[1, 2, 2.5, 5, 10], integer=True)
    axis.set_major_locator(LogLocator(subs=steps) if spread else even)
    axis.set_major_formatter(EngFormatter(sep=""))
    axis.set_minor_locator(NullLocator())


def value_axis(ax: Axes, values: Sequence[float], scale: str) -> None:
    """An x axis of the ``values`` that were swept, with a tick at each while they lie apart."""
    ax.set_xscale(scale)
    ticks = np.unique(values)
    places = np.log(ticks) if scale == "log" else ticks
    reach, kept = np.ptp(places) or 1, [0]
    for at in range(1, len(ticks)):
        kept += [at] * bool(places[at] - places[kept[-1]] > reach / 11)
    ends = places[[0, -1]] + np.array([-0.06, 0.06]) * reach
    ax.set_xlim(np.exp(ends) if scale == "log" else ends)
    ax.set_xticks(ticks[kept], [f"{tick:g}" for tick in ticks[kept]])
    ax.xaxis.set_minor_locator(NullLocator())


def title(ax: Axes, name: str, suffix: str = "") -> None:
    """Above a panel, in at most two lines."""
    inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
    text = plain((name + suffix).strip(), int(_LETTERS * inches / scaled(1)), 2)
    ax.set_title(text, fontsize=scaled(9.5), loc="left", y=1)


def panels(
    style: Style, count: int, entries: Sequence[Artist], note: str = "", taller: float = 1
) -> tuple[Figure, list[Axes]]:
    """``count`` axes in rows, above a legend that can hide no point, and then a note.

    They are placed by arithmetic, since a layout engine would take as long as the drawing.
    """
    left, right, top, bottom, line = map(scaled, (_LEFT, _RIGHT, _TOP, _BOTTOM, _LINE))
    columns = 1 if style.columns == 1 else 2 if count == 4 else min(count, 3)
    width, height = (5.6, 3.4) if count == 1 else (3.8, 2.6)
    if style.columns:
        width = _COLUMN_INCHES[style.columns] / columns - left - right
        height = min(0.75 * width, 2.2)
    across, down = left + width + right, top + taller * height + bottom
    room = int(_LETTERS * columns * across / scaled(1))
    labels = [plain(str(entry.get_label()), min(room - 10, 64), 3) for entry in entries]
    longest = max((_width(text) for label in labels for text in label.splitlines()), default=0)
    side_by_side = max(min(room // (longest + 7), len(labels)), 1)
    rows = -(-len(labels) // side_by_side)
    wrapped = min(sum(label.count("\n") for label in labels), 2 * rows)
    notes = [plain(text, 2 * room) for text in textwrap.wrap(note, int(1.15 * room))]
    legend, below = scaled(0.2 * rows + 0.1) + line * wrapped, line * len(notes) + scaled(0.1)
    size = columns * across, -(-count // columns) * down + legend + below
    figure, axes = Figure(figsize=size), []
    for number in range(count):
        row, column = divmod(number, columns)
        x, y = column * across + left, size[1] - (row + 1) * down + bottom
        box = x / size[0], y / size[1], width / size[0], taller * height / size[1]
        axes.append(quiet(figure.add_axes(box)))
    anchor = 0.5, (legend + below) / size[1]
    look: dict[str, Any] = {"frameon": False, "fontsize": scaled(9), "handlelength": 2.6}
    figure.legend(
        entries, labels, loc="upper center", bbox_to_anchor=anchor, ncols=side_by_side, **look
    )
    place = 0.5, scaled(0.08) / size[1]
    figure.text(*place, "\n".join(notes), ha="center", va="bottom", size=scaled(8), c=GREY)
    return figure, axes


def first_of(shown: int, total: int, what: str) -> list[str]:
    """A note, if a figure has no room for all."""
    return [f"The first {shown} of {total} {what}; --where chooses others."] * (total > shown)

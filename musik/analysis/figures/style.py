"""What all figures share: colours, axes, panels with a legend beneath them, and saving."""

import io
import textwrap
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullLocator

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#666666"
MAX_SERIES = 2 * len(PALETTE)
MAX_PANELS = 12
_LETTERS = 13  # To the inch, in a legend or a title.
_LEFT, _RIGHT, _TOP, _BOTTOM, _LINE = 0.8, 0.2, 0.5, 0.55, 0.15  # Inches.


class Look(NamedTuple):
    """How one series is drawn."""

    colour: str
    dashes: str
    marker: str

    @property
    def line(self) -> dict[str, Any]:
        """Arguments for ``plot``."""
        return {"color": self.colour, "ls": self.dashes, "marker": self.marker, "lw": 1.6}

    def entry(self, name: str) -> Line2D:
        """For a legend."""
        return Line2D([], [], **self.line, ms=4, label=name)


def looks(names: Sequence[str]) -> dict[str, Look]:
    """For the first ``MAX_SERIES`` of ``names``."""
    every = [Look(colour, *kind) for kind in (("-", "o"), ("--", "s")) for colour in PALETTE]
    return dict(zip(names, every, strict=False))


def plain(text: str, width: int = 44, lines: int = 4) -> str:
    """Text that Matplotlib will not take for mathematics, wrapped. If long, it loses its middle."""
    if len(textwrap.wrap(text, width)) > lines:
        half = (width * lines - 1) // 2
        text = " ".join(text.split())
        text = text if len(text) <= width * lines else f"{text[:half]}…{text[-half:]}"
        wrapped = [text[start : start + width] for start in range(0, len(text), width)]
    else:
        wrapped = textwrap.wrap(text, width)
    return "\n".join(wrapped).replace("$", r"\$")


def rendered(figure: Figure, kind: str, dpi: int = 150) -> bytes:
    """A PNG or PDF file. No date goes in, so the same data gives the same bytes."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        metadata = {"CreationDate": None} if kind == "pdf" else None
        figure.savefig(file := io.BytesIO(), format=kind, dpi=dpi, metadata=metadata)
    return file.getvalue()


def isolated(ends: Any) -> np.ndarray:
    """Which points have an interval while neither neighbour has, so that no band can show it."""
    known = np.pad(np.isfinite(np.asarray(ends, float)), 1)
    return known[1:-1] & ~known[:-2] & ~known[2:]


def quiet(ax: Axes | None) -> Axes:
    """``ax``, or new axes, with a faint grid and no box."""
    ax = ax or Figure(figsize=(6.4, 4.6)).add_subplot()
    ax.grid(alpha=0.2)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def say(ax: Axes, text: str) -> None:
    """What stands in the place of data."""
    ax.text(0.5, 0.5, text, ha="center", color=GREY, transform=ax.transAxes)


def notice(text: str) -> Figure:
    """What stands in the place of a whole figure."""
    figure = Figure(figsize=(6.4, 1))
    figure.text(0.5, 0.5, textwrap.fill(text, 70, break_on_hyphens=False), ha="center", va="center")
    return figure


def episode_axis(ax: Axes, which: str, roomy: bool = True) -> None:
    """Round ticks for a logarithmic axis, once its limits are set."""
    axis = ax.xaxis if which == "x" else ax.yaxis
    low, high = axis.get_view_interval()
    close = (1, 2, 3, 5, 7) if roomy or high < 8 * low else (1, 2, 5)
    steps = close if high < 30 * low else (1, 3) if high < 10**3 * low else (1,)
    axis.set_major_locator(LogLocator(subs=steps) if high >= 2.5 * low else MaxNLocator(5))
    axis.set_major_formatter(EngFormatter(sep=""))
    axis.set_minor_locator(NullLocator())


def title(ax: Axes, name: str, suffix: str = "") -> None:
    """Above a panel, in at most two lines."""
    inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
    ax.set_title(plain(name + suffix, int(_LETTERS * inches), 2), fontsize=9.5, loc="left", y=1)


def panels(
    count: int, entries: Sequence[Artist], note: str = "", height: float = 2.6
) -> tuple[Figure, list[Axes]]:
    """``count`` axes in rows, above a legend that can hide no point, and then a note.

    They are placed by arithmetic, since a layout engine would take as long as the drawing.
    """
    columns = 2 if count == 4 else min(count, 3)
    width, height = (5.6, 1.3 * height) if count == 1 else (3.8, height)
    across, down = _LEFT + width + _RIGHT, _TOP + height + _BOTTOM
    room = int(_LETTERS * columns * across)
    labels = [plain(str(entry.get_label()), min(room - 10, 64), 3) for entry in entries]
    longest = max((len(line) for label in labels for line in label.splitlines()), default=0)
    side_by_side = max(min(room // (longest + 5), len(labels)), 1)
    rows = -(-len(labels) // side_by_side)
    wrapped = min(sum(label.count("\n") for label in labels), 2 * rows)
    notes = textwrap.wrap(note, int(1.15 * room))
    legend, below = 0.2 * rows + _LINE * wrapped + 0.1, _LINE * len(notes) + 0.1
    size = columns * across, -(-count // columns) * down + legend + below
    figure, axes = Figure(figsize=size), []
    for number in range(count):
        row, column = divmod(number, columns)
        x, y = column * across + _LEFT, size[1] - row * down - _TOP - height
        box = x / size[0], y / size[1], width / size[0], height / size[1]
        axes.append(quiet(figure.add_axes(box)))
    top = 0.5, (legend + below) / size[1]
    look: dict[str, Any] = {"frameon": False, "fontsize": 9, "handlelength": 2.6}
    figure.legend(
        entries, labels, loc="upper center", bbox_to_anchor=top, ncols=side_by_side, **look
    )
    figure.text(0.5, 0.08 / size[1], "\n".join(notes), ha="center", va="bottom", size=8, c=GREY)
    return figure, axes

"""The candidates of each search for settings."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from musik.analysis.figures import style as common
from musik.analysis.figures.style import GREY, MAX_PANELS, Style, scaled

SCORES = {
    "return": "Mean return",
    "area": "Area under the curve",
    "episodes": "Episodes to the target",
}
_MARKS: dict[str, dict[str, Any]] = {
    "ran every tuning seed": {"marker": "o", "ms": 4},
    "dropped early": {"marker": "o", "ms": 4, "mfc": "white"},
    "chosen": {"marker": "*", "ms": 13},
    "failed": {"marker": "x", "ms": 5},
}


def kinds(candidates: pd.DataFrame) -> pd.Series:
    """What became of each."""
    found = candidates["dropped"].map({False: "ran every tuning seed", True: "dropped early"})
    return found.mask(candidates["chosen"], "chosen").mask(candidates["failed"], "failed")


def tuning_figure(candidates: pd.DataFrame, style: Style) -> Figure:
    """A panel for each search. A candidate that failed has no score, and lies on the axis."""
    candidates = candidates.assign(kind=kinds(candidates))
    searches = list(candidates.groupby(["problem", "method", "search"], sort=False))
    entries = [
        Line2D([], [], color=GREY, ls="", label=kind, **mark)
        for kind, mark in _MARKS.items()
        if kind in set(candidates["kind"])
    ]
    notes = ["Scores are on the tuning seeds, which flatter the chosen one."]
    notes += common.first_of(MAX_PANELS, len(searches), "searches")
    figure, axes = common.panels(style, len(searches[:MAX_PANELS]), entries, " ".join(notes))
    for ax, ((problem, method, _), own) in zip(axes, searches, strict=False):
        colour = style.looks[method].colour if method in style.looks else GREY
        for kind, rows in own.groupby("kind"):
            mark: dict[str, Any] = _MARKS[kind] | {
                "ms": scaled(_MARKS[kind]["ms"]),
                "color": colour,
                "ls": "",
            }
            if kind == "failed":
                on_axis: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "clip_on": False}
                ax.plot(rows["candidate"], [0] * len(rows), **mark, **on_axis)
            else:
                ax.plot(rows["candidate"], rows["score"], **mark)
        ax.set(xlabel="Candidate", ylabel=SCORES[own["criterion"].iloc[0]])
        ax.margins(y=0.08)
        ax.set_xlim(-0.7, own["candidate"].max() + 0.7)
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        common.title(ax, f"{method} on {problem}")
    return figure

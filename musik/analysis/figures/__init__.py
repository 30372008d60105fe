"""DataFrame in, axes or figure out. Nothing here touches pyplot, so it needs no display."""

from musik.analysis.figures.audits import audit_figure
from musik.analysis.figures.episodes import (
    EPISODES,
    draw_median,
    key,
    plot_horizon_scaling,
    scaling_axes,
)
from musik.analysis.figures.style import PALETTE, quiet, rendered, say

__all__ = [
    "EPISODES",
    "PALETTE",
    "audit_figure",
    "draw_median",
    "key",
    "plot_horizon_scaling",
    "quiet",
    "rendered",
    "say",
    "scaling_axes",
]

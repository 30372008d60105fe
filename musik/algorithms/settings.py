"""Hyperparameters that all algorithms, or all that learn a cover, have."""

from dataclasses import dataclass
from typing import Any

from musik.learning.settings import NetworkSettings, SearchSettings
from musik.settings import setting


@dataclass(frozen=True)
class Settings:
    """The base of every algorithm's settings."""

    epsilon: float = setting(0.05, "Audits ignore states less reachable than this", high=1)
    until_solved: bool = setting(
        False, "End an iterative algorithm at the first solved point of its curve", added=True
    )

    def needs_planning_episodes(self) -> bool:
        """Whether a planner needs episodes of its own."""
        return False

    def planning_episodes(self, episodes: int) -> int:
        """The planner's default part of a budget."""
        return 0


@dataclass(frozen=True)
class CoverSettings(NetworkSettings, SearchSettings, Settings):
    """Learn a cover, then plan on it."""

    planner: str = setting(
        "psdp-decoder",
        "How to plan on the cover; `none` stops at the cover",
        choices=("dp", "psdp-network", "psdp-linear", "psdp-decoder", "psdp-tabular", "none"),
    )
    planning_share: float = setting(0.3, "Planner's part of the budget, unless it is given", high=1)
    balanced: bool = setting(True, "Take exploring actions in turn within each decoded state")

    def needs_planning_episodes(self) -> bool:
        return self.planner != "none"

    def planning_episodes(self, episodes: int) -> int:
        return round(self.planning_share * episodes) if self.needs_planning_episodes() else 0

    def trains_modules(self) -> bool:
        """Whether a search for decoders is a heavy fit."""
        return self.decoder != "linear" or self.gradient == "always"


PLAIN: dict[str, Any] = dict.fromkeys(["balanced", "clustering", "warm_starts", "polish"], False)
"""What the published algorithms lack."""

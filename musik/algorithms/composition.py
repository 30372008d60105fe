"""A cover from the one before: for each abstract state, the best prefix and a last step."""

from dataclasses import dataclass

import numpy as np

from musik.algorithms.interface import Data, Lab, Outcome, Position
from musik.algorithms.planning import TRANSITION
from musik.algorithms.settings import CoverSettings
from musik.envs.spaces import Spaces
from musik.learning.objectives.kinematics import Abstraction, best_labels, forward
from musik.learning.policies import Cover, TableRule
from musik.settings import setting

FIELDS = ("member", "launched", *TRANSITION)


@dataclass(frozen=True)
class CompositionSettings(CoverSettings):
    """Settings of the algorithms that compose their covers."""

    reweight: bool = setting(True, "Roll in less with members that reach the same states")

    def explores_last_layer(self) -> bool:
        """Whether exploration leaves the planner all the data that it needs."""
        return self.planner == "dp"

    def needs_planning_episodes(self) -> bool:
        return super().needs_planning_episodes() and not self.explores_last_layer()


@dataclass(frozen=True)
class ComposableSettings(CompositionSettings):
    """Settings of ``musik-comp``."""

    model: str = setting(
        "table",
        "f as a table of counts over two decoders, or as the paper's networks",
        choices=("table", "network"),
    )
    adaptive: bool = setting(True, "Collect more at a layer until its fit is convincing")

    def explores_last_layer(self) -> bool:
        return super().explores_last_layer() and self.model == "table"


def composed_layers(settings: CompositionSettings, horizon: int, spaces: Spaces) -> int:
    """The layers at which a composing algorithm explores."""
    return horizon - 1 + settings.explores_last_layer()


def roll_in_shares(occupancy: np.ndarray, need: np.ndarray) -> np.ndarray:
    """The mixture of members that maximises Σ need[s]·ln(chance of s), by multiplicative updates.

    Members that reach the same states split one share. With equal needs, each state keeps at
    least 1/S of its best member's occupancy, as it does under the paper's uniform mixture.
    """
    shares = np.full(len(occupancy), 1 / len(occupancy))
    need = need * occupancy.any(axis=0)
    for _ in range(20 if need.any() else 0):
        shares *= occupancy @ (need / (shares @ occupancy + 1e-30)) / need.sum()
    return shares / shares.sum()


def _extend(cover: Cover, fit: Abstraction, settings: CompositionSettings) -> Cover:
    """For each abstract state j: the likeliest action under f, after the best prefix for j."""
    actions = best_labels(fit.counts)
    moves = forward(fit.counts)[np.arange(fit.decoder.size), actions, :-1]  # [j, state, next state]
    arrivals = fit.occupancy @ moves * fit.arrivals  # [j, prefix, next state]
    targets = np.arange(len(actions))
    prefixes = arrivals[targets, :, targets].argmax(axis=1)
    shares = roll_in_shares(arrivals[targets, prefixes], np.ones(len(targets)))
    return cover.then(
        TableRule(fit.decoder, actions), prefixes, shares if settings.reweight else None
    )


def layer_position(lab: Lab, t: int) -> Position:
    """Acting at layer t builds the cover for t+1. At the last layer it serves only the planner."""
    return ("cover", t + 1) if t + 1 < lab.horizon else ("plan", t, 0)


def compose(
    lab: Lab, learned: Outcome, fit: Abstraction, data: Data, settings: CompositionSettings
) -> None:
    """Add to ``learned`` what was found by acting at the layer of its newest cover."""
    t = len(learned.covers) - 1
    learned.decoders[t] = fit.decoder
    if t + 1 < lab.horizon:
        learned.covers.append(_extend(learned.covers[t], fit, settings))
        learned.decoders[t + 1] = fit.next_decoder
    if settings.planner == "dp":
        learned.transitions[t] = data

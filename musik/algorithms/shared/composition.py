"""A cover from the one before: for each abstract state, the best prefix and a last step."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from musik.algorithms.interface import Lab, Position
from musik.algorithms.settings import CoverSettings
from musik.envs.spaces import Spaces
from musik.learning.objectives.kinematics import best_labels, forward
from musik.settings import setting


@dataclass(frozen=True)
class CompositionSettings(CoverSettings):
    """Settings of the algorithms that compose their covers."""

    reweight: bool = setting(True, "Roll in less with members that reach the same states")
    adaptive: bool = setting(True, "Stay on a layer until its fit is convincing", added=True)
    shared: bool = setting(
        True, "Share the directions that tell states apart across layers", added=True
    )
    second_step: bool = setting(
        True, "Explore for one more step, which serves the next layer", added=True
    )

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
    adaptive: bool = setting(True, "Stay on a layer until its fit is convincing")
    closed_form: bool = setting(
        True, "Propose decoders by inverse kinematics in closed form", added=True
    )
    kinematics: bool = setting(
        True, "Use inverse kinematics at all; off, clusters are taken on trust", added=True
    )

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


class Homing(NamedTuple):
    """For each target: ``actions[target, state]``, the member to follow before them, and the chance
    of each next state, ``occupancy[target, next state]``."""

    actions: np.ndarray
    prefixes: np.ndarray
    occupancy: np.ndarray


def home(counts: np.ndarray, occupancy: np.ndarray, correction: np.ndarray | float = 1.0) -> Homing:
    """For each abstract state j: the likeliest action under f, after the best prefix for j.

    ``correction[member, next state]`` is a factor on what the counts predict.
    """
    actions, moves = best_labels(counts), forward(counts)[..., :-1]
    states, targets = np.arange(len(counts)), np.arange(len(actions))
    factors = np.broadcast_to(correction, (len(occupancy), len(targets)))
    prefixes = (occupancy @ moves[states, actions, targets[:, None]].T * factors).argmax(axis=0)
    reached = [occupancy[p] @ moves[states, a] for p, a in zip(prefixes, actions, strict=True)]
    return Homing(actions, prefixes, np.array(reached) * factors[prefixes])


def layer_position(lab: Lab, t: int) -> Position:
    """Acting at layer t builds the cover for t+1. At the last layer it serves only the planner."""
    return ("cover", t + 1) if t + 1 < lab.horizon else ("plan", t, 0)

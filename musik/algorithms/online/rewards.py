"""The units in which rewards are planned on, so that the problem's own units change nothing."""

from typing import NamedTuple

import numpy as np

from musik.learning.states.steps import Steps, combine


class RewardScale(NamedTuple):
    """A reward r is planned on as (r − ``origin``) / ``unit``, which is taken in float64.

    Where episodes differ in length, a constant does change the problem: it is the price of time.
    An episode that has ended is then taken to earn 0 at each layer that is left, and that reward
    is converted like any other.

    Attributes:
        origin: The usual reward: the median over states and actions.
        unit: The rewards' range, or 1 if there is none.
        after_end: What an episode that has ended earns at each layer, in these units.
        layers: How many times the origin is taken from an episode's return.
        varied: Whether the rewards have a range. If not, all policies seem alike.
    """

    origin: float
    unit: float
    after_end: float
    layers: int
    varied: bool

    @classmethod
    def of(cls, steps: Steps, horizon: int) -> "RewardScale":
        """For ``steps``, which are whole episodes."""
        if not len(steps):
            return cls(0.0, 1.0, 0.0, horizon, False)
        pair = combine(steps.state, steps.action)
        latest = np.full(pair.max() + 1, np.nan)
        latest[pair] = steps.reward
        origin = float(np.nanquantile(latest, 0.5, method="lower"))
        running = np.bincount(steps.layer)
        even = running[0] == running[-1]
        idle = origin if even else 0.0
        span = float(steps.reward.max(initial=idle) - steps.reward.min(initial=idle))
        unit = span or 1.0
        return cls(
            origin, unit, (idle - origin) / unit, len(running) if even else horizon, span > 0
        )

    def planned(self, rewards: np.ndarray) -> np.ndarray:
        """``rewards`` in these units."""
        return (rewards - self.origin) / self.unit

    def own_return(self, value: float) -> float:
        """A whole episode's planned ``value``, in the problem's units."""
        return value * self.unit + self.origin * self.layers

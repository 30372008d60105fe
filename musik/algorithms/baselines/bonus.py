"""A bonus for novelty, as a callback that adds to PPO's rewards."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.running_mean_std import RunningMeanStd

TINY = 1e-8


class Novelty(Protocol):
    """What tells how new each step of a rollout was, and learns from it."""

    def __call__(
        self, left: np.ndarray, actions: np.ndarray, reached: np.ndarray, starts: np.ndarray
    ) -> tuple[np.ndarray, dict[str, float]]:
        """The bonus of each step, and losses by name. All arrays begin ``[step, environment]``.

        ``left`` and ``reached`` are rows of ``Inputs``, and ``starts`` marks each episode's first.
        """


class AddBonus(BaseCallback):
    """Adds the bonus to each finished rollout, before PPO learns from it.

    PPO has one value head here, so the bonus ends with the episode. The rollout's mean is taken
    off, or reaching a goal would cost all the bonus to come. The rest is divided by the spread of
    its discounted sums (Burda et al., 2019), so that ``weight`` means the same on any problem.

    Attributes:
        kept: All that changes from one rollout to the next.
    """

    def __init__(
        self, novelty: Novelty, weight: Callable[[], float], gamma: float, copies: int
    ) -> None:
        super().__init__()
        self._novelty, self._weight, self._gamma = novelty, weight, gamma
        self._reached: list[Any] = []
        self._sums, self._discounted = RunningMeanStd(), np.zeros(copies)
        self.kept = novelty, self._sums, self._discounted

    def _on_step(self) -> bool:
        # After an episode's last step, the new observation is already the next episode's.
        pairs = zip(self.locals["infos"], self.locals["new_obs"], strict=True)
        self._reached.append([info.get("terminal_observation", new) for info, new in pairs])
        return True

    def _on_rollout_end(self) -> None:
        buffer, reached, self._reached = self.locals["rollout_buffer"], np.array(self._reached), []
        left, actions = buffer.observations, buffer.actions[..., 0]
        bonus, losses = self._novelty(left, actions, reached, buffer.episode_starts > 0)
        bonus, sums = bonus - bonus.mean(), np.empty(bonus.shape)
        for step, row in enumerate(bonus):
            sums[step] = self._discounted[:] = self._gamma * self._discounted + row
        self._sums.update(sums.ravel())
        buffer.rewards += self._weight() * bonus / np.sqrt(self._sums.var + TINY)
        buffer.compute_returns_and_advantage(self.locals["values"], self.locals["dones"])
        for name, loss in losses.items():
            self.logger.record(f"train/{name}_loss", loss)

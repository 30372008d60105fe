"""A problem that needs memory, for the ready spec ``deep``."""

from typing import Any

import gymnasium
import numpy as np

_WIDTH, _NOISE = 8, 0.1


class Signpost(gymnasium.Env):
    """A sign shows only at the start. After ``length`` steps forward, the turn it showed pays 1.

    The actions are forward, left and right. Without memory the best return is 0.5.
    """

    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (_WIDTH,))
    action_space = gymnasium.spaces.Discrete(3)

    def __init__(self, length: int = 8) -> None:
        self.length = length

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.sign, self.place = int(self.np_random.integers(2)), 0
        return self._observe(), {}

    def step(self, action: int) -> tuple[np.ndarray, float, bool, bool, dict]:
        turned = bool(self.place == self.length and action > 0)
        self.place += int(self.place < self.length and action == 0)
        return self._observe(), float(turned and action - 1 == self.sign), turned, False, {}

    def _observe(self) -> np.ndarray:
        seen = self.np_random.normal(0, _NOISE, _WIDTH).astype(np.float32)
        seen[self.sign if self.place == 0 else 2 + (self.place == self.length)] += 1
        return seen

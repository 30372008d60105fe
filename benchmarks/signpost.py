"""The memory problem of docs/deep.md."""

import gymnasium
import numpy as np


class Signpost(gymnasium.Env):
    """A sign shows only at the start. After ``length`` steps forward, the turn it showed pays 1.

    The actions are forward, left and right. Without memory the best return is 0.5.
    """

    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (8,))
    action_space = gymnasium.spaces.Discrete(3)

    def __init__(self, length=8):
        self.length = length

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.sign, self.place = int(self.np_random.integers(2)), 0
        return self.observe(), {}

    def step(self, action):
        turned = bool(self.place == self.length and action > 0)
        self.place += int(self.place < self.length and action == 0)
        return self.observe(), float(turned and action - 1 == self.sign), turned, False, {}

    def observe(self):
        seen = self.np_random.normal(0, 0.1, 8).astype(np.float32)
        seen[self.sign if self.place == 0 else 2 + (self.place == self.length)] += 1
        return seen

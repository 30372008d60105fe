"""Policies that draw at random, remember or read the mask, and problems that need them to."""

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Discrete


class Recall(gymnasium.Env):
    """A coin is shown at the first step, and asked for at the third."""

    observation_space, action_space = Box(-1, 1, (1,), np.float32), Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.coin, self.time = int(self.np_random.integers(2)), 0
        return np.float32([2 * self.coin - 1]), {}

    def step(self, action):
        self.time += 1
        over = self.time == 3
        return np.float32([0]), float(over and action == self.coin), over, False, {}


class Shelf(gymnasium.Env):
    """The last action that is allowed pays. The observation does not say which that is."""

    observation_space, action_space = Discrete(1), Discrete(5)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.last = int(self.np_random.integers(1, 5))
        return 0, {"action_mask": np.arange(5) <= self.last}

    def step(self, action):
        return 0, float(action == self.last), True, False, {}


def first_seen(weights, observations, layer, rng, memory):
    return memory.setdefault("coin", (observations[:, 0] > 0).astype(int))


def last_allowed(weights, observations, layer, rng, mask):
    return mask.sum(axis=1) - 1


def any_of_two(weights, observations, layer, rng):
    return rng.integers(2, size=len(observations))


def fixed(lab, act="any_of_two", weight="0"):
    return globals()[act], {"w": np.array([1.0, float(weight)])}

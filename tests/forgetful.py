"""Environments whose reset forgets something, and a learner that wears them in."""

import gymnasium
import numpy as np
from gymnasium.spaces import Discrete
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorWrapper


class Walker(gymnasium.Env):
    """Action 0 walks on, and the goal pays 1. Reset forgets to put it back."""

    observation_space, action_space = Discrete(1), Discrete(2)

    def __init__(self, goal=5, noisy=False):
        self.goal, self.noisy, self.engine = goal, noisy, {"position": 0}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        self.engine["position"] += int(action == 0 and self.np_random.random() >= 0.2 * self.noisy)
        arrived = self.engine["position"] >= self.goal
        return 0, float(arrived), arrived, False, {}


ENGINE = {"position": 0}


class SharedWalker(Walker):
    def __init__(self):
        super().__init__()
        self.engine = ENGINE


def walkers(num_envs, apart=False):
    return (
        AsyncVectorEnv([Walker] * num_envs)
        if apart
        else VectorWrapper(SyncVectorEnv([Walker] * num_envs))
    )


class Door(Walker):
    """Twenty steps on open a door that reset does not shut. Once it is open, every step pays."""

    open = False

    def reset(self, *, seed=None, options=None):
        self.run = 0
        return super().reset(seed=seed)

    def step(self, action):
        self.run = (self.run + 1) * int(action == 0)
        self.open |= self.run == 20
        return 0, float(self.open), False, False, {}


class Cases(Walker):
    """Ten cases, which pay 0 to 9."""

    case = 0

    def __init__(self, order):
        self.order = order

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        if self.order in ("by reset", "restarted"):
            self.case += 1
        if seed is not None and self.order.startswith("restarted"):
            self.case = 0
        if seed is not None and self.order == "drawn":
            self.case = int(self.np_random.integers(10))
        return 0, {}

    def step(self, action):
        paid = self.case % 10
        self.case += self.order in ("by step", "restarted by step", "drawn")
        return 0, float(paid), True, False, {}


class Counts(Walker):
    """What it keeps has no bearing on an episode."""

    def step(self, action):
        super().step(action)
        return 0, self.np_random.normal(1, 0.01), False, False, {}


class Reseeded(Walker):
    def __init__(self, which):
        self.which = which

    def reset(self, *, seed=None, options=None):
        if self.which == "numpy.random":
            np.random.seed(0)  # noqa: NPY002
        return super().reset(seed=0 if self.which == "np_random" else seed)

    def step(self, action):
        drawing = self.np_random if self.which == "np_random" else np.random
        return 0, drawing.random(), True, False, {}


def first(weights, observations, layer, rng):
    return np.zeros(len(observations), int)


def practises(lab):
    lab.collect(first, {}, lab.remaining)
    return first, {}

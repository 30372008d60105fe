"""A problem and two policies whose values are known."""

import numpy as np

from musik.envs import BlockMDP, Dynamics, Symbols


def tolls(num_envs, horizon, seed):
    rewards = np.tile([[-0.9, -3], [-1.1, -3]], (horizon, 1, 1))
    dynamics = Dynamics(np.full(2, 0.5), np.full((horizon, 2, 2, 2), 0.5), rewards)
    return BlockMDP(num_envs, dynamics, Symbols(2))


def flip(weights, observations, layer, rng):
    return rng.integers(3, size=len(observations))


def flips(lab):
    return flip, {}


def repeat(weights, observations, layer, rng, memory):
    return memory.setdefault("first", observations % 3)


def repeats(lab):
    return repeat, {}

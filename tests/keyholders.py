"""An environment and an agent that are given invented secrets, and are careless with them."""

import sys
import zlib

import gymnasium
import numpy as np


class Keyed(gymnasium.Env):
    """Its pay shows which secrets it was given. It connects to nothing."""

    observation_space = gymnasium.spaces.Box(0, 255, (8, 8, 3), np.uint8)
    action_space = gymnasium.spaces.Discrete(2)

    def __init__(self, api_key="", url="", level=0, refuses=False):
        if refuses:
            raise ConnectionError(f"{url} rejects {api_key!r}")
        self.pay = zlib.crc32((api_key + url).encode()) % 100

    def reset(self, *, seed=None, options=None):
        return np.zeros((8, 8, 3), np.uint8), {}

    def step(self, action):
        return np.zeros((8, 8, 3), np.uint8), self.pay, True, False, {}


def first(weights, observations, layer, rng):
    return np.zeros(len(observations), int)


def careless(lab, token="", fails=False):
    for part in (token[:5], token[5:15], token[15:], "\n"):
        sys.stdout.write(part)
        sys.stdout.flush()
    if fails:
        raise PermissionError(f"bad token {token}")
    return first, {}

"""Environments with the habits of real ones. In each, naming a cue earns 1 at every step."""

import ctypes
import os
import random

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorWrapper


class Cue(gymnasium.Env):
    action_space = spaces.Discrete(2)
    observation_space = spaces.Box(-np.inf, np.inf, (2,), np.float64)

    def __init__(self, prize=1.0):
        self.prize = prize

    def coin(self):
        return int(self.np_random.integers(2))

    def view(self):
        return np.array([self.side, 1.0 - self.side])

    def pay(self, action):
        return self.prize * (action == self.side)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.side = self.coin()
        return self.view(), {}

    def step(self, action):
        reward, self.side = self.pay(action), self.coin()
        return self.view(), reward, False, False, {}


class Told(Cue):
    def __init__(self, horizon, seed=None):
        super().__init__(prize=horizon + seed / 10)


class HandsOn(Told):
    def __init__(self, **options):
        super().__init__(**options)


def one(horizon, **options):
    return Cue(**options)


def vector(num_envs, kind, wrapped=False):
    env = SyncVectorEnv([globals()[kind]] * num_envs)
    return VectorWrapper(env) if wrapped else env


def processes(num_envs, kind):
    return AsyncVectorEnv([globals()[kind]] * num_envs)


class Parts(Cue):
    observation_space = spaces.Dict(
        grid=spaces.MultiDiscrete([[3, 2]], start=[[-1, 5]]),
        more=spaces.Tuple([spaces.MultiBinary(2), spaces.Dict(cue=spaces.Discrete(2, start=7))]),
    )

    def view(self):
        return {"grid": np.array([[-1, 6]]), "more": (np.ones(2, np.int8), {"cue": 7 + self.side})}


class Pair(Cue):
    observation_space = spaces.Tuple([spaces.Discrete(3, start=-1), spaces.Discrete(2)])

    def view(self):
        return self.side - 1, self.coin()


class Timestamps(Cue):
    def __init__(self, offset=1.7e9, size=1.0, seed=0):
        super().__init__()
        self.offset, self.size = offset * seed, size

    def view(self):
        return self.offset + self.size * super().view()


class Rounded(Timestamps):
    observation_space = spaces.Box(-np.inf, np.inf, (2,), np.float32)

    def __init__(self):
        super().__init__(seed=1)


class Fractions(Cue):
    observation_space = spaces.Box(0, 9, (2,), np.int32)

    def view(self):
        return super().view() / 2


class Scalar(Cue):
    def view(self):
        return float(self.side)


class OutOfRange(Pair):
    def view(self):
        return 2, 0


class Worded(Cue):
    observation_space = spaces.Dict(mission=spaces.Text(9))


class GlobalNoise(Cue):
    def pay(self, action):
        return super().pay(action) + np.random.normal() + random.random()  # noqa: NPY002


class TorchNoise(Cue):
    def pay(self, action):
        import torch

        return super().pay(action) + float(torch.randn(()))


class SampledSlip(Cue):
    def pay(self, action):
        return super().pay(action) + self.action_space.sample()


class Blind(Cue):
    """No policy is worth more than a half at each step."""

    def view(self):
        return np.zeros(2)


class OwnGenerator(Blind):
    def __init__(self):
        super().__init__()
        self.parts = {"dice": np.random.default_rng(4)}

    def coin(self):
        return int(self.parts["dice"].integers(2))


class NoSuper(Blind):
    def reset(self, *, seed=None, options=None):
        return super().reset()


class Opaque(Blind):
    """Its generator is out of reach, as one in compiled code is."""

    def __init__(self):
        super().__init__()
        dice = random.Random(4)
        self.coin = lambda: dice.randrange(2)


class RandomMap(Cue):
    """The action that pays is drawn when it is built, from three unseeded sources."""

    action_space = spaces.Discrete(8)

    def __init__(self):
        super().__init__()
        draws = np.random.randint(2), random.randrange(2), np.random.default_rng().integers(2)  # noqa: NPY002
        self.goal = int(np.dot(draws, [1, 2, 4]))

    def pay(self, action):
        return float(action == self.goal)


class Licensed(Cue):
    """Writes down, in the current folder, each copy that opens and closes."""

    def __init__(self):
        super().__init__()
        self.note(1)

    def note(self, change):
        with open("licences", "a") as file:
            file.write(f"{change}\n")

    def close(self):
        self.note(-1)


class Chatty(Cue):
    def __init__(self):
        super().__init__()
        os.write(1, b"unbuffered banner\n")
        ctypes.CDLL(None).puts(b"buffered banner")


class Typo(Cue):
    def pay(self, action):
        return self.prise


class FourValues(Cue):
    def step(self, action):
        return super().step(action)[:3] + ({},)  # noqa: RUF005


class OldReset(Cue):
    def reset(self):
        return super().reset()[0]


class Boxed(Cue):
    def pay(self, action):
        return np.array([super().pay(action)])


class Coin(Blind):
    def __init__(self, chance):
        super().__init__()
        self.chance = chance

    def pay(self, action):
        return float(self.np_random.random() < self.chance)


class Sized(Cue):
    def __init__(self, size=(1, 1), double=False):
        assert isinstance(size, tuple)
        super().__init__(prize=size[0] * size[1] * (2 if double else 1))


gymnasium.register("Told-v0", Told)
gymnasium.register("Brief-v0", "habits:Cue", max_episode_steps=1)
gymnasium.register("FourValues-v0", FourValues, max_episode_steps=9)

"""Environments, rewards and decoders as a user would write them."""

import ctypes
import os
import signal
import sys
import time
from pathlib import Path

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Discrete
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorWrapper

from musik.envs import CombLock


class _Counted(VectorWrapper):
    def __init__(self, env, ledger):
        super().__init__(env)
        self._ledger = ledger

    def _note(self, event):
        with open(self._ledger, "a") as file:
            file.write(f"{'check-' * self._checking}{event} {self.num_envs}\n")

    def reset(self, **options):
        self._checking = (
            options["seed"] <= 12
        )  # The checks before a sweep count their seeds from 0.
        self._note("reset")
        return self.env.reset(**options)

    def step(self, actions):
        self._note("step")
        return self.env.step(actions)


def counted(num_envs, horizon, seed, ledger, **args):
    """CombLock behind a wrapper that hides its insides and writes down each reset and step."""
    return _Counted(CombLock(num_envs, horizon, seed, **args), ledger)


def count(ledger, event):
    lines = [line.split() for line in Path(ledger).read_text().splitlines()]
    return sum(int(size) for name, size in lines if name == event)


class _Faulty(CombLock):
    def reset(self, **options):
        self._resets = getattr(self, "_resets", 0) + 1
        if self._armed("slow") and options["seed"] > 12:
            time.sleep(0.005 * self.num_envs)
        if self._armed("raise"):
            raise RuntimeError("the simulator broke")
        while self._armed("hang") or (self._armed("hold") and self._has_checkpoint()):
            time.sleep(0.05)
        if self._armed("stick"):  # As compiled code may: deaf to signals, and holding the GIL.
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGALRM])
            while True:
                ctypes.PyDLL(None).sleep(100)
        if self._resets == 2 and options["seed"] > 12 and self._armed("die"):
            (self.switches / f"die-{self.seed}").unlink()
            os.kill(os.getpid(), signal.SIGKILL)
        observations, info = super().reset(**options)
        return observations * (np.nan if self._armed("nan") else 1), info

    def _has_checkpoint(self):
        """A trial that is held from here on cannot end before a test has interrupted it."""
        return any(self.switches.glob(f"out/checkpoints/*-s{self.seed}-*/0*.npz"))

    def _armed(self, fault):
        return any((self.switches / name).exists() for name in (fault, f"{fault}-{self.seed}"))


def faulty(num_envs, horizon, seed, switches):
    """CombLock, which misbehaves while ``switches`` holds a file named FAULT or FAULT-SEED."""
    env = _Faulty(num_envs, horizon, seed)
    env.switches, env.seed = Path(switches), seed
    return env


class Ledge(gymnasium.Env):
    """A wrong action ends the episode. The start pays for it, so a leaked episode would show.

    Actions count from 5. The right one at each step is 5 + step % 3, and the last pays 40.
    """

    def __init__(self, horizon=4, kind="float64", truncate=False):
        self.horizon, self.kind, self.truncate = horizon, kind, truncate
        self.action_space = Discrete(3, start=5)
        self.observation_space = {
            "float64": Box(-np.inf, np.inf, (horizon + 2,), np.float64),
            "image": Box(0, 255, (8, horizon + 2, 3), np.uint8),
            "discrete": Discrete(horizon + 2, start=-3),
        }[kind]

    def _observe(self):
        if self.kind == "discrete":
            return self.place - 3
        if self.kind == "image":
            image = self.np_random.integers(40, size=self.observation_space.shape, dtype=np.uint8)
            image[:, self.place] = 255
            return image
        size = self.horizon + 2
        return 1000 + 50 * np.eye(size)[self.place] + self.np_random.normal(size=size)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = 0
        return self._observe(), {}

    def step(self, action):
        assert self.action_space.contains(int(action))
        if action != 5 + self.place % 3:
            reward, self.place = (25.0 if self.place == 0 else -7.0), self.horizon + 1
            return self._observe(), reward, not self.truncate, self.truncate, {}
        self.place += 1
        done = self.place == self.horizon
        return self._observe(), 40.0 * done, done, False, {}


def ledge(num_envs, horizon, seed, mode="NEXT_STEP", **args):
    copies = [lambda: Ledge(horizon, **args)] * num_envs
    return SyncVectorEnv(copies, autoreset_mode=AutoresetMode[mode])


def fixed_vector(horizon):
    return ledge(2, horizon, 0)


def not_an_env():
    return "FrozenLake-v1"


def last_in_state_one(observations, actions, layer):
    """For discrete CombLock at horizon 6: be in the second good state and take action 3."""
    return (layer == 5) * (observations == 1) * (actions == 3)


def two_layers(observation_shape, states):
    from torch import nn

    return nn.Sequential(nn.Linear(observation_shape[0], 16), nn.GELU(), nn.Linear(16, states))


def wrong_shape(observation_shape, states):
    from torch import nn

    return nn.Linear(observation_shape[0], states + 1)


class _Waiting(CombLock):
    def reset(self, **options):
        began = time.time()
        time.sleep(self.wait * self.num_envs)
        if "ray" in sys.modules and options["seed"] > 12:
            with open(self.ledger, "a") as file:
                file.write(f"{os.getpid()} {began} {time.time()}\n")
        return super().reset(**options)


def waiting(num_envs, horizon, seed, ledger, wait):
    """CombLock, which waits for each episode, and writes down which process did so and when."""
    env = _Waiting(num_envs, horizon, seed)
    env.ledger, env.wait = ledger, wait
    return env


def most_at_once(ledger):
    spans = [line.split() for line in Path(ledger).read_text().splitlines()]
    events = sorted(
        (float(t), step) for _, *ends in spans for t, step in zip(ends, (1, -1), strict=True)
    )
    return max(np.cumsum([step for _, step in events]))


def noting_gpus(observation_shape, states):
    """A worker runs a user's code in a child, so each process above this one is noted."""
    import psutil

    with open("gpus.log", "a") as file:
        for process in psutil.Process().parents():
            file.write(f"{process.pid} {os.environ.get('CUDA_VISIBLE_DEVICES')}\n")
    return two_layers(observation_shape, states)


def televised():
    """A new layout in every episode, beside fresh noise at every step."""
    from musik.envs.public import minigrid

    env = minigrid("MiniGrid-DoorKey-8x8-v0", 1, view="agent")
    env = gymnasium.wrappers.FlattenObservation(env)
    space = gymnasium.spaces.Box(0, 255, (env.observation_space.shape[0] + 8,))
    return gymnasium.wrappers.TransformObservation(
        env, lambda seen: np.r_[seen, env.np_random.random(8)].astype(np.float32), space
    )


class NoisyGrid(gymnasium.Env):
    """Each cell shows a random vector of its own, plus noise."""

    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (32,))
    action_space = gymnasium.spaces.Discrete(4)

    def __init__(self, side):
        self.side, self.looks = side, np.random.default_rng(0).normal(size=(side, side, 32))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell = np.zeros(2, int)
        return self.step(0)[0], {}

    def step(self, action):
        move = [(-1, 0), (1, 0), (0, -1), (0, 1)][action]
        self.cell = np.clip(self.cell + move, 0, self.side - 1)
        seen = self.np_random.normal(self.looks[tuple(self.cell)], 0.3)
        return seen.astype(np.float32), 0.0, False, False, {}

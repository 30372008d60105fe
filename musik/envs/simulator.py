"""Any supported environment as batches of fixed-length episodes.

An episode that terminates or is truncated stays in an absorbing state that pays nothing. What a
vector environment emits for it afterwards belongs to a new episode and is never passed on.
"""

from collections import OrderedDict
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from musik.envs.block_mdp import BlockMDP
from musik.envs.source import EnvSource
from musik.envs.spaces import Spaces
from musik.errors import InputError, MusikError

_KEPT_SIZES = 12


class Step(NamedTuple):
    """What one action brought. Rows of episodes that had ended before it are zero."""

    observations: np.ndarray
    rewards: np.ndarray
    running: np.ndarray


def shard_sizes(source: EnvSource, episodes: int) -> list[int]:
    """How a collect is split. Random numbers are keyed by shard, so a change alters results."""
    size = 1024 if source.gym_spec is None else 128
    return [min(size, episodes - first) for first in range(0, episodes, size)]


class Simulator:
    """One problem instance, which runs exactly as many episodes as it is asked for."""

    def __init__(self, source: EnvSource, horizon: int, seed: int) -> None:
        self.source, self.horizon, self.seed = source, horizon, seed
        self._vectors: OrderedDict[int, VectorEnv] = OrderedDict()
        self._singles: list[gymnasium.Env] = []
        self._running = np.zeros(0, bool)
        self.steps = 0
        self.notes: set[str] = set()

    def _vector(self, size: int) -> VectorEnv:
        if size not in self._vectors:
            self._vectors[size] = self.source.make_vector(size, self.horizon, self.seed)
            if len(self._vectors) > _KEPT_SIZES:
                self._vectors.popitem(last=False)[1].close()
        self._vectors.move_to_end(size)
        return self._vectors[size]

    def prepare(self, size: int) -> Spaces:
        """Build what a batch of ``size`` needs, without starting an episode."""
        if self.source.gym_spec is None:
            env = self._vector(size)
            return Spaces.of(env.single_observation_space, env.single_action_space)
        self._singles += [self.source.make_single() for _ in range(size - len(self._singles))]
        return Spaces.of(self._singles[0].observation_space, self._singles[0].action_space)

    def known_mdp(self) -> BlockMDP | None:
        """The environment itself, for audits, if its latent dynamics are known."""
        env = self._vector(1) if self.source.gym_spec is None else None
        return env if isinstance(env, BlockMDP) else None

    def reset(self, size: int, spaces: Spaces, seed: int) -> np.ndarray:
        """Start ``size`` episodes and return their first observations."""
        if self.prepare(size) != spaces:
            raise InputError("the environment's spaces must be the same for every seed")
        self._spaces, self._running = spaces, np.ones(size, bool)
        if self.source.gym_spec is None:
            return spaces.encode(self._vector(size).reset(seed=seed)[0])
        return spaces.encode([self._singles[i].reset(seed=seed + i)[0] for i in range(size)])

    def step(self, actions: np.ndarray) -> Step:
        """Act in every episode. For one that ends now, the observation is its last."""
        running, spaces = self._running, self._spaces
        live = int(np.count_nonzero(running))
        self.steps += live
        step = self._step_vector if self.source.gym_spec is None else self._step_singles
        raw, rewards, ended = step(actions + spaces.first_action)
        rewards = np.asarray(rewards, np.float64).reshape(len(running))
        if live < len(running):
            rewards = np.where(running, rewards, 0.0)
            raw = np.array(raw)
            raw[~running] = spaces.first_symbol
        if not np.isfinite(rewards).all():
            raise MusikError("the environment returned a reward that is NaN or infinite")
        self._running = running & ~ended
        return Step(spaces.encode(raw), rewards, self._running)

    def _step_vector(self, actions: np.ndarray) -> tuple[Any, Any, np.ndarray]:
        env = self._vector(len(actions))
        raw, rewards, terminated, truncated, info = env.step(actions)
        ended = np.logical_or(terminated, truncated)
        if not ended.any():
            return raw, rewards, ended
        mode = env.metadata.get("autoreset_mode")
        finals = info.get("final_obs", info.get("final_observation"))
        if finals is not None or mode in (AutoresetMode.SAME_STEP, "SameStep"):
            raw = np.array(raw)  # These rows already show the next episode.
            for row in np.flatnonzero(ended):
                raw[row] = self._spaces.first_symbol if finals is None else finals[row]
        elif mode in (AutoresetMode.DISABLED, "Disabled") and (self._running & ~ended).any():
            raw, rewards = np.array(raw), np.array(rewards)
            env.reset(options={"reset_mask": ended.copy()})  # It would refuse the next step.
        return raw, rewards, ended

    def _step_singles(self, actions: np.ndarray) -> tuple[Any, Any, np.ndarray]:
        size, spaces = len(actions), self._spaces
        raw = np.zeros((size, *spaces.shape), np.int64 if spaces.symbols else np.float32)
        rewards, ended = np.zeros(size), np.zeros(size, bool)
        for row in np.flatnonzero(self._running).tolist():
            raw[row], reward, terminated, truncated, _ = self._singles[row].step(int(actions[row]))
            rewards[row], ended[row] = reward, terminated or truncated
        return raw, rewards, ended

    def close(self) -> None:
        """Release the environments."""
        while self._vectors:
            self._vectors.popitem()[1].close()
        while self._singles:
            self._singles.pop().close()

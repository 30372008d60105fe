"""A layered Block MDP with known latent dynamics, as a Gymnasium environment."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Discrete
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from musik.envs.emissions import Emission, Symbols
from musik.errors import InputError

PRECISION = 1e-12  # Relative, of dynamic programming in float64.


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The latent process, with H layers, S states a layer and A actions.

    Attributes:
        start: ``[S]``, the distribution of the first state.
        transitions: ``[H, S, A, S]``, the distribution of the next state.
        rewards: ``[H, S, A]``, the reward when one is paid.
        reward_chance: ``[H, S, A]`` or a number, the chance that it is paid.
    """

    start: np.ndarray
    transitions: np.ndarray
    rewards: np.ndarray
    reward_chance: np.ndarray | float = 1.0

    def __post_init__(self) -> None:
        shape, states = self.transitions.shape, len(self.start)
        if len(shape) != 4 or (shape[1], shape[3]) != (states, states):
            raise InputError(f"transitions must be [H, {states}, A, {states}], not {list(shape)}")
        if self.rewards.shape != shape[:3]:
            raise InputError(f"rewards must be {list(shape[:3])}, not {list(self.rewards.shape)}")
        for name, table in (("start", self.start), ("transitions", self.transitions)):
            if table.min() < 0 or not np.allclose(table.sum(-1), 1):
                raise InputError(f"{name} must hold probabilities that sum to 1")

    @cached_property
    def mean_rewards(self) -> np.ndarray:
        """``[H, S, A]``, the expected reward."""
        return self.rewards * self.reward_chance

    @cached_property
    def sampling_tables(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Cumulative transitions ``[H, S-1, S·A]``, then rewards and their chances ``[H, S·A]``."""
        horizon, states = self.rewards.shape[:2]
        cumulative = self.transitions.cumsum(-1).reshape(horizon, -1, states)[..., :-1]
        chance = np.broadcast_to(self.reward_chance, self.rewards.shape)
        return (
            np.ascontiguousarray(cumulative.transpose(0, 2, 1)),
            self.rewards.reshape(horizon, -1).astype(np.float64),
            chance.reshape(horizon, -1),
        )

    def best_occupancy(self) -> np.ndarray:
        """``[H, S]``, the largest chance with which any policy reaches each state."""
        return self._best_occupancy.copy()

    @cached_property
    def _best_occupancy(self) -> np.ndarray:
        states = len(self.start)
        # From each state of this layer, to each state of this or a later one.
        reach = np.eye(states)
        for transitions in self.transitions[-2::-1]:
            onward = transitions.reshape(-1, states) @ reach
            reach = np.hstack(
                [np.eye(states), onward.reshape(states, -1, reach.shape[1]).max(axis=1)]
            )
        return (self.start @ reach).reshape(-1, states)

    def optimal_return(self) -> tuple[float, bool]:
        """The largest expected return, and whether an optimal policy gets it in every episode."""
        value, best = np.zeros(len(self.start)), np.zeros(self.rewards.shape, bool)
        for layer in reversed(range(len(self.transitions))):
            q = self.mean_rewards[layer] + self.transitions[layer] @ value
            best[layer, np.arange(len(q)), q.argmax(axis=1)], value = True, q.max(axis=1)
        least, most = self.return_range(best)
        return float(self.start @ value), most - least <= PRECISION * max(abs(least), abs(most))

    def return_range(self, taken: np.ndarray | None = None) -> tuple[float, float]:
        """The least and the most that an episode can earn, by the actions ``taken[H, S, A]``."""
        chance = np.broadcast_to(self.reward_chance, self.rewards.shape)

        def largest(rewards: np.ndarray) -> float:
            luckiest = np.where(chance > 0, rewards, 0.0)
            luckiest = np.where(chance < 1, np.maximum(luckiest, 0.0), luckiest)
            luckiest = luckiest if taken is None else np.where(taken, luckiest, -np.inf)
            most = np.zeros(len(self.start))
            for paid, moves in zip(luckiest[::-1], self.transitions[::-1], strict=True):
                most = (paid + np.where(moves > 0, most, -np.inf).max(axis=2)).max(axis=1)
            return float(most[self.start > 0].max())

        rewards = self.rewards.astype(np.float64)
        return 0.0 - largest(-rewards), largest(rewards)


class BlockMDP(VectorEnv):
    """A vector environment with known dynamics. Its episodes all terminate after H actions.

    ``dynamics``, ``emission`` and ``states`` are for audits and tests; no learner reads them.
    """

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(self, num_envs: int, dynamics: Dynamics, emission: Emission) -> None:
        self.num_envs, self.dynamics, self.emission = num_envs, dynamics, emission
        self.horizon, _, self._actions = dynamics.rewards.shape
        self.single_observation_space = emission.space
        self.single_action_space = Discrete(self._actions)
        self.states = np.zeros(num_envs, np.int64)
        self._layer: int | None = None
        self._drift: Any = None

    @property
    def shows_layer(self) -> bool:
        """Whether its observations may depend on the layer."""
        return not (
            isinstance(self.emission, Symbols) or getattr(self.emission, "stationary", False)
        )

    @cached_property
    def timeless(self) -> bool:
        """Whether all layers are alike, so that the horizon is a mere time limit."""
        tables = self.dynamics.transitions, self.dynamics.mean_rewards
        return not self.shows_layer and all(np.array_equal(x, t[0]) for t in tables for x in t)

    # Batched spaces hold two arrays the size of a batch, and rollouts never need them.
    @cached_property
    def observation_space(self) -> gymnasium.Space:  # type: ignore[override]
        return batch_space(self.single_observation_space, self.num_envs)

    @cached_property
    def action_space(self) -> gymnasium.Space:  # type: ignore[override]
        return batch_space(self.single_action_space, self.num_envs)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        thresholds = self.dynamics.start.cumsum()[:-1]
        self.states = thresholds.searchsorted(self.np_random.random(self.num_envs), side="right")
        self._layer = 0
        observations, self._drift = self.emission.emit(0, self.states, self.np_random, None)
        return observations, {}

    def step(
        self, actions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        layer, never = self._layer, np.zeros(self.num_envs, bool)
        if layer is None:
            raise gymnasium.error.ResetNeeded("call reset() before step()")
        if layer == self.horizon:
            return self.reset()[0], np.zeros(self.num_envs), never, never.copy(), {}
        actions = np.asarray(actions)
        if (
            actions.shape != self.states.shape
            or actions.min() < 0
            or actions.max() >= self._actions
        ):
            raise ValueError(f"expected {self.num_envs} actions from 0 to {self._actions - 1}")

        cumulative, rewards, chance = self.dynamics.sampling_tables
        pair = self.states * self._actions + actions
        move, pay = self.np_random.random((2, self.num_envs))
        self.states = (cumulative[layer].take(pair, axis=1) <= move).sum(axis=0)
        paid = rewards[layer].take(pair) * (pay < chance[layer].take(pair))
        self._layer = layer = layer + 1
        observations, self._drift = self.emission.emit(
            layer, self.states, self.np_random, self._drift
        )
        return observations, paid, never | (layer == self.horizon), never, {}


class SingleBlockMDP(gymnasium.Env):
    """The one-episode form of a :class:`BlockMDP`."""

    def __init__(self, dynamics: Dynamics, emission: Emission) -> None:
        self._vector = BlockMDP(1, dynamics, emission)
        self.observation_space = self._vector.single_observation_space
        self.action_space = self._vector.single_action_space

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._vector.np_random = self.np_random
        return self._vector.reset()[0][0], {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observations, rewards, terminated, _, _ = self._vector.step(np.array([action]))
        return observations[0], float(rewards[0]), bool(terminated[0]), False, {}

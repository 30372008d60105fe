"""The latent dynamics of the built-in environments, each with its settings."""

from dataclasses import dataclass

import numpy as np

from musik.envs.block_mdp import Dynamics
from musik.envs.emissions import Emission, Pictures, RotatedOneHot, Symbols
from musik.errors import InputError
from musik.settings import setting


@dataclass(frozen=True)
class Problem:
    """A built-in environment's settings, from which instances are drawn."""

    def size(self) -> tuple[int, int]:
        """The number of states a layer and the number of actions."""
        raise NotImplementedError

    def layer_bytes(self, horizon: int) -> int:
        """Roughly what an instance's tables take for each layer."""
        states, actions = self.size()
        return 24 * states**2 * actions

    def draw(self, horizon: int, rng: np.random.Generator) -> tuple[Dynamics, Emission]:
        """An instance."""
        raise NotImplementedError


@dataclass(frozen=True)
class Coded(Problem):
    """A problem whose states are bare numbers, with a choice of how they are observed."""

    observations: str = setting(
        "rich", "Kind of observation", choices=("rich", "discrete", "image")
    )
    noise: float = setting(0.1, "Standard deviation of the observation noise", high=1000)
    rotation: str = setting(
        "hadamard", "Mixing matrix; `random` differs by layer", choices=("hadamard", "random")
    )
    distractors: int = setting(0, "Exogenous bits in a rich observation", high=1000)
    amplitude: float = setting(2.0, "A distractor is plus or minus this", high=1000)
    flip: float = setting(0.1, "Chance that a distractor flips at a step", high=1)

    def dynamics(self, horizon: int, rng: np.random.Generator) -> Dynamics:
        """Draw the latent process."""
        raise NotImplementedError

    def layer_bytes(self, horizon: int) -> int:
        width = 1 << (self.size()[0] + horizon + self.distractors).bit_length()
        return super().layer_bytes(horizon) + 4 * width**2 * (self.rotation == "random")

    def draw(self, horizon: int, rng: np.random.Generator) -> tuple[Dynamics, Emission]:
        if self.observations != "rich" and (self.distractors or self.rotation != "hadamard"):
            raise InputError("distractors and rotation apply only with observations=rich")
        dynamics, states = self.dynamics(horizon, rng), self.size()[0]
        if self.observations == "discrete":
            return dynamics, Symbols(states)
        if self.observations == "image":
            return dynamics, Pictures(states, horizon, self.noise, rng)
        return dynamics, RotatedOneHot(
            states,
            horizon,
            self.noise,
            rotation_seed=int(rng.integers(2**62)) if self.rotation == "random" else None,
            distractors=self.distractors,
            amplitude=self.amplitude,
            flip=self.flip,
        )


@dataclass(frozen=True)
class Lock(Coded):
    """Two good states, each with one secret action that stays good, and a bad state for ever."""

    actions: int = setting(10, "Number of actions", low=2, high=1000)
    anti_reward: float = setting(0.1, "Reward for leaving the good states", low=-1000, high=1000)
    anti_reward_chance: float = setting(0.5, "Chance that it is paid", high=1)

    def size(self) -> tuple[int, int]:
        return 3, self.actions

    def dynamics(self, horizon: int, rng: np.random.Generator) -> Dynamics:
        secret = rng.integers(self.actions, size=(horizon, 2))
        right = np.zeros((horizon, 3, self.actions), bool)
        right[:, :2] = secret[..., None] == np.arange(self.actions)
        either_good = np.array([0.5, 0.5, 0.0])
        transitions = np.where(right[..., None], either_good, [0.0, 0.0, 1.0])
        rewards = np.where(right, 0.0, self.anti_reward)
        rewards[:, 2] = 0
        rewards[-1, right[-1]] = 1
        return Dynamics(
            either_good, transitions, rewards, np.where(right, 1.0, self.anti_reward_chance)
        )


def _random_transitions(
    shape: tuple[int, ...], successors: int, rng: np.random.Generator
) -> np.ndarray:
    chosen = rng.random(shape).argsort(axis=-1) < successors
    weights = rng.exponential(size=shape) * chosen
    return weights / weights.sum(axis=-1, keepdims=True)


@dataclass(frozen=True)
class RandomMDP(Coded):
    """Each action leads to a few random states with random odds, and has a random mean reward."""

    states: int = setting(5, "Latent states a layer", low=2, high=100)
    actions: int = setting(3, "Number of actions", low=2, high=100)
    successors: int = setting(2, "States that one action can lead to", low=1, high=100)

    def size(self) -> tuple[int, int]:
        return self.states, self.actions

    def dynamics(self, horizon: int, rng: np.random.Generator) -> Dynamics:
        shape = (horizon, self.states, self.actions)
        transitions = _random_transitions((*shape, self.states), self.successors, rng)
        start = rng.dirichlet(np.full(self.states, 2.0))
        return Dynamics(start, transitions, np.ones(shape), rng.random(shape))


@dataclass(frozen=True)
class LowReach(RandomMDP):
    """A random MDP whose last three states are hard to reach, barely reachable and unreachable."""

    states: int = setting(6, "Latent states a layer", low=5, high=100)
    narrow: float = setting(0.2, "Chance that the one way into the hard state works", high=0.9)
    rare: float = setting(0.002, "Chance of straying into the barely reachable state", high=0.1)

    def dynamics(self, horizon: int, rng: np.random.Generator) -> Dynamics:
        shape, common = (horizon, self.states, self.actions), self.states - 3
        transitions = np.zeros((*shape, self.states))
        transitions[..., :common] = _random_transitions((*shape, common), self.successors, rng)
        way = (
            np.arange(horizon),
            rng.integers(common, size=horizon),
            rng.integers(shape[2], size=horizon),
        )
        transitions[way] *= 1 - self.narrow
        transitions[(*way, common)] = self.narrow
        transitions *= 1 - self.rare
        transitions[..., common + 1] = self.rare
        start = np.pad(np.full(common, 1 / common), (0, 3))
        return Dynamics(start, transitions, np.ones(shape), rng.random(shape))


@dataclass(frozen=True)
class NonComposable(Coded):
    """Chance picks a lane, and the way onward is to stay in whichever lane it picked.

    At even layers each action aims at a lane. Staying always works; a change of lane works with
    chance ``switch`` and otherwise ends in the dead state. At odd layers one secret action leads on
    to a random lane. The best policy for a given lane switches to it from all the others and so
    loses most episodes, which makes every such policy a poor prefix for the layer after.
    """

    lanes: int = setting(4, "Number of lanes, and of actions", low=2, high=50)
    switch: float = setting(0.2, "Chance that a change of lane works", high=1)

    def size(self) -> tuple[int, int]:
        return self.lanes + 1, self.lanes

    def dynamics(self, horizon: int, rng: np.random.Generator) -> Dynamics:
        dead = lanes = self.lanes
        transitions = np.zeros((horizon, lanes + 1, lanes, lanes + 1))
        for layer, lane in np.ndindex(horizon, lanes):
            action_for = rng.permutation(lanes)
            if layer % 2 == 0:
                works = np.where(np.arange(lanes) == lane, 1.0, self.switch)
                transitions[layer, lane, action_for, np.arange(lanes)] = works
            else:
                transitions[layer, lane, action_for[0], :lanes] = 1 / lanes
        survival = transitions.sum(axis=-1).clip(0, 1)
        transitions[..., dead] = 1 - survival
        rewards = np.zeros(survival.shape)
        rewards[-1] = survival[-1] > 1 - 1e-9
        return Dynamics(np.append(np.full(lanes, 1 / lanes), 0), transitions, rewards)

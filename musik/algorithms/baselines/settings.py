"""The baselines' hyperparameters. Names and defaults are Stable-Baselines3's, where it has them."""

from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, TypeVar

from musik.algorithms.baselines.inputs import Inputs
from musik.algorithms.settings import (
    NO_AUDIT,
    NO_LAYER_STATES,
    NO_PLANNER,
    Only,
    Settings,
    dense_bytes,
)
from musik.envs.spaces import Spaces
from musik.errors import InputError
from musik.settings import Condition, Range, setting

T = TypeVar("T")

_KEPT = 2  # Copies of a network beside those of training: in a snapshot, and in a policy.
_ENCODER_WIDTH = 128  # Of the hidden layers of E3B's encoder.
_FADE = "Lower the bonus linearly to 0, so that the last updates are for the reward"
_HIDDEN = Condition(
    "with a depth above 0, or in ppo-rnd", lambda s, _: s.depth or getattr(s, "rnd_coef", 0)
)
_BONUS = Condition("with an rnd_coef above 0", lambda s, _: s.rnd_coef)
_EPISODIC = Condition("with an e3b_coef above 0", lambda s, _: s.e3b_coef)


def _changed(parent: type, key: str, default: T, **changes: Any) -> T:
    """The setting ``key`` of ``parent``, with another default."""
    (inherited,) = (each for each in fields(parent) if each.name == key)
    return field(default=default, metadata=inherited.metadata | changes)


@dataclass(frozen=True)
class AgentSettings(Settings):
    """What all have."""

    ONLY: ClassVar[Only] = {**NO_PLANNER, **NO_LAYER_STATES, **NO_AUDIT}

    n_envs: int = setting(1, "Environments that are stepped side by side", low=1, high=128)
    width: int = setting(64, "Units in each hidden layer", low=1, high=4096, when=(_HIDDEN,))
    depth: int = setting(2, "Hidden layers, after any convolutions", high=16)
    gamma: float = setting(0.99, "Discount, in training only", high=1)
    see_layer: str = setting(
        "auto",
        "Give the network the layer too; `auto` does where a Block MDP hides that it matters",
        choices=("auto", "always", "never"),
        tune=["auto", "always"],
    )
    anneal: bool = setting(False, "Lower the learning rate, and PPO's clip range, linearly to 0")

    def layers_seen(self, horizon: int, hidden: bool) -> int:
        """The length of the layer's one-hot code among the inputs."""
        return horizon * (self.see_layer == "always" or (self.see_layer == "auto" and hidden))

    def largest_inputs(self, spaces: Spaces, horizon: int) -> Inputs:
        """Before any observation is seen: a grid may be no picture, and symbols hide the layer."""
        return Inputs(spaces, self.layers_seen(horizon, spaces.symbols > 0), len(spaces.shape) == 2)

    def network_bytes(self, spaces: Spaces, horizon: int, states: int) -> int:
        """Of two networks: an actor and a critic, or one and its target."""
        inputs, rows = self.largest_inputs(spaces, horizon), self.minibatch()
        sizes = inputs.features, *[self.width] * self.depth, spaces.actions
        return 2 * (dense_bytes(sizes, rows, _KEPT) + 8 * rows * inputs.width)

    def minibatch(self) -> int:
        """The most steps in one gradient."""
        raise NotImplementedError

    def kept_steps(self, most: int) -> int:
        """The steps that its buffer holds, in a trial of at ``most`` that many."""
        raise NotImplementedError


@dataclass(frozen=True)
class PpoSettings(AgentSettings):
    """Proximal policy optimisation (Schulman et al., 2017)."""

    learning_rate: float = setting(
        3e-4, "Adam's step size", high=1, tune=Range(1e-4, 1e-2, log=True)
    )
    n_steps: int = setting(
        2048,
        "Steps of each environment between updates",
        low=2,
        high=10**6,
        tune=[32, 128, 512, 2048],
    )
    batch_size: int = setting(64, "Steps in a minibatch", low=2)
    n_epochs: int = setting(10, "Passes over the steps in an update", low=1)
    gae_lambda: float = setting(
        0.95, "λ of the generalised advantage estimate", high=1, tune=[0.8, 0.9, 0.95]
    )
    clip_range: float = setting(0.2, "How far a probability ratio may stray from 1")
    ent_coef: float = setting(0.0, "Weight of the policy's entropy", tune=[0.0, 0.001, 0.01, 0.1])
    vf_coef: float = setting(0.5, "Weight of the value loss")
    deterministic: bool = setting(
        True, "Judge and save the likeliest action, and not a draw as in training"
    )

    def minibatch(self) -> int:
        return min(self.batch_size, self.n_steps * self.n_envs)

    def kept_steps(self, most: int) -> int:
        return self.n_steps * self.n_envs


@dataclass(frozen=True)
class RndSettings(PpoSettings):
    """PPO with the bonus of random network distillation (Burda et al., 2019)."""

    rnd_coef: float = setting(
        0.5, "Weight of the bonus, whose returns have unit spread", tune=Range(0.01, 2.0, log=True)
    )
    fade: bool = setting(True, _FADE, when=(_BONUS,))
    rnd_learning_rate: float = setting(
        1e-3, "Adam's step size for the predictor", high=1, when=(_BONUS,)
    )
    rnd_features: int = setting(
        64, "Outputs of the random network", low=1, high=4096, when=(_BONUS,)
    )

    def network_bytes(self, spaces: Spaces, horizon: int, states: int) -> int:
        inputs, rows = self.largest_inputs(spaces, horizon), self.n_steps * self.n_envs
        sizes = inputs.features, self.width, self.width, self.rnd_features
        own = 2 * dense_bytes(sizes, rows) + 16 * rows * inputs.width
        return own + super().network_bytes(spaces, horizon, states)


@dataclass(frozen=True)
class E3bSettings(PpoSettings):
    """PPO with the elliptical episodic bonus (Henaff et al., 2022)."""

    n_envs: int = _changed(PpoSettings, "n_envs", 16)
    n_steps: int = _changed(PpoSettings, "n_steps", 32, tune=[16, 32, 128])
    learning_rate: float = _changed(PpoSettings, "learning_rate", 1e-3)
    batch_size: int = _changed(PpoSettings, "batch_size", 256)
    n_epochs: int = _changed(PpoSettings, "n_epochs", 4)
    ent_coef: float = _changed(PpoSettings, "ent_coef", 0.01)
    e3b_coef: float = setting(
        0.05, "Weight of the bonus, whose returns have unit spread", tune=Range(0.01, 2.0, log=True)
    )
    fade: bool = setting(True, _FADE, when=(_EPISODIC,))
    e3b_ridge: float = setting(
        0.1, "λ, with which an episode's ellipse begins", low=1e-6, when=(_EPISODIC,)
    )
    e3b_learning_rate: float = setting(
        1e-3, "Adam's step size for the encoder", high=1, when=(_EPISODIC,)
    )
    e3b_features: int = setting(64, "Numbers in a code", low=2, high=1024, when=(_EPISODIC,))

    def network_bytes(self, spaces: Spaces, horizon: int, states: int) -> int:
        sizes = spaces.width, _ENCODER_WIDTH, self.e3b_features
        own = dense_bytes(sizes, 2 * self.minibatch()) + 24 * self.n_envs * self.e3b_features**2
        return own + super().network_bytes(spaces, horizon, states)


@dataclass(frozen=True)
class ReplaySettings(AgentSettings):
    """What the two forms of DQN share."""

    learning_rate: float = setting(
        1e-4, "Adam's step size", high=1, tune=Range(1e-4, 1e-2, log=True)
    )
    buffer_size: int = setting(1_000_000, "Most steps that are kept for replay", low=1)
    learning_starts: int = setting(100, "Steps before the first update")
    batch_size: int = setting(32, "Steps in a minibatch", low=1, high=10**6)
    train_freq: int = setting(
        4, "Steps of each environment between updates", low=1, tune=[1, 4, 16]
    )
    gradient_steps: int = setting(1, "Minibatches in an update", low=1)
    target_update_interval: int = setting(
        10_000, "Steps between copies to the target", low=1, tune=Range(10, 10_000, log=True)
    )

    def minibatch(self) -> int:
        return self.batch_size

    def kept_steps(self, most: int) -> int:
        return min(self.buffer_size, most + self.n_envs)


@dataclass(frozen=True)
class DqnSettings(ReplaySettings):
    """Deep Q-learning with ε-greedy exploration (Mnih et al., 2015)."""

    exploration_fraction: float = setting(
        0.1, "Part of the budget over which ε falls", high=1, tune=Range(0.05, 0.8, log=True)
    )
    exploration_final_eps: float = setting(0.05, "Where ε ends, having started at 1", high=1)

    def __post_init__(self) -> None:
        if not self.exploration_fraction:
            raise InputError("exploration_fraction: it takes a number above 0, and up to 1")


@dataclass(frozen=True)
class BootDqnSettings(ReplaySettings):
    """Bootstrapped DQN with randomised priors (Osband et al., 2018)."""

    learning_rate: float = _changed(ReplaySettings, "learning_rate", 1e-3)
    batch_size: int = _changed(ReplaySettings, "batch_size", 64)
    target_update_interval: int = _changed(
        ReplaySettings, "target_update_interval", 16, tune=Range(4, 1000, log=True)
    )
    members: int = setting(10, "Networks in the ensemble", low=1, high=1000)
    prior_scale: float = setting(
        5.0, "Weight of each member's fixed random network", tune=Range(0.5, 30.0, log=True)
    )
    mask_prob: float = setting(0.5, "Chance that a member learns from a step", low=1e-3, high=1)

    def network_bytes(self, spaces: Spaces, horizon: int, states: int) -> int:
        """The priors and targets have no gradients, and together take as much as the rest."""
        return self.members * super().network_bytes(spaces, horizon, states)

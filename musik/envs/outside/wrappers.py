"""Wrappers that falsify a result: by what they saw in earlier episodes, or by hiding a mask."""

import contextlib
import itertools
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import gymnasium
from gymnasium import ObservationWrapper, RewardWrapper
from gymnasium.vector import VectorObservationWrapper, VectorRewardWrapper

from musik.envs.actions import IGNORE_MASK, Actions
from musik.envs.outside import masks, state
from musik.envs.outside.episodes import Script, play
from musik.envs.outside.kinds import (
    chain_of,
    drifting_observations,
    is_passive,
    rescaled_rewards,
)
from musik.envs.simulator import Simulator
from musik.envs.spaces import Spaces
from musik.errors import InputError

# Added to each reward beneath the wrappers, in three plays of one script. Random actions may earn
# nothing, and no scale shows on 0. The middle one moves a running mean, variance or maximum.
_PROBES = (0.5, 100.0, 0.5)
_TRANSFORMS = RewardWrapper | ObservationWrapper | VectorRewardWrapper | VectorObservationWrapper
_WARM_UP_STEPS, _WARM_UP_SECONDS = 1100, 1.0


class _Tap:
    """Writes down what one layer returns, after adding ``probe`` to its rewards."""

    def __init__(self, layer: Any) -> None:
        self.layer, self.probe = layer, 0.0
        self.observations: list[state.Table] = []
        self.rewards: list[state.Table] = []
        self._step = layer.step

    def step(self, action: Any) -> Any:
        observation, reward, *rest = self._step(action)
        reward = reward + self.probe if self.probe else reward
        self.observations.append(state.Whole().add(observation))
        self.rewards.append(state.Whole().add(reward))
        return observation, reward, *rest


@contextlib.contextmanager
def _tapped(layers: list[Any]) -> Iterator[list[_Tap]]:
    taps, own = [_Tap(layer) for layer in layers], [vars(layer).get("step") for layer in layers]
    for tap in taps:
        tap.layer.step = tap.step
    try:
        yield taps
    finally:
        for layer, step in zip(layers, own, strict=True):
            vars(layer).pop("step") if step is None else setattr(layer, "step", step)


class _Seen(NamedTuple):
    """What one layer returned in an episode, and what it held afterwards."""

    observations: list[state.Table]
    rewards: list[state.Table]
    memory: state.Table


def _probed(
    simulator: Simulator, spaces: Spaces, script: Script, layers: list[Any], probe: float
) -> list[_Seen]:
    with _tapped(layers) as taps:
        taps[-1].probe = probe
        play(simulator, spaces, script)
    memories = [state.Walk(layers[place + 1 :]).add(layer) for place, layer in enumerate(layers)]
    return [_Seen(t.observations, t.rewards, m) for t, m in zip(taps, memories, strict=True)]


def _may_be_warming_up(wrapper: Any, first: _Seen, later: _Seen) -> bool:
    return isinstance(wrapper, _TRANSFORMS) and first.memory != later.memory


def _warm_up(simulator: Simulator, spaces: Spaces, script: Script, layers: list[Any]) -> None:
    """Some wrappers change nothing until they have gathered enough."""
    deadline, probes = time.process_time() + _WARM_UP_SECONDS, itertools.cycle(_PROBES)
    with _tapped(layers[-1:]) as (tap,):
        while simulator.steps < _WARM_UP_STEPS and time.process_time() < deadline:
            tap.probe = next(probes)
            play(simulator, spaces, script, keyed=False)


def refuse_drift(simulator: Simulator, spaces: Spaces, script: Script) -> None:
    """Refuse any wrapper whose rewards or observations depend on earlier episodes.

    A wrapper drifts if it has changed between two plays of a script, and returns something else
    although the layer beneath it returns the same.
    """
    layers = chain_of(simulator.env())
    depth = max((n for n, x in enumerate(layers[:-1]) if not is_passive(x)), default=-1) + 2
    layers = layers[:depth]
    try:
        first, _, last = (_probed(simulator, spaces, script, layers, x) for x in _PROBES)
        if any(map(_may_be_warming_up, layers[:-1], first, last)):
            _warm_up(simulator, spaces, script, layers)
            last = _probed(simulator, spaces, script, layers, _PROBES[0])
    except Exception:  # A wrapper may know which rewards to expect.
        return
    for wrapper, (outer, inner), (outer_later, inner_later) in zip(
        layers, itertools.pairwise(first), itertools.pairwise(last), strict=False
    ):
        if outer.memory == outer_later.memory or not inner.rewards:
            continue
        same_input = inner.observations == inner_later.observations
        if inner.rewards == inner_later.rewards and outer.rewards != outer_later.rewards:
            raise rescaled_rewards(wrapper)
        if same_input and outer.observations != outer_later.observations:
            raise drifting_observations(wrapper)


class HiddenMask(InputError):
    """A layer beneath the outermost gives a mask, and none is obeyed."""


def guard_masks(env: Any, spaces: Spaces) -> None:
    """From now on, ``env`` raises before any of its layers gets an action that it may forbid."""

    def before_step(layer: Any, mask: Any, action: Any) -> None:
        if mask is None:
            return
        if spaces.mask in (None, masks.IN_INFO) and outermost.mask is None:
            raise HiddenMask(f"a wrapper hides the mask of its {type(layer).__name__}")
        if isinstance(layer, gymnasium.Env) and spaces.mask and _forbids(layer, mask, action):
            raise InputError(
                f"its {type(layer).__name__} was given an action that its mask forbids, as a "
                "wrapper changes or repeats actions, and not the mask; give that wrapper an "
                f"action_masks() of its own, or {IGNORE_MASK}"
            )

    outermost, *inner = masks.watch(env)
    for each in inner:
        each.before_step = before_step


def _forbids(layer: gymnasium.Env, mask: Any, action: Any) -> bool:
    listed = Actions.of(layer.action_space)
    return not listed.allowed([mask])[0, listed.number(action)]

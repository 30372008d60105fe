"""From the wrappers between ``lab.make_env()`` and a model to the stages of its policy."""

import math
import sys
from collections.abc import Iterator, Mapping
from types import SimpleNamespace
from typing import Any

import gymnasium
import numpy as np
from gymnasium import wrappers
from stable_baselines3.common import vec_env
from stable_baselines3.common.monitor import Monitor

from musik.algorithms.interface import LabEnv
from musik.algorithms.sb3 import stages
from musik.algorithms.sb3.refusal import cannot_carry
from musik.algorithms.sb3.stages import LONE, Stage
from musik.envs.parts import parts_of
from musik.envs.spaces import Spaces

# These leave observations and actions as they are.
_BYSTANDERS = (
    *(Monitor, vec_env.VecMonitor, vec_env.VecCheckNan),
    *(wrappers.RecordEpisodeStatistics, wrappers.NormalizeReward, wrappers.TimeLimit),
    *(wrappers.OrderEnforcing, wrappers.PassiveEnvChecker),
)
_REMEDIES = {
    "NormalizeObservation": "use VecNormalize",
    "FrameStackObservation": "use VecFrameStack",
    "ActionMasker": "leave it out, since lab.make_env() has action_masks() already",
}


class Staged(gymnasium.Wrapper):
    """Shows observations through a stage without a memory, which the policy then keeps.

    With ``last``, reaching that layer ends the episode, and is no mere cut.
    """

    def __init__(
        self, env: gymnasium.Env, stage: Stage, space: gymnasium.Space, last: int | None = None
    ) -> None:
        super().__init__(env)
        self.stage, self.observation_space, self._last, self._layer = stage, space, last, 0

    def _shown(self, observation: Any) -> Any:
        return self.stage(observation[None], self._layer, {})[0]

    def reset(self, **options: Any) -> tuple[Any, dict[str, Any]]:
        self._layer = 0
        return self._shown(self.env.reset(**options)[0]), {}

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, _ = self.env.step(action)
        self._layer += 1
        terminated = terminated or self._layer == self._last
        return self._shown(observation), reward, terminated, truncated, {}

    def state_dict(self) -> dict[str, int]:
        """For a snapshot."""
        return {"layer": self._layer}

    def load_state_dict(self, state: dict[str, int]) -> None:
        """From :meth:`state_dict`."""
        self._layer = state["layer"]


def is_contrib(value: object, module: str, name: str) -> bool:
    """Whether ``value`` is of this class of sb3-contrib, which need not be installed."""
    return isinstance(value, getattr(sys.modules.get(f"sb3_contrib.{module}"), name, ()))


def _refused(wrapper: object) -> Exception:
    name = type(wrapper).__name__
    remedy = _REMEDIES.get(name, "wrap the environment that --env names instead")
    return cannot_carry(f"its wrapper {name} may change what it sees or does", remedy)


def _repeats_the_mask(masker: Any, actions: int) -> bool:
    """Whether an ``ActionMasker``'s function needs only ``action_masks()``, and returns that."""
    for mask in (np.arange(actions) % 2 == 0, np.arange(actions) % 2 == 1, np.ones(actions, bool)):
        env = SimpleNamespace(action_masks=mask.copy)
        env.unwrapped, env.get_wrapper_attr = env, vars(env).__getitem__
        try:
            if not np.array_equal(masker._action_mask_fn(env), mask):
                return False
        except Exception:
            return False
    return True


def _changes_only_rewards(kind: type[gymnasium.Wrapper]) -> bool:
    steps = gymnasium.Wrapper.step, gymnasium.RewardWrapper.step
    plain = kind.step in steps and kind.reset is gymnasium.Wrapper.reset
    return plain and not hasattr(kind, "action_masks")


def _single(env: Any, spaces: Spaces) -> Iterator[Stage]:
    kind = type(env)
    if not isinstance(env, gymnasium.Wrapper):
        if not isinstance(env, LabEnv):
            raise cannot_carry(
                f"it learned on a {kind.__name__}, whose episodes were not counted",
                "give it lab.make_env(raw=True)",
            )
        yield stages.View(spaces, env.raw)
        return
    yield from _single(env.env, spaces)
    layer: Any = env
    contrib = kind.__name__ if kind.__module__.startswith("sb3_contrib.") else None
    if kind is Staged:
        yield layer.stage
    elif kind is wrappers.FlattenObservation:
        yield stages.Flatten(parts_of(env.env.observation_space))
    elif contrib == "TimeFeatureWrapper":
        key = "observation" if isinstance(env.observation_space, gymnasium.spaces.Dict) else LONE
        steps = math.inf if layer._test_mode else layer._max_steps
        yield stages.TimeLeft(key, steps, str(layer.dtype))
    elif contrib == "ActionMasker" and _repeats_the_mask(env, spaces.actions):
        pass
    elif kind not in _BYSTANDERS and not _changes_only_rewards(kind):
        raise _refused(env)


def _normalise(env: Any) -> stages.Normalise:
    moments = env.obs_rms if isinstance(env.obs_rms, Mapping) else {LONE: env.obs_rms}
    means = {key: each.mean.copy() for key, each in moments.items()}
    spreads = {key: np.sqrt(each.var + env.epsilon) for key, each in moments.items()}
    return stages.Normalise(means, spreads, float(env.clip_obs))


def _stack(whole: Any) -> stages.Stack:
    parts = getattr(whole, "sub_stacked_observations", {LONE: whole})
    axes = {key: each.stack_dimension for key, each in parts.items()}
    dtypes = {key: str(each.stacked_obs.dtype) for key, each in parts.items()}
    return stages.Stack(whole.n_stack, axes, dtypes)


def stages_of(env: Any, spaces: Spaces) -> Iterator[Stage]:
    """For a model's vector environment, from the inside out."""
    kind = type(env)
    if kind is vec_env.DummyVecEnv:
        first, *others = (list(_single(each, spaces)) for each in env.envs)
        if any(other != first for other in others):
            raise cannot_carry("its environments are not wrapped alike")
        yield from first
        return
    if not isinstance(env, vec_env.VecEnvWrapper):
        raise cannot_carry(
            f"its environment is {'gone' if env is None else 'a ' + kind.__name__}",
            "give it lab.make_env(raw=True), alone or in a DummyVecEnv",
        )
    yield from stages_of(env.venv, spaces)
    layer: Any = env
    if kind is vec_env.VecNormalize:
        yield from [_normalise(env)] if layer.norm_obs else ()
    elif kind is vec_env.VecFrameStack:
        yield _stack(layer.stacked_obs)
    elif kind is vec_env.VecTransposeImage:
        keys = () if layer.skip else getattr(env, "image_space_keys", [LONE])
        yield stages.ChannelsFirst(tuple(keys))
    elif kind is vec_env.VecExtractDictObs:
        yield stages.Pick(layer.key)
    elif kind not in _BYSTANDERS:
        raise _refused(env)

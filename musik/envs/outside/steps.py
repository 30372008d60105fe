"""One interface over single and vector environments, which explains what it cannot accept."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium.spaces import Space
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorEnv

from musik.envs.spaces import Spaces, misfit, parts_of
from musik.errors import InputError

OLD_GYM = (
    "subclass gymnasium.Env, take reset(self, *, seed=None, options=None) and return (observation, "
    "info) from it, and return (observation, reward, terminated, truncated, info) from step; or "
    "wrap it with shimmy's GymV21CompatibilityV0"
)
_FOUR_VALUES = f"its step returns four values, as in old Gym; {OLD_GYM}"
_OLD_RESET = f"its reset takes no seed or returns no info, as in old Gym; {OLD_GYM}"


class Moved(NamedTuple):
    """The episodes that were running, after a step. Observations are ``Spaces.exact``'s."""

    observations: np.ndarray
    rewards: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray


def require_fit(space: Space, result: Any) -> Any:
    """``result``, unless a vector environment would alter its observation by storing it."""
    for part in parts_of(space):
        values = part.checked([part.pick(result[0])])
        if (
            not part.sizes
            and (np.abs(values.astype(part.dtype) - values.astype(float)) > 1e-3).any()
        ):
            raise misfit(part.dtype, f"{values.dtype} values that it cannot hold")
    return result


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    """Gymnasium's wrappers fail on these before we see the result."""
    try:
        yield
    except (TypeError, ValueError) as error:
        text = str(error)
        if "unpack (expected 5, got 4)" in text:
            raise InputError(_FOUR_VALUES) from error
        if "reset() got an unexpected keyword argument" in text:
            raise InputError(_OLD_RESET) from error
        if cast := re.search(r"Cannot cast .* from dtype\('(\w+)'\) to dtype\('(\w+)'\)", text):
            raise misfit(cast[2], cast[1]) from error
        raise


def _first(result: Any) -> Any:
    if not (isinstance(result, tuple | list) and len(result) == 2 and isinstance(result[1], dict)):
        raise InputError(_OLD_RESET)
    return result[0]


def _numbers(values: Any, count: int, what: str) -> np.ndarray:
    """One number for each episode. A one-element array will do for a number."""
    try:
        if isinstance(values, list) and not all(isinstance(x, int | float) for x in values):
            values = [float(np.asarray(x).item()) for x in values]
        return np.asarray(values, np.float64).reshape(count)
    except (TypeError, ValueError):
        raise InputError(
            f"its step must give one number as {what}, not {values[0]!r:.80}"
        ) from None


def _flags(terminated: Any, truncated: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    return _numbers(terminated, count, "terminated") != 0, _numbers(
        truncated, count, "truncated"
    ) != 0


class Singles:
    """Copies that each run one episode. One that has ended is not stepped again."""

    def __init__(self, envs: list[gymnasium.Env], spaces: Spaces) -> None:
        self.size, self._envs, self._spaces = len(envs), envs, spaces

    def reset(self, seed: int) -> np.ndarray:
        """Copy i gets ``seed + i``."""
        with _explained():
            first = [_first(env.reset(seed=seed + i)) for i, env in enumerate(self._envs)]
        return self._spaces.exact_each(first)

    def step(self, actions: np.ndarray, running: np.ndarray) -> Moved:
        """Step the ``running`` episodes."""
        pairs = zip(np.flatnonzero(running).tolist(), actions[running].tolist(), strict=True)
        with _explained():
            results = [self._envs[row].step(action) for row, action in pairs]
        if not isinstance(results[0], tuple | list) or len(results[0]) not in (4, 5):
            raise InputError(
                "its step must return (observation, reward, terminated, truncated, info)"
            )
        if any(len(result) == 4 for result in results):
            raise InputError(_FOUR_VALUES)
        observations, rewards, terminated, truncated, _ = map(list, zip(*results, strict=True))
        flags = _flags(terminated, truncated, len(results))
        paid = _numbers(rewards, len(results), "the reward")
        return Moved(self._spaces.exact_each(observations), paid, *flags)


class Vector:
    """A vector environment. What it emits for an episode after its end is never passed on."""

    def __init__(self, env: VectorEnv, spaces: Spaces) -> None:
        self.size, self._env, self._spaces = env.num_envs, env, spaces

    def _exact(self, observations: Any) -> np.ndarray:
        if isinstance(inner := self._env.unwrapped, SyncVectorEnv):
            for each in getattr(inner, "_env_obs", ()):
                require_fit(inner.single_observation_space, [each])
        return self._spaces.exact(observations)

    def reset(self, seed: int) -> np.ndarray:
        """Start all its episodes."""
        with _explained():
            return self._exact(_first(self._env.reset(seed=seed)))

    def step(self, actions: np.ndarray, running: np.ndarray) -> Moved:
        """Step all episodes, and return the ``running`` ones."""
        env = self._env
        with _explained():
            raw, rewards, terminated, truncated, info = env.step(actions)
        rows, rewards = self._exact(raw), _numbers(rewards, self.size, "the reward")
        terminated, truncated = _flags(terminated, truncated, self.size)
        if (ended := terminated | truncated).any():
            mode = env.metadata.get("autoreset_mode")
            finals = info.get("final_obs", info.get("final_observation"))
            if finals is not None or mode in (AutoresetMode.SAME_STEP, "SameStep"):
                rows = rows.copy()  # These rows already show the next episode.
                last = [finals[row] for row in np.flatnonzero(ended)] if finals is not None else []
                rows[ended] = self._spaces.exact_each(last) if last else 0
            elif mode in (AutoresetMode.DISABLED, "Disabled") and (running & ~ended).any():
                rows, rewards = rows.copy(), rewards.copy()
                env.reset(options={"reset_mask": ended.copy()})  # It would refuse the next step.
        moved = Moved(rows, rewards, terminated, truncated)
        return moved if running.all() else Moved(*(array[running] for array in moved))


class Tables(Vector):
    """A :class:`~musik.envs.BlockMDP`, whose steps need no checks and take less time than they."""

    def step(self, actions: np.ndarray, running: np.ndarray) -> Moved:
        observations, *rest, _ = self._env.step(actions)
        return Moved(self._spaces.exact(observations), *rest)

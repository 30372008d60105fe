"""One interface over single and vector environments, which explains what it cannot accept."""

import contextlib
import copy
import re
import traceback
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium.spaces import Space
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorEnv

from musik.arrays import as_array
from musik.envs.outside import masks
from musik.envs.outside.kinds import OLD_GYM
from musik.envs.parts import misfit, parts_of
from musik.envs.source import EnvSource
from musik.envs.spaces import Spaces
from musik.errors import InputError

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


def is_blank(observation: Any) -> bool:
    """Whether it is None, in whole or in part, as some are once the episode is over."""
    if isinstance(observation, dict | tuple):
        parts = observation.values() if isinstance(observation, dict) else observation
        return any(map(is_blank, parts))
    return observation is None


@contextlib.contextmanager
def _explained(env: Any = None) -> Iterator[None]:
    """Gymnasium's wrappers fail on these before we see the result."""
    try:
        yield
    except (TypeError, ValueError) as error:
        text = str(error)
        if "unpack (expected 5, got 4)" in text:
            raise InputError(_FOUR_VALUES) from error
        if "reset() got an unexpected keyword argument" in text:
            raise InputError(_OLD_RESET) from error
        if any(map(is_blank, getattr(env, "_env_obs", ()))) and _passed_through(
            error, "concatenate"
        ):
            raise misfit(env.single_observation_space, "None") from error
        if cast := re.search(r"Cannot cast .* from dtype\('(\w+)'\) to dtype\('(\w+)'\)", text):
            raise misfit(cast[2], cast[1]) from error
        raise


def _passed_through(error: BaseException, function: str) -> bool:
    return any(function in frame.name for frame in traceback.extract_tb(error.__traceback__))


def _first(result: Any) -> Any:
    if not (isinstance(result, tuple | list) and len(result) == 2 and isinstance(result[1], dict)):
        raise InputError(_OLD_RESET)
    return result


def _numbers(values: Any, count: int, what: str) -> np.ndarray:
    """One number for each episode. A one-element array or tensor will do for a number."""
    try:
        if (array := as_array(values)).dtype.kind in "biuf":
            return array.astype(np.float64, copy=False).reshape(count)
    except ValueError:  # Some may be numbers and some arrays.
        pass
    try:
        return np.array([float(as_array(x).item()) for x in values]).reshape(count)
    except (TypeError, ValueError):
        shown = values[0] if isinstance(values, tuple) else values
        raise InputError(f"its step must give one number as {what}, not {shown!r:.80}") from None


def _flags(terminated: Any, truncated: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    return _numbers(terminated, count, "terminated") != 0, _numbers(
        truncated, count, "truncated"
    ) != 0


def _own_info(info: Mapping[str, Any], row: int) -> dict[str, Any]:
    """One episode's part of a vector's ``info``, in which ``_key`` says who has ``key``."""
    own: dict[str, Any] = {}
    for key, values in info.items():
        if f"_{key}" in info and not info[f"_{key}"][row]:
            continue
        if isinstance(values, Mapping):
            own[key] = _own_info(values, row)
        elif isinstance(values, list | tuple) or getattr(values, "ndim", None):
            own[key] = copy.copy(values[row]) if row < len(values) else None
        else:
            own[key] = values
    return own


class Block:
    """Episodes that are stepped together. Actions are the learners' numbers.

    Attributes:
        allowed: ``[episode, action]``, as the masks are now. Without a mask it is None.
    """

    def __init__(self, size: int, spaces: Spaces, source: EnvSource) -> None:
        self.size, self._spaces, self._source = size, spaces, source
        self.allowed: Any = np.ones((size, spaces.actions), bool) if spaces.mask else None

    def _expect_no_mask(self, infos: Sequence[Any]) -> None:
        if self._source.action_mask is None:
            masks.expect_none(infos)

    def reset(self, seed: int | None) -> np.ndarray:
        """Start all its episodes."""
        raise NotImplementedError

    def infos(self) -> list[Any]:
        """Each episode's latest ``info``. One that has ended keeps its last."""
        raise NotImplementedError

    def step(self, actions: np.ndarray, running: np.ndarray) -> Moved:
        """Act, and return the episodes that were ``running``."""
        raise NotImplementedError


class Singles(Block):
    """Copies that each run one episode. One that has ended is not stepped again."""

    def __init__(self, envs: list[gymnasium.Env], spaces: Spaces, source: EnvSource) -> None:
        super().__init__(len(envs), spaces, source)
        self._envs, self._infos = envs, dict[int, Any]()

    def infos(self) -> list[Any]:
        return list(self._infos.values())

    def _exact(
        self, rows: list[int], seen: Sequence[Any], infos: Sequence[Any], over: np.ndarray
    ) -> np.ndarray:
        self._infos.update(zip(rows, infos, strict=True))
        if (mask := self._spaces.mask) is None:
            self._expect_no_mask(infos)
            return self._spaces.exact_each(seen)
        given = [
            None if ended else masks.read(mask, self._envs[row], observation, info)
            for row, observation, info, ended in zip(rows, seen, infos, over, strict=True)
        ]
        self.allowed[rows] = allowed = self._spaces.listed.allowed(given)
        return self._spaces.exact_each(seen, allowed)

    def reset(self, seed: int | None) -> np.ndarray:
        """Copy i gets ``seed + i``."""
        seeds = [None if seed is None else seed + i for i in range(self.size)]
        with _explained():
            first = [_first(env.reset(seed=s)) for env, s in zip(self._envs, seeds, strict=True)]
        self._starts, infos = zip(*first, strict=True)
        return self._exact(list(range(self.size)), self._starts, infos, np.zeros(self.size, bool))

    def step(self, actions: np.ndarray, running: np.ndarray) -> Moved:
        """An episode that ends without an observation shows its first one again."""
        rows, own = running.nonzero()[0].tolist(), self._spaces.listed.each(actions[running])
        own = list(map(int, own)) if self._source.int_actions else own
        with _explained():
            results = [self._envs[row].step(action) for row, action in zip(rows, own, strict=True)]
        if not isinstance(results[0], tuple | list) or len(results[0]) not in (4, 5):
            raise InputError(
                "its step must return (observation, reward, terminated, truncated, info)"
            )
        if 4 in map(len, results):
            raise InputError(_FOUR_VALUES)
        observations, rewards, terminated, truncated, infos = zip(*results, strict=True)
        flags = _flags(terminated, truncated, len(results))
        paid = _numbers(rewards, len(results), "the reward")
        seen, over = list(observations), flags[0] | flags[1]
        for place in over.nonzero()[0].tolist():
            if is_blank(seen[place]):
                seen[place] = self._starts[rows[place]]
        return Moved(self._exact(rows, seen, infos, over), paid, *flags)


class Vector(Block):
    """A vector environment. What it emits for an episode after its end is never passed on."""

    def __init__(self, env: VectorEnv, spaces: Spaces, source: EnvSource) -> None:
        super().__init__(env.num_envs, spaces, source)
        self._env, self._info, self._last_infos = env, dict[str, Any](), dict[int, Any]()

    def infos(self) -> list[Any]:
        last = self._last_infos
        return [last[n] if n in last else _own_info(self._info, n) for n in range(self.size)]

    def _allowed(self, observations: Any, info: Any) -> Any:
        if (mask := self._spaces.mask) is None:
            return self._expect_no_mask([info])
        given = masks.read(mask, self._env, observations, info)
        return self._spaces.listed.allowed_in_batch(given, self.size)

    def _exact(self, observations: Any, info: Any) -> np.ndarray:
        if isinstance(inner := self._env.unwrapped, SyncVectorEnv):
            for each in getattr(inner, "_env_obs", ()):
                require_fit(inner.single_observation_space, [each])
        self.allowed, self._info = self._allowed(observations, info), info
        return self._spaces.exact(observations, self.allowed)

    def reset(self, seed: int | None) -> np.ndarray:
        with _explained(self._env.unwrapped):
            return self._exact(*_first(self._env.reset(seed=seed)))

    def step(self, actions: np.ndarray, running: np.ndarray) -> Moved:
        """Every episode is stepped, as a vector has no way to leave one out."""
        env, spaces = self._env, self._spaces
        with _explained(env.unwrapped):
            raw, rewards, terminated, truncated, info = env.step(spaces.listed.batch(actions))
        rows, rewards = self._exact(raw, info), _numbers(rewards, self.size, "the reward")
        terminated, truncated = _flags(terminated, truncated, self.size)
        if (ended := terminated | truncated).any():
            for row in np.flatnonzero(ended & running).tolist():
                own = _own_info(info, row)
                self._last_infos[row] = own.get("final_info") or own
            mode = env.metadata.get("autoreset_mode")
            finals = info.get("final_obs", info.get("final_observation"))
            if finals is not None or mode in (AutoresetMode.SAME_STEP, "SameStep"):
                rows = rows.copy()  # These rows already show the next episode.
                last = [finals[row] for row in np.flatnonzero(ended)] if finals is not None else []
                shown = last and not any(map(is_blank, last))
                anything = np.ones((len(last), spaces.actions), bool) if spaces.mask else None
                rows[ended] = spaces.exact_each(last, anything) if shown else 0
            elif mode in (AutoresetMode.DISABLED, "Disabled") and (running & ~ended).any():
                rows, rewards = rows.copy(), rewards.copy()
                again = env.reset(options={"reset_mask": ended.copy()})  # Or it refuses to step.
                if spaces.mask:
                    self.allowed[ended] = self._allowed(*again)[ended]
        moved = Moved(rows, rewards, terminated, truncated)
        return moved if running.all() else Moved(*(array[running] for array in moved))


class Tables(Vector):
    """A :class:`~musik.envs.BlockMDP`, whose steps need no checks and take less time than they."""

    def step(self, actions: np.ndarray, running: np.ndarray) -> Moved:
        observations, rewards, over, never, _ = self._env.step(actions)
        flags = (never, over) if getattr(self._env, "timeless", False) else (over, never)
        return Moved(self._spaces.exact(observations), rewards, *flags)

"""Any supported environment as batches of fixed-length episodes.

An episode that terminates or is truncated stays in an absorbing state that pays nothing.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium.vector import SyncVectorEnv

from musik import seeding
from musik.envs.actions import IGNORE_MASK, permitted
from musik.envs.block_mdp import BlockMDP
from musik.envs.outside import generators, kinds
from musik.envs.outside.build import build
from musik.envs.outside.steps import Block, Moved, Singles, Tables, Vector
from musik.envs.outside.variables import Variables
from musik.envs.source import EnvSource, Form
from musik.envs.spaces import Spaces
from musik.errors import InputError, MusikError

MAX_PROCESSES = 8
_TABLES_SHARD = 1024
_UNSPLIT, _LEAST_SHARD, _SHARDS = 64, 8, 16
_BLURRED = (
    "some observations differ by too little for their size, and the learner's float32 makes them "
    "equal; subtract any large offset in the environment"
)


class Step(NamedTuple):
    """What one action brought. Rows of episodes that had ended before it are zero."""

    observations: np.ndarray
    rewards: np.ndarray
    running: np.ndarray


def shard_sizes(source: EnvSource, episodes: int) -> list[int]:
    """How a collect is split. Random numbers are keyed by shard, so a change alters results.

    A user's simulator may be slow, so its shards are small enough to occupy many workers. Their
    size is a power of two, as are the vector environments that are kept for them.
    """
    size = _TABLES_SHARD
    if source.form is not Form.TABLES:
        most = min(source.max_copies, MAX_PROCESSES if source.form is Form.PROCESS else 128)
        if source.form is Form.VECTOR:  # With the smaller vectors, they are twice as many.
            most = 1 << (source.max_copies + 1).bit_length() - 2
        size = _UNSPLIT if episodes < _UNSPLIT else max(episodes // _SHARDS, _LEAST_SHARD)
        size = min(1 << size.bit_length() - 1, most)
    return [min(size, episodes - first) for first in range(0, episodes, size)]


def spaces_of(env: Any) -> tuple[gymnasium.Space, gymnasium.Space]:
    """The observation and action spaces of one episode."""
    prefix = "" if isinstance(env, gymnasium.Env) else "single_"
    try:
        return getattr(env, f"{prefix}observation_space"), getattr(env, f"{prefix}action_space")
    except AttributeError as error:
        raise InputError(f"it has no {error.name}; set it in __init__") from None


def width_of(env: Any) -> int:
    """How many episodes it runs at once."""
    return 1 if isinstance(env, gymnasium.Env) else env.num_envs


class Simulator:
    """One problem instance, which runs exactly as many episodes as it is asked for.

    Attributes:
        observations: The latest, with a row for every episode.
        exact: The latest observations of the running episodes, in their own precision.
        terminated: Which of the episodes that took the latest step it ended, and did not cut short.
        notes: What the user should be told.
        first_start: If it ``remembers``, the :meth:`start_of` its first copy, or of its smallest
            vector, before that played any episode.
    """

    remembers = False

    def __init__(
        self, source: EnvSource, horizon: int, seed: int, make: Callable[[], Any] | None = None
    ) -> None:
        """``make`` gives a single environment, in place of the one that ``source`` names."""
        self.source, self.horizon, self.seed, self._make = source, horizon, seed, make
        self.steps = 0
        self.notes: set[str] = set()
        self.first_start: Variables | None = None
        self._remembered_width = math.inf
        self._built: dict[tuple[int, int], Any] = {}
        self._declared: Spaces | None = None

    def env(self, size: int = 1, copy: int = 0) -> Any:
        """An environment of ``size`` episodes. It is built once, and kept."""
        if (size, copy) not in self._built:
            if self.source.form is Form.TABLES and len(self._built) > 12:
                self.close()
            self._built[size, copy] = (
                self._make() if self._make else build(self.source, size, self.horizon, self.seed)
            )
        env = self._built[size, copy]
        # A plain SyncVectorEnv would only cast the observations, and step past an episode's end.
        return env.envs[0] if type(env) is SyncVectorEnv else env

    def spaces(self, size: int = 1) -> Spaces:
        """As the environment declares them."""
        self._declared = self._declared or Spaces.of(*spaces_of(self.env(size)), self.source.mask)
        return self._declared

    def known_mdp(self) -> BlockMDP | None:
        """The environment itself, for audits, if its latent dynamics are known."""
        env = self.env() if self.source.form in (Form.TABLES, Form.VECTOR) else None
        return env if isinstance(env, BlockMDP) and not self.source.mask else None

    def note_time_limit(self) -> None:
        """The environment cuts episodes short."""
        own = kinds.layers_of(next(iter(self._built.values())))[-1]
        key = "max_steps" if kinds.is_minigrid(own) else "max_episode_steps"
        remedy = (
            f"pass --env-arg {key}={self.horizon}" if self.source.gym_spec else "raise that limit"
        )
        self.notes.add(
            f"env {self.source.name}: its own time limit is below the horizon of {self.horizon}, "
            f"so episodes are truncated and earn nothing more; {remedy}, or lower the horizon"
        )

    def copies(self, size: int) -> list[Any]:
        """The environments that run ``size`` episodes between them."""
        if self.source.form is Form.TABLES:
            return [self.env(size)]
        if self.source.form is Form.VECTOR:
            return [self.env(1 << bit) for bit in range(size.bit_length()) if size >> bit & 1]
        return [self.env(1, copy) for copy in range(size)]

    def _narrow(self, parts: list[np.ndarray]) -> np.ndarray:
        self.exact = exact = parts[0] if len(parts) == 1 else np.concatenate(parts)
        rows = self._spaces.narrow(exact)
        if not self._spaces.symbols and not np.isfinite(rows).all():
            raise MusikError("the environment returned an observation that is NaN or infinite")
        if exact.ndim == 2 and exact.itemsize == 8 and np.abs(rows).max(initial=0) > 1e4:
            before, after = (np.diff(np.sort(x, axis=0), axis=0) for x in (exact, rows))
            if ((after == 0) & (before > 1e-3)).any():
                self.notes.add(f"env {self.source.name}: {_BLURRED}")
        self.observations = rows
        return rows

    def reset(self, size: int, spaces: Spaces, seed: int | None) -> np.ndarray:
        """Start ``size`` episodes and return their first observations."""
        if self.source.renewed:
            self.close()
        envs = self.copies(size)
        if self.remembers and (width := width_of(envs[0])) < self._remembered_width:
            self.first_start, self._remembered_width = self.start_of(envs[0]), width
        if self._declared is not spaces:
            if not spaces.matches(self.spaces(getattr(envs[0], "num_envs", 1))):
                raise InputError("the environment's spaces must be the same for every seed")
            self._declared = spaces
        self._spaces, self._running, self._layer = spaces, np.ones(size, bool), 0
        kind = Tables if self.source.form is Form.TABLES else Vector
        self._blocks: list[Block] = (
            [Singles(envs, spaces, self.source)]
            if isinstance(envs[0], gymnasium.Env)
            else [kind(env, spaces, self.source) for env in envs]
        )
        self._edges = [0, *itertools.accumulate(block.size for block in self._blocks)]
        if seed is None:
            return self._narrow([block.reset(None) for block in self._blocks])
        for number, env in enumerate(envs if self.source.reseeds else ()):
            generators.reseed(env, seed + number)
        starts = zip(self._blocks, self._edges, strict=False)
        return self._narrow([block.reset(seed + first) for block, first in starts])

    def start_of(self, env: Any) -> Variables:
        """The variables of ``env``, just after a reset with one fixed seed."""
        with seeding.seeded(0):
            if self.source.reseeds:
                generators.reseed(env, 0)
            env.reset(seed=0)
        return Variables(env)

    @property
    def running(self) -> np.ndarray:
        """Which episodes have not ended."""
        return self._running

    @property
    def allowed(self) -> np.ndarray:
        """``[episode, action]``, as the masks are now, if there are masks."""
        return np.concatenate([block.allowed for block in self._blocks])

    def info(self, key: str) -> list[Any]:
        """Each episode's latest ``info[key]``, or None. It is for judging, and for no learner."""
        infos = (info for block in self._blocks for info in block.infos())
        return [info.get(key) if isinstance(info, Mapping) else None for info in infos]

    def taken(self, actions: np.ndarray) -> np.ndarray:
        """What :meth:`step` would do for ``actions``: never anything that a mask forbids."""
        if not self._spaces.mask:
            return actions
        if not (allowed := self.allowed)[self._running].any(axis=1).all():
            raise InputError(
                f"its {self._spaces.mask} allows no action, in an episode that has not ended; end "
                f"the episode there, or {IGNORE_MASK}"
            )
        return permitted(actions, allowed)

    def step(self, actions: np.ndarray) -> Step:
        """Act in every episode. For one that ends now, the observation is its last."""
        running, actions = self._running, self.taken(actions)
        parts = [
            block.step(actions[first:end], running[first:end])
            for block, (first, end) in zip(
                self._blocks, itertools.pairwise(self._edges), strict=True
            )
            if running[first:end].any()
        ]
        moved = (
            parts[0] if len(parts) == 1 else Moved(*map(np.concatenate, zip(*parts, strict=True)))
        )
        rows, rewards, ended = (
            self._narrow([moved.observations]),
            moved.rewards,
            moved.terminated | moved.truncated,
        )
        self.steps, self._layer = self.steps + len(rewards), self._layer + 1
        self.terminated = moved.terminated
        if not np.isfinite(rewards).all():
            raise MusikError("the environment returned a reward that is NaN or infinite")
        if self._layer < self.horizon and (moved.truncated > moved.terminated).any():
            self.note_time_limit()
        if len(rewards) < len(running):
            rows, rewards, ended = (_spread(x, running) for x in (rows, rewards, ended))
        self.observations, self._running = rows, running & ~ended
        return Step(rows, rewards, self._running)

    def close(self) -> None:
        """Close every environment, even if one of them fails to."""
        if self.source.borrowed:
            self._built.clear()
        with contextlib.ExitStack() as stack:
            while self._built:
                stack.callback(self._built.popitem()[1].close)


def _spread(values: np.ndarray, running: np.ndarray) -> np.ndarray:
    every = np.zeros((len(running), *values.shape[1:]), values.dtype)
    every[running] = values
    return every

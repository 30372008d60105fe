"""Gymnasium environments for a learner that steps through its episodes, within its budget."""

import contextlib
import copy
import operator
import os
import threading
import time
import weakref
import zlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NoReturn

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Discrete

from musik import seeding
from musik.algorithms.interface import LabEnv
from musik.arrays import as_array
from musik.envs.simulator import MAX_PROCESSES, Simulator, Step, spaces_of
from musik.envs.source import MAX_COPIES, Form
from musik.errors import MusikError
from musik.trial.instance import Instance
from musik.trial.lab.ledger import Ledger
from musik.trial.lab.state import Unsaved
from musik.trial.naming import UNNAMED, named_states, never_named
from musik.trial.rollout import finite, step_with_reward

_ONE_PROCESS = (
    "an environment from make_env cannot be copied or used in another process, where its episodes "
    "would not be counted; call make_env again, and use DummyVecEnv or SyncVectorEnv"
)


class Unrepeatable(BaseException):
    """An episode in a snapshot went otherwise when played again, so the trial must restart."""


class Stepper:
    """Lends a simulator to each episode in progress.

    Where a process may hold only a few copies of the problem, there is one simulator, and the
    trial's evaluations need it too.

    Attributes:
        most: How many episodes may be in progress. One more displaces the oldest.
        resumable: Whether a new copy of the problem could go on where this one is.
        episodes, steps, seconds: What the learner's environments have taken so far.
    """

    def __init__(
        self,
        instance: Instance,
        own: Simulator,
        ledger: Ledger,
        report: Callable[[], None],
        between_episodes: Callable[[], None],
    ) -> None:
        """``own`` is the trial's simulator. ``report`` is called as each episode begins."""
        source = instance.source
        self._shared = source.max_copies < MAX_COPIES or source.borrowed or source.replays
        apart = MAX_PROCESSES if source.form is Form.PROCESS else MAX_COPIES // 2
        self.most = 1 if self._shared else apart
        self.episodes, self.steps, self.seconds = 0, 0, 0.0
        self.resumable = not (source.borrowed or source.replays)
        self._instance, self._own, self._ledger = instance, own, ledger
        self._report, self._between_episodes = report, between_episodes
        self._envs = weakref.WeakValueDictionary[int, "BudgetedEnv"]()
        self._paid: set[BudgetedEnv] = set()  # Their next step is set aside.
        self._simulators = [own] if self._shared else []
        self._free, self._lent = list(self._simulators), dict["BudgetedEnv", Simulator]()
        self._made, self._process, self._lock = 0, os.getpid(), threading.RLock()

    @property
    def occupied(self) -> bool:
        """Whether an evaluation now would spoil an episode in progress."""
        return self._shared and bool(self._lent)

    def make_env(self, raw: bool) -> "BudgetedEnv":
        """One more, with random numbers of its own."""
        self._check_process()
        self._made += 1
        space = copy.deepcopy(spaces_of(self._own.env())[0]) if raw else None
        self._envs[self._made] = env = BudgetedEnv(self._instance, self, self._made, space)
        known = self._own.known_mdp()
        env.raw, env.hides_layer = raw, bool(known and not (known.timeless or known.shows_layer))
        return env

    def _check_process(self) -> None:
        if os.getpid() != self._process:
            raise MusikError(_ONE_PROCESS)

    def lend(self, env: "BudgetedEnv") -> Simulator:
        """For the next episode of ``env``."""
        self._check_process()
        with self._lock:
            self.take_back(env)
            if len(self._lent) == self.most:
                self.take_back(next(iter(self._lent)))
            if not self._free:
                instance = self._instance
                self._free.append(Simulator(instance.source, instance.horizon, instance.seed))
                self._simulators += self._free
            self._lent[env] = self._free.pop()
            return self._lent[env]

    def lent_to(self, env: "BudgetedEnv") -> Simulator:
        """The simulator of an episode in progress."""
        self._check_process()
        if env not in self._lent:
            limit = f"{self.most} episodes" if self.most > 1 else "one episode"
            raise MusikError(
                f"env {self._instance.source.name} runs at most {limit} at a time, and another "
                "has taken the place of this one; finish it before the next reset or collect"
            )
        return self._lent[env]

    def take_back(self, env: "BudgetedEnv") -> None:
        """Its episode is over, or abandoned."""
        with self._lock:
            self._refund(env)
            if env in self._lent:
                self._free.append(self._lent.pop(env))
                self._between_episodes()

    def vacate(self) -> None:
        """Make way for whole episodes on the trial's simulator."""
        if self.occupied:
            env, simulator = self._lent.popitem()
            self._refund(env)
            self._free.append(simulator)

    def _refund(self, env: "BudgetedEnv") -> None:
        self._ledger.give_back(env in self._paid)
        self._paid.discard(env)

    def charge(self, env: "BudgetedEnv", first: bool) -> None:
        """Count the step that ``env`` is about to take, and its episode if it is the ``first``."""
        with self._lock:
            if first:
                self._ledger.begin_episode()
                self.episodes += 1
                self._report()
            self._paid.discard(env)
            self.steps, self._ledger.steps = self.steps + 1, self._ledger.steps + 1

    def visit(self, simulator: Simulator, layer: int) -> None:
        """Count the state at ``layer`` of an episode that has been charged."""
        if key := self._ledger.state_key:
            state = int(named_states(simulator, key)[0])
            self._ledger.visited |= {state} - {UNNAMED}
            if layer and not self._ledger.visited:
                raise never_named(key)

    def goes_on(self, env: "BudgetedEnv") -> bool:
        """Whether the budget has a next step for ``env``. No other can then take that away."""
        with self._lock:
            if paid := self._ledger.set_step_aside():
                self._paid.add(env)
            return paid

    def state(self) -> dict[str, Any]:
        """For a snapshot. An episode in progress is kept as its seed and its actions."""
        return {
            "counts": (self._made, self.episodes, self.steps, self.seconds),
            "envs": {number: env.state() for number, env in self._envs.items()},
            "lent": [env.number for env in self._lent],
            "notes": self._notes(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Bring the environments that have been made again to where :meth:`state` found them."""
        envs = dict(self._envs)
        for env in envs.values():
            env.close()
        untouched = seeding.global_states()
        for number in state["lent"]:
            if number in envs:
                envs[number].play_again(*state["envs"][number]["episode"])
        # An episode that draws from the global generators drew between the learner's own draws.
        if seeding.global_states() != untouched:
            raise Unrepeatable
        for number in envs.keys() & state["envs"].keys():
            envs[number].restore(state["envs"][number])
        self._paid = {env for env in self._lent if env.in_mid_episode}
        self._made, self.episodes, self.steps, self.seconds = state["counts"]
        self._own.notes |= state["notes"]

    def _notes(self) -> set[str]:
        return {note for simulator in (self._own, *self._simulators) for note in simulator.notes}

    def close(self) -> set[str]:
        """Returns what the user should be told about the environment."""
        self._lent.clear()
        for simulator in () if self._shared else self._simulators:
            with contextlib.suppress(Exception):  # A failed close changes no result.
                simulator.close()
        return self._notes()


class BudgetedEnv(LabEnv, Unsaved):
    """What ``lab.make_env()`` gives. It passes on nothing of the problem's ``info`` but a mask."""

    action_space: Discrete

    def __init__(
        self, instance: Instance, stepper: Stepper, number: int, raw: gymnasium.Space | None
    ) -> None:
        """``raw`` is the problem's own space, if observations are to be its own."""
        self._instance, self._stepper, spaces = instance, stepper, instance.spaces
        self.np_random = instance.rng("step", ("env", number))
        seen, taken = self.np_random.integers(2**62, size=2).tolist()
        low, high = (0, 1) if spaces.scale != 1 else (-np.inf, np.inf)
        self.observation_space = (
            Discrete(spaces.symbols, seed=seen)
            if spaces.symbols
            else Box(low, high, spaces.shape or (1,), np.float32, seed=seen)
        )
        if raw is not None:
            self.observation_space = raw
            raw.seed(seen)
        self.number, self.action_space = number, Discrete(spaces.actions, seed=taken)
        self._raw = None if raw is None else replace(spaces, origin=(), unit=())
        self._seed, self._actions, self._earned = 0, list[int](), 0.0
        self._layer: int | None = None  # None unless an episode is in progress.
        self._allowed = np.ones(spaces.actions, bool)

    def __reduce__(self) -> NoReturn:
        raise MusikError(_ONE_PROCESS)

    def _show(self, simulator: Simulator, rows: np.ndarray) -> tuple[Any, dict[str, Any]]:
        self._rows, spaces, info = rows, self._instance.spaces, {}
        if spaces.mask:
            self._allowed = simulator.allowed[0]
            info["action_mask"] = self._allowed.astype(np.int8)
        if self._raw:
            return _only(self._raw.decode(simulator.exact), self.observation_space), info
        if spaces.symbols:
            return rows[0], info
        return finite(rows).reshape(spaces.shape or (1,)).copy(), info

    def action_masks(self) -> np.ndarray:
        """Which actions are allowed now, as sb3-contrib asks for them."""
        return self._allowed.copy()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """It costs nothing. A ``seed`` is mixed with the trial's, and ``options`` are ignored."""
        if seed is not None:
            self.np_random = self._instance.rng("step", ("seed", seed))
        return self._begin(int(self.np_random.integers(2**31 - 1)))

    def _begin(self, seed: int) -> tuple[Any, dict[str, Any]]:
        simulator, began = self._stepper.lend(self), time.perf_counter()
        rows = simulator.reset(1, self._instance.spaces, seed)
        self._layer, self._seed, self._actions, self._earned = 0, seed, [], 0.0
        self._stepper.seconds += time.perf_counter() - began
        return self._show(simulator, rows)

    def _number(self, action: Any) -> int:
        try:
            number = operator.index(as_array(action).item())
        except (TypeError, ValueError):
            number = -1
        if not 0 <= number < self._instance.spaces.actions:
            raise MusikError(
                f"step takes a whole number from 0 to {self.action_space.n - 1}, not {action!r:.80}"
            )
        return number

    def _take(self, simulator: Simulator, action: int) -> Step:
        layer = len(self._actions)
        moved = step_with_reward(self._instance, simulator, self._rows, np.array([action]), layer)
        self._actions.append(action)
        self._earned += float(moved.rewards[0])
        return moved

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """An episode's first step charges it, or raises :class:`~musik.errors.BudgetSpent`."""
        instance, stepper, layer = self._instance, self._stepper, self._layer
        if layer is None:
            raise gymnasium.error.ResetNeeded("no episode is in progress; call reset() first")
        simulator, number = stepper.lent_to(self), self._number(action)
        stepper.charge(self, first=not layer)
        if not layer:
            stepper.visit(simulator, 0)
        began, self._layer = time.perf_counter(), None  # An error in the step ends the episode.
        moved = self._take(simulator, number)
        observation, info = self._show(simulator, moved.observations)
        stepper.visit(simulator, layer + 1)
        stepper.seconds += time.perf_counter() - began

        terminated = bool(simulator.terminated[0])
        truncated = layer + 1 == instance.horizon or not (terminated or moved.running[0])
        truncated = truncated or not (terminated or stepper.goes_on(self))
        if terminated or truncated:
            stepper.take_back(self)
        else:
            self._layer = layer + 1
        return observation, float(moved.rewards[0]), terminated, truncated, info

    def close(self) -> None:
        """Abandon any episode in progress."""
        self._layer = None
        self._stepper.take_back(self)

    @property
    def in_mid_episode(self) -> bool:
        """Whether its episode has taken a step, and has more to take."""
        return bool(self._layer)

    def _generators(self) -> list[np.random.BitGenerator]:
        owners: Any = self, self.action_space, self.observation_space
        return [owner.np_random.bit_generator for owner in owners]

    def _reached(self) -> tuple[int, float]:
        return zlib.crc32(self._rows.tobytes()), self._earned

    def state(self) -> dict[str, Any]:
        """For a snapshot."""
        episode = self._seed, self._actions, None if self._layer is None else self._reached()
        return {"episode": episode, "generators": [each.state for each in self._generators()]}

    def play_again(self, seed: int, actions: list[int], reached: tuple[int, float]) -> None:
        """Bring back an episode in progress. Its steps have been counted already."""
        self._begin(seed)
        simulator = self._stepper.lent_to(self)
        for action in actions:
            self._show(simulator, self._take(simulator, action).observations)
            if not simulator.running[0]:
                raise Unrepeatable
        self._layer = len(actions)
        if self._reached() != reached:
            raise Unrepeatable

    def restore(self, state: dict[str, Any]) -> None:
        """Its generators, from :meth:`state`."""
        for generator, saved in zip(self._generators(), state["generators"], strict=True):
            generator.state = saved


def _only(batch: Any, space: gymnasium.Space) -> Any:
    """The one observation of a ``batch``, in the types of its ``space``."""
    if isinstance(space, gymnasium.spaces.Dict):
        return {key: _only(batch[key], inner) for key, inner in space.items()}
    if isinstance(space, gymnasium.spaces.Tuple):
        return tuple(map(_only, batch, space))
    return batch.astype(space.dtype)[0]

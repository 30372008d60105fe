"""Trying an environment before it is used. These few episodes never reach a learner."""

import contextlib
import dataclasses
import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from musik import seeding
from musik.envs import builtin
from musik.envs.outside import generators
from musik.envs.outside.build import identify
from musik.envs.simulator import Simulator
from musik.envs.source import EnvSource
from musik.envs.spaces import Spaces
from musik.errors import MusikError

_STEPS = 8
_FIX = "call super().reset(seed=seed), and draw from self.np_random"


@dataclass(frozen=True)
class Survey:
    """What was found. ``seeds`` is None if the environment honours them, or else a warning."""

    source: EnvSource
    spaces: Spaces
    seeds: str | None = None
    notes: frozenset[str] = frozenset()
    steps_per_second: float = 0.0


class _Episode(NamedTuple):
    observations: np.ndarray
    rewards: list[float]
    generators: dict[str, str]

    def shows(self) -> Any:
        return self.observations.tobytes(), self.rewards


def declared(source: EnvSource, horizon: int, seed: int) -> Survey:
    """What can be told without starting an episode."""
    source = source if source.name in builtin.PROBLEMS else identify(source, horizon, seed)
    with contextlib.closing(Simulator(source, horizon, seed)) as simulator:
        spaces, env = simulator.spaces(), simulator.env()
        while isinstance(env, gymnasium.Wrapper):
            if isinstance(env, gymnasium.wrappers.TimeLimit) and env._max_episode_steps < horizon:
                simulator.note_time_limit()
            env = env.env
        return Survey(source, spaces, notes=frozenset(simulator.notes))


def _play(simulator: Simulator, spaces: Spaces, seed: int, actions: np.ndarray) -> _Episode:
    with seeding.seeded(seed):
        simulator.reset(1, spaces, seed)
        seen, rewards = [simulator.exact.copy()], []
        for action in actions:
            step = simulator.step(action)
            seen.append(simulator.exact.copy())
            rewards.append(float(step.rewards[0]))
            if not step.running[0]:
                break
    if not np.isfinite(np.concatenate(seen)).all():
        raise MusikError("the environment returned an observation that is NaN or infinite")
    states = {k: seeding.state_of(v) for k, v in generators.find(simulator.env()).items()}
    return _Episode(np.concatenate(seen), rewards, states)


def tried(found: Survey, horizon: int, seed: int, steps: int = _STEPS) -> Survey:
    """``found``, after two fresh copies have played the same seeds, one a turn behind the other.

    If seeds are honoured, episodes of one seed agree. If the copies replay one stream of their
    own, episodes of one turn agree instead.
    """
    source, steps = found.source, min(horizon, steps)
    actions = np.random.default_rng(0).integers(found.spaces.actions, size=(steps, 1))
    count, copies, notes = int(np.clip(48 // steps, 4, 12)), [], set(found.notes)
    for lead in (0, 1):
        with contextlib.closing(Simulator(source, horizon, seed)) as simulator:
            simulator.env()
            began = time.perf_counter()
            copies.append([_play(simulator, found.spaces, lead + n, actions) for n in range(count)])
            speed = simulator.steps / (time.perf_counter() - began)
            notes |= simulator.notes
    same_seed = list(zip(copies[0][1:], copies[1], strict=False))

    unseeded = sorted(
        {k for a, b in same_seed for k, v in a.generators.items() if b.generators.get(k) != v}
    )
    warning = found.seeds
    if unseeded and not source.reseeds:
        names = ", ".join(unseeded).replace("._np_random", ".np_random")
        warning = f"it ignores its reset seed in {names}, so MusIK seeds that at each reset; {_FIX}"
        again = dataclasses.replace(
            found, source=dataclasses.replace(source, reseeds=True), seeds=warning
        )
        return tried(again, horizon, seed, steps)
    if any(a.shows() != b.shows() for a, b in same_seed):
        warning = (
            "it ignores its reset seed, or keeps something from one episode to the next, so rows "
            f"will differ from run to run; {_FIX}"
        )
        if all(a.shows() == b.shows() for a, b in zip(*copies, strict=True)):
            source = dataclasses.replace(source, replays=True)
            warning += ". Its copies all replay the same episodes, so only one copy is evaluated"
    spaces = found.spaces.fitted_to(np.concatenate([e.observations for c in copies for e in c]))
    return Survey(source, spaces, warning, frozenset(notes), speed)

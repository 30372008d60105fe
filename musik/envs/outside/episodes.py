"""Scripted episodes, for the checks to compare. They never reach a learner."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from musik import seeding
from musik.envs.outside import generators
from musik.envs.simulator import Simulator
from musik.envs.spaces import Spaces

SHORT = 8
_LONG = 32  # One episode goes further, for what shows only later.
_SCRIPTS = 6


class Script(NamedTuple):
    """A reset's seed, and ``[step, 2]`` actions: for one copy, and for another beside it."""

    seed: int
    actions: Any


class Episode(NamedTuple):
    """What one copy did.

    Attributes:
        observations: As ``Spaces.exact`` gives them.
        masks: One for each observation at which it acted.
    """

    observations: np.ndarray
    rewards: list[float]
    masks: list[bytes]

    @property
    def mark(self) -> tuple[Any, ...]:
        """Equal for episodes that are alike."""
        return self.observations.tobytes(), self.rewards, self.masks


def agree(one: list[Episode], other: list[Episode]) -> bool:
    """Whether they are alike, pair by pair."""
    return all(a.mark == b.mark for a, b in zip(one, other, strict=True))


def scripts(spaces: Spaces, horizon: int) -> list[Script]:
    """Random actions, and then both copies repeating one, which takes a shared state furthest.

    The first random actions are dealt in turn, since a wrong one often ends the episode.
    """
    rng, made = np.random.default_rng(1), []
    firsts = rng.permutation(min(spaces.actions, 2**16))
    for number in range(_SCRIPTS):
        actions = rng.integers(spaces.actions, size=(min(horizon, SHORT if number else _LONG), 2))
        actions[0] = firsts.take([number, number + 1], mode="wrap")
        made.append(Script(number, actions))
    for number, action in enumerate([0, spaces.actions - 1], _SCRIPTS):
        made.append(Script(number, np.full((min(horizon, SHORT), 2), action)))
    return made


def play(
    simulator: Simulator,
    spaces: Spaces,
    script: Script,
    size: int = 1,
    keyed: bool = True,
    *,
    step_key: int | None = None,
    seeds_reset: bool = True,
    started: Callable[[], None] = lambda: None,
) -> Episode:
    """The first of ``size`` episodes.

    If ``keyed``, all generators are seeded before each call. The copy then
    draws the same numbers in company as alone, even from a generator that both use.
    A ``step_key`` takes the place of the script's seed in the steps. ``started`` is called after
    the reset.
    """
    own = list[Any]()

    def prepare(step: int) -> None:
        if keyed:
            if step <= 1:  # A reset may replace them.
                own[:] = generators.find(simulator.copies(size)[0]).values()
            key = step_key if step and step_key is not None else script.seed
            seeding.seed_globals(key := key + (step << 32))
            generators.reseed_all(own, key)

    masks = []
    with seeding.seeded(script.seed):
        prepare(0)
        simulator.reset(size, spaces, script.seed if seeds_reset else None)
        started()
        seen, rewards = [simulator.exact[:1].copy()], []
        for number, actions in enumerate(script.actions, 1):
            masks.append(simulator.allowed[0].tobytes() if spaces.mask else b"")
            prepare(number)
            step = simulator.step(actions[:size])
            seen.append(simulator.exact[:1].copy())
            rewards.append(float(step.rewards[0]))
            if not step.running[0]:
                break
    return Episode(np.concatenate(seen), rewards, masks)

"""Scripted episodes, for the checks to compare. They never reach a learner."""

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
    actions: np.ndarray


class Episode(NamedTuple):
    """What one copy did.

    Attributes:
        observations: As ``Spaces.exact`` gives them.
        masks: One for each observation at which it acted.
        mark: Equal for episodes that are alike.
    """

    observations: np.ndarray
    masks: list[bytes]
    mark: tuple[Any, ...]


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
    company: bool = False,
    keyed: bool = True,
) -> Episode:
    """The first copy's episode.

    If ``keyed``, all generators are seeded before each call. The copy then
    draws the same numbers in ``company`` as alone, even from a generator that both use.
    """
    size, own = 1 + company, list[Any]()

    def prepare(step: int) -> None:
        if keyed:
            if step <= 1:  # A reset may replace them.
                own[:] = generators.find(simulator.copies(1)[0]).values()
            seeding.seed_globals(key := script.seed + (step << 32))
            generators.reseed_all(own, key)

    masks = []
    with seeding.seeded(script.seed):
        prepare(0)
        simulator.reset(size, spaces, script.seed)
        seen, rewards = [simulator.exact[:1].copy()], []
        for number, actions in enumerate(script.actions, 1):
            masks.append(simulator.allowed[0].tobytes() if spaces.mask else b"")
            prepare(number)
            step = simulator.step(actions[:size])
            seen.append(simulator.exact[:1].copy())
            rewards.append(float(step.rewards[0]))
            if not step.running[0]:
                break
    observations = np.concatenate(seen)
    return Episode(observations, masks, (observations.tobytes(), rewards, masks))

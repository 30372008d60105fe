"""Whether an episode depends on those before it.

A return is the mean over independent episodes. There is no such thing if ``reset`` leaves something
of the last episode in place, and seeded episodes do not show it if a seed restarts a sequence.
"""

import contextlib
import functools
import itertools
import random
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

import numpy as np

from musik import seeding
from musik.envs.outside import generators
from musik.envs.outside.episodes import SHORT, Episode, Script, play
from musik.envs.outside.variables import Variables
from musik.envs.simulator import Simulator, width_of
from musik.envs.spaces import Spaces
from musik.errors import InputError

# An entry that is merely random passes for a difference in so many pairs less than once in 10⁹.
_PAIRS = 16
_UNSEEDED = 10  # Episodes after a seeded one, in which a sequence should move on.
_POLICY_SEEDS = 3
_NAMES_SHOWN = 3


class Carried(NamedTuple):
    """What an environment's reset leaves in place.

    Attributes:
        decisive: The variables that an episode was seen to depend on.
        renewable: Whether a new copy for each episode is the remedy. It is not where the copies
            share them, or where they move on whatever is done, as a place in a list of cases does.
    """

    decisive: tuple[str, ...] = ()
    renewable: bool = False


def listed(names: Collection[str]) -> str:
    """A few names of variables, for a message."""
    return ", ".join(sorted(names)[:_NAMES_SHOWN]) + ", …" * (len(names) > _NAMES_SHOWN)


def keeps_state(names: Collection[str]) -> str:
    """Why no return is given, where episodes depend on the variables ``names``."""
    return (
        f"it keeps state between episodes, in {listed(names)}, so a return would count what "
        "earlier episodes did. Make reset restore that, and draw whatever should vary from "
        "self.np_random"
    )


def _entries(episode: Episode, steps: int) -> np.ndarray:
    """``[step, entry]``: the reward and the observation, or infinity once the episode is over."""
    seen = episode.observations.reshape(len(episode.observations), -1)
    entries = np.full((steps + 1, 1 + seen.shape[1]), np.inf)
    entries[: len(seen)] = np.c_[[0.0, *episode.rewards], seen]
    return entries


def _always_differ(
    control: Callable[[int], np.ndarray], treated: Callable[[int], np.ndarray]
) -> bool:
    """Whether some entry has one value in every ``control`` episode, and in no ``treated`` one.

    Each takes the number of the pair. They play in random order, so no hidden cycle lines up.
    """
    rng, usual, differing = np.random.default_rng(0), None, np.array(True)
    for pair in range(_PAIRS):
        order = [control, treated][:: rng.choice([1, -1])]
        entries = {each: each(pair) for each in order}
        usual = entries[control] if usual is None else usual
        differing = differing & (entries[control] == usual) & (entries[treated] != usual)
        if not differing.any():
            return False
    return True


def _matter(
    run: Callable[[], np.ndarray], first: Variables, later: Variables, names: Collection[str]
) -> bool:
    """Whether what ``run`` gives changes when only these variables do."""

    def starting_from(snapshot: Variables, _: int) -> np.ndarray:
        first.rewind()
        snapshot.restore(names)
        return run()

    with contextlib.suppress(Exception):  # They may have to agree with state that is out of reach.
        control, treated = (functools.partial(starting_from, each) for each in (first, later))
        return bool(names) and _always_differ(control, treated)
    return False


def _decisive(
    run: Callable[[], np.ndarray], first: Variables, later: Variables, suspects: Collection[str]
) -> tuple[str, ...]:
    """The variables by which ``run`` gives something else ``later`` than at ``first``, if any.

    They are set as they were at the one time, or at the other. That tells them from noise which no
    seed fixes. Only those among the ``suspects`` are named, if that can be done.
    """
    changed = first.differences(later)
    if not _matter(run, first, later, changed):
        return ()
    likely = sorted(changed.intersection(suspects))
    alone = ([name] for name in likely[:_PAIRS] if _matter(run, first, later, [name]))
    return tuple(next(alone, likely or sorted(changed)))


def _follow_actions(
    simulator: Simulator, spaces: Spaces, scripts: list[Script], first: Variables
) -> set[str]:
    """The variables that differ after equally many steps from ``first``, by what was done."""
    ends: dict[int, Variables] = {}
    found = set()
    for script, steps in itertools.product(scripts, (1, SHORT)):
        first.rewind()
        taken = len(play(simulator, spaces, Script(0, script.actions[:steps])).rewards)
        end = Variables(first.env)
        found |= ends.setdefault(taken, end).differences(end)
    return found


def _shared(simulator: Simulator, new: Variables, later: Variables) -> set[str]:
    """The variables that a copy which is built ``later`` does not have as the ``new`` one had."""
    later.rewind()
    simulator.close()
    return new.differences(Variables(simulator.env()))


def carried(simulator: Simulator, spaces: Spaces, scripts: list[Script]) -> Carried:
    """What outlasts a reset in the new copy that ``simulator`` has, and whether it matters."""
    env, scripts = simulator.env(), [script._replace(seed=0) for script in scripts]
    starts: list[Variables] = []

    def played(script: Script) -> tuple[Variables, Episode]:
        before = Variables(env)
        return before, play(
            simulator, spaces, script, started=lambda: starts.append(Variables(env))
        )

    def entries(script: Script) -> np.ndarray:
        return _entries(play(simulator, spaces, script), len(script.actions))

    once = [played(script) for script in scripts]
    played(Script(0, scripts[0].actions[:0]))
    lingering = tuple(sorted(set().union(*map(starts[0].differences, starts[1:]))))
    if not lingering:
        return Carried()
    again = [played(script) for script in scripts[::-1]][::-1]
    for script, (first, episode), (later, repeat) in zip(scripts, once, again, strict=True):
        run = functools.partial(entries, script)
        if episode.mark != repeat.mark and (names := _decisive(run, first, later, lingering)):
            new = once[0][0]
            moving_on = set(lingering) - _follow_actions(simulator, spaces, scripts, new)
            if _matter(run, first, later, moving_on):
                return Carried(names)
            return Carried(names, _shared(simulator, new, later).isdisjoint(names))
    return Carried()


def carried_so_far(
    simulator: Simulator, spaces: Spaces, acting: Callable[[int], Iterator[np.ndarray]]
) -> tuple[str, ...]:
    """The variables that a trial's episodes have changed, and on which a policy's episodes depend.

    The checks' few random episodes may never get far enough to change them, or for that to matter.
    ``acting(size)`` gives the policy's actions for so many episodes, step by step.
    """
    if (first := simulator.first_start) is None:
        return ()
    size, later = width_of(first.env), simulator.start_of(first.env)

    def entries(script: Script) -> np.ndarray:
        return _entries(play(simulator, spaces, script, size), simulator.horizon)

    lingering, names = first.differences(later), tuple[str, ...]()
    for number in range(_POLICY_SEEDS if lingering else 0):
        actions, kept = itertools.tee(acting(size))
        steps = len(play(simulator, spaces, Script(number, actions), size).rewards)
        script = Script(number, list(itertools.islice(kept, steps)))
        names = _decisive(functools.partial(entries, script), first, later, lingering)
        later.rewind()
        if names:
            break
    return names


def seeded_alike(simulator: Simulator, spaces: Spaces) -> list[str]:
    """The generators that every reset puts in one state, whatever its seed."""
    states: list[dict[str, str]] = []

    def look() -> None:
        own = generators.find(simulator.env()) | {"numpy.random": np.random}
        states.append({name: seeding.state_of(each) for name, each in own.items()})
        states[-1]["random"] = repr(random.getstate())

    for seed in 0, 1:
        play(simulator, spaces, Script(seed, np.zeros((0, 1), int)), started=look)
    return sorted(name for name, _ in states[0].items() & states[1].items())


def refuse_restarts(simulator: Simulator, spaces: Spaces, script: Script) -> None:
    """Refuse an environment that plays something only after a reset with no seed."""
    steps, others = len(script.actions), itertools.count(_PAIRS)

    def seeded(seed: int, keyed: bool, seeds_reset: bool = True) -> np.ndarray:
        own = script._replace(seed=seed)
        episode = play(simulator, spaces, own, keyed=keyed, step_key=0, seeds_reset=seeds_reset)
        return _entries(episode, steps)

    def unseeded(keyed: bool) -> np.ndarray:
        return seeded(next(others), keyed, seeds_reset=False)

    def onward(seed: int, keyed: bool, episodes: int) -> np.ndarray:
        seeded(seed, keyed)
        return [unseeded(keyed) for _ in range(episodes)][-1]

    def restarts() -> bool:
        # First with the environment's own noise. If it has some, again with the steps' noise fixed.
        for keyed in False, True:
            first = seeded(0, keyed)
            moves = (n for n in range(1, _UNSEEDED + 1) if (unseeded(keyed) != first).any())
            if not (episodes := next(moves, 0)):
                return False
            control = functools.partial(seeded, keyed=keyed)
            treated = functools.partial(onward, keyed=keyed, episodes=episodes)
            if _always_differ(control, treated):
                return True
        return False

    found = False
    with contextlib.suppress(Exception):  # It may insist on a seed, as every run gives it one.
        found = restarts()
    if found:
        raise InputError(
            "it starts a fixed sequence again whenever its reset is given a seed. MusIK seeds "
            "every episode, so only the first of the sequence would be played; call "
            "super().reset(seed=seed), and draw each episode from self.np_random"
        )

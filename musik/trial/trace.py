"""A few episodes of a trial's problem, kept so that a later sweep can tell whether it has changed.

They are played in a simulator of their own, and never reach a learner.
"""

import contextlib
import functools
import hashlib
import math
import platform
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from musik import seeding
from musik.envs.simulator import Simulator
from musik.learning.policies import Cover, Situation
from musik.trial.instance import Instance
from musik.trial.rollout import step_with_reward

_FIRST_STEPS, _FIRST_EPISODES = 24, 6  # In all, and at most. Episodes are cut to a third of those.
# Two takes show that episodes repeat. If they do not, two dozen returns of one distribution fall
# into two separate ranges about once in a million times.
_FEW, _MANY = 2, 12
_THOROUGH = 48  # Takes that must all be alike, before a problem is held not to be random.
_TOLERANCE = 1e-4  # Relative. For the rounding of another kind of CPU, or of another NumPy.


class Take(NamedTuple):
    """One playing of a passage: a digest of all that was seen, and two sums that allow rounding."""

    digest: str
    total: float
    projection: float


class Passage(NamedTuple):
    """The actions of some episodes in the problem of ``seed``, and what came of them each time."""

    seed: int
    actions: list[list[int]]
    takes: list[Take]
    machine: str

    @classmethod
    def of(cls, stored: Sequence[Any]) -> "Passage":
        """From its JSON."""
        seed, actions, takes, machine = stored
        return cls(seed, actions, [Take(*take) for take in takes], machine)

    @property
    def repeats(self) -> bool:
        """Whether every take was the same."""
        return len({take.digest for take in self.takes}) == 1


@functools.cache
def machine() -> str:
    """The same wherever floating-point sums come out the same."""
    features = np.show_config(mode="dicts").get("SIMD Extensions")
    return hashlib.sha256(f"{platform.machine()}{np.__version__}{features}".encode()).hexdigest()[
        :8
    ]


class _Player:
    def __init__(self, instance: Instance) -> None:
        self.instance = instance
        self.simulator = Simulator(instance.source, instance.horizon, instance.seed)

    def close(self) -> None:
        with contextlib.suppress(Exception):
            self.simulator.close()

    def _episode(self, number: int, act: Callable[[int, np.ndarray], int | None]) -> Iterator[Any]:
        simulator, spaces = self.simulator, self.instance.spaces
        seen, reward = simulator.reset(1, spaces, number), 0.0
        for layer in range(self.instance.horizon + 1):
            yield reward, np.append(simulator.exact, simulator.allowed if spaces.mask else ())
            if not simulator.running[0] or (action := act(layer, seen)) is None:
                return
            step = step_with_reward(self.instance, simulator, seen, np.array([action]), layer)
            seen, reward = step.observations, float(step.rewards[0])

    def take(self, acts: Sequence[Callable[[int, np.ndarray], int | None]]) -> Take:
        """An error is behaviour too, and the trial will say what it was."""
        digest, total, projection = hashlib.sha256(), 0.0, 0.0
        try:
            with seeding.seeded(0):
                steps = (step for each in enumerate(acts) for step in self._episode(*each))
                for number, (reward, row) in enumerate(steps):
                    digest.update(np.append(row, reward).tobytes())
                    total += reward
                    projection += float(np.abs(row) @ (2 + np.sin(np.arange(len(row)) + number)))
        except (Exception, SystemExit) as error:
            digest.update(type(error).__name__.encode())
        return Take(digest.hexdigest()[:12], total, projection if math.isfinite(projection) else 0)

    def takes(self, actions: list[list[int]], count: int) -> list[Take]:
        acts = [lambda layer, _, own=own: [*own, None][layer] for own in actions]
        return [self.take(acts) for _ in range(count)]

    def passage(self, actions: list[list[int]], takes: list[Take]) -> Passage:
        takes = takes + self.takes(actions, _FEW - len(takes))
        if takes[0].digest != takes[1].digest:
            takes += self.takes(actions, _MANY - _FEW)
        return Passage(self.instance.seed, actions, takes, machine())

    def by_policy(self, policy: Cover, episodes: int) -> tuple[list[list[int]], Take]:
        chosen: list[list[int]] = []
        members, state = np.zeros(1, np.int64), list[Any]()

        def act(layer: int, seen: np.ndarray) -> int | None:
            if not layer:
                chosen.append([])
                state[:] = members, Situation(np.random.default_rng(len(chosen)))
            if layer == len(policy.rules):
                return None
            state[1].allowed = self.simulator.allowed if self.instance.spaces.mask else None
            actions, state[0] = policy.act(layer, seen, members, *state)
            chosen[-1].append(int(actions[0]))
            return chosen[-1][-1]

        return chosen, self.take([act] * episodes)


def first_episodes(instance: Instance) -> Passage:
    """Random actions, the same for every algorithm. The first of each episode are dealt in turn."""
    rng, actions = np.random.default_rng(0), instance.spaces.actions
    steps = min(instance.horizon, _FIRST_STEPS // 3)
    episodes = min(_FIRST_STEPS // steps, _FIRST_EPISODES)
    script = rng.integers(actions, size=(episodes, steps))
    script[:, 0] = np.arange(episodes) % actions
    with contextlib.closing(_Player(instance)) as player:
        return player.passage(script.tolist(), [])


def final_episode(instance: Instance, policy: Cover) -> Passage:
    """One of ``policy``, which goes where random actions do not."""
    with contextlib.closing(_Player(instance)) as player:
        actions, take = player.by_policy(policy, 1)
        return player.passage(actions, [take])


def actions_of(instance: Instance, policy: Cover, episodes: int) -> list[list[int]]:
    """Those that ``policy`` takes. They are the same at each call, if the policy is."""
    with contextlib.closing(_Player(instance)) as player:
        return player.by_policy(policy, episodes)[0]


def _alike(one: Take, other: Take, exact: bool) -> bool:
    close = (math.isclose(*x, rel_tol=_TOLERANCE) for x in zip(one[1:], other[1:], strict=True))
    return one.digest == other.digest or (not exact and all(close))


def differs(instance: Instance, passage: Passage, thorough: bool = False) -> bool:
    """Whether the problem now does something else. Of a random one, only returns can tell."""
    exact, today = passage.machine == machine(), list[Take]()
    with contextlib.closing(_Player(instance)) as player:
        while len(today) < (_THOROUGH if thorough else _MANY):
            today += player.takes(passage.actions, 1)
            if any(_alike(today[-1], take, exact) for take in passage.takes):
                return False
    if passage.repeats and passage._replace(takes=today).repeats:
        return True
    then, now = ([take.total for take in takes] for takes in (passage.takes, today))
    gap = max(min(then) - max(now), min(now) - max(then))
    return gap > (max(now) - min(now) if passage.repeats else 0)


def differing(instances: Sequence[Instance], passages: Sequence[Passage]) -> list[int]:
    """The numbers of those that differ, each in its own instance."""
    pairs = zip(instances, passages, strict=True)
    return [number for number, pair in enumerate(pairs) if differs(*pair)]

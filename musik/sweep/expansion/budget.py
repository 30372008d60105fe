"""The episodes and the memory that a trial needs."""

import bisect
from dataclasses import dataclass

from musik import algorithms
from musik.algorithms.settings import Settings
from musik.envs.spaces import Spaces
from musik.errors import InputError
from musik.trial.options import MAX_EPISODES

_NETWORK_SIZES = "hidden", "planner_hidden", "width", "depth", "batch_size"


@dataclass(frozen=True)
class Demand:
    """A learner on a problem. ``planning_episodes`` is None unless the user gave it."""

    algorithm: str
    settings: Settings
    spaces: Spaces
    horizon: int
    states: int
    planning_episodes: int | None
    on_cover: bool
    steps: int | None = None

    def planning(self, episodes: int) -> int:
        """The part of a budget that is set aside for the planner."""
        if self.on_cover:
            return episodes
        if self.planning_episodes is not None:
            return self.planning_episodes
        return self.settings.planning_episodes(episodes)

    def _datasets(self) -> int:
        datasets = algorithms.find(self.algorithm).datasets
        return 0 if self.on_cover else datasets(self.settings, self.horizon, self.spaces)

    def _least_planning(self) -> int:
        plans = self.on_cover or self.settings.needs_planning_episodes()
        return self.horizon * self.spaces.actions if plans else 0

    def _affordable(self, episodes: int) -> bool:
        planning = self.planning(episodes)
        return (
            planning >= self._least_planning()
            and episodes - planning >= self._datasets() * self.spaces.actions
        )

    def least_budget(self) -> int:
        """The smallest budget that gives every fit an episode per action."""
        return 1 + bisect.bisect_left(range(1, MAX_EPISODES + 1), True, key=self._affordable)

    def memory(self, episodes: int) -> int:
        """A rough estimate of the bytes that its batches, tables and networks take."""
        return self._data_bytes(episodes) + self._network_bytes()

    def _network_bytes(self) -> int:
        return self.settings.network_bytes(self.spaces, self.horizon, self.states)

    def _data_bytes(self, episodes: int) -> int:
        if self.algorithm not in algorithms.ALGORITHMS:
            return 0  # What a user's algorithm keeps is not known.
        algorithm, spaces = algorithms.find(self.algorithm), self.spaces
        if self.steps:  # They are as many as those of this many whole episodes.
            episodes = min(episodes, -(-self.steps // self.horizon))
        if algorithm.memory:
            return algorithm.memory(self.settings, self.horizon, episodes, spaces)
        planning = self.planning(episodes)
        fitted = max((episodes - planning) // max(self._datasets(), 1), planning // self.horizon)
        identity = 0 < spaces.symbols <= self.states
        kept = episodes if algorithm.keeps_data(self.settings) else 0
        table = self.states**2 * spaces.actions * (self.states if algorithm.labels_indices else 1)
        rows = (kept + 4 * fitted) * algorithm.rows(self.settings)
        return rows * (64 + (16 if identity else 8 * spaces.width)) + 64 * table

    def check(self, episodes: int, most_bytes: int) -> None:
        """Refuse a budget that is too small to run, or too large to hold."""
        where = f"{self.algorithm} at horizon {self.horizon}"
        if self.steps and (self.on_cover or not algorithms.find(self.algorithm).takes_steps):
            who = "planning on a cover" if self.on_cover else self.algorithm
            able = [name for name, each in algorithms.ALGORITHMS.items() if each.takes_steps]
            raise InputError(
                f"steps: {who} deals out its episodes before it knows their lengths, so give it "
                f"--episodes. Steps are a budget for {', '.join(able)} and your own algorithms"
            )
        if self.steps and self._datasets() and self.steps < self.horizon:
            raise InputError(f"steps: {where} needs at least one whole episode's, {self.horizon:,}")
        unit = "steps" if self.steps and self.steps <= episodes else "episodes"
        given, least = self.planning_episodes, self._least_planning()
        if given is not None and not least <= given <= episodes:
            raise InputError(
                f"planning_episodes: got {given:,}, but it is a part of episodes "
                f"({episodes:,}), and {where} needs at least {least:,}"
            )
        if not self._affordable(episodes):
            if self.least_budget() > MAX_EPISODES:
                raise InputError(
                    f"planning_share: it leaves {where} nothing to plan or to explore with"
                )
            raise InputError(
                f"{unit}: {episodes:,} is too few for {where}, which needs at least "
                f"{self.least_budget():,} to try each action once in each fit"
            )
        if (memory := self.memory(episodes)) > most_bytes:
            if 2 * self._network_bytes() > memory:
                sizes = [key for key in _NETWORK_SIZES if hasattr(self.settings, key)]
                raise InputError(
                    f"{sizes[0]}: {where} would need about {memory / 2**30:,.0f} GiB of memory, "
                    f"mostly for its networks, and the limit for a trial is {most_bytes >> 30} "
                    f"GiB; lower {' or '.join(sizes)}"
                )
            sizes = [key for key in ("buffer_size", "n_steps") if hasattr(self.settings, key)]
            raise InputError(
                f"{unit}: {where} with {episodes:,} {unit} and {self.states:,} states "
                f"would need about {memory / 2**30:,.0f} GiB of memory, and the limit for a "
                f"trial is {most_bytes >> 30} GiB; lower "
                + (sizes[0] if sizes else f"{unit}, states or the horizon")
            )

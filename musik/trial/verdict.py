"""When a policy counts as solving its problem. docs/results.md gives the rules in words."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from musik.envs.block_mdp import PRECISION, Dynamics
from musik.store.verdicts import reaches, rounding
from musik.trial.interval import Bounds, assumed_range, interval

FIRST_ROUND = 50
DEFAULT_CAP = 3200
CONFIDENCE = 0.999
NEAR_OPTIMAL = 0.05
# Returns that are all alike never prove a value that is exactly the target. An outcome with a
# chance of 1 in 50 is missed by this many episodes once in 3,000 times.
ALL_ALIKE = 400
# Nor do they show what else an episode might earn. This many miss a chance of 1 in 20 once in 170.
_LEAST_ALIKE = 100
# Once an evaluation has played more episodes than the learner, an interval with this error ends it.
_THRIFTY_ERROR = 0.02
_STRAYING = 0.02  # The paper's rule, too, lets about one episode in 50 go wrong.


class Verdict(NamedTuple):
    """The mean return, an interval for the true value, the decision, and the returns' spread."""

    episodes: int
    mean: float
    low: float
    high: float
    solved: bool | None
    std: float


class Played(NamedTuple):
    """For each episode, its return, and how far rounding in its rewards may have moved that."""

    returns: np.ndarray
    slack: np.ndarray

    @classmethod
    def of(cls, episode: np.ndarray, rewards: np.ndarray, episodes: int) -> "Played":
        """From each step's ``episode`` and reward."""
        return cls(*(np.bincount(episode, x, episodes) for x in (rewards, rounding(rewards))))

    @classmethod
    def join(cls, parts: Sequence["Played"]) -> "Played":
        """One after another."""
        return cls(*np.hstack(parts))

    @property
    def alike(self) -> bool:
        """Whether all returns are the same, but for rounding."""
        return bool(np.ptp(self.returns) <= self.slack.max())


def _least_cost(dynamics: Dynamics, negligible: float) -> float:
    """The least that a wrong action costs."""
    reachable = dynamics.best_occupancy() > 0
    value, gap = np.zeros(len(dynamics.start)), np.inf
    for layer in reversed(range(len(reachable))):
        q = dynamics.mean_rewards[layer] + dynamics.transitions[layer] @ value
        value = q.max(axis=1)
        costs = (value[:, None] - q)[reachable[layer]]
        gap = costs[costs > negligible].min(initial=gap)
    return float(gap)


def _random_value(dynamics: Dynamics) -> float:
    """What uniformly random actions earn."""
    value = np.zeros(len(dynamics.start))
    for rewards, moves in zip(dynamics.mean_rewards[::-1], dynamics.transitions[::-1], strict=True):
        value = (rewards + moves @ value).mean(axis=1)
    return float(dynamics.start @ value)


@dataclass(frozen=True)
class Standard:
    """What a policy is held to. With none of the first three, nothing is judged.

    Attributes:
        target: The user's.
        every_episode: The paper's rule: no episode can earn more, and each one must earn it.
        near_optimal: The least value that will do, where the optimum is known.
        possible: The returns that an episode can earn, if they are known.
        least: The fewest episodes that judge a final policy.
        cap: The most episodes that are played to settle a verdict.
        while_alike: The fewest, if their returns are all alike and so show nothing of their range.
    """

    target: float | None = None
    every_episode: float | None = None
    near_optimal: float | None = None
    possible: Bounds | None = None
    least: int = FIRST_ROUND
    cap: int = DEFAULT_CAP
    while_alike: int = 0

    @classmethod
    def of(cls, dynamics: Dynamics | None, target: float | None, lock: bool = False) -> "Standard":
        """The standard for a problem, whose ``dynamics`` may be known, or the paper's ``lock``."""
        if dynamics is None:
            return cls(target)
        possible = Bounds(*dynamics.return_range())
        if target is not None:
            return cls(target, possible=possible)
        optimum, certain = dynamics.optimal_return()
        if certain and lock and reaches(optimum, possible.high):
            return cls(every_episode=optimum, possible=possible)
        negligible = PRECISION * max(map(abs, possible))
        if certain:
            slack = _STRAYING * _least_cost(dynamics, negligible)
        else:  # A constant in every reward must not bring a random policy near enough.
            slack = min(NEAR_OPTIMAL * abs(optimum), (optimum - _random_value(dynamics)) / 2)
        return cls(near_optimal=optimum - slack - negligible, possible=possible)

    @property
    def goal(self) -> float | None:
        """The value that solves the problem. The paper's rule asks for episodes instead."""
        return self.near_optimal if self.target is None else self.target

    def _met_by(self, value: float, played: Played) -> bool:
        if self.near_optimal is not None:
            return value >= self.near_optimal
        goal = self.every_episode if self.target is None else self.target
        return goal is not None and bool(reaches(value, goal, played.slack.mean()))

    def _interval(self, played: Played, error: float) -> Bounds:
        possible = self.possible or assumed_range(played.returns, self.target)
        return interval(played.returns, possible, error)

    def _is_clear(self, played: Played, error: float) -> bool:
        """Whether more episodes would be unlikely to change the verdict."""
        count = len(played.returns)
        if played.alike and not _LEAST_ALIKE <= count < ALL_ALIKE:
            return count >= ALL_ALIKE
        low, high = self._interval(played, error)
        return self._met_by(low, played) == self._met_by(high, played)

    def _sizes(self, first: int, sequential: bool) -> list[int]:
        """The episodes so far, after each round that may be played."""
        sizes = [first]
        for most in FIRST_ROUND, self.least, self.cap if sequential else self.while_alike:
            while sizes[-1] < most:
                sizes.append(min(2 * sizes[-1], most))
        return sizes

    def judge(
        self,
        play: Callable[[int], Played],
        value: Callable[[], float] | None = None,
        learned_from: int = DEFAULT_CAP,
        glance: int | None = None,
    ) -> Verdict:
        """Evaluate a policy in rounds, each as large as all before it.

        Args:
            play: Plays so many fresh episodes.
            value: Gives the audited value, if there is one. That then decides.
            learned_from: The episodes that the learner has used.
            glance: For a point of a learning curve, its first round. The evaluation then ends as
                soon as the policy falls short.
        """
        sequential = self.goal is not None and value is None
        sizes = self._sizes(glance or FIRST_ROUND, sequential)
        # The interval must hold in whichever round is the last, so those rounds share its error.
        endings = sizes if glance else [size for size in sizes if size >= self.least]
        error = (1 - CONFIDENCE) / len(endings)
        played, solved = play(sizes[0]), None
        if self.goal is not None and value is not None:
            # An audit costs more than a glance, so one that is plainly short goes without.
            hopeless = glance and not self._met_by(self._interval(played, error).high, played)
            solved = not hopeless and self._met_by(value(), played)
        for count, following in zip(sizes, [*sizes[1:], None], strict=True):
            mean = float(played.returns.mean())
            if sequential or self.every_episode is not None:
                solved = self._met_by(mean, played)
            if following is None or (glance and not solved):
                break
            stopping = _THRIFTY_ERROR if count > learned_from else error
            enough = count >= max(self.least, self.while_alike * played.alike)
            if enough and (not sequential or self._is_clear(played, stopping)):
                break
            played = Played.join([played, play(following - count)])
        std = 0.0 if played.alike else float(played.returns.std())
        return Verdict(count, mean, *self._interval(played, error), solved, std)

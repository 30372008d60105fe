"""The evidence that two sets of steps are in different states.

Observations are in one state if they are reached in the same ways and lead on in the same ways.
A way in is the state and action before. A way out is the action's reward and the state after.
"""

from typing import NamedTuple

import numpy as np

from musik.algorithms.online.states.steps import STOP, Steps, combine, numbered
from musik.learning.evidence import levels, log_bayes_factor

_REWARD_BINS = 4  # For rewards that take many values. More would leave rare moves too few in each.


def reward_levels(reward: np.ndarray) -> np.ndarray:
    """Rewards as a few whole numbers."""
    return levels(reward, _REWARD_BINS)


class Contingency(NamedTuple):
    """Some rows of a set, by their ``places`` in it, sorted into cells that lie within strata."""

    places: np.ndarray
    cell: np.ndarray
    stratum: np.ndarray

    @classmethod
    def of(cls, places: np.ndarray, answer: np.ndarray, stratum: np.ndarray) -> "Contingency":
        """A cell for each ``answer``. No answer may be given in two strata."""
        _, first, cell = np.unique(answer, return_index=True, return_inverse=True)
        return cls(places, cell, numbered(stratum[first]))

    def evidence(self, side: np.ndarray) -> float:
        """That the cells of a stratum differ in how their rows fall on each ``side``."""
        ones = np.bincount(self.cell, side[self.places])
        return log_bayes_factor(ones, np.bincount(self.cell), self.stratum)


def _firsts(*columns: np.ndarray) -> np.ndarray:
    """Marks the first row with each combination of values."""
    marks = np.zeros(len(columns[0]), bool)
    marks[np.unique(combine(*columns), return_index=True)[1]] = True
    return marks


def _strongest(*evidence: float) -> float:
    """The largest ``evidence``, leaving out the 0 of a test in which all steps were alike."""
    return max((each for each in evidence if each), default=0.0)


class Kinematics:
    """The ways in and out of each of ``steps``, which run an episode after another."""

    def __init__(self, steps: Steps, horizon: int) -> None:
        self._episode, self._entered = steps.episode, steps.layer > 0
        self._way_in = np.roll(combine(steps.state, steps.action), 1)
        way_out = combine(steps.next_state - STOP, reward_levels(steps.reward))
        last, always = steps.layer == horizon - 1, np.ones(len(steps), bool)
        asked = [
            (np.zeros_like(steps.layer), self._way_in, self._entered),
            (steps.layer, self._way_in, self._entered),
            (combine(steps.action, last), way_out, always),
            (combine(steps.action, steps.layer), way_out, always),
        ]
        self._questions = []
        for stratum, way, applies in asked:
            answer = numbered(combine(stratum, (way + 1) * applies))
            # An episode's steps share their distractors, so it gives an answer once in a state.
            counted = applies & _firsts(steps.episode, steps.state, answer)
            self._questions.append((answer, stratum, counted))

    def tables(self, rows: np.ndarray) -> list[Contingency]:
        """Of the ways in and then the ways out, each over all layers and then layer by layer."""
        tables = []
        for answer, stratum, counted in self._questions:
            places = np.flatnonzero(counted[rows])
            tables.append(Contingency.of(places, answer[rows[places]], stratum[rows[places]]))
        return tables

    def starts(self, rows: np.ndarray) -> Contingency:
        """Which ``rows`` begin an episode. That is a hint and no evidence: a clock shows it too."""
        return Contingency.of(np.arange(len(rows)), self._entered[rows], np.zeros_like(rows))

    def _inverse(self, rows: np.ndarray, side: np.ndarray) -> float:
        """Inverse kinematics: given the side that a move left, its action tells the side reached.

        This finds two neighbours that were taken for one state. A distractor keeps its side from
        step to step too, but does so whatever the action.
        """
        rows, side = np.sort(rows), side[rows.argsort()]
        stratum = np.append(False, np.diff(rows) == 1) * (1 + np.roll(side, 1))
        answer = combine(stratum, (self._way_in[rows] + 1) * self._entered[rows])
        places = np.flatnonzero(self._entered[rows] & _firsts(self._episode[rows], answer))
        return Contingency.of(places, answer[places], stratum[places]).evidence(side)

    def evidence(self, rows: np.ndarray, side: np.ndarray, tables: list[Contingency]) -> float:
        """In nats, that the ``rows`` on each ``side`` are two states. Negative if they are one."""
        ways_in, by_layer_in, ways_out, by_layer_out = (table.evidence(side) for table in tables)
        # Layer by layer, one episode answers many times, so that evidence is discounted.
        fewer = self._episode[rows[side if side.mean() < 0.5 else ~side]]
        discount = len(set(fewer.tolist())) / max(len(fewer), 1)
        entering = _strongest(ways_in, by_layer_in * discount, self._inverse(rows, side))
        return entering + _strongest(ways_out, by_layer_out * discount)

"""The evidence that two sets of steps are in different states.

Observations are in one state if they are reached in the same ways and lead on in the same ways.
A way in is the state and action before. A way out is the action's reward and the state after.
"""

import numpy as np

from musik.learning.states.evidence import Contingency, Question, SplitTest, levels
from musik.learning.states.steps import STOP, Steps, combine, numbered

_REWARD_BINS = 4  # For rewards that take many values. More would leave rare moves too few in each.


def reward_levels(reward: np.ndarray) -> np.ndarray:
    """Rewards as a few whole numbers."""
    return levels(reward, _REWARD_BINS)


def foresight(steps: Steps, tested: np.ndarray) -> float:
    """What a state and action tell of the next state and the reward, in nats.

    It is the mean over the ``tested`` steps, by the counts of the others.
    """
    outcome = numbered(combine(steps.next_state - STOP, reward_levels(steps.reward)))
    pair = numbered(combine(steps.state, steps.action))
    tries, seen = (np.bincount(x, ~tested)[x] for x in (pair, numbered(combine(pair, outcome))))
    usual = np.bincount(outcome)[outcome] / len(steps)
    return float(np.log((seen / usual + 1) / (tries + 1))[tested].mean())


def _firsts(*columns: np.ndarray) -> np.ndarray:
    """Marks the first row with each combination of values."""
    marks = np.zeros(len(columns[0]), bool)
    marks[np.unique(combine(*columns), return_index=True)[1]] = True
    return marks


def _strongest(*evidence: float) -> float:
    """The largest ``evidence``, leaving out the 0 of a test in which all steps were alike."""
    return max((each for each in evidence if each), default=0.0)


class Kinematics(SplitTest):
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
        super().__init__([Question(stratum, way) for stratum, way, _ in asked])
        self._counted = []
        for stratum, way, applies in asked:
            # An episode's steps share their distractors, so it gives an answer once in a state.
            first = _firsts(
                steps.episode, steps.state, numbered(combine(stratum, (way + 1) * applies))
            )
            self._counted.append(applies & first)

    def tables(self, rows: np.ndarray) -> list[Contingency]:
        """Of the ways in and then the ways out, each over all layers and then layer by layer."""
        asked = zip(self._questions, self._counted, strict=True)
        return [question.where(rows).table(counted[rows]) for question, counted in asked]

    def _inverse(self, rows: np.ndarray, side: np.ndarray) -> float:
        """Inverse kinematics: among moves that began on one side, does the action tell the end?

        This finds two neighbours that were taken for one state. A distractor's side also depends
        on its last one, but not on the action.
        """
        rows, side = np.sort(rows), side[rows.argsort()]
        stratum = np.append(False, np.diff(rows) == 1) * (1 + np.roll(side, 1))
        asked = Question(stratum, (self._way_in[rows] + 1) * self._entered[rows])
        return asked.table(self._entered[rows] & _firsts(self._episode[rows], *asked)).evidence(
            side
        )

    def weigh(self, rows: np.ndarray, side: np.ndarray, tables: list[Contingency]) -> float:
        """In nats, that the ``rows`` on each ``side`` are two states. Negative if they are one."""
        ways_in, by_layer_in, ways_out, by_layer_out = (table.evidence(side) for table in tables)
        # Layer by layer, one episode answers many times, so that evidence is discounted.
        fewer = self._episode[rows[side if side.mean() < 0.5 else ~side]]
        discount = len(set(fewer.tolist())) / max(len(fewer), 1)
        entering = _strongest(ways_in, by_layer_in * discount, self._inverse(rows, side))
        return entering + _strongest(ways_out, by_layer_out * discount)

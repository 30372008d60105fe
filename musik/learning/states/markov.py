"""Whether states are Markov: tests of what they leave unexplained."""

import numpy as np

from musik.learning.representation.features import pseudorandom
from musik.learning.states.evidence import Question
from musik.learning.states.kinematics import reward_levels
from musik.learning.states.steps import STOP, Steps, combine, commonest, groups, numbered

_LUMPED = 12.0  # Nats. Chance gives a pair that many less than once in 100,000 times.
_SIGMAS = 4.5  # Of a held-out correlation. Chance gives that as seldom.
_SKETCH = 64  # Numbers that stand for an earlier observation.
_PROBED_PAIRS, _PROBED_STEPS = 8, 100_000  # The least certain pairs, among the latest steps.


def _usual(steps: Steps, stratum: np.ndarray) -> np.ndarray:
    """Marks the steps whose next state and reward were the commonest of their ``stratum``."""
    outcome = numbered(combine(stratum, steps.next_state - STOP, reward_levels(steps.reward)))
    return outcome == commonest(outcome, stratum)


def lumped(steps: Steps) -> np.ndarray:
    """The states in which what an action does depends on the way in.

    Moves that merely slip show no such dependence.
    """
    steps = steps.where(steps.episode.argsort(kind="stable"))
    way_in = (np.roll(combine(steps.state, steps.action), 1) + 1) * (steps.layer > 0)
    stratum = numbered(combine(steps.state, steps.action, steps.layer))
    usual, asked = _usual(steps, stratum), Question(stratum, way_in)
    found = [
        steps.state[rows[0]]
        for rows in groups(numbered(combine(steps.state, steps.action)))
        if not usual[rows].all() and asked.where(rows).table().evidence(usual[rows]) > _LUMPED
    ]
    return np.setdiff1d(found, [0])


def _left(steps: Steps, values: np.ndarray) -> np.ndarray:
    """``values``, less their mean for the state, the action and the layer."""
    cell = numbered(combine(steps.state, steps.action, steps.layer))
    offsets = values.astype(float) - values[np.unique(cell, return_index=True)[1]][cell]
    return offsets - (np.bincount(cell, offsets) / np.bincount(cell))[cell]


def unexplained_reward(steps: Steps) -> float:
    """The share of the rewards' variance that the state, the action and the layer leave."""
    return float(_left(steps, steps.reward).var() / (steps.reward.var() or 1))


def _predicts(past: np.ndarray, target: np.ndarray) -> bool:
    """Whether a ridge regression that is fitted to half of the rows does on the others."""
    past, target = past - past.mean(axis=0), target - target.mean()
    gram = past[::2].T @ past[::2] + (past.var() + 1e-30) * past.shape[1] * np.eye(past.shape[1])
    agreement = past[1::2] @ np.linalg.solve(gram, past[::2].T @ target[::2]) * target[1::2]
    return bool(agreement.sum() > _SIGMAS * np.linalg.norm(agreement))


def past_matters(steps: Steps, codes: np.ndarray | None) -> bool:
    """Whether an episode's earlier ``codes``, or else its states, predict what an action does.

    The past is the first of them and their mean. It must predict what the state, the action and
    the layer leave of the reward, or of whether the outcome is the usual one.
    """
    order = steps.episode.argsort(kind="stable")[-_PROBED_STEPS:]
    order = order[steps.layer[order].argmin() :]
    steps = steps.where(order)
    pair = numbered(combine(steps.state, steps.action))
    surprises = [_left(steps, x) * (steps.layer > 0) for x in (steps.reward, _usual(steps, pair))]
    if not np.any(surprises):
        return False
    if codes is None:
        seen = pseudorandom(steps.state.max() + 1, _SKETCH)[steps.state]
    else:
        seen = (codes @ pseudorandom(codes.shape[1], _SKETCH))[order]
    seen -= seen.mean(axis=0)
    before = seen.cumsum(axis=0) - seen
    for surprise in surprises:
        for probed in np.argsort(-np.bincount(pair, surprise**2))[:_PROBED_PAIRS]:
            rows = np.flatnonzero((pair == probed) & (surprise != 0))
            rows = rows[np.unique(steps.episode[rows], return_index=True)[1]]
            first = rows - steps.layer[rows]
            past = np.c_[seen[first], (before[rows] - before[first]) / steps.layer[rows, None]]
            if len(rows) > 2 * _SIGMAS**2 and _predicts(past, surprise[rows]):
                return True
    return False

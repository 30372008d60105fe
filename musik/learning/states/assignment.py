"""Each step's state, from its code and the states on either side, as in a hidden Markov model."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from musik.learning.states.clustering import CHUNK, squared_distances
from musik.learning.states.kinematics import reward_levels
from musik.learning.states.projection import Discriminant
from musik.learning.states.steps import STOP, Steps, combine

_TAILS = 3.0  # Degrees of freedom of the Student's t that codes follow. Few forgive outliers.
# The last sweeps take each step's likeliest state. Any before them draw it, as in Gibbs sampling,
# since steps that are misread in a row would otherwise hold one another in place.
GREEDY_SWEEPS = 2
_SETTLED = 0.2  # Smoothing ends once no state's looks change by this many steps.
_POOLED_WEIGHT = 8.0  # The tries that all layers' counts are worth, beside those of one layer.
# A state reaches this many times the upper quartile of its codes' squared distances, and four
# standard deviations more. A Gaussian code is then beyond it less than one time in 100,000.
_REACH, _SLACK = 3.0, 4.0**2


class Spread(NamedTuple):
    """Of codes about their centre: the ``variance`` on an axis, and the squared ``reach``."""

    variance: float
    reach: float

    @classmethod
    def of(cls, fit: Discriminant, labels: np.ndarray) -> "Spread":
        """The spread of the states ``labels``."""
        offsets, axes = fit.codes - fit.centres[labels], max(fit.codes.shape[1], 1)
        usual = max(float(np.quantile(np.einsum("ij,ij->i", offsets, offsets), 0.75)), axes)
        return cls(usual / axes, _REACH * usual + _SLACK)


class Candidates(NamedTuple):
    """Each code's nearest ``states`` and its squared ``distances`` from them, ``[step, k]``."""

    states: np.ndarray
    distances: np.ndarray

    @classmethod
    def of(cls, codes: np.ndarray, centres: np.ndarray, most: int = 1) -> "Candidates":
        """The nearest comes first."""
        shape = len(codes), min(most, len(centres))
        states, least = np.empty(shape, np.int64), np.empty(shape)
        for start in range(0, len(codes), CHUNK):
            distances = squared_distances(codes[start : start + CHUNK], centres)
            rows = np.arange(len(distances))
            for k in range(shape[1]):
                states[start + rows, k] = nearest = distances.argmin(axis=1)
                least[start + rows, k], distances[rows, nearest] = distances[rows, nearest], np.inf
        return cls(states, least)

    def log_likelihoods(self, variance: float, axes: int) -> np.ndarray:
        """Up to a constant."""
        return -(_TAILS + axes) / 2 * np.log(_TAILS * variance + self.distances)

    def unsure(self, variance: float, axes: int) -> np.ndarray:
        """The chance that each code is not in its nearest state."""
        return 1 - softmax(self.log_likelihoods(variance, axes), axis=1)[:, 0]


class _Moves:
    """The chance of a step's move, had it been between other states. The step is left out."""

    def __init__(self, steps: Steps, states: int, horizon: int) -> None:
        self._states, self._horizon = states + 1, horizon
        self._layer, self._level = steps.layer.astype(np.int64), reward_levels(steps.reward)
        self._stratum = combine(steps.action, steps.layer == horizon - 1)
        self._made = self._keys(np.arange(len(steps)), steps.state, steps.next_state)
        self._counts = [np.unique(keys, return_counts=True) for keys in self._made]
        visits = np.bincount(steps.next_state - STOP, minlength=self._states) + 1
        self._usual = visits / visits.sum()

    def _keys(self, rows: np.ndarray, state: np.ndarray, to: np.ndarray) -> list[np.ndarray]:
        pair = self._stratum[rows] * self._states + state
        move = (pair * self._states + to - STOP) * (self._level.max() + 1) + self._level[rows]
        return [pair, move, *(key * self._horizon + self._layer[rows] for key in (pair, move))]

    def log_chance(self, rows: np.ndarray, state: np.ndarray, to: np.ndarray) -> np.ndarray:
        counted, asked = [], self._keys(rows, state, to)
        for (keys, counts), made, key in zip(self._counts, self._made, asked, strict=True):
            places = keys.searchsorted(key).clip(max=len(keys) - 1)
            counted.append(counts[places] * (keys[places] == key) - (made[rows] == key))
        tries, seen, tries_here, seen_here = counted
        pooled = (seen + self._usual[to - STOP]) / (tries + 1)
        return np.log((seen_here + _POOLED_WEIGHT * pooled) / (tries_here + _POOLED_WEIGHT))


def smooth(
    steps: Steps, candidates: np.ndarray, scores: np.ndarray, horizon: int, sweeps: int
) -> np.ndarray:
    """The likeliest of each step's ``candidates``, whose log likelihoods are ``scores``.

    ``steps`` run an episode after another, and hold the states to start from. The model is
    semi-continuous: each sweep learns how often a state looks like each other one. So a false
    state, made of the unclear observations of several true ones, loses its steps to them.
    """
    labels, states = candidates[:, 0].copy(), int(max(candidates.max(), steps.state.max())) + 1
    if candidates.shape[1] < 2:
        return labels
    # Two moves cannot outweigh a larger lead than this.
    close = np.flatnonzero(scores[:, 0] - scores[:, 1] < 2 * np.log(states * len(steps)))
    rows, options, looks = close[:, None], candidates[close], softmax(scores[close], axis=1)
    pairs, pair = np.unique(options[:, :, None] * states + options[:, None], return_inverse=True)
    (state, look), visits = np.divmod(pairs, states), np.bincount(labels, minlength=states)
    mixing, rng = 1.0 * (state == look), np.random.default_rng(0)
    for left in reversed(range(sweeps)):
        moves, starts = _Moves(steps, states, horizon), steps.state[steps.layer == 0]
        others = np.bincount(starts, minlength=states)[options] - (options == steps.state[rows])
        starting = np.log((others.clip(0) + 1 / states) / len(starts))
        entering = moves.log_chance(rows - 1, steps.state[rows - 1], options)
        emitted = mixing[pair] * looks[:, None] + 1e-300
        total = np.log(emitted.sum(axis=2)) + moves.log_chance(
            rows, options, steps.next_state[rows]
        )
        total += np.where(steps.layer[rows] > 0, entering, starting)
        drawn = total + rng.gumbel(size=total.shape) if left >= GREEDY_SWEEPS else total
        labels[close] = options[np.arange(len(close)), drawn.argmax(axis=1)]
        steps = steps.relabelled(labels)
        blame = emitted * (softmax(total, axis=1) / emitted.sum(axis=2))[..., None]
        counts = np.bincount(pair.ravel(), blame.ravel(), len(pairs)) + 1
        counts += (state == look) * (visits - np.bincount(options[:, 0], minlength=states))[state]
        before, mixing = mixing, counts / np.bincount(state, counts)[state]
        if np.all(np.abs(mixing - before) * visits[state] < _SETTLED):
            break
    return labels

"""Whether random episodes show that a problem needs memory.

It looks for pairs of steps that look alike and take the same action, but are paid differently. If
an earlier observation tells which of a pair was paid more, and the present one does not, the reward
depends on the past. Chance alone cannot be told from either.
"""

import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from musik.envs.outside.checks import Survey
from musik.envs.simulator import Simulator, shard_sizes
from musik.envs.spaces import Spaces

_SECONDS, _STEPS, _EPISODES = 2.0, 24_000, 1024  # It stops playing at the first of these.
_SIDE_BY_SIDE, _LONGEST = 32, 200
_WIDTH, _SYMBOLS = 64, 4096  # Of a sketch of an observation, and the symbols that it keeps apart.
_ACTIONS = 8  # That are looked at.
_UNUSUAL, _NEIGHBOURS = 128, 3  # Steps of an action that seek a partner, and among how many.
_LAGS = 1, 2, 3, 4
_LEAST_PAIRS = 10
_RIDGE = 0.03  # Of a pair's mean squared difference.
_LEFT = 0.3  # The past counts if it cuts the held-out error to this share.


class Sketches(NamedTuple):
    """Episodes end to end, with a sketch of the observation at which each step was taken."""

    seen: np.ndarray
    action: np.ndarray
    reward: np.ndarray
    layer: np.ndarray


def _sketcher(spaces: Spaces, rng: np.random.Generator) -> Callable[[np.ndarray], np.ndarray]:
    """A random linear map to a few numbers, which roughly keeps distances."""
    if spaces.symbols:
        table = rng.standard_normal((min(spaces.symbols, _SYMBOLS), _WIDTH), np.float32)
        return lambda symbols: table[symbols % len(table)]
    signs = rng.choice(np.array([-1, 1], np.float32), spaces.width)
    edges = np.linspace(0, spaces.width, min(spaces.width, _WIDTH), endpoint=False, dtype=int)
    return lambda rows: np.add.reduceat(rows * signs, edges, axis=1)


def play(simulator: Simulator, found: Survey, horizon: int, rng: np.random.Generator) -> Sketches:
    """Random episodes, for a few seconds at most."""
    spaces, size = found.spaces, shard_sizes(found.source, _SIDE_BY_SIDE)[0]
    sketch, end, most = (
        _sketcher(spaces, rng),
        time.monotonic() + _SECONDS,
        simulator.steps + _STEPS,
    )
    rows = []
    for first in range(0, _EPISODES, size):
        observations = simulator.reset(size, spaces, first)
        for layer in range(min(horizon, _LONGEST)):
            live = np.flatnonzero(simulator.running)
            actions = simulator.taken(rng.integers(spaces.actions, size=size))
            seen = sketch(observations[live])
            observations, rewards, running = simulator.step(actions)
            rows.append((first + live, seen, actions[live], rewards[live], 0 * live + layer))
            if not running.any() or time.monotonic() > end:
                break
        if time.monotonic() > end or simulator.steps > most:
            break
    episode, *columns = map(np.concatenate, zip(*rows, strict=True))
    order = episode.argsort(kind="stable")
    return Sketches(*(column[order] for column in columns))


def _pairs(steps: Sketches, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """``[pair, 2]``, of ``rows`` that look alike and were paid differently. No episode recurs."""
    paid, counts = np.unique(steps.reward[rows], return_counts=True)
    unusual = rng.permutation(rows[steps.reward[rows] != paid[counts.argmax()]])[:_UNUSUAL]
    episode, pairs = (steps.layer == 0).cumsum(), []
    free = np.ones(episode[-1] + 1, bool)
    for own, distances in zip(unusual, cdist(steps.seen[unusual], steps.seen[rows]), strict=True):
        if free[episode[own]]:
            distances += 1e-9 * distances.mean() * rng.random(len(rows))  # This breaks ties.
            distances[episode[rows] == episode[own]] = np.inf
            near = rows[distances.argpartition(_NEIGHBOURS)[:_NEIGHBOURS]]
            near = near[(steps.reward[near] != steps.reward[own]) & free[episode[near]]]
            if len(near):
                pairs.append((own, near[0]))
                free[episode[[own, near[0]]]] = False
    return np.array(pairs)


def _pasts(steps: Sketches, pairs: np.ndarray) -> Iterator[np.ndarray]:
    """What might be remembered: the first observation, the mean of all so far, or a recent one."""
    layers, totals = steps.layer[pairs], steps.seen.cumsum(axis=0, dtype=float) - steps.seen
    yield steps.seen[pairs - layers]
    yield (totals[pairs] - totals[pairs - layers]) / layers[..., None]
    yield from (steps.seen[pairs - np.minimum(lag, layers)] for lag in _LAGS)


def _held_out_error(inputs: np.ndarray, targets: np.ndarray) -> float:
    """Of ridge regression, when each row in turn is left out."""
    gram = inputs @ inputs.T
    inverse = np.linalg.inv(gram + (_RIDGE * gram.diagonal().mean() or 1) * np.eye(len(gram)))
    return float(np.mean((inverse @ targets / inverse.diagonal()) ** 2))


def _past_tells(steps: Sketches, pairs: np.ndarray) -> bool:
    def difference(both: np.ndarray) -> np.ndarray:
        return (both[:, 0] - both[:, 1]).astype(float)

    now, more = difference(steps.seen[pairs]), np.sign(difference(steps.reward[pairs]))
    later = difference(steps.layer[pairs])[:, None]  # Every learner may know the time.
    without = min(1.0, *(_held_out_error(x, more) for x in (now, later, np.sign(later))))
    errors = (_held_out_error(difference(past), more) for past in _pasts(steps, pairs))
    return min(errors) < _LEFT * without and without > _LEFT


def needs_memory(steps: Sketches, rng: np.random.Generator) -> bool:
    """It can see only rewards that random actions earn."""
    for action in np.unique(steps.action)[:_ACTIONS]:
        rows = np.flatnonzero((steps.action == action) & (steps.layer > 0))
        pairs = _pairs(steps, rows, rng) if len(rows) >= 2 * _LEAST_PAIRS else rows[:0]
        if len(pairs) >= _LEAST_PAIRS and _past_tells(steps, pairs):
            return True
    return False

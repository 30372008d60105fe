"""A sparse model of every step seen, whose layers share their counts unless the data object."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import digamma, expit, gammaln, logit

from musik.algorithms.online.rewards import RewardScale
from musik.learning.states.steps import STOP, Steps, count_rows


def concentration(outcomes: np.ndarray, tries: np.ndarray) -> float:
    """α of a Chinese restaurant process, from each state and action's outcomes and tries.

    After n tries, the next outcome is new with chance α / (α + n). It nears 0 where moves prove
    certain.
    """
    return ((outcomes - 1).sum() + 0.1) / ((digamma(tries) - digamma(1)).sum() + 1)


def _totals(counts: np.ndarray, *labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each entry, the sum of ``counts`` over the entries with its labels, and their number."""
    key = labels[0] * (labels[1].max(initial=0) + 1) + labels[1]
    group = np.unique(key, return_inverse=True)[1]
    return np.bincount(group, counts)[group], np.bincount(group)[group]


def _differ_by_layer(
    pairs: int, pair: np.ndarray, layer: np.ndarray, outcome: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """Which pairs' outcomes depend on the layer, from a count of each (pair, layer, outcome).

    It weighs one distribution for all layers against a draw for each layer from a Dirichlet
    centred on it. The prior odds are fitted to all pairs, so each one's evidence helps the others.
    """
    some = np.zeros(pairs, outcome.dtype)
    some[pair] = outcome
    varies = np.bincount(pair, outcome != some[pair], pairs) > 0
    pair, layer, outcome, counts = (x[varies[pair]] for x in (pair, layer, outcome, counts))

    share = _totals(counts, pair, outcome)[0] / np.bincount(pair, counts)[pair]
    in_layer, entries = _totals(counts, pair, layer)
    apart = gammaln(share + counts) - gammaln(share) - gammaln(1 + in_layer) / entries
    evidence = np.bincount(pair, apart - counts * np.log(share), pairs)[varies]
    prior = 0.1
    for _ in range(20):
        chance = expit(evidence + logit(prior))
        prior = (chance.sum() + 0.1) / (len(chance) + 2)
    varies[varies] = (chance > 0.5) & (evidence > 0.1)
    return varies


class Layer(NamedTuple):
    """One layer of a :class:`Model`. Arrays are columns with a row for each pair.

    Attributes:
        tries: The steps that a pair's estimates rest on.
        novelty: The chance that the pair does something here that it has not been seen to do.
        stops: The chance that the episode ends.
        own_pairs, own_moves: The pairs that go by this layer's counts and not by ``moves``.
    """

    reward: np.ndarray
    tries: np.ndarray
    novelty: np.ndarray
    stops: np.ndarray
    moves: csr_array
    own_pairs: np.ndarray
    own_moves: csr_array | None

    def expect(self, values: np.ndarray, stopped: float = 0.0) -> np.ndarray:
        """``[pair, k]``, the mean of ``values[next state, k]``, or ``stopped`` after an end."""
        means = self.moves @ values
        if self.own_moves is not None:
            means[self.own_pairs] = self.own_moves @ values
        if stopped:
            means += self.stops * stopped
        return means

    def arrivals(self, pairs: np.ndarray) -> np.ndarray:
        """The chance of each next state by a known move, from that of each of the ``pairs``."""
        shared = pairs * (1 - self.novelty[:, 0])
        own, shared[self.own_pairs] = shared[self.own_pairs], 0
        return shared @ self.moves + (0 if self.own_moves is None else own @ self.own_moves)


class Model:
    """Estimates for each pair, numbered ``action * states + state``.

    Attributes:
        apart: The pairs whose moves or rewards differ between layers.
        tries: Of each pair, at any layer.
        scale: The units of its rewards. Pass them if ``steps`` are not whole episodes.
        reward_variance: Of each pair's reward.
    """

    def __init__(
        self,
        steps: Steps,
        states: int,
        actions: int,
        horizon: int,
        pool: bool = True,
        scale: RewardScale | None = None,
    ) -> None:
        self.scale = scale or RewardScale.of(steps, horizon)
        self.states, self.actions, self.horizon = states, actions, horizon
        pairs, pair = states * actions, steps.action * np.int64(states) + steps.state
        self.starts = np.bincount(steps.state[steps.layer == 0], minlength=states)
        self.tries = np.bincount(pair, minlength=pairs)
        self._count_rewards(steps, pair, pool)
        self._count_moves(steps, pair, pool)
        self.apart = self._paid_apart | self._moves_apart

        # Where some pairs differ between layers, another may yet do so at a layer it has not met:
        # most of all, another action in the same state.
        compared = np.count_nonzero(np.bincount(self._cell_pair) > 1)
        suspect = np.tile(self.apart.reshape(actions, states).any(axis=0), actions)
        usual = (self.apart.sum() + 0.1) / (compared + 1)
        self._may_differ = np.where(self.apart, 1, np.maximum(usual, 0.9 * suspect))

    def _count_rewards(self, steps: Steps, pair: np.ndarray, pool: bool) -> None:
        pairs, tries = len(self.tries), np.maximum(self.tries, 1)
        reward = self.scale.planned(steps.reward)
        self._reward = np.bincount(pair, reward, pairs) / tries
        excess = reward - self._reward[pair]
        squares = np.bincount(pair, excess**2, pairs)
        noisy = squares > 1e-12 * tries * self._reward**2
        typical = squares.sum() / max((tries - 1).sum(), 1)
        self.reward_variance = (squares + typical) / tries

        (layer, of, above), counts = count_rows([steps.layer, pair, (excess > 0) & noisy[pair]])
        self._paid_apart = _differ_by_layer(pairs, of, layer, above, counts) | (not pool)
        cells, cell = np.unique(layer * pairs + of, return_inverse=True)
        self._cell_tries = np.bincount(cell, counts)
        self._cell_pair = cells % pairs
        self._cells_from = cells.searchsorted(np.arange(self.horizon + 1) * pairs)
        own = self._paid_apart[pair]
        cell = cells.searchsorted(steps.layer[own] * np.int64(pairs) + pair[own])
        self._cell_excess = np.bincount(cell, excess[own], len(cells)) / self._cell_tries

    def _count_moves(self, steps: Steps, pair: np.ndarray, pool: bool) -> None:
        pairs, seen = len(self.tries), steps.layer < self.horizon - 1  # Nothing follows the last.
        onward = np.where(steps.next_state == STOP, self.states, steps.next_state)
        (layer, of, onward), counts = count_rows([steps.layer[seen], pair[seen], onward[seen]])
        self._moves_apart = _differ_by_layer(pairs, of, layer, onward, counts) | (not pool)
        self._moved = np.bincount(of, counts, pairs)
        self._moves, self._stops, outcomes = self._chances(of, onward, counts, pairs)

        own = self._moves_apart[of]
        cells, cell = np.unique(layer[own] * pairs + of[own], return_inverse=True)
        moves, stops, own_outcomes = self._chances(cell, onward[own], counts[own], len(cells))
        bounds = cells.searchsorted(np.arange(self.horizon + 1) * pairs)
        self._own = [
            (cells[low:high] % pairs, moves[low:high] if high > low else None, stops[low:high])
            for low, high in itertools.pairwise(bounds)
        ]

        shared = ~self._moves_apart & (self._moved > 0)
        tries = np.append(self._moved[shared], np.bincount(cell, counts[own]))
        self._surprise = concentration(np.append(outcomes[shared], own_outcomes), tries)

    def _chances(
        self, row: np.ndarray, onward: np.ndarray, counts: np.ndarray, rows: int
    ) -> tuple[csr_array, np.ndarray, np.ndarray]:
        """``[row, next state]``, and each row's chance of stopping and number of outcomes."""
        chances = (counts / np.bincount(row, counts)[row]).astype(np.float32)
        table = csr_array((chances, (row, onward)), (rows, self.states + 1))
        stops = np.bincount(row, chances * (onward == self.states), rows)
        return table[:, :-1], stops, np.diff(table.indptr)

    def layer(self, h: int) -> Layer:
        """The estimates at layer ``h``."""
        cells = slice(*self._cells_from[h : h + 2])
        met, reward = self._cell_pair[cells], self._reward.copy()
        reward[met] += self._cell_excess[cells]
        tries = (self._moved if h < self.horizon - 1 else self.tries).astype(np.float32)
        tries[met] = np.where(self.apart[met], self._cell_tries[cells], tries[met])
        may_differ = self._may_differ.copy()
        may_differ[met] = 0
        novelty = np.maximum(self._surprise / (self._surprise + tries), may_differ)
        own_pairs, own_moves, own_stops = self._own[h]
        columns = np.array([reward, tries, novelty, self._stops], np.float32)[..., None]
        columns[3, own_pairs, 0] = own_stops
        return Layer(
            columns[0], columns[1], columns[2], columns[3], self._moves, own_pairs, own_moves
        )

"""Splitting a state at a gap among its rows that the answers to some question point to."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, xlogy

from musik.learning.states.evidence import Contingency, SplitTest
from musik.learning.states.projection import Ridge
from musik.learning.states.steps import groups

_LEAST_ROWS = 4  # Two on each side.
_CELLS = 48  # The commonest answers to a question that a direction is sought from.
_LEAST_SIGMAS = 2.0  # Of a direction's correlation with the answers. A weaker one is not followed.
_BIMODAL = 3.0  # Nats by which two Gaussians must explain its scores better than one.
_EM_STEPS, _SETTLED = 20, 0.05  # At most, and the change in a row's chance at which EM stops.
# The sides' least distance, in standard deviations. A row of evenly spaced states gives 3.46, and
# the halves of one Gaussian give 2.65.
GAP = 3.2


class _Regression:
    """Predicts each of one state's ``rows`` from other episodes', so none is learned by heart."""

    def __init__(self, ridge: Ridge, rows: np.ndarray) -> None:
        self.features, self.own = ridge.rows[rows], ridge.own[rows][:, rows]
        own, mean = self.own, self.features.mean(axis=0)
        along = self.features @ mean
        own.data += mean @ mean - along.repeat(np.diff(own.indptr)) - along[own.indices]
        self.features -= mean
        self._left = np.maximum(1 - own.diagonal()[:, None] - 1 / len(rows), 1e-5)
        # Centring gave rows of different episodes a negative product, which would leak their sides.
        own.data += own.data.sum() / max(len(rows) ** 2 - own.nnz, 1)

    def __call__(self, targets: np.ndarray) -> np.ndarray:
        return (self.features @ (targets.T @ self.features).T - self.own @ targets) / self._left

    def canonical(self, contrasts: np.ndarray) -> np.ndarray:
        """The mixture of ``contrasts`` that it predicts best (canonical correlation analysis)."""
        sums = contrasts.T @ self.features
        products = sums @ sums.T - contrasts.T @ (self.own @ contrasts)
        return contrasts @ np.linalg.eigh(products)[1][:, -1]


def _contrasts(rows: int, table: Contingency) -> np.ndarray:
    """``[row, cell]``: whether the row is in the cell, less the cell's share of its stratum."""
    sizes = np.bincount(table.cell)
    cells = np.flatnonzero((sizes > 1) & (np.bincount(table.stratum)[table.stratum] > 1))
    cells = cells[np.argsort(-sizes[cells], kind="stable")[:_CELLS]]
    same = table.stratum[table.cell][:, None] == table.stratum[cells]
    contrasts = np.zeros((rows, len(cells)), np.float32)
    contrasts[table.places] = (table.cell[:, None] == cells) - same * (sizes[cells] / same.sum(0))
    return contrasts / np.sqrt(sizes[cells], dtype=np.float32)


def _predicted(fits: list[_Regression], targets: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each column of ``targets[fit]``: the best fit's scores, targets and correlation."""
    scores = np.array([fit(own) for fit, own in zip(fits, targets, strict=True)])
    pairs = (scores, targets), (scores, scores), (targets, targets)
    product, *squares = (np.einsum("fij,fij->fj", *pair) for pair in pairs)
    correlation = product / (np.sqrt(squares).prod(axis=0) + 1e-30)
    best, columns = correlation.argmax(axis=0), np.arange(scores.shape[2])
    return scores[best, :, columns].T, targets[best, :, columns].T, correlation.max(axis=0)


def _explained(ordered: np.ndarray) -> np.ndarray:
    """The share of each centred column's variance that a cut after each row explains."""
    size, below = len(ordered), np.arange(1, len(ordered))[:, None]
    between = ordered.cumsum(axis=0, dtype=float)[:-1] ** 2 * (size / (below * (size - below)))
    total = (ordered**2).sum(axis=0, dtype=float) + np.finfo(float).tiny
    return np.minimum(between, total) / total * (1 - 1e-5)  # Rounding must not take it to 1.


def _cuts(scores: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """For each column, the rows above two cuts: the likeliest, and the median.

    The likeliest is where two Gaussians of one variance explain the scores best. If one Gaussian
    does as well, it is where a cut explains the ``targets`` best.
    """
    size, columns, order = len(scores), np.arange(scores.shape[1]), scores.argsort(axis=0)
    ordered, share = scores[order, columns], np.arange(1, size)[:, None] / size
    explained = _explained(ordered - scores.mean(axis=0))
    worth = xlogy(share, share) + xlogy(1 - share, 1 - share) - np.log(1 - explained) / 2
    worth[[0, -1]] = 0
    gap = worth.max(axis=0) * size > _BIMODAL
    best = np.where(gap, worth.argmax(axis=0), _explained(targets[order, columns]).argmax(axis=0))
    return np.hstack([scores > ordered[best, columns], scores > ordered[size // 2]])


def _sharpened(fits: list[_Regression], sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two Gaussians fitted by EM from each column of ``sides``: the new sides, and their gap.

    A direction that predicts answers rests on the few rows whose action mattered. This uses all.
    """
    chances, gaps = sides.astype(np.float32), np.zeros(sides.shape[1])
    moving = np.arange(len(gaps))
    for step in range(_EM_STEPS):
        before = chances[:, moving]
        share = before.mean(axis=0).clip(1e-6, 1 - 1e-6)
        scores = _predicted(fits, np.array([before - share] * len(fits)))[0]
        scores -= scores.mean(axis=0)
        apart, total = (scores * before).mean(axis=0) / (share * (1 - share)), scores.var(axis=0)
        variance = np.maximum(total - share * (1 - share) * apart**2, 1e-5 * total + 1e-30)
        odds = apart * (scores - (0.5 - share) * apart) / variance + logit(share)
        widening = (step < 2) | (apart / np.sqrt(variance) > gaps[moving])
        chances[:, moving], gaps[moving] = expit(odds), apart / np.sqrt(variance)
        moving = moving[widening & (np.abs(chances[:, moving] - before).max(axis=0) > _SETTLED)]
        if not len(moving):
            break
    return chances > 0.5, gaps


class Splitter(NamedTuple):
    """Seeks splits by whichever of ``ridges`` predicts best, and weighs them by ``test``.

    Attributes:
        gap: The least distance between two sides. With 0, rows are merely cut in two.
    """

    ridges: Sequence[Ridge]
    test: SplitTest
    gap: float

    def best(self, rows: np.ndarray) -> tuple[float, np.ndarray]:
        """The most evidence for a split of one state's ``rows``, and the rows on one side."""
        tables, none = self.test.tables(rows), (-np.inf, rows < 0)
        asked = [each for table in tables if (each := _contrasts(len(rows), table)).size]
        if len(rows) < _LEAST_ROWS or not asked:
            return none
        fits = [_Regression(ridge, rows) for ridge in self.ridges]
        guesses = np.array([np.column_stack([*map(fit.canonical, asked)]) for fit in fits])
        scores, targets, correlation = _predicted(fits, guesses)
        if not (clear := correlation * len(rows) ** 0.5 > _LEAST_SIGMAS).any():
            return none
        sides = _cuts(scores[:, clear], targets[:, clear])
        if self.gap:
            sides, gaps = _sharpened(fits, sides)
            sides = sides[:, gaps > self.gap]
        distinct = {(x ^ x[0]).tobytes(): x for x in sides.T if x.any() and not x.all()}
        weighed = [(self.test.weigh(rows, side, tables), side) for side in distinct.values()]
        return max(weighed, key=lambda each: each[0], default=none)

    def split(
        self, labels: np.ndarray, due: np.ndarray, margin: float, most: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Split the states that have a row marked ``due``, and their parts, up to ``most`` in all.

        Gives the new labels and, for each row, the evidence of the last split that was refused.
        """
        labels, size, refused = labels.copy(), labels.max() + 1, np.full(len(labels), -np.inf)
        waiting = [rows for rows in groups(labels) if due[rows].any()]
        while waiting and size < most:
            evidence, side = self.best(rows := waiting.pop())
            if evidence > margin:
                labels[rows[side]] = size
                size += 1
                waiting += [rows[side], rows[~side]]
            else:
                refused[rows] = evidence
        return labels, refused

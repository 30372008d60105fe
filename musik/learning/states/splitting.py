"""Splitting a state at a gap among its observations that its ways in or out point to."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import xlogy

from musik.learning.states.evidence import Contingency, SplitTest
from musik.learning.states.projection import Ridge
from musik.learning.states.steps import groups

_LEAST_ROWS = 4  # Two on each side.
_CELLS = 48  # The commonest answers to a question that a direction is sought from.
_SHARPENINGS = 6  # Times that the sides are predicted from the observations and cut anew.
_BIMODAL = 3.0  # Nats by which two Gaussians must explain the predictions better than one.
# The sides' least distance, in standard deviations. A row of evenly spaced states gives 3.46, and
# the halves of one Gaussian give 2.65.
_GAP = 3.2


def _first_guess(rows: np.ndarray, own: csr_array, table: Contingency) -> np.ndarray | None:
    """A score for each row that depends only on its cell, by canonical correlation analysis.

    Of all ways to score the cells, it is the one that a linear function of ``rows`` predicts best.
    """
    sizes = np.bincount(table.cell)
    cells = np.flatnonzero((sizes > 1) & (np.bincount(table.stratum)[table.stratum] > 1))
    if not len(cells):
        return None
    cells = cells[np.argsort(-sizes[cells], kind="stable")[:_CELLS]]
    same = table.stratum[table.cell][:, None] == table.stratum[cells]
    contrasts = np.zeros((len(rows), len(cells)), np.float32)
    contrasts[table.places] = (table.cell[:, None] == cells) - same * (sizes[cells] / same.sum(0))
    contrasts /= np.sqrt(sizes[cells], dtype=np.float32)
    sums = contrasts.T @ rows
    return contrasts @ np.linalg.eigh(sums @ sums.T - contrasts.T @ (own @ contrasts))[1][:, -1]


def _explained(ordered: np.ndarray) -> np.ndarray:
    """The share of each centred column's variance that a cut after each row explains."""
    size, below = len(ordered), np.arange(1, len(ordered))[:, None]
    between = ordered.cumsum(axis=0, dtype=float)[:-1] ** 2 * (size / (below * (size - below)))
    total = (ordered**2).sum(axis=0, dtype=float) + np.finfo(float).tiny
    return np.minimum(between, total) / total * (1 - 1e-5)  # Rounding must not take it to 1.


def _cut(scores: np.ndarray, guesses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each column, the rows above a cut, and the width of the gap there.

    The cut is where two Gaussians of one variance explain the scores best. If one Gaussian does as
    well there is no gap, and the cut is where it explains the ``guesses`` best.
    """
    size, columns, order = len(scores), np.arange(scores.shape[1]), scores.argsort(axis=0)
    ordered, share = scores[order, columns], np.arange(1, size)[:, None] / size
    explained = _explained(ordered - scores.mean(axis=0))
    worth = xlogy(share, share) + xlogy(1 - share, 1 - share) - np.log(1 - explained) / 2
    worth[[0, -1]] = 0
    gap = worth.max(axis=0) * size > _BIMODAL
    best = np.where(gap, worth.argmax(axis=0), _explained(guesses[order, columns]).argmax(axis=0))
    explained, share = explained[best, columns], share[best, 0]
    width = np.sqrt(explained / ((1 - explained) * share * (1 - share)))
    return scores > ordered[best, columns], width * gap


def _proposals(rows: np.ndarray, own: csr_array, tables: list[Contingency]) -> list[np.ndarray]:
    """Ways to part ``rows`` at a gap. ``own`` holds their inner products within episodes.

    Each row is predicted from the other episodes' rows, so nothing can be learned by heart.
    """
    # Centring gave rows of different episodes a negative product, which would leak their sides.
    own = own.copy()
    own.data += own.data.sum() / max(len(rows) ** 2 - own.nnz, 1)
    if not (found := [g for table in tables if (g := _first_guess(rows, own, table)) is not None]):
        return []
    targets = guesses = np.column_stack(found)
    for _ in range(_SHARPENINGS):
        sides, width = _cut(rows @ (targets.T @ rows).T - own @ targets, guesses)
        before, targets = targets, (sides - sides.mean(axis=0)).astype(np.float32)
        if np.array_equal(before, targets):
            break
    return list(sides.T[width > _GAP])


class Splitter(NamedTuple):
    """Seeks splits among the whitened features, and along the axes that part other states.

    Attributes:
        codes: The rows along those axes. They are few, so a few steps are enough to choose one.
        most: The most states that there may be.
    """

    ridge: Ridge
    codes: np.ndarray
    most: int

    def _best(self, rows: np.ndarray, ways: SplitTest) -> tuple[float, np.ndarray]:
        """The split of one state's ``rows`` that has most evidence."""
        features, own = self.ridge.rows[rows], self.ridge.own[rows][:, rows]
        one, other = np.arange(len(rows)).repeat(np.diff(own.indptr)), own.indices
        mean = features.mean(axis=0)
        along = features @ mean
        own.data += mean @ mean - along[one] - along[other]
        features -= mean
        tables = ways.tables(rows)
        sides = _proposals(features, own, tables)
        if self.codes.shape[1]:
            codes = self.codes[rows] - self.codes[rows].mean(axis=0)
            own.data = np.einsum("ij,ij->i", codes[one], codes[other])
            sides += _proposals(codes, own, tables)
        distinct = {(side ^ side[0]).tobytes(): side for side in sides}.values()
        found = [(ways.weigh(rows, side, tables), side) for side in distinct]
        return max(found, key=lambda each: each[0], default=(-np.inf, rows < 0))

    def split(
        self, labels: np.ndarray, ways: SplitTest, due: np.ndarray, margin: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Split the states that have a row marked ``due``, and their parts in turn.

        Gives the new labels and, for each row, the evidence of the last split that was refused.
        """
        labels, size, refused = labels.copy(), labels.max() + 1, np.full(len(labels), -np.inf)
        waiting = [rows for rows in groups(labels) if due[rows].any()]
        while waiting and size < self.most:
            if len(rows := waiting.pop()) < _LEAST_ROWS:
                continue
            evidence, side = self._best(rows, ways)
            if evidence > margin:
                labels[rows[side]] = size
                size += 1
                waiting += [rows[side], rows[~side]]
            else:
                refused[rows] = evidence
        return labels, refused

"""Linear directions that predict given targets, in closed form and scored without overfitting."""

from typing import NamedTuple

import numpy as np

_PENALTIES = 10.0 ** np.array([-4, -2.5, -1, 0, 1.5])  # Times the mean variance of the rows.
_WIDE = 1024
_MAX_ROWS, _MAX_WIDE_ROWS = 8192, 1536


def sample(rows: int, width: int, rng: np.random.Generator) -> np.ndarray:
    """As many of ``rows`` row numbers as a :class:`Ridge` can decompose in about a second."""
    most = _MAX_ROWS if width <= _WIDE else _MAX_WIDE_ROWS
    return np.arange(rows) if rows <= most else np.sort(rng.choice(rows, most, replace=False))


def centred(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """``values[row, column]``, less the mean of each row's group."""
    members = indicators(groups)
    return values - members @ (members.T @ values / members.sum(axis=0)[:, None])


def indicators(labels: np.ndarray) -> np.ndarray:
    """``[row, label]``, one-hot over the labels that occur."""
    return (labels[:, None] == np.unique(labels)).astype(np.float32)


class Directions(NamedTuple):
    """Canonical directions, the best first.

    Attributes:
        weights: ``[width, direction]``, to apply to centred rows.
        scores: ``[row, direction]``. Each row's is from the weights fitted without that row.
        correlations: Of each direction's scores with the targets.
    """

    weights: np.ndarray
    scores: np.ndarray
    correlations: np.ndarray


class Ridge:
    """Ridge regressions on one set of rows, which is decomposed once. Each group has its own mean.

    The best penalty is tiny where a few loud directions must be cancelled, and large where the
    noise is the same in all. Leave-one-out scores, which cost no more than the fit, choose it.
    scikit-learn's discriminant analysis has no such scores or soft labels, and is slower
    (``benchmarks/kernels.py``).
    """

    def __init__(self, rows: np.ndarray, groups: np.ndarray) -> None:
        self.groups, self.width = groups, rows.shape[1]
        rows = centred(rows, groups).astype(np.float64)
        tall = len(rows) >= self.width
        squares, vectors = np.linalg.eigh(rows.T @ rows if tall else rows @ rows.T)
        kept = squares > 1e-9 * squares[-1] + 1e-20
        squares, vectors, roots = squares[kept], vectors[:, kept], np.sqrt(squares[kept])
        left, right = (
            (rows @ vectors / roots, vectors) if tall else (vectors, rows.T @ vectors / roots)
        )
        self._left, self._right = left.astype(np.float32), (right / roots).astype(np.float32)
        penalties = _PENALTIES[:, None] * squares.sum() / max(len(squares), 1)
        shrinks = squares / (squares + penalties)
        self._shrinks = shrinks.astype(np.float32)
        self._peers = np.bincount(groups)[groups][:, None]
        self._leverages = (left**2 @ shrinks.T + 1 / self._peers).clip(max=1 - 1e-5)

    def _directions(self, penalty: int, targets: np.ndarray, loadings: np.ndarray) -> Directions:
        shrunk, leverage = self._shrinks[penalty, :, None] * loadings, self._leverages[:, [penalty]]
        scores = (self._left @ shrunk - leverage * targets) / (1 - leverage)
        scores += targets / (self._peers - 1).clip(
            1
        )  # Its group's mean would betray a row's target.
        sizes = np.sqrt((scores**2).sum(axis=0) * (targets**2).sum(axis=0)) + 1e-30
        return Directions(self._right @ shrunk, scores, (scores * targets).sum(axis=0) / sizes)

    def canonical(self, targets: np.ndarray, rank: int) -> Directions:
        """The ``rank`` directions that best predict mixtures of the columns of ``targets``."""
        targets = centred(targets / (np.linalg.norm(targets, axis=0) + 1e-30), self.groups)
        loadings, found = self._left.T @ targets, []
        for penalty, shrink in enumerate(self._shrinks):
            mixtures = np.linalg.eigh((loadings.T * shrink) @ loadings)[1][:, ::-1][:, :rank]
            found.append(self._directions(penalty, targets @ mixtures, loadings @ mixtures))
        return min(found, key=lambda f: np.log1p(-(f.correlations.clip(0, 1 - 1e-6) ** 2)).sum())

    def discriminants(self, members: np.ndarray, rank: int) -> tuple[np.ndarray, ...]:
        """Weights and scores that tell classes apart, in units of the spread within a class, and
        the variance between classes along each. ``members[row, class]`` may be soft."""
        weights, scores, _ = self.canonical(members, rank)
        centres = members.T @ scores / (members.sum(axis=0)[:, None] + 1e-30)
        total, between = scores.T @ scores, centres.T @ (members.T @ scores)
        floor = 1e-3 * np.diag(total.diagonal() + 1e-6 * total.trace() + 1e-30)
        sphere = np.linalg.inv(np.linalg.cholesky((total - between + floor) / len(scores))).T
        spreads, turn = np.linalg.eigh(sphere.T @ between @ sphere / len(scores))
        sphere = sphere @ turn[:, ::-1]
        return weights @ sphere, scores @ sphere, spreads[::-1]

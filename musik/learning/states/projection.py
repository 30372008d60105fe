"""The projection, in closed form: ridge regression from features to any labelling of the steps.

Steps of one episode share their distractors, so a step is always judged by a fit that did not see
the labels of its own episode.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.sparse import csr_array

from musik.learning.representation.features import pseudorandom
from musik.records import record

# A short vector is given random rectified units too, so that states need not be linearly separable.
_UNITS, _SHORT = 256, 128
_WIDE = 2  # With this many features for each row, it is quicker to work in the rows' span.
_FAINT = 0.1  # No feature is scaled up as if it had under this share of the median variance.
_LEAST_SIGNAL = 1e-4  # A direction along which states differ by less than this is dropped.


@record("standardiser")
@dataclass(frozen=True, eq=False)
class Standardiser:
    """Keeps the ``columns`` that vary, scales them, and adds random rectified ``units`` of them."""

    columns: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    units: int

    @cached_property
    def _weights(self) -> np.ndarray:
        return (
            pseudorandom(len(self.columns) + 1, self.units) / np.float32(len(self.columns)) ** 0.5
        )

    def __call__(self, views: np.ndarray) -> np.ndarray:
        rows = views.take(self.columns, axis=1)
        rows -= self.centre
        rows *= self.scale
        if not self.units:
            return rows
        return np.hstack([rows, np.maximum(rows @ self._weights[1:] + self._weights[0], 0)])


def standardiser(views: np.ndarray) -> Standardiser:
    """Gives the columns of ``views`` a mean of 0 and a variance of about 1."""
    columns = np.flatnonzero(np.ptp(views, axis=0))
    if not len(columns):
        return Standardiser(columns, np.zeros(0, np.float32), np.zeros(0, np.float32), 0)
    centre = views.mean(axis=0, dtype=np.float64).astype(np.float32)
    offsets = views - centre
    variance = np.einsum("ij,ij->j", offsets, offsets)[columns] / len(views)
    scale = (variance + _FAINT * np.median(variance) + np.finfo(np.float32).tiny) ** -0.5
    units = _UNITS * (views.shape[1] <= _SHORT)
    return Standardiser(columns, centre[columns], scale.astype(np.float32), units)


def indicators(labels: np.ndarray, size: int) -> csr_array:
    """``[label, row]``, 1 where the row has the label."""
    rows = len(labels)
    return csr_array((np.ones(rows, np.float32), (labels, np.arange(rows))), (size, rows))


class Discriminant(NamedTuple):
    """Linear discriminant analysis. Within a state, codes vary by about 1 along each axis.

    Attributes:
        projection: From standardised features to codes.
        codes, centres: Of the rows and of the states.
        spreads: The variance between states along each axis, the least first.
    """

    projection: np.ndarray
    codes: np.ndarray
    centres: np.ndarray
    spreads: np.ndarray


class Ridge:
    """Whitened features of whole episodes, so that the fit to targets y is ``rows @ rows.T @ y``.

    The ``penalty`` is in units of their total variance. A large one hardly whitens them.

    Attributes:
        own: The part of ``rows @ rows.T`` that is within episodes.
    """

    def __init__(self, features: np.ndarray, episode: np.ndarray, penalty: float) -> None:
        self._mean, width = features.mean(axis=0), features.shape[1]
        features, self._span = features - self._mean, None
        if width > _WIDE * len(features):  # The fit lies in the span of the rows.
            self._span, upper = linalg.qr(features.T, mode="economic", check_finite=False)
            features = upper.T
        gram = (features.T @ features).astype(np.float64)
        gram.flat[:: len(gram) + 1] += penalty * gram.trace() / len(features) or 1
        root = linalg.cholesky(gram, lower=True)
        self._whiten = (linalg.lapack.dtrtri(root, lower=True)[0] if width else root).astype("f")
        self.rows = linalg.blas.strmm(1, self._whiten, features.T, lower=True, overwrite_b=True).T

        # Both matrices have a block for each episode, and those of one length are made together.
        lengths = np.diff(np.flatnonzero(np.diff(episode, prepend=-1, append=-1)))
        firsts, widths = lengths.cumsum() - lengths, lengths.repeat(lengths)
        starts = np.append(0, widths.cumsum())
        own, leave_out = np.empty((2, starts[-1]), np.float32)
        mean = (len(lengths) > 1) / len(features)  # It is fitted too, and would leak the labels.
        for length in np.unique(lengths):
            first = firsts[lengths == length, None]
            parts, places = (
                self.rows[first + np.arange(length)],
                starts[first] + np.arange(length**2),
            )
            blocks = parts @ parts.transpose(0, 2, 1)
            own[places] = blocks.reshape(places.shape)
            leave_out[places] = np.linalg.inv(np.eye(length) - blocks - mean).reshape(places.shape)
        columns = np.arange(starts[-1]) + (firsts.repeat(lengths) - starts[:-1]).repeat(widths)
        self.own, self._leave_out = (csr_array((x, columns, starts)) for x in (own, leave_out))

    def discriminant(self, labels: np.ndarray, floor: float | None, rank: int = 0) -> Discriminant:
        """The directions along which the states ``labels``, none of them empty, differ most.

        With a ``floor``, a row's code is what it would be had its episode been left out. The codes
        are then scaled by their own variance within states, plus that share of the fitted one.
        A ``rank`` keeps only that many directions, where the others are known to be noise.
        """
        members = indicators(labels, labels.max() + 1)
        sizes = members.sum(axis=1)[:, None]
        sums = members @ self.rows / np.sqrt(sizes)
        explained, axes = np.linalg.eigh((sums @ sums.T).astype(np.float64))
        kept = np.flatnonzero(explained > _LEAST_SIGNAL)[-rank:]
        explained, axes = explained[kept], axes[:, kept]
        left = np.maximum(1 - explained, 1 / len(labels))
        axes = (axes * np.sqrt(len(labels) / (explained * left))).astype(np.float32)
        weights, spreads = sums.T @ axes, explained / left
        codes = self.rows @ weights
        if floor and len(spreads):
            targets = (axes / np.sqrt(sizes))[labels]
            codes = targets - self._leave_out @ (targets - codes)
            means = members @ codes / sizes
            offsets = codes - means[labels]
            within = offsets.T @ offsets / len(codes) + floor * np.eye(len(spreads))
            spreads, turn = linalg.eigh(means.T @ (sizes * means) / len(codes), within)
            weights, codes = weights @ turn.astype(np.float32), codes @ turn.astype(np.float32)
        projection = self._whiten.T @ weights
        projection = projection if self._span is None else self._span @ projection
        codes += self._mean @ projection
        return Discriminant(projection, codes, members @ codes / sizes, spreads)

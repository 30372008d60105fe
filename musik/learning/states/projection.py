"""The encoder, in closed form: ridge regression from features to any labelling of the steps.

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

_RIDGE = 0.3  # The penalty, in rows for each feature. From 0.1 to 1 works.
# A short vector is given random rectified units too, so that states need not be linearly separable.
_UNITS, _SHORT = 256, 128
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
        explained: For each axis, the share of its variance that lies between states.
    """

    projection: np.ndarray
    codes: np.ndarray
    centres: np.ndarray
    explained: np.ndarray


class Ridge:
    """Whitened features of whole episodes, so that the fit to targets y is ``rows @ rows.T @ y``.

    Attributes:
        own: The part of ``rows @ rows.T`` that is within episodes.
    """

    def __init__(self, features: np.ndarray, episode: np.ndarray) -> None:
        self._mean, width = features.mean(axis=0), features.shape[1]
        features = features - self._mean
        gram = (features.T @ features).astype(np.float64) + _RIDGE * width * np.eye(width)
        root = linalg.lapack.dtrtri(linalg.cholesky(gram, lower=True), lower=True)[0]
        self._whiten = root.astype(np.float32)
        self.rows = linalg.blas.strmm(1, self._whiten, features.T, lower=True, overwrite_b=True).T

        parts = np.split(self.rows, np.flatnonzero(np.diff(episode)) + 1)
        blocks = [part @ part.T for part in parts]
        self.own = _block_diagonal(blocks)
        # The mean is fitted too, and would leak an episode's labels.
        mean = (len(blocks) > 1) / len(features)
        self._leave_out = _block_diagonal(
            [np.linalg.inv(np.eye(len(b)) - b - mean) for b in blocks]
        )

    def discriminant(self, labels: np.ndarray, held_out: bool) -> Discriminant:
        """The directions along which the states ``labels``, none of them empty, differ most.

        With ``held_out``, a row's code is what it would be had its episode been left out.
        """
        members = indicators(labels, labels.max() + 1)
        sizes = members.sum(axis=1)[:, None]
        sums = members @ self.rows / np.sqrt(sizes)
        explained, axes = np.linalg.eigh((sums @ sums.T).astype(np.float64))
        explained, axes = explained[kept := explained > _LEAST_SIGNAL], axes[:, kept]
        left = np.maximum(1 - explained, _RIDGE / len(labels))
        axes = (axes * np.sqrt(len(labels) / (explained * left))).astype(np.float32)
        weights = sums.T @ axes
        codes = self.rows @ weights
        if held_out:
            targets = (axes / np.sqrt(sizes))[labels]
            codes = targets - self._leave_out @ (targets - codes)
        projection = self._whiten.T @ weights
        codes += self._mean @ projection
        return Discriminant(
            projection, codes, members @ codes / sizes, explained.astype(np.float32)
        )


def _block_diagonal(blocks: list[np.ndarray]) -> csr_array:
    """As SciPy's, which takes longer over many small blocks than all that is done with them."""
    sizes = np.array([len(block) for block in blocks])
    widths, firsts = sizes.repeat(sizes), (sizes.cumsum() - sizes).repeat(sizes)
    starts = np.append(0, widths.cumsum())
    columns = np.arange(starts[-1]) + (firsts - starts[:-1]).repeat(widths)
    values = np.concatenate([block.ravel() for block in blocks], dtype=np.float32)
    return csr_array((values, columns, starts), (len(widths), len(widths)))

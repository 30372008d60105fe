"""Decoders proposed from the observations alone. The objective decides among them."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import squareform

from musik.learning.decoders.forms import Linear

MAX_COVARIANCE_WIDTH = 512
_MAX_ROWS = 4096
_LINKAGE_ROWS = 256
# Halving one Gaussian blob scores about 1.5, and so does splitting off its farthest point.
_SEPARATED = 2.6


class Clusters(NamedTuple):
    """A nearest-centre decoder, and whether every two of its clusters have a gap between them.

    Among proposals of one kind, the lowest ``rank`` is the one to prefer. ``gap`` is between
    the closest two, in standard deviations.
    """

    decoder: Linear
    separated: bool
    rank: float
    gap: float = 0.0


class _Partition:
    """Labelled rows and their centres.

    In many dimensions the centre of m rows is off by ``noise / m`` in squared distance. Taking that
    out is what lets a state that was seen once claim its later observations.
    """

    def __init__(self, rows: np.ndarray, labels: np.ndarray) -> None:
        counts = np.bincount(labels)
        self.rows, self.labels = rows, (np.cumsum(counts > 0) - 1)[labels]
        self.counts = counts[counts > 0]
        members = np.eye(len(self.counts), dtype=np.float32)[self.labels]
        self.centres = members.T @ rows / self.counts[:, None].astype(np.float32)
        self.residuals = rows - self.centres[self.labels]
        self.errors = np.einsum("ij,ij->i", self.residuals, self.residuals)
        self.noise = float(self.errors.sum()) / max(len(rows) - len(self.counts), 1)

    def decoder(self) -> Linear:
        bias = (self.noise / self.counts - (self.centres**2).sum(axis=1)) / 2
        return Linear(np.ascontiguousarray(self.centres.T), bias.astype(np.float32))

    def settled(self, rows: np.ndarray | None = None) -> "_Partition":
        """Lloyd's algorithm from here, on ``rows`` if given."""
        current = self if rows is None else _Partition(rows, self.decoder()(rows))
        for _ in range(6):
            labels = current.decoder()(current.rows)
            if np.array_equal(labels, current.labels):
                break
            current = _Partition(current.rows, labels)
        return current

    @cached_property
    def closest_pair(self) -> tuple[float, int, int]:
        """The smallest half-gap between two clusters, in standard deviations, and which two."""
        if len(self.counts) == 1:
            return np.inf, 0, 0
        first, second = np.triu_indices(len(self.counts), 1)
        along = (self.residuals @ self.centres.T).astype(np.float64)
        gaps = _pair_differences(self.centres.astype(np.float64) @ self.centres.T, first, second)
        spreads = _pair_differences(along.T @ along / len(along), first, second)
        gaps -= self.noise * (1 / self.counts[first] + 1 / self.counts[second])
        scores = gaps / (2 * np.sqrt(np.maximum(spreads, 1e-30)))
        worst = int(scores.argmin())
        return float(scores[worst]), int(first[worst]), int(second[worst])

    def mergers(self) -> list["_Partition"]:
        """This partition and its coarsenings, ending with the first that is well separated."""
        chain = [self]
        while (pair := chain[-1].closest_pair)[0] < _SEPARATED:
            labels = chain[-1].labels
            chain.append(
                _Partition(self.rows, np.where(labels == pair[2], pair[1], labels)).settled()
            )
        return chain


def _pair_differences(gram: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return gram[first, first] + gram[second, second] - 2 * gram[first, second]


def _k_means(rows: np.ndarray, size: int, rng: np.random.Generator) -> _Partition:
    """On so few rows, a library's overhead outweighs the work (``benchmarks/kernels.py``)."""
    norms = np.einsum("ij,ij->i", rows, rows)
    nearest, labels = np.full(len(rows), np.inf), np.zeros(len(rows), np.int64)
    for cluster in range(size):  # Greedy k-means++: the best of a few draws becomes a centre.
        odds = np.cumsum(nearest if cluster else np.ones(len(rows)))
        if odds[-1] <= 0:
            break
        draws = odds.searchsorted(rng.random(4) * odds[-1])
        distances = (norms + norms[draws, None] - 2 * rows[draws] @ rows.T).clip(0)
        best = distances[np.minimum(distances, nearest).sum(axis=1).argmin()]
        labels[best < nearest] = cluster
        nearest = np.minimum(nearest, best)
    return _Partition(rows, labels).settled()


def _average_linkage(guide: _Partition, size: int) -> _Partition:
    """Finds the clusters of one or two rows that k-means misses, among rows that it fits worst."""
    rows = guide.rows
    if len(rows) > _LINKAGE_ROWS:
        half = _LINKAGE_ROWS // 2
        spread = np.linspace(0, len(rows) - 1, half).astype(np.int64)
        firsts = np.unique(guide.labels, return_index=True)[1]
        rows = rows[np.unique(np.r_[np.argpartition(guide.errors, -half)[-half:], spread, firsts])]
    gram = rows @ rows.T
    distances = squareform(
        (gram.diagonal() + gram.diagonal()[:, None] - 2 * gram).clip(0), checks=False
    )
    labels = fcluster(linkage(distances, "average"), size, "maxclust")
    return _Partition(rows, labels).settled(guide.rows)


def _partitions(rows: np.ndarray, size: int, rng: np.random.Generator) -> list[list[_Partition]]:
    guide = _k_means(rows, size, rng)
    starts = [guide] if len(rows) < 3 else [_average_linkage(guide, size), guide]
    return [start.mergers() for start in starts]


def _sample(rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return rows if len(rows) <= _MAX_ROWS else rows[rng.choice(len(rows), _MAX_ROWS, replace=False)]


def _uncentred(decoder: Linear, centre: np.ndarray) -> Linear:
    return Linear(decoder.weights, decoder.bias - centre @ decoder.weights)


def cluster(rows: np.ndarray, size: int, rng: np.random.Generator) -> list[Clusters]:
    """Partitions of ``rows`` into at most ``size`` clusters."""
    rows = _sample(rows, rng)
    centre = rows.mean(axis=0)
    return [
        Clusters(
            _uncentred(part.decoder(), centre),
            part is chain[-1],
            float(part.errors.mean()),
            2 * part.closest_pair[0],
        )
        for chain in _partitions(rows - centre, size, rng)
        for part in chain
    ]


def whitener(centred: np.ndarray) -> np.ndarray:
    """``[width, rank]``, a map under which the rows have unit covariance."""
    variances, directions = np.linalg.eigh((centred.T @ centred).astype(np.float64) / len(centred))
    kept = variances > 1e-6 * variances[-1] + 1e-30
    return (directions[:, kept] / np.sqrt(variances[kept])).astype(np.float32)


def polish(
    rows: np.ndarray, guides: list[Linear], size: int, rng: np.random.Generator
) -> list[Clusters]:
    """Cluster along the directions that ``guides`` found relevant, then refit in all directions.

    A gradient fit learns a boundary from the few rows whose action mattered. The refit is linear
    discriminant analysis on its own labels, which places the boundary using every row.
    """
    rows = _sample(rows, rng)
    centre = rows.mean(axis=0)
    views = [(rows - centre) @ (g.weights - g.weights.mean(axis=1, keepdims=True)) for g in guides]
    view = np.hstack([v / (np.sqrt((v**2).sum(axis=1).mean()) + 1e-20) for v in views])
    white = whitener(rows - centre)
    if not white.size:
        return []
    whitened, found = (rows - centre) @ white, []
    for part in (part for chain in _partitions(view, size, rng) for part in chain):
        labels = part.labels
        for _ in range(8):
            residuals = _Partition(whitened, labels).residuals
            within = residuals.T @ residuals / len(rows) + 1e-4 * np.eye(white.shape[1])
            sphere = np.linalg.inv(np.linalg.cholesky(within)).T.astype(np.float32)
            sphered = _Partition(whitened @ sphere, labels)
            labels = sphered.decoder()(sphered.rows)
            if np.array_equal(labels, sphered.labels):
                break
        inner = sphered.decoder()
        decoder = _uncentred(Linear(white @ sphere @ inner.weights, inner.bias), centre)
        found.append(Clusters(decoder, sphered.closest_pair[0] >= _SEPARATED, -decoder.size))
    return found

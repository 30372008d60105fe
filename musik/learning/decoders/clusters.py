"""The clusterer: start from too many clusters, and merge until every two have a gap between."""

from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from musik.learning.batch import Context, tally
from musik.learning.decoders import ridge
from musik.learning.decoders.forms import Linear
from musik.learning.states.clustering import farthest_first


class Separation(NamedTuple):
    """When two clusters count as apart. The halves of one Gaussian have a gap of 2.7.

    Attributes:
        gap: The least distance between their centres, in standard deviations.
        caution: The part by which it is wider for a single row. For m rows, divide that by √m.
        floor: The least variance that is assumed along any direction.
    """

    gap: float
    caution: float = 0.0
    floor: float = 0.0


SPHERED = Separation(3.6, 0.3, floor=1.0)
FITTED = Separation(5.2, 0.3)  # Wider, as the spread is judged by the rows that made the clusters.
_SPARE = 3  # Clusters to start with beyond the states, to learn whether there are more.
_STRAY = 0.003  # A cluster with a smaller part of the rows may be outliers.
_MISFIT = 2.5  # Variance within clusters, where it should be 1, that shows a projection is wrong.
_AGREEMENT = 0.85  # Of the rows, on which two decoders agree if they see the same states.
_DOMINANCE = 2.7  # The least distance between centres, over the widest spread within clusters.
_LLOYD_STEPS, _SEED_DRAWS = 6, 4  # Clusters with gaps between them settle in one or two steps.
_FEW_ROWS = 256  # Among more, outliers lie farther out than a small cluster does.


class Clusters(NamedTuple):
    """A decoder, and the ``gap`` between its closest two states, in standard deviations."""

    decoder: Linear
    gap: float


def refines(fine: np.ndarray, coarse: np.ndarray) -> bool:
    """Whether the labels ``fine`` tell apart whatever ``coarse`` do, give or take a few rows."""
    table = tally((fine.max(initial=0) + 1, coarse.max(initial=0) + 1), fine, coarse)
    found = set(table.argmax(axis=1)[table.any(axis=1)].tolist())
    agreeing = table.max(axis=1).sum()
    return len(found) == table.any(axis=0).sum() and agreeing >= _AGREEMENT * len(fine)


@cache
def _pairs(size: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(size, 1)


def _pair_differences(gram: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return gram[first, first] + gram[second, second] - 2 * gram[first, second]


class Partition:
    """Labelled rows and their centres.

    In many dimensions the centre of m rows is off by ``noise / m`` in squared distance. Taking that
    out is what lets a state that was seen once claim its later observations.
    """

    def __init__(self, rows: np.ndarray, labels: np.ndarray, apart: Separation) -> None:
        counts = np.bincount(labels)
        self.rows, self.labels, self.apart = rows, ((counts > 0).cumsum() - 1)[labels], apart
        self.counts = counts[counts > 0]
        members = (self.labels[:, None] == np.arange(len(self.counts))).astype(np.float32)
        self.centres = members.T @ rows / self.counts[:, None].astype(np.float32)
        self.residuals = rows - self.centres[self.labels]
        self.errors = np.einsum("ij,ij->i", self.residuals, self.residuals)
        noise = float(self.errors.sum()) / max(len(rows) - len(self.counts), 1)
        self.noise = max(noise, apart.floor * rows.shape[1])

    def decoder(self) -> Linear:
        """Gives each row its nearest centre."""
        bias = (self.noise / self.counts - (self.centres**2).sum(axis=1)) / 2
        return Linear(np.ascontiguousarray(self.centres.T), bias.astype(np.float32))

    def settled(self) -> "Partition":
        """A few steps of Lloyd's algorithm from here."""
        current = self
        for _ in range(_LLOYD_STEPS):
            labels = current.decoder()(self.rows)
            if (labels == current.labels).all():
                break
            current = Partition(self.rows, labels, self.apart)
        return current

    @cached_property
    def closest_pair(self) -> tuple[float, int, int]:
        """The smallest gap between two clusters, in standard deviations, and which two."""
        if len(self.counts) == 1:
            return np.inf, 0, 0
        first, second = _pairs(len(self.counts))
        along = (self.residuals @ self.centres.T).astype(np.float64)
        squares = _pair_differences(self.centres.astype(np.float64) @ self.centres.T, first, second)
        spreads = _pair_differences(along.T @ along / len(along), first, second)
        spreads = np.maximum(spreads, self.apart.floor * squares + 1e-30)
        shares = 1 / self.counts[first], 1 / self.counts[second]
        gaps = (squares - self.noise * (shares[0] + shares[1])) / np.sqrt(spreads)
        gaps /= 1 + self.apart.caution * np.sqrt(np.maximum(*shares))
        worst = int(gaps.argmin())
        return float(gaps[worst]), int(first[worst]), int(second[worst])

    def mergers(self) -> list["Partition"]:
        """This partition and its coarsenings, ending with the first whose clusters are apart."""
        chain = [self]
        while (pair := chain[-1].closest_pair)[0] < self.apart.gap:
            labels = np.where(chain[-1].labels == pair[2], pair[1], chain[-1].labels)
            chain.append(Partition(self.rows, labels, self.apart).settled())
        return chain


def k_means(rows: np.ndarray, size: int, apart: Separation, rng: np.random.Generator) -> Partition:
    """On so few rows, a library's overhead outweighs the work (``benchmarks/kernels.py``)."""
    norms = np.einsum("ij,ij->i", rows, rows)
    nearest, labels = np.full(len(rows), np.inf), np.zeros(len(rows), np.int64)
    for cluster in range(size):  # Greedy k-means++: the best of a few draws becomes a centre.
        odds = np.cumsum(nearest if cluster else np.ones(len(rows)))
        if odds[-1] <= 0:
            break
        draws = odds.searchsorted(rng.random(_SEED_DRAWS) * odds[-1])
        distances = (norms + norms[draws, None] - 2 * rows[draws] @ rows.T).clip(0)
        best = distances[np.minimum(distances, nearest).sum(axis=1).argmin()]
        labels[best < nearest] = cluster
        nearest = np.minimum(nearest, best)
    return Partition(rows, labels, apart).settled()


def _whole(partition: Partition) -> bool:
    """Whether the gaps between clusters dwarf the spread within them, so that none hides more."""
    if len(partition.counts) == 1:
        return True
    centres, some = partition.centres, partition.residuals[:_FEW_ROWS]
    gram = some @ some.T if len(some) < some.shape[1] else some.T @ some
    widest = np.linalg.eigvalsh(gram)[-1] / len(some)
    closest = _pair_differences(centres @ centres.T, *_pairs(len(centres))).min()
    return bool(closest > _DOMINANCE**2 * widest)


def cluster(rows: np.ndarray, context: Context, apart: Separation) -> Clusters | None:
    """The clusters of ``rows``, whole or not at all: if they outnumber the states, the ones that
    matter may be just those that would be left out."""
    if not len(rows):
        return None
    rows = rows[ridge.sample(len(rows), 0, context.rng)]
    middle, size = rows.mean(axis=0), min(context.states + _SPARE, (len(rows) + 1) // 2)
    labels = farthest_first(rows - middle, apart.floor * apart.gap**2, size)[0]
    starts = [Partition(rows - middle, labels, apart).settled()]
    if len(rows) > _FEW_ROWS:
        starts.append(k_means(rows - middle, size, apart, context.rng))
    best = min((start.mergers()[-1] for start in starts), key=lambda end: end.errors.sum())
    overfull = np.count_nonzero(best.counts > max(1, _STRAY * len(rows))) > context.states
    misfit = best.noise > _MISFIT * apart.floor * rows.shape[1] if apart.floor else not _whole(best)
    if overfull or misfit:
        return None
    kept, decoder = np.sort(np.argsort(-best.counts)[: context.states]), best.decoder()
    weights = decoder.weights[:, kept]
    return Clusters(Linear(weights, decoder.bias[kept] - middle @ weights), best.closest_pair[0])


def cluster_along(weights: np.ndarray, rows: np.ndarray, context: Context) -> Clusters | None:
    """The clusters along :func:`ridge.discriminants`, unless those do not fit ``rows``."""
    found = cluster(rows @ weights, context, SPHERED) if weights.size else None
    return found and Clusters(
        Linear(weights @ found.decoder.weights, found.decoder.bias), found.gap
    )


def recluster(rows: np.ndarray, states: np.ndarray, context: Context) -> Linear | None:
    """A decoder for roughly these ``states``, with its boundaries in the gaps between them."""
    if (size := len(np.unique(states))) < 2:
        return None
    weights = ridge.discriminants(rows, states, size - 1)
    found = cluster_along(weights, rows, replace(context, states=max(size, context.states)))
    return found and found.decoder

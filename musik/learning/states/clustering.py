"""Whether observations recur up to noise, and the clusters that they then form."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from musik.learning.states.projection import indicators
from musik.learning.states.steps import Steps, groups

CHUNK = 4096  # Rows whose distances are taken at a time, to bound memory.
_ROWS = 1536  # That are compared in pairs. About as many states can be seen to recur.
_RADII = 1.2 ** np.arange(1, 11)  # Squared, over the usual squared distance to a nearest neighbour.
_TRANSITIVE = 0.9  # Clear clusters score over 0.97, and distractors under 0.5.
_PLATEAU = 3  # Radii in a row that must give clear clusters. Bits that drift can fake one or two.
_REPEATABLE = 0.2  # Moves that slip three ways agree one time in three.
_ROUNDING = 1e-4  # Of a squared length, what float32 may lose in a distance.


def squared_distances(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """``[row, other]``."""
    distances = rows @ (-2 * others.T)
    distances += np.einsum("ij,ij->i", others, others)
    distances += np.einsum("ij,ij->i", rows, rows)[:, None]
    return np.maximum(distances, 0, out=distances)


def farthest_first(rows: np.ndarray, reach: float, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's cluster, and its squared distance from the row that leads that (Gonzalez, 1985).

    The first row leads a cluster, and then the farthest from any leader does, until all are within
    ``reach`` or there are ``most``. So a state that was seen once gets a cluster too.
    """
    norms = np.einsum("ij,ij->i", rows, rows)
    nearest, labels, leader = np.full(len(rows), np.inf), np.zeros(len(rows), np.int64), 0
    for cluster in range(min(most, len(rows))):
        distances = norms + norms[leader] - 2 * rows @ rows[leader]
        labels[distances < nearest] = cluster
        nearest = np.minimum(nearest, distances)
        if nearest[leader := int(nearest.argmax())] < reach:
            break
    return labels, nearest


def new_clusters(rows: np.ndarray, reach: float, most: int) -> tuple[np.ndarray, np.ndarray]:
    """At ``most`` that many centres, and each row's cluster, or −1 where there was no room."""
    labels, distances = farthest_first(rows, reach, most)
    labels[~(near := distances < reach)] = -1
    members = indicators(labels[near], labels.max(initial=-1) + 1)
    return members @ rows[near] / members.sum(axis=1)[:, None], labels


def noise_reach(rows: np.ndarray, steps: Steps) -> float | None:
    """The squared distance within which observations are the same but for noise, if there is one.

    Being that close must be nearly transitive, so that it makes clusters, and moves between those
    must repeat. ``rows`` are the features of ``steps``, an episode after another.
    """
    steps, rows = steps.where(np.arange(min(len(steps), _ROWS))), rows[:_ROWS]
    distances = squared_distances(rows, rows)
    nearest = distances.min(axis=1, where=steps.episode[:, None] != steps.episode, initial=np.inf)
    usual = float(np.median(nearest) + _ROUNDING * (rows**2).sum(axis=1).mean())
    clear = []
    for radius in usual * _RADII:
        near = distances <= radius
        labels = connected_components(csr_array(near), directed=False)[1]
        sizes = np.bincount(labels)
        if len(sizes) > 1 and np.mean(near.sum(axis=1) / sizes[labels]) >= _TRANSITIVE:
            clear.append((float(radius), labels))
        elif clear or sizes.max() > _TRANSITIVE * len(rows):
            break
    if len(clear) < _PLATEAU:
        return None
    reach, labels = clear[len(clear) * 2 // 3]
    agreeing, compared = steps.relabelled(labels).repeats()
    return reach if agreeing > _REPEATABLE * compared else None


def separate(labels: np.ndarray, rows: np.ndarray, reach: float, most: int) -> np.ndarray:
    """Each of the states ``labels`` as its clusters, while they number ``most`` in all."""
    states = groups(labels)
    labels, size = labels.copy(), len(states)
    for members in states:
        # The most central row leads first, since it has the least noise.
        central = squared_distances(rows[members], rows[members].mean(axis=0, keepdims=True))
        members = members[central[:, 0].argsort(kind="stable")]
        found = farthest_first(rows[members], reach, 1 + max(most - size, 0))[0]
        labels[members[found > 0]] = size - 1 + found[found > 0]
        size += found.max()
    return labels

"""Whether observations recur up to noise, and the clusters that they then form."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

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


def leader_clusters(rows: np.ndarray, reach: float, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The first row left takes all rows within a squared distance of ``reach``, and so on.

    Gives at most ``most`` centres, and each row's cluster, or −1 where there was no room for it.
    """
    centres: list[np.ndarray] = []
    labels, left = np.full(len(rows), -1), np.arange(len(rows))
    lengths = np.einsum("ij,ij->i", rows, rows)
    while len(left) and len(centres) < most:
        near = lengths[left] - 2 * (rows[left] @ rows[left[0]]) + lengths[left[0]] <= reach
        near[0] = True
        labels[left[near]] = len(centres)
        centres.append(rows[left[near]].mean(axis=0))
        left = left[~near]
    return np.array(centres, np.float32).reshape(len(centres), rows.shape[1]), labels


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
        centres, found = leader_clusters(rows[members], reach, 1 + max(most - size, 0))
        labels[members[found > 0]] = size - 1 + found[found > 0]
        size += len(centres) - 1
    return labels

"""Merging states that share their ways in, unless the evidence parts them."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from musik.learning.states.kinematics import Kinematics
from musik.learning.states.projection import indicators
from musik.learning.states.steps import Steps, combine, groups

_OVERLAP = 0.3  # Of ways in (Bhattacharyya's). A bit that flips one step in 40 gives this much.
_PAIRS = 2  # For each state, that are tested in one pass.
_MARGIN = 2.0  # Nats by which one state must be likelier than two.
_LEAST_WIDTH = 2.9  # In standard deviations. The halves of a single Gaussian are 2.65 apart.


def _candidates(steps: Steps, size: int) -> list[tuple[int, int]]:
    """The pairs of states whose ways in overlap, most first."""
    entered = np.flatnonzero(steps.layer > 0)
    way_in = combine(steps.state, steps.action)[entered - 1]
    ways = indicators(way_in, way_in.max(initial=0) + 1)
    counts = indicators(steps.state[entered], size) @ ways.T
    roots = counts.multiply(1 / np.maximum(counts.sum(axis=1), 1)[:, None]).sqrt().tocsr()
    overlap = (roots @ roots.T).tocoo()
    kept = np.flatnonzero((overlap.row < overlap.col) & (overlap.data > _OVERLAP))
    kept = kept[np.argsort(-overlap.data[kept], kind="stable")][: _PAIRS * size]
    return list(zip(overlap.row[kept].tolist(), overlap.col[kept].tolist(), strict=True))


def _sides(one: np.ndarray, other: np.ndarray) -> np.ndarray | None:
    """How two states' codes alone would part them, or None if they form a single cluster.

    Their labels would not do, since smoothing chose those to fit the moves.
    """
    axis = other.mean(axis=0) - one.mean(axis=0)
    low, high = one @ axis, other @ axis
    variance = (len(low) * low.var() + len(high) * high.var()) / (len(low) + len(high))
    if high.mean() - low.mean() <= _LEAST_WIDTH * np.sqrt(variance):
        return None
    return np.append(low, high).argsort().argsort() >= len(low)


def merge(steps: Steps, codes: np.ndarray, horizon: int) -> np.ndarray:
    """The states of ``steps``, of which none is empty, with each merged into at most one other.

    States that were split along a distractor are each other's evidence. So all candidates are first
    taken as merged, and pairs are parted until none that is left has evidence for it.
    """
    members = groups(steps.state)
    size, evidence = len(members), {}
    pairs = _candidates(steps, size)
    sides = {pair: _sides(*(codes[members[state]] for state in pair)) for pair in pairs}
    while pairs:
        links = csr_array((np.ones(len(pairs)), tuple(np.transpose(pairs))), (size, size))
        merged = connected_components(links, directed=False)[1]
        ways = Kinematics(steps.relabelled(merged[steps.state]), horizon)
        for pair in pairs:
            rows, side = np.concatenate([members[state] for state in pair]), sides[pair]
            evidence[pair] = (
                -np.inf if side is None else ways.evidence(rows, side, ways.tables(rows))
            )
        tested, pairs = pairs, [pair for pair in pairs if evidence[pair] < 0]
        if pairs == tested:
            break

    into, used = np.arange(size), set[int]()
    for one, other in pairs:
        if evidence[one, other] < -_MARGIN and not used & {one, other}:
            into[other] = one
            used |= {one, other}
    return into[steps.state]

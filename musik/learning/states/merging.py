"""Merging states that the evidence does not part."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from musik.learning.states.evidence import SplitTest
from musik.learning.states.kinematics import Kinematics
from musik.learning.states.projection import indicators
from musik.learning.states.steps import Steps, combine

_OVERLAP = 0.3  # Of ways in (Bhattacharyya's). A bit that flips one step in 40 gives this much.
_PAIRS = 2  # For each state, that are tested in one pass.

Pair = tuple[int, int]


def _weigh(labels: np.ndarray, pair: Pair, evidence: SplitTest) -> float:
    rows = np.flatnonzero((labels == pair[0]) | (labels == pair[1]))
    return evidence.weigh(rows, labels[rows] == pair[0], evidence.tables(rows))


def merge(
    labels: np.ndarray, pairs: list[Pair], evidence: SplitTest, margin: float, most: float = np.inf
) -> tuple[Callable[[np.ndarray], np.ndarray], float]:
    """Merge ``pairs`` of states, weakest first, while the evidence is ``margin`` nats against.

    It makes at ``most`` that many mergers. Gives the map from old states to new ones, and the
    strongest evidence that it overruled.
    """
    known, mergers, lost = dict[Pair, float](), list[Pair](), -np.inf
    while pairs and len(mergers) < most:
        known |= {pair: _weigh(labels, pair, evidence) for pair in pairs if pair not in known}
        kept, gone = weakest = min(pairs, key=known.__getitem__)
        if known[weakest] > -margin:
            break
        mergers.append(weakest)
        labels, lost = np.where(labels == gone, kept, labels), max(lost, known[weakest])
        known = {pair: value for pair, value in known.items() if kept not in pair}
        ends = (sorted(kept if state == gone else state for state in pair) for pair in pairs)
        pairs = sorted({(one, other) for one, other in ends if one != other})

    def merged(states: np.ndarray) -> np.ndarray:
        for kept, gone in mergers:
            states = np.where(states == gone, kept, states)
        return states

    return merged, lost


def duplicates(steps: Steps, horizon: int) -> tuple[list[Pair], SplitTest]:
    """The pairs of states that may be one, and the evidence to judge them by.

    Their ways in must overlap. States that were split along a distractor are each other's evidence,
    so all such pairs are first taken as merged, and parted until none that is left has any for it.
    """
    entered, size = np.flatnonzero(steps.layer > 0), steps.state.max() + 1
    way_in = combine(steps.state, steps.action)[entered - 1]
    ways = indicators(way_in, way_in.max(initial=0) + 1)
    counts = indicators(steps.state[entered], size) @ ways.T
    roots = counts.multiply(1 / np.maximum(counts.sum(axis=1), 1)[:, None]).sqrt().tocsr()
    overlap = (roots @ roots.T).tocoo()
    kept = np.flatnonzero((overlap.row < overlap.col) & (overlap.data > _OVERLAP))
    kept = kept[np.argsort(-overlap.data[kept], kind="stable")][: _PAIRS * size]
    pairs = list(zip(overlap.row[kept].tolist(), overlap.col[kept].tolist(), strict=True))
    evidence, tested = SplitTest([]), None
    while pairs and pairs != tested:
        links = csr_array((np.ones(len(pairs)), tuple(np.transpose(pairs))), (size, size))
        joined = connected_components(links, directed=False)[1]
        evidence = Kinematics(steps.relabelled(joined[steps.state]), horizon)
        tested, pairs = pairs, [pair for pair in pairs if _weigh(steps.state, pair, evidence) < 0]
    return pairs, evidence

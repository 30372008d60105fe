"""What values may depend on beside the code: fading traces, and what was tried at that very code.

The traces are m_{t+1} = decay · m_t + [z_t, a_t, a_t], with a_t one-hot and a rate for each entry.
The tries are log(1 + n), where the episode has taken an action n times at the same code.
"""

from typing import NamedTuple

import numpy as np

from musik.learning.batch import vectors

SPANS = 2, 100  # Steps that the shortest and the longest trace last.
_BITS = 8  # Two codes are the same if they agree to this many bits of their largest entry.
_ROUNDING = np.float32(1.5 * 2 ** (np.finfo(np.float32).nmant - _BITS))


class Recalled(NamedTuple):
    """``[n, traces]`` and ``[n, actions]``."""

    traces: np.ndarray
    tries: np.ndarray


def nothing(size: int, width: int, actions: int) -> Recalled:
    """What a learner without a memory recalls."""
    return Recalled(np.zeros((size, width + 2 * actions), "f"), np.zeros((size, actions), "f"))


def decays(width: int, actions: int) -> np.ndarray:
    """Of the traces."""
    return (1 - 1 / np.r_[np.geomspace(*SPANS, width), np.repeat(SPANS, actions)]).astype("f")


def _keys(codes: np.ndarray) -> list[bytes]:
    """Adding a large number rounds away all but the first bits of each entry."""
    exponents = np.frexp(np.maximum.reduce(np.abs(codes), axis=1, keepdims=True))[1]
    rounded = codes + np.ldexp(_ROUNDING, exponents)
    return rounded.view(f"V{rounded[0].nbytes}")[:, 0].tolist()


class RunningMemory:
    """Of episodes in progress, one in each row."""

    def __init__(self, size: int, width: int, actions: int) -> None:
        self._decay, self._actions = decays(width, actions), actions
        self._traces = np.zeros((size, len(self._decay)), np.float32)
        self._marked = np.tile(np.arange(actions), 2)  # The action that each later trace is for.
        self._counts: dict[tuple[int, bytes], np.ndarray] = {}

    def recall(self, codes: np.ndarray) -> Recalled:
        """At the next layer, which has these ``codes``."""
        self._codes, never = codes, np.zeros((len(codes), self._actions), np.float32)
        self._here = list(map(self._counts.setdefault, enumerate(_keys(codes)), never))
        return Recalled(self._traces, np.log1p(self._here))

    def record(self, taken: np.ndarray) -> None:
        """The actions that were then taken."""
        hot = taken[:, None] == self._marked
        self._traces = self._decay * self._traces + np.concatenate([self._codes, hot], axis=1)
        for counts, action in zip(self._here, taken.tolist(), strict=True):
            counts[action] += 1


def recalled(
    codes: np.ndarray,
    taken: np.ndarray,
    actions: int,
    layers: np.ndarray,
    by_layer: list[np.ndarray],
) -> Recalled:
    """The same at each row of whole episodes, which lie end to end."""
    hot = vectors(taken, actions)
    decay, events = decays(codes.shape[1], actions), np.hstack([codes, hot, hot])
    traces = np.zeros_like(events)
    for steps in by_layer:
        traces[steps + 1] = decay * traces[steps] + events[steps]

    # Each row is grouped with the first of its episode that has its code.
    firsts: dict[tuple[int, bytes], int] = {}
    keys = zip((layers == 0).cumsum().tolist(), _keys(codes), strict=True)
    groups = np.array(list(map(firsts.setdefault, keys, range(len(codes)))))
    order = groups.argsort(kind="stable")
    hot = hot[order]
    before, counts = hot.cumsum(axis=0) - hot, np.empty_like(hot)
    counts[order] = before - before[groups[order].searchsorted(groups[order])]
    return Recalled(traces, np.log1p(counts))


def earlier_steps(
    layers: np.ndarray, width: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """For a step at each of ``layers``, how far back an earlier one lies, and its code's weight.

    The weight is that code's in the traces, over its chance of being drawn. So the weighted code is
    an unbiased estimate of them, whose gradient reaches back any distance at a fixed cost.
    """
    lags = np.minimum(((layers + 1) ** rng.random(layers.shape)).astype(np.int64), layers)
    rarity = np.log1p(layers) / np.log1p(1 / lags.clip(min=1))
    return lags, rarity[..., None] * decays(width, 0) ** (lags[..., None] - 1)

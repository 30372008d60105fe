"""What a fit is given."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from musik.envs.spaces import Spaces
from musik.records import record


def _absent() -> Any:
    return field(default_factory=lambda: np.zeros(0, np.int64))


@record("batch")
@dataclass(frozen=True, eq=False)
class Batch:
    """A row per kept step, taken at layer t. Fields that were not asked for are empty.

    An episode that ended before layer t has no row. ``action`` is always present.

    Attributes:
        obs, action, reward, next_obs: x_t, a_t, r_t and x_{t+1}.
        next_ended: The episode ended early at this step, so x_{t+1} is the absorbing state.
        terminated: It ended at this step, at any layer, and was not merely cut off.
        allowed, next_allowed: The masks at x_t and x_{t+1}, if there are masks.
        final_obs: x_{t+1}, packed, only for the rows at which an episode ended or was cut off.
        layer: t.
        episode: Which episode of its ``collect`` the row is from, counting from 0.
        member: Which member of the cover rolled in.
        launched: ``member`` for every episode, whether or not it got as far as layer t.
        index: Which member rolled out (the paper's i_t).
        last_obs, last_ended: As ``next_obs`` and ``next_ended``, where the roll-out stopped (x_h).
        returns: The sum of rewards from layer t to there.
    """

    action: np.ndarray
    obs: np.ndarray = _absent()
    reward: np.ndarray = _absent()
    next_obs: np.ndarray = _absent()
    next_ended: np.ndarray = _absent()
    layer: np.ndarray = _absent()
    member: np.ndarray = _absent()
    launched: np.ndarray = _absent()
    index: np.ndarray = _absent()
    last_obs: np.ndarray = _absent()
    last_ended: np.ndarray = _absent()
    returns: np.ndarray = _absent()
    episode: np.ndarray = _absent()
    terminated: np.ndarray = _absent()
    allowed: np.ndarray = _absent()
    next_allowed: np.ndarray = _absent()
    final_obs: np.ndarray = _absent()

    def __len__(self) -> int:
        return len(self.action)

    def where(self, rows: np.ndarray) -> "Batch":
        """The rows that the mask ``rows`` marks."""
        held = {name: values for name, values in vars(self).items() if name != "launched"}
        return Batch(**{name: v[rows] if len(v) else v for name, v in held.items()})

    @classmethod
    def join(cls, batches: Sequence["Batch"]) -> "Batch":
        """The rows of all ``batches``, in the fields that they all have."""
        if len(batches) < 2:
            return batches[0] if batches else cls(np.zeros(0, np.int64))
        filled = [batch for batch in batches if len(batch)] or batches[:1]
        joined = {"launched": np.concatenate([batch.launched for batch in batches])}
        for name in {f.name for f in dataclasses.fields(cls)} - {"launched"}:
            parts = [getattr(batch, name) for batch in filled]
            if len(parts) == 1 or all(map(len, parts)):
                joined[name] = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return cls(**joined)


@dataclass(frozen=True)
class Context:
    """The first argument of every objective.

    Attributes:
        states: Most abstract states that a decoder may have (the paper's S, or N).
        rng: The only source of randomness that a fit may use.
        device: Where torch should compute.
    """

    spaces: Spaces
    states: int
    rng: np.random.Generator
    device: str = "cpu"


def kept_type(spaces: Spaces) -> np.dtype:
    """Of observations that are :func:`packed`."""
    as_bytes = spaces.scale != 1 and not spaces.origin
    return np.dtype(np.int64 if spaces.symbols else np.uint8 if as_bytes else np.float32)


def packed(observations: np.ndarray, spaces: Spaces) -> np.ndarray:
    """The learners' observations as the bytes that they were, if they were."""
    if kept_type(spaces) != np.uint8:
        return observations
    return np.rint(observations * np.float32(1 / spaces.scale)).astype(np.uint8)


def unpacked(observations: np.ndarray, spaces: Spaces) -> np.ndarray:
    """The way back from :func:`packed`."""
    if observations.dtype != np.uint8:
        return observations
    return observations.astype(np.float32) * np.float32(spaces.scale)


def vectors(observations: np.ndarray, width: int) -> np.ndarray:
    """Observations as float32 rows; a symbol becomes one-hot."""
    if observations.ndim == 2:
        return observations
    rows = np.zeros((len(observations), width), np.float32)
    rows[np.arange(len(observations)), observations] = 1
    return rows


def tally(
    shape: tuple[int, ...], *labels: np.ndarray, weights: np.ndarray | None = None
) -> np.ndarray:
    """A table of ``shape`` that counts, or sums ``weights`` over, each combination of labels."""
    cells = labels[0].astype(np.int64)
    for size, label in zip(shape[1:], labels[1:], strict=True):
        cells = cells * size + label
    return np.bincount(cells, weights, minlength=int(np.prod(shape))).reshape(shape)

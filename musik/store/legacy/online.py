"""The learned decoders of musik-online in format 2, which act as they did when they were saved."""

from dataclasses import dataclass, make_dataclass
from functools import cached_property
from typing import Any

import numpy as np

from musik.envs.spaces import Spaces
from musik.learning.batch import vectors
from musik.records import record

_THUMBNAIL = 32  # The longest side at which an image is kept.
_UNKNOWN = 1.0  # A code this far from every entry is in no known state.


@dataclass(frozen=True)
class Thumbnails:
    """Images at no more than 32 pixels a side, channels last. Anything else stays whole."""

    spaces: Spaces

    @property
    def image(self) -> bool:
        """Whether observations are pictures: HW, HWC or CHW, and at least 16 pixels each way."""
        return len(self.spaces.shape) in (2, 3) and sorted(self.spaces.shape)[-2] >= 16

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        if not self.image:
            return vectors(observations, self.spaces.width)
        images = observations.reshape(len(observations), *self.spaces.shape)
        if images.ndim == 3:
            images = images[..., None]
        elif images.shape[1] < images.shape[3]:
            images = images.transpose(0, 2, 3, 1)
        down, across = (-(-side // _THUMBNAIL) for side in images.shape[1:3])
        height, width = images.shape[1] // down * down, images.shape[2] // across * across
        rows: Any = sum((images[:, i:height:down] for i in range(1, down)), images[:, :height:down])
        small: Any = sum(rows.take(np.arange(i, width, across), axis=2) for i in range(across))
        small *= np.float32(1 / (down * across * self.spaces.scale))
        return small.astype(np.uint8) if self.spaces.scale != 1 else small


@record("learned-codebook")
@dataclass(frozen=True, eq=False)
class LearnedCodebook:
    """A network maps an observation to a unit vector. ``entries`` are those of the states."""

    spaces: Spaces
    radius: float
    limit: int
    weights: dict[str, np.ndarray]
    entries: np.ndarray

    @property
    def size(self) -> int:
        return len(self.entries) + 1

    @cached_property
    def _network(self) -> Any:
        from musik.store.legacy.code_network import CodeNetwork  # Torch takes a second to import.

        return CodeNetwork.restore(self.weights)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_network"}

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        states = np.zeros(len(observations), np.int64)
        if not len(self.entries):
            return states
        codes = self._network.encode(Thumbnails(self.spaces)(observations))
        for start in range(0, len(codes), 4096):
            cosines = codes[start : start + 4096] @ self.entries.T
            near = np.sqrt(np.maximum(2 - 2 * cosines.max(axis=1), 0)) < _UNKNOWN
            states[start : start + 4096] = near * (cosines.argmax(axis=1) + 1)
        return states


@record("relearned")
@dataclass(frozen=True, eq=False)
class Relearned:
    """A fit of the network, as checkpoints hold it."""

    codebook: LearnedCodebook
    states: np.ndarray
    weights: dict[str, np.ndarray]
    stray: float
    gliding: float
    loss: float


# Fits of format 3. No trial resumes from one, so their fields need no types.
for _name, _fields in {
    "reading": "steps entries seed row_bytes loss gliding",
    "refit": "decoder states parents loss",
}.items():
    _optional = [(field, Any, None) for field in _fields.split()]
    record(_name)(make_dataclass(f"Stored{_name.title()}", _optional, frozen=True, eq=False))

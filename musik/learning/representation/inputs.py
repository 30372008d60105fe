"""Observations as they are kept for an encoder, and as it is given them."""

from dataclasses import dataclass

import numpy as np

from musik.envs.spaces import Spaces
from musik.learning.batch import vectors

_LEAST_SIDE = 16  # Of a table of numbers that is taken for a grey picture. Bytes may be fewer.


@dataclass(frozen=True)
class InputForm:
    """Between the learners' rows, the smaller form in which they are kept, and an encoder's."""

    spaces: Spaces

    @property
    def _bytes(self) -> bool:
        return self.spaces.scale != 1 and not self.spaces.origin

    @property
    def picture(self) -> bool:
        """Whether observations are pictures, as HW, HWC or CHW."""
        shape = self.spaces.shape
        return len(shape) == 3 or (len(shape) == 2 and (self._bytes or min(shape) >= _LEAST_SIDE))

    @property
    def _channels_last(self) -> bool:
        shape = self.spaces.shape
        return len(shape) == 3 and (shape[2] < shape[0] or shape[2] == shape[0] == shape[1])

    @property
    def _sizes(self) -> list[int]:
        """Of the discrete parts that a symbol stands for."""
        return [size for part in self.spaces.parts for size in part.sizes] or [self.spaces.symbols]

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one observation, as an encoder is given it. A picture has its channels first."""
        shape = self.spaces.shape
        if self.spaces.symbols:
            return (sum(self._sizes),)
        if self._channels_last:
            return shape[2], *shape[:2]
        return (1, *shape) if self.picture and len(shape) == 2 else shape or (1,)

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        """The form that is kept: bytes for an 8-bit picture, and otherwise the rows themselves."""
        if not self._bytes:
            return observations
        return (observations * np.float32(255) + np.float32(0.5)).astype(np.uint8)

    def rows(self, kept: np.ndarray) -> np.ndarray:
        """The learners' rows again, exactly."""
        if kept.dtype != np.uint8:
            return kept
        return np.multiply(kept, np.float32(self.spaces.scale), dtype=np.float32)

    def arranged(self, kept: np.ndarray) -> np.ndarray:
        """A new float32 array ``[n, *shape]``, from the kept form or from rows."""
        if self.spaces.symbols:
            parts = zip(np.unravel_index(kept, self._sizes), self._sizes, strict=True)
            return np.hstack([vectors(part, size) for part, size in parts])
        if self._channels_last:
            kept = kept.reshape(len(kept), *self.spaces.shape).transpose(0, 3, 1, 2)
        return self.rows(kept.copy()).reshape(len(kept), *self.shape)

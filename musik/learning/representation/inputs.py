"""Observations as they are kept for an encoder, and as it is given them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from musik.envs.spaces import Spaces
from musik.learning.batch import packed, unpacked, vectors

_LEAST_SIDE = 16  # Of a table of numbers that is taken for a grey picture. Bytes may be fewer.
_CHUNK = 256  # Observations that are unpacked at a time.


@dataclass(frozen=True)
class InputForm:
    """Between the learners' rows, the smaller form in which they are kept, and an encoder's."""

    spaces: Spaces

    @property
    def picture(self) -> bool:
        """Whether observations are pictures, as HW, HWC or CHW."""
        shape, of_bytes = self.spaces.shape, self.spaces.scale != 1
        return len(shape) == 3 or (len(shape) == 2 and (of_bytes or min(shape) >= _LEAST_SIDE))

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

    @property
    def row_bytes(self) -> int:
        """What an observation takes, as it is kept."""
        return 8 if self.spaces.symbols else self(np.zeros(self.spaces.width, np.float32)).nbytes

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        """The form that is kept: bytes for an 8-bit picture, and otherwise the rows themselves."""
        return packed(observations, self.spaces)

    def rows(self, kept: np.ndarray) -> np.ndarray:
        """The learners' rows again, exactly."""
        return unpacked(kept, self.spaces)

    def arranged(self, kept: np.ndarray) -> np.ndarray:
        """A new float32 array ``[n, *shape]``, from the kept form or from rows."""
        if self.spaces.symbols:
            parts = zip(np.unravel_index(kept, self._sizes), self._sizes, strict=True)
            return np.hstack([vectors(part, size) for part, size in parts])
        if self.picture and self.spaces.bounds:
            low, high = self.spaces.bounds
            if self.spaces.origin:
                kept = kept * np.array(self.spaces.unit) + self.spaces.origin
            kept = ((kept - low) / (high - low)).clip(0, 1).astype(np.float32, copy=False)
        if self._channels_last:
            kept = kept.reshape(len(kept), *self.spaces.shape).transpose(0, 3, 1, 2)
        return self.rows(kept.copy()).reshape(len(kept), *self.shape)


@dataclass(frozen=True)
class LazyCodes:
    """Stands for the codes of ``kept`` observations, and makes only the rows that are asked for."""

    encode: Callable[[np.ndarray], np.ndarray]
    inputs: InputForm
    kept: np.ndarray

    def __len__(self) -> int:
        return len(self.kept)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self[:1].shape[1]

    def __getitem__(self, rows: np.ndarray | slice) -> np.ndarray:
        parts = np.split(kept := self.kept[rows], range(_CHUNK, len(kept), _CHUNK))
        return np.concatenate([self.encode(self.inputs.rows(part)) for part in parts])

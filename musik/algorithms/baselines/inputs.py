"""What a baseline's network is given of an observation, in training and in a saved policy alike."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box

from musik.algorithms.sb3.stages import Stage, one_hot
from musik.envs.parts import Part
from musik.envs.spaces import Spaces
from musik.records import record

_LEAST_SIDE = 20  # Of a picture. Two convolutions leave a smaller one under five cells a side.
_SIDE_SEEN = 24  # The first convolution strides so as to leave at most about this many.
CHANNELS = 16


class Piece(NamedTuple):
    """The ``columns`` of a row that hold one array of the observation.

    Attributes:
        rows_axis: For a picture, the axis of its rows. Its columns come next, and all other axes,
            such as colours and stacked frames, are channels.
    """

    columns: slice
    part: Part
    rows_axis: int | None

    @property
    def picture(self) -> tuple[int, int, int, int]:
        """A picture's shape, as channels before, rows, columns and channels after."""
        axis, shape = self.rows_axis or 0, self.part.shape
        return math.prod(shape[:axis]), shape[axis], shape[axis + 1], math.prod(shape[axis + 2 :])

    @property
    def stride(self) -> int:
        """Of a picture's first convolution, whose kernel is twice as wide."""
        return max(math.ceil(max(self.picture[1:3]) / _SIDE_SEEN), 2)

    @property
    def features(self) -> int:
        """How many numbers it gives to the dense layers."""
        if self.rows_axis is None:
            return self.part.width
        return CHANNELS * math.prod(
            -(-((n - 2) // self.stride + 1) // 2) for n in self.picture[1:3]
        )

    @property
    def standardised(self) -> bool:
        """A picture or an array of whole numbers, whose declared range says little of its size."""
        whole = np.dtype(self.part.dtype).kind != "f" and not self.part.sizes
        return whole or self.rows_axis is not None


def _rows_axis(part: Part) -> int | None:
    sides = [min(pair) for pair in itertools.pairwise(part.shape)]
    return int(np.argmax(sides)) if sides and max(sides) >= _LEAST_SIDE and not part.sizes else None


@record("baseline-inputs")
@dataclass(frozen=True)
class Inputs(Stage):
    """An observation as one row, with bytes as bytes and each discrete entry one-hot.

    Attributes:
        layers: The horizon if the network sees the layer, one-hot; otherwise 0.
        table: The observation is a grid that marks one cell, such as DeepSea's, and no picture.
    """

    spaces: Spaces
    layers: int
    table: bool = False

    @classmethod
    def of(cls, spaces: Spaces, layers: int, first: np.ndarray) -> "Inputs":
        """``first`` is an observation at the start of an episode."""
        marks = first.ndim == 2 and first.sum() == first.max() == np.count_nonzero(first) == 1
        return cls(spaces, layers, bool(marks))

    @property
    def reads_layer(self) -> bool:
        return self.layers > 0

    @cached_property
    def pieces(self) -> list[Piece]:
        """All of a row but the layer."""
        spaces, sizes = self.spaces, (self.spaces.symbols,) * bool(self.spaces.symbols)
        dtype = "float32" if spaces.scale == 1 else "uint8"
        parts = spaces.parts or (Part((), spaces.shape, dtype, spaces.scale, sizes),)
        ends = itertools.accumulate(part.width for part in parts)
        return [
            Piece(slice(end - part.width, end), part, None if self.table else _rows_axis(part))
            for part, end in zip(parts, ends, strict=True)
        ]

    @cached_property
    def width(self) -> int:
        """The length of a row."""
        return self.pieces[-1].columns.stop + self.layers

    @property
    def features(self) -> int:
        """How many numbers reach the dense layers."""
        return sum(piece.features for piece in self.pieces) + self.layers

    @cached_property
    def dtype(self) -> np.dtype:
        """Of a row."""
        small = all(piece.part.sizes or piece.part.scale != 1 for piece in self.pieces)
        return np.dtype(np.uint8 if small else np.float32)

    def space(self) -> Box:
        """Of a row."""
        low, high = (0, 255) if self.dtype == np.uint8 else (-np.inf, np.inf)
        return Box(low, high, (self.width,), self.dtype.type)

    def __call__(self, batch: Any, layer: int, memory: dict[str, Any]) -> np.ndarray:
        rows = np.zeros((len(batch), self.width), self.dtype)
        if self.spaces.symbols:
            sizes = tuple(size for piece in self.pieces for size in piece.part.sizes)
            entries = np.transpose(np.unravel_index(batch, sizes))
            rows[:, : sum(sizes)] = one_hot(entries, sizes, self.dtype)
        else:
            for columns, part, _ in self.pieces:
                values = batch.reshape(len(batch), -1)[:, columns]
                rows[:, columns] = values if part.scale == 1 else np.rint(values / part.scale)
        if layer < self.layers:
            rows[:, layer - self.layers] = 1
        return rows

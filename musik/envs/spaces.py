"""All that a learner knows of an environment before it acts."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete, Space

from musik.errors import InputError
from musik.records import record


@record("spaces")
@dataclass(frozen=True)
class Spaces:
    """Observation and action spaces, and the way to and from the learners' form of each.

    Learners see Box observations as float32 rows ``[n, width]`` and Discrete ones as integers
    ``[n]``. Their symbols and actions count from 0.

    Attributes:
        shape: Shape of a Box observation.
        symbols: Number of Discrete observations, or 0 for a Box.
        scale: Factor on a Box observation, which brings 8-bit images into [0, 1].
    """

    actions: int
    first_action: int = 0
    shape: tuple[int, ...] = ()
    symbols: int = 0
    first_symbol: int = 0
    scale: float = 1.0

    @classmethod
    def of(cls, observations: Space, actions: Space) -> "Spaces":
        """Describe one environment's Gymnasium spaces, or refuse them."""
        if not isinstance(actions, Discrete):
            kind = "continuous" if isinstance(actions, Box) else type(actions).__name__
            raise InputError(
                f"its actions are {kind} ({actions}), and MusIK needs Discrete actions"
            )
        count, first = int(actions.n), int(actions.start)
        if isinstance(observations, Discrete):
            return cls(count, first, (), int(observations.n), int(observations.start))
        if not isinstance(observations, Box):
            raise InputError(
                f"its observations are {type(observations).__name__}, and MusIK needs Box or "
                "Discrete ones; wrap it in gymnasium.wrappers.FlattenObservation"
            )
        image = observations.dtype == np.uint8 and observations.high.max() == 255
        return cls(
            count, first, tuple(map(int, observations.shape)), scale=1 / 255 if image else 1.0
        )

    @property
    def width(self) -> int:
        """Length of an observation as a vector; a symbol is one-hot."""
        return self.symbols or math.prod(self.shape)

    def encode(self, observations: Any) -> np.ndarray:
        """A batch as the environment emits it, in the learners' form. It may share memory."""
        batch = np.asarray(observations)
        if batch.ndim == 0 or batch.shape[1:] != self.shape:
            expected = ", ".join(["n", *map(str, self.shape)])
            raise InputError(
                f"expected observations of shape [{expected}], got {list(batch.shape)}"
            )
        if not self.symbols:
            rows = batch.reshape(len(batch), self.width).astype(np.float32, copy=False)
            return rows if self.scale == 1 else rows * np.float32(self.scale)
        symbols = batch.astype(np.int64) - self.first_symbol
        if len(symbols) and (symbols.min() < 0 or symbols.max() >= self.symbols):
            last = self.first_symbol + self.symbols - 1
            raise InputError(f"expected observations from {self.first_symbol} to {last}")
        return symbols

    def decode(self, encoded: np.ndarray) -> np.ndarray:
        """A copy of encoded observations in the environment's shape and units."""
        if self.symbols:
            return encoded + self.first_symbol
        batch = (encoded / self.scale).reshape(len(encoded), *self.shape)
        return batch if self.scale == 1 else batch.round().astype(np.uint8)

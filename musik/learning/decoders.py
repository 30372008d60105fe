"""Decoders (the paper's φ) map observations to abstract states."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from musik.envs.spaces import Spaces
from musik.records import record


class Decoder(Protocol):
    """Maps ``n`` observations to ``n`` integers below ``size``."""

    @property
    def size(self) -> int: ...

    def __call__(self, observations: np.ndarray) -> np.ndarray: ...


@record("constant-decoder")
@dataclass(frozen=True)
class Constant:
    """One state for everything."""

    size: int = 1

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        return np.zeros(len(observations), np.int64)


@record("identity-decoder")
@dataclass(frozen=True)
class Identity:
    """Each symbol is its own state."""

    size: int

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        return observations


@record("linear-decoder")
@dataclass(frozen=True, eq=False)
class Linear:
    """argmax of ``x @ weights + bias``, with weights ``[width, size]``."""

    weights: np.ndarray
    bias: np.ndarray

    @property
    def size(self) -> int:
        return len(self.bias)

    def logits(self, observations: np.ndarray) -> np.ndarray:
        """``[n, size]``."""
        if observations.ndim == 1:
            return self.weights[observations] + self.bias
        return observations @ self.weights + self.bias

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        return self.logits(observations).argmax(axis=1)


@record("module-decoder")
@dataclass(frozen=True, eq=False)
class Module:
    """argmax of a torch module of class ``kind``, applied to ``(x - centre) * scale``."""

    kind: str
    spaces: Spaces
    size: int
    weights: dict[str, np.ndarray]
    centre: np.ndarray
    scale: float

    @cached_property
    def _module(self) -> Any:
        from musik.learning import modules

        return modules.restore(self)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "_module"}

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        return self._module.decode(observations)

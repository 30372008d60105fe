"""A user's policy: a function `act` and its weights."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from musik import imports
from musik.arrays import as_array
from musik.errors import MusikError
from musik.learning.policies import Rule
from musik.records import record

Weights = dict[str, np.ndarray]
Act = Callable[[Weights, np.ndarray, int, np.random.Generator], np.ndarray]


def shaped(rows: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return rows.reshape(len(rows), *shape) if shape else rows


@record("own-arrays")
@dataclass(frozen=True, eq=False)
class Arrays:
    arrays: Weights
    loss: float = 0.0

    @classmethod
    def of(cls, given: object, what: str) -> "Arrays":
        """A copy, so that what the user changes later is not what was stored."""
        if isinstance(given, dict) and all(isinstance(key, str) for key in given):
            arrays = {key: as_array(value).copy() for key, value in given.items()}
            if all(array.dtype.kind in "biuf" for array in arrays.values()):
                return cls(arrays)
        raise MusikError(f"{what} must be a dict of NumPy arrays of numbers, with names for keys")


@record("own-rule")
@dataclass(frozen=True, eq=False)
class FunctionRule(Rule):
    function: str
    weights: Arrays
    layer: int
    actions: int
    shape: tuple[int, ...] = ()

    def act(self, observations: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng([self.layer, *index[:2].tolist()])  # Members are drawn.
        act = imports.resolve(self.function)
        chosen = as_array(
            act(self.weights.arrays, shaped(observations, self.shape), self.layer, rng)
        )
        valid = chosen.shape == index.shape and chosen.dtype.kind in "iu"
        if not valid or ((chosen < 0) | (chosen >= self.actions)).any():
            raise MusikError(
                f"{self.function} must return a whole number from 0 to {self.actions - 1} "
                "for each observation"
            )
        return chosen.astype(np.int64), index


def reference_of(function: object) -> str:
    if not (reference := imports.importable(function)):
        raise MusikError(
            f"{function!r} must be defined at the top of a module that can be imported"
        )
    return reference

"""A user's policy: a function `act` and its weights."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from musik import imports
from musik.algorithms.own import drift
from musik.arrays import as_array
from musik.errors import MusikError, describe
from musik.learning.policies import Cover, Rule, Situation
from musik.records import record
from musik.usercode.snapshot import saved_function

Weights = dict[str, np.ndarray]
Act = Callable[..., np.ndarray]
"""``act(weights, observations, layer, rng)``, which may also name ``mask`` and ``memory``."""


def shaped(rows: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return rows.reshape(len(rows), *shape) if shape else rows


@record("own-arrays")
@dataclass(frozen=True, eq=False)
class Arrays:
    """``loss`` is the entry of that name, if it is one number."""

    arrays: Weights
    loss: float | None = None

    @classmethod
    def of(cls, given: object, what: str) -> "Arrays":
        """A copy, so that what the user changes later is not what was stored."""
        if isinstance(given, dict) and all(isinstance(key, str) for key in given):
            arrays = {key: as_array(value).copy() for key, value in given.items()}
            if all(array.dtype.kind in "biuf" for array in arrays.values()):
                has_loss = "loss" in arrays and arrays["loss"].size == 1
                return cls(arrays, float(arrays["loss"].item()) if has_loss else None)
        raise MusikError(f"{what} must be a dict of NumPy arrays of numbers, with names for keys")


@record("own-rule")
@dataclass(frozen=True, eq=False)
class FunctionRule(Rule):
    """One layer of a user's policy. ``asks`` has those of ``mask`` and ``memory`` that it names."""

    function: str
    weights: Arrays
    layer: int
    actions: int
    shape: tuple[int, ...] = ()
    asks: tuple[str, ...] = ()

    @property
    def draws(self) -> bool:
        return True

    @property
    def remembers(self) -> bool:
        return "memory" in self.asks

    def act_in(
        self, situation: Situation, observations: np.ndarray, index: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        asked: dict[str, object] = {"memory": situation.memory} if self.remembers else {}
        if "mask" in self.asks:
            anything = np.ones((len(index), self.actions), bool)
            asked["mask"] = anything if situation.allowed is None else situation.allowed.copy()
        act, seen = saved_function(self.function), shaped(observations, self.shape)
        try:
            chosen = as_array(act(self.weights.arrays, seen, self.layer, situation.rng, **asked))
        except Exception as error:
            if drifted := drift.error_for(self.function):
                raise MusikError(f"{describe(error)}; {drifted}") from error
            raise
        valid = chosen.shape == index.shape and chosen.dtype.kind in "iu"
        if not valid or ((chosen < 0) | (chosen >= self.actions)).any():
            raise MusikError(
                f"{self.function} must return a whole number from 0 to {self.actions - 1} "
                "for each observation"
            )
        return chosen.astype(np.int64), index


def policy_of(
    act: Act, weights: Weights, horizon: int, actions: int, shape: tuple[int, ...]
) -> Cover:
    """The policy ``act``, with a copy of its ``weights``."""
    name, kept = reference_of(act), Arrays.of(weights, "a policy's weights")
    for key, array in kept.arrays.items():
        if not np.isfinite(array).all():
            raise MusikError(f"training diverged: the policy's weights {key!r} are NaN or infinite")
    further = list(inspect.signature(act).parameters)[4:]
    asks = tuple(each for each in ("mask", "memory") if each in further)
    return Cover(tuple(FunctionRule(name, kept, h, actions, shape, asks) for h in range(horizon)))


def reference_of(function: object) -> str:
    if not (reference := imports.importable(function)):
        raise MusikError(
            f"{function!r} must be defined at the top of a module that can be imported"
        )
    return reference

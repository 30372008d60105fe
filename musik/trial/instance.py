"""One trial's problem, and its random numbers."""

import zlib
from dataclasses import dataclass

import numpy as np

from musik.algorithms.interface import Position
from musik.envs.source import EnvSource
from musik.envs.spaces import Spaces


@dataclass(frozen=True)
class Instance:
    """``reward`` is the ``module:function`` that replaces the environment's rewards, if any."""

    source: EnvSource
    horizon: int
    seed: int
    spaces: Spaces
    reward: str | None = None

    def rng(self, purpose: str, position: Position) -> np.random.Generator:
        """A generator that depends on nothing but the seed and where in the trial it is used."""
        phase, *numbers = position
        key = zlib.crc32(f"{purpose}/{phase}".encode()), len(numbers), *map(int, numbers)
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))

"""Decoders that gain states as they meet them. State 0 stands for whatever they have not met.

A rollout keeps only a decoder's ``view`` of each observation, which is far smaller than it.
"""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from musik.envs.spaces import Spaces
from musik.learning.representation.features import Features
from musik.learning.representation.frozen import FrozenEncoder
from musik.learning.states.clustering import CHUNK, new_clusters, squared_distances
from musik.learning.states.projection import Standardiser
from musik.records import record


def fingerprints(observations: np.ndarray) -> np.ndarray:
    """A 64-bit number for each observation. Only its non-zero entries cost more than a glance."""
    if observations.ndim == 1:
        return observations.astype(np.int64)
    rows, width = observations.shape
    places = np.flatnonzero(observations != 0)
    mixed = observations.ravel()[places].view(np.uint32).astype(np.uint64)
    mixed |= (places % width).astype(np.uint64) << np.uint64(32)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1):  # SplitMix64
        mixed ^= mixed >> np.uint64(shift)
        mixed *= np.uint64(factor)
    sums = np.append(np.uint64(0), mixed.cumsum())
    return np.diff(sums[places.searchsorted(np.arange(rows + 1) * width)]).view(np.int64)


@record("exact-codebook")
@dataclass(frozen=True, eq=False)
class Exact:
    """Each distinct observation is a state. ``entries`` are their fingerprints."""

    entries: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, np.int64))

    view = staticmethod(fingerprints)

    @property
    def size(self) -> int:
        return len(self.entries) + 1

    @cached_property
    def _sorted(self) -> tuple[np.ndarray, np.ndarray]:
        order = self.entries.argsort()
        return np.append(self.entries[order], np.iinfo(np.int64).max), np.append(order + 1, 0)

    def _look_up(self, keys: np.ndarray) -> np.ndarray:
        entries, states = self._sorted
        places = entries.searchsorted(keys)
        return np.where(entries[places] == keys, states[places], 0)

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        return self._look_up(fingerprints(observations))

    def read(self, views: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The entries that ``views`` call for, and their states once those have been added."""
        new = np.unique(views[self._look_up(views) == 0])
        return new, self.extended(new)._look_up(views)

    def extended(self, entries: np.ndarray) -> "Exact":
        """The decoder with a further state for each of ``entries``."""
        return Exact(np.append(self.entries, entries))


@record("nearest-centre")
@dataclass(frozen=True, eq=False)
class NearestCentre:
    """A linear map takes an observation's features to its code. ``entries`` are the states' codes.

    Attributes:
        resolution: The most values that are kept of an observation.
        limit: The most states that it may have.
        standardise, projection: The map. There is none before the first fit.
        reach: A code whose squared distance from every entry is larger is in no known state.
        clustered: Observations recur up to noise, so such a code is the first of a new state.
        guesses: It gives such a code its nearest state, as a policy that must act should.
        encoder: Gives the features, in place of the fixed ones.
    """

    spaces: Spaces
    resolution: int
    limit: int
    standardise: Standardiser | None = None
    projection: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((0, 0), np.float32))
    entries: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((1, 0), np.float32))
    reach: float = 1.0
    clustered: bool = False
    guesses: bool = False
    encoder: FrozenEncoder | None = None

    @property
    def size(self) -> int:
        return len(self.entries) + 1

    @property
    def view(self) -> Features | FrozenEncoder:
        return self.encoder or Features(self.spaces, self.resolution)

    def codes(self, views: np.ndarray) -> np.ndarray:
        """``[n, code]``."""
        codes = np.empty((len(views), self.entries.shape[1]), np.float32)
        for start in range(0, len(views), CHUNK):
            if self.standardise:
                rows = slice(start, start + CHUNK)
                codes[rows] = self.standardise(views[rows]) @ self.projection
        return codes

    def _nearest(self, codes: np.ndarray) -> np.ndarray:
        distances = squared_distances(codes, self.entries)
        known = self.guesses | (distances.min(axis=1) <= self.reach)
        return known * (distances.argmin(axis=1) + 1)

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        return self._nearest(self.codes(self.view(observations)))

    def read(self, views: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The entries that ``views`` call for, and their states once those have been added."""
        states = self._nearest(codes := self.codes(views))
        room = (self.limit - len(self.entries)) * self.clustered
        new, founded = new_clusters(codes[states == 0], self.reach, room)
        states[states == 0] = np.where(founded < 0, 0, self.size + founded)
        return new, states

    def extended(self, entries: np.ndarray) -> "NearestCentre":
        """The decoder with a further state for each of ``entries``."""
        return dataclasses.replace(self, entries=np.vstack([self.entries, entries]))


StateDecoder = Exact | NearestCentre

"""Decoders that gain states as they meet them. State 0 stands for whatever they have not met.

A rollout keeps only a codebook's ``view`` of each observation, which is far smaller than it.
"""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from musik.envs.spaces import Spaces
from musik.learning.batch import vectors
from musik.records import record
from musik.settings import setting

_THUMBNAIL = 32  # The longest side at which an image is kept.
_CANDIDATES = 1024  # Codes that are searched for crowds at a time.
_LEAST_CROWD = 4
_UNKNOWN = 1.0  # A code this far from every entry is in no known state.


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

    def read(self, views: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The entries that ``views`` call for, and their states once those have been added."""
        new = np.unique(views[self._look_up(views) == 0])
        return new, self.extended(new)._look_up(views)

    def extended(self, entries: np.ndarray) -> "Exact":
        """The codebook with a further state for each of ``entries``."""
        return Exact(np.append(self.entries, entries))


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


@dataclass(frozen=True)
class EncoderSettings:
    """How a codebook is learned."""

    inverse_kinematics: bool = setting(True, "Train the encoder to predict actions")
    reward_weight: float = setting(1.0, "Weight of predicting rewards, beside that")
    sparsity: float = setting(0.5, "Penalty on the mean of its features")
    feature_noise: float = setting(0.3, "Noise on those features in training")
    input_noise: float = setting(0.5, "Noise on whitened vector observations in training")
    encoder_updates: int = setting(
        200, "Most Adam steps in a fit of it, for each 40 states", low=1, high=10**6
    )
    encoder_rate: float = setting(3e-3, "Their learning rate")
    radius: float = setting(
        0.5, "Codes this close are one state, unless crowds are tighter", low=0.01, high=1
    )
    max_states: int = setting(1024, "Most states that are learned", low=2, high=10**5)


@record("learned-codebook")
@dataclass(frozen=True, eq=False)
class Learned:
    """A network maps an observation to a unit vector, its code. ``entries`` are the states' codes.

    Attributes:
        weights: Of :class:`~musik.learning.decoders.encoder.Encoder`; none before its first fit.
        radius: Codes this close to an entry call for no new one.
        limit: The most states that it may have.
    """

    spaces: Spaces
    radius: float
    limit: int
    weights: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    entries: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((0, 0), np.float32))

    @property
    def size(self) -> int:
        return len(self.entries) + 1

    @property
    def view(self) -> Thumbnails:
        return Thumbnails(self.spaces)

    def codes(self, views: np.ndarray) -> np.ndarray:
        """``[n, code]``."""
        return self._encoder.encode(views)

    @cached_property
    def _encoder(self) -> Any:
        from musik.learning.decoders.encoder import Encoder

        return Encoder.restore(self.weights)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_encoder"}

    def nearest(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each code's state, and its distance from the nearest entry."""
        states, distances = np.zeros(len(codes), np.int64), np.full(len(codes), np.inf)
        for start in range(0, len(codes) if len(self.entries) else 0, 4096):
            rows = slice(start, start + 4096)
            cosines = codes[rows] @ self.entries.T
            states[rows] = cosines.argmax(axis=1) + 1
            distances[rows] = np.sqrt(np.maximum(2 - 2 * cosines.max(axis=1), 0))
        return np.where(distances < _UNKNOWN, states, 0), distances

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        if not len(self.entries):
            return np.zeros(len(observations), np.int64)
        return self.nearest(self.codes(self.view(observations)))[0]

    def crowds(self, codes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The middle of each crowd of codes that no entry is near."""
        found: list[np.ndarray] = []
        close, room = 1 - self.radius**2 / 2, self.limit - self.size
        codes = rng.permutation(codes[self.nearest(codes)[1] > self.radius])
        while len(found) < room:
            sample, before = codes[:_CANDIDATES], len(found)
            near = sample @ sample.T > 1 - self.radius**2 / 8
            crowd = near.sum(axis=1)
            while len(found) < room and crowd.max(initial=0) >= _LEAST_CROWD:
                middle = sample[near[crowd.argmax()]].mean(axis=0)
                found.append(middle / np.linalg.norm(middle))
                crowd[sample @ found[-1] > close] = 0
            if len(found) == before:
                break
            codes = codes[(codes @ np.array(found[before:]).T).max(axis=1) <= close]
        return np.array(found, np.float32).reshape(-1, codes.shape[1])

    def read(self, views: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The entries that ``views`` call for, and their states once those have been added."""
        if not self.weights:
            return self.entries, np.zeros(len(views), np.int64)
        codes = self.codes(views)
        new = self.crowds(codes, rng)
        return new, self.extended(new).nearest(codes)[0]

    def extended(self, entries: np.ndarray) -> "Learned":
        """The codebook with a further state for each of ``entries``."""
        if not len(entries):
            return self
        held = self.entries.reshape(-1, entries.shape[1])
        return dataclasses.replace(self, entries=np.vstack([held, entries]))


Codebook = Exact | Learned

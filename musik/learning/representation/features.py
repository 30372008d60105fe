"""What is kept of an observation: fixed features, in which the encoder is linear."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.sparse import csr_array

from musik.envs.spaces import Spaces
from musik.learning.batch import vectors

# These are part of the stored format: a saved decoder works only on the features that it was fitted
# to. The filters read MNIST to 97% from 1,500 digits, and to 96% with patches of 3 or 5.
_LEAST_SIDE = 16  # A smaller array is read as a vector.
_PATCH, _FILTERS = 4, 32
_FILTERED_PIXELS = 400  # Filters run on the image at this size or less, where they see shapes.
_POOL = 3.5  # Pixels between the places at which their responses are averaged.


def pseudorandom(*shape: int) -> np.ndarray:
    """Fixed numbers of mean 0 and variance 1, from a stream that NumPy promises never to change."""
    raw = np.random.PCG64(0).random_raw(math.prod(shape)).reshape(shape)
    return ((raw / 2.0**64 - 0.5) * math.sqrt(12)).astype(np.float32)


@functools.cache
def _filters(channels: int) -> np.ndarray:
    filters = pseudorandom(channels * _PATCH**2, _FILTERS)
    return (filters - filters.mean(axis=0)) / math.sqrt(len(filters))


@functools.cache
def _pools(height: int, width: int) -> np.ndarray:
    """``[place, pixel]``: overlapping triangular windows."""

    def along(side: int) -> np.ndarray:
        places = max(round(side / _POOL), 1)
        distances = (np.arange(side) + 0.5) * places / side - (np.arange(places)[:, None] + 0.5)
        return np.maximum(1 - np.abs(distances), 0) * places / side

    return np.kron(along(height), along(width)).astype(np.float32)


def _halved(images: np.ndarray) -> np.ndarray:
    """Means of 2 × 2 pixels of ``[n, height, width, channels]``. An odd side repeats its edge."""
    for axis in 1, 2:
        even = np.arange(0, images.shape[axis], 2)
        odd = np.minimum(even + 1, images.shape[axis] - 1)
        images = images.take(even, axis) + images.take(odd, axis)
    return images * np.float32(0.25)


def _responses(images: np.ndarray) -> np.ndarray:
    """One layer of random filters, rectified and pooled."""
    while math.prod(images.shape[1:3]) > _FILTERED_PIXELS:
        images = _halved(images)
    if min(images.shape[1:3]) < _PATCH:
        return np.zeros((len(images), 0), np.float32)
    patches = sliding_window_view(images, (_PATCH, _PATCH), (1, 2))
    rows, height, width, channels = patches.shape[:4]
    maps = np.maximum(patches.reshape(-1, channels * _PATCH**2) @ _filters(channels), 0)
    pooled = _pools(height, width) @ maps.reshape(rows, height * width, _FILTERS)
    return np.sqrt(pooled).reshape(rows, pooled.shape[1] * _FILTERS)


@functools.cache
def _sketch(width: int, size: int) -> csr_array:
    """Adds each of ``width`` entries, with a random sign, to one of ``size``."""
    entries = np.arange(width)
    return csr_array((np.sign(pseudorandom(width)), (entries, entries % size)))


@dataclass(frozen=True)
class Features:
    """A vector's entries, or an image's pixels followed by the responses of random filters.

    An image is halved, and a vector is sketched, until it has at most ``size`` values.
    """

    spaces: Spaces
    size: int = 1400

    @property
    def image(self) -> bool:
        """Whether observations are pictures, as HW, HWC or CHW."""
        shape = self.spaces.shape
        return len(shape) in (2, 3) and sorted(shape)[-2] >= _LEAST_SIDE

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        rows = vectors(observations, self.spaces.width)
        if not self.image:
            return rows if rows.shape[1] <= self.size else rows @ _sketch(rows.shape[1], self.size)
        images = rows.reshape(len(rows), *self.spaces.shape)
        if images.ndim == 3:
            images = images[..., None]
        elif images.shape[1] < images.shape[3]:
            images = images.transpose(0, 2, 3, 1)
        while math.prod(images.shape[1:]) > max(self.size, images.shape[3]):
            images = _halved(images)
        pixels = images.reshape(len(rows), math.prod(images.shape[1:]))
        return np.hstack([pixels, _responses(images)])

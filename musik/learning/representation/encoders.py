"""The built-in encoders. Each is made as a user's is, from ``(observation_shape, width)``."""

import math
from contextlib import nullcontext

import numpy as np
import torch
from torch import nn

from musik.envs.spaces import Spaces
from musik.errors import InputError
from musik.learning.representation.features import Features, pseudorandom

_HIDDEN, _CHANNELS = 128, 32
_MAP_SIDE = 8  # A picture is halved until it is this small. A grid that already is stays whole.
_LARGE_SIDE = 64  # A larger picture is quartered at first, which saves most of its cost.
_DROPOUT = 0.3


class Standardise(nn.Module):
    """Gives each entry, or each channel of a picture, a mean of 0 and a variance of about 1."""

    centre: torch.Tensor
    scale: torch.Tensor

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__()
        self._over = [0, 2, 3] if len(shape) == 3 else [0]
        kept = (shape[0], 1, 1) if len(shape) == 3 else shape
        self.register_buffer("centre", torch.zeros(kept))
        self.register_buffer("scale", torch.ones(kept))

    def calibrate(self, observations: torch.Tensor) -> None:
        """An entry that has not varied yet is left at its size, as is one of a one-hot vector."""
        spread, centre = torch.std_mean(observations, self._over, correction=0, keepdim=True)
        binary = ((observations == 0) | (observations == 1)).all(dim=self._over, keepdim=True)
        varied = (spread > 1e-6 * centre.abs()) & ~(binary & (observations.ndim < 4))
        self.centre.copy_(centre[0])
        self.scale.copy_(torch.where(varied, 1 / spread, 1)[0])

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        return (observations - self.centre) * self.scale


def mlp(observation_shape: tuple[int, ...], width: int) -> nn.Module:
    """Two hidden layers."""
    return nn.Sequential(
        Standardise(observation_shape),
        nn.Flatten(),
        nn.Linear(math.prod(observation_shape), _HIDDEN),
        nn.ReLU(),
        nn.Linear(_HIDDEN, _HIDDEN),
        nn.ReLU(),
        nn.Linear(_HIDDEN, width),
        nn.LayerNorm(width, elementwise_affine=False),
    )


class Convolutions(nn.Sequential):
    """From pictures to ``[n, place, channel]``. A fit may lower their ``precision``, for speed."""

    precision = torch.float32

    def forward(self, pictures: torch.Tensor) -> torch.Tensor:
        lower = self.precision != torch.float32
        with torch.autocast(pictures.device.type, self.precision) if lower else nullcontext():
            # Channels go last, where a CPU convolves fastest.
            maps = super().forward(pictures.contiguous(memory_format=torch.channels_last))
        return maps.float().permute(0, 2, 3, 1).flatten(1, 2)


def _convolutions(shape: tuple[int, ...]) -> tuple[nn.Module, int]:
    """Layers that shrink a picture to a small map, and the places on that."""
    if len(shape) != 3:
        raise InputError(f"it needs pictures, and observations are {list(shape)}")
    channels, *sides = shape
    layers: list[nn.Module] = []
    while max(sides) > _MAP_SIDE or len(layers) < (4 if max(shape[1:]) <= _MAP_SIDE else 6):
        stride = 4 if max(sides) > _LARGE_SIDE else 2 if max(sides) > _MAP_SIDE else 1
        kernel = stride + 2 if stride > 2 or not layers else 3
        onward, padding = (
            _CHANNELS if layers else _CHANNELS // 2,
            max(1, (kernel + 1 - min(sides)) // 2),
        )
        layers += [nn.Conv2d(channels, onward, kernel, stride, padding), nn.ReLU(inplace=True)]
        channels, sides = onward, [(x + 2 * padding - kernel) // stride + 1 for x in sides]
    return Convolutions(*layers), math.prod(sides)


class Cnn(nn.Module):
    """Convolutions, and a linear map from what they found at each place."""

    def __init__(self, observation_shape: tuple[int, ...], width: int) -> None:
        super().__init__()
        self.standardise = Standardise(observation_shape)
        self.convolutions, places = _convolutions(observation_shape)
        self.dropout = nn.Dropout(_DROPOUT * (max(observation_shape[1:]) > _MAP_SIDE))
        self.code = nn.Linear(_CHANNELS * places, width)

    def forward(self, pictures: torch.Tensor) -> torch.Tensor:
        found = self.convolutions(self.standardise(pictures))
        codes = self.code(self.dropout(found.flatten(1)))
        return nn.functional.layer_norm(codes, codes.shape[1:])


class PooledCnn(nn.Module):
    """Convolutions, and a linear map from the most and the mean that they found anywhere.

    It suits a texture, or a shape that moves about, and has too few weights to learn pictures by
    heart. In training it sees each batch shifted by a few pixels.
    """

    def __init__(self, observation_shape: tuple[int, ...], width: int) -> None:
        super().__init__()
        self.standardise = Standardise(observation_shape)
        self.convolutions = _convolutions(observation_shape)[0]
        self.room = max(observation_shape[1:]) // _MAP_SIDE
        self.code = nn.Linear(2 * _CHANNELS, width)

    def forward(self, pictures: torch.Tensor) -> torch.Tensor:
        room = self.room
        left, top = torch.randint(room + 1, (2,)).tolist() if self.training else [room // 2] * 2
        shifted = nn.functional.pad(
            self.standardise(pictures), (left, room - left, top, room - top)
        )
        found = self.convolutions(shifted)
        codes = self.code(torch.cat([found.max(dim=1).values, found.mean(dim=1)], dim=1))
        return nn.functional.layer_norm(codes, codes.shape[1:])


class FixedFeatures(nn.Module):
    """:class:`Features`, brought to ``width`` by a fixed random map. It has nothing to train."""

    def __init__(self, observation_shape: tuple[int, ...], width: int) -> None:
        super().__init__()
        self._features = Features(Spaces(1, shape=observation_shape))
        size = self._features(np.zeros((1, math.prod(observation_shape)), np.float32)).shape[1]
        self._map = pseudorandom(size, width) / np.float32(size**0.5)
        self.standardise = Standardise(observation_shape)

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        flat = observations if self._features.image else self.standardise(observations)
        codes = self._features(flat.flatten(1).numpy(force=True)) @ self._map
        return torch.from_numpy(codes).to(observations.device)

"""The built-in encoders. Each is made as a user's is, from ``(observation_shape, width)``."""

import math

import numpy as np
import torch
from torch import nn

from musik.envs.spaces import Spaces
from musik.errors import InputError
from musik.learning.representation.features import Features, pseudorandom

_HIDDEN, _CHANNELS = 128, 32
_MAP_SIDE = 8  # A picture is halved until it is this small. A grid that already is stays whole.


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


class Cnn(nn.Module):
    """Convolutions, and a linear map from their last layer."""

    def __init__(self, observation_shape: tuple[int, ...], width: int) -> None:
        super().__init__()
        if len(observation_shape) != 3:
            raise InputError(f"it needs pictures, and observations are {list(observation_shape)}")
        channels, *sides = observation_shape
        layers: list[nn.Module] = []
        while max(sides) > _MAP_SIDE or len(layers) < 4:
            stride, onward = 1 + (max(sides) > _MAP_SIDE), _CHANNELS if layers else _CHANNELS // 2
            layers += [nn.Conv2d(channels, onward, 3, stride, padding=1), nn.ReLU(inplace=True)]
            channels, sides = onward, [-(-side // stride) for side in sides]
        self.standardise, self.trunk = Standardise(observation_shape), nn.Sequential(*layers)
        self.code = nn.Linear(channels * math.prod(sides), width)

    def forward(self, pictures: torch.Tensor) -> torch.Tensor:
        maps = self.trunk(self.standardise(pictures).contiguous(memory_format=torch.channels_last))
        codes = self.code(maps.permute(0, 2, 3, 1).flatten(1))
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

"""Encoders and objectives as users write them, right and wrong."""

import math

import torch
from torch import nn


def linear(observation_shape, width):
    return nn.Sequential(nn.Flatten(), nn.Linear(math.prod(observation_shape), width))


def lazy(shape, size):
    return nn.Sequential(nn.Flatten(), nn.LazyLinear(size), nn.BatchNorm1d(size), nn.Dropout(0.1))


def too_wide(observation_shape, width):
    return linear(observation_shape, width + 1)


def no_module(observation_shape, width):
    return lambda observations: observations


class Projected(nn.Module):
    """Nothing to train, and its random matrix is in no buffer."""

    def __init__(self, observation_shape, width):
        super().__init__()
        self.matrix = torch.randn(math.prod(observation_shape), width)

    def forward(self, observations):
        return observations.view(len(observations), -1) @ self.matrix


class Blind(Projected):
    def forward(self, observations):
        return 0 * super().forward(observations)


class Overflowing(Projected):
    def forward(self, observations):
        return super().forward(observations) / 0


class FirstAction(nn.Module):
    def __init__(self, width, actions):
        super().__init__()
        self.head = nn.Linear(2 * width, actions)

    def forward(self, encoder, batch):
        ends = torch.cat([encoder(batch.observations[:, j]) for j in (0, 1)], dim=1)
        return {"mine": nn.functional.cross_entropy(self.head(ends), batch.actions[:, 0])}


class NotFinite(nn.Module):
    def forward(self, encoder, batch):
        return {"mine": encoder(batch.observations[:, 0]).sum() * math.nan}


class NoDict(nn.Module):
    def forward(self, encoder, batch):
        return encoder(batch.observations[:, 0]).sum()


class NoScalar(nn.Module):
    def forward(self, encoder, batch):
        return {"mine": encoder(batch.observations[:, 0]).sum(dim=1)}


class Detached(nn.Module):
    def forward(self, encoder, batch):
        return {"mine": encoder(batch.observations[:, 0]).sum().detach()}

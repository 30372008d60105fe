"""The batch that an objective is given, and the steps that it is drawn from."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from musik.learning.representation.inputs import InputForm


@dataclass(frozen=True, eq=False)
class Runs:
    """n runs of k steps. Step j leads from ``observations[:, j]`` to ``observations[:, j + 1]``.

    Attributes:
        observations: ``[n, k + 1, *observation_shape]``, float32.
        actions, rewards: ``[n, k]``, int64 from 0 and float32.
        terminated: ``[n, k]``. The episode ended at this step, and was not merely cut off.
        valid: ``[n, k]``. The step took place. A run's first always did. Past an episode's end,
            its last observation is repeated.
    """

    observations: torch.Tensor
    actions: torch.Tensor
    rewards: torch.Tensor
    terminated: torch.Tensor
    valid: torch.Tensor
    _codes: dict[tuple[nn.Module, bool], torch.Tensor] = field(default_factory=dict, repr=False)

    def codes(self, encoder: nn.Module) -> torch.Tensor:
        """``[n, k + 1, width]``. They are computed once, however many losses ask for them."""
        if (key := (encoder, torch.is_grad_enabled())) not in self._codes:
            real = nn.functional.pad(self.valid, (1, 0), value=True)
            places = real.flatten().cumsum(0).view_as(real) - 1
            self._codes[key] = nn.functional.embedding(places, encoder(self.observations[real]))
        return self._codes[key]


class Transitions(NamedTuple):
    """Steps in any order, with each observation kept once.

    Attributes:
        observations: In the form that :class:`InputForm` keeps. There is one for each step, and
            after those come the ones that ended an episode.
        following: For each step, the place of the observation that it led to.
    """

    observations: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray
    terminated: np.ndarray
    following: np.ndarray

    def runs(self, starts: np.ndarray, length: int, inputs: InputForm, device: str) -> Runs:
        """The runs of ``length`` steps that begin with the steps ``starts``."""
        steps, places = len(self.actions), [starts]
        for _ in range(length):
            at = places[-1]
            places.append(np.where(at < steps, self.following.take(at, mode="clip"), at))
        rows = np.column_stack(places)
        valid = rows[:, :-1] < steps
        taken = rows[:, :-1] * valid
        arrays = (
            inputs.arranged(self.observations[rows.ravel()]).reshape(*rows.shape, *inputs.shape),
            self.actions[taken].astype(np.int64) * valid,
            self.rewards[taken].astype(np.float32) * valid,
            self.terminated[taken] & valid,
            valid,
        )
        observations, actions, rewards, terminated, real = (
            torch.from_numpy(array).to(device) for array in arrays
        )
        return Runs(observations, actions, rewards, terminated, real)

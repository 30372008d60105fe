"""Random network distillation (Burda et al., 2019).

The bonus for reaching an observation is the error with which a trained network predicts a fixed
random one there, so it fades as the observation grows familiar. As in the paper, both networks get
whitened and clipped inputs.
"""

import numpy as np
import torch
from stable_baselines3.common.running_mean_std import RunningMeanStd
from torch import nn

from musik.algorithms.baselines.bonus import TINY
from musik.algorithms.baselines.inputs import Inputs
from musik.algorithms.baselines.networks import Trunk
from musik.algorithms.baselines.settings import RndSettings

_CLIP = 5.0  # Standard deviations.


def _network(inputs: Inputs, settings: RndSettings, hidden_layers: int) -> nn.Module:
    layers: list[nn.Module] = [Trunk(inputs)]
    sizes = [inputs.features, *[settings.width] * hidden_layers]
    for size in sizes[:-1]:
        layers += [nn.Linear(size, settings.width), nn.ReLU()]
    return nn.Sequential(*layers, nn.Linear(sizes[-1], settings.rnd_features))


class Distillation:
    """The fixed ``target`` and its ``predictor``, which has a layer more so that it can keep up."""

    def __init__(self, inputs: Inputs, settings: RndSettings, device: str) -> None:
        self._epochs, self._batch, self._device = settings.n_epochs, settings.batch_size, device
        self.target = _network(inputs, settings, 1).to(device).requires_grad_(False)
        self.predictor = _network(inputs, settings, 2).to(device)
        self._optimiser = torch.optim.Adam(
            self.predictor.parameters(), settings.rnd_learning_rate, fused=True
        )
        self._seen = RunningMeanStd(shape=(inputs.width,))

    def _whitened(self, rows: np.ndarray) -> torch.Tensor:
        mean, spread = np.array([self._seen.mean, np.sqrt(self._seen.var + TINY)], np.float32)
        return torch.as_tensor(np.clip((rows - mean) / spread, -_CLIP, _CLIP), device=self._device)

    def surprise(self, rows: np.ndarray) -> np.ndarray:
        """The predictor's mean squared error on each observation. It then trains on them."""
        self._seen.update(rows := rows.astype(np.float32))
        whitened = self._whitened(rows)
        with torch.no_grad():
            wanted = self.target(whitened)
            errors = (self.predictor(whitened) - wanted).square().mean(dim=1)
        for _ in range(self._epochs):
            for batch in torch.randperm(len(rows)).split(self._batch):
                self._optimiser.zero_grad()
                (self.predictor(whitened[batch]) - wanted[batch]).square().mean().backward()
                self._optimiser.step()
        return errors.numpy(force=True)

    def __call__(
        self, left: np.ndarray, actions: np.ndarray, reached: np.ndarray, starts: np.ndarray
    ) -> tuple[np.ndarray, dict[str, float]]:
        errors = self.surprise(reached.reshape(actions.size, -1))
        return errors.reshape(actions.shape), {"rnd": float(errors.mean())}

"""The network of a learned codebook: from a view of an observation to a unit vector."""

import numpy as np
import torch
from torch import nn

from musik.learning import tensors

CODE, CHANNELS = 16, 16
_HIDDEN = 128
_DIRECTIONS = 256  # The most that are whitened.
_FAINT = 0.05  # A direction with under this share of the mean variance is not scaled up to 1.


class Encoder(nn.Module):
    """Views are vectors, or images ``[height, width, channels]``. There are three stages.

    Training adds noise between them: :meth:`standardise`, :meth:`features` and :meth:`code`.
    """

    centre: torch.Tensor
    scale: torch.Tensor
    shrink: torch.Tensor

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros(shape))
        self.register_buffer("scale", torch.ones(shape))
        if len(shape) == 3:
            first = nn.Conv2d(shape[2], CHANNELS, 3, stride=2, padding=1)
            second = nn.Conv2d(CHANNELS, CHANNELS, 3, stride=2, padding=1)
            self.trunk = nn.Sequential(first, nn.ReLU(True), second, nn.ReLU(True))
            width = CHANNELS * -(-shape[0] // 4) * -(-shape[1] // 4)
        else:
            self.register_buffer("shrink", torch.zeros(min(shape[0], _DIRECTIONS), shape[0]))
            self.trunk, width = nn.Sequential(nn.Linear(shape[0], _HIDDEN), nn.ReLU(True)), _HIDDEN
        self.dense = nn.Sequential(
            nn.Linear(width, _HIDDEN), nn.ReLU(True), nn.Linear(_HIDDEN, CODE)
        )

    def calibrate(self, views: np.ndarray) -> None:
        """Take away an image's background, or whiten vectors so that no loud distractor leads."""
        centre, variance = np.median(views, axis=0), views.var(axis=0, dtype=np.float64)
        scale = np.full(centre.shape, (variance.mean() or 1.0) ** -0.5)
        if views.ndim == 2:
            # An entry that has not moved yet may do so later, so none is scaled up more than most.
            scale = np.maximum(variance, np.median(variance) or variance.max() or 1.0) ** -0.5
            rows = (views - views.mean(axis=0, dtype=np.float64)) * scale
            _, sizes, directions = np.linalg.svd(rows / len(rows) ** 0.5, full_matrices=False)
            sizes, directions = sizes[:_DIRECTIONS], directions[:_DIRECTIONS]
            floor = max(_FAINT**0.5 * (rows.std() or 1.0), sizes[-1] * (len(sizes) < len(scale)))
            shares = np.sqrt(1 - floor / np.maximum(sizes, floor))
            self.shrink[: len(sizes)] = torch.from_numpy(directions * shares[:, None])
            scale /= floor
        self.centre.copy_(torch.from_numpy(centre))
        self.scale.copy_(torch.from_numpy(scale))

    @classmethod
    def restore(cls, weights: dict[str, np.ndarray]) -> "Encoder":
        """The network that has ``weights``."""
        with torch.random.fork_rng(devices=[]):
            encoder = cls(weights["centre"].shape)
        encoder.load_state_dict({name: torch.tensor(value) for name, value in weights.items()})
        return encoder

    def standardise(self, views: torch.Tensor) -> torch.Tensor:
        """The same shape, with a variance of about 1."""
        rows = (views.float() - self.centre).mul_(self.scale)
        return rows - rows @ self.shrink.T @ self.shrink if rows.ndim == 2 else rows

    def features(self, rows: torch.Tensor) -> torch.Tensor:
        """Non-negative vectors or, for images, maps ``[n, height, width, CHANNELS]``."""
        if rows.ndim == 2:
            return self.trunk(rows)
        return self.trunk(rows.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)

    def code(self, features: torch.Tensor) -> torch.Tensor:
        """``[n, CODE]``, of length 1."""
        return nn.functional.normalize(self.dense(features.flatten(1)))

    def encode(self, views: np.ndarray) -> np.ndarray:
        """All three stages."""
        codes, device = np.empty((len(views), CODE), np.float32), self.centre.device
        with torch.no_grad(), tensors.one_thread():
            for start in range(0, len(views), 256):
                rows = self.standardise(torch.tensor(views[start : start + 256], device=device))
                codes[start : start + 256] = self.code(self.features(rows)).cpu().numpy()
        return codes

"""The first layers of a baseline's network: standardising its inputs, and convolutions."""

import numpy as np
import torch
from torch import nn

from musik.algorithms.baselines.inputs import CHANNELS, Inputs, Piece

_REFRESH_GROWTH = 1.1  # Statistics are put to use each time that their sample has grown so much.


class _Convolutions(nn.Module):
    def __init__(self, piece: Piece) -> None:
        super().__init__()
        before, _, _, after = self.picture = piece.picture
        self.layers = nn.Sequential(
            nn.Conv2d(before * after, CHANNELS, 2 * piece.stride, piece.stride, piece.stride - 1),
            nn.ReLU(),
            nn.Conv2d(CHANNELS, CHANNELS, 3, 2, 1),
            nn.ReLU(),
        )

    def forward(self, rows: torch.Tensor) -> torch.Tensor:
        before, height, width, after = self.picture
        pictures = rows.reshape(-1, *self.picture).permute(0, 2, 3, 1, 4)
        pictures = pictures.reshape(-1, height, width, before * after).permute(0, 3, 1, 2)
        return self.layers(pictures).flatten(1)  # Channels lie last in memory, which is quicker.


class Trunk(nn.Module):
    """From rows of :class:`Inputs` to its ``features``: two convolutions for each picture."""

    def __init__(self, inputs: Inputs) -> None:
        super().__init__()
        self.spans = [piece.columns for piece in inputs.pieces]
        self.spans += [slice(-inputs.layers, None)] * bool(inputs.layers)
        self.branches = nn.ModuleDict(
            {
                str(number): _Convolutions(piece)
                for number, piece in enumerate(inputs.pieces)
                if piece.rows_axis is not None
            }
        )

    def forward(self, rows: torch.Tensor) -> torch.Tensor:
        if not self.branches:
            return rows
        parts = [rows[:, span] for span in self.spans]
        for number, branch in self.branches.items():
            parts[int(number)] = branch(parts[int(number)])
        return torch.cat(parts, 1)


class ScaledTrunk(nn.Module):
    """The :class:`Trunk`, behind the scaling that a :class:`InputScaler` sets."""

    shift: torch.Tensor
    scale: torch.Tensor

    def __init__(self, inputs: Inputs) -> None:
        super().__init__()
        self.trunk, self.scaled = Trunk(inputs), any(x.standardised for x in inputs.pieces)
        self.register_buffer("shift", torch.zeros(inputs.width))
        self.register_buffer("scale", torch.ones(inputs.width))

    def forward(self, rows: torch.Tensor) -> torch.Tensor:
        return self.trunk((rows - self.shift) * self.scale if self.scaled else rows)


class InputScaler:
    """Has networks read (x − mean) / √(variance + 1), by the observations so far.

    Codes that differ by 1 stay apart, and bytes that spread over 0 to 255 shrink. The 1 keeps what
    has barely varied from being magnified. A picture's pixels share their channel's statistics.
    """

    def __init__(self, inputs: Inputs, networks: list[nn.Module]) -> None:
        self._pieces = [piece for piece in inputs.pieces if piece.standardised]
        self._readers = [
            x for each in networks for x in each.modules() if isinstance(x, ScaledTrunk)
        ]
        self._sums, self._seen, self._used = np.zeros((2, inputs.width)), 0, 0

    def observe(self, rows: np.ndarray) -> None:
        """Count these rows of :class:`Inputs`."""
        if not self._pieces:
            return
        rows = rows.astype(np.float64)
        self._sums += rows.sum(axis=0), np.einsum("ij,ij->j", rows, rows)
        self._seen += len(rows)
        if self._seen >= _REFRESH_GROWTH * self._used:
            self._used = self._seen
            for piece in self._pieces:
                self._refresh(piece)

    def _refresh(self, piece: Piece) -> None:
        moments = self._sums[:, piece.columns] / self._seen
        if piece.rows_axis is not None:
            pictures = moments.reshape(2, *piece.picture)
            pooled = pictures.mean(axis=(2, 3), keepdims=True)
            moments = np.broadcast_to(pooled, pictures.shape).reshape(2, -1)
        mean, square = torch.tensor(moments)
        for reader in self._readers:
            reader.shift[piece.columns] = mean
            reader.scale[piece.columns] = ((square - mean**2).clamp(min=0) + 1).rsqrt()

    def state_dict(self) -> dict[str, object]:
        """For a snapshot."""
        return {"_sums": self._sums, "_seen": self._seen, "_used": self._used}

    def load_state_dict(self, state: dict[str, object]) -> None:
        """From :meth:`state_dict`."""
        vars(self).update(state)

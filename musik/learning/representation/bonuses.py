"""What counts as new. A user's bonus is written as the built-in one is.

Its ``forward(codes, layers)`` is given whole episodes end to end: ``[n, width]`` codes, and the
layer of each, which is 0 where an episode begins. It gives ``[n]``, for arriving at each.
"""

import numpy as np
import torch
from torch import nn

from musik.errors import InputError
from musik.learning.representation import parts

_CHUNK = 128  # Codes that are compared with the earlier ones at a time.
_OTHERS, _NEIGHBOUR = 256, 4  # Rarity is the distance to the second's nearest, of the first's many.


class Neighbours(nn.Module):
    """The distance to the nearest earlier code of the episode, times 1 + the code's rarity.

    The product is NGU's (Badia et al., 2020), with the rarity of RE3 (Seo et al., 2021).
    """

    def forward(self, codes: torch.Tensor, layers: torch.Tensor) -> torch.Tensor:
        points = (codes - codes.mean(dim=0)).numpy()  # NumPy masks and selects far faster.
        sizes, scaled = np.einsum("ij,ij->i", points, points), -2 * points

        def squared(rows: slice, among: slice) -> np.ndarray:
            """Distances, less the size of each row's code, which does not change their order."""
            return scaled[rows] @ points[among].T + sizes[among]

        places, others = np.arange(len(codes)), slice(None, None, -(-len(codes) // _OTHERS))
        starts, nearest = places - layers.numpy(), np.empty((2, len(codes)), np.float32)
        for first in range(0, len(codes), _CHUNK):
            rows, among = slice(first, first + _CHUNK), slice(starts[first], first + _CHUNK)
            earlier = (places[among] >= starts[rows, None]) & (places[among] < places[rows, None])
            nearest[0, rows] = np.where(earlier, squared(rows, among), np.inf).min(axis=1)
            nearest[1, rows] = np.sort(squared(rows, others))[:, :_NEIGHBOUR][:, -1]
        within, rarity = torch.from_numpy(nearest + sizes).clamp(min=0).sqrt()
        return within.nan_to_num(posinf=0) * (1 + rarity / rarity.mean().clamp(min=1e-9))


def build(name: str, width: int) -> nn.Module:
    """The bonus of that name. It is given ``width`` if its signature names it."""
    return parts.build("bonus", name, {"neighbours": Neighbours}, width=width)


def score(bonus: nn.Module, name: str, codes: np.ndarray, layers: np.ndarray) -> np.ndarray:
    """The bonus for each of ``codes``, checked."""
    with parts.blamed("bonus", name), torch.no_grad():
        paid = bonus(torch.from_numpy(codes), torch.tensor(layers))
        if not isinstance(paid, torch.Tensor) or paid.shape != layers.shape:
            gave = list(paid.shape) if isinstance(paid, torch.Tensor) else type(paid).__name__
            raise InputError(f"for {len(codes)} codes it must give [{len(codes)}], and gave {gave}")
        if not paid.isfinite().all():
            raise InputError("it is not finite")
    return paid.detach().double().numpy()


def check(name: str, width: int) -> None:
    """Raise ``PartError`` unless it can score some made-up codes."""
    codes = np.random.default_rng(0).standard_normal((12, width), np.float32)
    score(build(name, width), name, codes, np.arange(12) % 4)

"""What counts as new. A user's bonus is written as the built-in one is.

Its ``forward(codes, layers)`` is given whole episodes end to end: ``[n, width]`` codes, and the
layer of each, which is 0 where an episode begins. It gives ``[n]``, for arriving at each.
"""

import math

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
        places, within = torch.arange(len(codes)), []
        for rows in places.split(_CHUNK):
            starts = rows - layers[rows]
            among = places[starts[0] : rows[-1] + 1]
            earlier = (among >= starts[:, None]) & (among < rows[:, None])
            distances = torch.cdist(codes[rows], codes[among[0] : among[-1] + 1])
            within.append(distances.where(earlier, math.inf).amin(dim=1))
        others = codes[:: -(-len(codes) // _OTHERS)]
        nearest = torch.cdist(codes, others).topk(min(_NEIGHBOUR, len(others)), largest=False)
        rarity = nearest.values[:, -1]
        return torch.cat(within).nan_to_num(posinf=0) * (1 + rarity / rarity.mean().clamp(min=1e-9))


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

"""The code that the objective trains, and the bonus on it."""

import numpy as np
import torch
from torch import nn

from musik.algorithms.deep.replay import Episodes, Replay
from musik.algorithms.deep.settings import DeepSettings
from musik.learning.batch import Context
from musik.learning.representation import bonuses, parts

_CODE_EVERY = 4  # Updates of the values for each of the code.


def descend(adam: torch.optim.Optimizer, loss: torch.Tensor) -> None:
    """One update."""
    adam.zero_grad()
    loss.backward()
    adam.step()


class BonusCodes:
    """Without a bonus, nothing is trained and nothing is new."""

    def __init__(self, context: Context, settings: DeepSettings, seed: int) -> None:
        self.settings, name = settings, settings.bonus
        self.code = parts.Representation(settings, context.spaces, seed).to(context.device)
        self.bonus = None if name == "none" else bonuses.build(name, settings.width)
        trains = self.bonus is not None and self.code.trains
        if self.code.name == "mlp" and not trains:
            # Its last layer puts codes on a sphere, where nothing would be new for lying far out.
            self.code.encoder = nn.Sequential(*list(self.code.encoder.children())[:-1])
        self.adam = torch.optim.Adam(self.code.trainable(), fused=True) if trains else None

    def encoded(self, encoder: nn.Module, kept: np.ndarray, device: str) -> np.ndarray:
        """The codes of ``kept`` observations, by our encoder or by another of its kind."""
        name, inputs, width = self.code.name, self.code.inputs, self.settings.width
        return parts.encode(encoder.eval(), name, inputs, kept, width, device)

    def train(
        self, context: Context, replay: Replay, episodes: Episodes, updates: int
    ) -> list[tuple[str, float]]:
        """On runs from ``episodes``, beside ``updates`` of the values. Gives each loss."""
        if self.adam is None:
            return []
        length, losses = min(self.settings.run_length, len(episodes.by_layer)), []
        shape = -(-updates // _CODE_EVERY), max(self.settings.batch_size // (length + 1), 2)
        self.code.train()
        for starts in episodes.rows[context.rng.choice(episodes.steps, shape)]:
            named = self.code(replay.runs(starts, length, context.device))
            with parts.blamed("objective", self.settings.objective):
                descend(self.adam, torch.stack(list(named.values())).sum())
            losses += [(name, loss.item()) for name, loss in named.items()]
        return losses

    def bonuses(self, replay: Replay, episodes: Episodes, device: str) -> np.ndarray:
        """For the step from each row. They are standardised, so ending neither gains nor loses."""
        paid = np.zeros(len(episodes.rows))
        if self.bonus is not None:
            codes = self.encoded(self.code.encoder, replay.kept[episodes.rows], device)
            new = bonuses.score(self.bonus, self.settings.bonus, codes, episodes.layers)
            new = new[episodes.steps + 1]
            paid[episodes.steps] = (new - new.mean()) / (new.std() or 1)
        return paid

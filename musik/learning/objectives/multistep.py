"""Multi-step inverse kinematics on whole episodes, with one encoder for all layers.

From the codes of x_t and x_{t+k}, predict a_t: that keeps what actions move. From the code of x_t
and a_t, predict the reward, the return and the episode's end: that keeps a cue which no action
moves. Features are noisy and pay for their size, so the encoder drops all else, and its codes
gather into crowds, which become the states.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from musik.learning import tensors
from musik.learning.batch import Batch, Context
from musik.learning.decoders.codebooks import EncoderSettings
from musik.learning.decoders.encoder import CHANNELS, CODE, Encoder
from musik.learning.planning.pooled import STOP, Steps

_HIDDEN = 128
_WINDOWS = 96  # In an update. Each is three observations.
_PASSES, _LEAST_UPDATES = 3, 100  # More passes over few rows learn their noise by heart.
_LAYER_GAIN = 8  # A layer's own weights see few rows, so they move faster.


class _Heads(nn.Module):
    """What is predicted from codes. The heads are told the layer, as layers may differ."""

    def __init__(self, actions: int, horizon: int) -> None:
        super().__init__()
        self.layers = nn.Parameter(torch.zeros(2, horizon, 2, _HIDDEN))
        self.gaps = nn.Parameter(torch.zeros(horizon.bit_length() + 1, _HIDDEN))
        self.pair, self.single = nn.Linear(3 * CODE, _HIDDEN), nn.Linear(CODE, _HIDDEN)
        self.action, self.outcome = nn.Linear(_HIDDEN, actions), nn.Linear(_HIDDEN, 3 * actions)
        self.shift = nn.Linear(2 * CHANNELS, actions)

    def _at(self, head: int, layer: torch.Tensor, hidden: torch.Tensor) -> torch.Tensor:
        offset, gain = functional.embedding(layer, self.layers[head].flatten(1)).chunk(2, dim=1)
        return (hidden + offset).relu() * (1 + _LAYER_GAIN * gain)

    def inverse(
        self, code: torch.Tensor, later: torch.Tensor, layer: torch.Tensor, gap: torch.Tensor
    ) -> torch.Tensor:
        """Logits of the first action on the way from ``code`` to ``later``, ``gap`` steps on."""
        hidden = self.pair(torch.cat([code, later, code * later / 2], dim=1))
        hidden = hidden + functional.embedding(gap.log2().ceil().long(), self.gaps)
        return self.action(self._at(0, layer, hidden))

    def motion(self, maps: torch.Tensor, next_maps: torch.Tensor) -> torch.Tensor:
        """Logits of an action, from how far each channel of an image's features moved.

        It has too few weights to learn distractors by heart, and finds what the agent looks like
        in a few dozen updates, before the dense layers can.
        """
        change = next_maps - maps
        moments = [
            torch.linspace(-1, 1, along.shape[1], device=maps.device) @ along
            for along in (change.sum(dim=1), change.sum(dim=2))
        ]
        return self.shift(torch.cat(moments, dim=1))

    def payoff(self, code: torch.Tensor, layer: torch.Tensor, action: torch.Tensor) -> torch.Tensor:
        """``[n, 3]``: the reward, the return from here on, and whether the episode ends early."""
        outcomes = self.outcome(self._at(1, layer, self.single(code))).unflatten(1, (-1, 3))
        return outcomes.take_along_dim(action[:, None, None], dim=1)[:, 0]


class _Window(NamedTuple):
    """Rows t, t + 1 and t + k of some episodes. Each tensor starts with the axes ``[3, n]``."""

    views: torch.Tensor
    layer: torch.Tensor
    action: torch.Tensor
    payoff: torch.Tensor


class _Windows:
    """Draws windows, with rare pairs and rare moves about as often as common ones."""

    def __init__(self, batch: Batch, steps: Steps, horizon: int) -> None:
        self._order = order = steps.episode.argsort(kind="stable")
        lengths = np.bincount(steps.episode)
        self._last, self._horizon = (lengths.cumsum() - 1).repeat(lengths), horizon

        paid, returns = steps.reward[order].cumsum(), np.empty(len(order))
        returns[order] = paid[self._last] - paid + steps.reward[order]
        ends = (steps.next_state == STOP) & (steps.layer < horizon - 1)
        payoff = np.column_stack([steps.reward, returns, ends])
        payoff -= payoff.mean(axis=0)
        payoff /= np.maximum(np.abs(payoff).max(axis=0) / 4, payoff.std(axis=0)) + 1e-9
        layer, action = steps.layer.astype(np.int64), steps.action.astype(np.int64)
        self._columns = batch.obs, layer, action, payoff.astype(np.float32)

        pair = steps.state * (action.max() + 1) + action
        move = pair * (steps.state.max() + 2) + steps.next_state - STOP
        chances = np.zeros(len(order))
        for kind in pair, 2 * move + (payoff[:, 0] > 0):
            _, group, counts = np.unique(kind, return_inverse=True, return_counts=True)
            weights = 1 / (counts[group] + 8)
            chances += weights / weights.sum()
        self._cumulative = chances[order].cumsum()

    def draw(self, context: Context) -> _Window:
        """Short gaps are the likeliest. Past an episode's end, a window repeats its last row."""
        where, reach, rounding = context.rng.random((3, _WINDOWS))
        first = self._cumulative[:-1].searchsorted(where * self._cumulative[-1])
        gap = 1 + (self._horizon ** (reach**2) + rounding).astype(np.int64)
        rows = self._order[np.minimum([first, first + 1, first + gap], self._last[first])]
        return _Window(*(torch.from_numpy(x[rows]).to(context.device) for x in self._columns))


def _noisy(tensor: torch.Tensor, size: float) -> torch.Tensor:
    """With uniform noise, which is the cheapest to draw, of standard deviation ``size``."""
    return tensor + torch.empty_like(tensor).uniform_(-size * 3**0.5, size * 3**0.5)


def _losses(
    encoder: Encoder, heads: _Heads, window: _Window, settings: EncoderSettings
) -> tuple[torch.Tensor, torch.Tensor]:
    """The loss of the predictions, and the mean size of the features."""
    rows = encoder.standardise(window.views.flatten(0, 1))
    features = encoder.features(rows if rows.ndim == 4 else _noisy(rows, settings.input_noise))
    codes = _noisy(encoder.code(_noisy(features, settings.feature_noise)), settings.radius / 3)
    codes = math.sqrt(CODE) * codes.unflatten(0, (3, -1))

    layer, action, payoff = (x[:2].flatten(0, 1) for x in window[1:])
    predicted = heads.payoff(codes[:2].flatten(0, 1), layer, action)
    loss = settings.reward_weight * functional.smooth_l1_loss(predicted, payoff)
    if settings.inverse_kinematics:
        early, late = [0, 0, 1], [1, 2, 2]
        layer, gap = (
            window.layer[early].flatten(),
            (window.layer[late] - window.layer[early]).flatten(),
        )
        ends = codes[early].flatten(0, 1), codes[late].flatten(0, 1)
        logits = heads.inverse(*ends, layer, gap.clamp(min=1))
        surprise = functional.cross_entropy(
            logits, window.action[early].flatten(), reduction="none"
        )
        loss = loss + (surprise * (gap > 0)).mean()
        if features.ndim == 4:
            logits = heads.motion(*features.unflatten(0, (3, -1))[:2])
            loss = loss + functional.cross_entropy(logits, window.action[0])
    return loss, features.mean()


def train(
    context: Context,
    batch: Batch,
    steps: Steps,
    weights: dict[str, np.ndarray],
    horizon: int,
    settings: EncoderSettings,
) -> tuple[Encoder, dict[str, np.ndarray], float]:
    """The encoder, the weights of it and its heads to start from next time, and the last loss."""
    windows, losses = _Windows(batch, steps, horizon), []
    most = int(settings.encoder_updates * np.clip(steps.state.max() / 40, 1, 8))
    updates = min(most, max(_PASSES * len(batch) // _WINDOWS, _LEAST_UPDATES))
    with tensors.session(context):
        encoder, heads = Encoder(batch.obs.shape[1:]), _Heads(context.spaces.actions, horizon)
        both = nn.ModuleDict({"encoder": encoder, "heads": heads})
        if weights:
            both.load_state_dict({name: torch.tensor(value) for name, value in weights.items()})
        else:
            encoder.calibrate(batch.obs[context.rng.permutation(len(batch))[:2048]])
        both.to(context.device)
        optimiser = torch.optim.AdamW(
            both.parameters(), betas=(0.9, 0.99), weight_decay=0.1, fused=True
        )
        for update in range(1, updates + 1):
            progress = update / updates
            rate = settings.encoder_rate * min(update / 10, 1, 2.05 - 2 * progress)
            optimiser.param_groups[0]["lr"] = rate
            loss, size = _losses(encoder, heads, windows.draw(context), settings)
            losses.append(loss.item())
            optimiser.zero_grad()
            # A new network pays little at first, or its features would die before they are of use.
            (loss + settings.sparsity * (1 if weights else progress) * size).backward()
            optimiser.step()
    kept = {name: tensors.download(value) for name, value in both.state_dict().items()}
    return encoder, kept, float(np.mean(losses[-20:]))

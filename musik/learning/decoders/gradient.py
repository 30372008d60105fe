"""Decoders proposed by gradient descent on a softened objective, many starts at once.

Soft decoders give ``[start, state, row]`` probabilities: rows come last, because a softmax over a
short last axis does not vectorise.
"""

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import nn

from musik.learning.batch import Context, vectors
from musik.learning.decoders import ridge
from musik.learning.decoders.clusters import recluster
from musik.learning.decoders.forms import Decoder, Linear, Merged, Module
from musik.learning.decoders.modules import SoftDecoder
from musik.learning.decoders.objective import Choice, Decoded, Objective, Side
from musik.learning.kernels import tensors
from musik.learning.settings import MODULE_ROWS, MODULE_STARTS, SearchSettings

_HELD_OUT = 0.2  # Of the rows. Starts compete on them.
_MODULE_RATE = 0.1  # A module is less stable than a linear decoder, so it gets a lower rate.


class LinearStarts(nn.Module):
    """Linear decoders on whitened inputs, so that loud directions get no head start."""

    def __init__(self, rows: np.ndarray, warm: Sequence[Decoder | None], context: Context) -> None:
        super().__init__()
        self.centre = rows.mean(axis=0)
        centred = rows - self.centre
        self.white = None
        if rows.shape[1] <= min(ridge.COVARIANCE_WIDTH, len(rows) // 4):
            self.white = ridge.whitener(centred)
        self.scale = np.float32(1 / (centred.std() or 1.0))
        inputs = centred * self.scale if self.white is None else centred @ self.white
        self.inputs = tensors.upload(inputs, context.device)

        width = inputs.shape[1]
        weights = context.rng.normal(
            0, 0.5 / np.sqrt(max(width, 1)), (len(warm), context.states, width)
        )
        bias = np.zeros((len(warm), context.states, 1))
        for start, decoder in enumerate(warm):
            if isinstance(decoder, Linear) and self.white is not None:
                logits = decoder.logits(rows)
                logits -= logits.mean(axis=1, keepdims=True)
                logits *= 3 / (logits.std() or 1.0)
                weights[start, : decoder.size] = logits.T @ inputs / len(rows)
                bias[start, : decoder.size, 0] = logits.mean(axis=0)
        self.weights = nn.Parameter(tensors.upload(weights, context.device))
        self.bias = nn.Parameter(tensors.upload(bias, context.device))

    def forward(self, rows: torch.Tensor) -> torch.Tensor:
        logits = self.weights.flatten(0, 1) @ self.inputs.index_select(0, rows).T
        return logits.unflatten(0, self.weights.shape[:2]) + self.bias

    def rates(self, rate: float, decay: float) -> list[tuple[torch.Tensor, float, float]]:
        """Each parameter with its learning rate and L2 penalty."""
        return [(self.weights, rate, decay), (self.bias, rate, 0.0)]

    def export(self) -> list[Decoder]:
        """Each start's decoder, on raw observations."""
        inner = tensors.download(self.weights).transpose(0, 2, 1)
        weights = inner * self.scale if self.white is None else self.white @ inner
        bias = tensors.download(self.bias)[..., 0] - self.centre @ weights
        return [Linear(np.ascontiguousarray(w), b) for w, b in zip(weights, bias, strict=True)]


class ModuleStarts(nn.Module):
    """Decoders of a module class."""

    def __init__(
        self, rows: np.ndarray, warm: Sequence[Decoder | None], context: Context, kind: str
    ) -> None:
        super().__init__()
        self.inputs = tensors.upload(rows, context.device)
        self.decoders = [
            decoder.restore().train()
            if isinstance(decoder, Module) and decoder.size == context.states
            else SoftDecoder.for_rows(kind, context.spaces, context.states, rows)
            for decoder in warm
        ]
        self.registered = nn.ModuleList(self.decoders).to(context.device)

    def forward(self, rows: torch.Tensor) -> torch.Tensor:
        inputs = self.inputs.index_select(0, rows)
        return torch.stack([decoder(inputs).T for decoder in self.decoders])

    def rates(self, rate: float, decay: float) -> list[tuple[torch.Tensor, float, float]]:
        """Each parameter with its learning rate and L2 penalty."""
        return [(p, rate * _MODULE_RATE, 0.0) for p in self.parameters() if p.requires_grad]

    def export(self) -> list[Decoder]:
        """Each start's decoder."""
        return [Module.of(decoder) for decoder in self.decoders]


def soft_decoders(
    kind: str, observations: np.ndarray, warm: Sequence[Decoder | None], context: Context
) -> LinearStarts | ModuleStarts:
    """One trainable decoder per entry of ``warm``, which is None for a random start."""
    rows = vectors(observations, context.spaces.width)
    return (
        LinearStarts(rows, warm, context)
        if kind == "linear"
        else ModuleStarts(rows, warm, context, kind)
    )


def _descend(
    objective: Objective,
    sides: Sequence[Side],
    warm: Sequence[Sequence[Decoder]],
    train: np.ndarray,
    context: Context,
    settings: SearchSettings,
) -> list[tuple[Decoder, ...]]:
    """For each start, a decoder per side, trained on the rows that ``train`` marks."""
    linear = settings.decoder == "linear"
    starts = settings.restarts if linear else min(settings.restarts, MODULE_STARTS)
    size = min(settings.search_batch_size, int(train.sum()), 10**9 if linear else MODULE_ROWS)
    with tensors.session(context):
        decoders = [
            soft_decoders(
                settings.decoder,
                side.observations,
                [*given[: starts // 2], *[None] * starts][:starts],
                context,
            )
            for side, given in zip(sides, warm, strict=True)
        ]
        ended = [tensors.upload(side.ended.astype(np.float32), context.device) for side in sides]
        loss = objective.relaxation(context, starts)
        rate = settings.search_rate
        trained = [entry for d in decoders for entry in d.rates(rate, settings.weight_decay)]
        pool = tensors.upload(np.flatnonzero(train), context.device)
        minibatches = (
            pool[torch.randint(len(pool), (size,), device=context.device)]
            for _ in range(settings.search_steps)
        )
        descend = loss.descend_linear if linear else loss.descend
        descend([*trained, (loss.table, rate, 0.0)], decoders, ended, minibatches)
        return list(zip(*(decoder.export() for decoder in decoders), strict=True))


def _polished(side: Side, decoded: Decoded, context: Context) -> list[Decoded]:
    """The clusters nearest to a decoder's states, if any. Their boundaries rest on all rows."""
    live, width = np.flatnonzero(~side.ended), context.spaces.width
    chosen = live[ridge.sample(len(live), width, context.rng)]
    decoder = recluster(vectors(side.observations[chosen], width), decoded.states[chosen], context)
    return [Decoded.on(side, decoder)] if decoder else []


def challenge(
    objective: Objective,
    sides: Sequence[Side],
    choice: Choice,
    context: Context,
    settings: SearchSettings,
) -> Choice:
    """``choice``, but for the decoders that gradient descent beats on held-out rows."""
    train = context.rng.random(len(sides[0].observations)) >= _HELD_OUT
    train[0] = True
    warm = [[d for d in side.warm if settings.warm_starts and d and d.size > 1] for side in sides]
    trained = _descend(objective, sides, warm, train, context, settings)
    starts = [tuple(map(Decoded.on, sides, decoders)) for decoders in trained]
    winner = max(starts, key=lambda start: objective.held_out_score(start, train))
    pools = [[old, new] for old, new in zip(choice, winner, strict=True)]
    if settings.polish and settings.decoder == "linear":
        pools = [
            pool + _polished(side, pool[1], context)
            for side, pool in zip(sides, pools, strict=True)
        ]

    def worth(option: Choice) -> float:
        pairs = zip(choice, option, strict=True)
        replaced = sum(new is not old and old.decoder.size > 1 for old, new in pairs)
        return objective.held_out_score(option, train) - settings.margin * replaced

    return max(itertools.product(*pools), key=worth)


def imitate(teacher: Decoder, side: Side, context: Context, settings: SearchSettings) -> Decoder:
    """A decoder of the chosen module class that agrees with a linear one: a data-driven start."""
    if not isinstance(teacher, Linear | Merged) or side.ended.all():
        return teacher
    rows = vectors(side.live(), context.spaces.width)
    states = teacher(rows)
    odds = 1 / np.bincount(states)[states]  # A rare state gets as many rows as a common one.
    draws = context.rng.choice(len(rows), (settings.search_steps // 2 + 1, 64), p=odds / odds.sum())
    with tensors.session(context):
        module = SoftDecoder.for_rows(settings.decoder, context.spaces, teacher.size, rows)
        module.to(context.device)
        inputs, labels = (tensors.upload(array, context.device) for array in (rows, states))
        trained = [p for p in module.parameters() if p.requires_grad]
        adam = tensors.Adam(trained, settings.search_rate * _MODULE_RATE)
        for chosen in tensors.upload(draws, context.device):
            adam.minimise(nn.functional.cross_entropy(module(inputs[chosen]), labels[chosen]))
        return Module.of(module)

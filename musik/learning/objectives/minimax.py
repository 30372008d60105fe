"""BRIEE's representation learning, for several layers at once. Tensors are ``[layer, ·, row]``."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import nn

from musik.learning import tensors
from musik.learning.batch import Batch, Context, vectors
from musik.learning.decoders.forms import Linear
from musik.learning.settings import FeatureSettings


def _orthogonal(layers: int, outputs: int, inputs: int, device: str) -> torch.Tensor:
    stack = [nn.init.orthogonal_(torch.empty(outputs, inputs)) for _ in range(layers)]
    return torch.stack(stack).to(device).requires_grad_()


class _Discriminator:
    """A function of what followed the action: two hidden tanh layers and a tanh output."""

    def __init__(self, layers: int, inputs: int, hidden: int, device: str) -> None:
        shapes = (hidden, inputs), (hidden, hidden), (1, hidden)
        self.weights = [_orthogonal(layers, *shape, device) for shape in shapes]
        self.biases = [
            torch.zeros(layers, n, 1, device=device, requires_grad=True) for n, _ in shapes
        ]

    def __call__(self, inputs: torch.Tensor) -> torch.Tensor:
        for weights, bias in zip(self.weights, self.biases, strict=True):
            inputs = tensors.tanh(torch.baddbmm(bias, weights, inputs))
        return inputs


def _errors(
    weights: torch.Tensor,
    inputs: torch.Tensor,
    taken: torch.Tensor,
    targets: torch.Tensor,
    ridge: float,
) -> torch.Tensor:
    """The squared error of ridge regression from one-hot(a) ⊗ softmax(Wx) to ``targets``.

    The regression's weights are optimal, so no gradient needs to pass through them.
    """
    features = (taken[:, :, None] * (weights @ inputs).softmax(dim=1)[:, None]).flatten(1, 2)
    with torch.no_grad():
        gram = features @ features.mT
        gram.diagonal(dim1=1, dim2=2).add_(ridge)
        solution = torch.linalg.solve_ex(gram, features @ targets.mT).result
    return ((solution.mT @ features - targets) ** 2).mean(dim=(1, 2)).sum()


def _scale(rows: np.ndarray, wanted: bool) -> float:
    return (float(np.sqrt((rows**2).mean())) or 1.0) if wanted else 1.0


def _layer_rows(batch: Batch, layer: int, context: Context) -> list[np.ndarray]:
    """x, one-hot(a), and what followed: x′, whether the episode ended, and the reward."""
    rows, width = np.flatnonzero(batch.layer == layer), context.spaces.width
    if not len(rows):
        return [
            np.zeros((1, size), np.float32) for size in (width, context.spaces.actions, width + 2)
        ]
    ended, reward = batch.next_ended[rows, None], batch.reward[rows, None]
    after = (
        vectors(batch.next_obs[rows], width) * ~ended,
        ended,
        reward / max(np.abs(reward).max(), 1),
    )
    taken = vectors(batch.action[rows], context.spaces.actions)
    return [vectors(batch.obs[rows], width), taken, np.hstack(after, dtype=np.float32)]


def play(
    context: Context,
    settings: FeatureSettings,
    first: int,
    warm: Sequence[Linear],
    batches: Sequence[Batch],
) -> tuple[tuple[Linear, ...], float]:
    """Alternately fit the features to all discriminators so far, and find a discriminator that
    some rival features predict better than they do. Returns the features and their last loss."""
    layers, device = len(batches), context.device
    data = [_layer_rows(batch, first + i, context) for i, batch in enumerate(batches)]
    size, scales = max(len(rows[0]) for rows in data), []
    for i, rows in enumerate(data):
        temperature = settings.first_temperature if first + i == 0 else 1.0
        scales.append(_scale(rows[0], settings.rescale) * temperature)
        rows[0], rows[2] = rows[0] / scales[-1], rows[2] / _scale(rows[2], settings.rescale)
    # Shorter buffers repeat their rows, so that all layers stack.
    stacked = [
        np.stack([np.resize(part, (size, part.shape[1])) for part in parts])
        for parts in zip(*data, strict=True)
    ]
    optimiser = tensors.Adam if settings.optimizer == "adam" else tensors.Momentum

    with tensors.session(context):
        before, taken, after = (tensors.upload(array, device) for array in stacked)
        weights = _orthogonal(layers, context.states, context.spaces.width, device)
        if settings.warm_starts and warm:
            start = np.stack(
                [old.weights.T * scale for old, scale in zip(warm, scales, strict=True)]
            )
            weights = tensors.upload(start, device).requires_grad_()
        learner = optimiser([weights], settings.learning_rate)
        targets = before.new_zeros(layers, size, 0)

        def sample(*tables: torch.Tensor) -> list[torch.Tensor]:
            rows = torch.randint(size, (min(settings.batch_size, size),), device=device)
            return [table.index_select(1, rows).mT for table in tables]

        for round_ in range(settings.rounds):
            judge = _Discriminator(layers, after.shape[2], settings.hidden, device)
            rival = weights.detach().clone().requires_grad_()
            adversary = optimiser([rival, *judge.weights, *judge.biases], settings.learning_rate)
            for _ in range(settings.round_steps if round_ else 0):  # The first one stays random.
                x, a, following = sample(before, taken, after)
                verdicts = judge(following)
                own = _errors(weights.detach(), x, a, verdicts, settings.ridge)
                adversary.minimise(_errors(rival, x, a, verdicts, settings.ridge) - own)
            with torch.no_grad():  # It is fixed from here on, so it is evaluated only once.
                targets = torch.cat([targets, judge(after.mT).mT], dim=2)
            for _ in range(settings.round_steps):
                x, a, verdicts = sample(before, taken, targets)
                loss = _errors(weights, x, a, verdicts, settings.ridge)
                learner.minimise(loss)

    no_bias = np.zeros(context.states, np.float32)
    decoders = [
        Linear(np.ascontiguousarray(w.T / scale), no_bias)
        for w, scale in zip(tensors.download(weights), scales, strict=True)
    ]
    return tuple(decoders), float(tensors.download(loss)) / layers

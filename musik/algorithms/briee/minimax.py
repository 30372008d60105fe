"""BRIEE's representation learning, for several layers at once. Tensors are ``[layer, ·, row]``.

Gradients are written out, since autograd costs more than these small steps' arithmetic. The tests
check that the two agree.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import nn

from musik.algorithms.briee.settings import BrieeSettings
from musik.learning.batch import Batch, Context, vectors
from musik.learning.decoders.forms import Linear
from musik.learning.kernels import tensors

_MARGIN = 10  # A layer keeps its own features if they save the error of this many average rows.


def _orthogonal(layers: int, outputs: int, inputs: int, device: str) -> torch.Tensor:
    stack = [nn.init.orthogonal_(torch.empty(outputs, inputs)) for _ in range(layers)]
    return torch.stack(stack).to(device)


class Discriminator:
    """A function of what followed the action: two hidden tanh layers and a tanh output.

    Its products are in the type of the inputs. Weights, gradients and the output are float32.
    """

    def __init__(self, layers: int, inputs: int, hidden: int, device: str) -> None:
        shapes = (hidden, inputs), (hidden, hidden), (1, hidden)
        self.weights = [_orthogonal(layers, *shape, device) for shape in shapes]
        self.biases = [torch.zeros(layers, n, 1, device=device) for n, _ in shapes]

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        """``[layer, 1, row]``. tanh(z) is computed as 2·sigmoid(2z) − 1."""
        self._values, self._weights = [inputs], [w.to(inputs.dtype) for w in self.weights]
        for weights, bias in zip(self._weights, self.biases, strict=True):
            doubled = torch.baddbmm(bias.to(inputs), weights, self._values[-1], beta=2, alpha=2)
            doubled = doubled.float() if bias is self.biases[-1] else doubled
            self._values.append(doubled.sigmoid_().mul_(2).sub_(1))
        return self._values[-1]

    def backward(self, slope: torch.Tensor) -> list[torch.Tensor]:
        """The gradients of the weights and then the biases, from that of the last result."""
        weights, biases = [], []
        for i in reversed(range(len(self.weights))):
            slope = torch.ops.aten.tanh_backward(slope, self._values[i + 1]).to(self._values[0])
            weights.append((slope @ self._values[i].mT).float())
            biases.append(slope.sum(dim=2, keepdim=True).float())
            if i:
                slope = self._weights[i].mT @ slope
        return [*reversed(weights), *reversed(biases)]


class Regression:
    """Ridge regression from one-hot(a) ⊗ softmax(Wx) to ``targets``, each row ``repeats`` times.

    Its own weights are optimal, so no gradient needs to pass through them.

    Attributes:
        slope: The gradient of :meth:`loss` in the predictions.
    """

    def __init__(
        self,
        weights: torch.Tensor,
        inputs: torch.Tensor,
        taken: torch.Tensor,
        targets: torch.Tensor,
        repeats: torch.Tensor,
        ridge: float,
    ) -> None:
        self._inputs, self._taken = inputs, taken[:, :, None]
        self._states = states = (weights @ inputs).softmax(dim=1)
        features = (self._taken * states[:, None]).flatten(1, 2)
        # Each row has one action, so the Gram matrix is a block for each action.
        sums = features @ (torch.cat([states, targets], dim=1) * repeats).mT
        size = states.shape[1]
        blocks = sums.unflatten(1, (-1, size))
        gram = blocks[..., :size]
        gram.diagonal(dim1=2, dim2=3).add_(ridge)
        self._solution = torch.linalg.solve_ex(gram, blocks[..., size:]).result.flatten(1, 2)
        self._errors = torch.baddbmm(targets, self._solution.mT, features, beta=-1)
        self.slope = self._errors * (repeats * (2 / targets.shape[1] / repeats.sum()))

    def loss(self) -> torch.Tensor:
        """Each layer's mean squared error."""
        return (self._errors * self.slope).sum(dim=(1, 2)) / 2

    def gradient(self) -> torch.Tensor:
        """The gradient of :meth:`loss` with respect to W, the weights of the softmax features."""
        by_action = (self._solution @ self.slope).unflatten(1, (self._taken.shape[1], -1))
        weighted = by_action.mul_(self._taken).sum(dim=1).mul_(self._states)
        return (weighted - self._states * weighted.sum(dim=1, keepdim=True)) @ self._inputs.mT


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


def _predicts_better(
    own: torch.Tensor, other: torch.Tensor, tables: Sequence[torch.Tensor], ridge: float
) -> torch.Tensor:
    """For each layer, whether its ``own`` weights predict what followed clearly better."""
    before, taken, after = (table.mT for table in tables)
    repeats = own.new_ones(before.shape[2])
    losses = [Regression(w, before, taken, after, repeats, ridge).loss() for w in (own, other)]
    return losses[0] * (1 + _MARGIN / len(repeats)) < losses[1]


def _earlier_means(weights: np.ndarray, count: int) -> np.ndarray:
    """For each layer, the mean of up to ``count`` layers before it. The first keeps its own."""
    means = [weights[max(i - count, 0) : i or 1].mean(axis=0) for i in range(len(weights))]
    return np.stack(means)


def play(
    context: Context,
    settings: BrieeSettings,
    first: int,
    warm: Sequence[Linear],
    batches: Sequence[Batch],
) -> tuple[tuple[Linear, ...], float]:
    """Alternately fit the features to all discriminators so far, and find a discriminator that
    some rival features predict better than they do. Returns the features and their last loss.

    ``warm`` has the last features of these layers, after those of the neighbours before them.
    """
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
    old = np.stack([each.weights.T for each in warm]) if settings.warm_starts and warm else None
    scaled = np.array(scales)[:, None, None]

    with tensors.session(context):
        before, taken, after = (tensors.upload(array, device) for array in stacked)
        weights = _orthogonal(layers, context.states, context.spaces.width, device)
        if old is not None:
            weights = tensors.upload(old[-layers:] * scaled, device)
        learner = optimiser([weights], settings.learning_rate)
        targets = before.new_zeros(layers, size, 0)
        judged = after.to(tensors.compute_type(settings.precision, device))

        def batches_of(last: torch.Tensor) -> Iterator[tuple[torch.Tensor, ...]]:
            """Rows drawn with replacement: x, a and ``last`` of each, and how often it came."""
            draws = torch.randint(size, (settings.round_steps, min(settings.batch_size, size)))
            for draw in draws:
                rows, repeats = draw.unique(return_counts=True)
                rows, repeats = rows.to(device), repeats.to(device, torch.float32)
                yield *(table.index_select(1, rows).mT for table in (before, taken, last)), repeats

        for round_ in range(settings.rounds):
            judge = Discriminator(layers, after.shape[2], settings.hidden, device)
            rival = weights.clone()
            adversary = optimiser([rival, *judge.weights, *judge.biases], settings.learning_rate)
            for x, a, following, repeats in batches_of(judged) if round_ else ():  # First, random.
                problem = x, a.contiguous(), judge.forward(following), repeats, settings.ridge
                own, other = Regression(weights, *problem), Regression(rival, *problem)
                adversary.step([other.gradient(), *judge.backward(own.slope - other.slope)])
            # It is fixed from here on, so it is evaluated only once.
            targets = torch.cat([targets, judge.forward(judged.mT).mT], dim=2)
            for x, a, verdicts, repeats in batches_of(targets):
                own = Regression(weights, x, a.contiguous(), verdicts, repeats, settings.ridge)
                learner.step([own.gradient()])

        if old is not None and settings.neighbours:
            # Layers that share a code then learn it once, and its noise averages out.
            earlier = _earlier_means(old, settings.neighbours)[-layers:]
            borrowed = tensors.upload(earlier * scaled, device)
            keeps = _predicts_better(weights, borrowed, (before, taken, after), settings.ridge)
            keeps[0] |= first == 0
            weights = torch.where(keeps[:, None, None], weights, borrowed)

    no_bias = np.zeros(context.states, np.float32)
    decoders = [
        Linear(np.ascontiguousarray(w.T / scale), no_bias)
        for w, scale in zip(tensors.download(weights), scales, strict=True)
    ]
    return tuple(decoders), float(tensors.download(own.loss().mean()))

"""The paper's networks: the action heads of MusIK.comp and the Q-function of PSDP.

Gradients are written out, into buffers that are reused. That is several times faster than autograd
on a CPU, and the tests check that the two agree.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import nn

from musik.learning import tensors
from musik.learning.batch import Batch, Context, tally, vectors
from musik.learning.decoders.forms import Constant, Decoder, Linear, Module
from musik.learning.decoders.modules import SoftDecoder
from musik.learning.policies import NetworkRule, Rule, TableRule
from musik.learning.settings import NetworkSettings


class Heads:
    """``count`` two-layer tanh networks side by side, with orthogonal weights and zero biases.

    tanh(z) is computed as 2·sigmoid(2z) − 1, with the constants moved into the small matrices.
    """

    def __init__(self, count: int, width: int, hidden: int, outputs: int, device: str) -> None:
        def orthogonal(*shape: int) -> torch.Tensor:
            stack = [nn.init.orthogonal_(torch.empty(shape)) for _ in range(count)]
            return torch.stack(stack).to(device)

        self.hidden_weights = orthogonal(hidden, width)
        self.hidden_bias = torch.zeros(count, hidden, 1, device=device)
        self.output_weights = orthogonal(outputs, hidden)
        self.output_bias = torch.zeros(count, outputs, 1, device=device)
        self._buffer = torch.empty(0)

    def parameters(self) -> list[torch.Tensor]:
        """In the order of :meth:`backward`'s gradients."""
        return [self.hidden_weights, self.hidden_bias, self.output_weights, self.output_bias]

    def forward(self, rows: torch.Tensor) -> torch.Tensor:
        """``[count, outputs, n]`` in float32. The hidden layer computes in the type of ``rows``."""
        shape = 2, *self.hidden_bias.shape[:2], len(rows)
        size = 2 * self.hidden_bias.numel() * len(rows)
        if len(self._buffer) < size:
            self._buffer = rows.new_empty(size)
        self._rows, self._mixing = rows, self.output_weights.to(rows.dtype)
        self._hidden, self._scratch = self._buffer[:size].view(shape)
        bias, weights = (
            (2 * p.flatten(0, 1)).to(rows.dtype) for p in (self.hidden_bias, self.hidden_weights)
        )
        torch.addmm(bias, weights, rows.T, out=self._hidden.flatten(0, 1)).sigmoid_()
        offset = self.output_bias - self._mixing.sum(dim=2, keepdim=True, dtype=torch.float32)
        return torch.add(offset, torch.bmm(self._mixing, self._hidden).float(), alpha=2)

    def backward(self, slope: torch.Tensor) -> list[torch.Tensor]:
        """The parameters' gradients, from that of the last :meth:`forward`'s result."""
        low, inner = slope.to(self._rows.dtype), self._scratch
        total = low.sum(dim=2, keepdim=True, dtype=torch.float32)
        torch.bmm(4 * self._mixing.mT, low, out=inner)
        torch.ops.aten.sigmoid_backward.grad_input(inner, self._hidden, grad_input=inner)
        return [
            (inner.flatten(0, 1) @ self._rows).float().view(self.hidden_weights.shape),
            inner.sum(dim=2, keepdim=True).float(),
            2 * torch.bmm(low, self._hidden.mT).float() - total,
            total,
        ]

    def export(self) -> NetworkRule:
        """The greedy rule of each network."""
        return NetworkRule(
            tensors.download(self.hidden_weights.mT.contiguous()),
            tensors.download(self.hidden_bias[..., 0]),
            tensors.download(self.output_weights.mT.contiguous()),
            tensors.download(self.output_bias[..., 0]),
        )


def minibatches(
    size: int, batch_size: int, updates: int, context: Context
) -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
    """Rows drawn with replacement, as distinct rows and their shares of the batch.

    Over a third of a batch as large as the data is repeats. Computing each row once and weighting
    it gives the same gradient for less.
    """
    drawn = min(size, batch_size)
    for first in range(0, updates, 128):
        draws = context.rng.integers(size, size=(min(128, updates - first), drawn))
        distinct = [np.unique(draw, return_counts=True) for draw in draws]
        # Padded to few distinct shapes, as kernels are compiled for each shape.
        length = -(-max(len(rows) for rows, _ in distinct) // 32) * 32
        padded = np.zeros((2, len(draws), length), np.int64)
        for step, pair in enumerate(distinct):
            padded[:, step, : len(pair[0])] = pair
        rows, repeats = tensors.upload(padded, context.device)
        yield from zip(rows, repeats / drawn, strict=True)


def mixture_slopes(
    outputs: torch.Tensor,
    psi: torch.Tensor,
    actions: torch.Tensor,
    shares: torch.Tensor,
    settings: NetworkSettings,
) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """For the loss −Σ shares·ln Σ_j f(a | x, j)·ψ_j: each row's likelihood, and the loss's
    gradients in the heads' ``outputs`` and in the logits of ``psi``."""
    logits = tensors.tanh(outputs) if settings.head_tanh else outputs
    f = (logits / settings.head_temperature).softmax(dim=1)
    taken = actions.expand(len(f), 1, -1)
    chosen = f.gather(1, taken)
    joint = chosen[:, 0] * psi
    likelihood = joint.sum(dim=0)
    posterior = joint * (shares / likelihood)
    slope = f.scatter_(1, taken, chosen - 1).mul_(posterior[:, None] / settings.head_temperature)
    if settings.head_tanh:
        slope = torch.ops.aten.tanh_backward(slope, logits)
    return likelihood, slope, psi * shares - posterior


def _idle(size: int) -> Rule:
    """The rule for a layer that no episode reached."""
    return TableRule(Constant(), np.zeros((size, 1), np.int64))


def _inputs(batch: Batch, context: Context, settings: NetworkSettings) -> torch.Tensor:
    rows = tensors.upload(vectors(batch.obs, context.spaces.width), context.device)
    return rows.to(tensors.compute_type(settings.precision, context.device))


def train_mixture(
    context: Context, batch: Batch, settings: NetworkSettings, kind: str, members: int
) -> tuple[Rule, Decoder, np.ndarray, float]:
    """Maximise Σ ln Σ_j f(a | x, j)·ψ(x′)_j, then count g(member | argmax ψ(x′)).

    Returns the rule, the decoder, the best member for each state, and the loss.
    """
    states, spaces, device = context.states, context.spaces, context.device
    live = ~batch.next_ended
    if not live.any():
        return (_idle(states), Constant(), np.zeros(states, np.int64), 0.0)
    with tensors.session(context):
        # An early ending is an abstract state of its own, with a head that no policy uses.
        endings = int(not live.all())
        heads = Heads(states + endings, spaces.width, settings.hidden, spaces.actions, device)
        next_rows = vectors(batch.next_obs, spaces.width)
        soft: nn.Linear | SoftDecoder
        if kind == "linear":
            soft = nn.Linear(spaces.width, states, bias=False)
            nn.init.orthogonal_(soft.weight)
        else:
            soft = SoftDecoder.for_rows(kind, spaces, states, next_rows)
        trained = [p for p in soft.to(device).parameters() if p.requires_grad]
        before, after = _inputs(batch, context, settings), tensors.upload(next_rows, device)
        actions = tensors.upload(batch.action, device)
        ended = tensors.upload(batch.next_ended.astype(np.float32), device)

        adam = tensors.Adam([*heads.parameters(), *trained], settings.learning_rate)
        for rows, shares in minibatches(len(batch), settings.batch_size, settings.updates, context):
            logits = soft(after.index_select(0, rows)).T / settings.decoder_temperature
            psi = logits.detach().contiguous().softmax(dim=0)
            if endings:
                psi = torch.cat([psi * (1 - ended[rows]), ended[rows][None]])
            outputs = heads.forward(before.index_select(0, rows))
            likelihood, slope, psi_slope = mixture_slopes(
                outputs, psi, actions.take(rows), shares, settings
            )
            through = torch.autograd.grad(logits, trained, psi_slope[:states], allow_unused=True)
            adam.step([*heads.backward(slope), *through])
        loss = float(tensors.download(-likelihood.log() @ shares))

        if isinstance(soft, SoftDecoder):
            decoder: Decoder = Module.of(soft)
        else:
            decoder = Linear(
                tensors.download(soft.weight.T.contiguous()), np.zeros(states, np.float32)
            )
    g = tally((members, states), batch.member[live], decoder(batch.next_obs[live]))
    return (heads.export(), decoder, g.argmax(axis=0), loss)


def train_q_network(
    context: Context, batch: Batch, settings: NetworkSettings
) -> tuple[Rule, float]:
    """Least squares from (x, a) to the return, with one tanh output per action."""
    if not len(batch):
        return (_idle(1), 0.0)
    spaces, device, returns = context.spaces, context.device, batch.returns
    if np.abs(returns).max() > 1:  # tanh cannot reach them; a change of scale keeps the argmax.
        returns = (returns - returns.min()) / (np.ptp(returns) or 1.0)
    with tensors.session(context):
        network = Heads(1, spaces.width, settings.planner_hidden, spaces.actions, device)
        inputs = _inputs(batch, context, settings)
        actions, targets = tensors.upload(batch.action, device), tensors.upload(returns, device)
        adam = tensors.Adam(network.parameters(), settings.learning_rate)
        for rows, shares in minibatches(
            len(batch), settings.batch_size, settings.planner_updates, context
        ):
            outputs, taken = (
                network.forward(inputs.index_select(0, rows)),
                actions.take(rows)[None, None],
            )
            q = tensors.tanh(outputs.gather(1, taken))
            errors = q - targets.take(rows)
            slope = torch.ops.aten.tanh_backward(2 * shares * errors, q)
            adam.step(network.backward(outputs.zero_().scatter_(1, taken, slope)))
        return (network.export(), float(tensors.download(errors.flatten() ** 2 @ shares)))

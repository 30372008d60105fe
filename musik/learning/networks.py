"""The paper's networks: the action heads of MusIK.comp and the Q-function of PSDP."""

from collections.abc import Callable, Iterable

import numpy as np
import torch
from torch import nn

from musik.learning import tensors
from musik.learning.batch import Batch, Context, tally, vectors
from musik.learning.decoders import Constant, Decoder, Linear
from musik.learning.modules import SoftDecoder
from musik.learning.policies import NetworkRule, Rule, TableRule
from musik.learning.network_fits import Greedy, Mixture
from musik.learning.settings import NetworkSettings


def _orthogonal(count: int, outputs: int, inputs: int) -> nn.Parameter:
    stack = [nn.init.orthogonal_(torch.empty(outputs, inputs)) for _ in range(count)]
    return nn.Parameter(torch.stack(stack))


class Heads(nn.Module):
    """``count`` two-layer tanh networks side by side, with orthogonal weights and zero biases."""

    def __init__(self, count: int, width: int, hidden: int, outputs: int) -> None:
        super().__init__()
        self.hidden_weights = _orthogonal(count, hidden, width)
        self.hidden_bias = nn.Parameter(torch.zeros(count, hidden, 1))
        self.output_weights = _orthogonal(count, outputs, hidden)
        self.output_bias = nn.Parameter(torch.zeros(count, outputs, 1))

    def forward(self, rows: torch.Tensor) -> torch.Tensor:
        """``[count, outputs, n]`` in float32, computing in the type of ``rows``."""
        # tanh(z) = 2·sigmoid(2z) − 1, with the constants moved into the small weight matrices.
        weights, bias = (2 * p.flatten(0, 1) for p in (self.hidden_weights, self.hidden_bias))
        hidden = torch.addmm(bias.to(rows.dtype), weights.to(rows.dtype), rows.T).sigmoid_()
        mixing = self.output_weights.to(rows.dtype)
        outputs = (mixing @ hidden.unflatten(0, self.hidden_bias.shape[:2])).float()
        return 2 * outputs + (self.output_bias - mixing.float().sum(dim=2, keepdim=True))

    def export(self) -> NetworkRule:
        """The greedy rule of each network."""
        return NetworkRule(
            tensors.download(self.hidden_weights.mT.contiguous()),
            tensors.download(self.hidden_bias[..., 0]),
            tensors.download(self.output_weights.mT.contiguous()),
            tensors.download(self.output_bias[..., 0]),
        )


def _train(
    losses: Callable[[torch.Tensor], torch.Tensor],
    parameters: Iterable[nn.Parameter],
    size: int,
    updates: int,
    context: Context,
    settings: NetworkSettings,
) -> float:
    """Adam on the mean of ``losses(rows)``; returns the last step's loss.

    A batch drawn with replacement repeats rows (over a third, when it is as large as the data).
    Each distinct row is computed once and weighted, which gives the same gradient for less.
    """
    optimiser = tensors.adam(parameters, settings.learning_rate, context.device)
    drawn = min(size, settings.batch_size)
    for _ in range(updates):
        rows, repeats = np.unique(context.rng.integers(size, size=drawn), return_counts=True)
        padding = 0, -len(rows) % 64  # Few distinct shapes, as kernels are compiled per shape.
        chosen = tensors.upload(np.pad(rows, padding), context.device)
        loss = losses(chosen) @ tensors.upload(np.pad(repeats / drawn, padding), context.device)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    return float(tensors.download(loss))


def _idle(size: int) -> Rule:
    """The rule for a layer that no episode reached."""
    return TableRule(Constant(), np.zeros((size, 1), np.int64))


def fit_mixture(
    context: Context, batch: Batch, settings: NetworkSettings, kind: str, members: int
) -> Mixture:
    """Maximise Σ ln Σ_j f(a | x, j)·ψ(x′)_j, then count g(member | argmax ψ(x′))."""
    states, spaces, device = context.states, context.spaces, context.device
    live = ~batch.next_ended
    if not live.any():
        return Mixture(_idle(states), Constant(), np.zeros(states, np.int64), 0.0)
    with tensors.session(context):
        # An early ending is an abstract state of its own, with a head that no policy uses.
        count = states + int(not live.all())
        heads = Heads(count, spaces.width, settings.hidden, spaces.actions).to(device)
        next_rows = vectors(batch.next_obs, spaces.width)
        soft: nn.Linear | SoftDecoder
        if kind == "linear":
            soft = nn.Linear(spaces.width, states, bias=False)
            nn.init.orthogonal_(soft.weight)
        else:
            soft = SoftDecoder.for_rows(kind, spaces, states, next_rows)
        soft.to(device)
        before = tensors.upload(vectors(batch.obs, spaces.width), device)
        before = before.to(tensors.compute_type(settings.precision, device))
        after, actions = tensors.upload(next_rows, device), tensors.upload(batch.action, device)
        running = tensors.upload(live.astype(np.float32), device)

        def losses(rows: torch.Tensor) -> torch.Tensor:
            logits = heads(before.index_select(0, rows))
            logits = tensors.tanh(logits) if settings.head_tanh else logits
            f = (logits / settings.head_temperature).softmax(dim=1)
            f = f.gather(1, actions[rows].expand(count, 1, -1))[:, 0]
            psi = (soft(after.index_select(0, rows)).T / settings.decoder_temperature).softmax(
                dim=0
            )
            chance = (f[:states] * psi).sum(dim=0)
            return -(chance if count == states else f[-1].lerp(chance, running[rows])).log()

        parameters = [*heads.parameters(), *soft.parameters()]
        loss = _train(losses, parameters, len(batch), settings.updates, context, settings)
        if isinstance(soft, SoftDecoder):
            decoder: Decoder = soft.export()
        else:
            decoder = Linear(
                tensors.download(soft.weight.T.contiguous()), np.zeros(states, np.float32)
            )
    g = tally((members, states), batch.member[live], decoder(batch.next_obs[live]))
    return Mixture(heads.export(), decoder, g.argmax(axis=0), loss)


def fit_q_network(context: Context, batch: Batch, settings: NetworkSettings) -> Greedy:
    """Least squares from (x, a) to the return, with one tanh output per action."""
    if not len(batch):
        return Greedy(_idle(1), 0.0)
    spaces, device = context.spaces, context.device
    returns = batch.returns
    if np.abs(returns).max() > 1:  # tanh cannot reach them; a change of scale keeps the argmax.
        returns = (returns - returns.min()) / (np.ptp(returns) or 1.0)
    with tensors.session(context):
        network = Heads(1, spaces.width, settings.planner_hidden, spaces.actions).to(device)
        inputs = tensors.upload(vectors(batch.obs, spaces.width), device)
        inputs = inputs.to(tensors.compute_type(settings.precision, device))
        actions, targets = tensors.upload(batch.action, device), tensors.upload(returns, device)

        def losses(rows: torch.Tensor) -> torch.Tensor:
            q = network(inputs.index_select(0, rows))[0].gather(0, actions[rows][None])[0]
            return (tensors.tanh(q) - targets[rows]) ** 2

        loss = _train(
            losses, network.parameters(), len(batch), settings.planner_updates, context, settings
        )
        return Greedy(network.export(), loss)

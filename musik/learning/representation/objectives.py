"""What an encoder φ is trained to do. A user's objective is written as these are.

Each gives named losses from an encoder and a batch of :class:`Runs`. Below, z is φ(x).
"""

import math

import torch
from torch import nn
from torch.nn import functional

from musik.learning.representation.runs import Runs

Losses = dict[str, torch.Tensor]

_HIDDEN = 128
# The reward head's largest logit on held-out steps. Unbounded, one reward that training never met
# would outweigh all that the objective gains.
_SURE = 5.0


def _head(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, _HIDDEN), nn.ReLU(), nn.Linear(_HIDDEN, outputs))


def _moves(encoder: nn.Module, batch: Runs, actions: int) -> tuple[torch.Tensor, torch.Tensor]:
    """For each step that took place, z_t beside a one-hot a_t, and z_{t+1}."""
    codes, taken = batch.codes(encoder), functional.one_hot(batch.actions, actions)
    return torch.cat([codes[:, :-1], taken], dim=2)[batch.valid], codes[:, 1:][batch.valid]


class MultiStepInverse(nn.Module):
    """−log p(a_t | z_t, z_{t+j}, j), over every two observations of a run, with weight 1 / j.

    It is MusIK's objective (Mhammedi et al., 2023), without a discrete bottleneck as in ACRO
    (Islam et al., 2023). It keeps what actions move, and has no use for anything else.
    """

    name = "multistep"

    def __init__(self, width: int, actions: int) -> None:
        super().__init__()
        self.action = _head(3 * width + 1, actions)

    def forward(self, encoder: nn.Module, batch: Runs) -> Losses:
        run, first, last = (batch.valid[:, None, :] & self._spans(batch.valid)).nonzero().T
        codes, gap = batch.codes(encoder), last + 1 - first
        start, end = codes[run, first], codes[run, last + 1]
        logits = self.action(
            torch.cat([start, end - start, start * end, gap.log2()[:, None]], dim=1)
        )
        surprise = functional.cross_entropy(logits, batch.actions[run, first], reduction="none")
        return {self.name: (surprise / gap).sum() / (1 / gap).sum()}

    def _spans(self, valid: torch.Tensor) -> torch.Tensor:
        """``[first step, last step]``, of the stretches of a run that are asked about."""
        return valid.new_ones(valid.shape[1], valid.shape[1]).triu()


class OneStepInverse(MultiStepInverse):
    """−log p(a_t | z_t, z_{t+1}), as in Pathak et al. (2017)."""

    name = "inverse"

    def _spans(self, valid: torch.Tensor) -> torch.Tensor:
        return super()._spans(valid).tril()


class LatentForward(nn.Module):
    """‖f(z_t, a_t) − z_{t+1}‖², with no gradient through z_{t+1}.

    The target is standardised over the batch, or one code for everything would be perfect.
    """

    def __init__(self, width: int, actions: int) -> None:
        super().__init__()
        self.actions, self.predict = actions, _head(width + actions, width)

    def forward(self, encoder: nn.Module, batch: Runs) -> Losses:
        moves, reached = _moves(encoder, batch, self.actions)
        spread, centre = torch.std_mean(reached.detach(), dim=0, correction=0)
        target = (reached.detach() - centre) / (spread + 1e-4)
        return {"forward": functional.mse_loss(self.predict(moves), target)}


class Contrastive(nn.Module):
    """−log softmax of f(z_t, a_t) · z′, for z′ = z_{t+1} among the batch's next codes.

    It is InfoNCE (van den Oord et al., 2018), and asks HOMER's question: which move is real?
    """

    def __init__(self, width: int, actions: int) -> None:
        super().__init__()
        self.actions, self.predict = actions, _head(width + actions, width)

    def forward(self, encoder: nn.Module, batch: Runs) -> Losses:
        moves, reached = _moves(encoder, batch, self.actions)
        scores = self.predict(moves) @ reached.T / math.sqrt(reached.shape[1])
        return {"contrastive": -scores.log_softmax(dim=1).diagonal().mean()}


class Reconstruction(nn.Module):
    """‖g(z_t) − x_t‖², over the variance of x. It keeps whatever is large, moved or not."""

    def __init__(self, width: int, observation_shape: tuple[int, ...]) -> None:
        super().__init__()
        self.decode = _head(width, math.prod(observation_shape))

    def forward(self, encoder: nn.Module, batch: Runs) -> Losses:
        seen = batch.observations[:, :-1][batch.valid].flatten(1)
        seen = seen - seen.mean(dim=0)
        drawn = self.decode(batch.codes(encoder)[:, :-1][batch.valid])
        return {
            "reconstruction": functional.mse_loss(
                drawn, seen / (seen.square().mean() + 1e-12).sqrt()
            )
        }


class RewardHead(nn.Module):
    """−log p(r_t, ended | z_t, a_t). It keeps a cue that only the reward depends on.

    A reward counts as its place in the range seen so far, so its units change nothing.
    """

    low: torch.Tensor
    high: torch.Tensor

    def __init__(self, width: int, actions: int) -> None:
        super().__init__()
        self.predict = _head(width, 2 * actions)
        self.register_buffer("low", torch.tensor(math.inf))
        self.register_buffer("high", torch.tensor(-math.inf))

    def forward(self, encoder: nn.Module, batch: Runs) -> Losses:
        rewards, taken = batch.rewards[batch.valid], batch.actions[batch.valid]
        self.low.clamp_(max=rewards.min())
        self.high.clamp_(min=rewards.max())
        paid = (rewards - self.low) / (self.high - self.low).clamp(min=1e-30)
        logits = self.predict(batch.codes(encoder)[:, :-1][batch.valid]).unflatten(1, (-1, 2))
        logits = logits if self.training else logits.clamp(-_SURE, _SURE)
        pays, ends = logits.take_along_dim(taken[:, None, None], dim=1)[:, 0].T
        surprise = functional.binary_cross_entropy_with_logits
        ended = batch.terminated[batch.valid].float()
        return {"reward": surprise(pays, paid), "termination": surprise(ends, ended)}

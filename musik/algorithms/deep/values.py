"""Action values from a code and a memory, and the targets that they are trained towards."""

import numpy as np
import torch
from torch import nn

from musik.algorithms.deep.acting import ADVANTAGE_GAIN, TRACE_GAIN, VALUE_GAIN
from musik.algorithms.deep.memory import Recalled
from musik.algorithms.deep.replay import Episodes
from musik.learning.batch import Batch


class ValueHead(nn.Module):
    """``[n, 2, actions]``: the values of the reward and of the bonus.

    Each is a state's value, an action's advantage, and a learned multiple of the action's tries.
    """

    centre: torch.Tensor
    spread: torch.Tensor
    duel: torch.Tensor

    def __init__(self, width: int, hidden: int, actions: int) -> None:
        super().__init__()
        traces = width + 2 * actions
        self.register_buffer("centre", torch.zeros(traces))
        self.register_buffer("spread", torch.ones(traces))
        self.mix, self.norm = nn.Linear(width + traces, hidden), nn.LayerNorm(hidden)
        self.out = nn.Linear(hidden, 2 * (2 + actions))
        for weights in (self.out.weight, self.out.bias, self.mix.weight[:, width:]):
            nn.init.zeros_(weights)
        advantages = ADVANTAGE_GAIN * (torch.eye(actions) - 1 / actions)
        self.register_buffer("duel", torch.cat([torch.full((1, actions), VALUE_GAIN), advantages]))

    def forward(
        self, codes: torch.Tensor, traces: torch.Tensor, tries: torch.Tensor
    ) -> torch.Tensor:
        inputs = torch.cat([codes, (traces - self.centre) * (TRACE_GAIN / self.spread)], dim=1)
        out = self.out(self.norm(self.mix(inputs)).relu()).unflatten(1, (2, -1))
        dueling, repeating = out.split(len(self.duel), dim=2)
        return torch.addcmul(dueling @ self.duel, repeating, tries[:, None], value=ADVANTAGE_GAIN)

    def at(self, codes: np.ndarray, recalled: Recalled) -> np.ndarray:
        """The same from and to arrays, by a head that is not being trained."""
        given = (torch.from_numpy(array).to(self.duel.device) for array in (codes, *recalled))
        return self(*given).numpy(force=True)

    def rescale_rewards(self, factor: float) -> None:
        """Multiply the reward's values, as their unit has changed (van Hasselt et al., 2016)."""
        for weights in self.out.parameters():
            weights.detach().chunk(2)[0].mul_(factor)


def lambda_returns(
    episodes: Episodes, rewards: np.ndarray, discounts: np.ndarray, best: np.ndarray, trace: float
) -> np.ndarray:
    """G_t = r_t + γ_t · ((1 − λ) · V_{t+1} + λ · G_{t+1}), where an episode's last G is its V.

    It is Peng's Q(λ). All arrays are ``[row, kind of reward]``, and ``best`` is V.
    """
    returns = best.copy()
    fixed = rewards + (1 - trace) * discounts * np.roll(best, -1, axis=0)
    onward = trace * discounts
    for steps in reversed(episodes.by_layer):
        returns[steps] = fixed[steps] + onward[steps] * returns[steps + 1]
    return returns


def largest_return(batch: Batch, gamma: float) -> float:
    """In size, of the discounted returns from each step of some whole episodes."""
    ahead, largest = np.zeros(batch.episode.max() + 1), 0.0
    order = batch.layer.argsort(kind="stable")
    for rows in reversed(np.split(order, np.bincount(batch.layer).cumsum()[:-1])):
        episodes = batch.episode[rows]
        ahead[episodes] = batch.reward[rows] + gamma * ahead[episodes]
        largest = max(largest, float(np.abs(ahead[episodes]).max()))
    return largest

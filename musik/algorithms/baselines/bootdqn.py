"""Bootstrapped DQN with randomised priors (Osband et al., 2016 and 2018).

Member k of an ensemble has the values Q_k = f_k + β·p_k, where f_k is trained and the prior p_k is
a fixed random network. Each learns from its own share of the steps, towards its own target. They
agree where there are data and differ elsewhere, so following one for a whole episode explores far.
The final policy is greedy for their mean.
"""

import itertools
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Space
from stable_baselines3 import DQN
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork
from torch import nn

from musik.algorithms.baselines.inputs import Inputs
from musik.algorithms.baselines.networks import ScaledTrunk
from musik.algorithms.baselines.settings import BootDqnSettings


class _Members(nn.Module):
    """Dense networks side by side, behind any convolutions, which they share."""

    def __init__(self, inputs: Inputs, settings: BootDqnSettings) -> None:
        super().__init__()
        sizes = [inputs.features, *[settings.width] * settings.depth, inputs.spaces.actions]
        count, shapes = settings.members, list(itertools.pairwise(sizes))
        self.features = ScaledTrunk(inputs)
        self.weights = nn.ParameterList(torch.randn(count, n, m) / n**0.5 for n, m in shapes)
        self.biases = nn.ParameterList(torch.zeros(count, 1, m) for _, m in shapes)

    def forward(self, rows: torch.Tensor) -> torch.Tensor:
        rows = self.features(rows)
        for number, (weights, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            rows = (rows.relu() if number else rows) @ weights + bias
        return rows


class Ensemble(BaseFeaturesExtractor):
    """All of the network. To the library, its features are the members' mean values."""

    def __init__(self, space: Space, inputs: Inputs, settings: BootDqnSettings) -> None:
        super().__init__(space, inputs.spaces.actions)
        self.trained, self._scale = _Members(inputs, settings), settings.prior_scale
        self.prior = _Members(inputs, settings).requires_grad_(False)

    def values(self, rows: torch.Tensor) -> torch.Tensor:
        """``[member, row, action]``."""
        return self.trained(rows) + self._scale * self.prior(rows)

    def forward(self, rows: torch.Tensor) -> torch.Tensor:
        return self.values(rows).mean(0)


class EnsemblePolicy(DQNPolicy):
    """DQN's policy, with no layers after the :class:`Ensemble`."""

    def make_q_net(self) -> QNetwork:
        network = super().make_q_net()
        network.q_net = nn.Sequential()
        return network


class BootstrappedDqn(DQN):
    """The library's DQN, with its choice of actions and its update replaced.

    Attributes:
        followed: The member that each environment's episode follows.
    """

    def __init__(self, settings: BootDqnSettings, **options: Any) -> None:
        super().__init__(EnsemblePolicy, **options)
        assert self.replay_buffer is not None
        self._members = settings.members
        self.followed = torch.randint(self._members, (self.n_envs,))
        # Which members learn from the step that each place of the replay holds.
        self._masks = torch.empty(self.replay_buffer.buffer_size, self._members, dtype=torch.bool)
        self._masks.bernoulli_(settings.mask_prob)

    def _sample_action(self, *_: Any, **__: Any) -> tuple[np.ndarray, np.ndarray]:
        ensemble: Any = self.q_net.features_extractor
        with torch.no_grad():
            values = ensemble.values(torch.as_tensor(self._last_obs, device=self.device).float())
        actions = values.argmax(2).cpu()[self.followed, range(self.n_envs)].numpy()
        return actions, actions

    def _store_transition(
        self, replay: Any, actions: Any, seen: Any, rewards: Any, dones: Any, infos: Any
    ) -> None:
        super()._store_transition(replay, actions, seen, rewards, dones, infos)
        for ended in np.flatnonzero(dones):
            self.followed[ended] = torch.randint(self._members, ())

    def train(self, gradient_steps: int, batch_size: int = 100) -> None:
        networks: Any = self.q_net.features_extractor, self.q_net_target.features_extractor
        replay, optimiser, (ensemble, target) = self.replay_buffer, self.policy.optimizer, networks
        assert replay is not None
        self._update_learning_rate(optimiser)
        for _ in range(gradient_steps):
            places = torch.randint(replay.size(), (batch_size,))
            steps = replay._get_samples(places.numpy())
            with torch.no_grad():
                onward = target.values(steps.next_observations.float()).amax(2, keepdim=True)
                wanted = steps.rewards + self.gamma * (1 - steps.dones) * onward
            taken = steps.actions.long().expand(self._members, -1, -1)
            errors = ensemble.values(steps.observations.float()).gather(2, taken) - wanted
            loss = (errors[..., 0].square() * self._masks[places].T.to(self.device)).mean()
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
        self.logger.record("train/loss", loss.item())

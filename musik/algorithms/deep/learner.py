"""What stays with the trainer: a replay, a code for the bonus, and the values."""

import copy
import math
from collections import defaultdict
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from musik import seeding
from musik.algorithms.deep import memory
from musik.algorithms.deep.novelty import BonusCodes, descend
from musik.algorithms.deep.policy import Learned, ValueRule
from musik.algorithms.deep.replay import Episodes, Replay
from musik.algorithms.deep.settings import DeepSettings
from musik.algorithms.deep.values import ValueHead, lambda_returns, largest_return
from musik.errors import MusikError
from musik.learning.batch import Batch, Context
from musik.learning.kernels import tensors
from musik.learning.representation import parts
from musik.learning.representation.encoders import Standardise
from musik.learning.representation.frozen import FrozenEncoder
from musik.learning.representation.inputs import InputForm

_UPDATES = 32  # Towards one set of targets.
_AVERAGED = 16  # Updates over which the weights that act and give targets are averaged.
_CALIBRATED = 1024  # The first observations, which set the scale of an encoder's inputs.
_FOLLOWING = 0.1  # How far the scale of the traces moves towards each sample's.
_LEAST_SPREAD = 0.1  # Of a trace. One that hardly varies is not magnified any further.
_LEAST_ERROR = 1e-3  # Likewise, of values within ±1.
_TEMPERATURE = 0.1  # Of the exploring policy's softmax, over the values' typical error.
_GRID_SIDE = 8  # A picture this small is a grid of cells, for which the MLP is much quicker.
_BONUS_GAMMA = 0.95  # The bonus changes as the episode goes on, so it is planned for less far.
_LEAST_LEFT = 0.05  # The step size and exploration fall with the budget, to this share.
_DIVERGED = "training diverged: its values are not finite; lower learning_rate"


class Targets(NamedTuple):
    """For each row of some ``episodes``, its memory and two returns; for each step, two errors."""

    episodes: Episodes
    recalled: memory.Recalled
    returns: np.ndarray
    errors: np.ndarray


class DeepLearner:
    """The bonus and the values each have an encoder, since values need what no action moves.

    Attributes:
        values: An encoder and a :class:`ValueHead`, as they are trained.
        average: Their running average, which acts and gives the targets.
        unit: Rewards count in units of the largest discounted return so far.
    """

    def __init__(
        self, context: Context, settings: DeepSettings, horizon: int, capacity: int
    ) -> None:
        shape, width = InputForm(context.spaces).shape, settings.width
        if settings.encoder == "auto" and max(shape[1:], default=0) <= _GRID_SIDE:
            settings = replace(settings, encoder="mlp")
        self.settings, self.replay = settings, Replay(context.spaces, capacity)
        self.horizon, self.unit, self.rounds = horizon, 0.0, 0
        with tensors.session(context):
            self.novelty = BonusCodes(context, settings, seed := int(context.rng.integers(2**31)))
            encoder = parts.build_encoder(self.novelty.code.name, shape, width, seed)
            head = ValueHead(width, settings.hidden, context.spaces.actions)
        self.values: Any = nn.Sequential(encoder, head).to(context.device)
        self.average: Any = copy.deepcopy(self.values).requires_grad_(False).eval()
        trained = [weight for weight in self.values.parameters() if weight.requires_grad]
        self.adam = torch.optim.Adam(trained, fused=True)

    def learn(self, context: Context, batch: Batch, left: float) -> Learned:
        """Take in a round's episodes, and train, with the share ``left`` of the budget to go."""
        settings, left, losses = self.settings, max(left, _LEAST_LEFT), defaultdict(list)
        bonus_weight = settings.bonus_weight * left
        with tensors.session(context), seeding.seeded(int(context.rng.integers(2**62))):
            self._take_in(context, batch)
            for adam in filter(None, (self.adam, self.novelty.adam)):
                adam.param_groups[0]["lr"] = settings.learning_rate * left
            updates = math.ceil(settings.updates_per_step * len(batch))
            for part in np.array_split(np.arange(updates), max(round(updates / _UPDATES), 1)):
                episodes = self.replay.sample(context.rng, _UPDATES * settings.batch_size)
                for name, loss in self.novelty.train(context, self.replay, episodes, len(part)):
                    losses[name].append(loss)
                targets = self._targets(context, episodes, bonus_weight)
                self._train(context, targets, len(part), left)
                for name, errors in zip(("q_reward", "q_bonus"), targets.errors.T, strict=True):
                    losses[name].append(float(np.mean(errors**2)))
        self.rounds += 1

        code, (encoder, head) = self.novelty.code, map(tensors.weights_of, self.average)
        if not all(np.isfinite(each).all() for each in (*encoder.values(), *head.values())):
            raise MusikError(_DIVERGED)
        error = np.sqrt(np.mean((targets.errors @ (1, bonus_weight)) ** 2))
        rule = ValueRule(
            context.spaces.actions,
            FrozenEncoder(code.name, context.spaces, settings.width, code.seed, encoder),
            head,
            settings.memory,
            bonus_weight,
            random_share=settings.random_share * left,
            temperature=_TEMPERATURE * left * max(float(error), 1e-9),  # Never 0, to break ties.
        )
        means = {name: float(np.mean(each)) for name, each in losses.items()}
        return Learned(rule, np.bincount(batch.episode, batch.reward), len(batch), means)

    def _take_in(self, context: Context, batch: Batch) -> None:
        if self.settings.stops_at_cover():
            batch = replace(batch, reward=np.zeros(len(batch)))
        early = self.replay.count < _CALIBRATED
        self.replay.add(batch)
        if early:
            rows = np.arange(min(self.replay.count, len(self.replay.kept), _CALIBRATED))
            seen = self.replay.observations(rows, context.device)
            for module in nn.ModuleList([self.novelty.code, self.values, self.average]).modules():
                if isinstance(module, Standardise):
                    module.calibrate(seen)
        if (unit := largest_return(batch, self.settings.gamma)) > self.unit:
            for _, head in (self.values, self.average):
                head.rescale_rewards(self.unit / unit)
            self.unit = unit

    def _recalled(self, context: Context, codes: np.ndarray, episodes: Episodes) -> memory.Recalled:
        actions = context.spaces.actions
        if not self.settings.memory:
            return memory.nothing(len(codes), self.settings.width, actions)
        taken = self.replay.actions[episodes.rows]
        recalled = memory.recalled(codes, taken, actions, episodes.layers, episodes.by_layer)
        spread, centre = torch.std_mean(tensors.upload(recalled.traces, context.device), dim=0)
        for _, head in (self.values, self.average):
            head.centre.lerp_(centre, _FOLLOWING if self.rounds else 1.0)
            head.spread.lerp_(spread.clamp(min=_LEAST_SPREAD), _FOLLOWING if self.rounds else 1.0)
        return recalled

    def _targets(self, context: Context, episodes: Episodes, bonus_weight: float) -> Targets:
        """Codes, memories and bonuses are all computed afresh, so none is ever stale."""
        replay, rows, (encoder, head) = self.replay, episodes.rows, self.average
        codes = self.novelty.encoded(encoder, replay.kept[rows], context.device)
        values = head.at(codes, recalled := self._recalled(context, codes, episodes))
        if not np.isfinite(values).all():
            raise MusikError(_DIVERGED)

        # The reward's values are the greedy policy's, and the bonus's the exploring one's.
        scores = np.stack([values[:, 0], values[:, 0] + bonus_weight * values[:, 1]], axis=1)
        chosen = np.where(replay.allowed[rows, None], scores, -np.inf).argmax(axis=2, keepdims=True)
        best = np.take_along_axis(values, chosen, axis=2)[..., 0]
        bonuses = (1 - _BONUS_GAMMA) * self.novelty.bonuses(replay, episodes, context.device)
        rewards = np.c_[replay.rewards[rows] / (self.unit or 1), bonuses.astype(np.float32)]
        # Where the traces tell the time, nothing would ever correct a value at the horizon.
        ends = replay.terminated[rows]
        if self.settings.memory and self.horizon <= memory.SPANS[1]:
            ends = ends | (episodes.layers == self.horizon - 1)
        discounts = np.outer(~ends, (self.settings.gamma, _BONUS_GAMMA))
        returns = lambda_returns(episodes, rewards, discounts, best, self.settings.trace)
        errors = (returns - values[np.arange(len(rows)), :, replay.actions[rows]])[episodes.steps]
        return Targets(episodes, recalled, returns, errors)

    def _train(self, context: Context, targets: Targets, updates: int, left: float) -> None:
        """Steps with large errors are drawn more often, and count for less when they are."""
        rng, device, (encoder, head) = context.rng, context.device, self.values
        episodes, size = targets.episodes, self.settings.batch_size
        errors = np.abs(targets.errors[:, 0]) + 1e-12
        odds = (1 + errors / errors.mean()) / 2
        drawn = rng.choice(len(odds), (updates, size), p=odds / odds.sum())
        typical = np.sqrt(np.mean(targets.errors**2, axis=0)).clip(min=_LEAST_ERROR)

        # For a quarter of the batch, the gradient also flows through the traces to an earlier code.
        places, recalling = episodes.steps[drawn], size // 4 * self.settings.memory
        layers = episodes.layers[places[:, :recalling]]
        lags, shares = memory.earlier_steps(layers, self.settings.width, rng)
        rows = episodes.rows[np.hstack([places, places[:, :recalling] - lags])]
        padding = 0, 2 * context.spaces.actions, 0, size - recalling
        columns = [array[places] for array in (*targets.recalled, targets.returns)]
        columns += [self.replay.actions[rows[:, :size]], (1, left) / typical / odds[drawn, None]]
        batches = zip(rows, *(tensors.upload(x, device) for x in (*columns, shares)), strict=True)

        average, trained = list(self.average.parameters()), list(self.values.parameters())
        for seen, traces, tries, returns, actions, weights, through in batches:
            with parts.blamed("encoder", self.novelty.code.name):
                codes = encoder(self.replay.observations(seen, device))
            codes, earlier = codes.split([size, recalling])
            traces = traces + nn.functional.pad(through * (earlier - earlier.detach()), padding)
            values = head(codes, traces, tries).take_along_dim(actions[:, None, None], dim=2)
            descend(self.adam, (weights * (values[..., 0] - returns).square()).mean())
            with torch.no_grad():
                torch._foreach_lerp_(average, trained, 1 / _AVERAGED)
        for own, buffer in zip(self.average.buffers(), self.values.buffers(), strict=True):
            own.copy_(buffer)

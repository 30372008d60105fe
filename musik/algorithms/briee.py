"""BRIEE (Zhang et al., ICML 2022): explore optimistically in features learned by a min–max game."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from musik.algorithms.planning import TRANSITION
from musik.algorithms.seam import Data, Lab, Outcome, Rollout
from musik.algorithms.settings import Settings
from musik.learning.decoders import Constant, Linear
from musik.learning.lsvi import fit_features, fit_lsvi
from musik.learning.policies import Cover, TableRule
from musik.learning.settings import FeatureSettings
from musik.settings import setting


@dataclass(frozen=True)
class BrieeSettings(FeatureSettings, Settings):
    """Settings of ``briee``."""

    episodes_per_layer: int = setting(
        50, "Episodes for each layer in an iteration", low=1, high=10**6
    )
    buffer: int = setting(1000, "Latest transitions kept for each layer", low=1, high=10**6)
    bonus: float = setting(0.2, "Weight of the exploration bonus, as a multiple of the horizon")
    centred: bool = setting(True, "Shrink values towards their layer's mean, not towards zero")
    greedy_final: bool = setting(True, "Leave the bonus out of the final policy")
    layers_per_fit: int = setting(
        16, "Layers whose features are fitted as one batch", low=1, high=10**4
    )

    def has_long_fits(self) -> bool:
        return self.layers_per_fit == 1


async def lsvi_ucb(
    lab: Lab,
    iteration: int,
    buffers: Sequence[Data],
    features: Sequence[Linear],
    bonus: float,
    ceiling: float,
    centred: bool,
) -> Cover:
    """Least-squares value iteration with an elliptical bonus. No value passes ``ceiling``."""
    policy, following = Cover(), None
    for h in reversed(range(lab.horizon)):
        args = buffers[h], h, features[h], following, bonus, ceiling, centred
        following = (await lab.fit(("plan", h, iteration), fit_lsvi, *args)).rule
        policy = policy.after(following)
    return policy


async def briee(lab: Lab, settings: BrieeSettings) -> Outcome:
    """Alternate between collecting, learning features and planning, until the budget is spent."""
    horizon, episodes = lab.horizon, settings.episodes_per_layer
    iterations = lab.remaining // (horizon * episodes)
    recent: list[deque[Data]] = [
        deque(maxlen=-(-settings.buffer // episodes)) for _ in range(horizon)
    ]
    policy = Cover((TableRule(Constant(), np.zeros((1, 1), np.int64)),) * horizon)
    features: list[Linear] = []
    for iteration in range(iterations):
        # For each layer, roll in with the optimistic policy and take two uniform actions.
        for h in range(horizon):
            steps = min(2, horizon - h)
            rollout = Rollout(Cover(policy.rules[:h]), ("layer", *TRANSITION), steps=steps)
            data = lab.collect(("collect", h, iteration), rollout, episodes)
            for layer in range(h, h + steps):
                recent[layer].append(data)
        buffers = [Data.total(draws) for draws in recent]

        # Learn each layer's features. The layers are independent of one another.
        size = settings.layers_per_fit
        fits = await lab.together(
            lab.fit(
                ("features", h, iteration),
                fit_features,
                settings,
                h,
                features[h : h + size],
                *buffers[h : h + size],
            )
            for h in range(0, horizon, size)
        )
        features = [decoder for fit in fits for decoder in fit.decoders]

        # Plan optimistically. The ceiling is H where no reward passes 1, as the paper assumes.
        ceiling = horizon * max(fit.reward_bound for fit in fits)
        greedy = settings.greedy_final and iteration == iterations - 1
        bonus = 0 if greedy else settings.bonus * ceiling
        policy = await lsvi_ucb(lab, iteration, buffers, features, bonus, ceiling, settings.centred)
    return Outcome(decoders=dict(enumerate(features)), policy=policy)

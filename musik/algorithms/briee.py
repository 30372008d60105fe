"""BRIEE (Zhang et al., ICML 2022): explore optimistically in features learned by a min–max game."""

import itertools
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from musik.algorithms.interface import Algorithm, Data, Fit, Lab, Outcome, Rollout
from musik.algorithms.settings import Settings
from musik.algorithms.shared.planning import TRANSITION
from musik.learning.decoders.forms import Constant, Linear
from musik.learning.planning.lsvi import fit_features, fit_lsvi, fit_polished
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
    bonus: float = setting(0.04, "Weight of the exploration bonus, as a multiple of the horizon")
    centred: bool = setting(True, "Shrink values towards their layer's mean, not towards zero")
    value_ridge: float = setting(1.0, "Penalty of the values' regression", low=1e-9, added=True)
    greedy_final: bool = setting(True, "Leave the bonus out of the final policy")
    polish: bool = setting(False, "Refit that policy's features on their own states", added=True)
    layers_per_fit: int = setting(
        16, "Layers whose features are fitted as one batch", low=1, high=10**4
    )


def lsvi_ucb(
    lab: Lab,
    round_: tuple[int, ...],
    bonus: float,
    buffers: Sequence[Data],
    features: Sequence[Linear],
    ceiling: float,
    settings: BrieeSettings,
) -> Cover:
    """Least-squares value iteration with an elliptical bonus. No value passes ``ceiling``."""
    policy, following = Cover(), None
    for h in reversed(range(lab.horizon)):
        args = buffers[h], h, features[h], following, bonus, ceiling
        shrinkage = settings.centred, settings.value_ridge
        following = lab.fit(("plan", h, *round_), fit_lsvi, *args, *shrinkage).rule
        policy = policy.after(following)
    return policy


def exploit(
    lab: Lab,
    iteration: int,
    buffers: Sequence[Data],
    features: Sequence[Linear],
    ceiling: float,
    settings: BrieeSettings,
) -> Outcome:
    """The policy with no bonus, and its features. Exploration goes on with the game's own."""
    if settings.polish:
        fits = [
            Fit(("polish", h, iteration), fit_polished, buffers[h], h, features[h])
            for h in range(lab.horizon)
        ]
        features = [fit.decoders[0] for fit in lab.fit_all(fits)]
    policy = lsvi_ucb(lab, (iteration, 0), 0, buffers, features, ceiling, settings)
    return Outcome(decoders=dict(enumerate(features)), policy=policy)


def briee(lab: Lab, settings: BrieeSettings) -> Outcome:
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
        fits = [
            Fit(
                ("features", h, iteration),
                fit_features,
                settings,
                h,
                features[max(h - settings.neighbours, 0) : end],
                *buffers[h:end],
            )
            for h, end in itertools.pairwise([*range(0, horizon, size), horizon])
        ]
        learned = lab.fit_all(fits, heavy=True)
        features = [decoder for fit in learned for decoder in fit.decoders]

        # Plan optimistically. The ceiling is H where no reward passes 1, as the paper assumes.
        ceiling = horizon * max(fit.reward_bound for fit in learned)
        known = buffers, features, ceiling, settings
        last = iteration == iterations - 1
        if last and settings.greedy_final:
            return exploit(lab, iteration, *known)
        policy = lsvi_ucb(lab, (iteration,), settings.bonus * ceiling, *known)
        if lab.note_due and not last:  # What it would return, were the budget to end here.
            greedy = exploit(lab, iteration, *known).policy if settings.greedy_final else None
            lab.note(greedy or policy)
    return Outcome(decoders=dict(enumerate(features)), policy=policy)


ALGORITHM = Algorithm(
    briee,
    {
        "tuned": BrieeSettings(neighbours=4, value_ridge=0.05, polish=True),
        "paper": BrieeSettings(
            rounds=30,
            round_steps=64,
            batch_size=512,
            hidden=256,
            optimizer="sgd",
            learning_rate=0.01,
            rescale=False,
            warm_starts=False,
            first_temperature=0.1,
            buffer=10_000,
            bonus=0.2,
            centred=False,
            greedy_final=False,
            layers_per_fit=1,
        ),
    },
    lambda settings, horizon, spaces: horizon * -(-settings.episodes_per_layer // spaces.actions),
    keeps_data=lambda settings: False,
)

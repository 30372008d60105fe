"""BRIEE's features, one-hot(a) ⊗ softmax(Wx), and optimistic value iteration on them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from musik.learning.batch import Batch, Context
from musik.learning.decoders.forms import Linear
from musik.learning.decoders.proposals import clustering, ridge
from musik.learning.policies import Rule
from musik.learning.settings import FeatureSettings
from musik.records import record

_MARGIN = 3  # A refit may lose the error of this many average rows.


def _softmax(features: Linear, observations: np.ndarray) -> np.ndarray:
    logits = np.ascontiguousarray(features.logits(observations).T, np.float64)
    odds = np.exp(logits - logits.max(axis=0))
    return (odds / odds.sum(axis=0)).T


def _outer(states: np.ndarray) -> np.ndarray:
    return (states[:, :, None] * states[:, None]).reshape(len(states), states.shape[1] ** 2)


@record("optimistic-rule")
@dataclass(frozen=True, eq=False)
class OptimisticRule(Rule):
    """Greedy in min(w·φ + √(φᵀMφ), ceiling). The features make both block-diagonal by action.

    Attributes:
        weights: w, as ``[action, state]``.
        uncertainty: M, the inverse covariance times the squared bonus, as ``[action, state²]``.
    """

    features: Linear
    weights: np.ndarray
    uncertainty: np.ndarray
    ceiling: float

    def values(self, observations: np.ndarray) -> np.ndarray:
        """``[n, action]``."""
        states = _softmax(self.features, observations)
        bonus = np.sqrt((_outer(states) @ self.uncertainty.T).clip(0))
        return np.minimum(states @ self.weights.T + bonus, self.ceiling)

    def act(self, observations: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.values(observations).argmax(axis=1), index


@record("optimistic-values")
@dataclass(frozen=True, eq=False)
class OptimisticValues:
    """One layer of LSVI-UCB."""

    rule: OptimisticRule
    loss: float


def fit_lsvi(
    context: Context,
    batch: Batch,
    layer: int,
    features: Linear,
    following: OptimisticRule | None,
    bonus: float,
    ceiling: float,
    centred: bool,
    penalty: float,
) -> OptimisticValues:
    """Ridge regression of the reward plus the next layer's optimistic value.

    Bonuses add up over layers, so shrinking towards zero costs a rarely tried action more than its
    own bonus gives it. With ``centred``, the regression shrinks towards the mean target instead.
    Shrinkage also compounds over layers, so ``penalty`` may be less than the bonus's, which is 1.
    """
    rows, size = np.flatnonzero(batch.layer == layer), features.size
    targets = batch.reward[rows]
    if following is not None:
        onward = following.values(batch.next_obs[rows]).max(axis=1)
        targets = targets + np.where(batch.next_ended[rows], 0.0, onward)
    states, actions = _softmax(features, batch.obs[rows]), batch.action[rows]
    taken = np.eye(context.spaces.actions)[actions].T
    gram = (taken @ _outer(states)).reshape(-1, size, size)
    inverse = np.linalg.inv(gram + np.eye(size))
    prior = targets.mean() if centred and len(rows) else 0.0
    sums = taken @ (states * (targets - prior)[:, None])
    weights = prior + np.linalg.solve(gram + penalty * np.eye(size), sums[..., None])[..., 0]
    errors = (states * weights[actions]).sum(axis=1) - targets
    rule = OptimisticRule(features, weights, bonus**2 * inverse.reshape(len(inverse), -1), ceiling)
    return OptimisticValues(rule, float(errors @ errors) / max(len(rows), 1))


@record("features")
@dataclass(frozen=True, eq=False)
class Features:
    """For each of a run of layers, the logits Wx; and the largest reward in their data, or 1."""

    decoders: tuple[Linear, ...]
    loss: float
    reward_bound: float


def fit_features(
    context: Context, settings: FeatureSettings, first: int, warm: Sequence[Linear], *batches: Batch
) -> Features:
    """See ``objectives.minimax.play``. The batches are for layers ``first`` onward."""
    from musik.learning.objectives import minimax

    bound = max(float(batch.reward.max(initial=1.0)) for batch in batches)
    return Features(*minimax.play(context, settings, first, warm, batches), bound)


def fit_polished(context: Context, batch: Batch, layer: int, features: Linear) -> Features:
    """Refit a layer's features to their own states, unless that predicts what followed worse.

    The game places a boundary by the few rows whose action mattered, and a plan without a bonus
    loses value at each row that it misplaces. The refit uses every row.
    """
    rows, width = np.flatnonzero(batch.layer == layer), context.spaces.width
    if batch.obs.ndim == 1 or width > min(len(rows) / 2, clustering.MAX_COVARIANCE_WIDTH):
        return Features((features,), 0.0, 1.0)
    before, ended, reward = batch.obs[rows], batch.next_ended[rows, None], batch.reward[rows, None]
    after = batch.next_obs[rows] * ~ended
    after = np.hstack([after / (after.std() or 1), ended, reward / max(np.abs(reward).max(), 1)])

    def loss(decoder: Linear) -> float:
        """Of a table over actions and states, for each degree of freedom that it leaves."""
        cells = batch.action[rows] * decoder.size + decoder(before)
        return float((ridge.centred(after, cells) ** 2).sum()) / max(len(rows) - len(set(cells)), 1)

    refits = clustering.polish(before, [features], features.size, context.rng)
    best = min((refit.decoder for refit in refits if refit.separated), key=loss, default=features)
    best = features if loss(features) * (1 + _MARGIN / len(rows)) < loss(best) else best
    return Features((best,), loss(best), 1.0)

"""The inverse-kinematics objective, f(label | φ(x), φ(x′)), with f a table of counts.

The label is the action a or, after a roll-out, the pair (a, j) numbered ``a + actions * j``.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaln

from musik.learning.batch import Batch, Context, tally
from musik.learning.decoders.choice import Choice, Objective, Side
from musik.learning.decoders.forms import Decoder
from musik.learning.decoders.search import search
from musik.learning.settings import SearchSettings
from musik.records import record

# Most pairs of states either pin the label down or say nothing about it, so the prior on each
# pair's distribution is an even mixture of sparse, flat and nearly uniform Dirichlets.
_CONCENTRATIONS = np.array([0.05, 1.0, 1000.0])[:, None]


def log_evidence(counts: np.ndarray) -> float:
    """Log marginal likelihood of ``[state, label, outcome]`` counts, over uniform labels'."""
    labels = counts.shape[1]
    cells = counts.transpose(0, 2, 1).reshape(-1, labels)
    cells = cells[cells.any(axis=1)]
    totals, prior = cells.sum(axis=1), _CONCENTRATIONS
    each = (gammaln(cells + prior[..., None]) - gammaln(prior[..., None])).sum(axis=2)
    each += gammaln(labels * prior) - gammaln(labels * prior + totals) + totals * np.log(labels)
    return float((np.logaddexp.reduce(each, axis=0) - np.log(len(prior))).sum())


def _brier_gain(fitted: np.ndarray, tested: np.ndarray, leave_one_out: bool) -> float:
    """How far the square loss falls below that of uniform labels, scaled to be like nats."""
    labels, own = fitted.shape[1], float(leave_one_out)
    smoothed = fitted + 1.0
    totals = smoothed.sum(axis=1, keepdims=True) - own
    squares = (smoothed**2).sum(axis=1, keepdims=True) - own * (2 * smoothed - 1)
    gains = 2 * (smoothed - own) / totals - squares / totals**2 - 1 / labels
    return float((tested * gains).sum() * labels / 2)


def forward(counts: np.ndarray) -> np.ndarray:
    """P(outcome | state, label), and zero for a pair that was never tried."""
    tried = counts.sum(axis=2, keepdims=True)
    return counts / np.where(tried > 0, tried, 1)


def best_labels(counts: np.ndarray) -> np.ndarray:
    """argmax of f(· | state, target) as ``[target, state]``. An ending is no target.

    Counts are weighted as if each label had been tried equally often, which is what the paper's
    uniform draws give in the limit. Where a state was never seen to reach a target, f says nothing,
    and the label that most clearly leads anywhere breaks the tie.
    """
    weighted = forward(counts)[..., :-1]
    totals = weighted.sum(axis=1, keepdims=True)
    inverse = weighted / np.where(totals > 0, totals, 1)
    return (inverse + 1e-9 * inverse.max(axis=2, keepdims=True)).argmax(axis=1).T


class Likelihood(Objective):
    """Of each row's label, one of ``size``, given the states on both sides."""

    def __init__(self, labels: np.ndarray, size: int, loss: str) -> None:
        self.labels, self.size, self.loss = labels, size, loss

    def counts(self, choice: Choice, rows: Any = slice(None)) -> np.ndarray:
        before, after = choice
        shape = before.decoder.size, self.size, after.decoder.size + 1
        return tally(shape, before.states[rows], self.labels[rows], after.states[rows])

    def score(self, choice: Choice) -> float:
        counts = self.counts(choice)
        return log_evidence(counts) if self.loss == "log" else _brier_gain(counts, counts, True)

    def held_out_score(self, choice: Choice, train: np.ndarray) -> float:
        fitted, tested = self.counts(choice, train), self.counts(choice, ~train)
        if self.loss == "log":
            return log_evidence(fitted + tested) - log_evidence(fitted)
        return _brier_gain(fitted, tested, False)

    def contrasts(self, choice: Choice, side: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        own, other = choice[side], choice[1 - side]
        groups = other.states * (own.decoder.size + 1) + own.states
        return groups, other.states * self.size + self.labels, np.ones(len(groups), np.float32)

    def cues(self, choice: Choice, side: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        groups, contrasts, weights = self.contrasts(choice, side)
        # The label was drawn without regard to x, so only the outcome given the label tells of x.
        return groups if side else choice[0].states * self.size + self.labels, contrasts, weights

    def relaxation(self, context: Context, starts: int) -> Any:
        from musik.learning.objectives.soft import SoftKinematics

        return SoftKinematics(self.labels, self.size, self.loss, context, starts)


@record("kinematics")
@dataclass(frozen=True, eq=False)
class Abstraction:
    """The states on both sides of a step, by whichever objective, and the moves between them.

    Attributes:
        decoder, next_decoder: φ for x and for x′.
        counts: ``[state, label, outcome]``. The last outcome is the end of the episode.
        occupancy: ``[member, state]``, how often each roll-in member was in each state.
        arrivals: ``[member, next state]``, how often each member led to each next state, over how
            often it would have if φ(x) told the whole story. It is the paper's g, smoothed.
        loss: Mean negative log-likelihood of the labels.
        convincing: Only stored checkpoints have it.
    """

    decoder: Decoder
    next_decoder: Decoder
    counts: np.ndarray
    occupancy: np.ndarray
    arrivals: np.ndarray
    loss: float
    convincing: bool | None = None


def log_loss(counts: np.ndarray) -> float:
    """Mean negative log-likelihood of the labels, from ``[state, label, outcome]`` counts."""
    chances = counts / counts.sum(axis=1, keepdims=True).clip(1)
    return float(-(counts * np.log(np.where(counts > 0, chances, 1))).sum() / max(counts.sum(), 1))


def fit_kinematics(
    context: Context,
    batch: Batch,
    settings: SearchSettings,
    members: int,
    warm: Sequence[Decoder | None] = (),
    next_warm: Sequence[Decoder | None] = (),
    roll_outs: int = 0,
) -> Abstraction:
    """Maximise the likelihood of the labels over f and both decoders.

    With ``roll_outs`` policies after the action, x′ is where they stopped and the label is (a, j).
    """
    labels, size = batch.action, context.spaces.actions
    after = Side(batch.next_obs, batch.next_ended, next_warm)
    if roll_outs:
        labels, size = labels + size * batch.index, size * roll_outs
        after = Side(batch.last_obs, batch.last_ended, next_warm)
    likelihood = Likelihood(labels, size, settings.loss)
    return fit_table(context, batch, settings, members, likelihood, warm, after)


def fit_table(
    context: Context,
    batch: Batch,
    settings: SearchSettings,
    members: int,
    likelihood: Likelihood,
    warm: Sequence[Decoder | None],
    after: Side,
) -> Abstraction:
    """Search for the decoders of x and of ``after``, and count the transitions between them."""
    sides = Side(batch.obs, np.zeros(len(batch), bool), warm), after
    choice = search(likelihood, sides, context, settings)

    counts = likelihood.counts(choice)
    visits = tally((members, choice[0].decoder.size), batch.member, choice[0].states)
    occupancy = visits / np.bincount(batch.launched, minlength=members).clip(1)[:, None]
    outcomes = counts.sum(axis=1)
    observed = tally((members, outcomes.shape[1]), batch.member, choice[1].states)
    expected = visits @ (outcomes / outcomes.sum(axis=1, keepdims=True).clip(1))
    arrivals = ((observed + 1) / (expected + 1))[:, :-1]
    decoders = choice[0].decoder, choice[1].decoder
    return Abstraction(*decoders, counts, occupancy, arrivals, log_loss(counts))


@record("tabular-kinematics")
@dataclass(frozen=True, eq=False)
class TabularKinematics:
    """``actions[k, state]`` is the best way to ``targets[k]``."""

    targets: np.ndarray
    actions: np.ndarray
    loss: float


def fit_tabular(context: Context, batch: Batch, targets: np.ndarray | None) -> TabularKinematics:
    """f(a | s, s′) for observed states. Without ``targets``, they are all the s′ in the batch."""
    reached = batch.last_obs[~batch.last_ended]
    targets = np.unique(reached) if targets is None else targets
    outcomes = np.unique(np.r_[reached, targets, 0])
    columns = np.where(batch.last_ended, len(outcomes), outcomes.searchsorted(batch.last_obs))
    shape = context.spaces.symbols, context.spaces.actions, len(outcomes) + 1
    counts = tally(shape, batch.obs, batch.action, columns)
    targets = targets if len(targets) else outcomes
    return TabularKinematics(
        targets, best_labels(counts)[outcomes.searchsorted(targets)], log_loss(counts)
    )

"""The inverse-kinematics objective, f(label | φ(x), φ(x′)), with f a table of counts.

The label is the action a or, after a roll-out, the pair (a, j) numbered ``a + actions * j``.
"""

from typing import Any

import numpy as np
from scipy.special import gammaln

from musik.learning.batch import Context, tally
from musik.learning.decoders.objective import Choice, Objective
from musik.learning.states.evidence import Question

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


def _brier_gain(fitted: np.ndarray, tested: np.ndarray) -> float:
    """How far the square loss falls below that of uniform labels, scaled to be like nats."""
    labels, smoothed = fitted.shape[1], fitted + 1.0
    totals = smoothed.sum(axis=1, keepdims=True)
    squares = (smoothed**2).sum(axis=1, keepdims=True)
    gains = 2 * smoothed / totals - squares / totals**2 - 1 / labels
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


class InverseKinematics(Objective):
    """Predict each step's label, such as its action, from the states before and after it.

    Labels lie below ``size``. ``policies`` says which member of the cover rolled in, for each row.
    """

    def __init__(
        self, labels: np.ndarray, size: int, policies: np.ndarray | None, loss: str = "log"
    ) -> None:
        self.labels, self.size, self.policies, self.loss = labels, size, policies, loss

    def counts(self, choice: Choice, rows: Any = slice(None)) -> np.ndarray:
        before, after = choice
        shape = before.decoder.size, self.size, after.decoder.size + 1
        return tally(shape, before.states[rows], self.labels[rows], after.states[rows])

    def held_out_score(self, choice: Choice, train: np.ndarray) -> float:
        fitted, tested = self.counts(choice, train), self.counts(choice, ~train)
        if self.loss == "log":
            return log_evidence(fitted + tested) - log_evidence(fitted)
        return _brier_gain(fitted, tested)

    def questions(self, choice: Choice, side: int) -> list[Question]:
        """Of x: where each label led. Of x′: which label brought it, from each state. Of both:
        which policy rolled in. Labels and policies are drawn by the learner, so whatever it cannot
        control is independent of them."""
        before, after = (each.states for each in choice)
        asked = [Question(before, self.labels) if side else Question(self.labels, after)]
        if self.policies is not None:
            asked.append(Question(np.zeros_like(before), self.policies))
        return asked

    def relaxation(self, context: Context, starts: int) -> Any:
        from musik.learning.objectives.soft import SoftKinematics

        return SoftKinematics(self.labels, self.size, self.loss, context, starts)


def log_loss(counts: np.ndarray) -> float:
    """Mean negative log-likelihood of the labels, from ``[state, label, outcome]`` counts."""
    chances = counts / counts.sum(axis=1, keepdims=True).clip(1)
    return float(-(counts * np.log(np.where(counts > 0, chances, 1))).sum() / max(counts.sum(), 1))

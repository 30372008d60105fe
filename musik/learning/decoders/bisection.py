"""Proposing a split in closed form: a direction that predicts answers, and a gap along it."""

import numpy as np
from scipy.special import expit

from musik.learning.decoders import ridge
from musik.learning.decoders.clusters import SPHERED
from musik.learning.states.evidence import SplitTest

_LEAST_SIGMAS = 3.0  # Of a direction's correlation with the answers. A weaker one is not followed.
_CUTS = (0.5, 0.25, 0.75, 0.1, 0.9)  # Quantiles along it, from which EM starts in turn.
_EM_STEPS = 15  # At most. Where there is a gap, about five find it.


def _direction(
    fit: ridge.RidgeFit, own: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, float]:
    """Scores of the rows ``own``, along the direction that best predicts their ``targets``.

    The other rows help to cancel distractors. Each row is scored by the fit to all the others, or
    it would only confirm its own target.
    """
    padded = np.zeros((len(own), targets.shape[1]), np.float32)
    padded[own] = targets
    _, scores, correlations = fit.canonical(padded, 1)
    return scores[own, 0], correlations[0] * np.sqrt(own.sum())


def _sharpened(fit: ridge.RidgeFit, own: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, float]:
    """Two Gaussians fitted by EM, from the rows marked ``upper``: the new marks, and the gap.

    A direction that predicts answers rests on the few rows whose action mattered. This uses all.
    """
    chances, gap = upper.astype(np.float32), 0.0
    for step in range(_EM_STEPS):
        members = np.column_stack([1 - chances, chances])
        if (sizes := members.sum(axis=0)).min() < 2:
            return upper, 0.0
        scores, _ = _direction(fit, own, chances[:, None] - chances.mean())
        low, high = centres = scores @ members / sizes
        variance = (members * (scores[:, None] - centres) ** 2).mean() * 2 + 1e-30
        odds = (high - low) * (scores - (low + high) / 2) / variance + np.log(sizes[1] / sizes[0])
        before, gap, chances = gap, abs(high - low) / np.sqrt(variance), expit(odds)
        if step > 1 and gap <= before:
            break
    return chances > 0.5, gap


def bisect(
    rows: np.ndarray,
    states: np.ndarray,
    own: np.ndarray,
    evidence: SplitTest,
    margin: float,
) -> tuple[np.ndarray | None, bool]:
    """A part of the rows ``own``, if they hold two states; or else whether two may overlap.

    The cut is along the direction that best predicts an answer (canonical correlation analysis).
    Under inverse kinematics, whatever no action moves predicts none, and drops out.
    """
    tables = evidence.tables(places := np.flatnonzero(own))
    fit, overlapping = None, False
    for _, cell, stratum in tables:
        contrasts = ridge.centred(ridge.indicators(cell), stratum[cell])
        if not contrasts.any():
            continue
        fit = fit or ridge.RidgeFit(rows, states)
        # EM can open a gap in pure noise, the wider the more dimensions it has for each row.
        least_gap = SPHERED.gap * (1 + np.sqrt(min(fit.rank / own.sum(), 1)))
        scores, sigmas = _direction(fit, own, contrasts)
        for cut in np.quantile(scores, _CUTS) if sigmas > _LEAST_SIGMAS else ():
            upper, gap = _sharpened(fit, own, scores > cut)
            if gap > least_gap and evidence.weigh(places, ~upper, tables) > margin:
                return upper, False
            overlapping |= evidence.weigh(places, scores <= cut, tables) > margin
    return None, overlapping

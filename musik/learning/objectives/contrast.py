"""HOMER's objective: tell real transitions from impostors, seeing only φ(x), a and φ(x′)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from musik.learning.batch import Batch, Context
from musik.learning.decoders.choice import Choice, Side
from musik.learning.decoders.forms import Decoder
from musik.learning.objectives.kinematics import Abstraction, Likelihood, fit_table
from musik.learning.settings import SearchSettings


def _impostors(real: np.ndarray) -> np.ndarray:
    """The expected counts when x′ is swapped at random among the rows."""
    return real.sum(axis=2, keepdims=True) * real.sum(axis=(0, 1)) / max(real.sum(), 1)


def _gain(fitted: np.ndarray, tested: np.ndarray, leave_one_out: bool) -> float:
    """Log-likelihood, over a coin's, of the best classifier for ``fitted`` on ``tested``."""
    real, fake = fitted + 0.5, _impostors(fitted) + 0.5
    seen = (real - leave_one_out).clip(0.5)
    on_real, on_fake = np.log(2 * seen / (seen + fake)), np.log(2 * fake / (real + fake))
    return float((tested * on_real + _impostors(tested) * on_fake).sum())


class Contrast(Likelihood):
    """Of the best classifier over the states on both sides and the action."""

    def __init__(self, actions: np.ndarray, size: int, temperature: float) -> None:
        super().__init__(actions, size, "log")
        self.temperature = temperature

    def score(self, choice: Choice) -> float:
        counts = self.counts(choice)
        return _gain(counts, counts, True)

    def held_out_score(self, choice: Choice, train: np.ndarray) -> float:
        return _gain(self.counts(choice, train), self.counts(choice, ~train), False)

    def relaxation(self, context: Context, starts: int) -> Any:
        from musik.learning.objectives.soft import SoftContrast

        return SoftContrast(self.labels, self.temperature, context, starts)


def fit_contrast(
    context: Context,
    batch: Batch,
    settings: SearchSettings,
    temperature: float,
    members: int,
    warm: Sequence[Decoder | None],
) -> Abstraction:
    """The decoders of the best classifier, with the counts of transitions between their states."""
    objective = Contrast(batch.action, context.spaces.actions, temperature)
    after = Side(batch.next_obs, batch.next_ended, warm)
    fit = fit_table(context, batch, settings, members, objective, warm, after)
    return replace(
        fit, loss=np.log(2) - _gain(fit.counts, fit.counts, False) / max(2 * len(batch), 1)
    )

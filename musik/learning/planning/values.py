"""Least-squares regression of returns on a decoded state and an action, f(φ(x), a)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from musik.learning.batch import Batch, Context, tally
from musik.learning.decoders.choice import Choice, Objective, Side
from musik.learning.decoders.forms import Decoder
from musik.learning.decoders.search import search
from musik.learning.policies import TableRule
from musik.learning.settings import SearchSettings
from musik.records import record


class _SquaredError(Objective):
    def __init__(self, actions: np.ndarray, targets: np.ndarray, size: int) -> None:
        self.actions, self.targets, self.size = actions, targets, size
        self._variance = float(targets.var()) + 1e-30 if len(targets) else 1.0

    def table(self, choice: Choice, rows: Any = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """The mean target and the number of rows, each ``[state, action]``."""
        cells = (choice[0].decoder.size, self.size), choice[0].states[rows], self.actions[rows]
        tried = tally(*cells)
        return tally(*cells, weights=self.targets[rows]) / tried.clip(1), tried

    def errors(self, choice: Choice, rows: Any = slice(None)) -> np.ndarray:
        return self.targets - self.table(choice, rows)[0][choice[0].states, self.actions]

    def _gain(self, errors: np.ndarray) -> float:
        """Gaussian log-likelihood over a constant's. The floor keeps exact fits comparable."""
        share = float(errors @ errors) / max(len(errors), 1) / self._variance
        return -len(errors) / 2 * float(np.log(share + 1e-3))

    def score(self, choice: Choice) -> float:
        # Generalised cross-validation: a table with nearly a cell per row fits anything.
        spare = 1 - np.count_nonzero(self.table(choice)[1]) / (len(self.targets) + 1)
        return self._gain(self.errors(choice)) + 2 * len(self.targets) * float(np.log(spare))

    def held_out_score(self, choice: Choice, train: np.ndarray) -> float:
        return self._gain(self.errors(choice, train)[~train])

    def contrasts(self, choice: Choice, side: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return choice[0].states, self.actions, self.errors(choice).astype(np.float32)

    def relaxation(self, context: Context, starts: int) -> Any:
        from musik.learning.objectives.soft import SoftValues

        standard = (self.targets - self.targets.mean()) / np.sqrt(self._variance)
        return SoftValues(self.actions, standard, context, starts)


@record("values")
@dataclass(frozen=True, eq=False)
class Values:
    """The greedy rule, and ``values[state]`` under it."""

    rule: TableRule
    values: np.ndarray
    loss: float


def _regress(
    context: Context,
    batch: Batch,
    targets: np.ndarray,
    settings: SearchSettings,
    warm: Sequence[Decoder | None],
) -> Values:
    objective = _SquaredError(batch.action, targets, context.spaces.actions)
    choice = search(
        objective, [Side(batch.obs, np.zeros(len(batch), bool), warm)], context, settings
    )
    means, tried = objective.table(choice)
    worst = targets.min(initial=0.0)  # What was never tried is assumed to be no better than this.
    actions = np.where(tried > 0, means, -np.inf).argmax(axis=1)
    values = np.where(tried > 0, means, worst).max(axis=1)
    errors = objective.errors(choice)
    loss = float(errors @ errors) / max(len(batch), 1)
    return Values(TableRule(choice[0].decoder, actions[None]), values, loss)


def fit_returns(
    context: Context, batch: Batch, settings: SearchSettings, warm: Sequence[Decoder | None]
) -> Values:
    """Regress on the returns that the roll-outs earned."""
    return _regress(context, batch, batch.returns, settings, warm)


def fit_backup(
    context: Context,
    batch: Batch,
    settings: SearchSettings,
    warm: Sequence[Decoder | None],
    following: Values | None,
) -> Values:
    """Regress on the reward plus the value, under ``following``, of the next observation."""
    targets = batch.reward
    if following is not None:
        onward = following.values[following.rule.decoder(batch.next_obs)]
        targets = targets + np.where(batch.next_ended, 0.0, onward)
    return _regress(context, batch, targets, settings, warm)

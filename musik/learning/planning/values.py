"""Least-squares regression of returns on a decoded state and an action, f(φ(x), a)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from musik.learning.batch import Batch, Context, tally
from musik.learning.decoders import states
from musik.learning.decoders.choice import Candidate, Choice, Objective, Side
from musik.learning.decoders.forms import Decoder, Identity, Linear
from musik.learning.decoders.search import ample_rows, imitated, search
from musik.learning.decoders.view import View
from musik.learning.policies import TableRule
from musik.learning.settings import SearchSettings
from musik.records import record

_MISS = 0.3  # Of the targets' range. Many errors this large call for a search for more states.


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
    """The greedy rule, and ``values[state]`` under it.

    The states are those of ``decoder``, if the rule has no use for some of them.
    """

    rule: TableRule
    values: np.ndarray
    loss: float
    decoder: Decoder | None = None


def _greedy(objective: _SquaredError, choice: Choice, rows: Any = slice(None)) -> Values:
    means, tried = objective.table(choice, rows)
    worst = objective.targets.min(initial=0.0)  # What was never tried is taken to be no better.
    actions = np.where(tried > 0, means, -np.inf).argmax(axis=1)
    values = np.where(tried > 0, means, worst).max(axis=1)
    errors = objective.errors(choice, rows)
    loss = float(errors @ errors) / max(len(errors), 1)
    return Values(TableRule(choice[0].decoder, actions[None]), values, loss)


def _regress(
    context: Context,
    batch: Batch,
    targets: np.ndarray,
    settings: SearchSettings,
    warm: Sequence[Decoder | None],
) -> Values:
    objective = _SquaredError(batch.action, targets, context.spaces.actions)
    sides = [Side(batch.obs, np.zeros(len(batch), bool), warm)]
    return _greedy(objective, search(objective, sides, context, settings))


def fit_returns(
    context: Context, batch: Batch, settings: SearchSettings, warm: Sequence[Decoder | None]
) -> Values:
    """Regress on the returns that the roll-outs earned."""
    return _regress(context, batch, batch.returns, settings, warm)


def _targets(batch: Batch, following: Values | None) -> np.ndarray:
    if following is None:
        return batch.reward
    onward = following.values[(following.decoder or following.rule.decoder)(batch.next_obs)]
    return batch.reward + np.where(batch.next_ended, 0.0, onward)


def fit_backup(
    context: Context,
    batch: Batch,
    settings: SearchSettings,
    warm: Sequence[Decoder | None],
    following: Values | None,
) -> Values:
    """Regress on the reward plus the value, under ``following``, of the next observation."""
    return _regress(context, batch, _targets(batch, following), settings, warm)


def _decisive(rule: TableRule, means: np.ndarray, tried: np.ndarray) -> TableRule:
    """Without the states where no action is better than another. What looks like one of them may
    be a misread neighbour, and nothing is lost by acting as if it were."""
    spread = np.ptp(means, axis=1)
    kept = (spread > 1e-9 * spread.max()) | ~tried.all(axis=1)
    if not isinstance(decoder := rule.decoder, Linear) or not kept.any():
        return rule
    return TableRule(Linear(decoder.weights[:, kept], decoder.bias[kept]), rule.actions[:, kept])


def fit_known_backup(
    context: Context,
    batch: Batch,
    layer: int,
    settings: SearchSettings,
    decoder: Decoder,
    view: View | None,
    following: Values | None,
) -> Values:
    """As :func:`fit_backup`, on the rows of ``layer`` and over states that are already known.

    They are split only on good evidence, as by a cue that no action moves but the reward follows.
    """
    batch, width = batch.where(batch.layer == layer), context.spaces.width
    objective = _SquaredError(batch.action, _targets(batch, following), context.spaces.actions)
    sides = [Side(batch.obs, np.zeros(len(batch), bool), [decoder])]
    seen = states.read(batch.obs, view, None, context, clusters=False, lone=False)
    decoder = states.finest(batch.obs, decoder, seen.decoder)
    choice: Choice = (Candidate.on(sides[0], decoder, 0.0),)
    misses = np.abs(objective.errors(choice)) > _MISS * np.ptp(
        objective.targets if len(batch) else 0
    )
    least_rows = width if misses.sum() > 0.01 * len(batch) else 3 * ample_rows(width)
    if len(batch) >= least_rows and not isinstance(decoder, Identity):
        args = objective, sides, choice, context, settings
        choice = states.improve(*args, closed_form=True, sound=True)[0]
    elif len(batch):
        choice = imitated(sides, choice, context, settings)

    decoder = choice[0].decoder
    counted = states.clear(decoder, batch.obs)
    if following and following.decoder:
        live = ~batch.next_ended
        counted[live] &= states.clear(following.decoder, batch.next_obs[live])
    greedy = _greedy(objective, choice, counted)
    rule = _decisive(greedy.rule, *objective.table(choice, counted))
    return Values(rule, greedy.values, greedy.loss, decoder)

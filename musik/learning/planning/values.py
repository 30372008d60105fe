"""Least-squares regression of returns on a decoded state and an action, f(φ(x), a)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from musik.learning.batch import Batch, Context, tally
from musik.learning.decoders.forms import Decoder, Linear, clear
from musik.learning.decoders.objective import Choice, Objective, Side
from musik.learning.decoders.search import search
from musik.learning.policies import TableRule
from musik.learning.settings import SearchSettings
from musik.learning.states.evidence import Question, levels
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

    def held_out_score(self, choice: Choice, train: np.ndarray) -> float:
        return self._gain(self.errors(choice, train)[~train])

    def questions(self, choice: Choice, side: int) -> list[Question]:
        """The bins grow in number as a histogram's do, so any difference shows in the end."""
        bins = math.ceil(len(self.targets) ** (1 / 3))
        return [Question(self.actions, levels(self.targets, bins))]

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


def fit_returns(
    context: Context, batch: Batch, settings: SearchSettings, known: Decoder | None
) -> Values:
    """Regress on the returns that the roll-outs earned."""
    objective = _SquaredError(batch.action, batch.returns, context.spaces.actions)
    sides = [Side(batch.obs, np.zeros(len(batch), bool), [known])]
    known = known if settings.warm_starts else None
    return _greedy(objective, search(objective, sides, [known], context, settings))


def _decisive(rule: TableRule, means: np.ndarray, tried: np.ndarray) -> TableRule:
    """Without the states where no action is better than another. What looks like one of them may
    be a misread neighbour, and nothing is lost by acting as if it were."""
    spread = np.ptp(means, axis=1)
    kept = (spread > 1e-9 * spread.max()) | ~tried.all(axis=1)
    if not isinstance(decoder := rule.decoder, Linear) or not kept.any():
        return rule
    return TableRule(Linear(decoder.weights[:, kept], decoder.bias[kept]), rule.actions[:, kept])


def fit_backup(
    context: Context,
    batch: Batch,
    layer: int,
    settings: SearchSettings,
    known: Decoder | None,
    following: Values | None,
) -> Values:
    """Regress on the reward plus the value, under ``following``, of the next observation.

    A ``known`` state is split if the value follows something that it hides, such as a cue that no
    action moves. Steps that begin or end near a boundary between states are not counted.
    """
    batch = batch.where(batch.layer == layer) if len(batch.layer) else batch
    targets, counted, live = batch.reward, np.ones(len(batch), bool), ~batch.next_ended
    if following:
        onward = following.decoder or following.rule.decoder
        targets = targets + np.where(live, following.values[onward(batch.next_obs)], 0.0)
        counted[live] = clear(onward, batch.next_obs[live])
    objective = _SquaredError(batch.action, targets, context.spaces.actions)
    sides = [Side(batch.obs, np.zeros(len(batch), bool), [known])]
    choice = search(objective, sides, [known], context, settings)
    counted &= clear(choice[0].decoder, batch.obs)
    greedy = _greedy(objective, choice, counted)
    rule = _decisive(greedy.rule, *objective.table(choice, counted))
    return Values(rule, greedy.values, greedy.loss, choice[0].decoder)

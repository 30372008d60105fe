"""Policy covers from a pooled model. A member is planned only when it is first asked to act.

Tables for all members would take the square of the states, for every two layers.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from musik.algorithms.online.model import Layer, Model
from musik.algorithms.online.planners import induct
from musik.learning.decoders.forms import Decoder
from musik.learning.policies import Cover, Rule
from musik.learning.states.steps import Steps
from musik.records import record


@record("homing")
@dataclass(frozen=True, eq=False)
class Homing:
    """What the members of all covers are planned from."""

    decoder: Decoder
    steps: Steps
    actions: int
    horizon: int
    pool: bool

    @cached_property
    def _model(self) -> Model:
        return Model(self.steps, self.decoder.size, self.actions, self.horizon, self.pool)

    @cached_property
    def _tables(self) -> dict[tuple[int, int], np.ndarray]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if not key.startswith("_")}

    def tables(self, layer: int, targets: list[int]) -> list[np.ndarray]:
        """For each target, the actions ``[step, state]`` likeliest to be there at ``layer``."""

        def worth(h: int, estimates: Layer, values: np.ndarray) -> np.ndarray:
            return (1 - estimates.novelty) * estimates.expect(values)

        if missing := [target for target in targets if (layer, target) not in self._tables]:
            arrived = (np.arange(self.decoder.size)[:, None] == missing).astype(np.float32)
            planned = induct(self._model, arrived, layer, worth).actions
            self._tables.update({(layer, t): planned[:, i] for i, t in enumerate(missing)})
        return [self._tables[layer, target] for target in targets]

    def covers(self) -> list[Cover]:
        """For each layer, a member for each state that the model can be in there."""
        covers, reached = [Cover()], self._model.starts > 0
        for h in range(1, self.horizon):
            reached = self._model.layer(h - 1).arrivals(np.tile(reached, self.actions)) > 0
            targets = np.flatnonzero(reached) if reached.any() else np.zeros(1, np.int64)
            rules = tuple(HomingRule(self, h, step, targets) for step in range(h))
            covers.append(Cover(rules, len(targets)))
        return covers


@record("homing-rule")
@dataclass(frozen=True, eq=False)
class HomingRule(Rule):
    """What index i does at ``step``, on its way to state ``targets[i]`` at ``layer``."""

    homing: Homing
    layer: int
    step: int
    targets: np.ndarray

    @property
    def decoder(self) -> Decoder:
        return self.homing.decoder

    def look_up(self, states: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As :meth:`act`, from decoded states."""
        members, which = np.unique(index, return_inverse=True)
        tables = self.homing.tables(self.layer, self.targets[members].tolist())
        return np.array([table[self.step] for table in tables], np.int64)[which, states], index

    def act(self, observations: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.look_up(self.decoder(observations), index)

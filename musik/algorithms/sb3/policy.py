"""A model's policy as plain arrays."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from musik.algorithms.sb3.operations import Program, sigmoid
from musik.algorithms.sb3.stages import Stage
from musik.learning.policies import Cover, Rule, Situation
from musik.records import record

_ENTRIES = 2**20  # Of the observations in one pass. A convolution takes many times their memory.


@record("lstm-layer")
@dataclass(frozen=True, eq=False)
class LstmLayer:
    """One layer of torch's ``LSTM``, with its two biases summed."""

    input_weights: np.ndarray
    hidden_weights: np.ndarray
    bias: np.ndarray

    def __call__(self, rows: np.ndarray, memory: dict[str, Any]) -> np.ndarray:
        gates = rows @ self.input_weights.T + self.bias
        if memory:
            gates += memory["hidden"] @ self.hidden_weights.T
        admit, keep, new, show = np.split(gates, 4, axis=1)
        memory["cell"] = sigmoid(keep) * memory.get("cell", 0) + sigmoid(admit) * np.tanh(new)
        memory["hidden"] = sigmoid(show) * np.tanh(memory["cell"])
        return memory["hidden"]


@record("model-policy")
@dataclass(frozen=True, eq=False)
class ModelPolicy:
    """Observations go through ``stages``, ``features``, any ``lstm`` and ``head``, in that order.

    Attributes:
        masked: Whether it chooses among the allowed actions, as ``MaskablePPO`` does.
        draws: Whether the scores are logits to draw from. Otherwise the highest wins.
    """

    stages: tuple[Stage, ...]
    features: Program
    lstm: tuple[LstmLayer, ...]
    head: Program
    masked: bool = False
    draws: bool = False

    def _features(self, batch: Any, count: int) -> np.ndarray:
        arrays = batch.values() if isinstance(batch, Mapping) else [batch]
        size = max(_ENTRIES * count // sum(array.size for array in arrays), 1)
        if size >= count:
            return self.features(batch)
        spans = [slice(first, first + size) for first in range(0, count, size)]
        if isinstance(batch, Mapping):
            return np.vstack([self.features({k: x[s] for k, x in batch.items()}) for s in spans])
        return np.vstack([self.features(batch[span]) for span in spans])

    def scores(self, observations: np.ndarray, layer: int, memory: dict[str, Any]) -> np.ndarray:
        """``[n, actions]``: logits or values. ``memory`` lasts through the episodes."""
        batch: Any = observations
        for number, stage in enumerate(self.stages):
            batch = stage(batch, layer, memory.setdefault(f"stage {number}", {}))
        rows = self._features(batch, len(observations))
        for number, cell in enumerate(self.lstm):
            rows = cell(rows, memory.setdefault(f"lstm {number}", {}))
        return self.head(rows)

    def cover(self, horizon: int) -> Cover:
        """As the executors take it. With one rule for all layers, an audit can run it once."""
        if not any(stage.reads_layer for stage in self.stages):
            return Cover((ModelRule(self, 0),) * horizon)
        return Cover(tuple(ModelRule(self, layer) for layer in range(horizon)))


@record("model-rule")
@dataclass(frozen=True, eq=False)
class ModelRule(Rule):
    """One layer of a :class:`ModelPolicy`."""

    policy: ModelPolicy
    layer: int

    @property
    def draws(self) -> bool:
        return self.policy.draws

    @property
    def remembers(self) -> bool:
        return bool(self.policy.lstm) or any(stage.remembers for stage in self.policy.stages)

    def act_in(
        self, situation: Situation, observations: np.ndarray, index: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if not len(observations):
            return np.zeros(0, np.int64), index
        scores = self.policy.scores(observations, self.layer, situation.memory)
        if self.policy.draws:
            scores = scores + situation.rng.gumbel(size=scores.shape)
        if self.policy.masked and situation.allowed is not None:
            scores = np.where(situation.allowed, scores, -np.inf)
        return scores.argmax(axis=1), index

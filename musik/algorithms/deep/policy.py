"""A policy that acts by learned values, as plain arrays."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from musik.algorithms.deep import acting
from musik.algorithms.deep.memory import RunningMemory, nothing
from musik.learning.policies import Rule, Situation
from musik.learning.representation.frozen import FrozenEncoder
from musik.records import record

_SHUNNING = 6.0  # An action's odds fall as 1 + its tries at the same code, to the minus this.
_ZETA = 2.0  # A random action lasts n steps with a chance of n to the minus this (Dabney et al.).


@record("value-rule")
@dataclass(frozen=True, eq=False)
class ValueRule(Rule):
    """The allowed action with the highest ``Q_reward + bonus_weight · Q_bonus``, at any layer.

    With the chance ``random_share`` it begins a random action, and holds it for some steps.
    Without an ``encoder`` it takes no others. With a ``temperature`` it draws from the softmax of
    the values, and shuns what it has tried. It has a memory if it ``recalls``.
    """

    actions: int
    encoder: FrozenEncoder | None = None
    head: dict[str, np.ndarray] = field(default_factory=dict)
    recalls: bool = False
    bonus_weight: float = 0.0
    random_share: float = 1.0
    temperature: float = 0.0

    @property
    def draws(self) -> bool:
        return self.random_share > 0 or self.temperature > 0

    @property
    def remembers(self) -> bool:
        return self.recalls or self.random_share > 0

    def greedy(self) -> "ValueRule":
        """The policy that is judged: by the reward's values alone."""
        return replace(self, bonus_weight=0.0, random_share=0.0, temperature=0.0)

    @cached_property
    def _network(self) -> tuple[Callable[[np.ndarray], np.ndarray], acting.Scores]:
        assert self.encoder
        return acting.encoding(self.encoder), acting.Scores(self.head, self.bonus_weight)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_network"}

    def act_in(
        self, situation: Situation, observations: np.ndarray, index: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        memory, (size, actions) = None, (len(index), self.actions)
        if self.encoder:
            (encode, score), sizes = self._network, (size, self.encoder.width, actions)
            codes = encode(observations)
            if self.recalls:
                memory = situation.memory.get("episodes") or RunningMemory(*sizes)
                situation.memory["episodes"] = memory
            recalled = memory.recall(codes) if memory else nothing(*sizes)
            scores, tries = score(codes, recalled), recalled.tries
        else:
            scores, tries = np.zeros((2, size, actions))
        if self.temperature:
            noise = situation.rng.gumbel(scale=self.temperature, size=scores.shape)
            scores = scores + noise - self.temperature * _SHUNNING * tries
        if self.random_share:
            scores = self._with_random_actions(scores, tries, situation)
        if situation.allowed is not None:
            scores = np.where(situation.allowed, scores, -np.inf)
        chosen = scores.argmax(axis=1)
        if memory:
            memory.record(chosen)
        return chosen, index

    def _with_random_actions(
        self, scores: np.ndarray, tries: np.ndarray, situation: Situation
    ) -> np.ndarray:
        """What is held is a random order of the actions, so that a mask leaves one to take.

        It is let go where its action has been tried before, as against a wall.
        """
        rng, memory, size = situation.rng, situation.memory, len(scores)
        if "held" not in memory:
            memory["held"] = np.zeros(size, np.int64), np.zeros(scores.shape)
        (left, held), begins = memory["held"], rng.random(size) < self.random_share
        if max(left.tolist()) > 0:
            left[tries[np.arange(size), held.argmax(axis=1)] > 0] = 0
            begins &= left <= 0
        elif not np.count_nonzero(begins):
            return scores
        if count := np.count_nonzero(begins):
            left[begins], held[begins] = rng.zipf(_ZETA, count), rng.random((count, self.actions))
        left -= 1
        return np.where(left[:, None] >= 0, held, scores)


@record("deep-round")
@dataclass(frozen=True, eq=False)
class Learned:
    """The rule for the next round, and the ``returns`` and ``steps`` of the last one's episodes."""

    rule: ValueRule
    returns: np.ndarray
    steps: int
    losses: dict[str, float]

    @property
    def loss(self) -> float:
        """The sum of the losses."""
        return sum(self.losses.values())

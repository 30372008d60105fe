"""``random``: the floor. It takes each allowed action with equal chance, and learns nothing."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from musik.algorithms.interface import Algorithm, Lab, Outcome, Rollout
from musik.algorithms.settings import NO_AUDIT, NO_LAYER_STATES, NO_PLANNER, Only, Settings
from musik.learning.batch import Batch, Context
from musik.learning.policies import Cover, Rule, Situation
from musik.records import record

_MOST_STEPS = 2**20  # In one round, which bounds its memory.


@record("uniform-rule")
@dataclass(frozen=True, eq=False)
class UniformRule(Rule):
    """Draws one of ``actions``, among those that any mask allows."""

    actions: int

    @property
    def draws(self) -> bool:
        return True

    def act_in(
        self, situation: Situation, observations: np.ndarray, index: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if (allowed := situation.allowed) is None:
            return situation.rng.integers(self.actions, size=len(index)), index
        return (situation.rng.random(allowed.shape) + allowed).argmax(axis=1), index


@record("nothing-learned")
@dataclass(frozen=True)
class _Nothing:
    loss: None = None


def _discard(context: Context, batch: Batch) -> _Nothing:
    return _Nothing()


@dataclass(frozen=True)
class UniformSettings(Settings):
    """It has none of its own."""

    ONLY: ClassVar[Only] = {**NO_PLANNER, **NO_LAYER_STATES, **NO_AUDIT}


def _play(lab: Lab, settings: UniformSettings) -> Outcome:
    """It does spend its budget, so that its curve and the states it visits compare with others'."""
    policy = Cover((UniformRule(lab.spaces.actions),) * lab.horizon)
    rollout, played = Rollout(policy, (), steps=0, keep_from=0), 0
    while lab.remaining:
        episodes = min(max(min(played, _MOST_STEPS // lab.horizon), 1), lab.remaining)
        position, played = ("random", 0, played), played + episodes
        lab.fit(position, _discard, lab.collect(position, rollout, episodes))
        if lab.remaining:
            lab.note(policy)
    return Outcome(policy=policy)


RANDOM = Algorithm(
    _play,
    {"tuned": UniformSettings()},
    datasets=lambda *_: 0,
    memory=lambda *_: 0,
    takes_steps=True,
)

"""Evaluating and auditing a trial's policies. Nothing that is found here reaches the learner."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from musik import seeding
from musik.algorithms.interface import Draw, Outcome, Rollout
from musik.envs.block_mdp import BlockMDP
from musik.envs.outside import carryover
from musik.envs.simulator import Simulator
from musik.envs.source import Form
from musik.errors import MusikError
from musik.learning.batch import Batch
from musik.learning.decoders.forms import Decoder, Identity
from musik.learning.policies import Cover, Situation
from musik.trial.audit import Audit, audit, sharpened
from musik.trial.instance import Instance
from musik.trial.progress import Point
from musik.trial.verdict import ALL_ALIKE, FIRST_ROUND, Played, Standard

ENDED = -1
"""The next state of a move that ends its episode."""
_LOCKS = "comblock", "comblock-distractors"
# A point of a learning curve starts with a tenth of the episodes used, which is what the learner
# has played since the last point. With fewer than ten, a curve would be mostly noise.
_GLANCE_SHARE, _LEAST_GLANCE = 10, 10
_FEW_STEPS = 1000  # To look for a rare reward of unknown size. Any trial can afford so many.
_STEPS_AT_ONCE = 2**20  # Each is kept as a row of a few numbers, until its episode is summed.


def tally_moves(
    layer: int, batch: Batch, rows: np.ndarray, decoders: Mapping[int, Decoder]
) -> np.ndarray:
    """The ``rows`` of a batch, taken at ``layer``, as [layer, state, action, next state, count]."""
    if layer not in decoders or not len(rows):
        return np.zeros((0, 5), np.int64)
    onward = np.full(len(rows), ENDED)
    if layer + 1 in decoders:
        onward = np.where(batch.next_ended[rows], ENDED, decoders[layer + 1](batch.next_obs[rows]))
    moves = np.c_[np.full(len(rows), layer), decoders[layer](batch.obs[rows]), batch.action[rows]]
    return np.column_stack(np.unique(np.c_[moves, onward], axis=0, return_counts=True))


def fail_on_carryover(instance: Instance, simulator: Simulator, policy: Cover) -> None:
    """Raise if the episodes of ``policy`` depend on what earlier ones left behind."""

    def acting(size: int) -> Iterator[np.ndarray]:
        members = index = np.zeros(size, np.int64)
        situation = Situation(instance.rng("act", ("carryover", 0)))
        for layer in range(instance.horizon):
            if instance.spaces.mask:
                situation.allowed = simulator.allowed | ~simulator.running[:, None]
            actions, index = policy.act(layer, simulator.observations, members, index, situation)
            yield actions

    if names := carryover.carried_so_far(simulator, instance.spaces, acting):
        raise MusikError(f"env {instance.source.name}: {carryover.keeps_state(names)}")


class Evaluator:
    """``draws`` keys the evaluation's random numbers, so that no two trials share them.

    Attributes:
        path: The moves that the final policy made between learned states, if they were traced.
    """

    def __init__(
        self,
        instance: Instance,
        run: Callable[[Draw], Batch],
        known: Callable[[], BlockMDP | None],
        *,
        target: float | None,
        cap: int,
        least: int,
        epsilon: float,
        draws: int,
    ) -> None:
        self._instance, self._run, self._known = instance, run, known
        self._target, self._cap, self._epsilon, self._draws = target, cap, epsilon, draws
        self._least = least
        self.path: np.ndarray | None = None

    @functools.cached_property
    def _env(self) -> BlockMDP | None:
        env = self._known()
        return env if env is not None and env.horizon == self._instance.horizon else None

    @functools.cached_property
    def optimum(self) -> float | None:
        """The best expected return, if it is known."""
        if self._env is None or self._instance.reward:
            return None
        return self._env.dynamics.optimal_return()[0]

    @functools.cached_property
    def _standard(self) -> Standard:
        known = self._env.dynamics if self._env and self.optimum is not None else None
        standard = Standard.of(known, self._target, self._instance.source.name in _LOCKS)
        looking = known is None and self._least == FIRST_ROUND
        alike = min(_FEW_STEPS // self._instance.horizon, ALL_ALIKE, self._cap) * looking
        return replace(standard, least=self._least, cap=self._cap, while_alike=alike)

    def audit(self, outcome: Outcome) -> Audit | None:
        """The audit, if the dynamics are known."""
        if self._env is None:
            return None
        instance, policy = self._instance, None if self._instance.reward else outcome.policy
        problem, rng = (self._env, instance.spaces), instance.rng("assess", ("audit", 0))
        # Only a user's own function may use the global generators.
        drawing = policy is not None and policy.draws
        with seeding.seeded(instance.seed) if drawing else contextlib.nullcontext():
            found = audit(*problem, outcome.covers, outcome.decoders, policy, self._epsilon, rng)
            return sharpened(found, *problem, policy, self._standard.goal, rng) if policy else found

    def _play(
        self, policy: Cover, used: int, traced: Mapping[int, Decoder]
    ) -> Callable[[int], Played]:
        rounds = itertools.count()
        # Where all copies replay the same episodes, only one copy's differ.
        most = 1 if self._instance.source.replays else _STEPS_AT_ONCE // self._instance.horizon
        if self._standard.goal is None and self._least == FIRST_ROUND:
            most = min(most, FIRST_ROUND)  # Any later rounds are cheap, and not worth splitting.

        def at_once(episodes: int) -> Played:
            number = next(rounds)
            rollout = Rollout(policy, ("episode", "reward"), steps=0, keep_from=0)
            if tracing := bool(traced and not number):
                fields = *rollout.fields, "layer", "obs", "next_obs", "next_ended"
                rollout = replace(rollout, fields=fields, decoders=traced)
            batch = self._run(Draw(("evaluate", used, self._draws, number), rollout, episodes))
            if tracing:
                states = {layer: Identity(decoder.size) for layer, decoder in traced.items()}
                rows = (np.flatnonzero(batch.layer == h) for h in range(self._instance.horizon))
                self.path = np.vstack(
                    [tally_moves(h, batch, r, states) for h, r in enumerate(rows)]
                )
            return Played.of(batch.episode, batch.reward, episodes)

        return lambda episodes: Played.join(
            [at_once(min(most, episodes - first)) for first in range(0, episodes, most)]
        )

    def _valuer(self, policy: Cover, audited: Audit | None = None) -> Callable[[], float] | None:
        """What gives the audited value, where that can be relied on.

        A Block MDP with a ``step`` of its own may depart from its tables.
        """
        tables = self.optimum is not None and self._instance.source.form is Form.TABLES

        def value() -> float:
            found = audited or self.audit(Outcome(policy=policy))
            assert found is not None and found.policy_value is not None
            return found.policy_value

        return value if tables and not policy.remembers else None

    def on_the_way(self, policy: Cover, used: int, earlier: Sequence[Point]) -> Point:
        """A point of the learning curve. Once one is solved, the later ones are not judged."""
        standard = self._standard
        if any(point.solved for point in earlier):
            standard = Standard(possible=standard.possible)
        glance = min(max(used // _GLANCE_SHARE, _LEAST_GLANCE), FIRST_ROUND)
        play = self._play(policy, used, traced={})
        return Point(used, *standard.judge(play, self._valuer(policy), used, glance))

    def at_the_end(
        self, policy: Cover, used: int, audited: Audit | None, traced: Mapping[int, Decoder]
    ) -> Point:
        """The trial's own verdict. The decoders in ``traced``, if any, give :attr:`path`."""
        play = self._play(policy, used, traced)
        return Point(used, *self._standard.judge(play, self._valuer(policy, audited), used))

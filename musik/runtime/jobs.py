"""The units of work, which run the same way wherever they are sent."""

import contextlib
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from musik import records
from musik.algorithms.seam import Outcome, Position, Rollout
from musik.envs.adapter import Simulator, shard_size
from musik.errors import MusikError, describe
from musik.learning.batch import Batch, Context
from musik.runtime import rollout
from musik.runtime.audit import Audit, audit
from musik.runtime.instance import Instance

EVAL_EPISODES = 50

# Freeing one large block raises glibc's thresholds for returning memory to the system. Without it,
# every step's few megabytes of temporaries are paged in afresh.
np.empty(30 << 20, np.uint8)


class Done(NamedTuple):
    """How a job went.

    Attributes:
        error: The job raised this, and would again.
        lost: The job's worker or its input went away for this reason, so it may be retried.
        inputs_lost: It was the input.
        part: A collect's batch, or the backend's handle to it.
    """

    value: Any = None
    seconds: float = 0.0
    error: str | None = None
    lost: str | None = None
    inputs_lost: bool = False
    part: Any = None
    device: str = "cpu"
    gpu_share: float = 0.0


@dataclass(frozen=True, eq=False)
class CollectJob:
    """Some of the shards of a draw. Its value is the number of steps taken."""

    instance: Instance
    position: Position
    rollout: Rollout
    episodes: int
    shards: range

    def run(self, simulator: Simulator) -> Done:
        size, before = shard_size(self.instance.source), simulator.steps
        batches = [
            rollout.collect(
                simulator,
                self.instance,
                self.rollout,
                min(size, self.episodes - shard * size),
                self.instance.rng("collect", (*self.position, shard)),
            )
            for shard in self.shards
        ]
        return Done(simulator.steps - before, part=Batch.join(batches))


class Assessment(NamedTuple):
    """``optimum`` needs known dynamics. It is ``certain`` if every episode can earn it."""

    mean_return: float | None = None
    eval_episodes: int = 0
    optimum: float | None = None
    certain: bool = False
    audit: Audit | None = None


@dataclass(frozen=True, eq=False)
class AssessJob:
    """Evaluates and audits a finished trial. Its value is an :class:`Assessment`."""

    instance: Instance
    outcome: Outcome
    epsilon: float

    def run(self, simulator: Simulator) -> Done:
        instance, outcome, result = self.instance, self.outcome, Assessment()
        if outcome.policy is not None:
            rng = instance.rng("assess", ("evaluate", 0))
            mean = rollout.evaluate(simulator, instance, outcome.policy, EVAL_EPISODES, rng)
            result = Assessment(mean, EVAL_EPISODES)
        env = simulator.known_mdp(EVAL_EPISODES)
        if env is not None and env.horizon == instance.horizon:
            policy = None if instance.reward else outcome.policy
            rng = instance.rng("assess", ("audit", 0))
            found = audit(
                env, instance.spaces, outcome.covers, outcome.decoders, policy, self.epsilon, rng
            )
            result = result._replace(audit=found)
            if not instance.reward:
                optimum, certain = env.dynamics.optimal_return()
                result = result._replace(optimum=optimum, certain=certain)
        return Done(result)


class Rows(NamedTuple):
    """Stands, among a fit's arguments, for the joined parts from ``start`` to ``stop``."""

    start: int
    stop: int


@dataclass(frozen=True, eq=False)
class FitJob:
    """One fit. Its batches come beside it, so that a backend can pass them by reference."""

    instance: Instance
    states: int
    position: Position
    objective: Callable[..., Any]
    args: tuple[Any, ...]

    def run(self, parts: Sequence[Batch], device: str) -> Done:
        context = Context(
            self.instance.spaces, self.states, self.instance.rng("fit", self.position), device
        )
        args = [
            self._batch(parts[a.start : a.stop]) if isinstance(a, Rows) else a for a in self.args
        ]
        result = self.objective(context, *args)
        if not all(np.isfinite(x).all() for x in (result.loss, *records.arrays_in(result))):
            phase, layer = self.position[:2]
            raise MusikError(f"the {phase} fit at layer {layer} diverged: it gave NaN or infinity")
        return Done(result, device=device)

    @staticmethod
    def _batch(parts: Sequence[Batch]) -> Batch:
        return Batch.join(parts) if parts else Batch(np.zeros(0, np.int64))


EnvJob = CollectJob | AssessJob
Job = EnvJob | FitJob


def attempt(work: Callable[[], Done]) -> Done:
    """Time ``work``, and turn what it raises into its result: one trial's fault is no other's."""
    start = time.perf_counter()
    try:
        done = work()
    except (Exception, SystemExit) as error:
        done = Done(error=describe(error))
    return done._replace(seconds=time.perf_counter() - start)


class Simulators:
    """A worker's environments, kept from one job to the next."""

    def __init__(self) -> None:
        self._by_trial: dict[str, Simulator] = {}

    def run(self, trial: str, job: EnvJob) -> Done:
        """Run ``job`` on ``trial``'s environment."""
        instance = job.instance
        simulator = self._by_trial.pop(trial, None)
        self._by_trial[trial] = simulator or Simulator(
            instance.source, instance.horizon, instance.seed
        )
        if len(self._by_trial) > 8:
            self.release(next(iter(self._by_trial)))
        return attempt(lambda: job.run(self._by_trial[trial]))

    def release(self, trial: str) -> None:
        """Close ``trial``'s environments."""
        if simulator := self._by_trial.pop(trial, None):
            with contextlib.suppress(Exception):  # Its results are in; a failed close changes none.
                simulator.close()

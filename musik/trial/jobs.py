"""The units of work, which run the same way wherever they are sent."""

import contextlib
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from musik import records
from musik.algorithms.interface import Position
from musik.envs.simulator import Simulator
from musik.errors import Failure, MusikError
from musik.learning.batch import Context
from musik.trial.clock import Clock, Expired
from musik.trial.instance import Instance
from musik.trial.progress import News
from musik.trial.rollout import Shard

# Freeing one large block raises glibc's thresholds for returning memory to the system. Without it,
# every step's few megabytes of temporaries are paged in afresh.
np.empty(30 << 20, np.uint8)


class Turn(NamedTuple):
    """A job takes the resident state ``key`` from ``before`` fits to ``after``. 0 needs none."""

    key: str
    before: int
    after: int


@dataclass
class House:
    """Where a runner keeps a resident state, with what saves it, and how many fits it has had."""

    key: str = ""
    fits: int = 0
    state: Any = None
    keeper: Any = None


@dataclass(frozen=True, eq=False)
class FitJob:
    """One fit, with batches in place of the algorithm's handles.

    With a ``turn``, the objective's first argument after the context is the runner's house.
    """

    instance: Instance
    states: int
    position: Position
    objective: Callable[..., Any]
    args: tuple[Any, ...]
    turn: Turn | None = None

    @property
    def resident(self) -> bool:
        """Whether it should go to the trainer that ran the trial's earlier such jobs."""
        return self.turn is not None

    def run(self, device: str) -> Any:
        """The objective's result."""
        rng = self.instance.rng("fit", self.position)
        result = self.objective(Context(self.instance.spaces, self.states, rng, device), *self.args)
        if not all(np.isfinite(x).all() for x in (result.loss or 0, *records.arrays_in(result))):
            phase, layer = self.position[:2]
            raise MusikError(f"the {phase} fit at layer {layer} diverged: it gave NaN or infinity")
        return result


Job = Shard | FitJob


class Done(NamedTuple):
    """How a job went. ``error`` is what it raised, and would raise again.

    ``device`` is where it computed: a fit in NumPy alone has ``cpu``, whatever it was offered.
    ``missing`` says that it did not run, since the resident state that it needs is not there.
    """

    value: Any = None
    seconds: float = 0.0
    error: Failure | Expired | None = None
    device: str = "cpu"
    gpu_share: float = 0.0
    missing: bool = False


class Runner:
    """Runs one trial's jobs in this process, and keeps its environments and resident state."""

    def __init__(self, fatal: bool, device: str = "cpu") -> None:
        self._fatal, self.device = fatal, device
        self._simulator: Simulator | None = None
        self.house = House()

    def simulator(self, instance: Instance) -> Simulator:
        """The trial's environments."""
        if self._simulator is None:
            self._simulator = Simulator(instance.source, instance.horizon, instance.seed)
        return self._simulator

    def _gpu_allocations(self) -> int:
        """Torch's count so far. The GPU has been tried, so it is 0 only where none is kept."""
        if self.device == "cpu":
            return 0
        import torch

        return torch.cuda.memory_stats().get("allocation.all.allocated", 0)

    def _fit(self, job: FitJob) -> Done:
        if turn := job.turn:
            if not turn.before:
                self.house = House(turn.key)
            if (self.house.key, self.house.fits) != turn[:2]:
                return Done(missing=True)
            self.house.fits = -1  # A job that fails may leave the state half changed.
            job = replace(job, args=(self.house, *job.args))
        before = self._gpu_allocations()
        value = job.run(self.device)
        if turn:
            self.house.fits = turn.after
        on_device = not before or self._gpu_allocations() > before
        return Done(value, device=self.device if on_device else "cpu")

    def run(self, job: Job, seconds: float) -> Done:
        """Run ``job`` for at most ``seconds``. What it raises becomes its result."""
        began, done = time.perf_counter(), Done()
        try:
            with Clock(seconds, self._fatal).running():
                if isinstance(job, FitJob):
                    done = self._fit(job)
                else:
                    done = done._replace(value=job.run(self.simulator(job.instance)))
        except Expired:
            done = done._replace(error=Expired())
        except (Exception, SystemExit) as error:
            done = done._replace(error=Failure.of(error))
        return done._replace(seconds=time.perf_counter() - began)

    def close(self) -> None:
        """Close the environments, and let go of any resident state."""
        simulator, self._simulator, self.house = self._simulator, None, House()
        if simulator:
            with contextlib.suppress(Exception):  # Its results are in; a failed close changes none.
                simulator.close()


class Site(Protocol):
    """What a backend gives the trial that it runs.

    Attributes:
        runner: The trial's own.
        fatal: Whether the process may be ended, if it is stuck past the time limit.
        report_seconds: The least time between two reports.
    """

    runner: Runner
    fatal: bool
    report_seconds: float

    def run(self, jobs: Sequence[Job], heavy: bool, seconds: float) -> Sequence[Done]:
        """The results of shards, or of fits, in order. If one failed, some may be missing."""

    def host(self) -> tuple[str, float]:
        """The device and GPU share of a learner that computes in the trial's own process.

        If that process should be another, it raises, and the trial starts again there.
        """

    def report(self, news: News, checkpoint: bytes | None) -> None:
        """Tell the driver."""

    def explain(self, failure: Failure) -> Failure:
        """``failure``, with whatever the user needs to know of where it happened."""

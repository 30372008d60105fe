"""A trial in its Ray worker: which jobs it does where it stands, and which it sends out."""

import contextlib
import functools
import pickle
import time
from collections.abc import Sequence
from typing import Any

import ray

from musik.backends.ray import workers
from musik.backends.ray.crew import Crew
from musik.backends.ray.inbox import Report
from musik.errors import Failure
from musik.trial.jobs import Done, FitJob, Job, Runner

_WORTH_SENDING = 0.01  # Seconds of a shard. Sending one takes about a quarter of that.
_WORTH_STARTING = 0.5  # Seconds of such shards that the trial has done alone.


@functools.lru_cache(maxsize=1)
def _crews(sweep: str) -> tuple[Crew, Crew]:
    """Rollout actors and trainers. One trainer outlasts a trial, as torch is slow to import."""

    def warn(text: str) -> None:
        workers.enter(sweep).post.remote(Report("", warning=text))

    return Crew(workers.RolloutActor, sweep, warn), Crew(workers.Trainer, sweep, warn)


class _RaySite:
    """See :class:`~musik.trial.jobs.Site`.

    The trial holds one CPU from start to end. While it waits for a job that it has sent out, the
    first actor computes on that CPU, on the same node. Every other actor holds its own.
    """

    fatal = True
    report_seconds = 3.0

    def __init__(self, sweep: str, key: str, split: bool) -> None:
        self.runner = Runner(self.fatal)
        self._sweep, self._key, self._split, self._inbox = sweep, key, split, workers.enter(sweep)
        self._rollouts, self._trainers = _crews(sweep)
        self._on_own_cpu = {"num_cpus": 0, **workers.on_this_node()}
        self._worth = 0.0
        self._ask(ray.util.get_node_ip_address())

    def _ask(self, starting_on: str | None = None) -> None:
        self._allowed = self._inbox.allowance.remote(self._key, starting_on).future().result()
        self._asked = time.monotonic()

    def _staff(self, crew: Crew, jobs: int) -> None:
        if time.monotonic() - self._asked > 1:
            self._ask()
        allowed, training = self._allowed, crew is self._trainers
        anywhere = workers.elsewhere_than(allowed.refused_nodes)
        count = min(allowed.cores, jobs)
        if training and allowed.gpu_share:
            crew.staff([{"num_cpus": 0, "num_gpus": allowed.gpu_share, **anywhere}] * count)
            return
        first = [self._on_own_cpu] if training or self._split else []
        others = min(max(count - 1, len(crew.members) - len(first)), allowed.cores - 1)
        if training or self._split or self._worth >= _WORTH_STARTING:
            crew.staff(first + [{"num_cpus": 1, **anywhere}] * others)

    def _here(self, job: Job, seconds: float) -> Done:
        done = self.runner.run(job, seconds)
        if not isinstance(job, FitJob) and done.seconds >= _WORTH_SENDING:
            self._worth += done.seconds
        return done

    def run(self, jobs: Sequence[Job], heavy: bool, seconds: float) -> Sequence[Done]:
        fits, here = isinstance(jobs[0], FitJob), functools.partial(self._here, seconds=seconds)
        crew = self._trainers if fits else self._rollouts
        review = functools.partial(self._staff, crew, len(jobs))
        if heavy or self._split:
            return crew.run(jobs, seconds, None, review)
        if fits or len(jobs) == 1:
            return [here(job) for job in jobs]
        return crew.run(jobs, seconds, here, review)

    def report(self, fraction_done: float, checkpoint: bytes | None) -> None:
        self._inbox.post.remote(Report(self._key, fraction_done, checkpoint)).future().result()

    def explain(self, failure: Failure) -> Failure:
        return workers.located(failure, self._sweep)

    def close(self) -> None:
        self._rollouts.staff([])
        self._trainers.staff(
            [m.options for m in self._trainers.members if m.options == self._on_own_cpu]
        )


# Ray's retry would start from the checkpoints of the first attempt, so the driver sends it again.
@ray.remote(num_cpus=1, max_retries=0)
def trial(sweep: str, key: str, split: bool, work: bytes) -> Any:
    """Run a trial. ``work`` is unpickled only once the user's code is in place."""
    with contextlib.closing(_RaySite(sweep, key, split)) as site:
        return pickle.loads(work)(site)

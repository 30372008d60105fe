"""What runs inside Ray's worker processes: rollout actors and trainer tasks."""

import io
import os
import pickle
from collections.abc import Sequence
from typing import Any

import ray
from threadpoolctl import threadpool_limits

from musik.learning.batch import Batch
from musik.learning.policies import Rule
from musik.runtime import user_code
from musik.runtime.jobs import Done, FitJob, Simulators, attempt
from musik.runtime.resident import Residents, StretchJob

REAL_HOME = "MUSIK_REAL_HOME"
_prepared: set[str] = set()


def _prepare(code: list[Any]) -> None:
    """Once for each worker and sweep. ``code`` holds a reference to the user's modules."""
    if code[0].hex() not in _prepared:
        if REAL_HOME in os.environ:
            os.environ["HOME"] = os.environ[REAL_HOME]
        threadpool_limits(1)
        user_code.install(ray.get(code[0]))
        _prepared.add(code[0].hex())


class _Unpickler(pickle.Unpickler):
    rules: dict[int, Rule]

    def persistent_load(self, number: int) -> Rule:
        return self.rules[number]


# Actors reserve no CPU, or they would hold every core while fits waited. The pool gives each core
# either a rollout or a fit at any moment, and it replaces lost actors and retries jobs itself.
@ray.remote(num_cpus=0)
class RolloutActor:
    """Keeps environments, each layer's weights and any resident trial between jobs."""

    def __init__(self, code: list[Any]) -> None:
        _prepare(code)
        self._simulators, self._residents = Simulators(), Residents()
        self._rules: dict[int, Rule] = {}

    def ready(self) -> None:
        """Returns once the actor has started."""

    @ray.method(num_returns=2)
    def run(
        self, trial: str, job: bytes, new_rules: dict[int, Rule], stale: Sequence[int | str]
    ) -> tuple[Done, Batch | None]:
        """Run a pickled job that names its rules by number. ``stale`` rules and trials are dropped.

        The batch is returned apart, so that the driver can pass it on without reading it.
        """
        for key in stale:
            if isinstance(key, str):
                self._simulators.release(key)
            else:
                self._rules.pop(key, None)
        self._rules |= new_rules
        unpickler = _Unpickler(io.BytesIO(job))
        unpickler.rules = self._rules
        done = attempt(lambda: self._run(trial, unpickler.load()))
        return done._replace(part=None), done.part

    def _run(self, trial: str, job: Any) -> Done:
        runner = self._residents if isinstance(job, StretchJob) else self._simulators
        return runner.run(trial, job)


def _device() -> tuple[str, float]:
    """From the resources assigned, since a task without a GPU share may still see a GPU."""
    share = ray.get_runtime_context().get_assigned_resources().get("GPU", 0.0)
    if not share:
        return "cpu", 0.0
    import torch

    return "cuda" if torch.cuda.is_available() else "cpu", share


# max_calls=0 keeps a worker, and its CUDA context, alive from one GPU fit to the next.
@ray.remote(max_calls=0, max_retries=0)
def train(code: list[Any], job: FitJob, *parts: Batch) -> Done:
    """Run one fit. Ray brings ``parts`` here straight from the actors that made them."""
    _prepare(code)
    device, share = _device()
    return attempt(lambda: job.run(parts, device))._replace(gpu_share=share)

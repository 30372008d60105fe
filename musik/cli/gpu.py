"""``musik check --gpu``: each kind of fit on the GPU, beside the same fit on one core."""

import dataclasses
import math
import statistics
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from musik import records
from musik.backends import gpus
from musik.errors import Failure, InputError
from musik.sweep.api import sweep_spec
from musik.sweep.expansion.expand import expand
from musik.trial.jobs import Done, FitJob, Job, Runner
from musik.trial.progress import News
from musik.trial.run import run

# Small trials that between them make every kind of fit that can use a GPU.
_SMALL = {"horizons": 3, "seeds": 1, "episodes": 1500, "backend": "local"}
# Without the other proposals, a decoder and its loss come from the device's own work.
_DESCENT = {"gradient": "always", "search_steps": 60, "clustering": False, "warm_starts": False}
TRIALS: dict[str, dict[str, Any]] = {
    "musik-comp paper": {
        "preset": "paper",
        "episodes": 9000,
        "set": {"updates": 48, "learning_rate": 0.01},
    },
    "musik-comp mlp": {"set": _DESCENT | {"decoder": "mlp", "restarts": 1}},
    "musik-comp cnn": {
        "horizons": 2,
        "episodes": 400,
        "env_args": {"observations": "image"},
        "set": _DESCENT | {"decoder": "cnn", "restarts": 1, "search_batch_size": 32},
    },
    "musik": {"algorithms": "musik", "set": _DESCENT},
    "homer paper": {"algorithms": "homer", "preset": "paper", "set": _DESCENT},
    "briee": {"algorithms": "briee", "episodes": 450},
}
# A GPU draws other minibatches than a CPU, so its loss is held to what other seeds give on the CPU.
# A normal draw lies three ranges from the middle of five others less than once in 200 times.
_SEEDS, _RANGES = 5, 3.0
_ROUNDING = 2**-8  # Of the loss: the precision of bfloat16.
_LEAST_LOSS = 0.1  # A loss near zero is compared as if it were this large.


class _Recorder:
    """A :class:`~musik.trial.jobs.Site` that keeps the longest heavy fit of each objective."""

    fatal, report_seconds = False, math.inf

    def __init__(self) -> None:
        self.runner = Runner(self.fatal)
        self.fits: dict[str, tuple[float, FitJob]] = {}

    def run(self, jobs: Sequence[Job], heavy: bool, seconds: float) -> Sequence[Done]:
        dones = [self.runner.run(job, seconds) for job in jobs]
        for job, done in zip(jobs, dones, strict=True):
            if heavy and isinstance(job, FitJob):
                name = job.objective.__name__.removeprefix("fit_").replace("_", " ")
                if done.seconds > self.fits.get(name, (0.0,))[0]:
                    self.fits[name] = done.seconds, job
        return dones

    def host(self) -> tuple[str, float]:
        return "cpu", 0.0

    def report(self, news: News, checkpoint: bytes | None) -> None:
        """Nobody is waiting for it."""

    def explain(self, failure: Failure) -> Failure:
        return failure


class _Line(NamedTuple):
    text: str
    passed: bool


def _fits(options: dict[str, Any]) -> dict[str, FitJob]:
    spec, site = sweep_spec(_SMALL, options), _Recorder()
    (trial,) = expand(spec)
    if failure := run(trial.setup(spec.execution), site, None).failure:
        raise failure
    return {name: job for name, (_, job) in site.fits.items()}


def _run(job: FitJob, device: str) -> Done:
    done = Runner(fatal=False, device=device).run(job, math.inf)
    if done.error is not None:
        raise done.error
    if done.device != device:
        raise Failure("it made no use of the GPU")
    return done


def _compare(job: FitJob, device: str) -> _Line:
    first, again = _run(job, device), _run(job, device)  # The first also loads the kernels.
    reseeded = (dataclasses.replace(job, position=(*job.position, n)) for n in range(1, _SEEDS))
    on_cpu = [_run(each, "cpu") for each in (job, *reseeded)]
    losses, loss = [done.value.loss for done in on_cpu], again.value.loss
    usual = statistics.median(losses)
    allowed = _RANGES * (max(losses) - min(losses)) + _ROUNDING * max(abs(usual), _LEAST_LOSS)
    agrees = abs(loss - usual) <= allowed
    one, other = ([a.tobytes() for a in records.arrays_in(d.value)] for d in (first, again))
    seconds = statistics.median(done.seconds for done in on_cpu)
    return _Line(
        f"{usual:>10.4g}{loss:>10.4g}{allowed:>9.2g}{'yes' if agrees else 'NO':>8}"
        f"{'yes' if one == other else 'no':>9}{seconds:>8.3f}{again.seconds:>8.3f}"
        f"{seconds / again.seconds:>9.1f}x",
        agrees,
    )


def _lines(device: str) -> Iterator[_Line]:
    for trial, options in TRIALS.items():
        for name, job in _fits(options).items():
            try:
                line = _compare(job, device)
            except Failure as failure:
                line = _Line(f"  FAILED: {failure}", False)
            yield line._replace(text=f"{f'{trial}: {name}':<32}{line.text}")


def check_gpu() -> int:
    """Print a line for each kind of fit. The status is 1 if one fails or disagrees on the GPU."""
    if problem := gpus.problem():
        raise InputError(f"gpu: none can be used here: {gpus.driverless() or problem}")
    import torch

    print(f"{torch.cuda.get_device_name()}, with torch {torch.__version__}, beside one CPU core")
    print(
        f"{'fit':<32}{'CPU loss':>10}{'GPU loss':>10}{'allowed':>9}{'agrees':>8}{'repeats':>9}"
        f"{'CPU s':>8}{'GPU s':>8}{'speed-up':>10}"
    )
    verdicts = []
    with threadpool_limits(1):
        for line in _lines("cuda"):
            print(line.text, flush=True)
            verdicts.append(line.passed)
    print(
        f"{sum(verdicts)} of {len(verdicts)} fits agree with the CPU. "
        "Where the speed-up is below 1, sweep with --gpu-share 0."
    )
    return int(not all(verdicts))

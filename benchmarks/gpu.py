"""Each network fit's speed on the GPU over one core, and how busy musik-deep keeps the GPU.

The trials run in this process, so that a first run can load the kernels before one is timed.
"""

import collections
import statistics
import sys
import time

import torch
from threadpoolctl import threadpool_limits

from musik.algorithms import ALGORITHMS
from musik.backends import gpus
from musik.cli import gpu
from musik.sweep.api import sweep_spec
from musik.sweep.expansion.expand import expand
from musik.trial.jobs import FitJob
from musik.trial.run import run

PICTURES = {"env": "maze", "horizons": 30, "episodes": 40}  # 56 by 56 pixels, in colour.
DEEP = PICTURES | {"algorithms": "musik-deep"}
TRIALS = gpu.TRIALS | {
    "musik-online cnn": PICTURES | {"algorithms": "musik-online", "set": {"encoder": "cnn"}},
    "musik-deep vectors": {"algorithms": "musik-deep", "horizons": 10, "episodes": 200},
    "musik-deep pictures": DEEP,
    "musik-deep, no objective": DEEP | {"set": {"objective": "none"}},
}
TRIALS |= {
    name: PICTURES | {"algorithms": name, "set": {"n_steps": 256} if "ppo" in name else {}}
    for name, algorithm in ALGORITHMS.items()
    if algorithm.extra
}


class Timed(gpu._Recorder):
    """Gives heavy fits ``device``, and keeps the seconds of each, by its phase."""

    def __init__(self, device: str) -> None:
        super().__init__()
        self.device, self.seconds = device, collections.defaultdict(list)

    def run(self, jobs, heavy, seconds):
        self.runner.device = self.device if heavy else "cpu"
        dones = [self.runner.run(job, seconds) for job in jobs]
        for job, done in zip(jobs, dones, strict=True):
            if heavy and isinstance(job, FitJob):  # It has read its result, so the GPU is done.
                self.seconds[job.position[0]].append(done.seconds)
        return dones

    def host(self):
        return self.device, 0.0


def timed(options: dict, device: str) -> dict[str, float]:
    """The mean seconds of a fit in each phase, and those of the whole trial."""
    spec, site = sweep_spec(gpu._SMALL, options), Timed(device)
    (trial,) = expand(spec)
    start = time.perf_counter()
    if failure := run(trial.setup(spec.execution), site, None).failure:
        raise failure
    fits = {f"{phase} fit": statistics.mean(each) for phase, each in site.seconds.items()}
    return fits | {"whole trial": time.perf_counter() - start}


def busy_seconds(options: dict) -> float:
    """The time that the GPU spends on a trial's kernels and copies."""
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CUDA]) as profile:
        timed(options, "cuda")
    on_gpu = (x for x in profile.events() if x.device_type == torch.autograd.DeviceType.CUDA)
    return sum(event.time_range.elapsed_us() for event in on_gpu) / 1e6


def main() -> None:
    if not torch.cuda.is_available():
        print("There is no CUDA device, so the GPU benchmark is skipped.")
        return
    if problem := gpus.problem():
        sys.exit(problem)
    print(f"{torch.cuda.get_device_name()}, with torch {torch.__version__}, beside one CPU core")
    print(f"{'':<40}{'CPU s':>9}{'GPU s':>9}{'speed-up':>10}")
    with threadpool_limits(1):
        for name, options in TRIALS.items():
            timed(options, "cuda")
            on_gpu, on_cpu = timed(options, "cuda"), timed(options, "cpu")
            for part in filter(on_gpu.__contains__, on_cpu):
                cpu, cuda = on_cpu[part], on_gpu[part]
                print(
                    f"{f'{name}: {part}':<40}{cpu:>9.3f}{cuda:>9.3f}{cpu / cuda:>9.1f}x", flush=True
                )
        busy, whole = busy_seconds(DEEP), timed(DEEP, "cuda")["whole trial"]
    print(f"musik-deep on pictures keeps the GPU busy for {busy / whole:.0%} of its trial")


if __name__ == "__main__":
    main()

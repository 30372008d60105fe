"""GPUs that work, fail or are only listed. None is real: see standins/sitecustomize.py."""

import dataclasses
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch
from clusters import NETWORKS, standin
from inprocess import Here
from standins.sitecustomize import count_allocations
from support import assert_same_results, until

from musik.backends import gpus
from musik.cli import gpu
from musik.trial.jobs import FitJob

TOO_OLD = "The NVIDIA driver on your system is too old (found version 12020)"
NO_KERNELS = "no kernel image is available for execution on the device"
without_cuda = pytest.mark.skipif(torch.backends.cuda.is_built(), reason="needs a CPU build")


def placed(out):
    layers = pd.read_parquet(f"{out}/layers")
    return set(zip(layers["device"], layers["gpu_share"], strict=True))


def fits_on_gpus():
    """The process and the GPU of each."""
    log = Path("fits")
    return [tuple(line.split()) for line in log.read_text().splitlines()] if log.exists() else []


@pytest.mark.system
@pytest.mark.ray
@without_cuda
def test_a_gpu_that_is_only_listed_is_named_once_and_never_waited_for(site, drivers, cli):
    site.add(num_cpus=1)
    gpu_node = site.add(num_cpus=0, num_gpus=1)
    driver = site.start(drivers, f"{NETWORKS} --out out")

    def watch():
        assert not site.workers(gpu_node, "Trainer")
        return driver.process.poll() is not None

    until(watch)
    assert driver.finish(0).count("is built for CPUs only") == 1
    assert placed("out") == {("cpu", 0)}


@pytest.mark.ray
@pytest.mark.system
@pytest.mark.parametrize(("kind", "cause"), [("old-driver", TOO_OLD), ("no-kernels", NO_KERNELS)])
def test_a_cuda_build_that_cannot_run_a_kernel_is_named_first(site, drivers, cli, kind, cause):
    site.add(standin(gpus=kind), num_cpus=1, num_gpus=1)
    output = site.start(drivers, f"{NETWORKS} --gpu-share 0.5 --out out").finish(0)
    assert cause in output.splitlines()[0]
    assert output.count("torch cannot use CUDA") == 1
    assert placed("out") == {("cpu", 0.5)}


@pytest.mark.ray
@pytest.mark.system
def test_a_required_share_is_held_only_for_a_fit_on_a_gpu_that_works(site, drivers, cli, tmp_path):
    cores = site.add(num_cpus=2)
    mixed = site.add(standin(gpus="no-kernels,works", folder=tmp_path), num_cpus=0, num_gpus=2)
    sweep = f"{NETWORKS} --env worlds:faulty --states 3 --env-arg switches={tmp_path}"
    Path("busy").touch()
    driver = site.start(drivers, f"{sweep} --gpu-share 1 --out out")
    driver.wait_for(lambda: fits_on_gpus() and site.demand("GPU"))  # The other trial waits.

    # Whichever trial has the share stops in its next rollout, and the other one gets it.
    for hang in ("hang-1", "hang-2"):
        Path(hang).touch()
    Path("busy").unlink()
    driver.wait_for(lambda: len(fits_on_gpus()) == 2)
    assert not site.workers(cores, "Trainer") + site.workers(mixed, "RolloutActor")
    for hang in ("hang-1", "hang-2"):
        Path(hang).unlink()
    output = driver.finish(0)
    assert NO_KERNELS in output.partition("[1/")[0]  # Before any trial ends.
    assert "on GPU 0 of node" in output
    assert output.count("torch cannot use CUDA") == 1
    assert placed("out") == {("cuda", 1)}
    ((_, device),) = set(fits_on_gpus())  # One process, and so one start of CUDA, served both.
    assert device == "1"
    assert until(lambda: not site.workers(mixed, "Trainer"), 30)
    cli(f"{sweep} --backend local --out clean")
    assert_same_results("out", "clean")


@pytest.mark.ray
@pytest.mark.system
@without_cuda
def test_heavy_fits_take_gpu_shares_and_a_trainer_keeps_its_gpu(site, drivers, cli):
    cores, gpu_node = site.add(num_cpus=2), site.add(num_cpus=0, num_gpus=2)
    sweep = f"{NETWORKS} --preset paper,tuned --set decoder=worlds:noting_gpus --set search_steps=2"
    driver, trainers = site.start(drivers, f"{sweep} --seeds 1 --gpu-share 1 --out out"), set()

    def watch():
        trainers.update(process.pid for process in site.workers(gpu_node, "Trainer"))
        assert not site.workers(cores, "Trainer") + site.workers(gpu_node, "RolloutActor")
        return driver.process.poll() is not None

    until(watch)
    output, layers = driver.finish(0), pd.read_parquet("out/layers")
    assert set(layers.query("preset == 'paper'")["gpu_share"]) == {1}
    seen = {tuple(line.split(" ")) for line in Path("gpus.log").read_text().splitlines()}
    held = [device for pid, device in seen if int(pid) in trainers]
    assert len(held) == len(set(held)) > 0
    assert len(trainers) == 2
    assert set(held) <= {"0", "1"}
    assert "torch cannot use CUDA" in output
    cli(f"{sweep} --seeds 1 --backend local --out clean")
    assert_same_results("out", "clean")


@pytest.mark.ray
@pytest.mark.system
def test_by_default_a_fit_takes_its_own_core_when_the_gpu_is_busy_or_fails(
    site, drivers, cli, tmp_path
):
    site.add(num_cpus=2)
    site.add(standin(gpus="works", folder=tmp_path), num_cpus=0, num_gpus=1)
    # With one share to a GPU, two trials are already too many.
    Path("one_share.py").write_text(
        "import sys\nfrom musik.backends import options\noptions.DEFAULT_GPU_SHARE = 1.0\n"
        "from musik.cli import main\nsys.exit(main())"
    )
    sweep = f"{NETWORKS} --seeds 1-8 --env worlds:faulty --states 3 --env-arg switches={tmp_path}"
    for switch in ("busy", "slow"):
        Path(switch).touch()
    driver = site.start(drivers, f"one_share.py {sweep} --out out")
    driver.wait_for(fits_on_gpus)
    Path("slow").unlink()
    driver.wait_for(lambda: "[7/8]" in driver.output)
    assert len(fits_on_gpus()) == 1
    assert site.demand("GPU") == 0
    Path("full").touch()
    Path("busy").unlink()
    assert driver.finish(0).count("was redone on a core: RuntimeError: CUDA out of memory") == 1
    assert placed("out") == {("cpu", 0)}
    cli(f"{sweep} --backend local --out clean")
    assert_same_results("out", "clean")


def test_a_layer_records_a_gpu_that_any_of_its_fits_used(in_process, cli, monkeypatch):
    run, layers = Here.run, set()

    def first_on_a_gpu(site, jobs, heavy, seconds):
        dones = run(site, jobs, heavy, seconds)
        if not isinstance(jobs[0], FitJob) or jobs[0].position[:2] in layers:
            return dones
        layers.add(jobs[0].position[:2])
        return [done._replace(device="cuda", gpu_share=0.25) for done in dones]

    monkeypatch.setattr(Here, "run", first_on_a_gpu)
    assert cli("run --algorithm musik --horizon 4 --episodes 900 --out out").status == 0
    assert placed("out") == {("cuda", 0.25)}


@pytest.mark.parametrize(
    ("vendor", "kind", "driver", "named"),
    [
        ("0x10de", "0x030200", None, True),
        ("0x10de", "0x030000", "nouveau", True),
        ("0x10de", "0x030200", "nvidia", False),
        ("0x10de", "0x040300", "snd_hda_intel", False),
        ("0x8086", "0x030000", "i915", False),
    ],
)
def test_a_card_without_its_driver_is_named(tmp_path, vendor, kind, driver, named):
    (card := tmp_path / "0000:3b:00.0").mkdir()
    (card / "vendor").write_text(f"{vendor}\n")
    (card / "class").write_text(f"{kind}\n")
    if driver:
        (card / "driver").symlink_to(f"../drivers/{driver}")
    assert bool(gpus.driverless(tmp_path)) == named


def test_a_mac_is_not_told_to_install_cuda(monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    working, problem, _ = gpus.survey(1)
    assert working == 0
    assert "macOS" in problem
    assert "install" not in problem


@without_cuda
def test_the_gpu_check_says_why_there_is_no_gpu(cli):
    result = cli("check --gpu")
    assert result.status == 2
    assert "built for CPUs only" in result.err


@pytest.fixture
def device(monkeypatch):
    """A GPU that computes as the CPU does, and then passes its result through ``device.does``."""
    run = FitJob.run

    def run_on(job, device):
        return (run_on.does if device == "cuda" else lambda result: result)(run(job, "cpu"))

    run_on.does = lambda result: result
    monkeypatch.setattr(FitJob, "run", run_on)
    count_allocations(torch, monkeypatch.setattr)
    monkeypatch.setattr(gpus, "problem", lambda: None)
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda: "A stand-in")
    return run_on


@pytest.mark.parametrize(
    ("does", "status", "verdict"),
    [
        (lambda result: result, 0, " yes "),
        (lambda result: dataclasses.replace(result, loss=result.loss + 1), 1, " NO "),
        (lambda result: 1 / 0, 1, "FAILED: ZeroDivisionError"),
    ],
)
def test_the_gpu_check_tells_a_sound_device_from_a_faulty_one(
    cli, monkeypatch, device, does, status, verdict
):
    monkeypatch.setattr(gpu, "TRIALS", {"briee": gpu.TRIALS["briee"]})
    device.does = does
    result = cli("check --gpu")
    assert result.status == status
    assert verdict in result.out.splitlines()[2]


def test_the_gpu_check_fails_a_fit_that_leaves_the_gpu_idle(cli, monkeypatch, device):
    monkeypatch.setattr(gpu, "TRIALS", {"briee": gpu.TRIALS["briee"]})
    monkeypatch.setattr(torch.cuda, "memory_stats", torch.cuda.memory_stats().copy)
    result = cli("check --gpu")
    assert result.status == 1
    assert "FAILED: it made no use of the GPU" in result.out


OWN = """
import numpy, torch
def act(weights, observations, layer, rng): return rng.integers(2, size=len(observations))
def in_numpy(rng, device): return {"w": numpy.ones(2)}
def in_torch(rng, device): return {"w": torch.tensor([1.0]).numpy()}
def cpu(lab): return act, lab.fit(in_numpy)
def cuda(lab): return act, lab.fit(in_torch)
"""


@pytest.mark.parametrize("used", ["cpu", "cuda"])
def test_a_fit_that_is_offered_a_gpu_records_the_device_that_it_used(
    in_process, cli, monkeypatch, device, used
):
    monkeypatch.setattr(Here, "device", "cuda")
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delitem(sys.modules, "offered", raising=False)
    Path("offered.py").write_text(OWN)
    assert cli(f"run --horizon 2 --episodes 9 --algorithm offered:{used} --out out").status == 0
    assert placed("out") == {(used, 0)}


@pytest.mark.slow
def test_the_gpu_check_reaches_a_fit_of_each_trial(cli, device):
    result = cli("check --gpu")
    assert result.status == 0
    assert {line.partition(":")[0] for line in result.out.splitlines()[2:-1]} == set(gpu.TRIALS)

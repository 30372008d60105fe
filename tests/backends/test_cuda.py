"""On a real GPU. `make test-gpu` runs these, and docs/gpu.md says what each shows."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from support import FITS, LEARNERS, assert_same_results

import musik
from musik.cli import gpu

pytestmark = pytest.mark.gpu
TRIALS = {name: {"horizon": 3, "episodes": 400} | each for name, each in FITS.items()} | LEARNERS
ACT = """
import sys, musik, numpy
policy = musik.load_policy("one")
policy.rng = numpy.random.default_rng(0)
numpy.save(sys.argv[1], policy.act(numpy.load("seen.npy"), 0))
"""


@pytest.fixture(autouse=True)
def device():
    """Asked here and not at import, as a process that has asked cannot fork safely."""
    if not torch.cuda.is_available():
        pytest.skip("there is no CUDA device")


def placed(folder):
    """Fits in NumPy alone stay on a core."""
    layers = musik.load_layers(folder).query("device != 'cpu'")
    return set(zip(layers["device"], layers["gpu_share"], strict=True))


def losses(out, **options):
    assert musik.run_trial(out=out, **options)["error"] is None
    metrics = musik.load_metrics(out)
    return metrics[metrics["name"].str.startswith("loss/")].groupby("name")["value"].mean()


@pytest.mark.parametrize("name", TRIALS)
def test_each_fit_uses_cuda_two_runs_agree_and_the_policy_acts_without_a_gpu(name):
    one, other = (losses(out, **TRIALS[name]) for out in ("one", "other"))
    assert placed("one") == {("cuda", 1)}
    assert_same_results("one", "other")
    assert len(one) and one.equals(other)

    env, args = TRIALS[name].get("env", "comblock"), TRIALS[name].get("env_args", {})
    envs = musik.envs.make(env, num_envs=32, horizon=TRIALS[name]["horizon"], seed=1, **args)
    np.save("seen.npy", envs.reset(seed=0)[0])
    for file, hidden in ("with.npy", {}), ("without.npy", {"CUDA_VISIBLE_DEVICES": ""}):
        subprocess.run([sys.executable, "-c", ACT, file], env=os.environ | hidden, check=True)
    assert np.load("without.npy").shape == (32,)
    assert np.array_equal(np.load("with.npy"), np.load("without.npy"))


def test_each_fit_of_the_published_methods_agrees_with_the_cpu(cli):
    result = cli("check --gpu")
    assert result.status == 0, result.out


@pytest.mark.parametrize("name", LEARNERS)
def test_each_learners_losses_agree_with_the_cpu(name):
    """By the tolerance of `musik check --gpu`, since a GPU draws other random numbers."""
    seeds = range(1, 1 + gpu._SEEDS)
    on_cpu = pd.DataFrame(losses(f"cpu-{n}", seed=n, gpu_share=0, **LEARNERS[name]) for n in seeds)
    on_gpu, usual = losses("gpu", **LEARNERS[name]), on_cpu.median()
    rounding = gpu._ROUNDING * usual.abs().clip(lower=gpu._LEAST_LOSS)
    allowed = gpu._RANGES * (on_cpu.max() - on_cpu.min()) + rounding
    assert len(on_gpu) and placed("cpu-1") == set()
    assert (on_gpu - usual).abs().le(allowed).all(), f"{on_gpu}\nbeside\n{on_cpu}"


@pytest.mark.ray
def test_the_paper_preset_learns_on_a_share_of_one():
    assert musik.run_trial(5, 16_000, preset="paper", backend="ray", out="out")["solved"]
    assert placed("out") == {("cuda", 0.25)}

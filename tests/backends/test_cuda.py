"""On a real GPU. `make test-gpu` runs these."""

import numpy as np
import pytest
import torch
from support import FITS, assert_same_results

import musik

pytestmark = [
    pytest.mark.gpu,
    pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device"),
]


def placed(folder):
    """Fits in NumPy alone stay on a core."""
    layers = musik.load_layers(folder).query("device != 'cpu'")
    return set(zip(layers["device"], layers["gpu_share"], strict=True))


@pytest.mark.parametrize("name", FITS)
def test_each_fit_uses_cuda_and_two_runs_agree(name):
    for out in "one", "other":
        assert musik.run_trial(3, 400, out=out, **FITS[name])["error"] is None
    assert placed("one") == {("cuda", 1)}
    assert_same_results("one", "other")


def test_each_fit_agrees_with_the_cpu(cli):
    result = cli("check --gpu")
    assert result.status == 0, result.out


def test_a_policy_that_was_trained_there_acts_without_a_gpu(drivers, tmp_path):
    musik.run_trial(3, 400, out=tmp_path / "out", **FITS["networks"])
    (script := tmp_path / "act.py").write_text(
        "import musik, numpy\nprint(musik.load_policy('out').act(numpy.eye(8), 0))"
    )
    said = drivers.start("", script, CUDA_VISIBLE_DEVICES="").finish(0)
    assert str(musik.load_policy(tmp_path / "out").act(np.eye(8), 0)) in said


@pytest.mark.ray
def test_the_paper_preset_learns_on_a_share_of_one():
    assert musik.run_trial(5, 16_000, preset="paper", backend="ray", out="out")["solved"]
    assert placed("out") == {("cuda", 0.25)}

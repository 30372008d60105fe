"""Whole learners keep to their device. It is a stand-in: see pretend_cuda.py."""

import pytest
import torch
from inprocess import Here
from pretend_cuda import PretendCuda
from support import FITS, LEARNERS

import musik

TRIALS = {name: {"horizon": 2, "episodes": 200} | each for name, each in FITS.items()} | LEARNERS


@pytest.fixture
def device(in_process, monkeypatch):
    def run(site, jobs, heavy, seconds):
        site.runner.device = "cuda" if heavy else "cpu"
        return [site.runner.run(job, seconds) for job in jobs]

    monkeypatch.setattr(Here, "run", run)
    monkeypatch.setattr(Here, "host", lambda _: ("cuda", 1.0))
    monkeypatch.setattr(torch, "use_deterministic_algorithms", lambda *_, **__: None)
    with PretendCuda(monkeypatch.setattr) as pretended:
        yield pretended


def test_the_stand_in_refuses_what_cuda_does(device):
    layer, here = torch.nn.Linear(2, 2).to("cuda"), torch.ones(3, 2)
    there = layer(here.to("cuda")).detach()
    assert (there.device.type, here.device.type) == ("cuda", "cpu")
    assert there[torch.arange(2)].cpu().numpy().shape == (2, 2)
    with pytest.raises(AssertionError, match="mixes devices"):
        layer(here)
    with pytest.raises(AssertionError, match="indexed from the GPU"):
        here[there[:, 0] > 0]
    with pytest.raises(TypeError, match="to NumPy"):
        there.numpy()


@pytest.mark.slow
@pytest.mark.parametrize("name", TRIALS)
def test_a_learner_keeps_to_its_device(device, name):
    assert musik.run_trial(**TRIALS[name], out="out")["error"] is None
    assert device.computed > 100
    assert "cuda" in set(musik.load_layers("out")["device"])

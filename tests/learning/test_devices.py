"""Every torch fit on another device: the meta device, which needs no GPU."""

import numpy as np
import pytest
import torch
from support import FITS
from torch.utils import _pytree
from torch.utils._python_dispatch import TorchDispatchMode

import musik
from musik.learning.kernels import tensors
from musik.trial.jobs import FitJob


class OneDevice(TorchDispatchMode):
    """Refuses what CUDA refuses and the meta device lets through."""

    def __init__(self):
        super().__init__()
        self.computed = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        leaves = _pytree.tree_leaves((args, kwargs))
        devices = {x.device.type for x in leaves if isinstance(x, torch.Tensor) and x.ndim}
        assert len(devices) < 2, f"{function} mixes devices"
        self.computed += devices == {"meta"}
        return function(*args, **(kwargs or {}))


def fit_on(monkeypatch, device):
    run = FitJob.run
    monkeypatch.setattr(FitJob, "run", lambda job, _: run(job, device))


@pytest.fixture
def uploads(in_process, monkeypatch):
    """Fits run on the meta device, and read back made-up numbers, as it holds none."""
    upload, download, rng, sizes = tensors.upload, tensors.download, np.random.default_rng(0), []

    def made_up(tensor):
        return download(torch.tensor(rng.random(tensor.shape), dtype=tensor.dtype))

    def counted(array, device):
        sizes.extend([array.size] * (device == "meta"))
        return upload(array, device)

    fit_on(monkeypatch, "meta")
    monkeypatch.setattr(tensors, "download", made_up)
    monkeypatch.setattr(tensors, "upload", counted)
    return sizes


def test_the_check_catches_a_mix_up():
    with OneDevice(), pytest.raises(AssertionError, match="mixes devices"):
        torch.ones(3, device="meta").index_select(0, torch.arange(2))


@pytest.mark.slow_except("networks", "kinematics", "contrast", "minimax")
@pytest.mark.parametrize("name", FITS)
def test_fits_keep_to_their_device(uploads, name):
    with OneDevice() as check:
        row = musik.run_trial(2, 200, **FITS[name])
    assert row["error"] is None
    assert check.computed > 100


@pytest.mark.slow_except("updates", "round_steps")
@pytest.mark.parametrize(
    ("options", "key"),
    [
        ({"preset": "paper", "set": {"planner_updates": 2}}, "updates"),
        ({"algorithm": "homer", "set": {"gradient": "always"}}, "search_steps"),
        ({"algorithm": "briee"}, "round_steps"),
    ],
)
def test_data_moves_once_a_fit_however_many_steps_it_takes(uploads, options, key):
    counts = []
    for steps in (2, 6):
        changes = options.get("set", {}) | {key: steps}
        assert musik.run_trial(2, 200, **options | {"set": changes})["error"] is None
        counts.append(len(uploads) - sum(counts))
    assert counts[0] == counts[1] > 0

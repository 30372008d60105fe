"""The boundary between NumPy and torch. Data crosses it once a fit, and weights cross it back."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from musik.learning.batch import Context


def upload(array: np.ndarray, device: str) -> torch.Tensor:
    """A copy on ``device`` (arrays from the object store are read-only); floats become float32."""
    dtype = torch.float32 if array.dtype.kind == "f" else None
    return torch.tensor(np.ascontiguousarray(array), dtype=dtype, device=device)


def download(tensor: torch.Tensor) -> np.ndarray:
    """A NumPy copy, which a driver without a GPU can read."""
    return tensor.detach().cpu().numpy().copy()


@contextmanager
def one_thread() -> Iterator[None]:
    """Sums then do not depend on the number of cores, and workers do not fight over them."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


@contextmanager
def session(context: Context) -> Iterator[None]:
    """Torch as a fit needs it: one thread, gradients on, and seeded from the fit's generator."""
    devices = [torch.cuda.current_device()] if context.device == "cuda" else []
    with one_thread(), torch.random.fork_rng(devices=devices), torch.enable_grad():
        torch.manual_seed(int(context.rng.integers(2**62)))
        yield


def adam(parameters: Iterable[Any], rate: float, device: str) -> torch.optim.Adam:
    """Adam with its default moments, in one kernel where torch has one."""
    return torch.optim.Adam(parameters, lr=rate, fused=device in ("cpu", "cuda"))


def compute_type(precision: str, device: str) -> torch.dtype:
    """bfloat16 when asked for or, under ``auto``, when the hardware multiplies it natively."""
    if precision != "auto":
        return torch.bfloat16 if precision == "bfloat16" else torch.float32
    if device == "cuda":
        native = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        native = getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()
    return torch.bfloat16 if native else torch.float32


def tanh(tensor: torch.Tensor) -> torch.Tensor:
    """tanh through the sigmoid, whose CPU kernel is several times faster."""
    return 2 * torch.sigmoid(2 * tensor) - 1

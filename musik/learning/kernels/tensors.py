"""The boundary between NumPy and torch. Data crosses it once a fit, and weights cross it back."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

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


def weights_of(module: torch.nn.Module) -> dict[str, np.ndarray]:
    """Its parameters and buffers, as arrays that need no GPU."""
    return {name: download(value) for name, value in module.state_dict().items()}


def load_weights(module: torch.nn.Module, weights: Mapping[str, np.ndarray]) -> None:
    """Put back what :func:`weights_of` gave."""
    module.load_state_dict({name: torch.tensor(value) for name, value in weights.items()})


@contextmanager
def one_thread() -> Iterator[None]:
    """Sums then do not depend on the number of cores, and workers do not fight over them."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def prepare_cuda() -> None:
    """Call before a process's first kernel: cuBLAS reads this once, and repeats only with it."""
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")


@contextmanager
def session(context: Context) -> Iterator[None]:
    """Torch as a fit needs it: one thread, gradients on, and seeded from the fit's generator.

    On CUDA it also asks for deterministic kernels. An operation that has none warns, and runs.
    """
    devices = []
    if context.device == "cuda":
        prepare_cuda()
        torch.use_deterministic_algorithms(True, warn_only=True)
        torch.backends.cudnn.benchmark = False
        devices = [torch.cuda.current_device()]
    with one_thread(), torch.random.fork_rng(devices=devices), torch.enable_grad():
        torch.manual_seed(int(context.rng.integers(2**62)))
        yield


class Optimiser:
    """A rule that updates ``parameters`` in place."""

    def __init__(self, parameters: Sequence[torch.Tensor]) -> None:
        self._parameters = list(parameters)

    def step(self, gradients: Sequence[torch.Tensor | None]) -> None:
        """One update, from a gradient for each parameter."""
        raise NotImplementedError

    def minimise(self, loss: torch.Tensor) -> None:
        """One update, from autograd's gradients of ``loss``."""
        self.step(torch.autograd.grad(loss, self._parameters, allow_unused=True))


class Adam(Optimiser):
    """Adam with torch's default moments. ``rates`` and ``decays`` (L2) may differ by parameter.

    The rates grow in proportion to the steps, for the first ``warm_up``.

    ``torch.optim`` costs each worker two seconds of imports, and each of these small steps more
    than its arithmetic (``benchmarks/kernels.py``). The tests check this against it.
    """

    def __init__(
        self,
        parameters: Sequence[torch.Tensor],
        rates: float | Sequence[float],
        decays: float | Sequence[float] = 0.0,
        *,
        warm_up: int = 1,
    ) -> None:
        super().__init__(parameters)
        self._steps, self._warm_up = 0, warm_up
        self._rates, self._decays = (
            np.broadcast_to(x, len(parameters)).tolist() for x in (rates, decays)
        )
        self._moments = [(p.detach(), torch.zeros_like(p), torch.zeros_like(p)) for p in parameters]

    def step(self, gradients: Sequence[torch.Tensor | None]) -> None:
        self._steps += 1
        first, second = 1 - 0.9**self._steps, math.sqrt(1 - 0.999**self._steps)
        first /= min(self._steps / self._warm_up, 1)
        each = zip(self._moments, gradients, self._rates, self._decays, strict=True)
        for (value, mean, square), gradient, rate, decay in each:
            if gradient is not None:
                gradient = gradient.add(value, alpha=decay) if decay else gradient
                mean.lerp_(gradient, 0.1)
                square.mul_(0.999).addcmul_(gradient, gradient, value=0.001)
                value.addcdiv_(
                    mean, square.sqrt().add_(1e-8 * second), value=-rate * second / first
                )


class Momentum(Optimiser):
    """SGD with momentum 0.99, as BRIEE's code uses. It is here for the same reason as Adam."""

    def __init__(self, parameters: Sequence[torch.Tensor], rate: float) -> None:
        super().__init__(parameters)
        self._rate = rate
        self._velocities = [(p.detach(), torch.zeros_like(p)) for p in parameters]

    def step(self, gradients: Sequence[torch.Tensor | None]) -> None:
        for (value, velocity), gradient in zip(self._velocities, gradients, strict=True):
            if gradient is not None:
                value.add_(velocity.mul_(0.99).add_(gradient), alpha=-self._rate)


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

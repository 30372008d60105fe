"""The random numbers that users' code draws without being given a generator."""

import contextlib
import importlib.abc
import importlib.machinery
import random
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.random import bit_generator

_GENERATORS = np.random.Generator, np.random.RandomState, random.Random

own_process = False
"""Set in a trial's process. In a caller's, a seed that waits for CUDA could not be put back."""


def _torch() -> Any:
    """Torch's generator for the CPU, if the process has torch."""
    return getattr(sys.modules.get("torch"), "default_generator", None)


def _seed_torch(torch: Any) -> None:
    """Its generators for the CPU and for CUDA. The second waits until CUDA is first used."""
    torch.default_generator.manual_seed(_LateTorch.seed)
    if torch.backends.cuda.is_built() and (own_process or torch.cuda.is_initialized()):
        torch.cuda.manual_seed_all(_LateTorch.seed)


def _cuda_states() -> list[Any]:
    """Those of CUDA's generators, if the process has used CUDA."""
    torch = sys.modules.get("torch")
    return torch.cuda.get_rng_state_all() if _torch() and torch.cuda.is_initialized() else []  # type: ignore[union-attr]


def global_states() -> dict[str, Any]:
    """Where each of the generators that :func:`seed_globals` seeds is now, as plain values."""
    name, key, *rest = np.random.get_state()  # noqa: NPY002
    entropy = getattr(bit_generator.randbits, "__self__", None)  # type: ignore[attr-defined]
    torch = [_torch().get_state(), *_cuda_states()] if _torch() else []
    return {
        "python": random.getstate(),
        "numpy": (name, np.asarray(key).tolist(), *rest),
        "entropy": entropy.getstate() if type(entropy) is random.Random else None,
        "torch": [state.numpy().tobytes() for state in torch],
    }


def set_global_states(states: dict[str, Any]) -> None:
    """Put the generators back where :func:`global_states` found them."""
    random.setstate(states["python"])
    np.random.set_state(states["numpy"])  # noqa: NPY002
    if states["entropy"]:
        (stream := random.Random()).setstate(states["entropy"])
        bit_generator.randbits = stream.getrandbits  # type: ignore[attr-defined]
    if states["torch"]:
        import torch

        cpu, *cuda = (torch.frombuffer(bytearray(x), dtype=torch.uint8) for x in states["torch"])
        torch.set_rng_state(cpu)
        torch.cuda.set_rng_state_all(cuda[: torch.cuda.device_count()] if cuda else [])


def seed_globals(seed: int) -> None:
    """Seed Python, NumPy and torch, and the entropy behind an unseeded ``default_rng()``."""
    stream = random.Random(f"globals {seed}")
    random.seed(stream.getrandbits(64))
    np.random.seed(stream.getrandbits(32))  # noqa: NPY002
    _LateTorch.seed = stream.getrandbits(62)
    if _torch():
        _seed_torch(sys.modules["torch"])
    bit_generator.randbits = stream.getrandbits  # type: ignore[attr-defined]


class _LateTorch(importlib.abc.MetaPathFinder):
    """Seeds torch as soon as it is loaded, for code that imports it inside a function."""

    seed: int | None = None

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name != "torch":
            return None
        others = (finder for finder in sys.meta_path if not isinstance(finder, _LateTorch))
        spec: Any = next(filter(None, (finder.find_spec(name, path) for finder in others)), None)
        if spec:
            load = spec.loader.exec_module

            def load_and_seed(torch: Any) -> None:
                load(torch)
                _seed_torch(torch)

            spec.loader.exec_module = load_and_seed
        return spec


@contextlib.contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the global generators for the block, and put the caller's states back after it."""
    python, (name, key, *rest) = random.getstate(), np.random.get_state()  # noqa: NPY002
    numpy: Any = name, np.asarray(key).tolist(), *rest  # NumPy takes a list back far faster.
    torch, torch_seed = _torch() and _torch().get_state(), _LateTorch.seed
    entropy, watcher = getattr(bit_generator, "randbits", None), _LateTorch()
    cuda = _cuda_states()
    sys.meta_path.insert(0, watcher)
    seed_globals(seed)
    try:
        yield
    finally:
        sys.meta_path.remove(watcher)
        random.setstate(python)
        np.random.set_state(numpy)  # noqa: NPY002
        bit_generator.randbits, _LateTorch.seed = entropy, torch_seed  # type: ignore[attr-defined]
        if torch is not None:
            _torch().set_state(torch)
            if cuda:
                sys.modules["torch"].cuda.set_rng_state_all(cuda)
            elif own_process and torch_seed is not None:
                sys.modules["torch"].cuda.manual_seed_all(torch_seed)  # The caller has yet to draw.
        elif _torch():
            _torch().seed() if torch_seed is None else _torch().manual_seed(torch_seed)


def is_generator(value: object) -> bool:
    """Whether :func:`reseed` can seed ``value``."""
    if isinstance(value, _GENERATORS):
        return not isinstance(value, random.SystemRandom)
    return "torch" in sys.modules and isinstance(value, type(_torch())) and value is not None


def reseed(generator: Any, seed: int) -> None:
    """Seed a generator in place."""
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = type(generator.bit_generator)(seed).state
    else:
        getattr(generator, "manual_seed", generator.seed)(seed % 2**32)


def state_of(generator: Any) -> str:
    """Equal for two generators that will give the same numbers."""
    if isinstance(generator, np.random.Generator):
        return repr(generator.bit_generator.state)
    if isinstance(generator, random.Random):
        return repr(generator.getstate())
    state = generator.get_state()
    return repr(
        [np.asarray(part).tolist() for part in (state if type(state) is tuple else [state])]
    )

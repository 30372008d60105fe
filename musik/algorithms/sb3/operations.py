"""A network as a list of operations on NumPy arrays. Their names and arguments are torch's."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from musik.records import record

Array = np.ndarray


def _pair(value: Any) -> tuple[int, int]:
    rows, columns = np.broadcast_to(value, 2).tolist()
    return rows, columns


def _windows(x: Array, kernel: Any, stride: Any, padding: Any, fill: float = 0) -> Array:
    """``[n, channels, rows, columns, kernel rows, kernel columns]``."""
    if padding == "same":
        sides = [((size - 1) // 2, size // 2) for size in _pair(kernel)]
    else:
        sides = [(size, size) for size in _pair(0 if padding == "valid" else padding)]
    x = np.pad(x, [(0, 0), (0, 0), *sides], constant_values=fill) if np.any(sides) else x
    down, across = _pair(stride or kernel)
    return sliding_window_view(x, _pair(kernel), axis=(2, 3))[:, :, ::down, ::across]


def _conv2d(
    x: Array, weight: Array, bias: Any, stride: Any, padding: Any, dilation: Any, groups: int
) -> Array:
    if _pair(dilation) != (1, 1) or groups != 1:
        raise ValueError("it is dilated or grouped")
    windows = _windows(x, weight.shape[2:], stride, padding)
    out = np.tensordot(windows, weight, ((1, 4, 5), (1, 2, 3)))
    return (out if bias is None else out + bias).transpose(0, 3, 1, 2)


def _max_pool2d(
    x: Array, kernel_size: Any, stride: Any = None, padding: Any = 0, **_: Any
) -> Array:
    return _windows(x, kernel_size, stride, padding, -np.inf).max(axis=(4, 5))


def _avg_pool2d(x: Array, kernel_size: Any, stride: Any = None, padding: Any = 0, *_: Any) -> Array:
    return _windows(x, kernel_size, stride, padding).mean(axis=(4, 5))


def _linear(x: Array, weight: Array, bias: Array | None = None) -> Array:
    return x @ weight.T if bias is None else x @ weight.T + bias


def _layer_norm(
    x: Array, shape: Any, weight: Any = None, bias: Any = None, eps: Any = 1e-5
) -> Array:
    axes = tuple(range(-len(shape), 0))
    x = (x - x.mean(axes, keepdims=True)) / np.sqrt(x.var(axes, keepdims=True) + eps)
    return x * (1 if weight is None else weight) + (0 if bias is None else bias)


def _by_channel(x: Array, factor: Array, offset: Array) -> Array:
    """Batch normalisation, once training is over."""
    return np.moveaxis(np.moveaxis(x, 1, -1) * factor + offset, -1, 1)


def _flatten(x: Array, start_dim: int = 0, end_dim: int = -1) -> Array:
    return x.reshape(*x.shape[:start_dim], -1, *x.shape[end_dim % x.ndim + 1 :])


def _reshape(x: Array, *shape: Any) -> Array:
    return x.reshape(*shape)


def sigmoid(x: Array) -> Array:
    """Through tanh, which cannot overflow."""
    return 0.5 + 0.5 * np.tanh(0.5 * x)


def _gelu(x: Array, approximate: str = "none") -> Array:
    from scipy.special import ndtr  # It takes long to import, and few networks need it.

    if approximate == "tanh":
        return x * sigmoid(math.sqrt(8 / math.pi) * (x + 0.044715 * x**3))
    return x * ndtr(x)


def _elu(x: Array, alpha: float = 1.0, inplace: bool = False) -> Array:
    return np.where(x > 0, x, alpha * np.expm1(np.minimum(x, 0)))


def _softplus(x: Array, beta: float = 1.0, threshold: float = 20.0) -> Array:
    return np.logaddexp(0, beta * x) / beta


def _leaky_relu(x: Array, negative_slope: float = 0.01, inplace: bool = False) -> Array:
    return np.where(x > 0, x, negative_slope * x)


def _same(x: Array, *_: Any, **__: Any) -> Array:
    return x


_SELU_ALPHA, _SELU_SCALE = 1.6732632423543772, 1.0507009873554805

OPERATIONS: dict[str, Callable[..., Any]] = {
    "linear": _linear,
    "conv2d": _conv2d,
    "max_pool2d": _max_pool2d,
    "avg_pool2d": _avg_pool2d,
    "embedding": lambda x, weight, *_, **__: weight[x],
    "layer_norm": _layer_norm,
    "by_channel": _by_channel,
    "dropout": _same,
    "dropout2d": _same,
    # Activations
    "relu": lambda x, inplace=False: np.maximum(x, 0),
    "leaky_relu": _leaky_relu,
    "elu": _elu,
    "selu": lambda x, inplace=False: _SELU_SCALE * _elu(x, _SELU_ALPHA),
    "gelu": _gelu,
    "silu": lambda x, inplace=False: x * sigmoid(x),
    "mish": lambda x, inplace=False: x * np.tanh(_softplus(x)),
    "softplus": _softplus,
    "hardtanh": lambda x, min_val=-1, max_val=1, inplace=False: np.clip(x, min_val, max_val),
    "sigmoid": sigmoid,
    "tanh": np.tanh,
    # Arithmetic
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "truediv", "neg", "matmul")},
    "mean": lambda x, dim, keepdim=False: x.mean(dim, keepdims=keepdim),
    "sum": lambda x, dim, keepdim=False: x.sum(dim, keepdims=keepdim),
    "clamp": lambda x, min=None, max=None: np.clip(x, min, max),
    # Shapes and types
    "cat": lambda tensors, dim=0: np.concatenate(tensors, dim),
    "flatten": _flatten,
    "reshape": _reshape,
    "view": _reshape,
    "permute": lambda x, *dims: x.transpose(*dims),
    "transpose": lambda x, one, other: x.swapaxes(one, other),
    "unsqueeze": lambda x, dim: np.expand_dims(x, dim),
    "squeeze": lambda x, dim: x.squeeze(dim) if x.shape[dim] == 1 else x,
    "size": lambda x, dim=None: x.shape if dim is None else x.shape[dim],
    "getitem": operator.getitem,
    "slice": slice,
    "ellipsis": lambda: ...,
    "contiguous": _same,
    "float": lambda x: x.astype(np.float32),
    "long": lambda x: x.astype(np.int64),
}


@record("network-result")
@dataclass(frozen=True)
class Earlier:
    """As an argument: the network's input for ``number`` 0, or else that operation's result."""

    number: int


@record("network-operation")
@dataclass(frozen=True, eq=False)
class Operation:
    """A call of one of :data:`OPERATIONS`."""

    name: str
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def __call__(self, results: list[Any]) -> Any:
        def filled(value: Any) -> Any:
            if isinstance(value, Earlier):
                return results[value.number]
            return tuple(map(filled, value)) if isinstance(value, tuple) else value

        kwargs = {key: filled(value) for key, value in self.kwargs.items()}
        return OPERATIONS[self.name](*filled(self.args), **kwargs)


@record("network-program")
@dataclass(frozen=True, eq=False)
class Program:
    """``operations``, counted from 1, and the one whose result is the network's."""

    operations: tuple[Operation, ...]
    output: Earlier

    def __call__(self, inputs: Any) -> Array:
        results = [inputs]
        for operation in self.operations:
            results.append(operation(results))
        return results[self.output.number]

"""A GPU that computes on the CPU, and refuses what CUDA refuses for being on the wrong device.

Unlike the meta device it holds numbers, so whole learners can run on it. A tensor is on it if its
storage is marked.
"""

import collections

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

Tensor, CUDA = torch.Tensor, torch.device("cuda", 0)
_PLACE = {Tensor.device.__get__: CUDA, Tensor.is_cuda.__get__: True, Tensor.is_cpu.__get__: False}
# These take tensors of both devices.
_MIXING = {"copy_", "_has_compatible_shallow_copy_type", "__set__", "view_as", "expand_as"}


def is_there(tensor):
    with torch._C.DisableTorchFunction():
        return hasattr(tensor.untyped_storage(), "on_gpu")


def _tensors(tree):
    return [x for x in tree_leaves(tree) if isinstance(x, Tensor)]


def _kind(value):
    kind = value.type if isinstance(value, torch.device) else value
    kind = kind.partition(":")[0] if isinstance(kind, str) else None
    return kind if kind in ("cpu", "cuda") else None


class PretendCuda(TorchFunctionMode):
    """Use it as a context. ``computed`` counts the operations that ran on it."""

    def __init__(self, patch):
        super().__init__()
        self.computed = 1
        for name, value in {
            "is_available": True,
            "is_bf16_supported": False,
            "is_current_stream_capturing": False,
            "current_device": 0,
            "get_device_name": "A stand-in",
            "get_rng_state": None,
            "set_rng_state": None,
        }.items():
            patch(torch.cuda, name, lambda *_, value=value, **__: value)
        patch(torch.cuda, "_lazy_init", lambda: None)
        patch(torch.cuda, "memory_stats", lambda: {"allocation.all.allocated": self.computed})

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = function.__name__, kwargs or {}
        given = _tensors((args, kwargs))
        there = any(map(is_there, given))
        if there and function in _PLACE:
            return _PLACE[function]
        if name in ("device", "_parse_to"):
            return function(*args, **kwargs)
        if there and name in ("numpy", "__array__") and not kwargs.get("force"):
            raise TypeError("can't convert a tensor on the GPU to NumPy")

        named = collections.deque(filter(None, map(_kind, tree_leaves((args, kwargs)))), 1)
        if name in ("cpu", "cuda"):
            named, function = [name], Tensor.cpu
        elif name in ("to", "type_as") and len(given) == 2:
            named = ["cuda" if is_there(given[1]) else "cpu"]
        elif name in ("__getitem__", "__setitem__"):  # An index may be on the CPU.
            assert is_there(args[0]) or not there, "a tensor on the CPU is indexed from the GPU"
        elif there and name not in _MIXING:
            assert all(is_there(x) for x in given if x.ndim), f"{name} mixes devices"
        there = named[0] == "cuda" if named else there

        args, kwargs = tree_map(lambda x: "cpu" if _kind(x) else x, (args, kwargs))
        result = function(*args, **kwargs)
        if named and isinstance(result, Tensor) and is_there(result) != there:
            result = result.clone()  # A move makes a copy.
        if there and name != "copy_":
            self.computed += 1
            for tensor in _tensors(result):
                tensor.untyped_storage().on_gpu = True
        return result

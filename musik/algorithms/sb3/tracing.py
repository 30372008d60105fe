"""From torch modules to a :class:`Program`, which is checked against them before it is trusted."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import fx, nn

from musik.algorithms.sb3.operations import OPERATIONS, Earlier, Operation, Program
from musik.algorithms.sb3.refusal import cannot_carry
from musik.errors import MusikError, describe

# Of the largest output. A GPU's TF32 rounds to a tenth of this, and a wrong operation is far off.
_TOLERANCE = 1e-2
_BATCH_NORMS = nn.BatchNorm1d, nn.BatchNorm2d


def array_of(tensor: torch.Tensor) -> np.ndarray:
    """A copy of a model's weights, unless they are of no use."""
    array = tensor.numpy(force=True).copy()
    if not np.isfinite(array).all():
        raise MusikError("training diverged, to NaN or infinity; lower learning_rate")
    return array


class _Tracer(fx.Tracer):
    """Follows every module down to torch's functions. Batch norms branch on their input."""

    def is_leaf_module(self, module: nn.Module, name: str) -> bool:
        return type(module) in _BATCH_NORMS and getattr(module, "track_running_stats", False)


def _by_channel(norm: Any) -> tuple[np.ndarray, np.ndarray]:
    factor = (norm.weight if norm.affine else 1) / (norm.running_var + norm.eps).sqrt()
    return array_of(factor), array_of(
        (norm.bias if norm.affine else 0) - norm.running_mean * factor
    )


class _Translation:
    """The operations of a traced graph, in order."""

    def __init__(self, root: nn.Module, graph: fx.Graph) -> None:
        self._root, self._values = root, dict[fx.Node, Any]()
        self.operations: list[Operation] = []
        for node in graph.nodes:
            self.output = self._values[node] = self._node(node)

    def _add(self, name: str, *args: Any, **kwargs: Any) -> Earlier:
        if name not in OPERATIONS:
            raise ValueError(f"it uses {name}")
        self.operations.append(Operation(name, args, kwargs))
        return Earlier(len(self.operations))

    def _argument(self, value: Any) -> Any:
        if isinstance(value, fx.Node):
            return self._values[value]
        if isinstance(value, slice):
            return self._add("slice", *self._argument((value.start, value.stop, value.step)))
        if isinstance(value, tuple | list):
            return tuple(map(self._argument, value))
        if value is not ... and not isinstance(value, bool | int | float | str | None):
            raise ValueError(f"it passes {value!r:.40} to an operation")
        return self._add("ellipsis") if value is ... else value

    def _node(self, node: fx.Node) -> Any:
        target: Any = node.target
        if node.op == "placeholder":
            return Earlier(0)
        if node.op == "get_attr":
            owner, _, name = target.rpartition(".")
            return array_of(getattr(self._root.get_submodule(owner), name))
        args = self._argument(node.args)
        if node.op == "output":
            return args[0]
        if node.op == "call_module":
            return self._add("by_channel", *args, *_by_channel(self._root.get_submodule(target)))
        if target is getattr:
            return self._add("size" if args[1] == "shape" else args[1], args[0])
        name = target if node.op == "call_method" else target.__name__
        if name.startswith("dropout") and node.kwargs.get("training", True):
            raise ValueError("it drops out even when it is not training")
        kwargs = {k: self._argument(x) for k, x in node.kwargs.items() if k != "memory_format"}
        return self._add(name, *args, **kwargs)


def _run(operations: list[Operation], probe: Any) -> list[Any]:
    results = [probe]
    for operation in operations:
        try:
            results.append(operation(results))
        except Exception as error:
            raise ValueError(f"its {operation.name} is of an unusual form ({error})") from None
    return results


def traced(
    module: nn.Module, name: str, probe: Any, device: torch.device
) -> tuple[Program, np.ndarray]:
    """What ``module`` computes outside training, and its output for the batch ``probe``.

    The probe is an array or a dict of them. ``name`` is for the user, if it cannot be done.
    """
    root = nn.Sequential(module)  # The tracer leaves constants on its root.
    modes = {each: each.training for each in module.modules()}
    try:
        module.eval()
        with torch.no_grad():
            try:
                found = _Translation(root, _Tracer().trace(root))
                ours = _run(found.operations, probe)[found.output.number]
            except MusikError:
                raise
            except Exception as error:  # Tracing runs the user's code on stand-ins for tensors.
                why = str(error) if type(error) is ValueError else describe(error)
                raise cannot_carry(f"{name} cannot be run without torch, as {why}") from None
            tensors: Any = (
                {key: torch.tensor(array, device=device) for key, array in probe.items()}
                if isinstance(probe, Mapping)
                else torch.tensor(probe, device=device)
            )
            theirs = array_of(module(tensors))
    finally:
        for each, mode in modes.items():
            each.training = mode
    if ours.shape != theirs.shape or not np.allclose(
        ours, theirs, 0, _TOLERANCE * np.abs(theirs).max() + 1e-6
    ):
        raise cannot_carry(f"{name} gives other numbers without torch, or from call to call")
    return Program(tuple(found.operations), found.output), theirs

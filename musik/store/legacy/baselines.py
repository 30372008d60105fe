"""The policies of ``ppo``, ``dqn`` and ``ppo-rnd`` as format 3 holds them."""

import math
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from musik.learning.policies import Rule
from musik.records import record

_LEAST_SIDE, _MOST_SIDE = 20, 48  # Of a picture, as the convolutions get it.
_MOST_CHANNELS = 16
KERNEL, STRIDE, PADDING = 3, 2, 1
Layers = tuple[tuple[np.ndarray, np.ndarray], ...]
"""Weights and biases, in torch's layout."""


@record("agent-inputs")
@dataclass(frozen=True)
class StoredInputs:
    """The network reads each observation :meth:`packed`, and then :meth:`unpacked`.

    Attributes:
        symbols, shape: Of an observation, as in ``Spaces``.
        layers: The horizon if the network sees the layer, one-hot; otherwise 0.
        in_bytes: Whether the entries are bytes over 255. They are then packed as bytes.
        scale: The factor from a packed entry to the network's input.
    """

    symbols: int
    shape: tuple[int, ...]
    layers: int
    in_bytes: bool
    scale: float

    @cached_property
    def _axes(self) -> tuple[int, int, int] | None:
        """Where a picture has its channels, rows and columns, once it has three axes."""
        if len(self.shape) not in (2, 3) or (len(self.shape) == 2 and not self.in_bytes):
            return None
        shape = (*self.shape, 1)[:3]
        axes = (2, 0, 1) if shape[2] <= shape[0] else (0, 1, 2)
        channels, *sides = (shape[axis] for axis in axes)
        return axes if channels <= _MOST_CHANNELS and min(sides) >= _LEAST_SIDE else None

    @cached_property
    def _block(self) -> int:
        """A picture is shrunk by averaging squares of this side."""
        sides = sorted(self.shape)[-2:]
        return min(math.ceil(sides[1] / _MOST_SIDE), sides[0])

    @cached_property
    def picture(self) -> tuple[int, int, int] | None:
        """Channels, rows and columns after shrinking, if observations go through convolutions."""
        if self._axes is None:
            return None
        channels, rows, columns = ((*self.shape, 1)[axis] for axis in self._axes)
        return channels, rows // self._block, columns // self._block

    @cached_property
    def width(self) -> int:
        """The network's inputs, apart from the layer's."""
        return self.symbols or math.prod(self.picture or self.shape)

    def _shrunk(self, rows: np.ndarray) -> np.ndarray:
        assert self._axes is not None and self.picture is not None
        (_, height, width), block = self.picture, self._block
        pictures = rows.reshape(-1, *(*self.shape, 1)[:3]).transpose(0, *np.add(self._axes, 1))
        strips = reduce(np.add, (pictures[:, :, i : height * block : block] for i in range(block)))
        squares = reduce(np.add, (strips[..., i : width * block : block] for i in range(block)))
        return squares.reshape(len(rows), -1) / block**2

    def packed(self, observations: np.ndarray, layer: int) -> np.ndarray:
        """A batch of the learners' observations: ``width`` entries, then ``layers``."""
        count = len(observations)
        if self.symbols:
            rows = np.zeros((count, self.symbols + self.layers), np.uint8)
            rows[np.arange(count), observations] = 1
        else:
            rows = self._shrunk(observations) if self.picture else observations.reshape(count, -1)
            rows = np.rint(255 * rows).astype(np.uint8) if self.in_bytes else rows
            if self.layers:
                rows = np.hstack([rows, np.zeros((count, self.layers), rows.dtype)])
        if layer < self.layers:
            rows[:, self.width + layer] = 1
        return rows

    def unpacked(self, packed: np.ndarray) -> np.ndarray:
        """Float32 rows, as the network reads them."""
        rows = packed.astype(np.float32)
        rows[:, : self.width] *= self.scale
        return rows


def _convolve(pictures: np.ndarray, weights: np.ndarray, bias: np.ndarray) -> np.ndarray:
    """Pictures are ``[n, rows, columns, channels]``."""
    padded = np.pad(pictures, [(0, 0), (PADDING, PADDING), (PADDING, PADDING), (0, 0)])
    patches = sliding_window_view(padded, (KERNEL, KERNEL), axis=(1, 2))[:, ::STRIDE, ::STRIDE]
    return np.tensordot(patches, weights, ((3, 4, 5), (1, 2, 3))) + bias


@record("agent-network")
@dataclass(frozen=True, eq=False)
class AgentNetwork:
    """Convolutions with ReLU, then dense layers with ``activation`` between them."""

    inputs: StoredInputs
    convolutions: Layers
    dense: Layers
    activation: str

    def scores(self, observations: np.ndarray, layer: int) -> np.ndarray:
        """``[n, actions]``: PPO's logits, or DQN's values."""
        inputs = self.inputs
        rows = inputs.unpacked(inputs.packed(observations, layer))
        if inputs.picture:
            pictures = rows[:, : inputs.width].reshape(-1, *inputs.picture).transpose(0, 2, 3, 1)
            for weights, bias in self.convolutions:
                pictures = np.maximum(_convolve(pictures, weights, bias), 0)
            features = pictures.transpose(0, 3, 1, 2).reshape(len(rows), -1)
            rows = np.hstack([features, rows[:, inputs.width :]])
        for number, (weights, bias) in enumerate(self.dense):
            if number:
                rows = np.tanh(rows) if self.activation == "tanh" else np.maximum(rows, 0)
            rows = rows @ weights.T + bias
        return rows


@record("agent-rule")
@dataclass(frozen=True, eq=False)
class AgentRule(Rule):
    """One layer of the greedy policy."""

    network: AgentNetwork
    layer: int

    def act(self, observations: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.network.scores(observations, self.layer).argmax(axis=1), index

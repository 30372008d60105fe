"""How latent states become observations (the paper's q)."""

import math
from typing import Any, Protocol

import numpy as np
from gymnasium.spaces import Box, Discrete, Space

_LARGEST = float(np.finfo(np.float32).max)
_FACTORED_SIZE, _BLOCK = 512, 32


class Emission(Protocol):
    """How a latent state becomes an observation.

    It holds no episode's state, so that many environments can share one.
    One that ignores the layer may set ``stationary``, which makes audits cheaper.
    """

    space: Space

    def emit(
        self, layer: int, states: np.ndarray, rng: np.random.Generator, drift: Any
    ) -> tuple[np.ndarray, Any]:
        """Observations of ``states`` at ``layer`` (0 to H), and the exogenous state to pass on.

        ``drift`` is what the previous call returned, or None to draw it afresh.
        """


def normals(rng: np.random.Generator, rows: int, columns: int, scale: float) -> np.ndarray:
    """Float32 Gaussian noise by Box–Muller, which vectorises and NumPy's ziggurat does not."""
    size = rows * columns
    values = rng.bit_generator.random_raw((size + 1) // 2).view(np.uint32).astype(np.float32)
    radius, angle = values.reshape(2, -1)
    radius += 1
    radius *= 2.0**-32
    np.log(radius, out=radius)
    radius *= -2 * scale**2
    np.sqrt(radius, out=radius)
    angle *= 2 * math.pi * 2.0**-32
    cosine = np.cos(angle)
    np.sin(angle, out=angle)
    angle *= radius
    radius *= cosine
    return values[:size].reshape(rows, columns)


class RotatedOneHot:
    """CombLock's observation: one-hot state and layer, plus noise, times a mixing matrix.

    The coordinates before mixing are the state, layers 0 to H, the distractor bits (each
    ±``amplitude``, flipping with chance ``flip`` a step) and zeros up to a power of two. Noise
    falls on the first ``states + horizon`` of them. The matrix is the ±1 Hadamard matrix or, given
    ``rotation_seed``, a random rotation of the same scale that differs by layer.
    """

    def __init__(
        self,
        states: int,
        horizon: int,
        noise: float = 0.1,
        *,
        rotation_seed: int | None = None,
        distractors: int = 0,
        amplitude: float = 2.0,
        flip: float = 0.1,
    ) -> None:
        self._states, self._noisy, self._noise = states, states + horizon, noise
        self._distractors, self._amplitude, self._flip = distractors, amplitude, flip
        self._rotation_seed = rotation_seed
        self._size = 1 << (self._noisy + distractors).bit_length()
        self._matrices: dict[int, np.ndarray] = {}
        self.space: Space = Box(-_LARGEST, _LARGEST, (self._size,), np.float32)

    def matrix(self, layer: int) -> np.ndarray:
        """The mixing matrix, which multiplies row vectors from the right."""
        key = 0 if self._rotation_seed is None else layer
        if key not in self._matrices:
            if self._rotation_seed is None:
                index = np.arange(self._size)
                matrix = 1.0 - 2.0 * (np.bitwise_count(index[:, None] & index) % 2)
            else:
                rng = np.random.default_rng([self._rotation_seed, layer])
                q, r = np.linalg.qr(rng.standard_normal((self._size, self._size)))
                matrix = q * np.sign(np.diag(r)) * math.sqrt(self._size)
            self._matrices[key] = matrix.astype(np.float32)
        return self._matrices[key]

    def _mix(self, latent: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """A large Hadamard matrix is the Kronecker product of two of its corners: far cheaper."""
        if self._rotation_seed is not None or self._size < _FACTORED_SIZE:
            return latent @ matrix[: self._noisy]
        blocks = self._size // _BLOCK
        padded = np.zeros((len(latent), self._size), np.float32)
        padded[:, : self._noisy] = latent
        within = padded.reshape(-1, _BLOCK) @ matrix[:_BLOCK, :_BLOCK]
        return (matrix[:blocks, :blocks] @ within.reshape(-1, blocks, _BLOCK)).reshape(padded.shape)

    def emit(
        self, layer: int, states: np.ndarray, rng: np.random.Generator, drift: Any
    ) -> tuple[np.ndarray, Any]:
        matrix, rows, noisy = self.matrix(layer), len(states), self._noisy
        latent = normals(rng, rows, noisy, self._noise)
        latent.reshape(-1)[np.arange(0, rows * noisy, noisy) + states] += 1
        if self._states + layer < noisy:
            latent[:, self._states + layer] += 1
        observations = self._mix(latent, matrix)
        if self._states + layer >= noisy:
            observations += matrix[noisy]
        if self._distractors:
            chance = 0.5 if drift is None else self._flip
            flips = rng.random((rows, self._distractors), np.float32) < chance
            drift = flips if drift is None else drift ^ flips
            signs = np.where(drift, np.float32(self._amplitude), np.float32(-self._amplitude))
            observations += signs @ matrix[noisy + 1 : noisy + 1 + self._distractors]
        return observations, drift


class Symbols:
    """An emission whose observation is the state's own number, which gives a tabular MDP."""

    def __init__(self, states: int) -> None:
        self.space: Space = Discrete(states)

    def emit(
        self, layer: int, states: np.ndarray, rng: np.random.Generator, drift: Any
    ) -> tuple[np.ndarray, Any]:
        return states.astype(np.int64), None


class Pictures:
    """A 12×12 grey picture that is drawn at random for each layer and state, plus pixel noise."""

    def __init__(self, states: int, horizon: int, noise: float, rng: np.random.Generator) -> None:
        coarse = rng.uniform(64, 192, (horizon + 1, states, 4, 4)).astype(np.float32)
        self._pictures = coarse.repeat(3, axis=2).repeat(3, axis=3)[..., None]
        self._noise = 255 * noise
        self.space: Space = Box(0, 255, (12, 12, 1), np.uint8)

    def emit(
        self, layer: int, states: np.ndarray, rng: np.random.Generator, drift: Any
    ) -> tuple[np.ndarray, Any]:
        clean = self._pictures[layer, states]
        noise = normals(rng, len(states), 144, self._noise).reshape(clean.shape)
        return (clean + noise).clip(0, 255).astype(np.uint8), None

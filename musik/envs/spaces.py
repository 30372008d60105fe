"""All that a learner knows of an environment before it acts."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete, MultiDiscrete, Space, Tuple

from musik.envs.actions import Actions, Mask
from musik.envs.parts import Part, nest, parts_of
from musik.errors import InputError
from musik.records import record

MAX_JOINT_SYMBOLS = 1024
_WIDEST_BOUNDS = 2**16  # Those of 16-bit pixels. Wider ones only stand for no bound at all.
_STEPS_KEPT = 4096  # Float32 must resolve a coordinate's spread into at least this many steps.


@record("spaces")
@dataclass(frozen=True)
class Spaces:
    """Observation and action spaces, and the way to and from the learners' form of each.

    Learners see observations as float32 rows ``[n, width]`` or, if they are discrete and few, as
    integers ``[n]``. Their symbols and actions count from 0.

    Attributes:
        shape: Shape of a Box observation; for several parts, the length of a row.
        symbols: Number of discrete observations, or 0 for rows.
        scale: Factor on a Box observation, which brings 8-bit images into [0, 1].
        parts: Empty for a lone Box of floats or bytes, or a lone Discrete.
        origin, unit: Where float32 would lose differences, a row is (x − origin) / unit.
        action_parts: Empty for a lone Discrete of int64.
        mask: Where the environment says which actions it allows, if it does.
        bounds: The least and the most that a lone Box of two or more axes declares, unless it is
            unbounded or of 8-bit pixels.
    """

    actions: int
    first_action: int = 0
    shape: tuple[int, ...] = ()
    symbols: int = 0
    first_symbol: int = 0
    scale: float = 1.0
    parts: tuple[Part, ...] = ()
    origin: tuple[float, ...] = ()
    unit: tuple[float, ...] = ()
    action_parts: tuple[Part, ...] = ()
    mask: Mask | None = None
    bounds: tuple[float, ...] = field(default=(), compare=False)

    @classmethod
    def of(cls, observations: Space, actions: Space, mask: Mask | None = None) -> "Spaces":
        """Describe one environment's Gymnasium spaces, or refuse them."""
        listed = Actions.of(actions)
        first = int(actions.start) if isinstance(actions, Discrete) else 0
        plain = cls(listed.count, first, mask=mask)
        if plain.listed != listed:
            plain = replace(plain, action_parts=listed.parts)
        if mask and mask.observed:
            observations = Tuple([observations, MultiDiscrete([2] * listed.count)])
        parts = parts_of(observations)
        if not sum(part.width for part in parts):
            raise InputError(f"its observations are empty: {observations}")
        if isinstance(observations, Discrete):
            return replace(plain, symbols=parts[0].sizes[0], first_symbol=parts[0].starts[0])
        if isinstance(observations, Box):
            whole = np.dtype(parts[0].dtype).kind != "f" and parts[0].scale == 1
            low, high = float(observations.low.min()), float(observations.high.max())
            if len(parts[0].shape) > 1 and parts[0].scale == 1 and 0 < high - low <= _WIDEST_BOUNDS:
                plain = replace(plain, bounds=(low, high))
            return replace(plain, shape=parts[0].shape, scale=parts[0].scale, parts=parts * whole)
        joint = math.prod(size for part in parts for size in part.sizes)
        if all(part.sizes for part in parts) and joint <= MAX_JOINT_SYMBOLS:
            return replace(plain, symbols=joint, parts=parts)
        return replace(plain, shape=(sum(part.width for part in parts),), parts=parts)

    @property
    def width(self) -> int:
        """Length of an observation as a vector; a symbol is one-hot."""
        return self.symbols or math.prod(self.shape)

    @functools.cached_property
    def listed(self) -> Actions:
        """The way from the learners' actions to the environment's."""
        lone = Part((), (), "int64", 1.0, (self.actions,), (self.first_action,))
        return Actions(self.action_parts or (lone,))

    def matches(self, other: "Spaces") -> bool:
        """Whether both describe the same environment's spaces, whatever their units."""
        same = self._layout == other._layout or not (self.parts and other.parts)
        bare = [replace(x, parts=(), origin=(), unit=(), action_parts=()) for x in (self, other)]
        return same and bare[0] == bare[1] and self.listed.sizes == other.listed.sizes

    @functools.cached_property
    def _layout(self) -> tuple[Part, ...]:
        if self.symbols and not self.parts:
            return (Part((), (), "int64", 1.0, (self.symbols,), (self.first_symbol,)),)
        dtype = "float32" if self.scale == 1 else "uint8"
        return self.parts or (Part((), self.shape, dtype, self.scale),)

    def _join(self, batches: Sequence[Any]) -> np.ndarray:
        arrays = [part.checked(batch) for part, batch in zip(self._layout, batches, strict=True)]
        if self.symbols:
            sizes = [size for part in self._layout for size in part.sizes]
            if len(sizes) == 1:
                return arrays[0][:, 0]
            return np.ravel_multi_index(tuple(np.hstack(arrays).T), sizes)
        for place, part in enumerate(self._layout):
            if part.sizes:
                hot = np.zeros((len(arrays[place]), part.width), np.float32)
                np.put_along_axis(hot, arrays[place] + np.cumsum([0, *part.sizes[:-1]]), 1, axis=1)
                arrays[place] = hot
            elif part.scale != 1:
                arrays[place] = arrays[place].astype(np.float32) * np.float32(part.scale)
        return arrays[0] if len(arrays) == 1 else np.hstack(arrays)

    @property
    def _shows_mask(self) -> bool:
        return self.mask is not None and self.mask.observed

    def exact(self, observations: Any, allowed: Any = None) -> np.ndarray:
        """A batch as a vector environment emits it, as symbols or as rows of its own precision.

        ``allowed`` is ``[n, actions]``, and is needed where the learner sees the mask.
        """
        observations = (observations, allowed) if self._shows_mask else observations
        return self._join([part.pick(observations) for part in self._layout])

    def count(self, observations: Any) -> int:
        """How many observations a batch has."""
        part = self._layout[0]
        return len(part.checked(part.pick((observations,) if self._shows_mask else observations)))

    def exact_each(self, observations: Sequence[Any], allowed: Any = None) -> np.ndarray:
        """The same, from a list of single observations."""
        if self._shows_mask:
            observations = list(zip(observations, allowed, strict=True))
        return self._join(
            [list(map(p.pick, observations)) if p.path else observations for p in self._layout]
        )

    def narrow(self, exact: np.ndarray) -> np.ndarray:
        """From :meth:`exact` to the learners' form. It may share memory."""
        if self.origin:
            exact = (exact - np.array(self.origin)) / self.unit
        return exact if self.symbols else exact.astype(np.float32, copy=False)

    def encode(self, observations: Any, allowed: Any = None) -> np.ndarray:
        """A batch as a vector environment emits it, in the learners' form. It may share memory."""
        return self.narrow(self.exact(observations, allowed))

    def fitted_to(self, exact: np.ndarray) -> "Spaces":
        """With an origin and a unit for each column of ``exact`` that float32 would blur."""
        if self.symbols or exact.dtype.itemsize < 8 or not np.isfinite(exact).all():
            return self
        spread, size = np.ptp(exact, axis=0).astype(float), np.abs(exact).max(axis=0)
        step = np.maximum(size * 2.0**-23, 1e-18)
        blurred = (step * _STEPS_KEPT > np.where(spread > 0, spread, 1)) | (size > 1e12)
        if not blurred.any():
            return self
        rescaled = blurred & (spread > 0) & ((spread < 1e-2) | (spread > 1e6))
        origin, unit = np.where(blurred, np.median(exact, axis=0), 0), np.where(rescaled, spread, 1)
        return replace(self, origin=tuple(origin.tolist()), unit=tuple(unit.tolist()))

    def decode(self, encoded: np.ndarray) -> Any:
        """A copy of encoded observations in the environment's structure, shapes and units."""
        layout, entries = self._layout, []
        if self.symbols:
            sizes = [size for part in layout for size in part.sizes]
            encoded = np.column_stack(np.unravel_index(encoded, sizes))
        elif self.origin:
            encoded = encoded * np.array(self.unit) + self.origin
        ends = np.cumsum([len(part.sizes) if self.symbols else part.width for part in layout])
        for part, values in zip(layout, np.split(encoded, ends[:-1], axis=1), strict=True):
            if part.sizes and not self.symbols:
                hot = np.split(values, np.cumsum(part.sizes)[:-1], axis=1)
                values = np.column_stack([each.argmax(axis=1) for each in hot])
            values = values + part.starts if part.sizes else values / part.scale
            if np.dtype(part.dtype).kind != "f":
                values = values.round().astype(part.dtype)
            entries.append((part.path, values.reshape(len(values), *part.shape)))
        return nest(entries)[0] if self._shows_mask else nest(entries)

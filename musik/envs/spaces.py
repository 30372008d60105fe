"""All that a learner knows of an environment before it acts."""

import functools
import math
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Space, Tuple

from musik.errors import InputError
from musik.records import record

MAX_JOINT_SYMBOLS = 1024
_STEPS_KEPT = 4096  # Float32 must resolve a coordinate's spread into at least this many steps.


def misfit(declared: object, found: object) -> InputError:
    """The error for an observation that could be used only by altering it."""
    return InputError(
        f"an observation does not fit its declared space: it declares {declared}, and gave "
        f"{found}; correct observation_space, or the observation"
    )


@record("part")
@dataclass(frozen=True)
class Part:
    """One array within an observation.

    Attributes:
        path: The way to it, as (whether through a Tuple, key).
        sizes, starts: For Discrete and MultiDiscrete, the range of each entry.
    """

    path: tuple[tuple[bool, Any], ...]
    shape: tuple[int, ...]
    dtype: str
    scale: float = 1.0
    sizes: tuple[int, ...] = ()
    starts: tuple[int, ...] = ()

    @property
    def width(self) -> int:
        """Its columns in a row. A discrete entry is one-hot."""
        return sum(self.sizes) or math.prod(self.shape)

    def pick(self, observation: Any) -> Any:
        """This part of one observation, or of a batch."""
        try:
            return functools.reduce(operator.getitem, (key for _, key in self.path), observation)
        except (KeyError, IndexError, TypeError):
            keys = "".join(f"[{key!r}]" for _, key in self.path)
            raise misfit(f"a part {keys}", f"a {type(observation).__name__} without it") from None

    def checked(self, values: Any) -> np.ndarray:
        """A batch of this part, as ``[n, entries]``. It is never cast to the declared type."""
        try:
            batch = np.asarray(values)
        except ValueError:
            raise misfit(f"shape {list(self.shape)}", "observations of unequal shapes") from None
        if batch.ndim == 0 or batch.shape[1:] != self.shape:
            expected = ", ".join(["n", *map(str, self.shape)])
            raise misfit(f"batches of shape [{expected}]", list(batch.shape))
        if batch.dtype.kind not in "biuf":
            raise misfit(self.dtype, batch.dtype)
        whole = np.dtype(self.dtype).kind != "f"
        if whole and batch.dtype.kind == "f" and (fractions := batch[batch != batch.round()]).size:
            raise misfit(self.dtype, f"{batch.dtype} values such as {fractions[0]}")
        batch = batch.reshape(len(batch), math.prod(self.shape))
        if not self.sizes:
            return batch
        index = batch.astype(np.int64) - self.starts
        if (wrong := np.argwhere((index < 0) | (index >= self.sizes))).size:
            row, entry = wrong[0]
            first, size = self.starts[entry], self.sizes[entry]
            raise misfit(f"values from {first} to {first + size - 1}", batch[row, entry])
        return index


def parts_of(space: Space, path: tuple[tuple[bool, Any], ...] = ()) -> Iterator[Part]:
    """The arrays of ``space``, or an error if it has anything else."""
    if isinstance(space, Dict | Tuple):
        inner: Any = space.spaces
        for key, each in inner.items() if isinstance(space, Dict) else enumerate(inner):
            yield from parts_of(each, (*path, (isinstance(space, Tuple), key)))
        return
    if not isinstance(space, Box | Discrete | MultiDiscrete | MultiBinary):
        place = "".join(f"[{key!r}]" for _, key in path)
        raise InputError(
            f"its observations{place} are {type(space).__name__}, and MusIK takes Box, Discrete, "
            "MultiDiscrete and MultiBinary, alone or in a Dict or Tuple; leave that part out with "
            "gymnasium.wrappers.FilterObservation, or turn it into numbers"
        )
    part = Part(path, tuple(map(int, space.shape or ())), str(space.dtype))
    if isinstance(space, Discrete | MultiDiscrete):
        sizes = space.n if isinstance(space, Discrete) else space.nvec
        sizes, starts = (tuple(np.ravel(x).tolist()) for x in (sizes, space.start))
        part = replace(part, sizes=sizes, starts=starts)
    elif isinstance(space, Box) and space.dtype == np.uint8 and space.high.max() == 255:
        part = replace(part, scale=1 / 255)
    yield part


def _nest(entries: list[tuple[tuple[tuple[bool, Any], ...], np.ndarray]]) -> Any:
    if not entries[0][0]:
        return entries[0][1]
    groups: dict[Any, list[Any]] = {}
    for ((_, key), *rest), value in entries:
        groups.setdefault(key, []).append((rest, value))
    nested = {key: _nest(group) for key, group in groups.items()}
    return tuple(nested.values()) if entries[0][0][0][0] else nested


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

    @classmethod
    def of(cls, observations: Space, actions: Space) -> "Spaces":
        """Describe one environment's Gymnasium spaces, or refuse them."""
        if not isinstance(actions, Discrete):
            kind = "continuous" if isinstance(actions, Box) else type(actions).__name__
            raise InputError(
                f"its actions are {kind} ({actions}), and MusIK needs Discrete actions; wrap it in "
                "gymnasium.wrappers.DiscretizeAction, or in an ActionWrapper that numbers a few"
            )
        plain, parts = cls(int(actions.n), int(actions.start)), tuple(parts_of(observations))
        if not sum(part.width for part in parts):
            raise InputError(f"its observations are empty: {observations}")
        if isinstance(observations, Discrete):
            return replace(plain, symbols=parts[0].sizes[0], first_symbol=parts[0].starts[0])
        if isinstance(observations, Box):
            whole = np.dtype(parts[0].dtype).kind != "f" and parts[0].scale == 1
            return replace(plain, shape=parts[0].shape, scale=parts[0].scale, parts=parts * whole)
        joint = math.prod(size for part in parts for size in part.sizes)
        if all(part.sizes for part in parts) and joint <= MAX_JOINT_SYMBOLS:
            return replace(plain, symbols=joint, parts=parts)
        return replace(plain, shape=(sum(part.width for part in parts),), parts=parts)

    @property
    def width(self) -> int:
        """Length of an observation as a vector; a symbol is one-hot."""
        return self.symbols or math.prod(self.shape)

    def matches(self, other: "Spaces") -> bool:
        """Whether both describe the same environment's spaces, whatever their units."""
        same = self._layout == other._layout or not (self.parts and other.parts)
        bare = [replace(spaces, parts=(), origin=(), unit=()) for spaces in (self, other)]
        return same and bare[0] == bare[1]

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
            return np.ravel_multi_index(tuple(np.hstack(arrays).T), sizes)
        for place, part in enumerate(self._layout):
            if part.sizes:
                hot = np.zeros((len(arrays[place]), part.width), np.float32)
                np.put_along_axis(hot, arrays[place] + np.cumsum([0, *part.sizes[:-1]]), 1, axis=1)
                arrays[place] = hot
            elif part.scale != 1:
                arrays[place] = arrays[place].astype(np.float32) * np.float32(part.scale)
        return arrays[0] if len(arrays) == 1 else np.hstack(arrays)

    def exact(self, observations: Any) -> np.ndarray:
        """A batch as a vector environment emits it, as symbols or as rows of its own precision."""
        return self._join([part.pick(observations) for part in self._layout])

    def exact_each(self, observations: Sequence[Any]) -> np.ndarray:
        """The same, from a list of single observations."""
        return self._join([[part.pick(each) for each in observations] for part in self._layout])

    def narrow(self, exact: np.ndarray) -> np.ndarray:
        """From :meth:`exact` to the learners' form. It may share memory."""
        if self.origin:
            exact = (exact - np.array(self.origin)) / self.unit
        return exact if self.symbols else exact.astype(np.float32, copy=False)

    def encode(self, observations: Any) -> np.ndarray:
        """A batch as a vector environment emits it, in the learners' form. It may share memory."""
        return self.narrow(self.exact(observations))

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
        return _nest(entries)

"""An environment's actions as a numbered list, and the masks that forbid some of them."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete, MultiBinary, MultiDiscrete, Space

from musik.arrays import as_array, is_tensor
from musik.envs.parts import Part, Route, leaves_of, nest, part_of
from musik.errors import InputError
from musik.records import record

MAX_COMBINATIONS = 1024  # Every learner tries each action in each state.
MASK_KEYS = ("action_mask", "action_masks")
IGNORE_MASK = "pass --action-mask off to ignore the mask"


@record("mask")
@dataclass(frozen=True)
class Mask:
    """Where an environment says which actions it allows.

    Attributes:
        place: ``observation``, ``info`` or ``action_masks()``.
        path: The way to it within an observation.
        observed: The observation does not tell what the mask is, so the learner sees both.
    """

    place: str
    path: Route = ()
    observed: bool = False

    def __str__(self) -> str:
        keys = [MASK_KEYS[0]] if self.place == "info" else [key for _, key in self.path]
        return self.place + "".join(f"[{key!r}]" for key in keys)

    def within(self, observation: Any) -> Any:
        """The mask in one observation, or in a batch."""
        return Part(self.path, (), "bool").pick(observation)


def _listed_part(path: Route, space: Space) -> Part:
    if isinstance(space, Discrete | MultiDiscrete):
        return part_of(path, space)
    if isinstance(space, MultiBinary):
        low, high = np.zeros(space.shape, int), np.ones(space.shape, int)
    elif isinstance(space, Box) and space.dtype is not None and space.dtype.kind in "biu":
        low, high = space.low, space.high
    else:
        place = "".join(f"[{key!r}]" for _, key in path)
        box = isinstance(space, Box)
        raise InputError(
            f"its actions{place} are {'continuous' if box else type(space).__name__} ({space}), "
            "and MusIK needs actions that can be listed; wrap it in "
            + "gymnasium.wrappers.DiscretizeAction, or in " * (box and not path)
            + "an ActionWrapper that numbers a few"
        )
    starts, ends = (tuple(map(int, bound.flat)) for bound in (low, high))
    sizes = tuple(end - start + 1 for start, end in zip(starts, ends, strict=True))
    return replace(part_of(path, space), scale=1.0, sizes=sizes, starts=starts)


def _is_nested(mask: Any) -> bool:
    return isinstance(mask, list | tuple) and len(mask) > 0 and not np.isscalar(mask[0])


@dataclass(frozen=True)
class Actions:
    """Every combination of the entries of ``parts``, numbered with the last entry fastest."""

    parts: tuple[Part, ...]

    @classmethod
    def of(cls, space: Space) -> "Actions":
        """List ``space``, or refuse it."""
        listed = cls(tuple(_listed_part(path, leaf) for path, leaf in leaves_of(space)))
        if not listed.sizes:
            raise InputError(f"its actions are empty: {space}")
        if listed.count > MAX_COMBINATIONS and not isinstance(space, Discrete):
            count = f"{listed.count:,}" if listed.count < 10**12 else "over a trillion"
            raise InputError(
                f"its actions ({space!s:.200}) have {count} combinations, and the limit is "
                f"{MAX_COMBINATIONS:,}; wrap it in an ActionWrapper that numbers the useful ones"
            )
        return listed

    @functools.cached_property
    def sizes(self) -> tuple[int, ...]:
        """The number of values of each entry."""
        return tuple(size for part in self.parts for size in part.sizes)

    @functools.cached_property
    def count(self) -> int:
        """The number of actions."""
        return math.prod(self.sizes)

    @functools.cached_property
    def _lone(self) -> Part | None:
        return self.parts[0] if not self.parts[0].path and not self.parts[0].shape else None

    @functools.cached_property
    def _entries(self) -> np.ndarray:
        """``[action, entry]``, counting from 0."""
        return np.column_stack(np.unravel_index(np.arange(self.count), self.sizes))

    def _arrays(self, numbers: np.ndarray) -> list[np.ndarray]:
        ends = np.cumsum([len(part.sizes) for part in self.parts])
        columns = np.split(self._entries[numbers], ends[:-1], axis=1)
        return [
            (values + part.starts).astype(part.dtype).reshape(len(numbers), *part.shape)
            for part, values in zip(self.parts, columns, strict=True)
        ]

    def batch(self, numbers: np.ndarray) -> Any:
        """These actions as a vector environment takes them."""
        if self._lone:
            shifted = numbers.astype(np.int64, copy=False) + self._lone.starts[0]
            return shifted.astype(self._lone.dtype, copy=False)
        return nest(list(zip((p.path for p in self.parts), self._arrays(numbers), strict=True)))

    def each(self, numbers: np.ndarray) -> Sequence[Any]:
        """These actions one by one, each as the space would sample it."""
        if self._lone:
            return list(self.batch(numbers))
        paths, rows = [part.path for part in self.parts], zip(*self._arrays(numbers), strict=True)
        return [nest(list(zip(paths, row, strict=True))) for row in rows]

    def number(self, action: Any) -> int:
        """The inverse of :meth:`each`, for one action."""
        entries = [as_array(part.pick(action)).ravel() - part.starts for part in self.parts]
        return int(np.ravel_multi_index(tuple(np.concatenate(entries).astype(int)), self.sizes))

    def _flags(self, mask: Any) -> np.ndarray:
        if isinstance(mask, Mapping):
            mask = [part.pick(mask) for part in self.parts]
        if _is_nested(mask):
            return np.concatenate([self._flags(each) for each in mask])
        return as_array(mask).ravel()

    def _expanded(self, flags: np.ndarray, example: Any) -> np.ndarray:
        """``[n, actions]``, from a row of flags for each episode."""
        by_entry = len(self.sizes) > 1 and flags.shape[1] == sum(self.sizes)
        fits = (by_entry or flags.shape[1] == self.count) and flags.dtype.kind in "biuf"
        if not fits or ((flags != 0) & (flags != 1)).any():
            each = f", or for each of its entries' {sum(self.sizes)} values" * (len(self.sizes) > 1)
            raise InputError(
                f"an action mask needs a 0 or a 1 for each of the {self.count} actions{each}, and "
                f"one is {example!r:.80}; correct it, or {IGNORE_MASK}"
            )
        if by_entry:
            flags = flags[:, self._entries + np.cumsum([0, *self.sizes[:-1]])].min(axis=2)
        return flags != 0

    def allowed(self, masks: Sequence[Any]) -> np.ndarray:
        """``[n, actions]``, from a mask for each episode. None allows every action."""
        allowed = np.ones((len(masks), self.count), bool)
        if rows := [row for row, mask in enumerate(masks) if mask is not None]:
            try:
                flags = np.array([self._flags(masks[row]) for row in rows])
            except ValueError:
                flags = np.zeros((0, 0))
            allowed[rows] = self._expanded(flags, masks[rows[0]])
        return allowed

    def _unbatched(self, masks: Any, size: int) -> list[Any]:
        if masks is None:
            return [None] * size
        if isinstance(masks, Mapping):  # Gymnasium adds "_key" to say which episodes have "key".
            inner = {k: self._unbatched(v, size) for k, v in masks.items()}
            return [{key: rows[row] for key, rows in inner.items()} for row in range(size)]
        if isinstance(masks, tuple) and not self._lone and _is_nested(masks):
            by_entry = all(getattr(each, "ndim", 0) > 1 and len(each) == size for each in masks)
            if by_entry or len(masks) != size:
                return list(zip(*(self._unbatched(each, size) for each in masks), strict=True))
        return list(as_array(masks) if is_tensor(masks) else masks)

    def allowed_in_batch(self, masks: Any, size: int) -> np.ndarray:
        """The same, from a batch as a vector environment emits it, or from one mask for all."""
        if getattr(masks, "ndim", 0) > 1 and len(masks) == size > 0:
            return self._expanded(as_array(masks).reshape(size, -1), masks[0])
        try:
            rows = self._unbatched(masks, size)
        except (TypeError, IndexError, ValueError):
            rows = []
        if rows and np.isscalar(rows[0]):
            rows = [rows] * size
        if len(rows) != size:
            raise InputError(f"mask: it takes a row for each of the {size} episodes")
        return self.allowed(rows)


def permitted(numbers: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """``numbers``, where a forbidden action a becomes the (a mod k)-th of the k allowed ones.

    Rollouts and saved policies share this rule, so that a learner meets an ordinary MDP in which
    some actions are alike. It spreads them evenly. A row that allows nothing is left as it is.
    """
    counts = allowed.sum(axis=1)
    ranks = numbers % np.maximum(counts, 1)
    substitutes = (allowed.cumsum(axis=1) > ranks[:, None]).argmax(axis=1)
    return np.where(allowed[np.arange(len(numbers)), numbers] | (counts == 0), numbers, substitutes)

"""What happens to a batch of observations on its way to the network: a stage for each wrapper.

A batch is an array, or a dict of arrays. Where a stage treats each differently, a lone array has
the key :data:`LONE`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from musik.envs.parts import Part
from musik.envs.spaces import Spaces
from musik.records import record

LONE = ""


class Stage:
    """A change of the observations.

    Attributes:
        remembers: Whether it keeps something in its ``memory``, which is empty at layer 0.
    """

    remembers: ClassVar[bool] = False

    @property
    def reads_layer(self) -> bool:
        """Whether what it does depends on the layer."""
        return False

    def __call__(self, batch: Any, layer: int, memory: dict[str, Any]) -> Any:
        raise NotImplementedError


def _changed(batch: Any, keys: Any, change: Callable[[str, np.ndarray], np.ndarray]) -> Any:
    if isinstance(batch, Mapping):
        return {key: change(key, array) if key in keys else array for key, array in batch.items()}
    return change(LONE, batch) if LONE in keys else batch


def one_hot(values: np.ndarray, sizes: tuple[int, ...], dtype: Any = np.float32) -> np.ndarray:
    """Side by side, for each entry of a row of ``values``."""
    rows = np.zeros((len(values), sum(sizes)), dtype)
    places = values.reshape(len(values), -1).astype(np.int64) + np.cumsum((0, *sizes[:-1]))
    rows[np.arange(len(values))[:, None], places] = 1
    return rows


@record("stage-view")
@dataclass(frozen=True)
class View(Stage):
    """From the learners' form to what ``lab.make_env(raw)`` shows."""

    spaces: Spaces
    raw: bool

    def __call__(self, batch: Any, layer: int, memory: dict[str, Any]) -> Any:
        spaces = self.spaces
        if self.raw:
            return spaces.decode(batch)
        return batch if spaces.symbols else batch.reshape(len(batch), *spaces.shape or (1,))


@record("stage-flatten")
@dataclass(frozen=True)
class Flatten(Stage):
    """Gymnasium's ``FlattenObservation``."""

    parts: tuple[Part, ...]

    def __call__(self, batch: Any, layer: int, memory: dict[str, Any]) -> Any:
        arrays = [(part.checked(part.pick(batch)), part.sizes) for part in self.parts]
        return np.hstack([one_hot(array, sizes) if sizes else array for array, sizes in arrays])


@record("stage-time-left")
@dataclass(frozen=True)
class TimeLeft(Stage):
    """sb3-contrib's ``TimeFeatureWrapper``."""

    key: str
    steps: float
    dtype: str

    @property
    def reads_layer(self) -> bool:
        return True

    def __call__(self, batch: Any, layer: int, memory: dict[str, Any]) -> Any:
        def extended(key: str, rows: np.ndarray) -> np.ndarray:
            return np.hstack([rows, np.full((len(rows), 1), 1 - layer / self.steps, self.dtype)])

        return _changed(batch, [self.key], extended)


@record("stage-pick")
@dataclass(frozen=True)
class Pick(Stage):
    """``VecExtractDictObs``."""

    key: str

    def __call__(self, batch: Any, layer: int, memory: dict[str, Any]) -> Any:
        return batch[self.key]


@record("stage-normalise")
@dataclass(frozen=True, eq=False)
class Normalise(Stage):
    """``VecNormalize``, with its statistics as they stood."""

    means: dict[str, np.ndarray]
    spreads: dict[str, np.ndarray]
    clip: float

    def __call__(self, batch: Any, layer: int, memory: dict[str, Any]) -> Any:
        def normalised(key: str, array: np.ndarray) -> np.ndarray:
            scores = (array - self.means[key]) / self.spreads[key]
            return np.clip(scores, -self.clip, self.clip).astype(np.float32)

        return _changed(batch, self.means, normalised)


@record("stage-stack")
@dataclass(frozen=True, eq=False)
class Stack(Stage):
    """``VecFrameStack``: the latest ``frames`` observations, with zeros before the first."""

    remembers: ClassVar[bool] = True
    frames: int
    axes: dict[str, int]
    dtypes: dict[str, str]

    def __call__(self, batch: Any, layer: int, memory: dict[str, Any]) -> Any:
        def stacked(key: str, array: np.ndarray) -> np.ndarray:
            array = array.astype(self.dtypes[key])  # A copy, since environments reuse buffers.
            memory[key] = [*memory.get(key, [np.zeros_like(array)] * self.frames)[1:], array]
            return np.concatenate(memory[key], self.axes[key])

        return _changed(batch, self.axes, stacked)


@record("stage-channels-first")
@dataclass(frozen=True)
class ChannelsFirst(Stage):
    """``VecTransposeImage``."""

    keys: tuple[str, ...]

    def __call__(self, batch: Any, layer: int, memory: dict[str, Any]) -> Any:
        return _changed(batch, self.keys, lambda _, pictures: pictures.transpose(0, 3, 1, 2))


@record("stage-preprocess")
@dataclass(frozen=True, eq=False)
class Preprocess(Stage):
    """The library's ``preprocess_obs``: float32, with ``pictures`` over 255 and symbols one-hot."""

    sizes: dict[str, tuple[int, ...]]
    pictures: tuple[str, ...]

    def __call__(self, batch: Any, layer: int, memory: dict[str, Any]) -> Any:
        def floats(key: str, array: np.ndarray) -> np.ndarray:
            if self.sizes[key]:
                return one_hot(array, self.sizes[key])
            array = array.astype(np.float32, copy=False)
            return array / 255 if key in self.pictures else array

        return _changed(batch, self.sizes, floats)

"""Observations as a person would look at them: as images where they are, and otherwise as text."""

import numpy as np

from musik.envs.spaces import Spaces

_LEAST_SIDE = 3
_CHANNELS = 1, 3, 4
_DIM = 32  # Bytes that all stay below this are codes, as MiniGrid's are, and not brightness.
_NUMBERS = 12


def _arrays(batch: object) -> list[np.ndarray]:
    if isinstance(batch, dict | tuple):
        parts = batch.values() if isinstance(batch, dict) else batch
        return [array for part in parts for array in _arrays(part)]
    return [np.asarray(batch)]


def _channels_last(batch: np.ndarray) -> np.ndarray | None:
    """``[n, height, width, 1 or 3]``, if the batch has the shape of images or of their stacks."""
    if batch.ndim == 5:
        batch = batch[:, -1]
    if batch.ndim == 3:
        batch = batch[..., None]
    if batch.ndim != 4:
        return None
    if batch.shape[3] not in _CHANNELS and batch.shape[1] < batch.shape[3]:
        batch = np.moveaxis(batch, 1, 3)
    if min(batch.shape[1:3]) < _LEAST_SIDE:
        return None
    if batch.shape[3] in _CHANNELS:
        return batch[..., :3]
    return batch @ np.arange(1.0, batch.shape[3] + 1)[:, None]  # A shade for each plane.


def images(spaces: Spaces, encoded: np.ndarray) -> np.ndarray | None:
    """``[n, height, width, 3]`` bytes, from the largest image within the observations, if any.

    Values that are not brightness in bytes are stretched over the batch, channel by channel.
    """
    shaped = [_channels_last(array) for array in _arrays(spaces.decode(encoded))]
    batch = max((array for array in shaped if array is not None), key=np.size, default=None)
    if batch is None:
        return None
    if batch.dtype != np.uint8 or batch.max() < _DIM:
        batch = batch.astype(np.float32)
        batch -= batch.min(axis=(0, 1, 2))
        batch = (255 * batch / batch.max(axis=(0, 1, 2)).clip(1e-30)).round().astype(np.uint8)
    return np.broadcast_to(batch, (*batch.shape[:3], 3))


def texts(spaces: Spaces, encoded: np.ndarray) -> list[str]:
    """The first few numbers of each observation."""
    parts = [array.reshape(len(encoded), -1) for array in _arrays(spaces.decode(encoded))]
    rows = np.hstack([part[:, : _NUMBERS + 1] for part in parts]).tolist()
    return [
        " ".join(f"{x:.0f}" if x == round(x) else f"{x:.3g}" for x in row[:_NUMBERS])
        + " …" * (len(row) > _NUMBERS)
        for row in rows
    ]

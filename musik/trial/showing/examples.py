"""An example observation for each learned state, set aside from the learner's own episodes.

A learner keeps only features of what it sees, and its final policy visits few of its states.
"""

import numpy as np

from musik.algorithms.interface import Rollout
from musik.learning.decoders.forms import Decoder
from musik.learning.policies import TableRule
from musik.store.policies import MAX_EXAMPLES, Examples, most_visited
from musik.trial.instance import Instance
from musik.trial.showing import pictures

_EPISODES = 8  # Of each collect, that are looked at. Early rounds have no more.
_ROUND_BYTES, _KEPT_BYTES = 64 << 20, 128 << 20
_MOST_SYMBOLS = 100_000
_SIDE = 64


def _by_symbol(symbols: int, decoder: Decoder, wanted: np.ndarray) -> dict[int, np.ndarray]:
    """A state that only one symbol decodes to needs no episode."""
    if not 0 < symbols <= _MOST_SYMBOLS:
        return {}
    states, first, counts = np.unique(decoder(np.arange(symbols)), True, False, True)
    sure = (counts == 1) & np.isin(states, wanted)
    return dict(zip(states[sure].tolist(), first[sure], strict=True))


def _small(images: np.ndarray) -> np.ndarray:
    """With no side longer than ``_SIDE``. Each block keeps its pixel furthest from the usual."""
    if (block := -(-max(images.shape[1:3]) // _SIDE)) == 1:
        return np.ascontiguousarray(images)
    usual, shrunk = np.median(images[:16], axis=(0, 1, 2)).astype(np.int16), []
    for image in images:
        image = np.pad(image, [*((0, -side % block) for side in image.shape[:2]), (0, 0)], "edge")
        blocks = image.reshape(len(image) // block, block, -1, block, 3).swapaxes(1, 2)
        blocks = blocks.reshape(*blocks.shape[:2], -1, 3)
        boldest = np.abs(blocks - usual).sum(axis=3, keepdims=True).argmax(axis=2, keepdims=True)
        shrunk.append(np.take_along_axis(blocks, boldest, axis=2)[:, :, 0])
    return np.array(shrunk)


class Album:
    """Keeps about one observation for each state of a learner whose states keep changing.

    Attributes:
        episodes: How many of each collect's episodes it should be shown.
    """

    def __init__(self, instance: Instance) -> None:
        self._spaces = spaces = instance.spaces
        row_bytes = 8 if spaces.symbols else 4 * spaces.width
        self.episodes = int(np.clip(_ROUND_BYTES // (instance.horizon * row_bytes), 1, _EPISODES))
        self._room = min(MAX_EXAMPLES, max(_KEPT_BYTES // row_bytes, 1))
        self._held: list[np.ndarray] = []

    def add(self, rollout: Rollout, seen: list[np.ndarray]) -> None:
        """Take in a round's observations. The next round's decoder thins them out."""
        if not seen:
            return
        if self._held and isinstance(rule := rollout.roll_in.rules[0], TableRule):
            held = np.concatenate(self._held)
            firsts = np.unique(rule.decoder(held), return_index=True)[1]
            self._held = [held[np.sort(firsts)[: self._room]]]
        self._held += seen

    def examples(self, graph: np.ndarray, decoder: Decoder) -> Examples | None:
        """For the most visited states of ``graph``, as far as it has any."""
        wanted = most_visited(graph)[: self._room]
        found = _by_symbol(self._spaces.symbols, decoder, wanted)
        for seen in self._held:
            states, rows = np.unique(decoder(seen), return_index=True)
            new = np.isin(states, np.setdiff1d(wanted, list(found)))
            found |= zip(states[new].tolist(), seen[rows[new]], strict=True)
        if not found:
            return None
        encoded = np.array(list(found.values()))
        if (images := pictures.images(self._spaces, encoded)) is not None:
            return Examples(np.array(list(found)), images=_small(images))
        return Examples(np.array(list(found)), texts=tuple(pictures.texts(self._spaces, encoded)))

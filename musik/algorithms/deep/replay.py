"""The latest whole episodes, end to end in a ring."""

from functools import cached_property

import numpy as np
import torch

from musik.envs.spaces import Spaces
from musik.learning.batch import Batch, kept_type
from musik.learning.representation.inputs import InputForm
from musik.learning.representation.runs import Runs

_NEWEST = 0.25  # The share of a sample that is the newest episodes, so that none is missed.


class Episodes:
    """Some whole episodes, end to end: the ``rows`` of a replay, and the layer of each."""

    def __init__(self, rows: np.ndarray, layers: np.ndarray) -> None:
        self.rows, self.layers = rows, layers
        self.steps = np.flatnonzero(layers[1:] > 0)  # An episode's last row has no step.

    @cached_property
    def by_layer(self) -> list[np.ndarray]:
        """The places of the steps at each layer. The next place is what a step led to."""
        layers = self.layers[self.steps]
        order = self.steps[layers.argsort(kind="stable")]
        return np.split(order, np.bincount(layers).cumsum()[:-1])


class Replay:
    """A row has an observation, its mask and the step that was taken from it, if any.

    Attributes:
        count: The rows that were ever added.
        left: The steps that the row's episode still took.
    """

    def __init__(self, spaces: Spaces, capacity: int) -> None:
        self._spaces, self.count = spaces, 0
        kind = kept_type(spaces)
        self.kept = np.zeros((capacity,) if spaces.symbols else (capacity, spaces.width), kind)
        self.allowed = np.zeros((capacity, spaces.actions), bool)
        self.actions, self.left = np.zeros((2, capacity), np.int64)
        self.rewards, self.terminated = np.zeros(capacity, np.float32), np.zeros(capacity, bool)
        self._starts = np.zeros(0, np.int64)  # Of the episodes, in rows ever added.

    @property
    def _form(self) -> InputForm:
        return InputForm(self._spaces)

    def add(self, batch: Batch) -> None:
        """Keep the episodes of ``batch``, in place of the oldest."""
        size, lengths = len(self.kept), np.bincount(batch.episode)
        starts = self.count + (lengths + 1).cumsum() - (lengths + 1)
        self.count += int((lengths + 1).sum())
        self._starts = np.append(self._starts, starts)
        self._starts = self._starts[self._starts >= self.count - size]

        fits = starts[batch.episode] >= self.count - size
        rows = (starts[batch.episode] + batch.layer)[fits] % size
        left, onward = (lengths[batch.episode] - batch.layer)[fits], (rows + 1) % size
        self.kept[onward], self.allowed[onward] = batch.next_obs[fits], batch.next_allowed[fits]
        self.kept[rows], self.allowed[rows] = batch.obs[fits], batch.allowed[fits]
        self.left[onward], self.left[rows] = left - 1, left
        self.actions[rows], self.rewards[rows] = batch.action[fits], batch.reward[fits]
        self.terminated[rows] = batch.terminated[fits]

    def sample(self, rng: np.random.Generator, size: int) -> Episodes:
        """Episodes of about ``size`` rows. The newer one is, the likelier, whatever it earned."""
        count, rows = len(self._starts), self.count - self._starts[0]
        starts, wanted = self._starts, int(size * count / rows) + 1
        if wanted < count:
            newest = np.arange(count - int(_NEWEST * wanted) - 1, count)
            drawn = (count * np.sqrt(rng.random(wanted - len(newest) + 1))).astype(np.int64)
            starts = starts[np.union1d(newest, drawn)]
        lengths = self.left[starts % len(self.kept)] + 1
        layers = np.arange(lengths.sum()) - np.repeat(lengths.cumsum() - lengths, lengths)
        return Episodes((np.repeat(starts, lengths) + layers) % len(self.kept), layers)

    def observations(self, rows: np.ndarray, device: str) -> torch.Tensor:
        """As an encoder is given them."""
        return torch.from_numpy(self._form.arranged(self.kept[rows])).to(device)

    def runs(self, starts: np.ndarray, length: int, device: str) -> Runs:
        """The runs of ``length`` steps that begin at the rows ``starts``."""
        left, onward = self.left[starts, None], np.arange(length + 1)
        rows = (starts[:, None] + np.minimum(onward, left)) % len(self.kept)
        steps, valid = rows[:, :-1], onward[:-1] < left
        columns = (
            column[steps] * valid for column in (self.actions, self.rewards, self.terminated)
        )
        actions, rewards, terminated, real = (
            torch.from_numpy(array).to(device) for array in (*columns, valid)
        )
        seen = self.observations(rows.ravel(), device).unflatten(0, rows.shape)
        return Runs(seen, actions, rewards, terminated, real)

"""Every step that was taken, as a few numbers."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from musik.learning.batch import Batch
from musik.records import record

STOP = -1


@record("steps")
@dataclass(frozen=True, eq=False)
class Steps:
    """Decoded steps of whole episodes. ``next_state`` is :data:`STOP` at an episode's last."""

    episode: np.ndarray
    layer: np.ndarray
    state: np.ndarray
    action: np.ndarray
    reward: np.ndarray
    next_state: np.ndarray

    def __len__(self) -> int:
        return len(self.layer)

    @classmethod
    def of(cls, batch: Batch, states: np.ndarray) -> "Steps":
        """The rows of ``batch`` in its own order, given the state of each."""
        order = batch.episode.argsort(kind="stable")  # Each episode's rows are now in a run.
        first = batch.layer[order] == 0
        episode, next_state = np.empty((2, len(batch)), np.int32)
        episode[order] = first.cumsum() - 1
        next_state[order] = np.roll(np.where(first, STOP, states[order]), -1)
        layer, state, action = (x.astype(np.int32) for x in (batch.layer, states, batch.action))
        return cls(episode, layer, state, action, batch.reward, next_state)

    @classmethod
    def none(cls) -> "Steps":
        """No steps yet."""
        empty = np.zeros(0, np.int32)
        return cls(empty, empty, empty, empty, np.zeros(0), empty)

    @property
    def episodes(self) -> int:
        """How many episodes there are."""
        return int(np.count_nonzero(self.layer == 0))

    def __add__(self, later: "Steps") -> "Steps":
        later = dataclasses.replace(later, episode=later.episode + self.episodes)
        return Steps(*(np.append(own, vars(later)[name]) for name, own in vars(self).items()))

    def relabelled(self, states: np.ndarray) -> "Steps":
        """The same steps, in other ``states``."""
        rows = Batch(self.action, reward=self.reward, layer=self.layer, episode=self.episode)
        return Steps.of(rows, states)

    def where(self, rows: np.ndarray) -> "Steps":
        """These of the steps, by a mask or by their places."""
        return Steps(*(column[rows] for column in vars(self).values()))

    def repeats(self) -> tuple[float, int]:
        """How many pairs agree with themselves from one try to another, and how many were compared.

        A pair that was tried more than once counts by the chance that two of its tries agree.
        """
        moved = self.where(self.next_state != STOP)
        (state, action, _), counts = count_rows([moved.state, moved.action, moved.next_state])
        pair = np.diff([state, action], prepend=-1).any(axis=0).cumsum() - 1
        tries, alike = np.bincount(pair, counts), np.bincount(pair, counts * (counts - 1))
        again = tries > 1
        return float((alike[again] / (tries * (tries - 1))[again]).sum()), int(again.sum())

    def unmet_states(self) -> float:
        """A low estimate of how many states are yet to be met, from those met in few episodes.

        It is Chao's, f₁² / 2f₂, with f₂ raised by two standard deviations.
        """
        (_, states), _ = count_rows([self.episode, self.state])
        once, twice = np.bincount(np.bincount(states), minlength=3)[1:3]
        return float(once**2 / (2 * (twice + 1) + 4 * np.sqrt(twice + 1)))

    def revisits(self) -> float:
        """The share of steps that are in a state which their episode has been in before."""
        return 1 - len(count_rows([self.episode, self.state])[1]) / len(self)

    def graph(self) -> np.ndarray:
        """Rows of layer, state, action, next state and count."""
        cells, counts = count_rows([self.layer, self.state, self.action, self.next_state - STOP])
        return np.column_stack([*cells[:3], cells[3] + STOP, counts])


def count_rows(columns: Sequence[np.ndarray]) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """The distinct rows of non-negative ``columns`` in sorted order, and how often each occurs."""
    shape = [int(column.max(initial=0)) + 1 for column in columns]
    keys, counts = np.unique(np.ravel_multi_index(tuple(columns), shape), return_counts=True)
    return np.unravel_index(keys, shape), counts


def combine(*columns: np.ndarray) -> np.ndarray:
    """One number for each combination of non-negative ``columns``."""
    return np.ravel_multi_index(columns, [int(column.max(initial=0)) + 1 for column in columns])


def numbered(labels: np.ndarray) -> np.ndarray:
    """The same grouping, by labels that count from 0 with none left out."""
    return np.unique(labels, return_inverse=True)[1]


def groups(labels: np.ndarray) -> list[np.ndarray]:
    """The rows of each label, in order."""
    return np.split(labels.argsort(kind="stable"), np.bincount(labels).cumsum()[:-1])


def commonest(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """For each row, the commonest value among the rows of its label. Labels share no values."""
    order, best = (
        np.bincount(values)[values].argsort(kind="stable"),
        np.zeros(labels.max() + 1, int),
    )
    best[labels[order]] = values[order]
    return best[labels]

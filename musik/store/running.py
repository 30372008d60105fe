"""``progress.json``: what a driver's trials are doing now. No result depends on it."""

import contextlib
import time
from typing import NamedTuple

from musik.errors import MusikError
from musik.store.folder import Store

_NAME = "progress.json"


class Running(NamedTuple):
    """A trial that has used ``episodes_used`` of its ``episodes``, and its latest return if any.

    ``spent`` is the share of its budget that is gone, be that one of episodes or of steps.
    """

    trial_id: str
    episodes: int
    episodes_used: int = 0
    mean_return: float | None = None
    spent: float = 0.0


class Activity(NamedTuple):
    """``ends`` is when the sweep should end, as a Unix time, once there is a pace to go by."""

    trials: list[Running]
    ends: float | None = None

    @property
    def seconds_left(self) -> float | None:
        return None if self.ends is None else max(self.ends - time.time(), 0)


def write(store: Store, snapshot: Activity) -> None:
    """Replace the file, if that is possible."""
    trials = [trial._asdict() for trial in snapshot.trials]
    with contextlib.suppress(MusikError):
        store.write_json(_NAME, {"trials": trials, "ends": snapshot.ends})


def read(store: Store) -> Activity:
    """The latest snapshot, or an empty one. A driver that was killed leaves its last behind."""
    with contextlib.suppress(MusikError, KeyError, TypeError):
        if found := store.read_json(_NAME):
            return Activity([Running(**trial) for trial in found["trials"]], found["ends"])
    return Activity([])


def clear(store: Store) -> None:
    """Nothing is running."""
    store.remove(_NAME)

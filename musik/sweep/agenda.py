"""Which trial comes next: the rest of a grid, or the next budget of each search."""

import math
from collections import deque
from collections.abc import Callable, Mapping

from musik.store.folder import Status
from musik.sweep.spec import Spec
from musik.sweep.trial import MAX_MEMORY, Trial


def next_budget(
    tried: Mapping[int, bool], first: int, least: int, most: int, tolerance: float
) -> int | None:
    """Double until solved (or halve until not), then bisect. None when the search is over.

    It ends when an unsolved budget lies within ``tolerance`` below the smallest solved one. Each
    answer depends only on the results so far, which is what lets a search resume.
    """
    if not tried:
        return first
    solved = min((budget for budget, success in tried.items() if success), default=None)
    if solved is None:
        return min(2 * max(tried), most) if max(tried) < most else None
    unsolved = max((budget for budget in tried if budget < solved), default=None)
    if unsolved is None:
        return max(solved // 2, least) if solved > least else None
    if solved <= unsolved * (1 + tolerance) or solved - unsolved < 2:
        return None
    return max(round(math.sqrt(unsolved * solved)), unsolved + 1)


def cost(trial: Trial) -> int:
    """Proportional to the steps that a trial takes."""
    most = trial.episodes * trial.horizon
    return min(most, trial.steps or most)


class Agenda:
    """``waiting`` holds the trials that can start now, largest first so that cores finish together.

    Attributes:
        done: The ids, within this sweep, that have a result.
        failed: Those of them that failed.
    """

    def __init__(
        self,
        spec: Spec,
        trials: list[Trial],
        stored: Mapping[str, Status],
        whole: Callable[[str], bool],
    ) -> None:
        self._whole = whole
        self._stored = {
            key: status for key, status in stored.items() if status.ok or spec.execution.skip_failed
        }
        self._searches: dict[str, tuple[int, dict[int, bool]]] = {}
        self.waiting: deque[Trial] = deque()
        self.done: set[str] = set()
        self.failed: set[str] = set()
        for trial in sorted(trials, key=cost, reverse=True):
            self._searches[trial.id] = trial.episodes, {}
            self._offer(trial)

    def _offer(self, trial: Trial) -> None:
        if trial.id in self._stored and self._whole(trial.id):
            self.record(trial, self._stored[trial.id])
        else:
            self.waiting.append(trial)

    def record(self, trial: Trial, status: Status) -> None:
        """Note a result. A failure ends its search, since it says nothing about the budget."""
        self.done.add(trial.id)
        first, tried = self._searches.pop(trial.id)
        if not status.ok:
            self.failed.add(trial.id)
        elif search := trial.search:
            tried[trial.episodes] = bool(status.solved)
            budget = next_budget(
                tried, first, trial.least_budget(), search.max_episodes, search.tolerance
            )
            if (
                budget is not None
                and (following := trial.with_budget(budget)).memory() <= MAX_MEMORY
            ):
                self._searches[following.id] = first, tried
                self._offer(following)

    @property
    def unfinished(self) -> list[str]:
        """The ids of the trials that are waiting or running."""
        return list(self._searches)

    @property
    def size(self) -> int:
        """The number of trials known so far. A search adds to it as it goes."""
        return len(self.done) + len(self._searches)

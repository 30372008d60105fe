"""Which trial comes next: the rest of a grid, or the next ones of each search."""

import collections
import math
from collections import deque
from collections.abc import Callable, Iterable, Mapping

from musik.store.folder import Status
from musik.store.schema import Row
from musik.store.searches import TUNE, entry_of
from musik.sweep.specs.spec import Spec
from musik.sweep.trial import MAX_MEMORY, Trial
from musik.sweep.tuning.tuner import tuners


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

    Each search adds its next trials at the end, so all of them go on side by side.

    Args:
        whole: Whether all that is wanted of a stored trial is there.

    Attributes:
        done: The ids, within this sweep, that have a result.
        failed: Those of them that failed.
        tuners: The searches for settings, by id.
    """

    def __init__(
        self,
        spec: Spec,
        trials: list[Trial],
        stored: Mapping[str, Status],
        whole: Callable[[Trial], bool],
    ) -> None:
        trials = sorted(trials, key=cost, reverse=True)
        self.tuners, self._whole = tuners(trials), whole
        final = self._recall(stored)
        self._stored = {
            key: status
            for key, status in stored.items()
            if status.ok or spec.execution.skip_failed or key in final
        }
        self._unfinished: dict[str, int] = {}
        self._budgets: dict[str, tuple[int, dict[int, bool]]] = {}
        self.waiting: deque[Trial] = deque()
        self.done: set[str] = set()
        self.failed: set[str] = set()
        self._offer(trial for trial in trials if trial.tuning is None)
        self._offer(trial for tuner in self.tuners.values() for trial in tuner.due())

    def _recall(self, stored: Mapping[str, Status]) -> set[str]:
        """Give each tuner its stored candidates. Returns the ids that are never tried again.

        That a candidate fails is a result, on which later ones were drawn. If all have failed, the
        cause is more likely something else, which may have been mended since.
        """
        rows = collections.defaultdict[str, dict[str, Row]](dict)
        for key, status in stored.items():
            if status.searched and status.searched["stage"] == TUNE:
                rows[status.searched["search"]][key] = status.searched
        final: set[str] = set()
        for name, tuner in self.tuners.items():
            tuner.recall([entry_of(row) for row in rows[name].values()])
            if any(stored[key].ok for key in rows[name]):
                final |= rows[name].keys()
        return final

    def _offer(self, trials: Iterable[Trial]) -> None:
        offered = deque(trials)
        while offered:
            trial = offered.popleft()
            if trial.id in self._stored and self._whole(trial):
                offered += self._following(trial, self._stored[trial.id])
            else:
                self._unfinished[trial.id] = cost(trial)
                self.waiting.append(trial)

    def _following(self, trial: Trial, status: Status) -> list[Trial]:
        """Note a result, and give the trials that it leads to.

        A failure ends a search for a budget, since it says nothing about the budget.
        """
        self.done.add(trial.id)
        if not status.ok:
            self.failed.add(trial.id)
        if status.searched:
            (tuner := self.tuners[status.searched["search"]]).record(trial, status.searched)
            return tuner.due()
        first, tried = self._budgets.pop(trial.id, (trial.episodes, {}))
        if status.ok and (search := trial.search):
            tried[trial.episodes] = bool(status.solved)
            budget = next_budget(
                tried, first, trial.least_budget(), search.max_episodes, search.tolerance
            )
            if budget is not None and (other := trial.with_budget(budget)).memory() <= MAX_MEMORY:
                self._budgets[other.id] = first, tried
                return [other]
        return []

    def record(self, trial: Trial, status: Status) -> bool:
        """Note the result of a trial that was waiting. Returns whether there are new ones."""
        del self._unfinished[trial.id]
        self._offer(following := self._following(trial, status))
        return bool(following)

    @property
    def unfinished(self) -> list[str]:
        """The ids of the trials that are waiting or running."""
        return list(self._unfinished)

    @property
    def size(self) -> int:
        """The most trials that it can take. A search for a budget adds to it as it goes."""
        return len(self.done) + len(self._unfinished) + sum(t.to_come for t in self.tuners.values())

    @property
    def work_left(self) -> int:
        """The :func:`cost` of those that have no result."""
        later = (tuner.to_come * cost(tuner.pattern) for tuner in self.tuners.values())
        return sum(self._unfinished.values()) + sum(later)

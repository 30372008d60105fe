"""A trial's accounts: what is left of its budget, and what has been recorded against it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from musik.algorithms.interface import Position
from musik.errors import BudgetSpent, MusikError
from musik.trial.progress import RETURN, Fitted, Point, Scalar

_CURVE_STEP = 1.1  # A learning curve's points are this far apart, in the budget's own unit.


class Ledger:
    """Episodes and steps are set aside before they run, so a budget is never overdrawn.

    Attributes:
        episodes_left, steps_left: Not yet set aside. Without a budget of steps that is None.
        used, steps: The episodes and steps that fits have used, or that the learner has stepped.
        layers: Totals for each (phase, layer), as a :class:`Fitted` whose result is the last loss.
            Its device is a GPU if any of its fits ran on one.
        curve: The points that were noted.
        scalars: Each loss, each return and each logged number so far, in order.
        notes: What the user should be told about the environment.
        visited: A digest of each ``info[state_key]`` that the learner's episodes met.
    """

    def __init__(
        self, horizon: int, episodes: int, steps: int | None, state_key: str | None
    ) -> None:
        self.state_key = state_key
        self._horizon, self._episodes, self._steps = horizon, episodes, steps
        self.episodes_left, self.steps_left = episodes, steps
        self.used, self.steps = 0, 0
        self.layers: dict[Position, Fitted] = {}
        self.curve: list[Point] = []
        self.scalars: list[Scalar] = []
        self.notes: set[str] = set()
        self.visited: set[int] = set()

    @property
    def remaining(self) -> int:
        """Episodes that can still begin, however long they are. The last may be cut short."""
        if self.steps_left is None:
            return self.episodes_left
        return min(self.episodes_left, -(-self.steps_left // self._horizon))

    @property
    def spent(self) -> float:
        """The share of the budget that is gone, by episodes or by steps."""
        steps = 1.0 if self._steps is None else (self.steps_left or 0) / self._steps
        return 1 - min(self.episodes_left / self._episodes, steps)

    def set_aside(self, episodes: int) -> tuple[int, int | None]:
        """The episodes and steps that a collect may take. Only steps can make them fewer."""
        if episodes < 0 or (episodes > self.remaining and not (self._steps and self.remaining)):
            raise MusikError(
                f"the algorithm asked for {episodes} episodes of {self.remaining} left"
            )
        episodes, steps = min(episodes, self.episodes_left), None
        if self.steps_left is not None:
            steps = min(episodes * self._horizon, self.steps_left)
            self.steps_left -= steps
        self.episodes_left -= episodes
        return episodes, steps

    def give_back(self, steps: int) -> None:
        """Steps that were set aside, and not taken."""
        if self.steps_left is not None:
            self.steps_left += steps

    def set_step_aside(self) -> bool:
        """Whether the budget has another step, which is then set aside."""
        if self.steps_left == 0:
            return False
        self.give_back(-1)
        return True

    def begin_episode(self) -> None:
        """Charge an episode that the learner steps through, and set its first step aside."""
        if not (self.episodes_left and self.set_step_aside()):
            raise BudgetSpent(
                f"the algorithm stepped into another episode after its {self.used:,}; stop when "
                "lab.remaining is 0, or catch musik.BudgetSpent, and return the policy"
            )
        self.episodes_left, self.used = self.episodes_left - 1, self.used + 1

    def log(self, values: Mapping[str, float]) -> None:
        """Record named numbers against the episodes and steps so far."""
        self.scalars += [Scalar(key, self.used, float(x), self.steps) for key, x in values.items()]

    def add_fit(self, fitted: Fitted) -> None:
        """Count the episodes that a fit was the first to use, and record any loss that it has."""
        self.used, self.steps = self.used + fitted.episodes, self.steps + fitted.steps
        self.visited.update(fitted.visited)
        name, loss = f"loss/{fitted.position[0]}", fitted.result.loss
        self.log({} if loss is None else {name: loss})
        self.log({f"{name}/{key}": x for key, x in getattr(fitted.result, "losses", {}).items()})
        total = replace(fitted, position=fitted.position[:2], result=loss, visited=())
        if before := self.layers.get(total.position):
            sums = "episodes", "steps", "collect_seconds", "fit_seconds"
            total = replace(total, **{n: getattr(total, n) + getattr(before, n) for n in sums})
            placed = max(total, before, key=lambda fit: (fit.device != "cpu", fit.gpu_share))
            total = replace(total, device=placed.device, gpu_share=placed.gpu_share)
        self.layers[total.position] = total

    @property
    def point_due(self) -> bool:
        """Whether learning has gone far enough since the curve's last point."""
        if not self.curve:
            return self.used > 0
        last = self.curve[-1]
        if self._steps is None:
            return self.used > _CURVE_STEP * last.episodes_used
        return self.used > last.episodes_used and self.steps > _CURVE_STEP * last.env_steps

    def add_point(self, point: Point) -> None:
        """Extend the learning curve."""
        visited = len(self.visited) or None
        self.curve.append(replace(point, env_steps=self.steps, states_visited=visited))
        self.log({RETURN: point.mean_return})

    def state(self) -> dict[str, Any]:
        """For a snapshot. What grows with the rounds is in columns, which are quick to store."""
        columns = [np.array(column) for column in zip(*self.scalars, strict=True)]
        return vars(self) | {"scalars": columns, "visited": np.fromiter(self.visited, np.int64)}

    def restore(self, state: dict[str, Any]) -> None:
        """From :meth:`state`."""
        vars(self).update(state, visited=set(state["visited"].tolist()))
        self.scalars = list(
            map(Scalar._make, zip(*(x.tolist() for x in state["scalars"]), strict=True))
        )

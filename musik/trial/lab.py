"""The Lab: an algorithm's collects become shards and its fits become jobs, for its site to run."""

import contextlib
import io
import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import gymnasium

from musik import records, seeding
from musik.algorithms.interface import Data, Draw, Fit, Position, Rollout
from musik.errors import BudgetSpent, MusikError
from musik.learning.batch import Batch
from musik.learning.policies import Cover
from musik.trial.clock import Clock
from musik.trial.instance import Instance
from musik.trial.jobs import Done, FitJob, Job, Site
from musik.trial.progress import RETURN, Fitted, News, Point, Progress, Scalar
from musik.trial.rollout import shards
from musik.trial.showing.examples import Album
from musik.trial.stepping import Stepper

T = TypeVar("T")

_CURVE_STEP = 1.1  # A learning curve's points are this far apart in episodes.
_CHECKPOINT_DUTY = 0.05  # The part of its time that a trial may spend on checkpoints.
# A checkpoint waits one report's interval for each megabyte of its batches, up to a limit. Episodes
# that are quick to run again would otherwise flood the driver, which writes them all.
_BYTES_PER_REPORT, _MOST_REPORTS = 1e6, 20


@dataclass
class _Stock:
    """A draw that a fit has asked for. After a resume, its batch may have to be collected again."""

    batch: Batch | None = None
    steps: int = 0
    seconds: float = 0.0
    saved: bool = False


class Solved(BaseException):
    """Ends a trial at a solved point. Not an Exception, so that an algorithm lets it through."""

    def __init__(self, policy: Cover) -> None:
        self.policy = policy


def _draws(fit: Fit[Any]) -> list[Draw]:
    return [draw for arg in fit.args if isinstance(arg, Data) for draw in arg.draws]


class TrialLab:
    """See :class:`~musik.algorithms.interface.Lab`.

    Attributes:
        layers: Totals for each (phase, layer), as a :class:`Fitted` whose result is the last loss.
            Its device is a GPU if any of its fits ran on one.
        used: Episodes that fits have used, or that the learner has stepped into, so far.
        curve: The points that were noted.
        scalars: Each loss and each return so far, in order.
        notes: What the user should be told about the environment.
        until_solved: Whether noting a solved policy raises :class:`Solved`.
        album: Keeps an example observation of each state, if the outcome will be saved.
    """

    evaluate: Callable[[Cover, int, Sequence[Point]], Point]
    until_solved = False
    album: Album | None = None

    def __init__(
        self,
        instance: Instance,
        states: int,
        episodes: int,
        planning_episodes: int,
        site: Site,
        clock: Clock,
        saved: Sequence[Progress] | None,
    ) -> None:
        """``saved`` is None where there is no folder to keep checkpoints in."""
        self.spaces, self.horizon, self.states = instance.spaces, instance.horizon, states
        self.remaining, self.planning_episodes = episodes, planning_episodes
        self.seed = int(instance.rng("learner", ("seed", 0)).integers(2**31))
        self.layers: dict[Position, Fitted] = {}
        self.used = 0
        self.curve: list[Point] = []
        self.scalars: list[Scalar] = []
        self.notes: set[str] = set()
        self._instance, self._site, self._clock, self._told = instance, site, clock, 0
        self._drawn: set[Position] = set()
        self._stocks: WeakKeyDictionary[Draw, _Stock] = WeakKeyDictionary()

        self._stepper: Stepper | None = None
        self._postponed: Cover | None = None
        self._evaluation_seconds, self._runs = 0.0, 0

        self._keeps_checkpoints, stretches = saved is not None, saved or ()
        self._saved_fits = {fit.position: fit for part in stretches for fit in part.fits}
        self._saved_batches = dict(batch for part in stretches for batch in part.batches)
        self._saved_points = {p.episodes_used: p for part in stretches for p in part.points}
        self._new_fits: list[Fitted] = []
        self._new_points: list[Point] = []
        self._saved_at = time.monotonic()
        self._report_at = self._saved_at + site.report_seconds

    @property
    def exploration_left(self) -> int:
        return self.remaining - self.planning_episodes

    def collect(self, position: Position, rollout: Rollout, episodes: int) -> Data:
        if position in self._drawn:
            raise MusikError(f"the algorithm collected twice at {position}")
        if not 0 <= episodes <= self.remaining:
            raise MusikError(
                f"the algorithm asked for {episodes} episodes of {self.remaining} left"
            )
        self._drawn.add(position)
        self.remaining -= episodes
        return Data((Draw(position, rollout, episodes),) if episodes else ())

    def fit(
        self, position: Position, objective: Callable[..., T], *args: Any, heavy: bool = False
    ) -> T:
        return self.fit_all([Fit(position, objective, *args)], heavy)[0]

    def fit_all(self, fits: Iterable[Fit[T]], heavy: bool = False) -> Sequence[T]:
        # The first fit to ask for a draw pays for it.
        bills = {fit: [draw for draw in _draws(fit) if self._open(draw)] for fit in fits}
        fitted = {fit: self._saved_fits.pop(fit.position, None) for fit in bills}
        missing = [fit for fit in bills if fitted[fit] is None]

        self._roll_out({draw: self._stocks[draw] for fit in missing for draw in _draws(fit)})
        jobs = [self._job(fit) for fit in missing]
        for fit, done in zip(missing, self._run(jobs, heavy), strict=True):
            paid = [self._stocks[draw] for draw in bills[fit]]
            cost = sum(draw.episodes for draw in bills[fit]), sum(stock.steps for stock in paid)
            times = sum(stock.seconds for stock in paid), done.seconds
            new = Fitted(fit.position, done.value, *cost, *times, done.device, done.gpu_share)
            fitted[fit] = new
            self._new_fits += [new] * self._keeps_checkpoints

        results = [self._account(each) for each in fitted.values() if each]
        if missing and time.monotonic() >= self._report_at:
            self._report()
        return results

    @property
    def note_due(self) -> bool:
        return self.used > _CURVE_STEP * (self.curve[-1].episodes_used if self.curve else 0)

    def note(self, policy: Cover) -> None:
        self._postponed = policy if self._stepper and self._stepper.occupied else None
        if self.note_due and not self._postponed:
            if (point := self._saved_points.get(self.used)) is None:
                began = self._clock.seconds
                with self._apart():
                    self._new_points.append(point := self.evaluate(policy, self.used, self.curve))
                self._evaluation_seconds += self._clock.seconds - began
            self.add_point(point)
            if point.solved and self.until_solved:
                raise Solved(policy)

    def add_point(self, point: Point) -> None:
        """Extend the learning curve."""
        self.curve.append(point)
        self.scalars.append(Scalar(RETURN, point.episodes_used, point.mean_return))

    def log(self, values: Mapping[str, float]) -> None:
        """Record named numbers that come from no fit, and report if that is due."""
        self.scalars += [Scalar(name, self.used, float(value)) for name, value in values.items()]
        if time.monotonic() >= self._report_at:
            self._report()

    def make_env(self) -> gymnasium.Env:
        return self._stepping().make_env()

    @property
    def max_envs(self) -> int:
        return self._stepping().most

    @property
    def device(self) -> str:
        return self._site.host()[0]

    def _stepping(self) -> Stepper:
        """What a learner keeps for itself is in no checkpoint, so none is written from here on."""
        if self._stepper is None:
            self._site.host()
            self._keeps_checkpoints = False
            self._saved_fits, self._saved_batches, self._saved_points = {}, {}, {}
            own = self._site.runner.simulator(self._instance)
            self._stepper = Stepper(self._instance, own, self._charge, self._between_episodes)
        return self._stepper

    def _charge(self) -> None:
        if not self.remaining:
            raise BudgetSpent(
                f"the algorithm stepped into another episode after its {self.used:,}; stop when "
                "lab.remaining is 0, or catch musik.BudgetSpent, and return the policy"
            )
        self.remaining, self.used = self.remaining - 1, self.used + 1
        self.log({})

    def _between_episodes(self) -> None:
        if self._postponed:
            self.note(self._postponed)

    def _apart(self) -> contextlib.AbstractContextManager[None]:
        """A learner that steps may draw from the global generators. Nothing else may move them."""
        seed = (1 + self._runs << 31) + self.seed
        return seeding.seeded(seed) if self._stepper else contextlib.nullcontext()

    def end_learning(self) -> None:
        """Close the learner's environments. Its steps are one row of ``layers``, with no loss."""
        stepper, self._stepper = self._stepper, None
        if stepper:
            self.notes |= stepper.close()
            jobs = sum(row.collect_seconds + row.fit_seconds for row in self.layers.values())
            rest = self._clock.seconds - jobs - self._evaluation_seconds - stepper.seconds
            cost = stepper.episodes, stepper.steps, stepper.seconds, max(rest, 0.0)
            self.layers["step", 0] = Fitted(("step", 0), math.nan, *cost, *self._site.host())

    def play(self, draw: Draw) -> Batch:
        """Run episodes that are not the learner's, and so are outside its budget."""
        self._roll_out({draw: (stock := _Stock())})
        assert stock.batch is not None
        return stock.batch

    def held(self, data: Data) -> Batch:
        """The rows of ``data`` that are at hand."""
        stocks = [self._stocks.get(draw, _Stock()) for draw in data.draws]
        return Batch.join([stock.batch for stock in stocks if stock.batch is not None])

    def _open(self, draw: Draw) -> bool:
        """Make room for ``draw``, and say whether it is new."""
        if new := draw not in self._stocks:
            batch = self._saved_batches.pop(draw.position, None)
            self._stocks[draw] = _Stock(batch, saved=batch is not None)
        return new

    def _roll_out(self, stocks: dict[Draw, _Stock]) -> None:
        glimpsed = self.album.episodes if self.album else 0
        parts = {
            draw: list(shards(self._instance, draw.position, draw.rollout, draw.episodes, glimpsed))
            for draw, stock in stocks.items()
            if stock.batch is None
        }
        if parts and self._stepper:
            self._stepper.vacate()
        results = iter(self._run([shard for part in parts.values() for shard in part], False))
        for draw, part in parts.items():
            dones, stock = [next(results) for _ in part], stocks[draw]
            stock.batch = Batch.join([done.value.batch for done in dones])
            stock.steps = sum(done.value.steps for done in dones)
            stock.seconds = sum(done.seconds for done in dones)
            self.notes.update(*(done.value.notes for done in dones))
            if self.album:
                self.album.add(draw.rollout, [x for done in dones for x in done.value.glimpses])

    def _job(self, fit: Fit[Any]) -> FitJob:
        args = tuple(self.held(arg) if isinstance(arg, Data) else arg for arg in fit.args)
        return FitJob(self._instance, self.states, fit.position, fit.objective, args)

    def _run(self, jobs: Sequence[Job], heavy: bool) -> Sequence[Done]:
        if not jobs:
            return []
        self._runs += bool(self._stepper)
        with self._clock.paused() as worked, self._apart():
            dones = self._site.run(jobs, heavy, self._clock.left)
            worked += [done.seconds for done in dones]
        for done in dones:
            if done.error is not None:
                raise done.error
        return dones

    def _account(self, fitted: Fitted) -> Any:
        self.used += fitted.episodes
        name, parts = f"loss/{fitted.position[0]}", getattr(fitted.result, "losses", {})
        losses = {name: fitted.result.loss} | {f"{name}/{key}": parts[key] for key in parts}
        self.scalars += [Scalar(key, self.used, float(loss)) for key, loss in losses.items()]
        total = replace(fitted, position=fitted.position[:2], result=fitted.result.loss)
        if before := self.layers.get(total.position):
            sums = "episodes", "steps", "collect_seconds", "fit_seconds"
            total = replace(total, **{n: getattr(total, n) + getattr(before, n) for n in sums})
            placed = max(total, before, key=lambda fit: (fit.device != "cpu", fit.gpu_share))
            total = replace(total, device=placed.device, gpu_share=placed.gpu_share)
        self.layers[total.position] = total
        return fitted.result

    def _checkpoint(self) -> bytes | None:
        """What is new since the last one, if the work at stake is worth its size."""
        new = {d: s.batch for d, s in self._stocks.items() if s.batch is not None and not s.saved}
        size = sum(array.nbytes for batch in new.values() for array in vars(batch).values())
        wait = self._site.report_seconds * min(size / _BYTES_PER_REPORT, _MOST_REPORTS)
        if time.monotonic() < self._saved_at + wait:
            return None
        self._saved_at = time.monotonic()
        for draw in new:
            self._stocks[draw].saved = True
        batches = tuple((draw.position, batch) for draw, batch in new.items())
        fits, points = tuple(self._new_fits), tuple(self._new_points)
        self._new_fits, self._new_points = [], []
        records.dump(Progress(fits, batches, self._clock.seconds, points), file := io.BytesIO())
        return file.getvalue()

    def _report(self) -> None:
        began = time.monotonic()
        with self._clock.paused(), self._apart():
            checkpoint = self._checkpoint() if self._keeps_checkpoints else None
            latest = self.curve[-1].mean_return if self.curve else None
            news = News(self.used, latest, tuple(self.scalars[self._told :]), self._told)
            self._told = len(self.scalars)
            self._site.report(news, checkpoint)
        rest = min((time.monotonic() - began) / _CHECKPOINT_DUTY, 30)
        self._report_at = time.monotonic() + max(self._site.report_seconds, rest)

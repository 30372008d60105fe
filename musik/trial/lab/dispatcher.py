"""An algorithm's collects become shards and its fits become jobs, for its site to run."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from musik import seeding
from musik.algorithms.interface import Data, Draw, Fit, LabEnv, Position, Resident, Rollout
from musik.errors import MusikError
from musik.learning.batch import Batch
from musik.learning.policies import Cover
from musik.store.checkpoints import Blocks, TrialSnapshot
from musik.trial.clock import Clock
from musik.trial.instance import Instance
from musik.trial.jobs import Done, FitJob, Job, Site
from musik.trial.lab.ledger import Ledger
from musik.trial.lab.reporter import Pace, Reporter
from musik.trial.lab.resident import Residence, Saved
from musik.trial.lab.state import Keeper
from musik.trial.lab.stepping import Stepper
from musik.trial.progress import Fitted, Point, Progress
from musik.trial.rollout import Collected, Shard, shards
from musik.trial.showing.examples import Album

T = TypeVar("T")


@dataclass
class _Stock:
    """A draw that a fit has asked for. After a resume, its batch may have to be collected again."""

    batch: Batch | None = None
    saved: bool = False
    episodes: int = 0
    steps: int = 0
    seconds: float = 0.0
    visited: set[int] = field(default_factory=set)


class Solved(BaseException):
    """Ends a trial at a solved point. Not an Exception, so that an algorithm lets it through."""

    def __init__(self, policy: Cover) -> None:
        self.policy = policy


def _draws(fit: Fit[Any]) -> list[Draw]:
    return [draw for arg in fit.args if isinstance(arg, Data) for draw in arg.draws]


class Dispatcher:
    """Carries out a trial's :class:`~musik.algorithms.interface.Lab`.

    Attributes:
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
        planning_episodes: int,
        ledger: Ledger,
        site: Site,
        clock: Clock,
        saved: Sequence[Progress | TrialSnapshot] | None,
    ) -> None:
        """``saved`` is None where there is no folder to keep checkpoints in."""
        self.spaces, self.horizon, self.states = instance.spaces, instance.horizon, states
        self.planning_episodes, self.ledger = planning_episodes, ledger
        self.seed = int(instance.rng("learner", ("seed", 0)).integers(2**31))
        self._instance, self._site, self._clock = instance, site, clock
        self._reporter = Reporter(site, clock, ledger, saved)
        self._drawn: set[Position] = set()
        self._stocks: WeakKeyDictionary[Draw, _Stock] = WeakKeyDictionary()
        self._residence: Residence | None = None
        self._keeper: Keeper | None = None
        self._stepper: Stepper | None = None
        self._postponed: Cover | None = None
        self._evaluation_seconds, self._checked = 0.0, False
        self._successes, self._played = list[bool](), 0

    # The budget.

    @property
    def remaining(self) -> int:
        return self.ledger.remaining

    @property
    def steps_left(self) -> int | None:
        return self.ledger.steps_left

    @property
    def spent(self) -> float:
        return self.ledger.spent

    @property
    def exploration_left(self) -> int:
        return self.remaining - self.planning_episodes

    # Collects and fits.

    def collect(self, position: Position, rollout: Rollout, episodes: int) -> Data:
        if position in self._drawn:
            raise MusikError(f"the algorithm collected twice at {position}")
        episodes, steps = self.ledger.set_aside(episodes)
        self._drawn.add(position)
        return Data((Draw(position, rollout, episodes, steps),) if episodes else ())

    def resident(self, build: Callable[..., Any], *args: Any) -> Resident:
        if self._residence or self._keeper:
            raise MusikError("call lab.resident only once, and before lab.resume")
        self._reporter.drop_stretches()
        self._residence = Residence(
            self._instance,
            self.states,
            self._site.runner,
            lambda job: self._run([job], heavy=True)[0],
            Pace(2 * self._site.report_seconds),  # The algorithm's own snapshots come first.
        )
        self._residence.resident = resident = Resident(build, args)
        return resident

    def fit(
        self, position: Position, objective: Callable[..., T], *args: Any, heavy: bool = False
    ) -> T:
        return self.fit_all([Fit(position, objective, *args)], heavy)[0]

    def fit_all(self, fits: Iterable[Fit[T]], heavy: bool = False) -> Sequence[T]:
        # The first fit to ask for a draw pays for it.
        bills = {fit: [draw for draw in _draws(fit) if self._open(draw)] for fit in fits}
        fitted = {fit: self._reporter.fits.pop(fit.position, None) for fit in bills}
        missing = [fit for fit in bills if fitted[fit] is None]

        for draw in (draw for fit in missing for draw in bills[fit]):
            self._stocks[draw] = _Stock()  # A batch without its fit does not say what it cost.
        self._restock({draw: self._stocks[draw] for fit in missing for draw in _draws(fit)})
        for fit, done in zip(missing, self._run_fits(missing, heavy), strict=True):
            fitted[fit] = new = self._bill(fit, bills[fit], done)
            self._reporter.add(new)

        results = []
        for fit, each in fitted.items():
            assert each is not None
            self.ledger.add_fit(each)
            self.ledger.give_back(sum(draw.steps or 0 for draw in bills[fit]) - each.steps)
            results.append(each.result)
        if missing:
            self._report()
        return results

    def _bill(self, fit: Fit[Any], draws: list[Draw], done: Done) -> Fitted:
        paid = [self._stocks[draw] for draw in draws]
        cost = sum(stock.episodes for stock in paid), sum(stock.steps for stock in paid)
        times = sum(stock.seconds for stock in paid), done.seconds
        new = tuple(state for stock in paid for state in stock.visited - self.ledger.visited)
        return Fitted(fit.position, done.value, *cost, *times, done.device, done.gpu_share, new)

    def play(self, draw: Draw) -> Batch:
        """Run episodes that judge a policy. They are not the learner's, nor in its budget."""
        parts = self._roll_out({draw: _Stock()}, judged=True)[draw]
        self._successes += [success for part in parts for success in part.successes]
        self._played += draw.episodes
        return Batch.join([part.batch for part in parts])

    def play_named(self, draw: Draw) -> tuple[Batch, np.ndarray]:
        """Such episodes, with a digest of the true state of each row."""
        parts = self._roll_out({draw: _Stock()}, state_key=self.ledger.state_key)[draw]
        states = np.concatenate([states for part in parts for states in part.states])
        return Batch.join([part.batch for part in parts]), states

    def held(self, data: Data) -> Batch:
        """The rows of ``data`` that are at hand."""
        stocks = [self._stocks.get(draw) for draw in data.draws]
        return Batch.join([stock.batch for stock in stocks if stock and stock.batch is not None])

    def _open(self, draw: Draw) -> bool:
        """Make room for ``draw``, and say whether it is new."""
        if new := draw not in self._stocks:
            batch = self._reporter.batches.pop(draw.position, None)
            self._stocks[draw] = _Stock(batch, saved=batch is not None)
        return new

    def _wave(self, draw: Draw, stock: _Stock, number: int, options: dict[str, Any]) -> list[Shard]:
        """The next episodes of ``draw``: all those that its steps are sure to be enough for."""
        episodes, limit = draw.episodes - stock.episodes, None
        if draw.steps is not None and (left := draw.steps - stock.steps) < episodes * self.horizon:
            episodes, limit = (left // self.horizon, None) if left >= self.horizon else (1, left)
        if not episodes or limit == 0:
            return []
        position = (*draw.position, number) if number else draw.position
        given = self._instance, position, draw.rollout, episodes, stock.episodes
        return list(shards(*given, limit=limit, **options))

    def _roll_out(self, wanted: dict[Draw, _Stock], **options: Any) -> dict[Draw, list[Collected]]:
        """Run the draws, in shards with these ``options``, and add their costs to their stocks."""
        if wanted and self._stepper:
            self._stepper.vacate()
        collected: dict[Draw, list[Collected]] = {draw: [] for draw in wanted}
        for number in itertools.count():
            waves = [
                (d, each) for d in wanted for each in self._wave(d, wanted[d], number, options)
            ]
            if not waves:
                break
            dones = self._run([shard for _, shard in waves], heavy=False)
            for (draw, shard), done in zip(waves, dones, strict=True):
                stock = wanted[draw]
                stock.episodes += shard.size
                stock.steps += done.value.steps
                stock.seconds += done.seconds
                stock.visited |= done.value.visited
                self.ledger.notes |= done.value.notes
                collected[draw].append(done.value)
        return collected

    def _restock(self, stocks: dict[Draw, _Stock]) -> None:
        """Collect those of the learner's batches that are not at hand."""
        wanted = {draw: stock for draw, stock in stocks.items() if stock.batch is None}
        glimpsed, key = self.album.episodes if self.album else 0, self.ledger.state_key
        for draw, parts in self._roll_out(wanted, glimpsed=glimpsed, state_key=key).items():
            wanted[draw].batch = Batch.join([part.batch for part in parts])
            if self.album:
                self.album.add(draw.rollout, [seen for part in parts for seen in part.glimpses])

    def _run_fits(self, fits: Sequence[Fit[Any]], heavy: bool) -> Sequence[Done]:
        jobs = []
        for fit in fits:
            args = tuple(self.held(arg) if isinstance(arg, Data) else arg for arg in fit.args)
            jobs.append(FitJob(self._instance, self.states, fit.position, fit.objective, args))
        if self._residence is None:
            return self._run(jobs, heavy)
        apart = [job for job in jobs if not any(isinstance(x, Resident) for x in job.args)]
        dones = dict(zip(apart, self._run(apart, heavy), strict=True))
        return [dones[job] if job in dones else self._residence.fit(job) for job in jobs]

    def _run(self, jobs: Sequence[Job], heavy: bool) -> Sequence[Done]:
        if not jobs:
            return []
        with self._clock.paused() as worked, self._apart():
            dones = self._site.run(jobs, heavy, self._clock.left)
            worked += [done.seconds for done in dones]
        for done in dones:
            if done.error is not None:
                raise done.error
        return dones

    # The learning curve, and the news.

    @property
    def note_due(self) -> bool:
        return self.ledger.point_due

    def note(self, policy: Cover) -> None:
        self._postponed = policy if self._stepper and self._stepper.occupied else None
        if self.note_due and not self._postponed:
            if (point := self._reporter.points.get(self.ledger.used)) is None:
                began = self._clock.seconds
                with self._apart():
                    point = self.evaluate(policy, self.ledger.used, self.ledger.curve)
                point = self.with_successes(point)
                self._reporter.add(point)
                self._evaluation_seconds += self._clock.seconds - began
            self.ledger.add_point(point)
            if point.solved and self.until_solved:
                raise Solved(policy)

    def with_successes(self, point: Point) -> Point:
        """``point``, with the success rate of the episodes that were played since the last one."""
        successes, played, self._successes, self._played = self._successes, self._played, [], 0
        return replace(point, success_rate=sum(successes) / played) if successes else point

    def log(self, values: Mapping[str, float]) -> None:
        self.ledger.log(values)
        self._report()

    def _report(self) -> None:
        if not self._reporter.news.due:
            return
        unsaved = {draw.position: stock for draw, stock in self._stocks.items() if not stock.saved}
        batches = {key: stock.batch for key, stock in unsaved.items() if stock.batch is not None}
        with self._apart():
            if self._reporter.report(batches):
                for position in batches:
                    unsaved[position].saved = True

    # Snapshots.

    def resume(self, state: T) -> T:
        if self._keeper:
            raise MusikError("call lab.resume only once, just before the loop")
        self._reporter.drop_stretches()
        self._keeper, snapshot = Keeper(state), self._reporter.snapshot
        if snapshot is None:
            return state
        roots, blocks = snapshot.roots, snapshot.take_blocks()
        own = Keeper().load(roots["lab"], blocks)
        if own["stepper"]:
            with seeding.seeded(self.seed):
                self._stepping().restore(own["stepper"])
        if self._residence:
            kept = own["resident"]
            self._residence.restore(kept and Saved(kept[0], kept[1], blocks.only(kept[2])))
        self.ledger.restore(own["ledger"])
        self._evaluation_seconds = own["evaluation_seconds"]
        state = self._keeper.load(roots["state"], blocks, self.device if self._stepper else "cpu")
        seeding.set_global_states(own["generators"])
        return state

    @property
    def snapshot_due(self) -> bool:
        if self._postponed or (self._stepper and not self._stepper.resumable):
            return False
        return not self._checked or (self._reporter.has_folder and self._reporter.snapshots.due)

    def snapshot(self, state: Any) -> None:
        if (keeper := self._keeper) is None:
            raise MusikError("call lab.resume(state) before the loop that calls lab.snapshot")
        if not self._checked:  # Now, and not whenever the clock first calls for one.
            keeper.check(state)
            self._checked = True
        if not self.snapshot_due:
            return
        generators = seeding.global_states()

        def save(blocks: Blocks) -> dict[str, tuple[str, ...]]:
            if kept := self._residence and self._residence.save(self._reporter.stored):
                blocks.include(kept.blocks)
            own = {
                "ledger": self.ledger.state(),
                "evaluation_seconds": self._evaluation_seconds,
                "generators": generators,
                "stepper": self._stepper and self._stepper.state(),
                "resident": kept and (kept.fits, kept.root, sorted(kept.blocks.needed)),
            }
            return {"lab": Keeper().save(own, blocks), "state": keeper.save(state, blocks)}

        with self._apart():
            self._reporter.send_snapshot(save)

    # A learner that steps.

    def make_env(self, raw: bool = False) -> LabEnv:
        return self._stepping().make_env(raw)

    @property
    def max_envs(self) -> int:
        return self._stepping().most

    @property
    def device(self) -> str:
        return self._site.host()[0]

    def _stepping(self) -> Stepper:
        if self._stepper is None:
            self._site.host()
            self._reporter.drop_stretches()
            own = self._site.runner.simulator(self._instance)
            hooks = self._report, self._between_episodes
            self._stepper = Stepper(self._instance, own, self.ledger, *hooks)
        return self._stepper

    def _between_episodes(self) -> None:
        if self._postponed:
            self.note(self._postponed)

    def _apart(self) -> contextlib.AbstractContextManager[None]:
        """A learner with a state may use the global generators. Nothing else may move them."""
        seed = (1 + self.ledger.steps << 31) + self.seed
        return seeding.seeded(seed) if self._stepper or self._keeper else contextlib.nullcontext()

    def end_learning(self) -> None:
        """Close the learner's environments. Its steps are one row of ``layers``, with no loss."""
        stepper, self._stepper, layers = self._stepper, None, self.ledger.layers
        self._residence = self._keeper = None
        if stepper:
            self.ledger.notes |= stepper.close()
            jobs = sum(row.collect_seconds + row.fit_seconds for row in layers.values())
            rest = self._clock.seconds - jobs - self._evaluation_seconds - stepper.seconds
            cost = stepper.episodes, stepper.steps, stepper.seconds, max(rest, 0.0)
            layers["step", 0] = Fitted(("step", 0), math.nan, *cost, *self._site.host())

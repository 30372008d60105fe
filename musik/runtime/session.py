"""One trial in progress: an algorithm's requests become jobs, and their results its answers."""

import math
from collections import Counter, deque
from collections.abc import Callable, Coroutine, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from musik.algorithms.seam import Data, Draw, Fit, Lab, Outcome, Position
from musik.envs.adapter import shard_size
from musik.errors import describe
from musik.learning.batch import Batch
from musik.records import record
from musik.runtime.instance import Instance
from musik.runtime.jobs import AssessJob, Assessment, CollectJob, Done, FitJob, Job, Rows

MAX_ATTEMPTS = 8
_SHARDS_IN_A_JOB = 16


@record("fitted")
@dataclass(frozen=True, eq=False)
class Fitted:
    """A finished fit, with the cost of the draws that it was the first to use."""

    position: Position
    result: Any
    episodes: int
    steps: int
    collect_seconds: float
    fit_seconds: float
    device: str
    gpu_share: float


@record("progress")
@dataclass(frozen=True, eq=False)
class Progress:
    """A stretch of a trial: its fits, the batches that are still needed, and the time so far."""

    fits: tuple[Fitted, ...] = ()
    batches: tuple[tuple[Position, Batch], ...] = ()
    seconds: float = 0.0


class Setup(NamedTuple):
    """What a trial starts from. ``epsilon`` is the audit's."""

    instance: Instance
    lab: Lab
    learn: Callable[[Lab], Coroutine[Any, Any, Outcome]]
    epsilon: float


@dataclass
class _Stock:
    """A draw's batch in parts, one for each run of shards. A part is None until it is collected.

    Its cost goes to ``payer``, the first fit to ask for it, whichever fit ends first.
    """

    chunks: list[range]
    parts: list[Any]
    requested: set[int] = field(default_factory=set)
    steps: dict[int, int] = field(default_factory=dict)
    seconds: float = 0.0
    payer: Position | None = None
    charged: bool = False
    saved: bool = False


def _draws(fit: Fit[Any]) -> list[Draw]:
    return [draw for arg in fit.args if isinstance(arg, Data) for draw in arg.draws]


class Session:
    """The scheduler takes jobs from ``queue`` and hands each back to :meth:`finish`.

    Attributes:
        layers: Totals for each (phase, layer), as a :class:`Fitted` whose result is the last loss.
        seconds: Time during which the trial had a job running, in this run and earlier ones.
        spread: Among how many jobs a large draw may be split. It never affects the numbers.
    """

    def __init__(self, key: str, setup: Setup, saved: Sequence[Progress] = ()) -> None:
        self.key, self.setup, self.instance, self.lab = key, setup, setup.instance, setup.lab
        self.queue: deque[tuple[Any, list[Any]]] = deque()
        self.layers: dict[Position, Fitted] = {}
        self.seconds = max((stretch.seconds for stretch in saved), default=0.0)
        self.spread = 1
        self.outcome: Outcome | None = None
        self.assessment: Assessment | None = None
        self.error: str | None = None
        self.unsaved: list[Fitted] = []
        self._budget, self._episodes_fitted = self.lab.remaining, 0
        self._saved_fits = {fit.position: fit for stretch in saved for fit in stretch.fits}
        self._saved_batches = dict(batch for stretch in saved for batch in stretch.batches)
        self._stocks: WeakKeyDictionary[Draw, _Stock] = WeakKeyDictionary()
        self._awaited: Sequence[Fit[Any]] = ()
        self._results: dict[Position, Fitted] = {}
        self._blocked: list[Fit[Any]] = []
        self._origins: dict[Job, Any] = {}
        self._losses: Counter[Any] = Counter()

    @property
    def finished(self) -> bool:
        """Whether the trial has a result or has failed."""
        return self.assessment is not None or self.error is not None

    @property
    def fraction_done(self) -> float:
        """The part of the budget that fits have used so far."""
        return self._episodes_fitted / self._budget

    def start(self) -> None:
        """Run the algorithm up to the first fit that was not saved."""
        self._coroutine = self.setup.learn(self.lab)
        self._resume(None)

    def _resume(self, answers: list[Any] | None) -> None:
        while True:
            try:
                self._awaited = self._coroutine.send(answers)
            except StopIteration as stop:
                self.outcome = replace(stop.value, transitions={})
                self._awaited = ()
                self.queue.append((AssessJob(self.instance, self.outcome, self.setup.epsilon), []))
                return
            except Exception as error:
                self.error = describe(error)
                return
            self._results, self._blocked = {}, []
            for fit in self._awaited:
                for stock in map(self._stock, _draws(fit)):
                    stock.payer = stock.payer or fit.position
                if fitted := self._saved_fits.pop(fit.position, None):
                    self._charge(fit)
                    self._results[fit.position] = fitted
                else:
                    self._blocked.append(fit)
            if self._blocked:
                return self._release()
            answers = self._answers()

    def _stock(self, draw: Draw) -> _Stock:
        if draw not in self._stocks:
            shards = math.ceil(draw.episodes / shard_size(self.instance.source))
            if (batch := self._saved_batches.pop(draw.position, None)) is not None:
                self._stocks[draw] = _Stock([range(shards)], [batch], saved=True)
            else:
                each = min(math.ceil(shards / self.spread), _SHARDS_IN_A_JOB)
                chunks = [
                    range(start, min(start + each, shards)) for start in range(0, shards, each)
                ]
                self._stocks[draw] = _Stock(chunks, [None] * len(chunks))
        return self._stocks[draw]

    def _request(self, draw: Draw) -> bool:
        """Queue what is missing of ``draw``, and say whether nothing is."""
        stock = self._stock(draw)
        missing = [chunk for chunk, part in enumerate(stock.parts) if part is None]
        for chunk in set(missing) - stock.requested:
            job = CollectJob(
                self.instance, draw.position, draw.rollout, draw.episodes, stock.chunks[chunk]
            )
            stock.requested.add(chunk)
            self._origins[job] = stock, chunk
            self.queue.append((job, []))
        return not missing

    def _release(self) -> None:
        """Queue each blocked fit whose data is all there, and the data of the others."""
        blocked, self._blocked = self._blocked, []
        for fit in blocked:
            if not all([self._request(draw) for draw in _draws(fit)]):  # noqa: C419 (request all)
                self._blocked.append(fit)
                continue
            parts: list[Any] = []
            args = list(fit.args)
            for place, arg in enumerate(args):
                if isinstance(arg, Data):
                    start = len(parts)
                    parts += [part for draw in arg.draws for part in self._stocks[draw].parts]
                    args[place] = Rows(start, len(parts))
            job = FitJob(self.instance, self.lab.states, fit.position, fit.objective, tuple(args))
            self._origins[job] = fit
            self.queue.append((job, parts))

    def _answers(self) -> list[Any]:
        """Add the awaited fits to the totals, in the order asked and not in that of their ends."""
        fits = [self._results[fit.position] for fit in self._awaited]
        for fitted in fits:
            self._episodes_fitted += fitted.episodes
            total = replace(fitted, position=fitted.position[:2], result=fitted.result.loss)
            if before := self.layers.get(total.position):
                sums = "episodes", "steps", "collect_seconds", "fit_seconds"
                total = replace(total, **{n: getattr(total, n) + getattr(before, n) for n in sums})
            self.layers[total.position] = total
        return [fitted.result for fitted in fits]

    def finish(self, job: Job, done: Done) -> None:
        """Take in the result of a job from ``queue``."""
        origin = self._origins.pop(job, None)
        if done.error is not None:
            self.error = done.error
        elif done.lost is not None:
            self._retry(job, origin, done)
        elif isinstance(job, AssessJob):
            self.assessment = done.value
        elif isinstance(job, CollectJob):
            stock, chunk = origin
            stock.parts[chunk], stock.steps[chunk] = done.part, done.value
            stock.seconds += done.seconds
            stock.requested.discard(chunk)
            if not stock.requested:
                self._release()
        else:
            self._fitted(origin, done)

    def _charge(self, fit: Fit[Any]) -> dict[Draw, _Stock]:
        stocks = {draw: self._stocks[draw] for draw in _draws(fit)}
        own = {d: s for d, s in stocks.items() if s.payer == fit.position and not s.charged}
        for stock in own.values():
            stock.charged = True
        return own

    def _fitted(self, fit: Fit[Any], done: Done) -> None:
        new = self._charge(fit)
        fitted = Fitted(
            fit.position,
            done.value,
            sum(draw.episodes for draw in new),
            sum(sum(stock.steps.values()) for stock in new.values()),
            sum(stock.seconds for stock in new.values()),
            done.seconds,
            done.device,
            done.gpu_share,
        )
        self.unsaved.append(fitted)
        self._results[fit.position] = fitted
        if len(self._results) == len(self._awaited):
            self._resume(self._answers())

    def _may_retry(self, name: object, done: Done) -> bool:
        self._losses[name] += 1
        if self._losses[name] >= MAX_ATTEMPTS:
            self.error = (
                f"its worker was lost {MAX_ATTEMPTS} times on the same job; last: {done.lost}"
            )
        return self.error is None

    def _retry(self, job: Job, origin: Any, done: Done) -> None:
        name = type(job), getattr(job, "position", None), getattr(job, "shards", None)
        if not self._may_retry(name, done):
            return
        if isinstance(job, FitJob):
            for draw in _draws(origin) if done.inputs_lost else ():
                self._stocks[draw].parts = [None] * len(self._stocks[draw].parts)
            self._blocked.append(origin)
            self._release()
        else:
            self._origins[job] = origin
            self.queue.append((job, []))

    def progress(self, fetch: Callable[[Iterable[Any]], list[Batch] | None]) -> Progress:
        """What is new since the last call. A batch that is missing from it is collected again."""
        batches = []
        for draw, stock in list(self._stocks.items()):
            if stock.charged and not stock.saved and all(part is not None for part in stock.parts):
                if (parts := fetch(stock.parts)) is None:
                    break
                batches.append((draw.position, Batch.join(parts)))
                stock.saved = True
        fits, self.unsaved = tuple(self.unsaved), []
        return Progress(fits, tuple(batches), self.seconds)

    def forget(self) -> None:
        """Drop what :meth:`progress` would return, where there is no store to keep it."""
        self.unsaved.clear()

    def close(self) -> None:
        """Let go of the algorithm and its data."""
        self._coroutine.close()
        self._awaited, self._blocked = (), []
        self.queue.clear()
        self._origins.clear()

"""A learner's state that stays with its trainer, and the way to bring it back if that is lost."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from musik.algorithms.interface import Resident
from musik.errors import MusikError
from musik.learning.batch import Context
from musik.store.checkpoints import Blocks
from musik.trial.instance import Instance
from musik.trial.jobs import Done, FitJob, House, Runner, Turn
from musik.trial.lab.reporter import Pace
from musik.trial.lab.state import Keeper

_MOST_LOSSES = 8  # In a row. By then it is the fit itself that ends its trainers.


class Saved(NamedTuple):
    """The state after ``fits`` fits, as the digests ``root`` and the blocks behind them."""

    fits: int
    root: tuple[str, ...]
    blocks: Blocks


@dataclass(frozen=True)
class _Answer:
    saved: Saved | None = None
    loss: None = None


def _build(context: Context, house: House, instance: Instance, resident: Resident) -> None:
    context = replace(context, rng=instance.rng("fit", ("resident", 0)))
    house.state = resident.build(context, *resident.args)
    house.keeper = Keeper(house.state)


def _fit(
    context: Context, house: House, instance: Instance, objective: Callable[..., Any], *args: Any
) -> Any:
    if first := house.keeper is None:
        _build(context, house, instance, next(x for x in args if isinstance(x, Resident)))
    result = objective(context, *(house.state if isinstance(x, Resident) else x for x in args))
    if first:  # Now, and not whenever the clock first calls for a snapshot.
        house.keeper.check(house.state)
    return result


def _save(context: Context, house: House, fits: int, known: frozenset[str]) -> _Answer:
    blocks = Blocks(known)
    return _Answer(Saved(fits, house.keeper.save(house.state, blocks), blocks))


def _load(
    context: Context, house: House, instance: Instance, resident: Resident, saved: Saved
) -> _Answer:
    _build(context, house, instance, resident)
    house.state = house.keeper.load(saved.root, saved.blocks, context.device)
    return _Answer()


class Residence:
    """The trial's side of its :class:`~musik.algorithms.interface.Resident`.

    While the state is in another process, this holds its last snapshot and the fits since, from
    which a new trainer comes to the very same state.
    """

    def __init__(
        self,
        instance: Instance,
        states: int,
        own: Runner,
        run: Callable[[FitJob], Done],
        pace: Pace,
    ) -> None:
        """``own`` is the runner of the trial's process, and ``run`` has a trainer do a job."""
        self._instance, self._states, self._own = instance, states, own
        self._send, self._pace = run, pace
        self._key, self._fits = uuid.uuid4().hex, 0
        self._saved: Saved | None = None
        self._since: list[FitJob] = []
        self.resident: Resident | None = None

    @property
    def _elsewhere(self) -> bool:
        return self._own.house.key != self._key

    def _job(self, turn: Turn, objective: Callable[..., Any], *args: Any) -> FitJob:
        return FitJob(self._instance, self._states, ("resident", 0), objective, args, turn)

    def _run(self, job: FitJob) -> Done:
        jobs = [job]
        for _ in range(_MOST_LOSSES):
            if not any((done := self._send(each)).missing for each in jobs):
                return done
            jobs = [*self._since, job]
            if saved := self._saved:
                turn, args = Turn(self._key, 0, saved.fits), (self._instance, self.resident, saved)
                jobs.insert(0, self._job(turn, _load, *args))
        raise MusikError(f"the trainer that held its state was lost {_MOST_LOSSES} times in a row")

    def fit(self, job: FitJob) -> Done:
        """Run a fit that has the resident among its arguments."""
        if self._since and self._pace.due:
            with self._pace.timed():
                self.save(frozenset())
        turn = Turn(self._key, self._fits, self._fits + 1)
        job = replace(job, objective=_fit, args=(job.instance, job.objective, *job.args), turn=turn)
        done = self._run(job)
        self._fits += 1
        if self._elsewhere:
            self._since.append(job)
        else:  # It can be lost only with the trial.
            self._saved = None
        return done

    def save(self, known: frozenset[str]) -> Saved | None:
        """The state now, if there is one. The ``known`` blocks may come without their bytes."""
        if not self._fits or (self._saved and self._saved.fits == self._fits):
            return self._saved
        held = self._saved.blocks if self._saved else Blocks()
        known = frozenset(held.needed) if self._elsewhere else known
        turn = Turn(self._key, self._fits, self._fits)
        saved: Saved = self._run(self._job(turn, _save, self._fits, known)).value.saved
        if self._elsewhere:
            saved.blocks.complete(held)
            self._saved, self._since = saved, []
            self._pace.put_off()
        return saved

    def restore(self, saved: Saved | None) -> None:
        """Go on from a checkpoint. The next fit takes it to a trainer."""
        self._key, self._saved, self._since = uuid.uuid4().hex, saved, []
        self._fits = saved.fits if saved else 0

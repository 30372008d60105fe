"""What a trial tells its driver, and when: its news, and its checkpoints."""

import contextlib
import io
import time
from collections.abc import Callable, Iterator, Mapping, Sequence

from musik import records
from musik.algorithms.interface import Position
from musik.learning.batch import Batch
from musik.store.checkpoints import Blocks, TrialSnapshot
from musik.trial.clock import Clock
from musik.trial.jobs import Site
from musik.trial.lab.ledger import Ledger
from musik.trial.progress import Fitted, News, Point, Progress

_CHECKPOINT_DUTY = 0.05  # The part of its time that a trial may spend on checkpoints.
_LONGEST_SILENCE = 30.0  # Seconds between two reports of news.
# A checkpoint waits one report's interval for each megabyte of its data, up to a limit. Episodes
# that are quick to run again would otherwise flood the driver, which writes them all.
_BYTES_PER_REPORT, _MOST_REPORTS = 1e6, 20


class Pace:
    """Spaces out a chore, so that it takes a small part of the time."""

    def __init__(self, least: float, most: float = float("inf")) -> None:
        """The seconds from one to the next lie between ``least`` and ``most``."""
        self._least, self._most, self._rest = least, most, least
        self.put_off()

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._at

    def put_off(self, least: float = 0.0) -> None:
        """Count the wait from now."""
        self._at = time.monotonic() + max(self._rest, least)

    @contextlib.contextmanager
    def timed(self) -> Iterator[None]:
        """The block is the chore."""
        began = time.monotonic()
        yield
        rest = min((time.monotonic() - began) / _CHECKPOINT_DUTY, self._most)
        self._rest = max(self._least, rest)
        self.put_off()


class Reporter:
    """A checkpoint is a stretch of new fits and batches, or a snapshot that replaces all before it.

    Attributes:
        fits, batches, points, snapshot: From the checkpoints that the trial resumes from.
        keeps_stretches: Whether running again from the top, against saved fits, would resume it.
        stored: The digests of the blocks that the results folder has.
    """

    def __init__(
        self,
        site: Site,
        clock: Clock,
        ledger: Ledger,
        saved: Sequence[Progress | TrialSnapshot] | None,
    ) -> None:
        """``saved`` is None where there is no folder to keep checkpoints in."""
        self._site, self._clock, self._ledger, self._told = site, clock, ledger, 0
        self.keeps_stretches = self.has_folder = saved is not None
        stretches = [part for part in saved or () if isinstance(part, Progress)]
        self.fits = {fit.position: fit for part in stretches for fit in part.fits}
        self.batches = dict(batch for part in stretches for batch in part.batches)
        self.points = {point.episodes_used: point for part in stretches for point in part.points}
        ledger.notes.update(*(part.notes for part in stretches))
        self.snapshot = next(
            (part for part in saved or () if isinstance(part, TrialSnapshot)), None
        )
        self.stored = frozenset(self.snapshot.needed if self.snapshot else ())
        self._new: list[Fitted | Point] = []
        self._saved_at = time.monotonic()
        self.news = Pace(site.report_seconds, _LONGEST_SILENCE)
        self.snapshots = Pace(site.report_seconds)

    def add(self, done: Fitted | Point) -> None:
        """For the next stretch."""
        self._new += [done] * self.keeps_stretches

    def drop_stretches(self) -> None:
        """The learner now has a state of its own, which saved fits would not bring back."""
        self.keeps_stretches = False
        self.fits, self.batches, self.points, self._new = {}, {}, {}, []

    def _wait_for(self, size: int) -> float:
        return self._site.report_seconds * min(size / _BYTES_PER_REPORT, _MOST_REPORTS)

    def _stretch(self, batches: Mapping[Position, Batch]) -> bytes | None:
        """What is new since the last one, if the work at stake is worth its size."""
        size = sum(array.nbytes for batch in batches.values() for array in vars(batch).values())
        if time.monotonic() < self._saved_at + self._wait_for(size):
            return None
        self._saved_at, new, self._new = time.monotonic(), self._new, []
        fits = tuple(each for each in new if isinstance(each, Fitted))
        points = tuple(each for each in new if isinstance(each, Point))
        notes = tuple(sorted(self._ledger.notes))
        stretch = Progress(fits, tuple(batches.items()), self._clock.seconds, points, notes)
        records.dump(stretch, file := io.BytesIO())
        return file.getvalue()

    def _send(self, checkpoint: bytes | None) -> None:
        ledger = self._ledger
        latest = ledger.curve[-1].mean_return if ledger.curve else None
        scalars, first, self._told = ledger.scalars[self._told :], self._told, len(ledger.scalars)
        self._site.report(
            News(ledger.used, latest, tuple(scalars), first, ledger.spent), checkpoint
        )

    def report(self, unsaved: Mapping[Position, Batch]) -> bool:
        """Send the news. Returns whether a stretch with the ``unsaved`` batches went with it."""
        with self.news.timed(), self._clock.paused():
            self._send(stretch := self._stretch(unsaved) if self.keeps_stretches else None)
        return stretch is not None

    def send_snapshot(self, save: Callable[[Blocks], dict[str, tuple[str, ...]]]) -> None:
        """``save`` adds the trial's state to the blocks, and gives the root of each part."""
        with self.snapshots.timed():
            roots = save(blocks := Blocks(self.stored))
            with self._clock.paused():
                self._send(TrialSnapshot.of(roots, blocks, self._clock.seconds).packed())
        self.stored = frozenset(blocks.needed)
        self.snapshots.put_off(self._wait_for(sum(x.nbytes for x in blocks.new.values())))

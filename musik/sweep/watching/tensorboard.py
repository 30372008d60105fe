"""``--tensorboard``: a folder of events for each trial, written by the driver as they come."""

import contextlib
import logging
import time
from collections.abc import Collection, Sequence
from typing import Any

from musik import redaction
from musik.store.folder import Store
from musik.trial.progress import RETURN, Scalar

log = logging.getLogger("musik")


class EventFiles:
    """A trial that resumes tells all its scalars again, so each is known by its place in line."""

    def __init__(self, store: Store) -> None:
        # Absolute, or the writer would take a folder named s3:… for an address.
        self._store, self._folder = store, store.path.absolute() / "tensorboard"
        self._writers: dict[str, Any] = {}
        self._written: dict[str, int] = {}
        self._broken = False

    def _writer(self, trial_id: str) -> Any:
        from tensorboardX.event_file_writer import EventsWriter  # It imports torch, which is slow.

        if trial_id not in self._writers:
            for earlier in (folder := self._folder / trial_id).glob("events.out.tfevents.*"):
                self._store.remove(f"tensorboard/{trial_id}/{earlier.name}")
            folder.mkdir(parents=True, exist_ok=True)
            self._writers[trial_id] = EventsWriter(str(folder / "events"))
        return self._writers[trial_id]

    def add(self, trial_id: str, scalars: Sequence[Scalar], first: int = 0) -> None:
        """Write those of a trial's scalars, from number ``first`` on, that are new."""
        from tensorboardX.proto.event_pb2 import Event
        from tensorboardX.summary import scalar

        written = self._written.get(trial_id, 0)
        if self._broken or not first <= written < first + len(scalars):
            return
        self._written[trial_id] = first + len(scalars)
        try:
            writer = self._writer(trial_id)
            for name, step, value, _ in scalars[written - first :]:
                summary = scalar(redaction.scrub(name), value)
                writer.write_event(Event(wall_time=time.time(), step=step, summary=summary))
            writer.flush()
        except OSError as error:  # No result depends on it.
            self._broken = True
            log.warning("warning: no more is written to %s: %s", self._folder, error.strerror)

    def finish(self, trial_id: str) -> None:
        """Close the trial's file."""
        self._written.pop(trial_id, None)
        if writer := self._writers.pop(trial_id, None):
            with contextlib.suppress(OSError):
                writer.close()

    def add_stored(self, trial_ids: Collection[str]) -> None:
        """The learning curves of finished trials that ran without event files."""
        if not (missing := [key for key in trial_ids if not (self._folder / key).exists()]):
            return
        points = self._store.table("curves", ["trial_id", "episodes_used", "mean_return"])
        curves: dict[str, list[Scalar]] = {key: [] for key in missing}
        for key, used, mean in zip(*points.to_pydict().values(), strict=True):
            curves.get(key, []).append(Scalar(RETURN, used, mean))
        for key, curve in curves.items():
            self.add(key, curve)
            self.finish(key)

    def close(self) -> None:
        """Close every file."""
        for trial_id in list(self._writers):
            self.finish(trial_id)

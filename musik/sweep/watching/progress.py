"""Progress on stderr: a bar with an ETA on a terminal, plain lines in a log."""

import contextlib
import json
import logging
import math
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm

from musik.numerals import format_return
from musik.store import variables
from musik.store.schema import Row
from musik.sweep.trial import Trial
from musik.trial.verdict import CONFIDENCE

log = logging.getLogger("musik")
_HEARTBEAT_SECONDS = 30.0
_MOST_LETTERS = 40  # Of a swept value.


def _mean_return(row: Row) -> str:
    """With its interval, if returns vary by enough to show. Rows of format 1 have none."""
    text = f"mean return {format_return(row['mean_return'])}"
    low, high = row["return_low"], row["return_high"]
    if low is None or row["return_std"] == 0:
        return text
    if format_return(low) == format_return(high) or math.isclose(low, high, abs_tol=1e-12):
        return text
    return f"{text} ({CONFIDENCE:.1%} interval {format_return(low)} to {format_return(high)})"


def _swept(trials: Iterable[Trial]) -> list[str]:
    """What differs among them that their ids do not show."""
    kinds = {(t.algorithm, id(t.settings), t.source.name, t.source.args): t for t in trials}
    every = [variables.values_of(json.loads(trial.config())) for trial in kinds.values()]
    several = len({own["env"] for own in every}) > 1
    # A setting that differs only from one algorithm to another was not swept.
    groups: dict[tuple[str, str], list[dict[str, Any]]] = {}
    for own, trial in zip(every, kinds.values(), strict=True):
        groups.setdefault(("set", f"{trial.algorithm} {trial.preset}"), []).append(own)
        groups.setdefault(("env", own["env"]), []).append(own)
    names = {
        name
        for (part, _), group in groups.items()
        for name in variables.swept(group)
        if name.startswith(part)
    }
    return ["env"] * several + sorted(names)


def _name(row: Row, swept: Sequence[str]) -> str:
    """Its id, with its values of what was ``swept`` or searched."""
    values = variables.values_of(config := json.loads(row["config"]))
    searched = (f"set.{key}" for key in config.get("tuning", {}).get("values", ()))
    shown = {name: values[name] for name in (*swept, *searched) if name in values}
    texts = {name: x if isinstance(x, str) else json.dumps(x) for name, x in shown.items()}
    pairs = ", ".join(f"{name}={text[:_MOST_LETTERS]}" for name, text in texts.items())
    return row["trial_id"] + f" ({pairs})" * bool(pairs)


def summary(row: Row, swept: Sequence[str] = ()) -> str:
    """One trial's result in a line."""
    if row["status"] != "ok":
        return f"{_name(row, swept)}: FAILED: {row['error']}"
    facts = ["cover learned" if row["mean_return"] is None else _mean_return(row)]
    facts += {True: ["solved"], False: ["not solved"], None: []}[row["solved"]]
    facts += [f"{row['episodes_used']:,} episodes", f"{row['wall_seconds']:.1f} s"]
    chosen = [note for note in (row.get("notes") or "").split("\n") if "=auto chose " in note]
    said = filter(None, [", ".join(facts), *chosen, row["diagnosis"]])
    return f"{_name(row, swept)}: {'. '.join(said)}"


class Meter:
    """Work is measured in environment steps, so that long trials weigh more than short ones."""

    def __init__(self, bar: tqdm, swept: Sequence[str]) -> None:
        self._bar, self._swept = bar, swept
        self._began = self._spoke = time.monotonic()

    def seconds_left(self, work_done: float, work: float) -> float | None:
        """At the pace so far, if there is one."""
        return (time.monotonic() - self._began) * (work / work_done - 1) if work_done else None

    def show(self, work_done: float, work: float, done: int, trials: int) -> None:
        """Called often; it draws or prints rarely."""
        now = time.monotonic()
        if not self._bar.disable:
            self._bar.total = work
            self._bar.set_description_str(f"{done}/{trials} trials", refresh=False)
            self._bar.update(work_done - self._bar.n)
        elif now - self._spoke > _HEARTBEAT_SECONDS:
            self._spoke, left = now, self.seconds_left(work_done, work)
            eta = f", about {tqdm.format_interval(left)} left" if left is not None else ""
            log.info(
                "%d/%d trials, %.0f%% of the work%s", done, trials, 100 * work_done / work, eta
            )

    def finished(self, row: Row, done: int, trials: int, trace: Path | None) -> None:
        """Report a trial. Under a bar, only failures get a line."""
        if row["status"] != "ok":
            kept = f"; the traceback is in {trace}" if trace else ""
            log.error("[%d/%d] %s%s", done, trials, summary(row, self._swept), kept)
        elif self._bar.disable:
            log.info("[%d/%d] %s", done, trials, summary(row, self._swept))


@contextlib.contextmanager
def meter(trials: Iterable[Trial]) -> Iterator[Meter]:
    """The bar appears only where the ``musik`` logger is showing progress to a terminal."""
    drawn = log.isEnabledFor(logging.INFO) and sys.stderr.isatty()
    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}, ETA {remaining}"
    with (
        tqdm(total=1, disable=not drawn, bar_format=layout, smoothing=0, miniters=0) as bar,
        logging_redirect_tqdm([log]) if drawn else contextlib.nullcontext(),
    ):
        yield Meter(bar, _swept(trials))

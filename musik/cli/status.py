"""``musik status``: how far the sweep in a folder has got."""

import contextlib
import shutil
import sys
import time
from collections import Counter
from pathlib import Path

from tqdm import tqdm

from musik.numerals import format_return
from musik.store import policies, running
from musik.store.folder import Store
from musik.store.schema import Row
from musik.store.searches import TUNE
from musik.sweep.watching.progress import summary

_LISTED = 20
_REFRESH_SECONDS = 1.0
_CLEAR = "\x1b[H\x1b[J"


class _Rows:
    """A folder's trials. Each file is read again only if it has changed."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._stamps: dict[Path, int] = {}
        self._found: dict[Path, list[Row] | None] = {}
        self._intact: set[str] = set()

    def lost_policies(self, trials: list[str], expected: set[str]) -> list[str]:
        """What is wrong with the policies of these finished trials."""
        problems = []
        for key in sorted(set(trials) - self._intact):
            path = self._store.path / "policies" / f"{key}.npz"
            if policies.is_damaged(self._store, key):
                problems.append(f"{path} is damaged; run the command that saved it again")
            elif path.exists():
                self._intact.add(key)
            elif key in expected:
                problems.append(f"{path} is missing; run the command again to make it")
        return problems

    def read(self) -> tuple[list[Row], list[Path]]:
        """The rows, and the damaged files."""
        before, self._stamps = self._stamps, {}

        def changed(file: Path) -> bool:
            with contextlib.suppress(OSError):
                self._stamps[file] = file.stat().st_mtime_ns
            return self._stamps.get(file, -1) != before.get(file)

        for file, table in self._store.scan("trials", wanted=changed):
            self._found[file] = None if table is None else table.to_pylist()
        self._found = {file: rows for file, rows in self._found.items() if file in self._stamps}
        rows = {row["trial_id"]: row for rows in self._found.values() for row in rows or ()}
        return list(rows.values()), [file for file, rows in self._found.items() if rows is None]


def _first(lines: list[str]) -> list[str]:
    return lines[:_LISTED] + [f"and {len(lines) - _LISTED:,} more"] * (len(lines) > _LISTED)


def _running(store: Store, done: set[str]) -> list[str]:
    snapshot = running.read(store)
    trials, left = [t for t in snapshot.trials if t.trial_id not in done], snapshot.seconds_left
    width = max((len(trial.trial_id) for trial in trials), default=0)
    lines = [
        f"    {trial.trial_id:{width}}  {trial.spent:4.0%}, "
        f"{trial.episodes_used:,} episodes, "
        + (
            "no return yet"
            if trial.mean_return is None
            else f"return {format_return(trial.mean_return)}"
        )
        for trial in trials
    ]
    eta = "not known yet" if left is None else f"about {tqdm.format_interval(left)}"
    return [f"  running  {len(trials):,}", *_first(lines), f"  time left: {eta}"]


def _text(store: Store, stored: _Rows, in_use: bool) -> str:
    rows, damaged = stored.read()
    plan = store.read_json("plan.json") or {}
    planned = set(plan.get("trials", []))
    pending = planned - {row["trial_id"] for row in rows}
    resumable = sum(folder.name in pending for folder in store.path.glob("checkpoints/*"))
    ok = [row for row in rows if row["status"] == "ok"]
    solved = Counter(row["solved"] for row in ok)
    state = "running" if in_use else "stopped; run it again to resume" if pending else "finished"
    lines = [
        f"{store.path}: {state}",
        f"  done     {len(ok):,} ({solved[True]:,} solved, {solved[False]:,} not solved"
        + (f", {solved[None]:,} without a target)" if solved[None] else ")"),
        f"  failed   {len(rows) - len(ok):,}",
        f"  pending  {len(pending):,}"
        + (f" ({resumable:,} with a checkpoint)" if resumable else ""),
    ]
    if in_use:
        lines += _running(store, {row["trial_id"] for row in ok})
    problems = [summary(row) for row in rows if row["status"] != "ok"]
    problems += [f"{file} is damaged; run the sweep again to redo it" for file in damaged]
    expected = {*(store.read_json("run.json") or {}).values()}
    expected |= planned if plan.get("policies") else set()
    problems += stored.lost_policies([x["trial_id"] for x in ok if x["stage"] != TUNE], expected)
    return "\n".join(lines + _first(problems))


def _screenful(text: str) -> str:
    """As many lines as the terminal has room for, in the place of what it shows."""
    columns, room = shutil.get_terminal_size()
    lines = []
    for line in text.splitlines():
        if (room := room - 1 - len(line) // columns) < 1:
            break
        lines.append(line)
    return _CLEAR + "\n".join(lines)


def show_status(folder: str, watch: bool) -> int:
    """Print the status. With ``watch``, print it at every change until no driver is left."""
    store, shown = Store.open(folder), None
    stored, redrawn = _Rows(store), watch and sys.stdout.isatty()
    with contextlib.suppress(KeyboardInterrupt):  # It ends the watching, and not the sweep.
        while True:
            in_use = store.in_use()  # First, so that the rows of a driver that has gone are all in.
            text = _text(store, stored, in_use)
            if not (watch and in_use):
                print(_CLEAR * (redrawn and shown is not None) + text)
                return 0
            if text != shown:
                print(_screenful(text) if redrawn else f"{text}\n", flush=True)
            shown = text
            time.sleep(_REFRESH_SECONDS)
    return 130

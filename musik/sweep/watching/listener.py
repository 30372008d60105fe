"""Where the driver puts what trials warn of and print."""

import logging
import sys
from functools import cached_property
from pathlib import Path

from musik import redaction
from musik.backends.output import TRIAL_BYTES, Notice, Notices
from musik.store import ownership

log = logging.getLogger("musik")
FOLDER_BYTES = 100 * TRIAL_BYTES  # Or the largest sweep could print 100 GiB.
_CUT = b"\n[cut: MusIK keeps %d MiB of a trial's output]\n" % (TRIAL_BYTES >> 20)


class OutputListener:
    """See :class:`~musik.backends.interface.Listener`.

    Args:
        out: The results folder. Without one, what is printed goes to stderr.
        shown: Whether the user has already seen what is printed.
    """

    def __init__(self, out: Path | None, shown: bool) -> None:
        self._folder, self._shown = out and out / "output", shown
        self._notices, self._told, self._closed = Notices(), shown, False

    def warned(self, key: str, notice: Notice) -> None:
        if self._notices.is_new(notice):
            log.warning("warning: %s%s (%s)", f"{key}: " * bool(key), *notice)

    def printed(self, key: str, text: bytes) -> None:
        if self._folder is None:
            if not self._shown:
                print(redaction.scrub(text.decode(errors="replace")), end="", file=sys.stderr)
        elif not self._closed:
            try:
                self._append(self._folder / f"{key}.txt", text)
            except OSError as error:  # No result depends on it.
                self._close(error.strerror or str(error))

    def start_afresh(self, key: str) -> None:
        """Drop what an earlier attempt at a trial printed."""
        if self._folder:
            ownership.remove(self._folder, f"{key}.txt")

    @cached_property
    def _used(self) -> int:
        assert self._folder is not None
        return sum(file.stat().st_size for file in self._folder.glob("*"))

    def _append(self, path: Path, text: bytes) -> None:
        if ownership.is_users(path.parent, path.name):
            return self._close(f"MusIK did not write {path.name}")
        room = TRIAL_BYTES - (path.stat().st_size if path.exists() else 0)
        if room < 0:
            return
        text = text if len(text) <= room else text[:room] + _CUT
        self._used += len(text)
        if self._used > FOLDER_BYTES:
            return self._close(f"it holds at most {FOLDER_BYTES >> 20} MiB")
        path.parent.mkdir(exist_ok=True)
        with path.open("a+b") as file:
            redaction.append_scrubbed(file, text)
        if not self._told:
            self._told = True
            log.info("What the trials print is kept in %s", path.parent)

    def _close(self, why: str) -> None:
        self._closed = True
        log.warning("warning: no more of what trials print is kept in %s: %s", self._folder, why)

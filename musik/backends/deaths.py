"""A process that ended before its work did: what to say of it, and whether to try again."""

import re
import signal
from collections import Counter

from musik.errors import Failure, is_users

# The most attempts, by what ended the process. A second crash tells a fault from a fluke. A kill
# may be for the trial's own memory. A lost worker or node says nothing about the trial.
_ATTEMPTS = {"crash": 2, "kill": 3, "loss": 8}
_FROM_OUTSIDE = "SIGKILL", "SIGTERM", "SIGHUP"


class Died(Failure):
    """``cause`` is ``crash``, ``kill``, ``loss``, or ``overdue`` if the time limit ended it."""

    def __init__(self, message: str, trace: str = "", cause: str = "loss") -> None:
        super().__init__(message, trace)
        self.cause = cause

    @classmethod
    def with_code(cls, code: int | None, fault: str) -> "Died":
        """From a process's exit code, if that is known, and what ``faulthandler`` wrote."""
        places = re.findall(r'File "(.+\.py)", line (\d+)', fault)
        place = next((f" ({file}, line {line})" for file, line in places if is_users(file)), "")
        if fault.startswith("Timeout"):
            return cls(f"stuck in compiled code{place}", fault, "overdue")
        if code is None:
            return cls("its process was killed", cause="kill")
        if code >= 0:
            return cls(f"its process exited with status {code} before it was done", fault, "crash")
        name = next((each.name for each in signal.Signals if each == -code), f"signal {-code}")
        if name in _FROM_OUTSIDE:
            hint = ", as when memory runs out" * (name == "SIGKILL")
            return cls(f"its process was killed by {name}{hint}", cause="kill")
        return cls(f"its process crashed with {name}{place}", fault, "crash")


class Attempts:
    """Counts the processes that one trial, or one job, has lost."""

    def __init__(self) -> None:
        self._counts = Counter[str]()

    def verdict(self, died: Died) -> Failure | None:
        """The failure, unless another attempt is worthwhile."""
        self._counts[died.cause] += 1
        if (count := self._counts[died.cause]) < _ATTEMPTS[died.cause]:
            return None
        return Failure(f"{died}; it was tried {count} times", died.trace)

    def forgive(self) -> None:
        """There is a new checkpoint, so the next attempt would get further."""
        self._counts = Counter(crash=self._counts["crash"])

"""Errors whose message is meant for the user, who needs no traceback with it."""

import difflib
import functools
import os
import sysconfig
import traceback
from collections.abc import Iterable
from pathlib import Path

_NOT_USERS = (Path(__file__).parent, Path(os.__file__).parent, sysconfig.get_path("scripts"))


class MusikError(Exception):
    """Base of every error that MusIK raises on purpose."""

    exit_status = 1


class InputError(MusikError, ValueError):
    """A flag, spec, environment, cluster or folder cannot be used as given."""

    trace = ""
    exit_status = 2

    def detached(self) -> "InputError":
        """A copy that can be pickled, with the ``trace`` of any user's code that caused it."""
        copy, cause = InputError(_encodable(str(self))), self.__cause__
        copy.trace = Failure.of(cause).trace if cause and is_placed(cause) else self.trace
        return copy


class BudgetSpent(MusikError):
    """An environment from ``lab.make_env()`` was stepped with no episode left in the budget."""


def unknown(what: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a name that is not among ``known``, with the nearest one that is."""
    names = list(known)
    nearest = difflib.get_close_matches(name.lower(), names, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"unknown {what} {name[:80]!r}.{hint} Accepted: {', '.join(names)}")


class Failure(MusikError):
    """A trial's error, as it was described in the process where it happened."""

    def __init__(self, message: str, trace: str = "") -> None:
        super().__init__(message, trace)
        self.message, self.trace = message, trace

    def __str__(self) -> str:
        return self.message

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        """``error`` as plain text, which travels and is stored whatever was raised."""
        if isinstance(error, Failure):
            return error
        return cls(describe(error), _encodable("".join(traceback.format_exception(error))))


def _encodable(text: str) -> str:
    """A file's name can bring in bytes that are no text."""
    return text.encode(errors="backslashreplace").decode()


def is_users(file: str) -> bool:
    """Whether ``file`` is no part of Python, of an installed package or of MusIK."""
    return _is_users(os.path.abspath(file))


@functools.lru_cache(maxsize=4096)
def _is_users(file: str) -> bool:
    path = Path(file)
    installed = {"site-packages", "dist-packages"} & set(path.parts)
    return not installed and not any(path.is_relative_to(folder) for folder in _NOT_USERS)


def _place(error: BaseException) -> str:
    """The innermost line of the user's code that ``error`` passed through."""
    places = [(f.filename, f.lineno) for f in traceback.extract_tb(error.__traceback__)]
    own = [
        f" ({file}, line {line})"
        for file, line in places
        if file.endswith((".py", ">")) and not file.startswith("<frozen") and is_users(file)
    ]
    return own[-1] if own else ""


def is_placed(error: BaseException) -> bool:
    """Whether ``error`` came from the user's code."""
    return isinstance(error, SyntaxError) or bool(_place(error))


def describe(error: BaseException) -> str:
    """One line that says what went wrong, and where if that was in the user's code."""
    try:
        text = " ".join(str(error).split())[:1000]
    except Exception:
        text = "(its __str__ fails)"
    if not isinstance(error, MusikError):
        text = f"{type(error).__name__}: {text}{_place(error)}"
    return _encodable(text)

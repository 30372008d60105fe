"""Errors whose message is meant for the user, who needs no traceback with it."""

import difflib
from collections.abc import Iterable


class MusikError(Exception):
    """Base of every error that MusIK raises on purpose."""

    exit_status = 1


class InputError(MusikError, ValueError):
    """A flag, spec, environment, cluster or folder cannot be used as given."""

    exit_status = 2


def unknown(what: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a name that is not among ``known``, with the nearest one that is."""
    names = list(known)
    nearest = difflib.get_close_matches(name.lower(), names, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"unknown {what} {name[:80]!r}.{hint} Accepted: {', '.join(names)}")


def describe(error: BaseException) -> str:
    """One line that says what went wrong."""
    text = " ".join(str(error).split())[:1000]
    return text if isinstance(error, MusikError) else f"{type(error).__name__}: {text}"

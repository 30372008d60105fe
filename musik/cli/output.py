"""Keeping stdout for the result. What an environment prints, from Python or not, goes to stderr."""

import contextlib
import ctypes
import os
import sys
from collections.abc import Iterator


def _flush() -> None:
    for stream in (sys.stdout, sys.__stdout__):
        with contextlib.suppress(AttributeError, ValueError, OSError):
            stream.flush()  # type: ignore[union-attr]
    with contextlib.suppress(OSError, TypeError):
        ctypes.CDLL(None).fflush(None)


def divert_stdout() -> None:
    """From now on, whatever is written to the process's stdout goes to its stderr."""
    _flush()
    os.dup2(2, 1)


@contextlib.contextmanager
def stdout_kept_clear() -> Iterator[None]:
    """Divert stdout for the block."""
    original = os.dup(1)
    divert_stdout()
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        _flush()
        os.dup2(original, 1)
        os.close(original)

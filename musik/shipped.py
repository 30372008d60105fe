"""Where the checkout's data folders are. setup.py puts them into the package when it is built."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent


def folder(name: str) -> Path:
    """``sweeps`` or ``analysis/results``: the installed copy, or the checkout's own."""
    installed = _PACKAGE / "_shipped"
    return (installed if installed.is_dir() else _PACKAGE.parent) / name

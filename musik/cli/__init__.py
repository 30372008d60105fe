"""The ``musik`` command."""

from musik.cli.commands import main

__all__ = ["main"]

"""A user's own algorithm, ``--algorithm module:name``."""

from musik.algorithms.own.signature import described

__all__ = ["described"]

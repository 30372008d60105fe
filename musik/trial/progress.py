"""What a trial tells the driver as it goes: its news, and what a checkpoint holds.

A trial resumes by running again from the top against its stretches, or from its snapshot.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

from musik.algorithms.interface import Position
from musik.learning.batch import Batch
from musik.records import record

RETURN = "eval/mean_return"


class Scalar(NamedTuple):
    """A named number, such as a loss, after ``episodes_used`` and ``env_steps``."""

    name: str
    episodes_used: int
    value: float
    env_steps: int = 0


class News(NamedTuple):
    """How far a trial has got. ``scalars`` are its newest, from number ``first`` on.

    ``spent`` is the share of its budget that is gone.
    """

    episodes_used: int
    mean_return: float | None
    scalars: tuple[Scalar, ...]
    first: int
    spent: float = 0.0


@record("fitted")
@dataclass(frozen=True, eq=False)
class Fitted:
    """A finished fit, with the cost of the draws that it was the first to use.

    ``visited`` has a digest of each true state that those were the first to meet.
    """

    position: Position
    result: Any
    episodes: int
    steps: int
    collect_seconds: float
    fit_seconds: float
    device: str
    gpu_share: float
    visited: tuple[int, ...] = ()


@record("point")
@dataclass(frozen=True)
class Point:
    """An evaluation, after ``episodes_used``. ``solved`` is None where it was not judged."""

    episodes_used: int
    eval_episodes: int
    mean_return: float
    return_low: float
    return_high: float
    solved: bool | None
    return_std: float | None = None
    env_steps: int = 0
    success_rate: float | None = None
    states_visited: int | None = None


@record("progress")
@dataclass(frozen=True, eq=False)
class Progress:
    """A stretch of a trial: its fits and points, the batches still needed, and the time so far."""

    fits: tuple[Fitted, ...] = ()
    batches: tuple[tuple[Position, Batch], ...] = ()
    seconds: float = 0.0
    points: tuple[Point, ...] = ()
    notes: tuple[str, ...] = ()

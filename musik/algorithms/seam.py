"""The two things that an algorithm may ask for: collect and fit.

An algorithm is a coroutine over a :class:`Lab`. It never meets an environment, a process or a file,
and holds only handles to its data. It must be a pure function of what its fits return: a stopped
trial resumes by running it again from the top against the saved fits.
"""

from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from musik.envs.spaces import Spaces
from musik.errors import MusikError
from musik.learning.decoders import Decoder
from musik.learning.policies import Balanced, Cover

T = TypeVar("T")

Position = tuple[Any, ...]
"""A phase's name, a layer, then any further whole numbers. It keys randomness and saved fits."""


@dataclass(frozen=True, eq=False)
class Rollout:
    """Roll in to layer t = ``len(roll_in.rules)``, explore, then roll out.

    Attributes:
        fields: The fields of :class:`~musik.learning.batch.Batch` to keep.
        roll_out: Acts from layer t+1 until its rules run out. Its members are drawn uniformly.
        balanced: Takes the exploring action, in place of an independent uniform draw.
        steps: Exploring actions in a row. Each gives a row of the batch.
    """

    roll_in: Cover
    fields: tuple[str, ...]
    roll_out: Cover | None = None
    balanced: Balanced | None = None
    steps: int = 1


@dataclass(eq=False)
class Draw:
    """One call of ``collect``. Its episodes run, and are counted, when a fit first needs them."""

    position: Position
    rollout: Rollout
    episodes: int


@dataclass(frozen=True)
class Data:
    """A handle to collected rows. Handles add up, and a fit receives each as one ``Batch``."""

    draws: tuple[Draw, ...] = ()

    def __add__(self, other: "Data") -> "Data":
        return Data(self.draws + other.draws)

    @classmethod
    def total(cls, parts: Iterable["Data"]) -> "Data":
        """The sum of many handles."""
        return cls(tuple(draw for part in parts for draw in part.draws))

    @property
    def episodes(self) -> int:
        """How many episodes it stands for."""
        return sum(draw.episodes for draw in self.draws)


@dataclass(frozen=True, eq=False)
class Fit(Generic[T]):
    """``objective(context, *args)``, to be run by a trainer. Await it for the result."""

    position: Position
    objective: Callable[..., T]
    args: tuple[Any, ...]

    def __await__(self) -> Generator[Sequence[Any], Sequence[Any], T]:
        return (yield [self])[0]


@dataclass(frozen=True)
class Together(Generic[T]):
    """Fits that may run in parallel. Await it for their results, in order."""

    fits: Sequence[Fit[T]]

    def __await__(self) -> Generator[Sequence[Any], Sequence[T], Sequence[T]]:
        return (yield self.fits)


@dataclass
class Lab:
    """What an algorithm is told, and its way of asking.

    Attributes:
        states: Abstract states a layer.
        remaining: Episodes left in the whole budget.
        planning_episodes: The part of the budget that is set aside for the planner.
    """

    spaces: Spaces
    horizon: int
    states: int
    remaining: int
    planning_episodes: int = 0
    _drawn: set[Position] = field(default_factory=set)

    @property
    def exploration_left(self) -> int:
        """Episodes left, apart from the planner's."""
        return self.remaining - self.planning_episodes

    def collect(self, position: Position, rollout: Rollout, episodes: int) -> Data:
        """Spend ``episodes`` of the budget on ``rollout``."""
        if position in self._drawn:
            raise MusikError(f"the algorithm collected twice at {position}")
        if not 0 <= episodes <= self.remaining:
            raise MusikError(
                f"the algorithm asked for {episodes} episodes of {self.remaining} left"
            )
        self._drawn.add(position)
        self.remaining -= episodes
        return Data((Draw(position, rollout, episodes),) if episodes else ())

    def fit(self, position: Position, objective: Callable[..., T], *args: Any) -> Fit[T]:
        """Fit a top-level function, whose result is a record with a ``loss``.

        The fits of one phase and layer share a row of the ``layers`` table.
        """
        return Fit(position, objective, args)

    def together(self, fits: Iterable[Fit[T]]) -> Together[T]:
        """Independent fits, to be awaited as one."""
        return Together(list(fits))


@dataclass
class Outcome:
    """What an algorithm has learned. Lists are by layer.

    Attributes:
        covers: A policy cover for each layer, or none at all.
        decoders: The best decoder that it has for each layer's observations.
        transitions: Data with ``obs``, ``reward``, ``next_obs`` and ``next_ended``, for planning.
        policy: The final Markov policy.
    """

    covers: list[Cover] = field(default_factory=list)
    decoders: dict[int, Decoder] = field(default_factory=dict)
    transitions: dict[int, Data] = field(default_factory=dict)
    policy: Cover | None = None

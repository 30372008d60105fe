"""What an algorithm is written against: a Lab that collects and fits.

An algorithm is a function of a :class:`Lab` and its settings. It never meets an environment, a
process or a file, and holds only handles to its data. It must be a pure function of what its fits
return: a stopped trial resumes by running it again from the top against the saved fits.

A deep learner has a state besides: in a trainer, by :meth:`Lab.resident`, or in its own loop over
:meth:`Lab.make_env`. It resumes by :meth:`Lab.resume`, from its latest :meth:`Lab.snapshot`.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, Protocol, TypeVar

import gymnasium
import numpy as np

from musik.algorithms.settings import Settings
from musik.envs.spaces import Spaces
from musik.learning.decoders.forms import Decoder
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
        steps: Exploring actions in a row, if any. Each gives a row of the batch.
        keep_from: The roll-in's own steps give rows too, from this layer on.
        view: What is kept of each ``obs``, in place of all of it.
        decoders: By layer. Observations are then kept as their states, or as -1 without one.
        packed: Observations that were bytes are kept as bytes. ``batch.unpacked`` undoes that.
        whole: An episode that a budget of steps cuts short gives no rows.
    """

    roll_in: Cover
    fields: tuple[str, ...]
    roll_out: Cover | None = None
    balanced: Balanced | None = None
    steps: int = 1
    keep_from: int | None = None
    view: Callable[[np.ndarray], np.ndarray] | None = None
    packed: bool = False
    whole: bool = False
    decoders: Mapping[int, Decoder] | None = None


@dataclass(eq=False)
class Draw:
    """One call of ``collect``. Its episodes run, and are counted, when a fit first needs them.

    Under a budget of steps, they stop once they have taken ``steps``.
    """

    position: Position
    rollout: Rollout
    episodes: int
    steps: int | None = None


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
class Resident:
    """A handle to a state that stays with its trainer. A fit receives the state itself."""

    build: Callable[..., Any]
    args: tuple[Any, ...]


class LabEnv(gymnasium.Env):
    """What :meth:`Lab.make_env` gives.

    Attributes:
        raw: As it was asked for.
        hides_layer: The problem is known to change with the layer, and not to show which it is.
    """

    raw = False
    hides_layer = False


class Fit(Generic[T]):
    """The arguments of :meth:`Lab.fit`, for :meth:`Lab.fit_all`."""

    def __init__(self, position: Position, objective: Callable[..., T], *args: Any) -> None:
        self.position, self.objective, self.args = position, objective, args


class Lab(Protocol):
    """What an algorithm is told, and its way of asking. ``musik.trial.lab`` carries it out.

    Attributes:
        states: Abstract states a layer.
        planning_episodes: The part of the budget that is set aside for the planner.
        seed: For a library that wants one. It is drawn from the trial's, which fixes the problem.
    """

    spaces: Spaces
    horizon: int
    states: int
    planning_episodes: int
    seed: int

    @property
    def remaining(self) -> int:
        """Episodes left in the whole budget. Under a budget of steps, short ones leave more."""

    @property
    def steps_left(self) -> int | None:
        """In a budget of steps, if there is one. A collect holds its most until a fit uses it."""

    @property
    def spent(self) -> float:
        """The share of the budget that is gone, from 0 to 1."""

    @property
    def exploration_left(self) -> int:
        """Episodes left, apart from the planner's."""

    @property
    def note_due(self) -> bool:
        """Whether :meth:`note` would add a point now, for a policy that is costly to make."""

    def collect(self, position: Position, rollout: Rollout, episodes: int) -> Data:
        """Spend ``episodes`` of the budget on ``rollout``, or fewer if its steps run out."""

    def resident(self, build: Callable[..., Any], *args: Any) -> Resident:
        """The trial's one state that stays with a trainer: ``build(context, *args)``, run there.

        A fit that is given it is heavy, and may change it. ``musik.trial.lab.state`` saves it.
        """

    def resume(self, state: T) -> T:
        """Go back to the latest snapshot, and give its ``state``; or, without one, this ``state``.

        Call it once, just before the loop. Networks and other objects are filled in place.
        """

    @property
    def snapshot_due(self) -> bool:
        """Whether :meth:`snapshot` would read its state now, for one that is costly to make."""

    def snapshot(self, state: Any) -> None:
        """Offer a checkpoint, where the loop could go on from ``state`` and the resident alone."""

    def fit(
        self, position: Position, objective: Callable[..., T], *args: Any, heavy: bool = False
    ) -> T:
        """``objective(context, *args)``: a top-level function that gives a record with a ``loss``.

        A ``heavy`` fit, one that trains a network, goes to a trainer and so to any GPU. The fits
        of one phase and layer share a row of the ``layers`` table.
        """

    def fit_all(self, fits: Iterable[Fit[T]], heavy: bool = False) -> Sequence[T]:
        """Independent fits, which may run in parallel. The results are in order."""

    def note(self, policy: Cover) -> None:
        """Offer the best policy so far for the learning curve. The algorithm learns nothing."""

    def log(self, values: Mapping[str, float]) -> None:
        """Record named numbers that come from no fit, such as losses, in the ``metrics`` table."""

    def make_env(self, raw: bool = False) -> LabEnv:
        """An environment that charges each episode to the budget at its first step.

        With ``raw``, its observations and their space are the problem's own.
        """

    @property
    def max_envs(self) -> int:
        """How many of those may have an episode in progress at once."""

    @property
    def device(self) -> str:
        """Where a learner that steps should compute."""


@dataclass
class Outcome:
    """What an algorithm has learned. Lists are by layer.

    Attributes:
        covers: A policy cover for each layer, or none at all.
        decoders: The best decoder that it has for each layer's observations.
        transitions: Data with ``obs``, ``reward``, ``next_obs`` and ``next_ended``, for planning.
        policy: The final Markov policy.
        diagnosis: What the learner saw go wrong, and what to try next. A solved trial drops it.
        graph: The moves between learned states, for the report: rows of layer, state, action, next
            state and count. Without it, they are tallied from ``transitions`` and ``decoders``.
        best_possible: The largest return that its data leave room for, to explain a missed target.
        caveat: Why a missed target may be in reach even so.
        notes: What it chose by itself, for the user to be told.
    """

    covers: list[Cover] = field(default_factory=list)
    decoders: dict[int, Decoder] = field(default_factory=dict)
    transitions: dict[int, Data] = field(default_factory=dict)
    policy: Cover | None = None
    diagnosis: str | None = None
    graph: np.ndarray | None = None
    best_possible: float | None = None
    caveat: str | None = None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Algorithm:
    """An algorithm, with what a sweep must know of it.

    Attributes:
        learn: The function, given a lab and the settings.
        presets: Settings for ``tuned`` and ``paper``.
        datasets: From the settings, horizon and spaces, the number of batches that exploration
            spreads its budget over. A budget must give each an episode per action.
        keeps_data: From the settings, whether all batches stay in memory and not just the newest.
        rows: From the settings, how many rows an episode gives.
        memory: From the settings, horizon, episodes and spaces, the bytes that it holds, if it
            keeps steps and no table of states by states.
        labels_indices: Its count tables have a third state axis, for the roll-out's index.
        tabular: It needs Discrete observations.
        revision: From the settings. Raise it when a change alters results under them, so that
            stored trials are not reused.
        extra: The extra that it needs, and the package in that.
        takes_steps: It can spend a budget of steps, whose episodes are not known beforehand.
    """

    learn: Callable[[Lab, Any], Outcome]
    presets: Mapping[str, Settings]
    datasets: Callable[[Any, int, Spaces], int]
    keeps_data: Callable[[Any], bool] = lambda settings: settings.planner == "dp"
    rows: Callable[[Any], int] = lambda settings: 1
    memory: Callable[[Any, int, int, Spaces], int] | None = None
    labels_indices: bool = False
    tabular: bool = False
    revision: Callable[[Any], int] = lambda settings: 1
    extra: tuple[str, str] | None = None
    takes_steps: bool = False

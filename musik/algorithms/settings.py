"""Hyperparameters that all algorithms, or all that learn a cover, have."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from musik.envs.spaces import Spaces
from musik.learning.settings import CLOSED_FORM, LATENT, TESTED, NetworkSettings, SearchSettings
from musik.settings import Circumstances, Condition, Range, setting

Only = Mapping[str, tuple[Condition, ...]]

GIVES_POLICY = Condition(
    "where a policy is planned, and not with --reward-free or planner=none",
    lambda s, _: not s.stops_at_cover(),
)
SEVERAL_LAYERS = Condition("at horizons above 1", lambda _, t: t.horizon > 1)
EXPLORES = Condition(
    "to exploration, of which --cover has none, and a horizon of 1 may have none",
    lambda s, t: s.explores(t),
)
NO_COVER = Condition("without --cover", lambda _, t: not t.on_cover)
_AUDITED = Condition("on a problem with known dynamics, for its audit", lambda _, t: t.known)
_JUDGED = Condition("with --target-return, or where the optimum is known", lambda _, t: t.judged)
_OWN_SHARE = Condition(
    "where the planner collects episodes of its own, and --planning-episodes is not given",
    lambda s, t: s.needs_planning_episodes() and not t.planning_given,
)
_COLLECTS = Condition(
    "where episodes are collected", lambda s, t: s.explores(t) or not s.stops_at_cover()
)
_ROUNDS = (
    EXPLORES,
    Condition(
        "in the tuned loop: with model=table, or homer's exploration=tuned",
        lambda s, _: s.in_rounds(),
    ),
)
_HEADS = (EXPLORES, Condition("with model=network", lambda s, _: s.model == "network"))

_PLAN_ON_STATES = ("dp", "psdp-decoder", "psdp-tabular")

NO_PLANNER: Only = {"--planning-episodes": (Condition("to an algorithm with a separate planner"),)}
NO_LAYER_STATES: Only = {
    "--states": (Condition("to an algorithm that learns a number of states for each layer"),)
}
NO_AUDIT: Only = {"epsilon": (Condition("to the audit of covers and decoders, and it has none"),)}


@dataclass(frozen=True)
class Settings:
    """The base of every algorithm's settings."""

    epsilon: float = setting(
        0.05, "Audits ignore states less reachable than this", high=1, when=(_AUDITED,)
    )
    until_solved: bool = setting(
        False,
        "End an iterative algorithm at the first solved point of its curve",
        added=True,
        when=(GIVES_POLICY, _JUDGED),
    )

    def stops_at_cover(self) -> bool:
        """Whether it gives no final policy."""
        return False

    def needs_planning_episodes(self) -> bool:
        """Whether a planner needs episodes of its own."""
        return False

    def planning_episodes(self, episodes: int) -> int:
        """The planner's default part of a budget."""
        return 0

    def network_bytes(self, spaces: Spaces, horizon: int, states: int) -> int:
        """About what its networks take, in training and once they are kept."""
        return 0


def dense_bytes(sizes: Sequence[int], rows: int, kept: int = 0) -> int:
    """Of float32 layers of these ``sizes``, trained on ``rows`` at a time, with ``kept`` copies.

    Each weight has a gradient and Adam's two moments, and each unit's value has a gradient.
    """
    weights = sum(inputs * outputs for inputs, outputs in itertools.pairwise(sizes))
    return 4 * ((4 + kept) * weights + 2 * rows * sum(sizes[1:]))


@dataclass(frozen=True)
class CoverSettings(NetworkSettings, SearchSettings, Settings):
    """Learn a cover, then plan on it."""

    planner: str = setting(
        "psdp-decoder",
        "How to plan on the cover; `none` stops at the cover",
        choices=("dp", "psdp-network", "psdp-linear", "psdp-decoder", "psdp-tabular", "none"),
    )
    planning_share: float = setting(
        0.3,
        "Planner's part of the budget, unless it is given",
        high=1,
        when=(NO_COVER, _OWN_SHARE),
        tune=Range(0.05, 0.6),
    )
    balanced: bool = setting(
        True,
        "Take exploring actions in turn within each decoded state",
        when=(_COLLECTS,),
        tune=[True, False],
    )

    ONLY: ClassVar[Only] = {
        "until_solved": (Condition("to an algorithm whose policy is evaluated on the way"),),
        "--planning-episodes": (
            Condition("without --cover, where all episodes are for planning", NO_COVER.holds),
        ),
        "--states": (
            Condition(
                "where decoders are learned",
                lambda s, t: s.explores(t) or s.planner in _PLAN_ON_STATES,
            ),
        ),
    }

    def stops_at_cover(self) -> bool:
        return self.planner == "none"

    def needs_planning_episodes(self) -> bool:
        return self.planner != "none"

    def planning_episodes(self, episodes: int) -> int:
        return round(self.planning_share * episodes) if self.needs_planning_episodes() else 0

    def network_bytes(self, spaces: Spaces, horizon: int, states: int) -> int:
        sizes = spaces.width, self.planner_hidden, spaces.actions
        return dense_bytes(sizes, self.batch_size, horizon) * (self.planner == "psdp-network")

    def trains_modules(self) -> bool:
        """Whether a search for decoders is a heavy fit."""
        return self.decoder != "linear" or self.gradient == "always"

    def imitates(self) -> bool:
        """Whether a decoder that is not linear may be trained to agree with a linear one."""
        return self.decoder != "linear" and (self.clustering or self.closed_form)

    def only_descends(self) -> bool:
        """Whether decoders come from gradient descent alone, as in the published algorithms."""
        extras = self.clustering, self.warm_starts, self.closed_form, self.polish
        return not any(extras) and self.planner != "dp"

    # Which parts of the algorithm a trial runs, and so which settings act in it.

    def explores(self, trial: Circumstances) -> bool:
        """Whether it learns a cover."""
        return not trial.on_cover and trial.horizon > 1

    def trains_heads(self, trial: Circumstances) -> bool:
        """Whether exploration trains the networks of MusIK.comp."""
        return False

    def explores_by_objective(self, trial: Circumstances) -> bool:
        """Whether exploration searches for the decoders that suit an objective."""
        return self.explores(trial)

    def searches(self, trial: Circumstances) -> bool:
        """Whether exploration or the planner searches for decoders, if only by clustering."""
        exploring = self.explores(trial) and not self.trains_heads(trial)
        return exploring or self.planner in _PLAN_ON_STATES

    def refines(self, trial: Circumstances) -> bool:
        """Whether that search splits and merges states by an objective."""
        return self.explores_by_objective(trial) or self.planner in _PLAN_ON_STATES

    def descends(self, trial: Circumstances) -> bool:
        """Whether it may also use gradient descent."""
        return self.refines(trial)

    def trains_decoders(self, trial: Circumstances) -> bool:
        """Whether a decoder of any class can be trained on an objective."""
        by_search = self.descends(trial) and self.gradient != "never" and not trial.observed
        return by_search or self.trains_heads(trial)


@dataclass(frozen=True)
class CompositionSettings(CoverSettings):
    """Settings of the algorithms that compose their covers."""

    reweight: bool = setting(
        True,
        "Roll in less with members that reach the same states",
        when=(EXPLORES, SEVERAL_LAYERS),
        tune=[True, False],
    )
    adaptive: bool = setting(
        True, "Stay on a layer until its states are found", added=True, when=_ROUNDS
    )
    shared: bool = setting(
        True,
        "Share the directions that tell states apart across layers",
        added=True,
        when=(*_ROUNDS, LATENT),
        tune=[True, False],
    )
    second_step: bool = setting(
        True,
        "Explore for one more step, which serves the next layer",
        added=True,
        when=(*_ROUNDS, SEVERAL_LAYERS),
        tune=[True, False],
    )

    def explores_last_layer(self) -> bool:
        """Whether exploration leaves the planner all the data that it needs."""
        return self.planner == "dp"

    def needs_planning_episodes(self) -> bool:
        return super().needs_planning_episodes() and not self.explores_last_layer()

    def in_rounds(self) -> bool:
        """Whether it explores by the tuned loop, ``adaptive.loop.Explorer``."""
        raise NotImplementedError

    def explores(self, trial: Circumstances) -> bool:
        return not trial.on_cover and trial.horizon + self.explores_last_layer() > 1

    def descends(self, trial: Circumstances) -> bool:
        if self.in_rounds() and self.planner == "dp" and not trial.on_cover:
            return self.explores_by_objective(trial)  # That loop's planner never descends.
        return super().descends(trial)


@dataclass(frozen=True)
class ComposableSettings(CompositionSettings):
    """Settings of ``musik-comp``."""

    model: str = setting(
        "table",
        "f as a table of counts over two decoders, or as the paper's networks",
        choices=("table", "network"),
        when=(NO_COVER,),
    )
    adaptive: bool = setting(True, "Stay on a layer until its states are found", when=_ROUNDS)
    closed_form: bool = setting(True, CLOSED_FORM, added=True, when=TESTED)
    kinematics: bool = setting(
        True,
        "Use inverse kinematics at all; off, clusters are taken on trust",
        added=True,
        when=(*_ROUNDS, LATENT),
    )

    # The action heads of ``model="network"``.
    hidden: int = setting(200, "Hidden units of an action head", low=1, high=10**4, when=_HEADS)
    updates: int = setting(128, "Adam steps of a layer's heads", low=1, high=10**6, when=_HEADS)
    head_tanh: bool = setting(
        True, "Pass action logits through tanh, as the authors' code does", when=_HEADS
    )
    head_temperature: float = setting(10.0, "Divisor of the action logits", low=1e-6, when=_HEADS)
    decoder_temperature: float = setting(
        1.0, "Divisor of the decoder's logits", low=1e-6, when=_HEADS
    )

    ONLY: ClassVar[Only] = {
        "reweight": (Condition("with model=table", lambda s, _: s.model == "table"),)
    }

    def in_rounds(self) -> bool:
        return self.model == "table"

    def network_bytes(self, spaces: Spaces, horizon: int, states: int) -> int:
        head = dense_bytes((spaces.width, self.hidden, spaces.actions), self.batch_size, horizon)
        heads = states * head * (self.model == "network")
        return heads + super().network_bytes(spaces, horizon, states)

    def trains_heads(self, trial: Circumstances) -> bool:
        return self.explores(trial) and self.model == "network"

    def explores_by_objective(self, trial: Circumstances) -> bool:
        return self.explores(trial) and self.model == "table" and self.kinematics

    def explores_last_layer(self) -> bool:
        return super().explores_last_layer() and self.model == "table"


def composed_layers(settings: CompositionSettings, horizon: int, spaces: Spaces) -> int:
    """The layers at which a composing algorithm explores."""
    return horizon - 1 + settings.explores_last_layer()


PLAIN: dict[str, Any] = dict.fromkeys(["balanced", "clustering", "warm_starts", "polish"], False)
"""What the published algorithms lack."""

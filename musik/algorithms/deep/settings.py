"""The settings of musik-deep."""

from dataclasses import dataclass
from typing import ClassVar

from musik.algorithms.settings import (
    GIVES_POLICY,
    NO_AUDIT,
    NO_LAYER_STATES,
    NO_PLANNER,
    SEVERAL_LAYERS,
    Only,
    Settings,
    dense_bytes,
)
from musik.envs.spaces import Spaces
from musik.learning.batch import kept_type
from musik.learning.representation.settings import OBJECTIVES, PartSettings
from musik.settings import Condition, Range, setting

_BONUS = Condition("with a bonus", lambda s, _: s.bonus != "none")
_TRAINED = Condition("with an objective", lambda s, _: s.objective != "none")


@dataclass(frozen=True)
class DeepSettings(PartSettings, Settings):
    """There is no published form, so it has one preset."""

    ONLY: ClassVar[Only] = {
        **NO_PLANNER,
        **NO_LAYER_STATES,
        **NO_AUDIT,
        "run_length": (_BONUS, _TRAINED, SEVERAL_LAYERS),
    }

    planner: str = setting(
        "q-learning", "`none` ignores rewards and gives covers", choices=("q-learning", "none")
    )
    objective: str = setting(
        "multistep",
        "What trains the codes of the bonus, or module:Class",
        choices=OBJECTIVES,
        importable=True,
        when=(_BONUS,),
    )
    bonus: str = setting(
        "neighbours",
        "What counts as new, or module:Class",
        choices=("neighbours", "none"),
        importable=True,
    )
    bonus_weight: float = setting(
        0.1,
        "β at the start: the bonus's values against the reward's",
        when=(_BONUS, GIVES_POLICY),
        tune=Range(0.01, 1.0, log=True),
    )
    random_share: float = setting(
        0.1, "ε at the start: the chance to begin a random action", high=1, tune=Range(0.02, 0.3)
    )
    memory: bool = setting(True, "Values depend on the episode so far", when=(SEVERAL_LAYERS,))
    gamma: float = setting(
        0.995,
        "γ, the discount of rewards, in training only; it is at most 1 − 1/2H",
        high=1,
        when=(GIVES_POLICY, SEVERAL_LAYERS),
    )
    trace: float = setting(
        0.8,
        "λ: how far a target follows the episode that took place",
        high=1,
        when=(SEVERAL_LAYERS,),
        tune=Range(0.3, 0.95),
    )
    learning_rate: float = setting(
        1e-3, "Adam's step size at the start", high=1, tune=Range(2e-4, 3e-3, log=True)
    )
    hidden: int = setting(256, "Units between codes and values", low=1, high=10**4)
    batch_size: int = setting(128, "Steps in an update", low=4, high=10**5)
    updates_per_step: float = setting(0.25, "Updates for each new step", low=1e-3, high=100)
    round_steps: int = setting(256, "About how many steps a round collects", low=1, high=10**6)
    buffer_size: int = setting(200_000, "Most observations that are kept for replay", low=1)

    def stops_at_cover(self) -> bool:
        return self.planner == "none"

    def capacity(self, horizon: int, episodes: int, steps: int | None = None) -> int:
        """Observations in the replay. An episode has one more than it has steps."""
        most = (horizon + 1) * episodes if steps is None else 2 * steps
        return max(min(self.buffer_size, most), horizon + 1)

    def replay_bytes(self, horizon: int, episodes: int, spaces: Spaces) -> int:
        """Of its replay, and of the observations of a round on their way there."""
        kept = (1 if spaces.symbols else spaces.width) * kept_type(spaces).itemsize
        rows = self.capacity(horizon, episodes, horizon * episodes)
        return (rows + 4 * max(self.round_steps, horizon)) * (kept + spaces.actions + 32)

    def network_bytes(self, spaces: Spaces, horizon: int, states: int) -> int:
        encoder = dense_bytes((spaces.width, 128, self.width), self.batch_size, kept=2)
        sizes = 2 * self.width, self.hidden, 2 * spaces.actions
        return 2 * encoder + dense_bytes(sizes, self.batch_size, kept=2)

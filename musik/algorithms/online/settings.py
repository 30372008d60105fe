"""The settings of musik-online."""

from dataclasses import dataclass
from typing import ClassVar

from musik.algorithms.online.states.refit import StateSettings
from musik.algorithms.settings import (
    GIVES_POLICY,
    NO_LAYER_STATES,
    NO_PLANNER,
    SEVERAL_LAYERS,
    Only,
    Settings,
)
from musik.settings import Condition, names, setting

_LEARNED = Condition(
    "where states may be learned: with codebook=learned, or auto on observations that are not "
    "Discrete",
    lambda s, t: s.codebook == "learned" or (s.codebook == "auto" and not t.symbols),
)


@dataclass(frozen=True)
class OnlineSettings(StateSettings, Settings):
    """There is no published form, so it has one preset."""

    ONLY: ClassVar[Only] = {
        **NO_PLANNER,
        **NO_LAYER_STATES,
        **dict.fromkeys(names(StateSettings), (_LEARNED,)),
    }

    planner: str = setting("dp", "`none` ignores rewards and gives covers", choices=("dp", "none"))
    codebook: str = setting(
        "auto",
        "Whether observations are the states; `auto` learns states if they do not recur",
        choices=("auto", "exact", "learned"),
    )
    pool: bool = setting(
        True, "Share counts between layers where the data allow it", when=(SEVERAL_LAYERS,)
    )
    members: int = setting(128, "Most policies in a round's cover", low=1, high=1024)
    hopeful_share: float = setting(
        0.25, "The part of them that seek reward", high=1, when=(GIVES_POLICY,)
    )
    round_share: float = setting(1 / 32, "A round's most episodes, over those so far", high=1)
    refit_growth: float = setting(
        1.5, "Most growth of the data between encoder fits", low=1, high=1000, when=(_LEARNED,)
    )
    kept_gib: float = setting(
        2.0, "The encoder is final once its data take this much", high=1000, when=(_LEARNED,)
    )

    def stops_at_cover(self) -> bool:
        return self.planner == "none"

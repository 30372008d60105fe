"""The settings of musik-online."""

from dataclasses import dataclass
from typing import ClassVar

from musik.algorithms.online.refit import StateSettings
from musik.algorithms.settings import (
    GIVES_POLICY,
    NO_LAYER_STATES,
    NO_PLANNER,
    SEVERAL_LAYERS,
    Only,
    Settings,
)
from musik.learning.representation.settings import OBJECTIVES, PartSettings
from musik.settings import Condition, Range, names, setting

_LEARNED = Condition(
    "where states may be learned: with codebook=learned, a named encoder, or codebook=auto on "
    "observations that are not Discrete",
    lambda s, t: s.always_learns or (s.codebook == "auto" and not t.symbols),
)

_NOT_EXACT = Condition("with codebook=auto or learned", lambda s, _: s.codebook != "exact")
_NOT_RANDOM = Condition("where encoder is not random", lambda s, _: s.encoder != "random")
_FIXED = Condition(
    "to the fixed features, with encoder=auto or random", lambda s, _: not s.names_network
)
_NETWORK = Condition("where an encoder or an objective is named", lambda s, _: s.names_network)
_TRAINED = Condition("where an objective trains the encoder", lambda s, _: s.objective != "none")


@dataclass(frozen=True)
class OnlineSettings(PartSettings, StateSettings, Settings):
    """There is no published form, so it has one preset."""

    ONLY: ClassVar[Only] = {
        **NO_PLANNER,
        **NO_LAYER_STATES,
        **dict.fromkeys(names(StateSettings), (_LEARNED,)),
        "resolution": (_LEARNED, _FIXED),
        "encoder": (_NOT_EXACT,),
        "objective": (_NOT_EXACT, _NOT_RANDOM),
        "width": (_NOT_EXACT, _NETWORK),
        "run_length": (_NOT_EXACT, _NETWORK, _TRAINED, SEVERAL_LAYERS),
    }

    objective: str = setting(
        "auto",
        "What trains the encoder, or module:Class; one that is named is always used",
        choices=("auto", *OBJECTIVES),
        importable=True,
    )
    planner: str = setting("dp", "`none` ignores rewards and gives covers", choices=("dp", "none"))
    codebook: str = setting(
        "auto",
        "Whether observations are the states; `auto` learns states if they do not recur",
        choices=("auto", "exact", "learned"),
    )
    pool: bool = setting(
        True, "Share counts between layers where the data allow it", when=(SEVERAL_LAYERS,)
    )
    members: int = setting(
        128, "Most policies in a round's cover", low=1, high=1024, tune=[32, 128, 512]
    )
    hopeful_share: float = setting(
        0.25,
        "The part of them that seek reward",
        high=1,
        when=(GIVES_POLICY,),
        tune=Range(0.0, 0.75),
    )
    round_share: float = setting(
        1 / 32,
        "A round's most episodes, over those so far",
        high=1,
        tune=Range(1 / 128, 1 / 8, log=True),
    )
    refit_growth: float = setting(
        1.5, "Most growth of the data between encoder fits", low=1, high=1000, when=(_LEARNED,)
    )
    kept_gib: float = setting(
        2.0, "The encoder is final once its data take this much", high=1000, when=(_LEARNED,)
    )

    @property
    def objective_name(self) -> str:
        return "multistep" if self.objective == "auto" else self.objective

    @property
    def names_network(self) -> bool:
        """Whether observations are seen through a torch module from the start."""
        return self.encoder != "random" and (self.encoder, self.objective) != ("auto", "auto")

    @property
    def always_learns(self) -> bool:
        """Whether states are learned even where observations recur."""
        return self.codebook == "learned" or self.encoder == "random" or self.names_network

    def stops_at_cover(self) -> bool:
        return self.planner == "none"

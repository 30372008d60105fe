"""Settings of ``briee``."""

from dataclasses import dataclass
from typing import ClassVar

from musik.algorithms.settings import NO_PLANNER, SEVERAL_LAYERS, Only, Settings, dense_bytes
from musik.envs.spaces import Spaces
from musik.settings import Condition, Range, setting

_WARM = Condition("with warm_starts=true", lambda s, _: s.warm_starts)
_GREEDY = Condition("with greedy_final=true", lambda s, _: s.greedy_final)


@dataclass(frozen=True)
class BrieeSettings(Settings):
    """First those of the min–max game, then those of collecting and planning."""

    ONLY: ClassVar[Only] = NO_PLANNER

    rounds: int = setting(2, "Discriminators found in a fit", low=1, high=1000)
    round_steps: int = setting(16, "Gradient steps of each player in a round", low=1, high=10**5)
    batch_size: int = setting(256, "Rows in a gradient step", low=1, high=10**5)
    hidden: int = setting(32, "Width of a discriminator's two hidden layers", low=1, high=4096)
    precision: str = setting(
        "float32",
        "Number type of a discriminator's products; `auto` is bfloat16 where the hardware has it",
        choices=("auto", "float32", "bfloat16"),
        added=True,
    )
    optimizer: str = setting(
        "adam", "Both players' optimiser; `sgd` has momentum 0.99", choices=("adam", "sgd")
    )
    learning_rate: float = setting(
        0.005, "Both players' step size", tune=Range(1e-3, 3e-2, log=True)
    )
    ridge: float = setting(0.01, "Penalty of the regressions inside the game", low=1e-9)
    first_temperature: float = setting(
        1.0, "Softmax temperature of the features at layer 0; later it is 1", low=1e-6
    )
    rescale: bool = setting(True, "Scale the observations to a mean square of 1")
    warm_starts: bool = setting(True, "Start from the previous iteration's features")
    neighbours: int = setting(
        0,
        "Earlier layers whose mean features a layer takes, unless its own are better",
        high=10**4,
        added=True,
        when=(_WARM, SEVERAL_LAYERS),
    )

    episodes_per_layer: int = setting(
        50,
        "Episodes for each layer in an iteration",
        low=1,
        high=10**6,
        tune=Range(10, 200, log=True),
    )
    buffer: int = setting(1000, "Latest transitions kept for each layer", low=1, high=10**6)
    bonus: float = setting(
        0.04,
        "Weight of the exploration bonus, as a multiple of the horizon",
        tune=Range(0.005, 0.5, log=True),
    )
    centred: bool = setting(True, "Shrink values towards their layer's mean, not towards zero")
    value_ridge: float = setting(
        1.0,
        "Penalty of the values' regression",
        low=1e-9,
        added=True,
        tune=Range(0.01, 2.0, log=True),
    )
    greedy_final: bool = setting(True, "Leave the bonus out of the final policy")
    polish: bool = setting(
        False, "Refit the final policy's features on their own states", added=True, when=(_GREEDY,)
    )
    layers_per_fit: int = setting(
        16,
        "Layers whose features are fitted as one batch",
        low=1,
        high=10**4,
        when=(SEVERAL_LAYERS,),
    )

    def network_bytes(self, spaces: Spaces, horizon: int, states: int) -> int:
        sizes = spaces.width, self.hidden, self.hidden, 1
        return min(self.layers_per_fit, horizon) * dense_bytes(sizes, self.batch_size)

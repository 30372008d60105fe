"""The settings that name an encoder and an objective."""

from dataclasses import dataclass

from musik.settings import setting

ENCODERS = ("auto", "random", "mlp", "cnn", "pooled")
OBJECTIVES = ("multistep", "inverse", "forward", "contrastive", "reconstruction", "none")


@dataclass(frozen=True)
class PartSettings:
    """For an algorithm that sees observations through an encoder."""

    encoder: str = setting(
        "auto", "From observations to codes, or module:factory", choices=ENCODERS, importable=True
    )
    objective: str = setting(
        "multistep", "What trains it, or module:Class", choices=OBJECTIVES, importable=True
    )
    width: int = setting(64, "Numbers in a code", low=1, high=4096)
    run_length: int = setting(4, "Steps in each run that the objective is given", low=1, high=256)

    @property
    def objective_name(self) -> str:
        """The objective that is built."""
        return self.objective

    @property
    def may_not_fit(self) -> bool:
        """Whether a part is named that may not suit the problem, and so has to be checked."""
        named = (value for value in vars(self).values() if isinstance(value, str))
        return self.encoder in ("cnn", "pooled") or any(":" in value for value in named)

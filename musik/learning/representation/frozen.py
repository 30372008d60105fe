"""An encoder as plain arrays, which travels to rollout actors and is saved with a policy."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from musik.envs.spaces import Spaces
from musik.learning.representation.inputs import InputForm
from musik.records import record

if TYPE_CHECKING:
    from torch import nn

    from musik.learning.representation.parts import Representation


@record("encoder")
@dataclass(frozen=True, eq=False)
class FrozenEncoder:
    """From observations to codes, in NumPy. ``name`` is built in, or a user's ``module:name``."""

    name: str
    spaces: Spaces
    width: int
    seed: int
    weights: dict[str, np.ndarray]

    @classmethod
    def of(cls, model: "Representation") -> "FrozenEncoder":
        """A copy of the encoder of ``model``, as it is now."""
        from musik.learning.kernels.tensors import weights_of

        spaces, width = model.inputs.spaces, model.settings.width
        return cls(model.name, spaces, width, model.seed, weights_of(model.encoder))

    @property
    def inputs(self) -> InputForm:
        """The form in which it is given observations."""
        return InputForm(self.spaces)

    @cached_property
    def module(self) -> "nn.Module":
        """On the CPU, and in evaluation mode."""
        from musik.learning.kernels.tensors import load_weights
        from musik.learning.representation import parts

        encoder = parts.build_encoder(self.name, self.inputs.shape, self.width, self.seed)
        with parts.blamed("encoder", self.name):
            load_weights(encoder, self.weights)
        return encoder.eval()

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "module"}

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        """``[n, width]``, from the learners' rows or the form in which they are kept."""
        from musik.learning.representation.parts import encode

        return encode(self.module, self.name, self.inputs, observations, self.width, "cpu")


@record("trained-encoder")
@dataclass(frozen=True, eq=False)
class Trained:
    """An encoder, the ``weights`` of it and its heads to resume from, and held-out ``losses``."""

    encoder: FrozenEncoder
    weights: dict[str, np.ndarray]
    losses: dict[str, float]

    @property
    def loss(self) -> float:
        """The sum of the losses."""
        return float(sum(self.losses.values()))

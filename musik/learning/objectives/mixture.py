"""The published objective of MusIK.comp: a mixture of action heads."""

from dataclasses import dataclass

import numpy as np

from musik.learning.batch import Batch, Context
from musik.learning.decoders.forms import Decoder
from musik.learning.policies import Rule
from musik.learning.settings import NetworkSettings
from musik.records import record


@record("mixture")
@dataclass(frozen=True, eq=False)
class Mixture:
    """A layer of MusIK.comp: argmax_a f(a | x, j), argmax ψ, and argmax_i g(i | j) for each j."""

    rule: Rule
    next_decoder: Decoder
    prefixes: np.ndarray
    loss: float


def fit_mixture(
    context: Context, batch: Batch, settings: NetworkSettings, decoder: str, members: int
) -> Mixture:
    """See :func:`musik.learning.networks.train_mixture`."""
    from musik.learning import networks

    return Mixture(*networks.train_mixture(context, batch, settings, decoder, members))

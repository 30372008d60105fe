"""The network fits as seen from the driver, which handles them without importing torch."""

from dataclasses import dataclass

import numpy as np

from musik.learning.batch import Batch, Context
from musik.learning.decoders import Decoder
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


@record("greedy")
@dataclass(frozen=True, eq=False)
class Greedy:
    """The greedy rule of a fitted Q-function."""

    rule: Rule
    loss: float


def fit_mixture(
    context: Context, batch: Batch, settings: NetworkSettings, decoder: str, members: int
) -> Mixture:
    """See :func:`musik.learning.networks.fit_mixture`."""
    from musik.learning import networks

    return networks.fit_mixture(context, batch, settings, decoder, members)


def fit_q_network(context: Context, batch: Batch, settings: NetworkSettings) -> Greedy:
    """See :func:`musik.learning.networks.fit_q_network`."""
    from musik.learning import networks

    return networks.fit_q_network(context, batch, settings)

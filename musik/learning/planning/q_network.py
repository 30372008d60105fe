"""PSDP's regression with the paper's network. Torch loads when it is fitted."""

from dataclasses import dataclass

from musik.learning.batch import Batch, Context
from musik.learning.policies import Rule
from musik.learning.settings import NetworkSettings
from musik.records import record


@record("greedy")
@dataclass(frozen=True, eq=False)
class Greedy:
    """The greedy rule of a fitted Q-function."""

    rule: Rule
    loss: float


def fit_q_network(context: Context, batch: Batch, settings: NetworkSettings) -> Greedy:
    """See :func:`musik.learning.networks.train_q_network`."""
    from musik.learning import networks

    return Greedy(*networks.train_q_network(context, batch, settings))

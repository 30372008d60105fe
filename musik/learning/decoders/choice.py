"""What a search for decoders chooses among, and what it asks of an objective."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from musik.learning.batch import Context
from musik.learning.decoders.forms import Decoder


class Side(NamedTuple):
    """Observations that need a decoder. Rows that are ``ended`` decode to one extra state."""

    observations: np.ndarray
    ended: np.ndarray
    warm: Sequence[Decoder | None] = ()

    def live(self) -> np.ndarray:
        """The observations of the rows that have not ended."""
        return self.observations[~self.ended] if self.ended.any() else self.observations


class Candidate(NamedTuple):
    """A decoder, the states it gives one side's rows, and its handicap in nats."""

    decoder: Decoder
    states: np.ndarray
    penalty: float

    @classmethod
    def on(cls, side: Side, decoder: Decoder, penalty: float) -> "Candidate":
        states = np.where(side.ended, decoder.size, decoder(side.observations))
        return cls(decoder, states, penalty)


Choice = tuple[Candidate, ...]


class Objective:
    """What a choice of one decoder per side is worth. Scores are in nats, and higher is better."""

    def score(self, choice: Choice) -> float:
        """On all rows, charged for the size of its table, and relative to having no decoders."""
        raise NotImplementedError

    def held_out_score(self, choice: Choice, train: np.ndarray) -> float:
        """On the other rows, with the table fitted on the rows that ``train`` marks."""
        raise NotImplementedError

    def contrasts(self, choice: Choice, side: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Per row a group, a contrast and a weight: given its group, the side's observation
        should be uncorrelated with each weighted contrast if the decoders miss nothing."""
        raise NotImplementedError

    def cues(self, choice: Choice, side: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As :meth:`contrasts`, but with groups that leave as little noise as possible in them."""
        return self.contrasts(choice, side)

    def relaxation(self, context: Context, starts: int) -> Any:
        """The objective as a torch module over soft decoders (see ``objectives.soft``)."""
        raise NotImplementedError

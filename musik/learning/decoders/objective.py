"""What a search for decoders is given: observations, and an objective that knows their steps."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from musik.learning.batch import Context
from musik.learning.decoders.forms import Decoder
from musik.learning.states.evidence import Question


class Side(NamedTuple):
    """The observations before a step (x) or after it (x′).

    Attributes:
        ended: Rows whose episode was over. They decode to one extra state.
        warm: Decoders from neighbouring fits, to start from.
    """

    observations: np.ndarray
    ended: np.ndarray
    warm: Sequence[Decoder | None] = ()

    def live(self) -> np.ndarray:
        """The observations of the rows that have not ended."""
        return self.observations[~self.ended] if self.ended.any() else self.observations


class Decoded(NamedTuple):
    """A decoder, and the states that it gives one side's rows."""

    decoder: Decoder
    states: np.ndarray

    @classmethod
    def on(cls, side: Side, decoder: Decoder) -> "Decoded":
        return cls(decoder, np.where(side.ended, decoder.size, decoder(side.observations)))


Choice = tuple[Decoded, ...]
"""One for each side."""


class Objective:
    """What states are for: the questions whose answers they should predict.

    Attributes:
        merges: Whether states that answer alike are merged even if there is room for them.
    """

    merges = True

    def questions(self, choice: Choice, side: int) -> list[Question]:
        """Two observations of ``side`` are in one state unless they tend to differ in an answer."""
        raise NotImplementedError

    def relaxation(self, context: Context, starts: int) -> Any:
        """The objective as a torch module over soft decoders (see ``objectives.soft``)."""
        raise NotImplementedError

    def held_out_score(self, choice: Choice, train: np.ndarray) -> float:
        """In nats on the other rows, with the table fitted on the rows that ``train`` marks."""
        raise NotImplementedError

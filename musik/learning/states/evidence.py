"""The test that decides whether two groups of observations are one state or two.

Each observation answers some question, such as which action led to it. Observations that give the
same answer form a *cell*, and only the cells of one *stratum* are compared with one another. If the
groups are one state, every cell of a stratum is divided between them at the same rate.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from musik.learning.states.steps import numbered


def log_bayes_factor(ones: np.ndarray, sizes: np.ndarray, stratum: np.ndarray) -> float:
    """In nats, for each cell having a rate of its own, against one rate for each stratum.

    The arrays are by cell: its rows in the first group, all its rows, and its stratum. A cell's own
    rate is drawn from a Beta distribution of weight 1 about its stratum's. The test is consistent:
    the result grows in proportion to the rows if the rates differ, and falls if they do not.
    """
    totals = np.bincount(stratum, sizes)[stratum]
    rate = np.bincount(stratum, ones)[stratum] / totals.clip(1)
    telling = (rate > 0) & (rate < 1) & (sizes < totals)
    counts = np.array([ones, sizes - ones])[:, telling]
    rates = np.array([rate, 1 - rate])[:, telling]
    apart = (gammaln(counts + rates) - gammaln(rates)).sum() - gammaln(sizes[telling] + 1).sum()
    return float(apart - (counts * np.log(rates)).sum())


def levels(values: np.ndarray, bins: int) -> np.ndarray:
    """Numbers as answers. If at most twice ``bins`` are distinct, each is an answer of its own.

    Otherwise they go in equally full bins, and a number that is common has an answer to itself.
    """
    distinct, ranks = np.unique(values, return_inverse=True)
    if len(distinct) <= 2 * bins:
        return ranks
    edges = np.unique(np.quantile(values, np.arange(1, bins) / bins))
    return edges.searchsorted(values, "left") + edges.searchsorted(values, "right")


class Contingency(NamedTuple):
    """Some rows of a set, by their ``places`` in it: the cell of each, and each cell's stratum."""

    places: np.ndarray
    cell: np.ndarray
    stratum: np.ndarray

    def evidence(self, side: np.ndarray) -> float:
        """That a stratum's cells differ in how many of their rows are on a ``side``."""
        ones, sizes = np.bincount(self.cell, side[self.places]), np.bincount(self.cell)
        return log_bayes_factor(ones, sizes, self.stratum)


class Question(NamedTuple):
    """Each row's ``answer``, to be compared only with those of its ``stratum``."""

    stratum: np.ndarray
    answer: np.ndarray

    def where(self, rows: np.ndarray) -> "Question":
        """The same question, of some rows."""
        return Question(self.stratum[rows], self.answer[rows])

    def table(self, counted: np.ndarray | None = None) -> Contingency:
        """Of all rows, or of those that ``counted`` marks."""
        places = np.arange(len(self.answer)) if counted is None else np.flatnonzero(counted)
        stratum, answer = (column[places].astype(np.int64) for column in self)
        span = answer.max(initial=0) + 1
        keys, cell = np.unique(stratum * span + answer, return_inverse=True)
        return Contingency(places, cell, numbered(keys // span))


class SplitTest:
    """Weighs whether two groups of rows are two states, by the most telling of ``questions``."""

    def __init__(self, questions: Sequence[Question]) -> None:
        self._questions = questions

    def tables(self, rows: np.ndarray) -> list[Contingency]:
        """Of the answers of ``rows``, one for each question."""
        return [question.where(rows).table() for question in self._questions]

    def weigh(self, rows: np.ndarray, side: np.ndarray, tables: list[Contingency]) -> float:
        """In nats, that the ``rows`` on each ``side`` are two states. Negative if they are one."""
        return max(table.evidence(side) for table in tables)

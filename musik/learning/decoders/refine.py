"""Splitting and merging states. One Bayes factor (``states.evidence``) decides both.

With more rows, it grows for two groups that differ in an answer and falls for two that do not. So
in the limit every split that can be proposed and matters is made, and every other is undone.
"""

import itertools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from musik.learning.batch import Context, vectors
from musik.learning.decoders import ridge
from musik.learning.decoders.clusters import recluster, refines
from musik.learning.decoders.forms import Constant, Merged
from musik.learning.decoders.objective import Choice, Decoded, Objective, Side
from musik.learning.settings import SearchSettings
from musik.learning.states.evidence import Question, SplitTest
from musik.learning.states.merging import merge
from musik.learning.states.splitting import GAP, Splitter
from musik.learning.states.steps import groups, numbered

# Tries of each action. With fewer than the first, no split can reach the usual margin. With fewer
# than the second, two states that differ only in an unlikely outcome would look the same.
_TRIES_TO_SPLIT, _TRIES_TO_MERGE = 4, 32


class Refined(NamedTuple):
    """The states of each side.

    Attributes:
        support: The evidence that the last side has more than one state, in nats.
        split: Some state was split.
        overlapping: Some state holds two that differ in their answers, but have no gap between.
        overfull: States that differ were merged, because a decoder may have no more.
    """

    choice: Choice
    support: float = np.inf
    split: bool = False
    overlapping: bool = False
    overfull: bool = False


def support(decoded: Decoded, questions: Sequence[Question]) -> float:
    """The evidence that the rows are not all in one state."""
    evidence, rows = SplitTest(questions), np.arange(len(states := decoded.states))
    tables = evidence.tables(rows)
    return max((evidence.weigh(rows, states == s, tables) for s in np.unique(states)), default=0.0)


def _pairs(states: np.ndarray) -> list[tuple[int, int]]:
    return list(itertools.combinations(states.tolist(), 2))


class _Refiner(NamedTuple):
    """Changes the states of one ``side``, by their answers to ``questions``."""

    side: Side
    questions: Sequence[Question]
    context: Context
    settings: SearchSettings

    def split(self, decoded: Decoded) -> tuple[Decoded, bool]:
        """``decoded`` with every split that gains the margin, and whether states may overlap."""
        side, questions, context, settings = self
        if not settings.closed_form:
            return decoded, False
        live, width = np.flatnonzero(~side.ended), context.spaces.width
        chosen = live[ridge.sample(len(live), width, context.rng)]
        rows, states = vectors(side.observations[chosen], width), decoded.states[chosen]
        evidence = SplitTest([question.where(chosen) for question in questions])
        states = numbered(states)
        due = np.bincount(states)[states] >= _TRIES_TO_SPLIT * context.spaces.actions
        if not due.any():
            return decoded, False
        # EM can open a gap in pure noise, the wider the more dimensions it has for each row.
        gap, size = GAP * (1 + min(width / len(rows), 1) ** 0.5), states.max()
        splitter, most = Splitter(ridge.fits(rows), evidence, gap), 2 * context.states
        states = splitter.split(states, due, settings.margin, most)[0]  # Merging comes next.
        cut = splitter._replace(gap=0).best
        overlapping = any(cut(own)[0] > settings.margin for own in groups(states) if due[own[0]])
        finer = recluster(rows, states, context) if states.max() > size else None
        if finer and finer.size >= max(len(np.unique(decoded.states[chosen])), 2):
            decoded = Decoded.on(side, finer)
        return decoded, overlapping

    def merge(self, decoded: Decoded) -> tuple[Decoded, bool]:
        """``decoded`` without the distinctions that the evidence is against, or that have no room.

        Also whether one with the margin in its favour had to go. The weakest goes first.
        """
        side, questions, context, settings = self
        states, evidence = np.arange(decoded.decoder.size), SplitTest(questions)
        excess = len(states) - context.states
        forced, lost = merge(decoded.states, _pairs(states), evidence, -np.inf, excess)
        tries = np.bincount(labels := forced(decoded.states)) / context.spaces.actions
        tried = np.intersect1d(states, np.flatnonzero(tries >= _TRIES_TO_MERGE))
        joined = merge(labels, _pairs(tried), evidence, 0)[0](forced(states))
        overfull = lost > settings.margin
        merged = Merged(decoded.decoder, numbered(joined))
        return Decoded.on(side, merged) if merged.size < len(joined) else decoded, overfull

    def best_start(self, decoded: Decoded) -> Decoded:
        """States that the evidence does not support may be distractors, which only divide the rows.

        They yield to a warm decoder, or to a search from a single state, that is supported and sees
        something else.
        """
        side, questions, margin = self.side, self.questions, self.settings.margin
        if support(decoded, questions) > margin:
            return decoded
        warm = filter(None, side.warm if self.settings.warm_starts else ())
        rivals = [Decoded.on(side, decoder) for decoder in warm]
        if decoded.decoder.size > 1:
            rivals.append(self.split(Decoded.on(side, Constant()))[0])
        for rival in rivals:
            if not refines(decoded.states, rival.states) and support(rival, questions) > margin:
                decoded = rival
        return decoded


def refine(
    objective: Objective,
    sides: Sequence[Side],
    start: Choice,
    context: Context,
    settings: SearchSettings,
) -> Refined:
    """Split and then merge the states of each side, and once more if anything has changed.

    x′ goes first, since an outcome is what tells two states of x apart.
    """
    choice, split, overfull = list(start), False, False
    for _ in range(2):
        before, overlapping = tuple(choice), False
        for number, side in reversed(list(enumerate(sides))):
            refiner = _Refiner(side, objective.questions(tuple(choice), number), context, settings)
            finer, unclear = refiner.split(refiner.best_start(choice[number]))
            split |= finer is not choice[number]
            choice[number], full = finer, False
            if objective.merges or finer.decoder.size > context.states:
                choice[number], full = refiner.merge(finer)
            overlapping, overfull = overlapping or unclear, overfull or full
        if all(map(operator.is_, before, choice)):
            break
    proof = support(choice[-1], objective.questions(tuple(choice), len(sides) - 1))
    return Refined(tuple(choice), proof, split, overlapping, overfull)

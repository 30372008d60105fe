"""Decoders proposed in closed form: split a state along the direction that the objective wants.

For inverse kinematics that is the direction of x′ that best predicts the action, or of x that best
predicts which action brought the outcome. Whatever no action moves drops out of both.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from musik.learning.batch import Context, vectors
from musik.learning.decoders.choice import Candidate, Choice, Objective, Side
from musik.learning.decoders.forms import Linear
from musik.learning.decoders.proposals import ridge
from musik.learning.decoders.search import ample_rows
from musik.learning.decoders.view import gaps

_LEAST_ROWS = 12
_LEAST_SIGMAS = 3.0  # Of a direction's correlation with the labels.
_CUTS = (0.5, 0.88, 0.12)  # Quantiles along it, from which to start.
_POLISH_STEPS = 15
# Gaps in standard deviations. A split without one has only been fitted to the labels.
_LEAST_GAP, _CLEAN_GAP = 4.0, 6.0


class _Splitter:
    """One side's observations, or a sample of them."""

    def __init__(self, side: Side, context: Context) -> None:
        live, width = np.flatnonzero(~side.ended), context.spaces.width
        self.side, self.chosen = side, live[ridge.sample(len(live), width, context.rng)]
        rows = vectors(side.observations[self.chosen], width)
        self.middle, self.ridge = rows.mean(axis=0), ridge.Ridge(rows, np.zeros(len(rows), int))

    def _polish(self, labels: np.ndarray) -> tuple[Linear, float] | None:
        """Discriminant analysis on its own labels, and the gap between the closest states.

        The objective's direction rests on the few rows whose action mattered, and this uses them
        all. Each row is judged by the fit to the others, or it would only confirm its own label.
        """
        members, gap = ridge.indicators(labels), 0.0
        for step in range(_POLISH_STEPS):
            counts = members.sum(axis=0)
            if counts.min() < 2:
                return None
            weights, scores, _ = self.ridge.discriminants(members, len(counts) - 1)
            centres = members.T @ scores / counts[:, None]
            bias = np.log(counts) - (centres**2).sum(axis=1) / 2
            before, gap = gap, float(gaps(centres, counts).min())
            if step > 1 and gap < 1.02 * before:
                break
            members = softmax(scores @ centres.T + bias, axis=1)
        weights = weights @ centres.T
        decoder = Linear(
            weights.astype(np.float32), (bias - self.middle @ weights).astype(np.float32)
        )
        return decoder, gap

    def proposals(
        self, states: np.ndarray, tests: Sequence[np.ndarray], margin: float, bar: float
    ) -> list[Candidate]:
        """Decoders with one more state. ``tests`` are the objective's cues.

        By chance alone, m cues give a direction of up to about 2√m sigmas. It must have ``bar``·√m.
        """
        states, (groups, contrasts, sizes) = states[self.chosen], (t[self.chosen] for t in tests)
        found = []
        for state in np.flatnonzero(np.bincount(states) >= _LEAST_ROWS):
            own = states == state
            cues = ridge.centred(ridge.indicators(contrasts[own]) * sizes[own, None], groups[own])
            cues = cues[:, np.abs(cues).max(axis=0) > 1e-6]
            if not cues.size:
                continue
            targets = np.zeros((len(states), cues.shape[1]), np.float32)
            targets[own] = cues
            _, scores, (correlation,) = self.ridge.canonical(targets, 1)
            if correlation * np.sqrt(own.sum()) < max(_LEAST_SIGMAS, bar * np.sqrt(cues.shape[1])):
                continue
            for cut in np.quantile(scores[own], _CUTS):
                polished = self._polish(np.where(own & (scores[:, 0] > cut), -1, states))
                if polished and polished[1] > _LEAST_GAP:
                    penalty = 0.0 if polished[1] > _CLEAN_GAP else margin
                    found.append(Candidate.on(self.side, polished[0], penalty))
                    break
        return found


def split(
    objective: Objective,
    sides: Sequence[Side],
    starts: Sequence[Choice],
    context: Context,
    margin: float,
    sound: bool = False,
) -> tuple[list[Choice], bool]:
    """Each start with its states split while the objective gains ``margin`` nats by it, and whether
    a split was refused only because ``context.states`` were in use.

    Where states are ``sound`` and rows are ample, a faint direction is not worth following up.
    """
    ample = len(sides[0].observations) >= ample_rows(context.spaces.width)
    bar = 2.2 if sound and ample else 1.0
    splitters = [
        _Splitter(side, context) if (~side.ended).sum() >= _LEAST_ROWS else None for side in sides
    ]
    results, crowded = [], False
    for choice in starts:
        number, idle = len(sides), 0
        while idle < len(sides):  # x′ first: an outcome is what tells two states of x apart.
            number, idle = (number - 1) % len(sides), idle + 1
            if (splitter := splitters[number]) is None:
                continue
            tests = objective.cues(choice, number)
            options = [
                (*choice[:number], candidate, *choice[number + 1 :])
                for candidate in splitter.proposals(choice[number].states, tests, margin, bar)
            ]
            gains = [objective.score(option) - option[number].penalty for option in options]
            if options and max(gains) > objective.score(choice) + margin:
                best = options[int(np.argmax(gains))]
                if best[number].decoder.size > context.states:
                    crowded |= not best[number].penalty
                else:
                    choice, idle = best, 0
        results.append(choice)
    return results, crowded

"""The fit of the tuned presets: the states on both sides of one step, and what is still unsure."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from musik.learning.batch import Batch, Context, tally
from musik.learning.decoders import search, states
from musik.learning.decoders.choice import Candidate, Choice, Side
from musik.learning.decoders.forms import Decoder, Identity
from musik.learning.decoders.view import View, arrivals
from musik.learning.objectives.kinematics import Likelihood, log_loss
from musik.learning.settings import SearchSettings
from musik.records import record

_FORECAST_EPISODES = 4.0  # What the last step's forecast of a member's occupancy counts for.
_RECURRENCE_ROWS = 512


class Method(NamedTuple):
    """How states are found.

    Attributes:
        objective: From the actions taken and the number of actions. Without one, nothing is scored.
        closed_form: Whether the objective proposes splits in closed form.
    """

    settings: SearchSettings
    objective: Callable[[np.ndarray, int], Likelihood] | None
    closed_form: bool


class Prior(NamedTuple):
    """What is known of a step before a fit.

    Attributes:
        decoder, occupancy: The last step's φ for this layer, and its forecast ``[member, state]``.
        known: Whether ``decoder`` won on the objective, with gaps between its states.
        all_in_view: Whether it came from the view, and clustering had nothing to add.
        warm: Any others that are worth trying.
    """

    layer: int
    view: View | None
    decoder: Decoder
    occupancy: np.ndarray
    known: bool
    all_in_view: bool
    warm: tuple[Decoder, ...]


@record("step")
@dataclass(frozen=True, eq=False)
class Step:
    """The states on both sides of a step, and the moves between them.

    Attributes:
        decoder, next_decoder: φ for x and for x′.
        counts: ``[state, action, outcome]``. The last outcome is the end of the episode.
        occupancy: ``[member, state]``, how often each roll-in member is in each state.
        next_tried: ``[next state, action]``, the tries of episodes that went on for a step.
        evidence: The objective's score, in nats.
        clean: There are gaps between the states.
        discovered: Whether the objective found states that were not read, in x and in x′.
        in_view, all_in_view, clustered: As in a ``Reading``. The first two are of x′.
        crowded: There are more states than a decoder may have.
        recurring: Observations recur exactly.
        rewarded: Some reward was not zero.
        blurred: The part of the rows that lie too near a boundary to be counted.
        loss: Mean negative log-likelihood of the actions.
    """

    decoder: Decoder
    next_decoder: Decoder
    counts: np.ndarray
    occupancy: np.ndarray
    next_tried: np.ndarray
    evidence: float
    clean: bool
    discovered: tuple[bool, ...]
    in_view: bool
    all_in_view: bool
    clustered: bool
    crowded: bool
    recurring: bool
    rewarded: bool
    blurred: float
    loss: float

    @property
    def exact(self) -> bool:
        """Whether the observations are the states."""
        return isinstance(self.decoder, Identity)


def _evidence(objective: Likelihood, choice: Choice, enough: float) -> float:
    """The objective's score. Chance may spread one rare outcome over many states, so if the score
    is not ``enough``, the rarest are pooled."""
    before, after = choice
    best, outcomes = objective.score(choice), after.states
    seen, counts = np.unique(outcomes, return_counts=True)
    rarest = seen[np.argsort(counts, kind="stable")]
    for state in [] if isinstance(after.decoder, Identity) else rarest[1:-1]:
        if best <= enough:
            outcomes = np.where(outcomes == state, rarest[0], outcomes)
            best = max(best, objective.score((before, after._replace(states=outcomes))))
    return best


def _recurring(observations: np.ndarray) -> bool:
    rows = observations[:_RECURRENCE_ROWS]
    return len({row.tobytes() for row in rows}) < 0.75 * len(rows)


def _with_unseen_states(decoder: Decoder, fuller: Decoder, observations: np.ndarray) -> Decoder:
    """A few outcomes may miss a state. If ``fuller`` reads them alike, it may know that one too."""
    if fuller.size <= decoder.size or not len(observations):
        return decoder
    own, other = decoder(observations), fuller(observations)
    pairs = len(np.unique(own * fuller.size + other))
    return fuller if pairs == len(np.unique(own)) == len(np.unique(other)) else decoder


def _occupancy(own: Batch, prior: Prior, decoder: Decoder, seen: np.ndarray) -> np.ndarray:
    """As measured, and as forecast for the members that were launched seldom or never."""
    overlap = tally((prior.decoder.size, decoder.size), prior.decoder(seen), decoder(seen))
    forecast = prior.occupancy @ (overlap / overlap.sum(axis=1, keepdims=True).clip(1))
    rows = own.layer == prior.layer
    visits = tally(forecast.shape, own.member[rows], decoder(own.obs[rows]))
    launched = np.bincount(own.launched, minlength=len(forecast))[:, None]
    return (visits + _FORECAST_EPISODES * forecast) / (launched + _FORECAST_EPISODES)


def fit_step(
    context: Context, batch: Batch, own: Batch, prior: Prior, method: Method, thorough: bool
) -> Step:
    """Find the states of layers t and t+1, and count the moves between them.

    Every action that ``batch`` has at layer t was an exploring one. ``own`` is the part of it that
    rolled in to t. Unless the fit is ``thorough``, the objective only scores the states.
    """
    settings, t, actions = method.settings, prior.layer, context.spaces.actions
    seen = arrivals(batch, t), arrivals(batch, t + 1)
    # Roll-ins aim at each state of x, but one outcome may be all there is of a state of x′.
    known, clusters = prior.decoder if prior.known else None, settings.clustering
    recheck = clusters and (thorough or not prior.all_in_view)
    readings = (
        states.read(seen[0], prior.view, known, context, clusters=recheck, lone=False),
        states.read(seen[1], prior.view, None, context, clusters=clusters, lone=True),
    )
    here = batch.where(batch.layer == t)
    taken = here.action
    sides = (
        Side(here.obs, np.zeros(len(here), bool), prior.warm),
        Side(here.next_obs, here.next_ended, prior.warm),
    )
    read: Choice = tuple(
        Candidate.on(side, reading.decoder, 0.0)
        for side, reading in zip(sides, readings, strict=True)
    )
    objective = method.objective(taken, actions) if method.objective else None
    choice, crowded = read, False
    evidence = _evidence(objective, read, settings.margin) if objective and len(here) else 0.0
    if len(here) and not isinstance(read[0].decoder, Identity):
        if thorough and objective:
            sound = readings[1].in_view or evidence > settings.margin
            args = objective, sides, read, context, settings
            choice, crowded = states.improve(*args, closed_form=method.closed_form, sound=sound)
            evidence = _evidence(objective, choice, settings.margin)
        else:
            choice = search.imitated(sides, read, context, settings)

    discovered = tuple(states.adds(new, old) for old, new in zip(read, choice, strict=True))
    clean = not any(candidate.penalty for candidate in choice)
    decoder, next_decoder = (candidate.decoder for candidate in choice)
    if readings[1].in_view and not discovered[1]:
        next_decoder = _with_unseen_states(next_decoder, decoder, seen[1])
    counted = np.ones(len(taken), bool)
    if clean:
        counted = states.clear(decoder, sides[0].observations)
        counted[~sides[1].ended] &= states.clear(next_decoder, sides[1].live())
    outcomes = Candidate.on(sides[1], next_decoder, 0.0).states
    shape = decoder.size, actions, next_decoder.size + 1
    counts = tally(shape, choice[0].states[counted], taken[counted], outcomes[counted])
    recurring = _recurring(seen[0])
    explained = any(discovered) and clean and not recurring  # The extra clusters are distractors.
    later = batch.layer == t + 1
    return Step(
        decoder,
        next_decoder,
        counts,
        _occupancy(own, prior, decoder, seen[0]),
        tally((next_decoder.size, actions), next_decoder(batch.obs[later]), batch.action[later]),
        evidence=evidence,
        clean=clean,
        discovered=discovered,
        in_view=readings[1].in_view,
        all_in_view=readings[1].all_in_view,
        clustered=not any(discovered) and all(reading.clustered for reading in readings),
        crowded=crowded or (any(reading.crowded for reading in readings) and not explained),
        recurring=recurring,
        rewarded=bool(own.reward.any()),
        blurred=float((~counted).sum() / max(len(here), 1)),
        loss=log_loss(counts),
    )

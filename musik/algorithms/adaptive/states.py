"""The fit of each round: the states of layers t and t+1, and the moves into and out of layer t."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from musik.algorithms.adaptive.projection import Projection
from musik.learning.batch import Batch, Context, tally, vectors
from musik.learning.decoders import search
from musik.learning.decoders.clusters import FITTED, cluster, refines
from musik.learning.decoders.forms import Decoder, clear
from musik.learning.decoders.objective import Decoded, Side
from musik.learning.decoders.refine import Refined
from musik.learning.objectives.kinematics import InverseKinematics, log_loss
from musik.learning.settings import SearchSettings
from musik.records import record

MakeObjective = Callable[[np.ndarray, int, np.ndarray], InverseKinematics]
"""From each row's action, the number of actions, and which policy rolled in."""


class Prior(NamedTuple):
    """What is known of a layer before a fit.

    Attributes:
        previous: φ for the layer before, if there is one.
        decoder: The best φ so far for the layer itself.
        trusted: Clusters along the projection may be accepted without a search.
    """

    layer: int
    previous: Decoder | None
    decoder: Decoder
    projection: Projection
    trusted: bool


@record("layer-fit")
@dataclass(frozen=True, eq=False)
class LayerModel:
    """What is known of layer t. The last outcome of a table is the end of the episode.

    Attributes:
        decoder, next_decoder: φ for layers t and t+1.
        entries: ``[state at t−1, action, outcome]``. At layer 0 it is one row of starts.
        moves: ``[state, action, outcome]``.
        next_tries: ``[next state, action]``, from the episodes that explored for a second step.
        support: The evidence that actions move these states, in nats.
        projected: The shared projection fits layer t+1.
        split: The objective found states that could not be read as clusters.
        overfull: There are more states than a decoder may have.
        recurring: Observations recur exactly.
        rewarded: Some reward was not zero.
        blurred: The part of the steps that lie too near a boundary to be counted.
        loss: Mean negative log-likelihood of the actions.
    """

    decoder: Decoder
    next_decoder: Decoder
    entries: np.ndarray
    moves: np.ndarray
    next_tries: np.ndarray
    support: float
    projected: bool
    split: bool
    overfull: bool
    recurring: bool
    rewarded: bool
    blurred: float
    loss: float


def _moves(steps: Batch, decoder: Decoder, next_decoder: Decoder, actions: int) -> np.ndarray:
    """``[state, action, outcome]``, without the steps that begin or end near a boundary."""
    counted = clear(decoder, steps.obs)
    counted[~steps.next_ended] &= clear(next_decoder, steps.next_obs[~steps.next_ended])
    outcomes = Decoded.on(Side(steps.next_obs, steps.next_ended), next_decoder).states
    columns = decoder(steps.obs), steps.action, outcomes
    return tally((decoder.size, actions, next_decoder.size + 1), *(c[counted] for c in columns))


def _with_unseen_states(decoded: Decoded, fuller: Decoder, side: Side) -> Decoder:
    """A few outcomes may miss a state. If ``fuller`` reads them alike, it may know that one too."""
    if fuller.size <= decoded.decoder.size or side.ended.all():
        return decoded.decoder
    own, other = decoded.states[~side.ended], fuller(side.live())
    pairs = len(np.unique(own * fuller.size + other))
    return fuller if pairs == len(np.unique(own)) == len(np.unique(other)) else decoded.decoder


def _recurring(observations: np.ndarray) -> bool:
    """Whether most observations are exact copies of others."""
    return 2 * len({row.tobytes() for row in observations}) < len(observations)


def _overflows(sides: Sequence[Side], context: Context) -> bool:
    """Whether there are clusters, but more of them than the states."""
    roomy, width = replace(context, states=4 * context.states), context.spaces.width
    if 0 < context.spaces.symbols <= context.states:
        return False
    found = (cluster(vectors(side.live(), width), roomy, FITTED) for side in sides)
    return any(each and each.decoder.size > context.states for each in found)


def fit_layer(
    context: Context,
    earlier: Batch,
    own: Batch,
    prior: Prior,
    make_objective: MakeObjective | None,
    settings: SearchSettings,
) -> LayerModel:
    """``own`` episodes rolled in to the layer, and ``earlier`` ones to the two before it.

    Without an objective, clusters are taken on trust.
    """
    t, previous, actions = prior.layer, prior.previous, context.spaces.actions
    batch = Batch.join([earlier, own])
    here = batch.where(batch.layer == t)
    sides = (
        Side(here.obs, np.zeros(len(here), bool), [prior.decoder]),
        Side(here.next_obs, here.next_ended, [prior.decoder, previous]),
    )

    # Read off the states that lie well apart, along the shared projection or in all directions.
    along = [prior.projection.clusters(side.live(), context) for side in sides]
    read = [
        search.read(side, seen and seen.decoder, context, settings, seen.gap if seen else 0.0)
        for side, seen in zip(sides, along, strict=True)
    ]
    found = Refined(tuple(read))

    # A search costs time, so it is skipped where the projection sees all that was seen before,
    # and the rows are too few to show more.
    known = prior.trusted and along[1] and refines(read[0].states, prior.decoder(here.obs))
    few = len(here) < search.ample_rows(context.spaces.width) and settings.gradient != "always"
    searched = not (known and few)
    if make_objective and searched:
        policies = 2 * batch.member + (np.arange(len(batch)) < len(earlier))
        objective = make_objective(here.action, actions, policies[batch.layer == t])
        found = search.improve(objective, sides, found.choice, context, settings)
    before, after = search.in_class(sides, found.choice, context, settings)
    decoder, next_decoder = before.decoder, after.decoder
    if along[1] and not found.split:
        next_decoder = _with_unseen_states(after, decoder, sides[1])

    moves, later = _moves(here, decoder, next_decoder, actions), batch.layer == t + 1
    if previous:
        entries = _moves(batch.where(batch.layer == t - 1), previous, decoder, actions)
    else:
        entries = np.bincount(before.states, minlength=decoder.size + 1)[None, None]
    recurring = _recurring(here.obs)
    unexplained = searched and (recurring or found.support <= settings.margin)
    return LayerModel(
        decoder,
        next_decoder,
        entries,
        moves,
        tally((next_decoder.size, actions), next_decoder(batch.obs[later]), batch.action[later]),
        support=found.support,
        projected=along[1] is not None,
        split=found.split,
        overfull=found.overfull or (unexplained and _overflows(sides, context)),
        recurring=recurring,
        rewarded=bool(own.reward.any()),
        blurred=float(1 - moves.sum() / len(here)) if len(here) else 0.0,
        loss=log_loss(moves),
    )

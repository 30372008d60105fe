"""A layer's states: read off cheaply where they lie well apart, and searched for where in doubt."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from musik.learning.batch import Context, tally, vectors
from musik.learning.decoders import search
from musik.learning.decoders.choice import Candidate, Choice, Objective, Side
from musik.learning.decoders.forms import Constant, Decoder, Identity, Linear
from musik.learning.decoders.proposals import clustering, splitting
from musik.learning.decoders.proposals.clustering import Clusters
from musik.learning.decoders.view import View, states_in_view
from musik.learning.settings import SearchSettings

_AGREEMENT, _SAME = 0.85, 0.99
_WIDER = 1.2
_SPARE = 3  # Clusters to look for beyond the states, to learn whether there are more.
_STRAY = 0.003  # A cluster with a smaller part of the rows may be outliers.
_DIGEST_ROWS, _ODD_ROWS = 56, 8
_LEAST_MARGIN = 0.25  # Of the median in the same state.


class Reading(NamedTuple):
    """States with gaps between them, found without the objective.

    Attributes:
        in_view: The shared view fits the layer and tells some of them apart.
        all_in_view: Nothing else added to it.
        clustered: Clustering alone finds them all.
        crowded: There are more of them than a decoder may have.
    """

    decoder: Decoder
    in_view: bool = False
    all_in_view: bool = False
    clustered: bool = False
    crowded: bool = False


def refines(fine: np.ndarray, coarse: np.ndarray, agreement: float = _AGREEMENT) -> bool:
    """Whether the labels ``fine`` tell apart whatever ``coarse`` do, give or take a few rows."""
    table = tally((fine.max(initial=0) + 1, coarse.max(initial=0) + 1), fine, coarse)
    table = table[table.any(axis=1)][:, table.any(axis=0)]
    if not table.size:
        return True
    every = len(np.unique(table.argmax(axis=1))) == table.shape[1]
    return every and table.max(axis=1).sum() >= agreement * len(fine)


def finest(observations: np.ndarray, first: Decoder, second: Decoder | None) -> Decoder:
    """``first``, unless ``second`` tells all its states apart and more."""
    if second is None:
        return first
    coarse, fine = first(observations), second(observations)
    more = len(np.unique(fine)) > len(np.unique(coarse))
    return second if more and refines(fine, coarse) else first


def _within(
    found: Clusters | None, rows: np.ndarray, size: int, lone: bool
) -> tuple[Clusters | None, bool]:
    """The clusters, unless they are more than ``size``, and whether they are.

    One of a single row may be an outlier. It stays only if ``lone`` allows it and there is room.
    """
    if found is None:
        return None, False
    decoder = found.decoder
    counts = np.bincount(decoder(rows), minlength=decoder.size)
    solid = np.count_nonzero(counts > max(1, _STRAY * len(rows)))
    if solid > size:
        return None, True
    kept = np.sort(np.argsort(-counts, kind="stable")[: size if lone or not solid else solid])
    return found._replace(decoder=Linear(decoder.weights[:, kept], decoder.bias[kept])), False


def _digest(rows: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Enough to show whether any of ``states`` hides another: its first rows, and its oddest."""
    kept = []
    for state in np.unique(states):
        own = rows[states == state]
        if len(own) > _DIGEST_ROWS + _ODD_ROWS:
            rest = own[_DIGEST_ROWS:]
            distances = ((rest - own.mean(axis=0)) ** 2).sum(axis=1)
            own = np.vstack([own[:_DIGEST_ROWS], rest[distances.argsort()[-_ODD_ROWS:]]])
        kept.append(own)
    return np.vstack(kept)


def read(
    observations: np.ndarray,
    view: View | None,
    known: Decoder | None,
    context: Context,
    *,
    clusters: bool,
    lone: bool,
) -> Reading:
    """The finest of the states in ``view``, those of ``known`` and, if asked for, ``clusters``.

    Clusters are taken whole or not at all: if they outnumber the states, the ones that matter may
    be just those that are left out. With ``lone``, a single observation can make a state.
    """
    spaces, size = context.spaces, context.states
    if 0 < spaces.symbols <= size:
        return Reading(Identity(spaces.symbols), in_view=True)
    if not len(observations):
        return Reading(known or Constant())
    rows = vectors(observations, spaces.width)
    seen = states_in_view(view, rows, size, lone) if view and view.weights.size else None
    seen, crowded = _within(seen, rows, size, lone)
    seen = seen if seen and seen.decoder.size > 1 else None
    found = []
    if clusters:
        some = _digest(rows, seen.decoder(rows)) if seen else rows
        found = clustering.cluster(some, size + _SPARE, context.rng)
    cleanest = min((c for c in found if c.separated), key=lambda c: c.rank, default=None)
    cleanest, overflowing = _within(cleanest, rows, size, lone)

    decoder = finest(observations, seen.decoder if seen else Constant(), known)
    clustered = cleanest is not None and refines(cleanest.decoder(rows), decoder(rows))
    if cleanest and clustered:
        # Where layers share nothing, a view may still catch a faint trace of the states.
        wider = seen is not None and cleanest.gap > _WIDER * seen.gap
        decoder = finest(observations, *(decoder, cleanest.decoder)[:: -1 if wider else 1])
    whole = seen is not None and decoder is seen.decoder
    return Reading(
        decoder, seen is not None, whole, clustered, crowded or (overflowing and not seen)
    )


def clear(decoder: Decoder, observations: np.ndarray) -> np.ndarray:
    """Which observations are not near a boundary. One misread outcome can pass for a way onward."""
    if not isinstance(decoder, Linear) or decoder.size == 1:
        return np.ones(len(observations), bool)
    logits = decoder.logits(observations)
    states, ordered = logits.argmax(axis=1), np.sort(logits, axis=1)
    margins, typical = ordered[:, -1] - ordered[:, -2], np.zeros(decoder.size)
    for state in np.unique(states):
        own = np.sort(margins[states == state])
        typical[state] = own[len(own) // 2]
    return margins >= _LEAST_MARGIN * typical[states]


def adds(new: Candidate, old: Candidate) -> bool:
    """Whether ``new`` tells anything apart that ``old`` does not."""
    return not refines(old.states, new.states, _SAME)


def improve(
    objective: Objective,
    sides: Sequence[Side],
    choice: Choice,
    context: Context,
    settings: SearchSettings,
    *,
    closed_form: bool,
    sound: bool,
) -> tuple[Choice, bool]:
    """What beats ``choice`` on the objective, and whether more states would have done better still.

    States are never just merged, since those that look alike at this step may differ in where they
    lead. If they are known to be ``sound``, they can only be split.
    """
    margin, rivals, crowded = settings.margin, [choice], False
    several = [candidate.decoder.size > 1 for candidate in choice]
    if not (sound and all(several)):
        rivals.append(search.propose(objective, sides, context, settings))
    if closed_form:
        afresh = tuple(Candidate.on(side, Constant(), 0.0) for side in sides)
        starts = [choice, afresh] if any(several) and not sound else [choice]
        splits, crowded = splitting.split(objective, sides, starts, context, margin, sound)
        rivals += splits

    def admitted(rival: Choice, incumbent: Choice) -> Choice:
        return tuple(
            new if adds(new, read) and (not sound or refines(new.states, read.states)) else old
            for read, old, new in zip(choice, incumbent, rival, strict=True)
        )

    def worth(rival: Choice) -> float:
        changed = any(new is not old for old, new in zip(choice, rival, strict=True))
        return objective.score(rival) - sum(c.penalty for c in rival) - margin * changed

    best = max((admitted(rival, choice) for rival in rivals), key=worth)
    best = search.imitated(sides, best, context, settings)
    args = objective, sides, best, context, settings
    challenger = search.descend(*args, proposed=closed_form, sound=sound)
    return admitted(challenger, best), crowded

"""The search for decoders: proposals of several kinds compete on the objective.

Clusterings and warm starts have not seen the labels, so they are scored on all rows. Gradient
proposals have, so they must win on rows that they were not trained on.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from musik.learning.batch import Context, tally, vectors
from musik.learning.decoders.choice import Candidate, Choice, Objective, Side
from musik.learning.decoders.forms import Constant, Decoder, Identity, Linear
from musik.learning.decoders.proposals import clustering
from musik.learning.settings import SearchSettings

_HELD_OUT = 0.2
_LEFTOVER_SIGMAS = 4.0


def _best(pools: Sequence[Sequence[Candidate]], score: Callable[[Choice], float]) -> Choice:
    return max(
        itertools.product(*pools),
        key=lambda choice: score(choice) - sum(candidate.penalty for candidate in choice),
    )


def _ranked(side: Side, found: list[clustering.Clusters], margin: float) -> list[Candidate]:
    """With few rows the objective cannot tell decoders apart, so the cleanest gets a head start."""
    found = sorted(found, key=lambda clusters: (not clusters.separated, clusters.rank))
    distinct: dict[bytes, Candidate] = {}
    for clusters in found:
        penalty = 0.0 if clusters is found[0] and clusters.separated else margin
        candidate = Candidate.on(side, clusters.decoder, penalty)
        _, first, labels = np.unique(candidate.states, return_index=True, return_inverse=True)
        distinct.setdefault(first[labels].tobytes(), candidate)
    return list(distinct.values())


def _without_mergers(pool: list[Candidate]) -> list[Candidate]:
    """Drop what only merges clean clusters. It would win on a smaller table and say nothing new,
    and states that look alike to one fit may differ in where they lead."""
    clean = pool[0]
    if clean.penalty:
        return pool
    size = len(np.unique(clean.states))
    return [clean] + [
        other
        for other in pool[1:]
        if len(np.unique(other.states * (clean.decoder.size + 1) + clean.states)) > size
    ]


def _warm(side: Side, settings: SearchSettings) -> list[Decoder]:
    return [d for d in side.warm if settings.warm_starts and d is not None and d.size > 1]


def _label_free(side: Side, context: Context, settings: SearchSettings) -> list[Candidate]:
    live, found = side.live(), []
    if settings.clustering and len(live):
        found = clustering.cluster(vectors(live, context.spaces.width), context.states, context.rng)
    ranked = _ranked(side, found, settings.margin) or [
        Candidate.on(side, Constant(), settings.margin)
    ]
    warm = [Candidate.on(side, decoder, settings.margin) for decoder in _warm(side, settings)]
    return _without_mergers(ranked + warm)


def _leftover(
    rows: np.ndarray, groups: np.ndarray, contrasts: np.ndarray, weights: np.ndarray
) -> bool:
    """A χ² test for a linear trace of the labels in what the decoders threw away."""

    def sums(labels: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.stack([np.bincount(labels, column) for column in values.T], axis=1)

    means = sums(groups, rows) / np.bincount(groups).clip(1)[:, None]
    residuals = rows - means[groups].astype(np.float32)
    white = clustering.whitener(residuals)
    norms = tally((int(contrasts.max()) + 1,), contrasts, weights=weights**2)
    used = norms > 1e-12
    statistic = ((sums(contrasts, residuals * weights[:, None])[used] @ white) ** 2).T / norms[used]
    return bool(statistic.sum() > statistic.size + _LEFTOVER_SIGMAS * np.sqrt(2 * statistic.size))


def ample_rows(width: int) -> int:
    """With fewer rows, gradient descent will not find what other proposals have not."""
    return int(np.clip(8 * width, 400, 2000))


def _in_doubt(
    objective: Objective, sides: Sequence[Side], choice: Choice, width: int, margin: float
) -> bool:
    if len(sides[0].observations) < ample_rows(width):
        return False
    if objective.score(choice) <= margin or width > clustering.MAX_COVARIANCE_WIDTH:
        return True
    for number, side in enumerate(sides):
        tests = (part[~side.ended] for part in objective.contrasts(choice, number))
        if not side.ended.all() and _leftover(vectors(side.live(), width), *tests):
            return True
    return False


def _challenge(
    objective: Objective,
    sides: Sequence[Side],
    choice: Choice,
    context: Context,
    settings: SearchSettings,
) -> Choice:
    from musik.learning.decoders.proposals import gradient

    train = context.rng.random(len(sides[0].observations)) >= _HELD_OUT
    train[0] = True
    warm = [_warm(side, settings) for side in sides]
    learned = gradient.descend(objective, sides, warm, train, context, settings)

    def score(option: Choice) -> float:
        return objective.held_out_score(option, train)

    options = [
        tuple(Candidate.on(s, d, settings.margin) for s, d in zip(sides, start, strict=True))
        for start in learned
    ]
    winner = max(options, key=score)
    pools = [[old, new] for old, new in zip(choice, winner, strict=True)]
    width = context.spaces.width
    if (
        settings.polish
        and settings.decoder == "linear"
        and width <= clustering.MAX_COVARIANCE_WIDTH
    ):
        for side, pool, starts in zip(sides, pools, warm, strict=True):
            guides = [d for d in (pool[1].decoder, *starts[:1]) if isinstance(d, Linear)]
            if not side.ended.all():
                found = clustering.polish(
                    vectors(side.live(), width), guides, context.states, context.rng
                )
                pool += _ranked(side, found, settings.margin)
    return _best(pools, score)


def propose(
    objective: Objective, sides: Sequence[Side], context: Context, settings: SearchSettings
) -> Choice:
    """The best of the proposals that have not seen the labels."""
    return _best([_label_free(side, context, settings) for side in sides], objective.score)


def imitated(
    sides: Sequence[Side], choice: Choice, context: Context, settings: SearchSettings
) -> Choice:
    """``choice`` in the decoder class of the settings."""
    if settings.decoder == "linear":
        return choice
    from musik.learning.decoders.proposals import gradient

    return tuple(
        Candidate.on(side, gradient.imitate(old.decoder, side, context, settings), old.penalty)
        for side, old in zip(sides, choice, strict=True)
    )


def descend(
    objective: Objective,
    sides: Sequence[Side],
    choice: Choice,
    context: Context,
    settings: SearchSettings,
    *,
    proposed: bool = False,
    sound: bool = False,
) -> Choice:
    """``choice``, unless it leaves doubt and gradient descent does better.

    Without clustering, a side with one state is doubt enough, unless others were ``proposed``.
    So is a low score, unless the states are known to be ``sound``.
    """
    width, least = context.spaces.width, -np.inf if sound else settings.margin
    unproposed = not (proposed or settings.clustering) and any(c.decoder.size == 1 for c in choice)
    if settings.gradient == "always" or (
        settings.gradient == "auto"
        and (unproposed or _in_doubt(objective, sides, choice, width, least))
    ):
        choice = _challenge(objective, sides, choice, context, settings)
    return choice


def search(
    objective: Objective, sides: Sequence[Side], context: Context, settings: SearchSettings
) -> Choice:
    """The best decoder found for each side, all of the class ``settings.decoder``."""
    spaces = context.spaces
    if 0 < spaces.symbols <= context.states:
        return tuple(Candidate.on(side, Identity(spaces.symbols), 0.0) for side in sides)
    if not len(sides[0].observations):
        return tuple(Candidate.on(side, Constant(), 0.0) for side in sides)

    choice = imitated(sides, propose(objective, sides, context, settings), context, settings)
    return descend(objective, sides, choice, context, settings)

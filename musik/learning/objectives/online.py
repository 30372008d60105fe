"""The fits of MusIK.Online: reading new episodes with a codebook, and learning a codebook anew."""

from dataclasses import dataclass, replace

import numpy as np

from musik.learning.batch import Batch, Context
from musik.learning.decoders.codebooks import Codebook, EncoderSettings, Learned
from musik.learning.planning.pooled import Steps
from musik.records import record


@record("reading")
@dataclass(frozen=True, eq=False)
class Reading:
    """New steps, and the entries that the codebook needs for them.

    Attributes:
        seed: For the planner's noise in the next round.
        row_bytes: What the view of one observation takes.
        loss: The share of the steps that were in states not met before.
    """

    steps: Steps
    entries: np.ndarray
    seed: int
    row_bytes: int
    loss: float


def read(context: Context, batch: Batch, codebook: Codebook) -> Reading:
    """Decode a round's episodes."""
    entries, states = codebook.read(batch.obs, context.rng)
    new = float(np.mean((states == 0) | (states >= codebook.size)))
    seed = int(context.rng.integers(2**62))
    return Reading(Steps.of(batch, states), entries, seed, batch.obs[0].nbytes, new)


@record("relearned")
@dataclass(frozen=True, eq=False)
class Relearned:
    """A new codebook, and the state that it gives to each row.

    Attributes:
        weights: Of the encoder and its heads, for the next fit to start from.
        stray: The share of the rows whose codes lie between states and not at one.
        gliding: The share of the observation's entries that move as a body in motion does.
    """

    codebook: Learned
    states: np.ndarray
    weights: dict[str, np.ndarray]
    stray: float
    gliding: float
    loss: float


def _gliding(views: np.ndarray, steps: Steps) -> float:
    """Such an entry changes at every step, and each change is much like the one before."""
    rows = steps.episode.argsort(kind="stable")[:4096]
    within = steps.layer[rows[2:]] >= 2
    if views.ndim > 2 or not within.any():
        return 0.0
    changes = np.diff(views[rows].astype(np.float64), axis=0)
    before, after = changes[:-1][within], changes[1:][within]
    alike = (after - before).var(axis=0) < 0.5 * after.var(axis=0)
    return float(np.mean(alike & ((after != 0).mean(axis=0) > 0.9)))


def relearn(
    context: Context,
    batch: Batch,
    steps: Steps,
    weights: dict[str, np.ndarray],
    horizon: int,
    settings: EncoderSettings,
) -> Relearned:
    """Train the encoder on all episodes so far, and find the states among its codes."""
    from musik.learning.objectives import multistep  # Torch takes a second to import.

    encoder, weights, loss = multistep.train(context, batch, steps, weights, horizon, settings)
    codes, prefix = encoder.encode(batch.obs), "encoder."
    own = {name.removeprefix(prefix): x for name, x in weights.items() if name.startswith(prefix)}
    blank = Learned(context.spaces, settings.radius, settings.max_states, own)
    codebook = blank.extended(blank.crowds(codes, context.rng))
    distances = codebook.nearest(codes)[1]
    stray = float(np.mean(distances > settings.radius / 2))

    # Where crowds are tight, two that lie within the radius are still two states.
    tight = 4 * float(np.quantile(np.minimum(distances, 2), 0.9))
    if tight < settings.radius:
        blank = replace(blank, radius=max(tight, settings.radius / 3))
        codebook = blank.extended(blank.crowds(codes, context.rng))
    states = codebook.nearest(codes)[0].astype(np.int32)
    return Relearned(codebook, states, weights, stray, _gliding(batch.obs, steps), loss)

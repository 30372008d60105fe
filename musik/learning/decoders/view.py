"""What layers share: the few directions of an observation along which its states differ.

Each layer finds its own states along them, so states need not match from layer to layer, and one
observation is enough to show a new one.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from musik.learning.batch import Batch, Context, vectors
from musik.learning.decoders.forms import Decoder, Linear
from musik.learning.decoders.proposals import ridge
from musik.learning.decoders.proposals.clustering import Clusters
from musik.records import record

_LEAST_SPREAD = 1.0  # Variance between states, along a direction that is worth keeping.
_MOST_NOISE = 2.5  # Variance within states, at a layer that the view fits.
_SEED_RADIUS = 3.0
# Two states lie at least _GAP apart, plus one of the others over the root of the smaller's rows.
# The few rows of a rare state that a view was fitted to lie farther out than those that come later.
_GAP, _LONE_GAP, _FEW_GAP = 3.3, 1.5, 7.0


@record("view")
@dataclass(frozen=True, eq=False)
class View:
    """``x @ weights`` has unit variance within a state. There may be no direction at all."""

    weights: np.ndarray
    loss: float = 0.0


def arrivals(batch: Batch, layer: int) -> np.ndarray:
    """Each observation of ``layer`` once, from rows that include the step before it."""
    if layer == 0:
        return batch.obs[batch.layer == 0]
    return batch.next_obs[(batch.layer == layer - 1) & ~batch.next_ended]


def fit_view(context: Context, batch: Batch, decoders: Mapping[int, Decoder]) -> View:
    """Discriminant analysis of the states of several layers at once, each about its own mean."""
    width, seen = context.spaces.width, {layer: arrivals(batch, layer) for layer in decoders}
    layers = np.concatenate([np.full(len(rows), layer) for layer, rows in seen.items()])
    states = np.concatenate(
        [decoders[layer](rows) for layer, rows in seen.items() if len(rows)] or [layers]
    )
    chosen = ridge.sample(len(layers), width, context.rng)
    layers, classes = layers[chosen], (layers * context.states + states)[chosen]
    rank = min(len(np.unique(classes)) - len(np.unique(layers)), context.states - 1)
    if rank < 1:
        return View(np.zeros((width, 0), np.float32))
    rows = vectors(np.concatenate(list(seen.values()))[chosen], width)
    weights, _, spreads = ridge.Ridge(rows, layers).discriminants(ridge.indicators(classes), rank)
    kept = spreads > _LEAST_SPREAD
    return View(weights[:, kept].astype(np.float32), float((1 / (1 + spreads[kept])).prod()))


def _nearest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    return (points @ centres.T - (centres**2).sum(axis=1) / 2).argmax(axis=1)


def _seeds(points: np.ndarray, most: int) -> np.ndarray:
    """Farthest first, so that a lone point gets a centre of its own."""
    chosen, distances = [0], ((points - points[0]) ** 2).sum(axis=1)
    while len(chosen) < most and distances.max() > _SEED_RADIUS**2:
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, ((points - points[chosen[-1]]) ** 2).sum(axis=1))
    return points[chosen]


def gaps(centres: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Between each two clusters under unit noise, less what errors in their centres add."""
    squares = ((centres[:, None] - centres) ** 2).sum(axis=2)
    squares -= centres.shape[1] * (1 / counts[:, None] + 1 / counts)
    np.fill_diagonal(squares, np.inf)
    return np.sqrt(squares.clip(0))


def _excess_gaps(centres: np.ndarray, counts: np.ndarray, lone: bool) -> np.ndarray:
    extra = (_LONE_GAP if lone else _FEW_GAP) / np.sqrt(np.minimum(counts[:, None], counts))
    return gaps(centres, counts) - _GAP - extra


def states_in_view(view: View, rows: np.ndarray, size: int, lone: bool) -> Clusters | None:
    """The clusters of ``rows`` along the view, or None if it does not fit them.

    They are as many as there are gaps, which may be more than ``size``. Unless a ``lone`` row
    can make a state, one with few rows needs a wider gap.
    """
    middle = rows.mean(axis=0)
    points = ((rows - middle) @ view.weights).astype(np.float64)
    centres, settled = _seeds(points, 2 * size + 4), 0
    while settled < 2:
        members = ridge.indicators(_nearest(points, centres))
        counts = members.sum(axis=0)
        centres, settled = members.T @ points / counts[:, None], settled + 1
        while (apart := _excess_gaps(centres, counts, lone)).min() < 0:
            kept, gone = np.unravel_index(apart.argmin(), apart.shape)
            counts[kept] += counts[gone]
            centres[kept] += (centres[gone] - centres[kept]) * counts[gone] / counts[kept]
            centres, counts, settled = np.delete(centres, gone, 0), np.delete(counts, gone), 0
    errors = ((points - centres[_nearest(points, centres)]) ** 2).sum(axis=0)
    if errors.max() > _MOST_NOISE * (len(points) - len(centres)) + _SEED_RADIUS**2:
        return None
    weights = view.weights @ centres.T
    bias = -(centres**2).sum(axis=1) / 2 - middle @ weights
    decoder = Linear(weights.astype(np.float32), bias.astype(np.float32))
    return Clusters(decoder, True, 0.0, float(gaps(centres, counts).min()))

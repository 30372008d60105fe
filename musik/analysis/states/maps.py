"""A graph of states that all layers share, as the map that the page and the film draw."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from musik.analysis.states.layout import lay_out
from musik.store.policies import MAX_EXAMPLES, Examples, most_visited

MAPPED = "musik-online"
"""The algorithm whose states are the same at every layer."""
_RARE = 0.15  # A link that no action makes this likely is left out.
_LINKS_EACH = 8
_OUTCOMES, _OUTCOMES_EACH = 3, 24  # Of an action, and of a state.
_COLUMNS = ["layer", "state", "action", "next", "count"]


class StateMap(NamedTuple):
    """At most ``MAX_EXAMPLES`` of the ``total`` states, each in a cell of its own.

    Attributes:
        states: Indexed by state: ``row``, ``column``, ``visits``, and whether it is a ``start``.
        links: ``state``, ``next``, and the ``action`` that is likeliest to join them.
        outcomes: The commonest ``next`` of each ``state`` and ``action``, with its ``count`` among
            all ``tries``. It is negative where the episode ended.
        lattice: Whether four actions behave as directions, and placed the states.
    """

    states: pd.DataFrame
    links: pd.DataFrame
    total: int
    lattice: bool
    outcomes: pd.DataFrame


def _hints(states: np.ndarray, examples: Examples | None) -> np.ndarray:
    """Where an example image differs from the usual one or, for a lone number, its size."""
    hints = np.full((len(states), 2), np.nan)
    if examples is None:
        return hints
    if examples.images is not None:
        images = examples.images.astype(np.float32)
        odd = (images - np.median(images, axis=0)).clip(0)
        ink = odd.reshape(len(odd), -1, 3) ** 2 + 1e-3
        places = np.indices(images.shape[1:3]).reshape(2, -1).astype(np.float32)
        own = (places @ ink / ink.sum(axis=1, keepdims=True)).sum(axis=2)
    else:  # Numbers count along a row first.
        numbers = pd.to_numeric(pd.Series(examples.texts), errors="coerce").to_numpy(float)
        own = numbers[:, None] * [2, 1]
    rows = pd.Index(examples.states).get_indexer(states)
    hints[rows >= 0] = own[rows[rows >= 0]]
    return hints


def state_map(graph: np.ndarray, examples: Examples | None, horizon: int = 0) -> StateMap | None:
    """From rows of layer, state, action, next state and count. None if they have no known state.

    Moves at the last layer of ``horizon`` were not seen to lead anywhere, and are not counted.
    """
    known, steps = most_visited(graph), pd.DataFrame(graph, columns=_COLUMNS)
    if not len(known):
        return None
    steps = steps[steps["state"].isin(known[:MAX_EXAMPLES])]
    states = steps.groupby("state").agg(first=("layer", "min"), visits=("count", "sum"))
    states = states.sort_values(["first", "visits"], ascending=[True, False])

    moves = steps[steps["next"] >= 0].groupby(["state", "action", "next"], as_index=False)["count"]
    moves = moves.sum()
    moves["chance"] = moves["count"] / moves.groupby(["state", "action"])["count"].transform("sum")
    moves = moves[moves["next"].isin(states.index) & (moves["next"] != moves["state"])]
    moves = moves[moves["chance"] >= _RARE].sort_values(["chance", "count"], ascending=False)
    links = moves.drop_duplicates(["state", "next"]).groupby("state").head(_LINKS_EACH)

    likeliest = moves.drop_duplicates(["state", "action"])
    source, onward = (states.index.get_indexer(likeliest[end]) for end in ("state", "next"))
    numbered = np.c_[source, likeliest["action"], onward, likeliest["count"]]
    ends = [states.index.get_indexer(links[end]) for end in ("state", "next")]
    cells, lattice = lay_out(numbered, np.c_[*ends], _hints(states.index.to_numpy(), examples))
    states = states.assign(row=cells[:, 0], column=cells[:, 1], start=states.pop("first") == 0)
    seen = (
        steps[steps["layer"] != horizon - 1].groupby(_COLUMNS[1:4], as_index=False)["count"].sum()
    )
    seen["tries"] = seen.groupby(["state", "action"])["count"].transform("sum")
    seen = seen.sort_values("count", ascending=False, kind="stable")
    seen = seen.groupby(["state", "action"]).head(_OUTCOMES).groupby("state").head(_OUTCOMES_EACH)
    return StateMap(states, links[["state", "action", "next"]], len(known), lattice, seen)

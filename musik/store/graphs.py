"""The states that musik-online learned, and the moves between them."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from musik import imports
from musik.algorithms.online.decoders import NearestCentre
from musik.algorithms.online.model import concentration
from musik.envs.spaces import Spaces
from musik.errors import InputError
from musik.learning.decoders.forms import Decoder
from musik.store.code import named_code
from musik.store.policies import Folder, read_saved

_STEP_COST = 1e-3  # In nats, so that of two routes that are about as likely, the shorter wins.


class Graph:
    """Learned states, numbered from 0.

    Attributes:
        transitions: How often each ``action`` led from ``state`` to ``next_state``, as ``count``.
    """

    def __init__(
        self, spaces: Spaces, decoder: Decoder, moves: np.ndarray, code: named_code.Code = None
    ) -> None:
        """``moves`` has rows of layer, state, action, next state and count. State 0 is unknown."""
        self._spaces, self._code = spaces, code
        if isinstance(decoder, NearestCentre):
            decoder = replace(decoder, guesses=False)
        self._decoder = decoder
        table = pd.DataFrame(moves[:, 1:], columns=["state", "action", "next_state", "count"])
        table = table[table["state"] > 0].astype(np.int64) - [1, 0, 1, 0]
        table = table.groupby(["state", "action", "next_state"], as_index=False).sum()
        self._costs, self._actions = _likeliest(table, decoder.size - 1)
        known = table[table["next_state"] >= 0].reset_index(drop=True)
        self.transitions = known.assign(action=known["action"] + spaces.first_action)

    def decode(self, observations: Any, mask: Any = None) -> np.ndarray:
        """The state of each of a batch of observations, or −1 for one that it does not know.

        ``mask`` is needed only if the learner saw one that its observations do not show.
        """
        own, allowed = self._spaces.mask, None
        if own and own.observed:
            if mask is None and own.place != "observation":
                raise InputError(f"mask: these states were learned with {own}; pass it as mask=")
            given = own.within(observations) if mask is None else mask
            allowed = self._spaces.listed.allowed_in_batch(given, self._spaces.count(observations))
        with imports.within(self._code):
            states = self._decoder(self._spaces.encode(observations, allowed))
        return np.asarray(states, np.int64) - 1

    def route(self, observation: Any, goal_observation: Any) -> list[Any] | None:
        """The actions likeliest to lead from one observation's state to the other's, in turn.

        It is None if either is unknown, or if no way between them was seen.
        """
        start, goal = self.decode(_batch([observation, goal_observation])).tolist()
        if min(start, goal) < 0:
            return None
        before = dijkstra(self._costs, indices=start, return_predecessors=True)[1]
        actions = []
        while goal != start:
            if (previous := before[goal]) < 0:
                return None
            actions.append(self._actions[previous, goal])
            goal = previous
        return list(self._spaces.listed.each(np.array(actions[::-1], np.int64)))


def _batch(observations: list[Any]) -> Any:
    first = observations[0]
    if isinstance(first, dict):
        return {key: _batch([each[key] for each in observations]) for key in first}
    if isinstance(first, tuple):
        return tuple(_batch(list(parts)) for parts in zip(*observations, strict=True))
    return observations


def _likeliest(table: pd.DataFrame, states: int) -> tuple[csr_array, csr_array]:
    """``[state, next state]``: minus the log chance of the likeliest action, and that action."""
    pairs = table.groupby(["state", "action"])["count"]
    # As in the planners' model, a pair may yet do something new, the more so where others have.
    novelty = concentration(pairs.size().to_numpy(), pairs.sum().to_numpy())
    chance = table["count"] / (pairs.transform("sum") + novelty)
    edges = table.assign(cost=_STEP_COST - np.log(chance))[table["next_state"] >= 0]
    edges = edges.sort_values("cost", kind="stable").drop_duplicates(["state", "next_state"])
    ends, shape = (edges["state"].to_numpy(), edges["next_state"].to_numpy()), (states, states)
    costs, actions = (csr_array((edges[key].to_numpy(), ends), shape) for key in ("cost", "action"))
    return costs, actions


def load_graph(folder: Folder, trial_id: str | None = None, *, trust: bool = False) -> Graph:
    """What the latest musik-online run into ``folder`` learned, or the trial ``trial_id``."""
    trial_id, content = read_saved(folder, trial_id, trust, builds=False)
    config = json.loads(content["config"])
    if config["algorithm"] != "musik-online":
        raise InputError(
            f"{trial_id} has no graph: only --algorithm musik-online learns states for all layers"
        )
    if content.get("graph") is None:
        raise InputError(f"{trial_id} stopped before it saved a graph; run it without until_solved")
    moves = content["graph"]
    # The horizon cuts an episode off before the last layer's actions are seen to lead anywhere.
    moves = moves[moves[:, 0] < config["horizon"] - 1]
    return Graph(
        content["spaces"], dict(content["decoders"])[0], moves, named_code.kept(folder, content)
    )

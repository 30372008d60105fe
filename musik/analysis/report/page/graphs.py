"""The learned states of saved trials, as the moves that the page draws."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from musik.analysis.report.page.maps import map_json
from musik.analysis.states.maps import MAPPED, state_map
from musik.errors import InputError
from musik.learning.policies import TableRule
from musik.store.folder import Store
from musik.store.policies import read_parts

MAX_MOVES = 3000
"""Of one graph, and of one path. More lines than this cannot be told apart."""
MAX_BYTES = 128 << 20
MAX_TOTAL = 1_000_000
MAX_FILES = 300
MAX_MAPS, MAX_MAPPED_STATES = 30, 3000
"""Reading stops at any of these, so that a large sweep's page is still built quickly."""

_COLUMNS = ["trial", "on_path", "layer", "state", "action", "next", "share"]
_NO_STATE = -1
_DAMAGE = InputError, ValueError, IndexError, TypeError  # An algorithm may give any graph.


class Graphs(NamedTuple):
    """Each trial's kind of picture, which trials.js puts into words; their moves; their maps."""

    kinds: list[str]
    moves: pd.DataFrame
    maps: pd.DataFrame


def _commonest(moves: np.ndarray) -> np.ndarray:
    return moves[np.sort(np.argsort(-moves[:, 4], kind="stable")[:MAX_MOVES])]


def _totals(counts: np.ndarray, *labels: np.ndarray) -> np.ndarray:
    """For each row, the sum of ``counts`` over the rows with its labels."""
    cells = np.ravel_multi_index(labels, [int(label.max()) + 1 for label in labels])
    group = np.unique(cells, return_inverse=True)[1]
    return np.bincount(group, counts)[group]


def _edges(graph: np.ndarray) -> np.ndarray:
    """A row for each pair of states: the action most likely to join them, and its percentage."""
    layer, state, action, onward, count = graph.T
    chance = count / _totals(count, layer, state, action).clip(1)
    moves = np.c_[layer, state, action, onward, _totals(count, layer, state, onward + 1), chance]
    moves = moves[np.lexsort((-chance, onward, state, layer))]
    first = np.r_[True, np.diff(moves[:, [0, 1, 3]], axis=0).any(axis=1)]
    return moves[first]


def _steps(path: np.ndarray) -> np.ndarray:
    """The policy's moves, each with the share of its episodes that made it."""
    return np.c_[path, path[:, 4] / np.bincount(path[:, 0], path[:, 4]).max()]


def _choices(store: Store, trial_id: str) -> np.ndarray:
    """Each state's action, where the policy is a table. No move is known, so each leads nowhere."""
    policy = read_parts(store, trial_id, ["policy"])["policy"]
    rows = [
        (layer, state, action, _NO_STATE, 1, 1)
        for layer, rule in enumerate(policy.rules if policy else ())
        if isinstance(rule, TableRule)
        for state, action in enumerate(rule.actions[0])
    ]
    return np.array(rows, float).reshape(-1, 6)


def _read(store: Store, trial_id: str) -> tuple[str, list[np.ndarray]]:
    """What kind of picture the trial's file allows, and its moves off and on the policy's path."""
    none = np.zeros((0, 6))
    try:
        saved = read_parts(store, trial_id, ["graph", "path"])
        if not saved:
            choices = _choices(store, trial_id)
            return "choices" if len(choices) else "old", [none, choices]
        edges, steps = (
            none if rows is None or not len(rows) else shape(np.asarray(rows, np.int64))
            for shape, rows in ((_edges, saved["graph"]), (_steps, saved["path"]))
        )
    except _DAMAGE:
        return "damaged", []
    kind = "graph" if len(edges) else "path" if len(steps) else "none"
    return "thinned" if max(len(edges), len(steps)) > MAX_MOVES else kind, [edges, steps]


def _read_map(store: Store, trial_id: str, horizon: int) -> tuple[str, str, int]:
    """The kind of picture and, for a map, its JSON and its number of states."""
    try:
        saved = read_parts(store, trial_id, ["graph", "path", "examples"])
        graph, examples = saved.get("graph"), saved.get("examples")
        if graph is None or (chart := state_map(graph, examples, horizon)) is None:
            return "none", "", 0
        return "map", map_json(chart, saved["path"], examples), len(chart.states)
    except _DAMAGE:
        return "damaged", "", 0


def read_graphs(stores: list[Store | None], trials: pd.DataFrame) -> Graphs:
    """From the folder that each trial's row is from, until a limit is met."""
    saved = [{f.stem for f in s.path.glob("policies/*.npz")} if s else () for s in stores]
    kinds, parts, maps = [], [np.zeros((0, len(_COLUMNS)))], list[tuple[int, str]]()
    files = size = total = states = 0
    columns = (
        trials["stored_id"],
        trials["folder"],
        trials["algorithm"] == MAPPED,
        trials["horizon"],
    )
    for number, (trial_id, folder, mapped, horizon) in enumerate(zip(*columns, strict=True)):
        full = files >= MAX_FILES or size >= MAX_BYTES or total >= MAX_TOTAL
        full |= mapped and (len(maps) >= MAX_MAPS or states >= MAX_MAPPED_STATES)
        if not (store := stores[folder]) or trial_id not in saved[folder] or full:
            kinds.append("omitted" if trial_id in saved[folder] else "unsaved")
            continue
        files += 1
        size += (store.path / "policies" / f"{trial_id}.npz").stat().st_size
        if mapped:
            kind, content, count = _read_map(store, trial_id, horizon)
            maps += [(number, content)] * bool(content)
            states += count
        else:
            kind, both = _read(store, trial_id)
            for on_path, moves in enumerate(map(_commonest, both)):
                labels = np.tile([number, on_path], (len(moves), 1))
                parts.append(np.c_[labels, moves[:, :4], np.round(100 * moves[:, 5])])
                total += len(moves)
        kinds.append(kind)
    every = pd.DataFrame(np.vstack(parts).astype(np.int64), columns=_COLUMNS)
    return Graphs(kinds, every, pd.DataFrame(maps, columns=["trial", "map"]))

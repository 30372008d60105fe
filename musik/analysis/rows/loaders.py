"""A folder's tables as DataFrames, with a column for each thing that was swept."""

import json
from os import PathLike
from typing import Any

import pandas as pd

from musik.store import variables as stored
from musik.store.folder import Store

Folder = str | PathLike[str]
FOLDER = "musik_folder"
"""The key in a frame's ``attrs`` that leads a report from rows of ``trials`` to their curves."""
_NAMING = ["trial_id", "config", "env", "algorithm"]


def _column(values: list[Any]) -> pd.Series:
    """Of one type, so that it can be sorted and grouped by. Lists and mixtures become JSON."""
    kinds = {type(value) for value in values} - {type(None)}
    if kinds == {int} and all(abs(value or 0) < 2**63 for value in values):
        return pd.Series(values, dtype="Int64" if None in values else "int64")
    if kinds == {bool}:
        return pd.Series(values, dtype="boolean" if None in values else "bool")
    if float in kinds and kinds <= {int, float}:
        return pd.Series(values, dtype=float)

    def text(value: Any) -> str | None:
        return value if isinstance(value, str | None) else json.dumps(value, ensure_ascii=False)

    return pd.Series(list(map(text, values)))


def variables(trials: pd.DataFrame, swept: bool = True) -> pd.DataFrame:
    """``env.NAME`` for each argument and ``set.NAME`` for each setting, or each ``swept`` one."""
    numbers: dict[str, int] = {}
    kinds, own = list[dict[str, Any]](), []
    for text, env, algorithm in zip(*(trials[name].tolist() for name in _NAMING[1:]), strict=True):
        config = json.loads(text)
        key = repr((env, algorithm, config.get("env_args"), config.get("settings")))
        if key not in numbers:
            numbers[key] = len(kinds)
            kinds.append(stored.values_of(config | {"env": env, "algorithm": algorithm}))
        own.append(numbers[key])
    names = stored.swept(kinds) if swept else stored.names(kinds)
    columns = {name: _column([kind.get(name) for kind in kinds]) for name in names}
    return pd.DataFrame(columns, pd.RangeIndex(len(kinds))).take(own).set_axis(trials.index)


def _load(folder: Folder, name: str) -> pd.DataFrame:
    store = Store.open(folder)
    trials = store.frame("trials", _NAMING)
    swept = variables(trials).set_axis(trials["trial_id"])
    return store.frame(name).join(swept, on="trial_id")


def load_trials(folder: Folder) -> pd.DataFrame:
    """A row per trial, with ``env.NAME`` and ``set.NAME`` for what differs among them."""
    store = Store.open(folder)
    trials = store.frame("trials")
    trials = trials.join(variables(trials))
    trials.attrs[FOLDER] = str(store.path.resolve())
    return trials


def load_layers(folder: Folder) -> pd.DataFrame:
    """A row per trial, phase and layer, with its loss, its audit and its times."""
    return _load(folder, "layers")


def load_curves(folder: Folder) -> pd.DataFrame:
    """A row per evaluation during a trial. The last of each trial is its final policy's."""
    return _load(folder, "curves")


def load_metrics(folder: Folder) -> pd.DataFrame:
    """A row per loss or logged number: its ``name`` and ``value`` after so many ``episodes``."""
    return _load(folder, "metrics")

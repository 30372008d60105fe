"""Searches for settings. Each is one method, and only its winner's report seeds are its results."""

import json

import pandas as pd

from musik.store import searches

COSTS = ["episodes_used", "env_steps", "wall_seconds"]
_SEARCH = ["series", "horizon", "search"]  # Two versions may have one search's id.


def candidates(trials: pd.DataFrame) -> pd.DataFrame:
    """``searches.candidates`` of trials that have a ``series``, with the ``COSTS`` of each."""
    parts = []
    tuned = "stage" in trials and (trials["stage"] == searches.TUNE).any()
    for key, own in trials.groupby(_SEARCH) if tuned else ():
        costs = own[own["stage"] == searches.TUNE].groupby("candidate")[COSTS].sum()
        if len(costs):
            found = searches.candidates(own).assign(**dict(zip(_SEARCH, key, strict=True)))
            parts.append(found.join(costs.set_axis(costs.index.astype(int)), on="candidate"))
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=_SEARCH)


def reported(trials: pd.DataFrame, found: pd.DataFrame) -> pd.DataFrame:
    """Without the tuning trials, or those of a winner that more candidates have since beaten."""
    if found.empty:
        return trials
    own = trials[[*_SEARCH, "candidate"]].astype({"candidate": float})
    chosen = own.merge(
        found[[*_SEARCH, "candidate", "chosen"]].astype({"candidate": float}), how="left"
    )
    return trials[chosen["chosen"].ne(False).to_numpy(bool) & (trials["stage"] != searches.TUNE)]


def with_settings(found: pd.DataFrame) -> pd.DataFrame:
    """With a column ``set.NAME`` for each searched setting, in place of ``values``."""
    rows = [
        {f"set.{k}": json.dumps(v) if isinstance(v, list | dict) else v for k, v in own.items()}
        for own in found["values"]
    ]
    return found.drop(columns="values").join(pd.DataFrame(rows, found.index, dtype=object))

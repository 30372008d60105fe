"""What one report is made from: the trials of one folder or several, each counted once."""

from collections.abc import Sequence
from os import PathLike
from typing import NamedTuple

import pandas as pd

from musik.analysis import tables, versions
from musik.analysis.series import describe_trials
from musik.analysis.targets import judged_again
from musik.errors import InputError
from musik.store.folder import Store

# Reading takes most of a large report's time, and it goes by the column.
_RETURN = ["mean_return", "return_low", "return_high"]
_CURVES = ["trial_id", "episodes_used", "eval_episodes", *_RETURN, "solved"]
_LAYERS = ["trial_id", "phase", "layer", "alpha", "decoder_agreement", "loss", "episodes_used"]


class Results(NamedTuple):
    """``trials`` are labelled, with the columns of :func:`describe_trials` too.

    Attributes:
        curves: Of the trials that were evaluated on the way.
        pending: How many trials the folders' sweeps have still to run.
        target: The return that the trials were judged again by, if they were.
        older: How many rows were left out, as being of earlier versions.

    ``trial_id`` is unique. Where two versions have one, ``stored_id`` is what their folders say.
    """

    stores: list[Store]
    trials: pd.DataFrame
    curves: pd.DataFrame
    layers: pd.DataFrame
    pending: int
    target: float | None
    older: int

    @property
    def returns_first(self) -> bool:
        """Whether some trial has a return, and nothing to judge it by."""
        return bool((self.trials["mean_return"].notna() & ~self.trials["judged"]).any())

    @property
    def goal(self) -> str:
        """What the judged trials had to reach, in words."""
        targets = self.trials["target"][self.trials["judged"]]
        if targets.nunique(dropna=False) > 1:
            return "the target" + " or the optimum" * bool(targets.isna().any())
        return f"a return of {targets.max():g}" if targets.notna().any() else "an optimal policy"


def _joined(parts: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)


def _once_each(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """Of a trial's rows, one that did not fail, then one with an interval, then the first."""
    rows = _joined([part.assign(folder=number) for number, part in enumerate(parts)])
    lacks = 2 * (rows["status"] != "ok") + rows["return_low"].isna()
    rows = rows.loc[lacks.sort_values(kind="stable").index]
    return rows.drop_duplicates(["trial_id", *versions.LABELS]).sort_index()


def gather(
    folders: Sequence[str | PathLike[str]], target: float | None = None, all_versions: bool = False
) -> Results:
    """Read ``folders``, and change nothing in them."""
    stores = list({store.path.resolve(): store for store in map(Store.open, folders)}.values())
    # Trials are read first: in a running sweep, a trial's row is the last thing to be written.
    rows = _once_each(parts := [store.frame("trials") for store in stores])
    if rows.empty:
        names = " and ".join(str(store.path) for store in stores)
        raise InputError(f"{names} {'have' if stores[1:] else 'has'} no finished trials yet")
    ids, stored = set(rows["trial_id"]), len(rows)
    used = versions.latest(map(versions.times, stores, parts))
    rows = rows.join(describe_trials(rows, used, all_versions), how="inner")
    own = rows["trial_id"]
    unique = own.mask(own.duplicated(), own + "@" + rows["folder"].astype(str))
    rows = rows.assign(trial_id=unique, stored_id=own)

    def details(name: str, columns: list[str], min_rows: int = 0) -> pd.DataFrame:
        parts = []
        for number, store in enumerate(stores):
            part, here = store.frame(name, columns, min_rows), rows[rows["folder"] == number]
            part = part[part["trial_id"].isin(here["stored_id"])]
            if (here["trial_id"] != here["stored_id"]).any():
                part["trial_id"] = part["trial_id"].map(here.set_index("stored_id")["trial_id"])
            parts.append(part)
        return _joined(parts)

    curves = tables.iterative(details("curves", _CURVES, min_rows=2))  # One point is no curve.
    layers = details("layers", _LAYERS)
    if target is not None:
        rows, curves = judged_again(rows, curves, target)
    trials = tables.labelled(rows, curves).sort_values(["series", "seed"], kind="stable")
    planned = {key for s in stores for key in (s.read_json("plan.json") or {}).get("trials", [])}
    return Results(stores, trials, curves, layers, len(planned - ids), target, stored - len(rows))

"""What a report or a plot is made from: the trials of folders or frames, each counted once."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from musik.analysis import tables
from musik.analysis.rows import naming, selection, targets, tuning, versions
from musik.analysis.rows.loaders import FOLDER, variables
from musik.analysis.rows.selection import Pairs
from musik.analysis.rows.series import describe_trials
from musik.analysis.tables import Trials
from musik.errors import InputError
from musik.store.folder import Store
from musik.store.schema import SCHEMAS, schema_of

# Reading takes most of a large report's time, and it goes by the file and by the column.
_RETURN = ["mean_return", "return_low", "return_high"]
_CURVES = ["trial_id", "episodes_used", "eval_episodes", *_RETURN, "solved"]
_CURVES += ["env_steps", "success_rate", "states_visited"]
_LAYERS = ["trial_id", "phase", "layer", "alpha", "decoder_agreement", "loss", "episodes_used"]
_METRICS = ["trial_id", "episodes", "env_steps", "name", "value"]
MAX_DETAILED = 1000
"""Trials whose layers, and trials whose logs, are read. Each file takes a millisecond."""
_MAX_LOGGED_LINES = 100
_NEEDED = ["trial_id", "algorithm", "env", "horizon", "seed", "episodes", "status", "config"]
_ID = re.compile(r"(.*)-\w+-h\d+-n\d+-s\d+-\w+")


class Results(NamedTuple):
    """``trials`` are labelled, with the columns of :func:`describe_trials` too.

    Attributes:
        stores: By each trial's ``folder``. A frame that no folder is known for has None.
        curves: Of the trials that were evaluated on the way.
        candidates: Of the searches for settings, whose tuning trials are not among ``trials``.
        methods: In their order, with those that ``where`` left out, so that each keeps its colour.
        names: What the user renamed.
        pending: How many trials of each algorithm the folders' sweeps have still to run.
        older, unchosen: How many rows were left out, as of earlier versions and by ``where``.

    ``trial_id`` is unique. Where two versions have one, ``stored_id`` is what their folders say.
    """

    stores: list[Store | None]
    trials: pd.DataFrame
    curves: pd.DataFrame
    candidates: pd.DataFrame
    methods: list[str]
    names: dict[str, str]
    pending: Counter[str]
    older: int
    unchosen: int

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

    def arranged(self, table: pd.DataFrame, but: str = "") -> pd.DataFrame:
        """The rows of ``table`` in the order of its problems, then of its methods or series."""
        orders = {"problem": self.problems, "method": self.methods, "series": self.series}
        if "method" in table:
            del orders["series"]
        ranks = [
            pd.Index(order).get_indexer(table[name])
            for name, order in orders.items()
            if name in table and name != but
        ]
        return table.iloc[np.lexsort(ranks[::-1])].reset_index(drop=True) if ranks else table

    @property
    def problems(self) -> list[str]:
        return sorted(
            {*self.trials["problem"].unique(), *self.candidates["problem"]}, key=naming.natural
        )

    @property
    def series(self) -> list[str]:
        own = self.trials.drop_duplicates("series").set_index("series")["method"].to_dict()
        return sorted(own, key=lambda name: (self.methods.index(own[name]), naming.natural(name)))

    def layers(self) -> pd.DataFrame:
        """Of the trials that come first by ``turn``."""
        first = self.trials.nsmallest(MAX_DETAILED, "turn")
        return _details(self.stores, self.trials, "layers", _LAYERS, first)

    def logged(self) -> pd.DataFrame:
        """The trials whose logs are read: each seed's longest, for as many as fit."""
        rows = self.trials.sort_values(["seed", "episodes"])
        rows = self.arranged(rows.drop_duplicates(["problem", "method", "seed"], keep="last"))
        lines = rows.groupby(["problem", "method"], sort=False)
        rows = rows.assign(place=lines.cumcount())[lines.ngroup() < _MAX_LOGGED_LINES]
        return rows[rows["place"] < (rows["place"].value_counts().cumsum() <= MAX_DETAILED).sum()]

    def metrics(self, trials: pd.DataFrame) -> pd.DataFrame:
        """The logs of some of the trials."""
        rows = _details(self.stores, self.trials, "metrics", _METRICS, trials)
        return rows[rows["trial_id"].isin(trials["trial_id"])]


def _joined(parts: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)


def _details(
    stores: Sequence[Store | None],
    trials: pd.DataFrame,
    name: str,
    columns: list[str],
    wanted: pd.DataFrame,
    min_rows: int = 0,
) -> pd.DataFrame:
    """Rows of ``trials`` in the table ``name``, from the folder that each is from."""
    parts = [schema_of(name, columns).empty_table().to_pandas()]
    unread = set(trials["stored_id"]) - set(wanted["stored_id"])
    for number, store in enumerate(stores):
        if store:
            part = store.frame(name, columns, min_rows, lambda file: file.stem not in unread)
            here = trials[trials["folder"] == number]
            part = part[part["trial_id"].isin(here["stored_id"])]
            if (here["trial_id"] != here["stored_id"]).any():
                part["trial_id"] = part["trial_id"].map(here.set_index("stored_id")["trial_id"])
            parts.append(part)
    return _joined(parts)


def _filled(frame: pd.DataFrame, name: str, columns: Iterable[str]) -> pd.DataFrame:
    """A user's rows, with any of the ``columns`` that they lack, as those of an old file do."""
    empty = SCHEMAS[name].empty_table().to_pandas().reindex(range(len(frame)))
    frame = frame.reset_index(drop=True).assign(**{c: empty[c] for c in columns if c not in frame})
    frame.attrs = {}
    return frame.astype({"solved": "boolean"})


def _source(source: Trials) -> tuple[Store | None, pd.DataFrame]:
    if not isinstance(source, pd.DataFrame):
        store = Store.open(source)
        return store, store.frame("trials")
    if missing := [name for name in _NEEDED if name not in source]:
        raise InputError(f"these are not rows of load_trials: they lack {', '.join(missing)}")
    known = Store(source.attrs[FOLDER]) if FOLDER in source.attrs else None
    rows = _filled(source, "trials", SCHEMAS["trials"].names)
    return known if known and known.exists() else None, rows


def _once_each(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Of a trial's rows, one that did not fail, then one with an interval, then the first."""
    rows = _joined([part.assign(folder=number) for number, part in enumerate(parts)])
    lacks = 2 * (rows["status"] != "ok") + rows["return_low"].isna()
    rows = rows.loc[lacks.sort_values(kind="stable").index]
    return rows.drop_duplicates(["trial_id", *versions.LABELS]).sort_index()


def _with_turns(stores: Sequence[Store | None], trials: pd.DataFrame) -> pd.DataFrame:
    """Details go first to the latest run, then to each series, horizon and outcome in turn."""
    outcome = np.select(
        [trials["failed"], trials["success"], trials["judged"]],
        ["failed", "solved", "not solved"],
        "not judged",
    )
    trials = trials.assign(outcome=outcome).sort_values(["episodes", "seed"])
    turn = trials.groupby(["series", "horizon", "outcome"]).cumcount()
    runs = [(store.read_json("run.json") or {}).get("trial_id") for store in stores if store]
    trials = trials.assign(turn=turn.mask(trials["stored_id"].isin(runs), -1))
    order = ["turn", "success", "series", "horizon"]
    trials = trials.sort_values(order, ascending=[True, False, True, True])
    return trials.assign(turn=range(len(trials))).sort_values(["series", "seed"], kind="stable")


def _pending(stores: Iterable[Store | None], done: set[str]) -> Counter[str]:
    """By the algorithm's name as an id has it."""
    plans = (store.read_json("plan.json") or {} for store in stores if store)
    waiting = {key for plan in plans for key in plan.get("trials", [])} - done
    return Counter(found[1] if (found := _ID.fullmatch(key)) else "" for key in waiting)


def gather(
    sources: Sequence[Trials],
    *,
    curves: pd.DataFrame | None = None,
    where: Pairs = None,
    rename: Pairs = None,
    order: Iterable[str] | None = None,
    target_return: Any = None,
    all_versions: bool = False,
) -> Results:
    """Read ``sources``, and change nothing in them. ``write_report`` explains the arguments."""
    # Trials are read first: in a running sweep, a trial's row is the last thing to be written.
    stores, parts = zip(*map(_source, sources), strict=True)
    if (rows := _once_each(parts)).empty:
        if any(isinstance(source, pd.DataFrame) for source in sources):
            raise InputError("the DataFrame has no rows")
        paths = " and ".join(str(store.path) for store in stores)
        raise InputError(f"{paths} {'have' if stores[1:] else 'has'} no finished trials yet")
    whole = (
        s for s, given in zip(stores, sources, strict=True) if not isinstance(given, pd.DataFrame)
    )
    pending, stored = _pending(whole, set(rows["trial_id"])), len(rows)
    used = versions.latest(versions.times(s, p) for s, p in zip(stores, parts, strict=True) if s)
    described = describe_trials(rows, used, bool(all_versions))
    rows = rows.loc[described.index]
    rows = pd.concat([described, variables(rows, swept=False), rows], axis=1)
    rows = rows.loc[:, ~rows.columns.duplicated()]
    own = rows["trial_id"]
    unique = own.mask(own.duplicated(), own + "@" + rows["folder"].astype(str))
    every = rows.assign(trial_id=unique, stored_id=own)

    names = naming.renames(rename, every)
    renamed = naming.renamed(every, names)
    chosen = renamed.loc[selection.chosen(every, where).index]
    found = tuning.candidates(renamed)
    results = tuning.reported(renamed, found)
    rows = results[results.index.isin(chosen.index)]
    searches = chosen[["series", "horizon", "search", "problem", "method"]].drop_duplicates()
    if curves is None:  # One point is no curve.
        points = _details(stores, every, "curves", _CURVES, rows, min_rows=2)
    else:
        points = _filled(curves, "curves", _CURVES)[_CURVES]
    points = tables.iterative(points[points["trial_id"].isin(rows["trial_id"])])
    if target_return is not None and len(rows):
        each = targets.of_each(every, target_return)[rows.index]
        rows, points = targets.judged_again(rows, points, each)
    gathered = Results(
        stores=list(stores),
        trials=_with_turns(stores, tables.labelled(rows, points)),
        curves=points,
        candidates=searches.merge(found) if len(found) else searches[:0],
        methods=naming.in_order(every, renamed, order),
        names=names,
        pending=pending,
        older=stored - len(every),
        unchosen=len(results) - len(rows),
    )
    return gathered._replace(candidates=gathered.arranged(gathered.candidates))

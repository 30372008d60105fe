"""Which rows are of the newest version of their problem and of their algorithm.

Each function takes a frame with ``setup``, ``horizon``, ``learner`` and the two labels, and
``used``, which says when each label was last in use. A row with no label is older than any other.
"""

import contextlib
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from musik.store.code.versions import last_used
from musik.store.folder import Store

LABELS = ["problem_version", "algorithm_version"]
UNRECORDED = "unrecorded"


def labels(trials: pd.DataFrame) -> pd.DataFrame:
    """The two labels of any rows of ``trials``, with ``UNRECORDED`` where they have none."""
    return trials.reindex(columns=LABELS).astype(object).fillna(UNRECORDED)


def times(store: Store, trials: pd.DataFrame) -> dict[str, float]:
    """When each label was last used or, if ``store`` does not say, when one of its trials ended."""
    used = last_used(store)
    own = labels(trials).assign(trial_id=trials["trial_id"]).melt("trial_id", value_name="label")
    own = own[~own["label"].isin([*used, UNRECORDED])]
    ended = {}
    for trial_id in own["trial_id"].unique():
        with contextlib.suppress(OSError, ValueError):  # Its row may be in a file of another name.
            ended[trial_id] = (store.path / "trials" / f"{trial_id}.parquet").stat().st_mtime
    return own["trial_id"].map(ended).groupby(own["label"]).max().dropna().to_dict() | used


def latest(every: Iterable[Mapping[str, float]]) -> dict[str, float]:
    """Of the :func:`times` of several folders."""
    return dict(sorted((item for own in every for item in own.items()), key=lambda item: item[1]))


def _when(labels: pd.Series, used: Mapping[str, float]) -> pd.Series:
    return labels.map({**used, UNRECORDED: -np.inf}).astype(float).fillna(0)


def newest(rows: pd.DataFrame, used: Mapping[str, float]) -> pd.DataFrame:
    """Those of each problem's newest version, and of each algorithm's newest among them."""
    for label, keys in zip(LABELS, ([], ["learner", "problem_version"]), strict=True):
        when = _when(rows[label], used)
        groups = [rows[key] for key in ("setup", "horizon", *keys)]
        rows = rows[when == when.groupby(groups).transform("max")]
    return rows


def generations(rows: pd.DataFrame, used: Mapping[str, float]) -> list[str]:
    """For each row, a name that its version of the setup has at every horizon.

    A problem's label may differ from one horizon to another. So the newest at each horizon go
    together, then those that they replaced, and so on. The name is the shortest horizon's label.
    """
    known = rows[["setup", "horizon", "problem_version"]].drop_duplicates()
    known = known.assign(when=_when(known["problem_version"], used))
    known = known.sort_values(["when", "problem_version"], ascending=False)
    horizons: dict[tuple[int, str], list[int]] = {}
    for setup, horizon, label, _ in known.itertuples(index=False):
        horizons.setdefault((setup, label), []).append(horizon)
    oldest: dict[tuple[int, int], int] = {}
    ages = {}
    for (setup, label), own in horizons.items():
        ages[setup, label] = age = 1 + max(oldest.get((setup, horizon), -1) for horizon in own)
        oldest |= {(setup, horizon): age for horizon in own}
    names: dict[tuple[int, int], str] = {}
    for setup, label in sorted(horizons, key=lambda key: min(horizons[key])):
        names.setdefault((setup, ages[setup, label]), label)
    pairs = zip(rows["setup"].tolist(), rows["problem_version"].tolist(), strict=True)
    return [names[setup, ages[setup, label]] for setup, label in pairs]

"""The candidates of a search for settings, and their order. The sweep and the report share it.

A search's state is its rows in ``trials``. Their ``config`` has a table ``tuning``, which holds the
fields of :class:`Entry`.
"""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from musik.store.schema import Row

if TYPE_CHECKING:
    import pandas as pd

TUNE, REPORT = "tune", "report"
SCORES = ("return", "area", "episodes")
_COLUMNS = ["search", "candidate", "criterion", "values", "score", "mean_return", "area"]
_COLUMNS += ["seeds", "failed", "dropped", "rank", "chosen"]
_UNSOLVED = 2  # A seed that misses its target counts as this many budgets, as in the PAR2 score.
_DIGITS = 12  # Means that differ only by rounding are a tie.

Merit = tuple[float, ...]
"""A candidate's score and then what breaks a tie, each with the sign that makes larger better."""
WHOLE = 2
"""How the :func:`standing` of a candidate that ran every seed begins. Only such a one can win."""
WORST: Merit = (-math.inf,) * 3


class Entry(NamedTuple):
    """A trial's place in a search.

    Attributes:
        search: Names one algorithm's search on one problem. More candidates do not change it.
        candidate: Counts from 0. In the stage ``report`` it is the winner.
        values: The candidate's value for each setting that is searched.
        criterion: One of ``SCORES``.
        seeds: The tuning seeds.
    """

    search: str
    stage: str
    candidate: int
    values: dict[str, Any]
    criterion: str
    seeds: list[int]


def entry_of(row: Row) -> Entry:
    """That of a search's stored trial."""
    return Entry(**json.loads(row["config"])["tuning"])


def columns(entry: Entry | None, row: Row, curve: Sequence[Row]) -> Row:
    """What a search adds to a trial's ``row``. The row of any other trial is for the report."""
    if entry is None:
        return {"stage": REPORT}
    added = {"stage": entry.stage, "search": entry.search, "candidate": entry.candidate}
    if row["status"] != "ok":
        return added
    axis, budget = (
        ("env_steps", row["steps"]) if row["steps"] else ("episodes_used", row["episodes"])
    )
    # Each return holds until the next, and the first holds from the start.
    ends = [*(point[axis] for point in curve[1:]), budget]
    spans = zip(curve, [0, *ends], ends, strict=False)
    area = math.fsum(point["mean_return"] * (end - start) for point, start, end in spans) / budget
    reached = next((point[axis] for point in curve if point["solved"]), _UNSOLVED * budget)
    scores = {"return": row["mean_return"], "area": area, "episodes": reached}
    return added | {"score": float(scores[entry.criterion]), "area": area}


def _mean(rows: Sequence[Mapping[str, Any]], column: str) -> float:
    return float(f"{math.fsum(row[column] for row in rows) / len(rows):.{_DIGITS}g}")


def merit(rows: Sequence[Mapping[str, Any]], criterion: str) -> Merit:
    """Of a candidate with these trials. One that failed on any seed is the worst."""
    if any(row["status"] != "ok" for row in rows):
        return WORST
    sign = -1 if criterion == "episodes" else 1
    return sign * _mean(rows, "score"), _mean(rows, "mean_return"), _mean(rows, "area")


def standing(rows: Sequence[Mapping[str, Any]], criterion: str, seeds: int) -> tuple[int, Merit]:
    """Larger is better. Seeds differ, so one that ran them all is above any that was dropped."""
    own = merit(rows, criterion)
    return 0 if own == WORST else WHOLE if len(rows) == seeds else 1, own


def _search(rows: Iterable[Row]) -> list[Row]:
    tuned: dict[int, list[Row]] = {}
    reported = set()
    for row in rows:
        if row["stage"] == TUNE:
            tuned.setdefault(int(row["candidate"]), []).append(row)
        else:
            reported.add(int(row["candidate"]))
    entries = {n: entry_of(own[0]) for n, own in tuned.items()}
    places = {n: standing(tuned[n], e.criterion, len(e.seeds)) for n, e in sorted(entries.items())}
    order = sorted(places, key=places.__getitem__, reverse=True)  # Of equals, the earlier.
    # A search that was extended has reported on several, of which the latest is the best.
    chosen = next((n for n in order if n in reported), order[0] if order else None)
    found = []
    for number, place in places.items():
        entry, own, failed = entries[number], tuned[number], place[1] == WORST
        means = ("score", "mean_return", "area")
        found.append(
            {key: getattr(entry, key) for key in ("search", "candidate", "criterion", "values")}
            | {key: math.nan if failed else _mean(own, key) for key in means}
            | {"seeds": len(own), "failed": failed}
            | {"dropped": not failed and len(own) < len(entry.seeds)}
            | {"rank": 1 + sum(other > place for other in places.values())}
            | {"chosen": number == chosen and place[0] == WHOLE}
        )
    return found


def candidates(trials: "pd.DataFrame") -> "pd.DataFrame":
    """A row for each candidate of each search among ``trials``.

    Columns:
        values: A dictionary of the settings that were searched.
        score, mean_return, area: Means over its ``seeds``, a count; NaN if it ``failed`` on one.
            The score is what ``criterion`` names, and a smaller one is better for ``episodes``.
        dropped: It has not run every tuning seed.
        rank: 1 for the best. Candidates that nothing tells apart share one.
        chosen: True for the one whose ``report`` rows count, or would if the search ended now.
    """
    import pandas as pd

    searches = (rows.to_dict("records") for _, rows in trials.groupby("search"))
    found = pd.DataFrame([row for rows in searches for row in _search(rows)], columns=_COLUMNS)
    return found.astype(dict.fromkeys(("failed", "dropped", "chosen"), bool))

"""Filling the template. Users' text reaches the page escaped by Jinja, or as packed data."""

import base64
import hashlib
import json
from pathlib import Path

import jinja2
import numpy as np
import pandas as pd
from plotly.offline import get_plotlyjs

from musik.analysis import comparisons
from musik.analysis.figures import audits, style
from musik.analysis.report import wording
from musik.analysis.report.contents import Contents
from musik.analysis.report.page.graphs import MAX_MOVES, read_graphs
from musik.analysis.report.page.packing import compressed, pack, significant
from musik.analysis.results import Results
from musik.analysis.series import shared_config
from musik.store.folder import Store
from musik.version import VERSION

MAX_BYTES = 14_000_000
_BROWSER = Path(__file__).parent / "browser"
_SCRIPTS = "common", "returns", "episodes", "map", "trials", "start"
_TEMPLATE_BYTES = 100_000
_MAX_NOTE = 600


def _by_priority(stores: list[Store], trials: pd.DataFrame) -> pd.DataFrame:
    """The latest run, then each series, horizon and outcome in turn: details go to the first."""
    outcome = np.select(
        [trials["failed"], trials["success"], trials["judged"]],
        ["failed", "solved", "not solved"],
        "not judged",
    )
    trials = trials.assign(outcome=outcome).sort_values(["episodes", "seed"])
    turn = trials.groupby(["series", "horizon", "outcome"]).cumcount()
    runs = [(store.read_json("run.json") or {}).get("trial_id") for store in stores]
    latest = trials["stored_id"].isin(runs)
    trials = trials.assign(turn=turn.mask(latest, -1))
    order = ["turn", "success", "series", "horizon"]
    return trials.sort_values(order, ascending=[True, False, True, True]).reset_index(drop=True)


def _listing(trials: pd.DataFrame) -> pd.DataFrame:
    plain = ["trial_id", "series", "horizon", "seed", "episodes", "episodes_used", "outcome"]
    rounded = ["mean_return", "return_low", "return_high", "optimal_return", "policy_value"]
    note = trials["error"].fillna(trials["diagnosis"]).astype("string")
    return trials[[*plain, "method", "reached"]].assign(
        notes=trials["notes"],
        student=trials["problem_version"].isna(),
        versions=(
            "Problem " + trials["problem_version"] + ", algorithm " + trials["algorithm_version"]
        ),
        unsettled=trials.get("unsettled", False),
        **{name: significant(trials[name], 3) for name in [*rounded, "wall_seconds"]},
        note=note.mask(note.str.len().fillna(0) > _MAX_NOTE, note.str[:_MAX_NOTE] + "…"),
        config=[json.dumps(shared_config(config)) for config in trials["config"]],
    )


def _numbered(rows: pd.DataFrame, trials: pd.DataFrame, *order: str) -> pd.DataFrame:
    """The rows of the trials that are listed, with each trial's number for its id."""
    codes, ids = pd.factorize(rows["trial_id"])
    rows = rows.assign(trial=pd.Index(trials["trial_id"]).get_indexer(ids)[codes])
    return rows[rows["trial"] >= 0].sort_values(["trial", *order], kind="stable")


def _layers(layers: pd.DataFrame, trials: pd.DataFrame) -> pd.DataFrame:
    rows = _numbered(layers, trials)
    again = rows.duplicated(["trial", "layer"])  # The phases of a layer share its audit.
    return rows[["trial", "phase", "layer"]].assign(
        alpha=rows["alpha"].mask(again).round(2),
        agreement=rows["decoder_agreement"].mask(again).round(2),
        loss=significant(rows["loss"], 2),
        episodes=significant(rows["episodes_used"], 3),
    )


def _points(curves: pd.DataFrame, trials: pd.DataFrame) -> pd.DataFrame:
    rows = _numbered(curves, trials, "episodes_used")
    returns = {"mean": "mean_return", "low": "return_low", "high": "return_high"}
    rounded = {name: significant(rows[column], 3) for name, column in returns.items()}
    return rows[["trial"]].assign(episodes=rows["episodes_used"], **rounded)


def _rounded(lines: pd.DataFrame) -> pd.DataFrame:
    inexact = lines.columns.intersection(
        ["rate", "chance", "ties", "low", "high", "iqm", "fraction"]
    )
    return lines.assign(**{name: significant(lines[name], 3) for name in inexact})


def _fitted(rows: pd.DataFrame, trials: int, room: float) -> tuple[str, int]:
    """The rows of as many trials as there is ``room`` for, and how many that is."""
    while len(packed := pack(rows)) > room and len(rows):
        trials = int(rows["trial"].iloc[int(0.95 * len(rows) * max(room, 0) / len(packed))])
        rows = rows[rows["trial"] < trials]
    return packed, trials


def _digest(script: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"


def _tables(
    trials: pd.DataFrame, contents: Contents, compared: list[str]
) -> dict[str, pd.DataFrame]:
    """Those that the page reads whole."""
    points = contents.learning[["problem", "method", "seeds", "episodes", "failed"]]
    fine = {
        c: significant(contents.learning[c], 5)
        for c in ("mean_return", "low", "high", "finished_return")
    }
    found = {
        "problems": contents.problems.reset_index(),
        "learning": points.assign(**fine),
        "returns": contents.headline,
        "summary": contents.summary.drop(columns="by_seed"),
        "success": _rounded(comparisons.success_lines(trials)),
        "chances": _rounded(comparisons.chances(trials, compared)),
    }
    if across := contents.aggregates:
        means = across.means.assign(conditions=wording.conditions(across.means))
        profiles = across.profiles.drop(columns="episodes")
        found |= {"means": _rounded(means), "profiles": _rounded(profiles)}
    return found


def page(results: Results, contents: Contents) -> bytes:
    """The content of ``report.html``."""
    names, trials = (
        list(contents.summary["series"].unique()),
        _by_priority(results.stores, results.trials),
    )
    graphs, compared = read_graphs(results.stores, trials), names[: style.MAX_SERIES]
    whole = _tables(trials, contents, compared) | {
        "trials": _listing(trials).assign(picture=graphs.kinds)
    }
    library = get_plotlyjs()
    data = {"plotly": compressed(library.encode())} | {name: pack(whole[name]) for name in whole}
    details = {  # Each with its share of the room that is left.
        "points": (_points(results.curves, trials), 0.2),
        "maps": (graphs.maps, 0.5),
        "moves": (graphs.moves, 0.3),
        "layers": (_layers(results.layers, trials), 1),
    }
    kept = {}
    for name, (rows, share) in details.items():
        room = MAX_BYTES - _TEMPLATE_BYTES - sum(map(len, data.values()))
        data[name], kept[name] = _fitted(rows, len(trials), share * room)

    script = "\n".join((_BROWSER / f"{name}.js").read_text("utf-8") for name in _SCRIPTS)
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_BROWSER), autoescape=True, undefined=jinja2.StrictUndefined
    )
    html = templates.get_template("page.html").render(
        title=" + ".join(store.path.resolve().name for store in results.stores),
        version=VERSION,
        total=len(trials),
        outcomes=trials["outcome"].value_counts().to_dict(),
        pending=results.pending,
        older=wording.older(results.older),
        no_interval=wording.NO_INTERVAL,
        target=results.target,
        goal=results.goal,
        unsettled=wording.unsettled_note(contents.summary),
        footnotes=wording.footnotes(contents.headline),
        across=contents.aggregates and contents.aggregates.note,
        rivals=not whole["chances"].empty,
        data=data,
        facts={
            "series": names,
            "compared": compared,
            "methods": sorted(set(contents.learning["method"])),
            "returnsFirst": results.returns_first,
            "tables": list(whole),
            "kept": kept,
            "panels": style.MAX_PANELS,
            "palette": style.PALETTE,
            "quality": audits.QUALITY,
            "cost": audits.COST,
            "maxMoves": MAX_MOVES,
        },
        script=script,
        allowed_scripts=f"{_digest(script)} {_digest(library)}",
    )
    return html.encode(errors="replace")

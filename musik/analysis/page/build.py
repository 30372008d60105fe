"""Filling the template. Users' text reaches the page escaped by Jinja, or as packed data."""

import base64
import hashlib
import json
from pathlib import Path

import jinja2
import numpy as np
import pandas as pd
from plotly.offline import get_plotlyjs

from musik.analysis import comparisons, figures, tables
from musik.analysis.page.graphs import MAX_MOVES, read_graphs
from musik.analysis.page.packing import compressed, pack, significant
from musik.analysis.series import shared_config
from musik.store.files import atomic
from musik.store.folder import Store
from musik.version import VERSION

MAX_BYTES = 14_000_000
_HERE = Path(__file__).parent
_TEMPLATE_BYTES = 100_000
_MAX_NOTE = 600


def _by_priority(store: Store, trials: pd.DataFrame) -> pd.DataFrame:
    """The latest run, then each series, horizon and outcome in turn: details go to the first."""
    outcome = np.select(
        [trials["failed"], trials["success"], trials["judged"]],
        ["failed", "solved", "not solved"],
        "not judged",
    )
    trials = trials.assign(outcome=outcome).sort_values(["episodes", "seed"])
    turn = trials.groupby(["series", "horizon", "outcome"]).cumcount()
    latest = trials["trial_id"] == (store.read_json("run.json") or {}).get("trial_id")
    trials = trials.assign(turn=turn.mask(latest, -1))
    order = ["turn", "success", "series", "horizon"]
    return trials.sort_values(order, ascending=[True, False, True, True]).reset_index(drop=True)


def _listing(trials: pd.DataFrame) -> pd.DataFrame:
    plain = ["trial_id", "series", "horizon", "seed", "episodes", "episodes_used", "outcome"]
    rounded = ["mean_return", "return_low", "return_high", "optimal_return", "policy_value"]
    note = trials["error"].fillna(trials["diagnosis"]).astype("string")
    return trials[[*plain, "reached"]].assign(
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
    rows = _numbered(tables.iterative(curves), trials, "episodes_used")
    returns = {"mean": "mean_return", "low": "return_low", "high": "return_high"}
    rounded = {name: significant(rows[column], 3) for name, column in returns.items()}
    return rows[["trial"]].assign(episodes=rows["episodes_used"], **rounded)


def _rounded(lines: pd.DataFrame) -> pd.DataFrame:
    inexact = lines.columns.intersection(["rate", "mean", "chance", "ties", "low", "high"])
    return lines.assign(**{name: significant(lines[name], 3) for name in inexact})


def _fitted(rows: pd.DataFrame, trials: int, room: float) -> tuple[str, int]:
    """The rows of as many trials as there is ``room`` for, and how many that is."""
    while len(packed := pack(rows)) > room and len(rows):
        trials = int(rows["trial"].iloc[int(0.95 * len(rows) * max(room, 0) / len(packed))])
        rows = rows[rows["trial"] < trials]
    return packed, trials


def _digest(script: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"


def write_page(
    store: Store,
    trials: pd.DataFrame,
    layers: pd.DataFrame,
    curves: pd.DataFrame,
    summary: pd.DataFrame,
    pending: int,
) -> Path:
    """Write ``report.html``, from labelled ``trials`` and the ``summary`` as it is printed."""
    names = list(summary["series"].unique())
    compared = list(summary["series"][summary["seeds"] > 0].unique())[: figures.MAX_SERIES]
    trials = _by_priority(store, trials.drop_duplicates("trial_id"))
    kinds, moves = read_graphs(store, trials["trial_id"])
    library, script = get_plotlyjs(), (_HERE / "page.js").read_text("utf-8")
    data = {
        "plotly": compressed(library.encode()),
        "summary": pack(summary.drop(columns="by_seed")),
        "success": pack(_rounded(comparisons.success_lines(trials))),
        "learning": pack(_rounded(comparisons.learning_curves(trials, curves))),
        "chances": pack(_rounded(comparisons.chances(trials, compared))),
        "trials": pack(_listing(trials).assign(picture=kinds)),
    }
    details = {"points": _points(curves, trials), "moves": moves, "layers": _layers(layers, trials)}
    kept = {}
    for name, share in {"points": 0.2, "moves": 0.3, "layers": 1}.items():
        room = MAX_BYTES - _TEMPLATE_BYTES - sum(map(len, data.values()))
        data[name], kept[name] = _fitted(details[name], len(trials), share * room)

    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_HERE), autoescape=True, undefined=jinja2.StrictUndefined
    )
    html = templates.get_template("page.html").render(
        title=store.path.resolve().name,
        version=VERSION,
        total=len(trials),
        outcomes=trials["outcome"].value_counts().to_dict(),
        pending=pending,
        data=data,
        facts={
            "series": names,
            "compared": compared,
            "palette": figures.PALETTE,
            "quality": figures.QUALITY,
            "cost": figures.COST,
            "kept": kept,
            "maxMoves": MAX_MOVES,
        },
        script=script,
        allowed_scripts=f"{_digest(script)} {_digest(library)}",
    )
    with atomic(path := store.path / "report.html") as file:
        file.write(html.encode(errors="replace"))
    return path

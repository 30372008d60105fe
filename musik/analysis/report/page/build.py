"""Filling the template. Users' text reaches the page escaped by Jinja, or as packed data."""

import base64
import hashlib
import json
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from plotly.offline import get_plotlyjs

from musik.analysis import comparisons
from musik.analysis.curves import USED
from musik.analysis.figures import audits
from musik.analysis.figures import style as common
from musik.analysis.figures.returns import line_looks, placed
from musik.analysis.figures.style import Style
from musik.analysis.figures.tuning import SCORES, kinds
from musik.analysis.report import wording
from musik.analysis.report.contents import Contents
from musik.analysis.report.page.graphs import MAX_MOVES, read_graphs
from musik.analysis.report.page.packing import compressed, pack, significant
from musik.analysis.results import MAX_DETAILED, Results
from musik.analysis.rows.series import shared_config
from musik.version import VERSION

MAX_BYTES = 14_000_000
_BROWSER = Path(__file__).parent / "browser"
_SCRIPTS = "common", "charts", "returns", "episodes", "tuning", "map", "trials", "start"
_TEMPLATE_BYTES = 100_000
_LOG_POINTS = 100
_MAX_NOTE = 600


def _listing(trials: pd.DataFrame) -> pd.DataFrame:
    plain = ["trial_id", "series", "horizon", "seed", "episodes", "episodes_used", "outcome"]
    rounded = ["mean_return", "return_low", "return_high", "optimal_return", "policy_value"]
    rounded += ["success_rate", "state_purity"]
    note = trials["error"].fillna(trials["diagnosis"]).astype("string")
    return trials[
        [*plain, "method", "reached", "states_visited", "env_steps", "steps"]
    ].assign(
        notes=trials["notes"],
        student=trials["return_std"].isna(),  # Earlier releases stored none.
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


def _points(curves: pd.DataFrame, trials: pd.DataFrame, x: str) -> pd.DataFrame:
    rows = _numbered(curves, trials, "episodes_used")
    returns = {"mean": "mean_return", "low": "return_low", "high": "return_high"}
    rounded = {name: significant(rows[column], 3) for name, column in returns.items()}
    return rows[["trial"]].assign(x=rows[USED[x]], **rounded)


def _logs(metrics: pd.DataFrame, trials: pd.DataFrame, x: str) -> pd.DataFrame:
    """Each name's points, thinned evenly up to its last."""
    rows = _numbered(metrics, trials)
    own = rows.groupby(["trial", "name"])
    rows = rows[
        own.cumcount(ascending=False) % -(-own["trial"].transform("size") // _LOG_POINTS) == 0
    ]
    along = rows["episodes" if x == "episodes" else "env_steps"]
    return rows[["trial", "name"]].assign(x=along, value=significant(rows["value"], 3))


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


def _means(points: pd.DataFrame, *names: str) -> pd.DataFrame:
    figures = "mean_return", "low", "high", "finished_return"
    fine = {name: significant(points[name], 7) for name in figures}
    return points[[*names, "method", "seeds", "x", "failed"]].assign(**fine)


def _against(contents: Contents, style: Style) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The points of the chart against a column, and what else it is drawn from."""
    points, names, scale = placed(contents.against, style.scale)
    first = points.drop_duplicates("line").set_index("line")["method"]
    points = points[points["line"].isin(list(line_looks(points, style.looks)))]
    points = _means(points, "panel", "line").assign(method=points["line"].map(first))
    return points, {"title": style.title(contents.column or ""), "names": names, "scale": scale}


def _tables(results: Results, contents: Contents, compared: list[str]) -> dict[str, pd.DataFrame]:
    """Those that the page reads whole."""
    found = {
        "problems": contents.problems.reset_index(),
        "learning": _means(contents.learning, "problem"),
        "others": _means(contents.others, "problem", "name"),
        "returns": contents.headline,
        "measures": wording.measures(contents.measures),
        "summary": contents.summary.drop(columns="by_seed"),
        "success": _rounded(contents.success.rename(columns={"episodes": "x"})),
        "chances": _rounded(comparisons.chances(results.trials, compared)),
    }
    if across := contents.aggregates:
        means = across.means.assign(conditions=wording.conditions(across.means))
        profiles = across.profiles.drop(columns="episodes")
        found |= {"means": _rounded(means), "profiles": _rounded(profiles)}
    if len(rows := results.candidates):
        found["searches"] = wording.searches(rows)
        found["candidates"] = rows[["problem", "method", "search", "candidate", "score"]].assign(
            kind=kinds(rows),
            title=rows["criterion"].map(SCORES),
            values=rows["values"].map(json.dumps),
        )
    return found


def _looks(results: Results) -> dict[str, Any]:
    """Each method's place in the palette, and each series' method and its setup's number."""
    shown = {*results.trials["method"], *results.candidates["method"]}
    named = results.trials.drop_duplicates("series").set_index("series").loc[results.series]
    setups = pd.factorize(named["setup"])[0].tolist()
    return {
        "colours": common.colour_order(results.methods, shown),
        "looks": list(zip(named.index, named["method"], setups, strict=True)),
    }


def page(results: Results, contents: Contents, style: Style) -> bytes:
    """The content of ``report.html``."""
    names = list(contents.summary["series"].unique())
    trials = results.trials.sort_values("turn", ignore_index=True)
    graphs, compared = read_graphs(results.stores, trials), names[: common.MAX_SERIES]
    whole, against = _tables(results, contents, compared), None
    read = trials["trial_id"].isin(contents.read)
    whole["trials"] = _listing(trials).assign(picture=graphs.kinds, read=read)
    if contents.column:
        whole["against"], against = _against(contents, style)
    library = get_plotlyjs()
    data = {"plotly": compressed(library.encode())} | {name: pack(whole[name]) for name in whole}
    details = {  # Each with its share of the room that is left.
        "points": (_points(results.curves, trials, contents.x), 0.2),
        "logs": (_logs(contents.metrics, trials, contents.x), 0.2),
        "maps": (graphs.maps, 0.5),
        "moves": (graphs.moves, 0.3),
        "layers": (_layers(contents.layers, trials), 1),
    }
    kept = {}
    for name, (rows, share) in details.items():
        room = MAX_BYTES - _TEMPLATE_BYTES - sum(map(len, data.values()))
        data[name], kept[name] = _fitted(rows, len(trials), share * room)
    kept["layers"] = min(kept["layers"], MAX_DETAILED)

    script = "\n".join((_BROWSER / f"{name}.js").read_text("utf-8") for name in _SCRIPTS)
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_BROWSER), autoescape=True, undefined=jinja2.StrictUndefined
    )
    html = templates.get_template("page.html").render(
        title=" + ".join(dict.fromkeys(s.path.resolve().name for s in results.stores if s))
        or "Trials",
        version=VERSION,
        total=len(trials),
        outcomes=trials["outcome"].value_counts().to_dict(),
        left_out=wording.left_out(results),
        caveats=wording.caveats(results),
        logs_note=wording.logs_note(results, contents.logged) * bool(len(contents.metrics)),
        measured=not contents.measures.empty,
        tuned=not results.candidates.empty,
        no_interval=wording.NO_INTERVAL,
        judged_again="unsettled" in trials,
        goal=results.goal,
        unsettled=wording.unsettled_note(contents.summary),
        footnotes=wording.footnotes(contents.headline),
        across=contents.aggregates and contents.aggregates.note,
        rivals=not whole["chances"].empty,
        data=data,
        facts={
            "series": names,
            "compared": compared,
            "methods": [name for name in results.methods if name in set(contents.finals["method"])],
            **_looks(results),
            "x": style.title(contents.x),
            "scale": style.scale,
            "logged": not contents.metrics.empty,
            "against": against,
            "names": [(name, style.title(name)) for name in contents.others["name"].unique()],
            "returnsFirst": results.returns_first,
            "tables": list(whole),
            "kept": kept,
            "panels": common.MAX_PANELS,
            "palette": common.PALETTE,
            "quality": audits.QUALITY,
            "cost": audits.COST,
            "maxMoves": MAX_MOVES,
        },
        script=script,
        allowed_scripts=f"{_digest(script)} {_digest(library)}",
    )
    return html.encode(errors="replace")

"""``musik report``: the files that it writes."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from musik import parsing
from musik.analysis import tables
from musik.analysis.curves import USED
from musik.analysis.figures import audits, episodes, returns
from musik.analysis.figures.fonts import rendered
from musik.analysis.figures.plots import checked_scale, style_of
from musik.analysis.figures.style import Style
from musik.analysis.figures.tuning import tuning_figure
from musik.analysis.report import latex, paper, wording
from musik.analysis.report.contents import Contents
from musik.analysis.report.page.build import page
from musik.analysis.report.text import report_text
from musik.analysis.results import Results, gather
from musik.analysis.rows import tuning
from musik.analysis.rows.loaders import Folder
from musik.analysis.rows.selection import Pairs
from musik.analysis.tables import Trials
from musik.errors import InputError
from musik.store import outputs

_BY_VERDICT = ["horizon-scaling", "success-rate"]
_BY_RETURN = ["learning-curves", "aggregate"]
_FIGURES = ["final-return", *_BY_VERDICT, *_BY_RETURN, "metrics", "tuning", "audits"]
_SOMETIMES = [f"{name}.{kind}" for name in _FIGURES for kind in ("png", "pdf", "csv")]
_SOMETIMES += ["aggregate-profiles.csv", "aggregate-scores.csv", "measures.csv"]
_AS_MEASURE = {"mean_return": "mean", "finished_return": "finished_mean"}


def _csv(table: pd.DataFrame) -> bytes:
    def as_text(value: object) -> object:  # A spreadsheet would run these as formulas.
        return f"'{value}" if isinstance(value, str) and value[:1] in tuple("=+-@\t\r") else value

    return table.map(as_text).to_csv(index=False).encode(errors="replace")


def _csv_files(results: Results, contents: Contents) -> dict[str, bytes]:
    x = {"x": "episodes" if contents.x == "episodes" else USED[contents.x]}
    files = {
        "horizon-scaling": contents.scaling,
        "success-rate": results.arranged(tables.success_rates(results.trials)),
        "returns": contents.finals.drop(columns="common"),
        "learning-curves": contents.learning.rename(columns=x),
    }
    if found := contents.aggregates:
        files |= {"aggregate": found.means, "aggregate-profiles": found.profiles}
        files["aggregate-scores"] = found.scores
    if contents.column:
        against = contents.against.drop(columns=contents.column, errors="ignore")
        files["final-return"] = against.rename(columns={"value": contents.column})
    if len(contents.others):
        files["metrics"] = contents.others.rename(columns=x | _AS_MEASURE)
    if len(contents.measures):
        kept = ["problem", "method", "episodes", "measure", "seeds", "failed", "low", "high"]
        files["measures"] = contents.measures[[*kept, *_AS_MEASURE]].rename(columns=_AS_MEASURE)
    if len(results.candidates):
        files["tuning"] = tuning.with_settings(results.candidates)
    return {f"{name}.csv": _csv(table) for name, table in files.items()}


def _drawn(table: pd.DataFrame, style: Style) -> pd.DataFrame:
    return table[table["method"].isin(list(style.looks))]


def _figures(results: Results, contents: Contents, style: Style) -> dict[str, Figure]:
    """Those that have something to show."""
    trials, figures = results.trials, {}
    if contents.column and len(_drawn(contents.against, style)):
        figures["final-return"] = returns.against_figure(contents.against, style, contents.column)
    if _drawn(contents.learning, style)["finished_return"].notna().any():
        learning, problems = contents.learning, contents.problems
        figures["learning-curves"] = returns.curves_figure(learning, problems, style, contents.x)
    if trials["method"][trials["judged"]].isin(list(style.looks)).any():
        figures["horizon-scaling"] = episodes.scaling_figure(trials, contents.scaling, style)
        figures["success-rate"] = episodes.success_figure(trials, contents.success, style)
    if (across := contents.aggregates) and len(_drawn(across.means, style)):
        conditions = wording.conditions(across.means)
        figures["aggregate"] = returns.aggregates_figure(across, conditions, style)
    if len(_drawn(contents.others, style)):
        figures["metrics"] = returns.named_figure(contents.others, style, contents.x)
    if len(results.candidates):
        figures["tuning"] = tuning_figure(results.candidates, style)
    return figures


def _images(
    results: Results, contents: Contents, style: Style
) -> tuple[dict[str, bytes], list[str]]:
    """The files, and the names of the PNGs in order."""
    dpi = 300 if style.columns else 150
    with style.applied():
        files = {
            f"{name}.{kind}": rendered(figure, kind, dpi)
            for name, figure in _figures(results, contents, style).items()
            for kind in ("png", "pdf")
        }
    if audits.has_audits(contents.layers):
        heat_maps = audits.audit_figure(results.trials, contents.layers, results.series)
        files["audits.png"] = rendered(heat_maps, "png", 110)
    order = dict.fromkeys([_FIGURES[0], *_BY_RETURN * results.returns_first, *_FIGURES])
    return files, [f"{name}.png" for name in order if f"{name}.png" in files]


def _references(folders: list[Path]) -> set[str]:
    """The trials that set the scales of the scores, in the first earlier report in ``folders``."""
    for folder in folders:
        if outputs.is_own(file := folder / "aggregate-scores.csv"):
            scores = pd.read_csv(file, dtype={"trial_id": str})
            if "reference" in scores:
                return set(scores["trial_id"][scores["reference"]])
    return set()


def write_report(
    folder: Trials,
    *others: Trials,
    out: Folder | None = None,
    where: Pairs = None,
    rename: Pairs = None,
    order: Iterable[str] | None = None,
    x: str | None = None,
    scale: str | None = None,
    columns: int | None = None,
    target_return: Any = None,
    all_versions: bool = False,
    curves: pd.DataFrame | None = None,
) -> str:
    """Write the page, the figures and the tables of some trials, and return the text.

    Args:
        folder, others: Results folders, or DataFrames with rows of :func:`load_trials`.
        out: Where the files go, which is ``folder`` by default. No other folder is changed.
        where: Keeps the rows that have these values, as in ``{"algorithm": ["ppo", "dqn"]}``.
        rename: New names for algorithms, methods, environments or columns, by their old ones.
        order: The methods or algorithms that come first. It decides their colours too.
        x: ``episodes`` or ``steps`` for the curves, or a column to draw the final return against.
        scale: Of the x axes: ``linear`` or ``log``.
        columns: Sizes the figures for 1 or 2 columns of a paper, and not for a screen.
        target_return: Judges the stored evaluations again, in place of the trials' own verdicts.
            A table gives each problem its own, as in ``{"Taxi-v4": 8, "env.size=8": 0.5}``.
        all_versions: Also shows the rows of earlier versions of a problem or an algorithm, apart.
        curves: Rows of :func:`load_curves`, for a DataFrame that has lost track of its folder.
    """
    scale = checked_scale(scale)
    columns = None if columns is None else parsing.integer("columns", columns, 1, 2)
    if out is None and isinstance(folder, pd.DataFrame):
        raise InputError("out: missing; the report of a DataFrame needs a folder to go to")
    if path := None if out is None else parsing.path("out", out):
        outputs.check(path, ["report.html"])  # At once, as reading a large folder takes a while.
    results = gather(
        [folder, *others],
        curves=curves,
        where=where,
        rename=rename,
        order=order,
        target_return=target_return,
        all_versions=all_versions,
    )
    sources = [store.path for store in results.stores if store]
    path, style = path or sources[0], style_of(results, scale, columns)
    contents = Contents.of(results, _references([path, *sources]), x)
    images, drawn = _images(results, contents, style)
    files = _csv_files(results, contents) | images
    files["tables.tex"] = latex.document(paper.tables(results, contents)).encode()
    files["report.html"] = page(results, contents, style)
    outputs.write(path, files, _SOMETIMES)
    lines = [report_text(results, contents), "", *["Figures:"] * bool(drawn)]
    lines += [f"  {path / name}" for name in drawn]
    if not contents.finals.empty:
        lines.append(f"Tables: {path / 'returns.csv'} and {path / 'tables.tex'}")
    return "\n".join([*lines, f"All of it on one page: {path / 'report.html'}"])

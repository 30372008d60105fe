"""``musik report``: the files that it writes."""

from os import PathLike
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from musik import parsing
from musik.analysis import tables
from musik.analysis.figures import audits, episodes, returns, style
from musik.analysis.figures.style import rendered
from musik.analysis.report import latex, wording
from musik.analysis.report.contents import Contents
from musik.analysis.report.page.build import page
from musik.analysis.report.text import report_text
from musik.analysis.results import Results, gather
from musik.store import outputs

Folder = str | PathLike[str]
_ACROSS = (
    "aggregate.png",
    "aggregate.pdf",
    "aggregate.csv",
    "aggregate-profiles.csv",
    "aggregate-scores.csv",
)
_NOT_JUDGED = (
    "No trial was judged solved or not. Returns are in learning-curves.png, and "
    "musik report --target-return R judges them."
)
_MISSING = {
    "learning-curves": "No trial has a return.",
    "horizon-scaling": _NOT_JUDGED,
    "success-rate": _NOT_JUDGED,
    "audits": "No trial was audited: that needs a problem whose latent dynamics are known.",
}


def _csv(table: pd.DataFrame) -> bytes:
    def as_text(value: object) -> object:  # A spreadsheet would run these as formulas.
        return f"'{value}" if isinstance(value, str) and value[:1] in tuple("=+-@\t\r") else value

    return table.map(as_text).to_csv(index=False).encode(errors="replace")


def _csv_files(results: Results, contents: Contents) -> dict[str, bytes]:
    files = {
        "horizon-scaling": contents.scaling,
        "success-rate": tables.success_rates(results.trials),
        "returns": contents.finals.drop(columns="common"),
        "learning-curves": contents.learning,
    }
    if found := contents.aggregates:
        files |= {"aggregate": found.means, "aggregate-profiles": found.profiles}
        files["aggregate-scores"] = found.scores
    return {f"{name}.csv": _csv(table) for name, table in files.items()}


def _images(results: Results, contents: Contents) -> tuple[dict[str, bytes], list[str]]:
    """The files, and the PNGs that have data, in order. Any other says why it has none."""
    trials, judged = results.trials, not contents.summary.empty
    figures: dict[str, Figure | None] = dict.fromkeys(_MISSING)
    if not contents.learning.empty:
        figures["learning-curves"] = returns.curves_figure(contents.learning, contents.problems)
    if judged:
        figures["horizon-scaling"] = episodes.scaling_figure(trials, contents.scaling)
        figures["success-rate"] = episodes.success_figure(trials)
    if audits.has_audits(results.layers):
        figures["audits"] = audits.audit_figure(trials, results.layers)
    if across := contents.aggregates:
        figures["aggregate"] = returns.aggregates_figure(across, wording.conditions(across.means))
    files: dict[str, bytes] = {}
    for name, figure in figures.items():
        kinds, dpi = (("png",), 110) if name == "audits" else (("png", "pdf"), 150)
        shown = figure or style.notice(_MISSING[name])
        files |= {f"{name}.{kind}": rendered(shown, kind, dpi) for kind in kinds}
    order = [["horizon-scaling", "success-rate"], ["learning-curves", "aggregate"]]
    first, second = order[::-1] if results.returns_first else order
    return files, [f"{name}.png" for name in [*first, *second, "audits"] if figures.get(name)]


def _latex(results: Results, contents: Contents) -> str:
    found = []
    if not contents.headline.empty:
        caption = "Final return: the mean over seeds, with a 95% interval where one holds."
        notes = wording.footnotes(contents.headline)
        found.append(latex.Table(" ".join([caption, *notes]), contents.headline))
    if across := contents.aggregates:
        caption = "Interquartile mean (IQM) across problems, with a 95% interval where one holds."
        found.append(latex.Table(f"{caption} {across.note}", wording.interquartile_means(across)))
    if not (rows := contents.summary).empty:
        caption = (
            f"Episodes to {results.goal}: the median over seeds, with a 95% interval from 6 on. "
            "> is more than the most tried, ≤ is at the fewest tried, and ~ rests on both. "
            "A failed trial counts as unsolved."
        )
        caption += f" {wording.unsettled_note(rows)}"
        heads = {"solved_text": "Solved", "median_text": "Median", "interval_text": "95% interval"}
        heads |= {"worst_text": "Worst", "failed_text": "Failed"}
        rows = rows.assign(H=rows["horizon"].astype(str))[["series", "H", *heads]]
        found.append(latex.Table(caption, rows.rename(columns=heads)))
    return latex.document(found)


def _references(folders: list[Path]) -> set[str]:
    """The trials that set the scales of the scores, in the first earlier report in ``folders``."""
    for folder in folders:
        if outputs.is_own(file := folder / "aggregate-scores.csv"):
            scores = pd.read_csv(file, dtype={"trial_id": str})
            if "reference" in scores:
                return set(scores["trial_id"][scores["reference"]])
    return set()


def write_report(
    folder: Folder,
    *others: Folder,
    out: Folder | None = None,
    target_return: float | None = None,
    all_versions: bool = False,
) -> str:
    """Write the page, the figures and the tables of results folders, and return the text.

    Args:
        out: Where the files go, which is ``folder`` by default. No other folder is changed.
        target_return: Judges the stored evaluations again, in place of the trials' own verdicts.
        all_versions: Also shows the rows of earlier versions of a problem or an algorithm, apart.
    """
    target = None if target_return is None else parsing.number("target_return", target_return)
    path = None if out is None else parsing.path("out", out)
    if path:
        outputs.check(path, ["report.html"])  # At once, as reading a large folder takes a while.
    results = gather([folder, *others], target, bool(all_versions))
    sources = [store.path for store in results.stores]
    path = path or sources[0]
    contents = Contents.of(results, _references([path, *sources]))
    images, drawn = _images(results, contents)
    files = _csv_files(results, contents) | {"tables.tex": _latex(results, contents).encode()}
    outputs.write(path, files | images | {"report.html": page(results, contents)}, _ACROSS)
    lines = [report_text(results, contents), "", *["Figures:"] * bool(drawn)]
    lines += [f"  {path / name}" for name in drawn]
    if not contents.finals.empty:
        lines.append(f"Tables: {path / 'returns.csv'} and {path / 'tables.tex'}")
    return "\n".join([*lines, f"All of it on one page: {path / 'report.html'}"])

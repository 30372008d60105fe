"""The published horizon-scaling figure, drawn from the Parquet files of ``analysis/results``."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from musik import shipped
from musik.analysis import figures, tables, versions
from musik.analysis.figures.style import GREY
from musik.analysis.series import describe_trials, label_series
from musik.analysis.slopes import fit_slope
from musik.errors import InputError
from musik.store.files import atomic
from musik.store.folder import Store


class Panel(NamedTuple):
    """The trials of one preset on one problem. Its name ends the names of its curves."""

    title: str
    preset: str
    env: str


_PANELS = {
    "paper": Panel("Published recipes", "paper", "comblock"),
    "tuned": Panel("Tuned recipes", "tuned", "comblock"),
    "distractors": Panel("Tuned, with 16 distractor bits", "tuned", "comblock-distractors"),
}
# Where MusIK and HOMER tie, dashes and a smaller dot let both be seen.
_LOOKS = {
    "musik-comp": ("MusIK", figures.PALETTE[0], "-", 7),
    "homer": ("HOMER", figures.PALETTE[1], "--", 3.5),
    "briee": ("BRIEE", figures.PALETTE[2], "-", 5),
}
CURVES = {
    "musik-comp-paper": ("paper", "paper-short", "paper-more-planning"),
    "homer-paper": ("homer-paper",),
    "briee-paper": ("briee-paper",),
    "musik-comp-tuned": ("tuned",),
    "homer-tuned": ("homer",),
    "briee-tuned": ("briee",),
    "musik-comp-distractors": ("distractors",),
    "homer-distractors": ("homer-distractors",),
    "briee-distractors": ("briee-distractors",),
}
"""The ready specs that measure each curve, by its file's name. One without a file is not drawn."""
_FLOOR = 9  # Episodes for each layer: its two good states take 4.5 wrong guesses each, on average.
_HEADROOM = 12  # The axis ends this many times above the highest point, which clears the legends.


class Measured(NamedTuple):
    """A curve's rows of ``trials`` and, if its algorithm is iterative, of ``curves``."""

    trials: pd.DataFrame
    curves: pd.DataFrame | None


def _files(name: str) -> tuple[Path, Path]:
    results = shipped.folder("analysis/results")
    return results / f"{name}.parquet", results / f"{name}.curves.parquet"


def load() -> dict[str, Measured]:
    """The published curves."""
    files = {name: _files(name) for name in CURVES}
    return {
        name: Measured(
            pd.read_parquet(trials), pd.read_parquet(curves) if curves.exists() else None
        )
        for name, (trials, curves) in files.items()
        if trials.exists()
    }


def publish(measured: dict[str, Measured]) -> None:
    """Make these the published curves."""
    for name, both in measured.items():
        for rows, path in zip(both, _files(name), strict=True):
            if rows is None:
                path.unlink(missing_ok=True)
                continue
            with atomic(path) as file:
                rows.to_parquet(file, index=False, compression="zstd")


def _name(trial: pd.Series) -> str:
    kind = trial["preset"], trial["env"]
    panel = next((name for name, each in _PANELS.items() if kind == (each.preset, each.env)), None)
    return f"{trial['algorithm']}-{panel or '-'.join(kind)}"


def _recipe(config: str) -> str:
    """Without the precision of the arithmetic, which may differ along a curve."""
    parsed = json.loads(config)
    parsed["settings"].pop("precision", None)
    return json.dumps(parsed)


def measured_in(folder: Path) -> dict[str, Measured]:
    """A folder's newest versions by curve. What is not exactly one of the curves is refused."""
    trials = tables.load_trials(folder).sort_values(["horizon", "seed", "episodes"])
    if trials.empty:
        raise InputError(f"{folder} has no finished trials yet")
    trials = trials.loc[describe_trials(trials, versions.times(Store(folder), trials), False).index]
    curves, measured = tables.iterative(tables.load_curves(folder)), {}
    for name, rows in trials.groupby(trials.apply(_name, axis=1)):
        recipes = rows.assign(config=rows["config"].map(_recipe))
        pooled = label_series(recipes, by_planning=False).nunique() > 1
        altered = any(json.loads(config).get("env_args") for config in rows["config"])
        if name not in CURVES or pooled or altered:
            raise InputError(
                f"{folder} has {name} trials that are not a published curve's; use another folder"
            )
        own = curves[curves["trial_id"].isin(rows["trial_id"])]
        measured[name] = Measured(rows, own if len(own) else None)
    return measured


def summary(measured: dict[str, Measured]) -> pd.DataFrame:
    """Episodes-to-optimal, with each curve's name as its series, and its slope on all its rows."""
    parts = []
    for name in filter(measured.__contains__, CURVES):
        trials, curves = measured[name].trials.assign(series=name), measured[name].curves
        fit = fit_slope(tables.seed_results(trials, curves))
        slope = np.round([fit.slope, fit.low, fit.high], 3) if fit else np.full(3, np.nan)
        columns = dict(zip(("slope", "slope_low", "slope_high"), slope, strict=True))
        parts.append(tables.episodes_to_optimal(trials, curves).assign(**columns))
    return pd.concat(parts, ignore_index=True)


def _label(name: str, rows: pd.DataFrame) -> str:
    if not rows["solved"].any():
        return f"{name}: no seed solved"
    row = rows.iloc[0]
    slope = f" {row['slope']:.2f}" * pd.notna(row["slope"])
    interval = f" ({row['slope_low']:.2f}–{row['slope_high']:.2f})" * pd.notna(row["slope_low"])
    return name + slope + interval


def _draw_panel(ax: Axes, table: pd.DataFrame, panel: str) -> None:
    figures.quiet(ax).set(xlabel="Horizon H")
    ax.set_title(_PANELS[panel].title, fontsize=11, loc="left")
    lines = [
        figures.draw_median(ax, rows, colour, _label(name, rows), dashes, dot)
        for algorithm, (name, colour, dashes, dot) in _LOOKS.items()
        if len(rows := table[table["series"] == f"{algorithm}-{panel}"])
    ]
    ends = np.array([table["horizon"].min(), table["horizon"].max()])
    ax.plot(ends, _FLOOR * ends, ":", color=GREY, lw=1.2)
    ax.text(ends[1], _FLOOR * ends[1] / 4, f"floor of {_FLOOR}·H", color=GREY, ha="right", va="top")
    ax.legend(
        handles=lines,
        title="Slope" + " (95% interval)" * bool(table["slope_low"].notna().any()),
        alignment="left",
        loc="upper left",
        frameon=False,
        borderaxespad=0.1,
    )


def draw(table: pd.DataFrame) -> Figure:
    """From a :func:`summary`, each panel that has a curve."""
    figure = Figure(figsize=(10, 5.2), layout="constrained")
    table = table[table["seeds"] > 0]
    panels = [name for name in _PANELS if table["series"].str.endswith(f"-{name}").any()]
    axes = figure.subplots(1, max(len(panels), 1), sharex=True, sharey=True, squeeze=False)[0]
    for ax, panel in zip(axes, panels, strict=False):
        _draw_panel(ax, table, panel)
    axes[0].set_ylabel(f"{figures.EPISODES}, on CombLock")
    if len(table):
        figures.scaling_axes(axes[0], table["horizon"])
        axes[0].set_ylim(top=_HEADROOM * table["median"].max())
    entries = figures.key(table)
    figure.legend(
        handles=entries,
        loc="outside lower center",
        ncols=min(len(entries), 3),
        frameon=False,
        columnspacing=1.2,
        handletextpad=0.4,
    )
    return figure


def figure_files(stem: str, fresh: dict[str, Measured]) -> dict[str, bytes]:
    """The PNG, PDF and CSV, with ``fresh`` curves in place of the published ones."""
    if not (measured := load() | fresh):
        raise InputError(f"there are no published curves in {shipped.folder('analysis/results')}")
    figure = draw(table := summary(measured))
    images = {f"{stem}.{kind}": figures.rendered(figure, kind) for kind in ("png", "pdf")}
    return images | {f"{stem}.csv": table.to_csv(index=False).encode()}

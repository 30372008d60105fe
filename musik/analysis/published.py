"""The published horizon-scaling figure, drawn from the Parquet files of ``analysis/results``."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

import musik
from musik import shipped
from musik.analysis import tables
from musik.analysis.figures.fonts import rendered
from musik.analysis.rows import versions
from musik.analysis.rows.series import describe_trials, label_series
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
_NAMES = {"musik-comp": "MusIK", "homer": "HOMER", "briee": "BRIEE"}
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
    trials = Store.open(folder).frame("trials").sort_values(["horizon", "seed", "episodes"])
    if trials.empty:
        raise InputError(f"{folder} has no finished trials yet")
    trials = trials.loc[describe_trials(trials, versions.times(Store(folder), trials), False).index]
    curves, measured = tables.iterative(Store(folder).frame("curves")), {}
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


def draw(measured: dict[str, Measured]) -> Figure:
    """Each panel that has a curve. It uses only what any user has."""
    panels = {
        name: [f"{a}-{name}" for a in _NAMES if f"{a}-{name}" in measured] for name in _PANELS
    }
    panels = {name: curves for name, curves in panels.items() if curves}
    figure, key = Figure(figsize=(10, 5.2), layout="constrained"), dict[str, Artist]()
    axes = figure.subplots(1, len(panels), sharex=True, sharey=True, squeeze=False)[0]
    for ax, (panel, names) in zip(axes, panels.items(), strict=True):
        trials = pd.concat(measured[name].trials for name in names)
        trials = trials.drop(columns=versions.LABELS, errors="ignore")  # Releases may differ.
        points = [own for name in names if (own := measured[name].curves) is not None]
        drawn = [algorithm for algorithm in _NAMES if algorithm in set(trials["algorithm"])]
        musik.plot_horizon_scaling(
            trials.assign(method=trials["algorithm"]),  # Whatever its precision and planning.
            curves=pd.concat(points) if points else None,
            ax=ax,
            rename={algorithm: _NAMES[algorithm] for algorithm in drawn},
            order=drawn,
            slopes=True,
        )
        handles, labels = ax.get_legend_handles_labels()
        ax.legend(handles=handles[: len(drawn)], loc="upper left", frameon=False, borderaxespad=0.1)
        key |= dict(zip(labels[len(drawn) :], handles[len(drawn) :], strict=True))
        ax.set_title(_PANELS[panel].title, fontsize=11, loc="left")
        ax.label_outer()
    every = pd.concat(own.trials for own in measured.values())
    ticks = np.unique(every["horizon"])
    for ax in axes:
        ax.plot(ticks, _FLOOR * ticks, ":", color="grey", lw=1.2)
        below = ticks[-1], _FLOOR * ticks[-1] / 4
        ax.text(*below, f"floor of {_FLOOR}·H", color="grey", ha="right", va="top")
    axes[0].set_xticks(ticks, map(str, ticks))
    axes[0].set(
        xlim=(ticks[0] / 1.2, ticks[-1] * 1.2), ylabel="Episodes to an optimal policy, on CombLock"
    )
    axes[0].set_ylim(_FLOOR * ticks[0] / 2, _HEADROOM * every["episodes"].max())
    axes[0].yaxis.set_major_locator(LogLocator())
    figure.legend(handles=list(key.values()), loc="outside lower center", ncols=3, frameon=False)
    return figure


def figure_files(stem: str, fresh: dict[str, Measured]) -> dict[str, bytes]:
    """The PNG, PDF and CSV, with ``fresh`` curves in place of the published ones."""
    if not (measured := load() | fresh):
        raise InputError(f"there are no published curves in {shipped.folder('analysis/results')}")
    figure, table = draw(measured), summary(measured)
    images = {f"{stem}.{kind}": rendered(figure, kind) for kind in ("png", "pdf")}
    return images | {f"{stem}.csv": table.to_csv(index=False).encode()}

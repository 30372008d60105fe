"""Draw the published horizon-scaling figure from the Parquet files in analysis/results.

Given a results folder, its curves take the place of the published ones and the figure goes into
that folder. With --publish they replace the published files too.
"""

import argparse
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import musik
from musik.analysis import figures
from musik.analysis.report import save_figure

HERE = Path(__file__).resolve().parent
RESULTS = HERE / "results"

# By file name, in the order of their colours.
CURVES = {
    "musik-comp-tuned": "MusIK, tuned preset (most tuning)",
    "musik-comp-paper": "MusIK, paper preset (no tuning; tried only at the paper's budgets)",
    "homer-tuned": "HOMER (some tuning)",
    "homer-tuned-clustering": "HOMER with MusIK's clustering proposals",
    "briee-tuned": "BRIEE (some tuning)",
}
# Exploration plus planning episodes, as the authors' code states them.
REPORTED = {25: 73_000, 50: 320_000, 100: 1_210_000}
FLOOR_PER_LAYER = 9  # Two good states, each with 4.5 wrong guesses on average.


def curve_of(trial: pd.Series) -> str:
    """The key in :data:`CURVES` of a row of trials."""
    borrowed = (
        trial["algorithm"] == "homer" and json.loads(trial["config"])["settings"]["clustering"]
    )
    return f"{trial['algorithm']}-{trial['preset']}{'-clustering' * borrowed}"


def curves_in(folder: Path) -> dict[str, pd.DataFrame]:
    """A folder's trials by curve. Anything that is not exactly one of the curves is refused."""
    trials = musik.load_trials(folder).sort_values(["horizon", "seed", "episodes"])
    if trials.empty:
        raise musik.InputError(f"{folder} has no finished trials yet")
    curves = dict(list(trials.groupby(trials.apply(curve_of, axis=1))))
    for name, rows in curves.items():
        pooled = musik.episodes_to_optimal(rows)["series"].nunique() > 1
        if name not in CURVES or pooled or set(rows["env"]) != {"comblock"}:
            raise musik.InputError(f"{folder} has {name} trials that are not a published curve's")
    return curves


def draw(trials: pd.DataFrame) -> Figure:
    """The measured curves, the authors' budgets and the floor."""
    figure = Figure(figsize=(7, 5.4))
    ax = figure.add_subplot()
    ends = np.array([trials["horizon"].min(), trials["horizon"].max()])
    ax.plot(ends, FLOOR_PER_LAYER * ends, "--", color="black", lw=1, label="floor: 9·H")
    reported = "authors' budgets (reported, not measured)"
    ax.plot(*zip(*REPORTED.items(), strict=True), "x", color="black", label=reported, zorder=5)
    figures.plot_horizon_scaling(trials, ax)
    ax.set_title("CombLock: all episodes, exploration and planning", fontsize=11)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="the --out of a sweep")
    parser.add_argument("--publish", action="store_true", help="replace the published curves")
    options = parser.parse_args()

    fresh = curves_in(options.folder) if options.folder else {}
    for name, rows in fresh.items() if options.publish else ():
        rows.to_parquet(RESULTS / f"{name}.parquet", index=False, compression="zstd")
    curves = {file.stem: pd.read_parquet(file) for file in RESULTS.glob("*.parquet")} | fresh
    trials = pd.concat(
        [curves[name].assign(series=label) for name, label in CURVES.items() if name in curves],
        ignore_index=True,
    )
    preview = options.folder and not options.publish
    stem = options.folder / "comparison" if preview else HERE / "horizon-scaling"
    save_figure(draw(trials), stem)
    musik.episodes_to_optimal(trials).to_csv(stem.with_suffix(".csv"), index=False)
    print(f"The figure with every curve: {stem.with_suffix('.png')}")


if __name__ == "__main__":
    try:
        main()
    except musik.MusikError as error:
        sys.exit(f"error: {error}")

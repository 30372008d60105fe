"""``musik report``: the tables as text and CSV, and the figures."""

import warnings
from os import PathLike
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure, SubFigure

from musik.analysis import figures, tables
from musik.errors import InputError
from musik.store.files import atomic
from musik.store.folder import Store

_NOT_MONOTONE = (
    "Each seed's figure is the smallest budget at which it was solved. Success need not be\n"
    "monotone in the budget: * marks a seed that was unsolved at a larger one. A search stops at\n"
    "the first boundary it finds, so a smaller budget that it did not try may also work."
)


def format_count(value: float, lower_bound: bool) -> str:
    """Episodes as text, with > before a lower bound."""
    return "-" if pd.isna(value) else f"{'>' * lower_bound}{value:,.0f}"


def _seed(row: pd.Series) -> str:
    if pd.isna(row["episodes"]):
        return f"{row['seed']}: {'failed' if row['failed'] else '-'}"
    unsolved = row["episodes"] == float("inf")
    needed = format_count(row["largest_tried"] if unsolved else row["episodes"], unsolved)
    return f"{row['seed']}: {needed}{'' if row['monotone'] else '*'}"


def _per_seed(trials: pd.DataFrame) -> list[str]:
    """Each seed's point as text, for each row of the summary."""
    groups = tables.seed_results(trials).groupby(["series", "horizon"])
    return ["  ".join(_seed(row) for _, row in part.iterrows()) for _, part in groups]


def _text(table: pd.DataFrame, trials: pd.DataFrame) -> list[str]:
    lines = ["Episodes to an optimal policy (> means more than the largest budget tried)"]
    for name, rows in table.groupby("series"):
        lines += ["", name, f"{'horizon':>8} {'solved':>7} {'median':>11} {'worst':>11}  by seed"]
        for row in rows.itertuples():
            median = format_count(row.median, row.median_is_lower_bound)
            worst = format_count(row.worst, row.worst_is_lower_bound)
            solved = f"{row.solved}/{row.seeds}"
            seeds = row.by_seed if len(row.by_seed) < 200 else "(in the CSV file)"
            lines.append(f"{row.horizon:>8} {solved:>7} {median:>11} {worst:>11}  {seeds}")
    lines += ["", _NOT_MONOTONE]
    if failed := trials["failed"].sum():
        lines.append(
            f"{failed} failed trials count as neither solved nor unsolved; see musik status."
        )
    unjudged = trials[~trials["failed"] & ~trials["judged"]]
    for (name, horizon, episodes), part in unjudged.groupby(["series", "horizon", "episodes"]):
        earned = part["mean_return"].mean()
        verdict = (
            "reward-free"
            if pd.isna(earned)
            else f"mean return {earned:.4g}, with no optimum or --target-return to judge it by"
        )
        lines.append(f"{name}, horizon {horizon}, {episodes:,} episodes: {verdict}")
    return lines


def save_figure(
    figure: Figure | SubFigure, stem: Path, formats: tuple[str, ...] = ("png", "pdf")
) -> None:
    """Write ``stem`` in each format. No date goes in, so the same data gives the same bytes."""
    assert isinstance(figure, Figure)
    for kind in formats:
        with atomic(stem.with_suffix(f".{kind}")) as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            metadata = {"CreationDate": None} if kind == "pdf" else None
            figure.savefig(file, format=kind, dpi=150, bbox_inches="tight", metadata=metadata)


def _save_csv(table: pd.DataFrame, path: Path) -> None:
    def as_text(value: object) -> object:  # A spreadsheet would run these as formulas.
        return f"'{value}" if isinstance(value, str) and value[:1] in tuple("=+-@\t\r") else value

    with atomic(path) as file:
        file.write(table.map(as_text).to_csv(index=False).encode())


def write_report(folder: str | PathLike[str]) -> str:
    """Write the figures and CSV files into a results folder, and return the report's text."""
    store = Store.open(folder)
    trials = tables.labelled(folder).sort_values("series")
    if trials.empty:
        raise InputError(f"{store.path} has no finished trials yet")
    table = tables.episodes_to_optimal(trials).assign(by_seed=_per_seed(trials))
    _save_csv(table, store.path / "horizon-scaling.csv")
    _save_csv(tables.success_rates(trials), store.path / "success-rate.csv")
    save_figure(figures.plot_horizon_scaling(trials).figure, store.path / "horizon-scaling")
    save_figure(figures.success_figure(trials), store.path / "success-rate")
    save_figure(
        figures.audit_figure(trials, tables.load_layers(folder)), store.path / "audits", ("png",)
    )

    lines = _text(table, trials)
    if pending := set((store.read_json("plan.json") or {}).get("trials", [])) - set(
        trials["trial_id"]
    ):
        lines.append(f"The sweep is unfinished: {len(pending):,} trials have no result yet.")
    names = "horizon-scaling.png", "success-rate.png", "audits.png"
    return "\n".join([*lines, "", "Figures:", *(f"  {store.path / name}" for name in names)])

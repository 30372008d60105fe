"""Publish trials of the suite, and from them write suite.toml and docs/baselines.md's tables.

A cell is one algorithm on one case. It is published only when the folder has all its trials, and
then takes the place of what was published for it. Other cells are kept.
"""

import argparse
import json
import re
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

import musik
from musik.store.files import atomic
from musik.sweep.api import sweep_spec
from musik.sweep.expansion.expand import expand
from musik.sweep.specs.spec_file import read_spec

ROOT = Path(__file__).resolve().parent.parent
RESULTS, SWEEPS, PAGE = ROOT / "analysis/results/suite", ROOT / "sweeps", ROOT / "docs/baselines.md"
OURS, SEEDS = "musik-online", "1-3"
TEN_TIMES = "-x10"
TOO_DEAR_FOR_TEN_TIMES = ("taxi", "deep-sea-50", "door-key", "maze", "courier")
LARGER = {"deep-sea-50": {"name": "deep-sea-100", "horizons": 100}}
"""Cases that are too dear for a search, by the smaller one whose winning settings they take."""
CELL = ["spec", "case", "algorithm"]
Table = dict[str, Any]


def spec_of(name: str) -> Table:
    return read_spec(SWEEPS / f"{name}.toml")


def published(spec: str, case: str, algorithm: str) -> pd.DataFrame:
    """A cell's trials. ``value`` is the audited return where there is one, or else the mean."""
    rows = pd.read_parquet(RESULTS / "trials.parquet")
    rows = rows[(rows[CELL] == [spec, case, algorithm]).all(axis=1)]
    return rows.assign(value=rows["policy_value"].fillna(rows["mean_return"]))


def searched(algorithm: str) -> list[str]:
    """The settings that the search varies."""
    given = spec_of("suite-search")["set"]
    return [key for key, value in (given | given[algorithm]).items() if isinstance(value, list)]


def searched_on(case: str) -> str:
    """The case of the search that decides a case's settings."""
    smaller = (name for name, larger in LARGER.items() if larger["name"] == case)
    return next(smaller, case.removesuffix(TEN_TIMES))


def chosen(case: str, algorithm: str) -> Table | None:
    """The settings with the best mean return in the search. A tie goes to the first in the spec."""
    rows, keys = published("suite-search", case, algorithm), searched(algorithm)
    if rows.empty:
        return None
    tried = [tuple(json.loads(text)["settings"][key] for key in keys) for text in rows["config"]]
    means = rows["value"].groupby(pd.Series(tried, rows.index), sort=False).mean()
    return dict(zip(keys, means.round(6).idxmax(), strict=True))


def _finished_cells(name: str, trials: pd.DataFrame) -> Iterator[pd.DataFrame]:
    spec, finished = spec_of(name), trials[trials["status"] == "ok"].set_index("trial_id")
    problems = set(zip(trials["env"], trials["horizon"], trials["episodes"], strict=True))
    for case in spec["case"]:
        if (case["env"], case["horizons"], case["episodes"]) not in problems:
            continue
        planned = expand(sweep_spec(spec, {"only": case["name"]}))
        for algorithm in dict.fromkeys(trial.algorithm for trial in planned):
            ids = [trial.id for trial in planned if trial.algorithm == algorithm]
            missing, cell = len(set(ids) - set(finished.index)), f"{case['name']}, {algorithm}"
            tuned = name == "suite" and algorithm != OURS
            if missing == len(ids):
                continue
            if missing:
                print(f"{name}: {cell} is left out, as it lacks {missing} of {len(ids)} trials")
            elif tuned and not chosen(searched_on(case["name"]), algorithm):
                print(f"{name}: {cell} is left out, as its search is not published")
            else:
                yield finished.loc[ids].reset_index().assign(spec=name, case=case["name"])


def _store(name: str, new: pd.DataFrame, cells: pd.DataFrame) -> None:
    path = RESULTS / f"{name}.parquet"
    if path.exists():
        old = pd.read_parquet(path)
        replaced = pd.MultiIndex.from_frame(old[CELL]).isin(pd.MultiIndex.from_frame(cells[CELL]))
        new = pd.concat([old[~replaced], new])
    new.attrs = {}  # They name the folder that the rows came from.
    with atomic(path) as file:
        new.sort_values(CELL, kind="stable").to_parquet(file, index=False, compression="zstd")


def publish(folder: Path, name: str) -> None:
    """Add the cells of the spec ``name`` that ``folder`` has, with their learning curves."""
    if cells := list(_finished_cells(name, musik.load_trials(folder))):
        rows = pd.concat(cells)
        curves = rows[["trial_id", "spec", "case"]].merge(musik.load_curves(folder))
        _store("trials", rows, rows)
        _store("curves", curves, rows)


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(_keys(value))} }}"
    return json.dumps(value)


def _keys(table: Table) -> list[str]:
    return [f"{key} = {_toml(value)}" for key, value in table.items()]


def _fixed(settings: Table) -> Table:
    kept = {key: value for key, value in settings.items() if not isinstance(value, list)}
    return {key: _fixed(x) if isinstance(x, dict) else x for key, x in kept.items()}


def suite_spec() -> str:
    """Each problem of the search with the settings that won, and again at ten times the budget."""
    search = spec_of("suite-search")
    baselines, fixed = search["algorithms"], _fixed(search["set"])
    common = {key: value for key, value in fixed.items() if key not in baselines}
    lines = [
        "# musik-online beside the baselines: see docs/baselines.md. It needs both extras.",
        "# analysis/suite.py writes this file from suite-search.toml and its results.",
        *_keys({"algorithms": [OURS, *baselines], "seeds": SEEDS}),
        "",
        "[set]",
        *_keys({name: common | fixed[name] for name in baselines}),
    ]
    for case in search["case"]:
        name, own, cases = case["name"], case.pop("set", {}), [case]
        case.pop("seeds", None)
        if name in LARGER:
            cases.append(case | LARGER[name])
        if name not in TOO_DEAR_FOR_TEN_TIMES:
            longer = {"name": name + TEN_TIMES, "episodes": 10 * case["episodes"]}
            cases.append(case | longer | {"algorithms": baselines})
        best = {algorithm: chosen(name, algorithm) for algorithm in baselines}
        given = {f"set.{key}": own.get(key, {}) | (best[key] or {}) for key in baselines}
        settings = _keys({key: table for key, table in given.items() if table})
        if waiting := [key for key in baselines if not best[key]]:
            settings.append(
                f"# Not searched yet, so partly at their defaults: {', '.join(waiting)}"
            )
        for each in cases:
            lines += ["", "[[case]]", *_keys(each), *settings]
    return "\n".join(lines) + "\n"


def _number(value: float) -> str:
    return f"{round(value, 3) + 0:,.{3 if abs(value) < 1 else 2}f}".replace("-", "−")


def _spread(values: pd.Series, show: Any = _number) -> str:
    low, middle, high = map(show, values.quantile([0, 0.5, 1]))
    return middle + f" ({low} to {high})" * (low != high)


def _markdown(head: list[str], rows: Iterable[list[Any]], names: int = 1) -> str:
    rule = "|" + "---|" * names + "--:|" * (len(head) - names)
    lines = [f"| {' | '.join(map(str, row))} |" for row in [head, *rows]]
    return "\n".join([lines[0], rule, *lines[1:]])


def comparison() -> str:
    """The suite's table, what it lacks, and where a baseline's median is above ours."""
    spec, rows, unmeasured, ahead = spec_of("suite"), [], [], []
    for case in spec["case"]:
        name = case["name"]
        cells = {each: published("suite", name, each) for each in spec["algorithms"]}
        if all(cell.empty for cell in cells.values()):
            unmeasured.append(f"`{name}`")
            continue
        ours = published("suite", name.removesuffix(TEN_TIMES), OURS)["value"].median()
        rows.append([f"`{name}`", case["horizons"], f"{case['episodes']:,}"])
        for algorithm, cell in cells.items():
            if cell.empty:
                rows[-1].append("not measured" * (algorithm in case.get("algorithms", cells)))
                continue
            text = f"{_spread(cell['value'])}, {cell['solved'].sum()}/{len(cell)}"
            beats = round(cell["value"].median(), 3) > round(ours, 3)
            rows[-1].append(f"**{text}**" if beats else text)
            ahead += [f"`{algorithm}` on `{name}`"] * bool(beats)
    head = ["Case", "H", "Episodes", *(f"`{name}`" for name in spec["algorithms"])]
    notes = [f"A baseline's median is above ours, in bold: {', '.join(ahead) or 'nowhere so far'}."]
    notes += [f"**Not measured yet:** {', '.join(unmeasured)}."] * bool(unmeasured)
    return "\n\n".join([_markdown(head, rows), *notes])


def winners() -> str:
    """What the search chose, where it has run."""
    search = spec_of("suite-search")
    baselines, rows = search["algorithms"], []
    for name in (case["name"] for case in search["case"]):
        if any(best := [chosen(name, algorithm) for algorithm in baselines]):
            shown = (", ".join(map(str, b.values())) if b else "not searched" for b in best)
            rows.append([f"`{name}`", *shown])
    head = [f"`{name}`: {', '.join(f'`{key}`' for key in searched(name))}" for name in baselines]
    return _markdown(["Case", *head], rows)


def soundness() -> str:
    """How far each baseline got on a problem where its result is known."""
    rows = []
    for case in spec_of("soundness")["case"]:
        for algorithm in case["algorithms"]:
            cell, figures = published("soundness", case["name"], algorithm), ["not measured"] * 4
            if len(cell):
                figures = [f"{cell['solved'].sum()}/{len(cell)}", _spread(cell["value"])]
                figures += [
                    _spread(cell[key], "{:,.0f}".format) for key in ("episodes_used", "env_steps")
                ]
            rows.append([f"`{case['name']}`", f"`{algorithm}`", *figures])
    return _markdown(["Case", "Algorithm", "Solved", "Return", "Episodes", "Steps"], rows, names=2)


def page() -> str:
    """The docs' page, with each table drawn afresh between its two marks."""
    text = PAGE.read_text()
    for table in (comparison, winners, soundness):
        start, end = f"<!-- {table.__name__}: analysis/suite.py draws this -->", "<!-- end -->"
        before, _, after = re.split(f"{re.escape(start)}(.*?){end}", text, flags=re.DOTALL)
        text = f"{before}{start}\n{table()}\n{end}{after}"
    return text


def update(folder: Path | None) -> None:
    """The search comes first, since it decides which trials belong to the suite."""
    for name in ("soundness", "suite-search") if folder else ():
        publish(folder, name)
    (SWEEPS / "suite.toml").write_text(suite_spec())
    if folder:
        publish(folder, "suite")
    PAGE.write_text(page())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="the --out of the sweeps")
    try:
        update(parser.parse_args().folder)
    except musik.MusikError as error:
        sys.exit(f"error: {error}")

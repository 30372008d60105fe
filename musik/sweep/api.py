"""Running a trial or a sweep, for the command line and for Python alike."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow.compute as pc

from musik import imports, parsing, redaction, signals
from musik.envs.builtin import MAX_HORIZON
from musik.envs.outside import arguments
from musik.errors import InputError, unknown
from musik.store.folder import Store
from musik.store.policies import read_cover
from musik.store.schema import Row
from musik.sweep.agenda import Agenda
from musik.sweep.driver import agenda_for, drive
from musik.sweep.examiner import Examiner
from musik.sweep.expansion.expand import expand
from musik.sweep.expansion.survey import keeping_traceback
from musik.sweep.specs import cases
from musik.sweep.specs.cases import Written, merge
from musik.sweep.specs.options import OPTIONS
from musik.sweep.specs.spec import MAX_SEED, Spec, parse_case, parse_execution, require
from musik.sweep.specs.spec_file import read_spec
from musik.sweep.trial import Trial
from musik.sweep.versions.history import History
from musik.sweep.watching.listener import OutputListener
from musik.usercode.snapshot import CodeSnapshot

if TYPE_CHECKING:
    import pandas as pd


def _with_cover(written: Written) -> Written:
    """On a saved cover, what is not given is as it was when the cover was learned."""
    if "cover" in (values := written.values):
        trusted = parsing.boolean("trust", values.get("trust", False))
        config = read_cover(parsing.path("cover", values["cover"]), trust=trusted).config
        learned = {key: config[key] for key in ("preset", "states")}
        learned |= {f"{key}s": config[key] for key in ("horizon", "seed", "algorithm")}
        if "decoder" in config["settings"]:
            learned["set"] = {"decoder": config["settings"]["decoder"]}
        if not {"env", "envs"} & values.keys():
            tuples = config.get("tuple_args", ())
            given = values.get("env_args", {})
            args = {k: v for k, v in config["env_args"].items() if k not in given}
            learned["env"] = config["env"]
            learned["env_args"] = {k: arguments.restored(v, k in tuples) for k, v in args.items()}
            learned["action_mask"] = "action_mask" in config or None
            learned["max_copies"] = config.get("max_copies")
        inherited = cases.keys_of(learned) - cases.keys_of(values)
        return Written(merge(learned, values), written.owners, frozenset(inherited))
    return written


def _spec(
    written: Mapping[str, Any], flags: Mapping[str, Any], default_backend: str, *required: str
) -> Spec:
    imports.stop_if_loading()
    layers = merge(written), merge(flags)
    whole, parsed, named = merge(*layers), [], dict[int, str]()
    for label, given in cases.split(*layers).items():
        if label and "out" in required:  # No case is at fault if it is missing.
            require(whole, "out")
        with cases.naming(label):
            require((given := _with_cover(given)).values, *required)
            parsed.append(parse_case(given, label, named))
    return Spec(parsed, parse_execution(whole, default_backend))


def sweep_spec(
    spec: str | PathLike[str] | Mapping[str, Any] | None, options: Mapping[str, Any], *required: str
) -> Spec:
    """A spec file or table, overridden by ``options``. It needs a grid, and ``required``."""
    written = spec if isinstance(spec, Mapping) else read_spec(spec) if spec is not None else {}
    return _spec(written, options, "ray", "horizons", "episodes", *required)


@contextlib.contextmanager
def _expanded(
    spec: Spec, out: Path | None, kept: CodeSnapshot | None = None
) -> Iterator[tuple[list[Trial], Examiner]]:
    """If the user's code fails in a check, its traceback is kept in ``out``."""
    with Examiner(spec, OutputListener(None, shown=True).warned, kept) as examiner:
        with keeping_traceback(out):
            trials = expand(spec, examiner)
        secrets = {each for trial in trials for each in trial.secrets}  # Defaults among them.
        with redaction.hiding(secrets):
            yield trials, examiner


def dry_run(spec: Spec) -> tuple[list[Trial], set[str]]:
    """The sweep's trials, and the ids of those that are done. Nothing is written."""
    store = Store(spec.execution.out) if spec.execution.out else None
    with _expanded(spec, None) as (trials, examiner):
        history = History(store, examiner, spec.execution.keep_trials)
        agenda = agenda_for(spec, trials := list(map(history.place, trials)), store, repair=False)
        history.explain(agenda.waiting, agenda.done)
        return trials, agenda.done


def run(spec: Spec, kept: CodeSnapshot | None = None) -> tuple[Agenda, Row | None]:
    """Check the sweep and drive it, on today's code unless a ``kept`` snapshot is given."""
    with _expanded(spec, spec.execution.out, kept) as (trials, examiner):
        return drive(spec, trials, examiner)


@signals.stoppable()
def run_sweep(
    spec: str | PathLike[str] | Mapping[str, Any] | None = None, **options: Any
) -> "pd.DataFrame":
    """Run what is missing of a sweep, and return a row for each of its trials.

    Args:
        spec: The path of a TOML spec, or its keys as a mapping.
        **options: The flags of ``musik sweep``, which override the spec. ``out`` is required;
            ``set`` and ``env_args`` take dictionaries, and ``case`` a list of them.

    Raises:
        InputError: Before anything runs. A trial that fails is a row with ``status == "failed"``.
    """
    checked = sweep_spec(spec, options, "out")
    assert checked.execution.out is not None
    agenda, _ = run(checked)
    from musik.analysis.rows.loaders import load_trials

    trials = load_trials(checked.execution.out)
    return trials[trials["trial_id"].isin(agenda.done)].reset_index(drop=True)


@signals.stoppable()
def run_trial(
    horizon: int | None = None,
    episodes: int | str | None = None,
    *,
    seed: int | None = None,
    algorithm: str | None = None,
    **options: Any,
) -> Row:
    """Run one trial, on this machine by default, and return its row.

    Args:
        horizon: Required, unless it comes from a ``cover``.
        episodes: The whole budget. It may be left out if ``steps`` is given.
        seed: Fixes the problem instance and all randomness; 1 by default.
        algorithm: ``musik-comp`` by default.
        **options: The other flags of ``musik run``. With ``out``, the row, the policy and the cover
            are stored there.
    """
    values = merge(options)
    for key in values:
        if key == "case" or (OPTIONS[key].sweep_only and key != "save_policies"):
            raise unknown("argument of a single trial", key, ["horizon", "seed", "algorithm"])
    single = {
        "horizons": None
        if horizon is None
        else parsing.integer("horizon", horizon, 1, MAX_HORIZON),
        "seeds": (None if "cover" in values else 1)
        if seed is None
        else parsing.integer("seed", seed, 0, MAX_SEED),
        "episodes": episodes,
        "algorithms": algorithm,
        "save_policies": True,
    }
    spec = _spec(values, single, "local", "horizon", "episodes")
    case = dataclasses.replace(spec.cases[0], single=True)
    lists: dict[str, list[Any]] = {
        "episodes": next(iter(case.episodes.values()), []),
        "steps": next(iter(case.steps.values()), []),
        "algorithm": case.algorithms,
        "preset": case.presets,
    }
    for key, listed in lists.items():
        if len(listed) > 1:
            raise InputError(f"{key}: a run takes one value; use a sweep for several")

    spec = dataclasses.replace(spec, cases=[case])
    agenda, row = run(spec)
    if spec.execution.out:
        store = Store(spec.execution.out)
        row = (
            row
            or store.table("trials").filter(pc.field("trial_id") == min(agenda.done)).to_pylist()[0]
        )
    assert row is not None
    return row

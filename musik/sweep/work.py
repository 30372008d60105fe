"""What a worker is handed: one trial to run, and to turn into the files that the driver writes."""

import io
import logging
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any, NamedTuple

from musik import records, redaction
from musik.algorithms.interface import Outcome
from musik.errors import Failure
from musik.numerals import format_return
from musik.store import searches
from musik.store.code import named_code
from musik.store.folder import table_file
from musik.store.policies import policy_file
from musik.store.schema import SCHEMAS, Row
from musik.store.verdicts import caveats
from musik.sweep.evidence import Evidence, Witnessed, refuse_unsaved_state
from musik.sweep.specs.spec import Execution
from musik.sweep.trial import Trial
from musik.trial import trace
from musik.trial.clock import Clock, Expired
from musik.trial.jobs import Site
from musik.trial.progress import RETURN, Scalar
from musik.trial.run import Result, out_of_time, run
from musik.usercode import inputs, snapshot

log = logging.getLogger("musik")
Files = dict[str, bytes]


class Finished(NamedTuple):
    """A trial's row, what to write of it in order, anything to warn of, and its scalars."""

    row: Row
    files: Files
    tables: dict[str, list[Row]]
    warnings: list[str]
    scalars: list[Scalar]
    evidence: Evidence


def _key(trial: Trial) -> Row:
    names = "algorithm", "preset", "horizon", "seed", "episodes"
    return {name: getattr(trial, name) for name in names} | {
        "trial_id": trial.id,
        "env": trial.source.name,
    }


def _diagnosis(trial: Trial, outcome: Outcome, optimum: float | None, missed: bool) -> str | None:
    """The learner's own, unless it found no fault or the target is known to be too high."""
    best, target = outcome.best_possible, trial.target_return
    if best is None or not missed:
        return outcome.diagnosis
    if target is not None and optimum is not None and target > optimum:
        most = format_return(optimum)
        return f"the target is out of reach: no policy's expected return is above {most}"
    if found := outcome.diagnosis or outcome.caveat:
        return found
    if target is not None and optimum is None and target > best:
        return (
            "the target seems out of reach: it explored all the states that it found, and its data "
            f"leave room for a return of about {best:.3g}. Lower --target-return or raise --horizon"
        )
    return (
        "it explored all the states that it found, but its estimates are too rough to rule out a "
        "better policy. More --episodes would sharpen them"
    )


def _trial_row(trial: Trial, result: Result) -> Row:
    row = dict.fromkeys(SCHEMAS["trials"].names) | _key(trial)
    if result.outcome and result.outcome.policy is not None:
        row |= asdict(result.curve[-1])
    if result.outcome and not row["solved"]:
        row["diagnosis"] = _diagnosis(trial, result.outcome, result.optimum, row["solved"] is False)
    if audit := result.audit:
        row |= {"policy_value": audit.policy_value, "min_alpha": min(audit.alpha, default=None)}
    row["optimal_return"] = result.optimum
    notes = {*trial.warnings, *result.notes, *caveats(row, trial.target_return)}
    notes.update(result.outcome.notes if result.outcome else ())
    return row | {
        "planning_episodes": trial.planning_part(),
        "episodes_used": sum(total.episodes for total in result.layers.values()),
        "eval_episodes": sum(point.eval_episodes for point in result.curve),
        "env_steps": sum(total.steps for total in result.layers.values()),
        "steps": trial.steps,
        "state_purity": result.state_purity,
        "status": "failed" if result.failure else "ok",
        "error": result.failure and result.failure.message,
        "wall_seconds": result.seconds,
        "config": trial.config(),
        "problem_version": trial.lineage.problem,
        "algorithm_version": trial.lineage.algorithm,
        "notes": redaction.scrub("\n".join(sorted(notes)), trial.secrets) or None,
    }


def _layer_rows(result: Result) -> list[Row]:
    audit = result.audit
    return [
        {
            "phase": phase,
            "layer": layer,
            "episodes_used": total.episodes,
            "loss": total.result,
            "alpha": audit.alpha[layer] if audit and layer < len(audit.alpha) else None,
            "decoder_agreement": audit.agreement.get(layer) if audit else None,
        }
        | {
            name: getattr(total, name)
            for name in ("collect_seconds", "fit_seconds", "device", "gpu_share")
        }
        for (phase, layer), total in sorted(result.layers.items())
    ]


def _without_secrets(trial: Trial, result: Result) -> Result:
    def scrub(text: str) -> str:
        return redaction.scrub(text, secrets)

    secrets, failure = trial.secrets, result.failure
    failure = failure and Failure(scrub(failure.message), scrub(failure.trace))
    names = {name: scrub(name) for name in {scalar.name for scalar in result.scalars}}
    scalars = [scalar._replace(name=names[scalar.name]) for scalar in result.scalars]
    return replace(result, failure=failure, notes=set(map(scrub, result.notes)), scalars=scalars)


def _metric_rows(key: Row, result: Result) -> list[Row]:
    return [
        key | {"episodes": used, "env_steps": steps, "name": name, "value": value}
        for name, used, value, steps in result.scalars
        if name != RETURN  # That is in the curves.
    ]


def _policy_file(trial: Trial, result: Result, kept: str | None, reads: inputs.Reads) -> Files:
    assert result.outcome is not None
    read = sorted(name for role, name in reads if role == "policy")
    named = named_code.inputs_of(
        [result.outcome.policy, result.outcome.decoders], read, snapshot.installed
    )
    learned = result.outcome, result.path, result.examples
    return policy_file(trial.id, trial.config(), trial.spaces, *learned, kept, named)


def finished(
    trial: Trial,
    execution: Execution,
    result: Result,
    evidence: Evidence | None = None,
    kept: str | None = None,
) -> Finished:
    """The trial's own row goes last: once it is there, so is everything else."""
    result, evidence = _without_secrets(trial, result), evidence or Evidence([], set())
    row, key, files = _trial_row(trial, result), _key(trial), {}
    curve = [key | asdict(point) for point in result.curve]
    row |= searches.columns(trial.entry, row, curve)
    tables: dict[str, list[Row]] = {}
    if execution.out:
        if result.outcome and trial.keeps_policy(execution):
            files = _policy_file(trial, result, kept, evidence.reads)
        if result.failure and result.failure.trace:
            files[f"errors/{trial.id}.txt"] = result.failure.trace.encode(errors="backslashreplace")
        tables["layers"] = [key | layer for layer in _layer_rows(result)]
        tables |= {"curves": curve, "metrics": _metric_rows(key, result), "trials": [row]}
    scalars = result.scalars * execution.tensorboard
    return Finished(row, files, tables, sorted(result.notes), scalars, evidence)


def encoded(ended: Finished) -> Finished:
    """With its tables among its files. That is for a process in which Arrow is already warm."""
    files, key = dict(ended.files), ended.row["trial_id"]
    for name, rows in ended.tables.items():
        files |= table_file(name, key, rows, ended.evidence.passages * (name == "trials"))
    return ended._replace(files=files, tables={})


def _resumable(saved: list[bytes], trusted: bool) -> list[Any]:
    """Checkpoints count only if they name no code but the sweep's: the folder may be anyone's."""
    loaded, own = [records.load(io.BytesIO(each)) for each in saved], snapshot.installed
    modules = {name.partition(":")[0] for name in named_code.within(loaded) - own.parts.keys()}
    if trusted or modules <= own.modules.keys():
        return loaded
    log.warning("its checkpoints name other code than yours, so it starts again; see --trust")
    return []


def _timed(limit: float, function: Callable[[], None]) -> Failure | None:
    try:
        with Clock(limit, fatal=True).running():
            function()
    except Expired:
        return out_of_time(limit)
    except Exception as error:
        return Failure.of(error)
    return None


def work(
    trial: Trial, execution: Execution, saved: list[bytes], kept: str | None, site: Site
) -> Finished:
    """Run ``trial`` from its ``saved`` checkpoints. ``kept`` names its snapshot in the folder."""
    setup, passages = trial.setup(execution), list[trace.Passage]()

    def evidence() -> Evidence:
        return Evidence(passages, inputs.WATCHER.inputs())

    def before() -> None:
        passages.append(trace.first_episodes(setup.instance))

    def after() -> None:
        if result.outcome and (policy := result.outcome.policy):
            passages.append(trace.final_episode(setup.instance, policy))
            refuse_unsaved_state(setup.instance, policy)

    if not (result := Result(_timed(setup.time_limit, before))).failure:
        witnessed: Any = Witnessed(site, evidence)
        result = run(
            setup, witnessed, _resumable(saved, execution.trust) if execution.out else None
        )
        if failure := _timed(setup.time_limit, after):
            result = replace(result, failure=failure, outcome=None, audit=None)
    if result.failure:
        result.failure = site.explain(result.failure)
    return finished(trial, execution, result, evidence(), kept)

"""From a spec to its trials. Whatever can be refused is refused here, before any backend starts."""

import dataclasses
import importlib
import itertools
import logging
from collections.abc import Iterator
from typing import Any

from musik import algorithms, imports
from musik.algorithms.own import signature
from musik.envs.outside.checks import Survey
from musik.envs.source import EnvSource, built_in
from musik.errors import InputError, describe
from musik.store.policies import SavedCover, read_cover
from musik.sweep.examiner import Examiner
from musik.sweep.expansion.compatibility import builds_networks, check_compatible
from musik.sweep.expansion.survey import survey
from musik.sweep.expansion.variants import Variants
from musik.sweep.specs import advice
from musik.sweep.specs.cases import naming
from musik.sweep.specs.options import Execution, Search
from musik.sweep.specs.spec import Case, Spec
from musik.sweep.trial import Trial
from musik.sweep.watching.listener import OutputListener

log = logging.getLogger("musik")
Surveyed = tuple[dict[int, Survey], int]
"""What the checks found for each seed, and the horizon."""


def _first_budget(case: Case, search: Search, trial: Trial) -> int:
    """Where a search starts."""
    given = case.episodes.get(trial.horizon, [])
    if len(given) > 1:
        raise InputError("episodes: a search takes one budget for each horizon, to start from")
    first = given[0] if given else min(8 * trial.least_budget(), search.max_episodes)
    if first > search.max_episodes:
        raise InputError(
            f"max_episodes: {search.max_episodes:,} is below the first budget, {first:,}"
        )
    return first


def _advice(case: Case, found: list[Survey]) -> Iterator[tuple[int, str]]:
    """What to tell the user, with its level for the log."""
    for each in found:
        if note := advice.mask_note(each.source):
            yield logging.INFO, note
    options = case.options[case.horizons[0]]
    given = {
        "set": case.overrides,
        "preset": "paper" in case.presets,
        "states": options.states,
        "planning_episodes": options.planning_episodes is not None,
    }
    tuning = [key for key, value in given.items() if value]
    notes = (advice.switch_to_online(each, case.single, tuning) for each in found)
    if not case.algorithm_named and (note := next(filter(None, notes), None)):
        yield logging.WARNING, f"note: {note}"
    for each in found:
        for warning in advice.warnings(each):
            yield logging.WARNING, f"warning: {warning}"


def _trials(
    examiner: Examiner,
    case: Case,
    variants: Variants,
    surveyed: Surveyed,
    cover: SavedCover | None,
) -> Iterator[Trial]:
    """Those of one environment, with one set of arguments, at one horizon."""
    surveys, horizon = surveyed
    first = surveys[case.seeds[0]]
    source, tuning_seeds = first.source, case.tuning.seeds if case.tuning else []
    reported = {seed: found for seed, found in surveys.items() if seed not in tuning_seeds}
    for name, preset, chosen, options, plan in variants.acting(case, first, horizon):
        base = Trial(
            algorithm=name,
            preset=preset,
            settings=chosen,
            source=source,
            spaces=first.spaces,
            horizon=horizon,
            seed=case.seeds[0],
            episodes=0,
            options=options,
            cover=cover,
            warnings=advice.row_notes(first, name, chosen),
            search=case.search,
            tuning=plan,
        )
        if builds_networks(chosen):
            examiner.call(
                f"algorithm {name}'s parts", "algorithm", check_compatible, base, case.seeds
            )
        else:
            check_compatible(base, case.seeds)
        base = dataclasses.replace(base, lineage=examiner.lineage(base, repeats=not first.seeds))
        search = case.search
        budgets = [(_first_budget(case, search, base), None)] if search else case.budgets(horizon)
        for episodes, steps in budgets:
            (sized := dataclasses.replace(base, episodes=episodes, steps=steps)).check()
            for seed, found in (surveys if plan else reported).items():
                spaces = cover.spaces if cover else found.spaces
                yield dataclasses.replace(sized, seed=seed, spaces=spaces)


def _require_extra(algorithm: str, extra: str, package: str) -> None:
    try:
        importlib.import_module(package.replace("-", "_"))
    except ImportError as error:
        raise InputError(
            f"algorithm {algorithm} needs MusIK's `{extra}` extra ({describe(error)}); run "
            f"pip install {package}, or pip install '.[{extra}]' in a clone"
        ) from None


def _resolves(reference: str) -> None:
    imports.resolve(reference)


def _find(name: str, arguments: list[dict[str, Any]]) -> list[EnvSource]:
    return [EnvSource.find(name, args) for args in arguments]


def _load(examiner: Examiner, case: Case) -> list[EnvSource]:
    """See that the code which the case names can be loaded. Gives its environments."""
    sources = []
    for name in case.envs:
        if built_in(name):
            sources += _find(name, case.env_args)
        else:
            sources += examiner.call(f"env {name}", "problem", _find, name, case.env_args)
            examiner.env_names[sources[-1].name] = name
    for name in case.algorithms:
        what = f"algorithm {name}"
        if name not in algorithms.ALGORITHMS:
            signature.declare(examiner.call(what, "algorithm", signature.read_signature, name))
        elif extra := algorithms.find(name).extra:
            examiner.call(what, "algorithm", _require_extra, name, *extra)
    if reward := case.options[case.horizons[0]].reward:
        examiner.call(f"reward {reward}", "problem", _resolves, reward)
    return sources


def _checked(
    examiner: Examiner, case: Case, sources: list[EnvSource], variants: Variants, how: Execution
) -> tuple[SavedCover | None, list[Surveyed]]:
    """Read the case's cover, and try each of its environments at each horizon."""
    cover: SavedCover | None = read_cover(case.cover, trust=how.trust) if case.cover else None
    options, learners = case.options[case.horizons[0]], variants.asked(case, case.horizons[0])
    if case.search:
        unknown = options.reward or any(source.states is None for source in sources)
        unplanned = any(each.settings.stops_at_cover() for each in learners)
        if unplanned or (unknown and options.target_return is None):
            raise InputError(
                "search: it must know when a trial is solved; give a planner and --target-return"
            )
    distinct = {(s.name, s.args, *s.tuple_args): s for s in sources}.values()
    pairs = itertools.product(distinct, case.horizons)
    return cover, [(survey(examiner, case, s, h, how.time_limit), h) for s, h in pairs]


def _union(by_case: dict[str, list[Trial]]) -> list[Trial]:
    """A trial that several cases have runs once. A search must have its budgets to itself."""
    if len(by_case) == 1:
        return next(iter(by_case.values()))
    trials: dict[str, Trial] = {}
    firsts: dict[str, tuple[str, Trial]] = {}
    searching = any(own[0].search for own in by_case.values())
    for label, own in by_case.items():
        for trial in own:
            trials.setdefault(trial.id, trial)
            if searching:
                other, first = firsts.setdefault(trial.with_budget(0).id, (label, trial))
                differ = (first.episodes, first.search) != (trial.episodes, trial.search)
                if differ and (first.search or trial.search):
                    raise InputError(
                        f"{label}: search: {other} has the same trials but for their budgets, and "
                        "a search chooses those; run the two as separate sweeps"
                    )
    return list(trials.values())


def expand(spec: Spec, examiner: Examiner | None = None) -> list[Trial]:
    """The distinct trials of a sweep's grids, and the first trial of each search.

    Their versions are named as they would be in a new folder.
    """
    if examiner is None:
        with Examiner(spec, OutputListener(None, shown=True).warned) as own:
            return expand(spec, own)
    sources, by_case, said = [], {}, set()
    for case in spec.cases:
        with naming(case.label):
            sources.append(_load(examiner, case))
    variants = Variants(spec.cases)
    for case, envs in zip(spec.cases, sources, strict=True):
        with naming(case.label):
            cover, found = _checked(examiner, case, envs, variants, spec.execution)
        for level, text in _advice(case, [surveys[case.seeds[0]] for surveys, _ in found]):
            if text not in said:
                said.add(text)
                log.log(level, "%s", text)
        with naming(case.label):
            by_case[case.label] = [
                trial for each in found for trial in _trials(examiner, case, variants, each, cover)
            ]
    variants.refuse_idle()
    for name in variants.untuned:
        log.warning("note: %s has no settings to search, and runs as it is", name)
    return _union(by_case)

"""From a spec to its trials. Whatever can be refused is refused here, before any backend starts."""

import dataclasses
import functools
import importlib
import itertools
import logging
from collections.abc import Callable, Iterator
from pathlib import Path

from musik import algorithms, imports, redaction
from musik.algorithms.settings import Settings
from musik.envs.outside.checks import Survey
from musik.envs.source import EnvSource
from musik.errors import InputError, describe
from musik.store.policies import SavedCover, read_cover
from musik.sweep import advice
from musik.sweep.cases import naming
from musik.sweep.compatibility import check_compatible
from musik.sweep.options import Search
from musik.sweep.spec import Case, Spec
from musik.sweep.survey import keeping_traceback, survey
from musik.sweep.trial import Trial
from musik.sweep.variants import Variants
from musik.usercode import fingerprint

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


def _references(
    source: EnvSource,
    algorithm: str,
    chosen: Settings,
    reward: str | None,
    cover: SavedCover | None,
) -> tuple[str, ...]:
    """The user's code in a trial, loaded."""
    decoders = [getattr(d, "kind", None) for d in cover.decoders.values()] if cover else []
    others = [reward, algorithm, getattr(chosen, "decoder", None), *decoders]
    references = sorted({other for other in others if isinstance(other, str) and ":" in other})
    for reference in references:
        fingerprint.load(reference)
    return *references, *fingerprint.references_of(source)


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
    case: Case,
    variants: Variants,
    surveyed: Surveyed,
    cover: SavedCover | None,
    user_code: Callable[[tuple[str, ...], frozenset[Path]], fingerprint.UserCode],
) -> Iterator[Trial]:
    """Those of one environment, with one set of arguments, at one horizon."""
    surveys, horizon = surveyed
    first = surveys[case.seeds[0]]
    source = first.source
    for name, preset, chosen, options in variants.acting(case, first, horizon):
        references = _references(source, name, chosen, options.reward, cover)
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
            code=user_code(references, frozenset(fingerprint.read_by(source, references))),
            warnings=advice.row_notes(first, name, chosen),
            search=case.search,
        )
        check_compatible(base, case.seeds)
        search = case.search
        budgets = [(_first_budget(case, search, base), None)] if search else case.budgets(horizon)
        for episodes, steps in budgets:
            (sized := dataclasses.replace(base, episodes=episodes, steps=steps)).check()
            for seed, found in surveys.items():
                spaces = cover.spaces if cover else found.spaces
                yield dataclasses.replace(sized, seed=seed, spaces=spaces)


def _require_extra(algorithm: str) -> None:
    """Importing its package here also makes every node of a cluster need it."""
    if needed := algorithms.find(algorithm).extra:
        extra, package = needed
        try:
            importlib.import_module(package.replace("-", "_"))
        except ImportError as error:
            raise InputError(
                f"algorithm {algorithm} needs MusIK's `{extra}` extra ({describe(error)}); run "
                f"pip install {package}, or pip install '.[{extra}]' in a clone"
            ) from None


def _load(case: Case) -> None:
    """Import the code that the case names."""
    reward = case.options[case.horizons[0]].reward
    for name in filter(None, [*case.envs, *case.algorithms, reward]):
        fingerprint.load(name)
    for name in case.algorithms:
        _require_extra(name)
    if reward:
        imports.resolve(reward)


def _checked(
    case: Case, variants: Variants, time_limit: float | None
) -> tuple[SavedCover | None, list[Surveyed]]:
    """Read the case's cover, and try each of its environments at each horizon."""
    sources = [EnvSource.find(name, args) for name in case.envs for args in case.env_args]
    cover: SavedCover | None = read_cover(case.cover) if case.cover else None
    options, learners = case.options[case.horizons[0]], variants.asked(case, case.horizons[0])
    if case.search:
        unknown = options.reward or any(source.states is None for source in sources)
        unplanned = any(each.settings.stops_at_cover() for each in learners)
        if unplanned or (unknown and options.target_return is None):
            raise InputError(
                "search: it must know when a trial is solved; give a planner and --target-return"
            )
    distinct = {(s.name, s.args, *s.tuple_args): s for s in sources}.values()
    uses = {
        _references(source, each.algorithm, each.settings, options.reward, cover)
        for source in distinct
        for each in learners
    }
    with fingerprint.running(uses):
        pairs = itertools.product(distinct, case.horizons)
        return cover, [(survey(case, source, h, time_limit), h) for source, h in pairs]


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


def expand(spec: Spec, out: Path | None = None) -> list[Trial]:
    """The distinct trials of a sweep's grids, and the first trial of each search.

    If the user's code fails here, its traceback is kept in ``out``.
    """
    checked, by_case, said = [], {}, set()
    with redaction.hiding(spec.secrets), keeping_traceback(out):
        for case in spec.cases:
            with naming(case.label):
                _load(case)
        variants = Variants(spec.cases)
        # All the checks come first, since a digest covers the files that any of them read.
        for case in spec.cases:
            with naming(case.label):
                checked.append(_checked(case, variants, spec.execution.time_limit))
        user_code = functools.cache(fingerprint.user_code)
        for case, (cover, found) in zip(spec.cases, checked, strict=True):
            for level, text in _advice(case, [surveys[case.seeds[0]] for surveys, _ in found]):
                if text not in said:
                    said.add(text)
                    log.log(level, "%s", text)
            with naming(case.label):
                by_case[case.label] = [
                    trial
                    for each in found
                    for trial in _trials(case, variants, each, cover, user_code)
                ]
    variants.refuse_idle()
    return _union(by_case)

"""From a spec to its trials. Whatever can be refused is refused here, before any backend starts."""

import dataclasses
import itertools
from collections.abc import Iterator

from musik import imports, parsing, settings
from musik.algorithms import ALGORITHMS
from musik.algorithms.settings import CoverSettings, Settings
from musik.envs.simulator import Simulator
from musik.envs.source import EnvSource
from musik.envs.spaces import Spaces
from musik.errors import InputError, describe
from musik.store.policies import SavedCover, read_cover
from musik.sweep.spec import Spec
from musik.sweep.trial import Trial

DEFAULT_STATES = 8
_SEEDS_PROBED = 3


def _variants(spec: Spec) -> Iterator[tuple[str, str, Settings]]:
    """Each algorithm and preset with each combination of the hyperparameters that it has."""
    has = {name: settings.names(ALGORITHMS[name].presets["tuned"]) for name in spec.algorithms}
    own: dict[str, dict[str, list[object]]] = {name: {} for name in spec.algorithms}
    for written, values in sorted(spec.overrides.items(), key=lambda item: "." in item[0]):
        scope, _, key = written.rpartition(".")
        names = [parsing.choice("algorithm", scope, ALGORITHMS)] if scope else spec.algorithms
        if names := [name for name in names if name in own]:
            known = dict.fromkeys(key for name in names for key in has[name])
            key = parsing.choice(f"hyperparameter of {' or '.join(names)}", key, known)
        for name in names:
            if key in has[name]:
                own[name][key] = values
    for name, preset in itertools.product(spec.algorithms, spec.presets):
        for combination in itertools.product(*own[name].values()):
            changes = dict(zip(own[name], combination, strict=True))
            yield name, preset, settings.override(ALGORITHMS[name].presets[preset], changes, "key")


def _probe(source: EnvSource, horizon: int, seeds: list[int]) -> Spaces:
    """The spaces. A factory that fails for only some seeds is left to fail those trials alone."""
    errors = []
    for seed in seeds[:_SEEDS_PROBED]:
        simulator = Simulator(source, horizon, seed)
        try:
            return simulator.prepare(1)
        except Exception as error:
            errors.append(describe(error))
        finally:
            simulator.close()
    raise InputError(f"env {source.name}: {errors[0]}")


def _check_setup(trial: Trial) -> None:
    chosen, spaces, cover = trial.settings, trial.spaces, trial.cover
    planner = chosen.planner if isinstance(chosen, CoverSettings) else None
    if not spaces.symbols and (ALGORITHMS[trial.algorithm].tabular or planner == "psdp-tabular"):
        hint = " (pass --env-arg observations=discrete)" if trial.source.states else ""
        what = (
            "algorithm: musik-tab"
            if ALGORITHMS[trial.algorithm].tabular
            else "planner: psdp-tabular"
        )
        raise InputError(
            f"{what} needs Discrete observations, and {trial.source.name}'s are a Box{hint}"
        )
    if planner == "psdp-tabular" and trial.states < spaces.symbols:
        raise InputError(
            f"states: psdp-tabular needs one for each of the {spaces.symbols} observations"
        )
    if planner in (None, "none") and (trial.planning_episodes or cover):
        field = "cover" if cover else "planning_episodes"
        raise InputError(
            f"{field}: {trial.algorithm} has no separate planner in this configuration"
        )
    if cover and trial.planning_episodes is not None:
        raise InputError("planning_episodes: on a saved cover, all of episodes is for planning")
    if cover and (len(cover.covers), cover.spaces) != (trial.horizon, spaces):
        raise InputError(
            f"cover: it was learned at horizon {len(cover.covers)}, or on other spaces"
        )
    if cover and trial.source.states and cover.config["seed"] != trial.seed:
        raise InputError(
            f"seed: the cover is for seed {cover.config['seed']}, which fixes the problem"
        )
    if isinstance(chosen, CoverSettings) and chosen.decoder != "linear":
        from musik.learning.decoders import modules

        modules.check(chosen.decoder, spaces, trial.states)


def _first_budget(spec: Spec, trial: Trial) -> int:
    """Where a search starts."""
    given = spec.episodes.get(trial.horizon, [])
    if len(given) > 1:
        raise InputError("episodes: a search takes one budget for each horizon, to start from")
    first = given[0] if given else min(8 * trial.least_budget(), spec.max_episodes)
    if first > spec.max_episodes:
        raise InputError(
            f"max_episodes: {spec.max_episodes:,} is below the first budget, {first:,}"
        )
    return first


def expand(spec: Spec) -> list[Trial]:
    """The distinct trials of a grid, or the first trial of each search."""
    source = EnvSource.find(spec.env, spec.env_args)
    variants = list(dict.fromkeys(_variants(spec)))
    cover: SavedCover | None = read_cover(spec.cover) if spec.cover else None
    if spec.reward:
        imports.resolve(spec.reward)

    trials = []
    for horizon in spec.horizons:
        spaces = _probe(source, horizon, spec.seeds)
        states = spec.states or source.states or spaces.symbols or DEFAULT_STATES
        for name, preset, chosen in variants:
            base = Trial(
                algorithm=name,
                preset=preset,
                settings=chosen,
                source=source,
                spaces=spaces,
                horizon=horizon,
                seed=next(
                    (s for s in spec.seeds if cover and s != cover.config["seed"]), spec.seeds[0]
                ),
                episodes=0,
                planning_episodes=spec.planning_episodes.get(horizon),
                states=spaces.symbols if ALGORITHMS[name].tabular else states,
                target_return=spec.target_return,
                max_eval_episodes=spec.max_eval_episodes,
                reward=spec.reward,
                cover=cover,
            )
            _check_setup(base)
            for episodes in [_first_budget(spec, base)] if spec.search else spec.episodes[horizon]:
                base.with_budget(episodes).check()
                trials += [dataclasses.replace(base, episodes=episodes, seed=s) for s in spec.seeds]

    if spec.search:
        unjudged = spec.target_return is None and (source.states is None or spec.reward)
        if unjudged or any(getattr(chosen, "planner", "") == "none" for _, _, chosen in variants):
            raise InputError(
                "search: it must know when a trial is solved; give a planner and --target-return"
            )
    return trials

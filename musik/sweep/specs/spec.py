"""What the user asked for, from a spec's keys, flags or keyword arguments, checked."""

import dataclasses
import functools
import itertools
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from musik import imports, parsing, redaction
from musik.algorithms import ALGORITHMS, PRESETS
from musik.envs.builtin import MAX_HORIZON
from musik.envs.outside import kinds
from musik.errors import InputError
from musik.options import checked, declared
from musik.sweep.specs import advice
from musik.sweep.specs.cases import Written
from musik.sweep.specs.options import DEFAULT_ALGORITHM, EnvOptions, Execution, Search
from musik.sweep.tuning.request import Tuning, parse_tuning
from musik.trial.options import MAX_EPISODES, MAX_STEPS, TrialOptions
from musik.trial.verdict import FIRST_ROUND

T = TypeVar("T")

MAX_TRIALS = 100_000
MAX_SEED = 2**32 - 1


@dataclass(frozen=True)
class Case(EnvOptions):
    """A grid. Budgets and ``options`` are by horizon; ``overrides`` is ``set``.

    ``env_args`` has the arguments for each combination of those that vary. ``label`` is what
    messages call it, and is empty where a spec has no ``[[case]]`` tables. ``owners`` and
    ``inherited`` are as in :class:`~musik.sweep.specs.cases.Written`. With ``tuning``, its seeds
    are among ``seeds``.
    """

    label: str
    horizons: list[int]
    seeds: list[int]
    episodes: dict[int, list[int]]
    steps: dict[int, list[int]]
    options: dict[int, TrialOptions]
    algorithms: list[str]
    algorithm_named: bool
    presets: list[str]
    overrides: dict[str, list[Any] | tuple[Any, ...]]
    reward_free: bool
    envs: list[str]
    env_args: list[dict[str, Any]]
    cover: Path | None
    search: Search | None
    tuning: Tuning | None
    owners: Mapping[str, str]
    inherited: frozenset[str]
    single: bool = False
    written: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def given_settings(self) -> list[Mapping[str, Any]]:
        """What is set and what is searched, either of which may name code or files."""
        return [self.overrides, self.tuning.space if self.tuning else {}]

    def budgets(self, horizon: int) -> list[tuple[int, int | None]]:
        """Its episodes and steps. An episode takes a step, so steps alone allow as many of them."""
        if horizon not in self.episodes:
            return [(steps, steps) for steps in self.steps.get(horizon, [])]
        return list(itertools.product(self.episodes[horizon], self.steps.get(horizon, [None])))

    def size(self) -> int:
        """An upper bound on its trials, or on its searches."""
        count = sum(len(self.budgets(horizon)) or 1 for horizon in self.horizons)
        others = len(self.tuning.seeds) * (self.tuning.candidates - 1) if self.tuning else 0
        count *= len(self.seeds) + others
        axes: list[Any] = [self.algorithms, self.presets, self.envs, self.env_args]
        return count * math.prod(len(axis) or 1 for axis in [*axes, *self.overrides.values()])


@dataclass(frozen=True)
class Spec:
    """A sweep, which is the union of its cases."""

    cases: list[Case]
    execution: Execution

    def __post_init__(self) -> None:
        if (count := sum(case.size() for case in self.cases)) > MAX_TRIALS:
            raise InputError(
                f"the sweep has {count:,} trials, and the limit is {MAX_TRIALS:,}; split it"
            )

    @property
    def secrets(self) -> list[str]:
        """Those among the environments' arguments and the settings."""
        tables: list[Mapping[str, Any]] = []
        for case in self.cases:
            tables += case.env_args
            tables += [{key: x} for key, axis in case.overrides.items() for x in (axis, *axis)]
        return list({secret for table in tables for secret in redaction.secrets_in(table)})


def _reference(field: str, value: object, named: dict[int, str]) -> str:
    """Two functions of one name, such as lambdas, get two references. ``named`` is by ``id``."""
    reference = named.get(id(value)) or imports.reference_to(field, value, named.values())
    if callable(value):
        named[id(value)] = reference
    return reference


def _envs(values: Mapping[str, Any], named: dict[int, str]) -> list[str]:
    given = (
        parsing.several("envs", values["envs"])
        if "envs" in values
        else [values.get("env", "comblock")]
    )
    for env in given:
        kinds.refuse_if_built(env)
    return list(dict.fromkeys(_reference("env", env, named) for env in given))


def _env_args(values: Mapping[str, Any]) -> list[dict[str, Any]]:
    axes = {}
    for key, given in values.get("vary_env_args", {}).items():
        given = parsing.literals(given) if isinstance(given, str) else given
        given = given.tolist() if hasattr(given, "tolist") else given
        axes[key] = list(given) if isinstance(given, list | tuple | range) else [given]
        if not axes[key]:
            raise InputError(f"vary_env_args: {key} has no values")
    if math.prod(map(len, axes.values())) > MAX_TRIALS:
        raise InputError(
            f"vary_env_args: more than {MAX_TRIALS:,} combinations, which is the limit"
        )
    combinations = (zip(axes, each, strict=True) for each in itertools.product(*axes.values()))
    return [values.get("env_args", {}) | dict(each) for each in combinations]


def _by_horizon(
    field: str, value: object, horizons: list[int], parse: Callable[[object], T]
) -> dict[int, T]:
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        return dict.fromkeys(horizons, parse(value))
    table = {
        parsing.integer(f"{field}: horizon", key, 1, MAX_HORIZON): parse(v)
        for key, v in value.items()
    }
    if missing := [horizon for horizon in horizons if horizon not in table]:
        raise InputError(f"{field}: the table has no entry for horizon {missing[0]}")
    return table


def _budgets(field: str, most: int, value: object) -> list[int]:
    items = parsing.several(field, value)
    if len(items) > MAX_TRIALS:
        raise InputError(f"{field}: more than {MAX_TRIALS:,} values, which is the limit")
    for text in value if isinstance(value, list | tuple) else [value]:
        if isinstance(text, str) and (pair := re.search(r"(?<![\w.])(\d\d?),(\d{3})\b", text)):
            first, second = pair.groups()
            raise InputError(
                f"{field}: {first},{second} is ambiguous, as a comma separates values "
                f"and may also separate thousands; write {first}{second}, or {second},{first} "
                "for two budgets"
            )
    return list(dict.fromkeys(parsing.integer(field, item, 1, most) for item in items))


def _names(what: str, value: object, options: Any) -> list[str]:
    return list(
        dict.fromkeys(parsing.choice(what, v, options) for v in parsing.several(what, value))
    )


def _algorithms(value: object, named: dict[int, str]) -> list[str]:
    given = [_reference("algorithm", v, named) for v in parsing.several("algorithm", value)]
    return list(
        dict.fromkeys(v if ":" in v else parsing.choice("algorithm", v, ALGORITHMS) for v in given)
    )


def _axis(key: str, value: Any) -> list[Any] | tuple[Any, ...]:
    """Only an array gives a setting several values. Text is one, whatever commas it has."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, range):
        value = list(value[: MAX_TRIALS + 1])
    return value if isinstance(value, list | tuple) else [value]


def parse_execution(values: Mapping[str, Any], default_backend: str) -> Execution:
    """Check how the trials are to be run."""
    backend = "ray" if "address" in values else default_backend
    given = checked(Execution, {"backend": backend, **values})
    if out := given.get("out"):
        given |= {"out": out.absolute(), "out_as_given": out}
    return Execution(**given)


def _options(
    values: Mapping[str, Any], horizons: list[int], named: dict[int, str]
) -> dict[int, TrialOptions]:
    """For each horizon. An ``eval_episodes`` that every policy gets anyway makes no new trial."""
    tables: dict[str, dict[int, Any]] = {}
    for key, option in declared(TrialOptions).items():
        if key in values:
            value = _reference(key, values[key], named) if option.names_code else values[key]
            check = functools.partial(option.check, key)
            tables[key] = (
                _by_horizon(key, value, horizons, check)
                if option.by_horizon
                else dict.fromkeys(horizons, check(value))
            )
    found = {h: TrialOptions(**{key: table[h] for key, table in tables.items()}) for h in horizons}
    for horizon, options in found.items():
        least, most = options.eval_episodes, options.max_eval_episodes
        if least and most and least > most:
            raise InputError(f"eval_episodes: {least:,} is more than max_eval_episodes, {most:,}")
        if least and least <= FIRST_ROUND:
            found[horizon] = dataclasses.replace(options, eval_episodes=None)
    return found


def require(values: Mapping[str, Any], *keys: str) -> None:
    """Refuse ``values`` if they lack any of ``keys``. ``horizon`` is a run's name for its own."""
    given = {*values, *["horizon"] * ("horizons" in values)}
    if "steps" in values or parsing.boolean("search", values.get("search", False)):
        given.add("episodes")
    horizons = _horizons(values) if "horizons" in values else []
    advice.require([key for key in keys if key not in given], max(horizons, default=None))


def _horizons(values: Mapping[str, Any]) -> list[int]:
    return parsing.integers("horizons", values["horizons"], 1, MAX_HORIZON, MAX_HORIZON)


def _search(values: Mapping[str, Any]) -> Search | None:
    given = checked(Search, values)
    if parsing.boolean("search", values.get("search", False)):
        if "steps" in values:
            raise InputError("steps: --search finds a budget of episodes; give one of the two")
        if "tune" in values:
            raise InputError("tune: it compares settings at one budget, which --search would vary")
        return Search(**given)
    for key in given:
        raise InputError(f"{key}: it applies only with --search")
    return None


def _by_name(value: Any, named: dict[int, str]) -> Any:
    """With its reference in place of each function and class."""
    if isinstance(value, Mapping):
        return {key: _by_name(item, named) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_by_name(item, named) for item in value)
    return named.get(id(value), value)


def parse_case(written: Written, label: str, named: dict[int, str]) -> Case:
    """Check a case's keys, after :func:`require`. Nothing is expanded here.

    The cases of a spec share ``named``, in which their functions and classes are given names.
    """
    values = written.values
    horizons = _horizons(values)
    overrides = {key: _axis(key, value) for key, value in values.get("set", {}).items()}
    env_args = _env_args(values)
    for args in env_args:
        redaction.refuse_marks(args)
    redaction.refuse_marks(overrides, "--set")

    episodes, steps = (
        _by_horizon(key, values.get(key), horizons, functools.partial(_budgets, key, most))
        for key, most in (("episodes", MAX_EPISODES), ("steps", MAX_STEPS))
    )
    seeds = parsing.integers("seeds", values.get("seeds", "1-5"), 0, MAX_SEED, MAX_TRIALS)
    tuning = parse_tuning(values["tune"], seeds, MAX_SEED) if "tune" in values else None
    return Case(
        label=label,
        horizons=horizons,
        seeds=seeds + (tuning.seeds if tuning else []),
        tuning=tuning,
        episodes=episodes,
        steps=steps,
        algorithms=_algorithms(values.get("algorithms", DEFAULT_ALGORITHM), named),
        algorithm_named="algorithms" in values,
        presets=_names("preset", values.get("preset", PRESETS[0]), PRESETS),
        overrides=overrides,
        reward_free=parsing.boolean("reward_free", values.get("reward_free", False)),
        envs=_envs(values, named),
        env_args=env_args,
        options=_options(values, horizons, named),
        cover=parsing.path("cover", values["cover"]) if "cover" in values else None,
        search=_search(values),
        owners=written.owners,
        inherited=written.inherited,
        written=_by_name(values, named),
        **checked(EnvOptions, values),
    )

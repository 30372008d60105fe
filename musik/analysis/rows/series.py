"""Which trials belong on one curve: one version of a method, on one version of an environment."""

import itertools
import json
import re
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from typing import Any

import pandas as pd

from musik.analysis.rows import versions
from musik.store.schema import env_args

Config = dict[str, str]
"""Flat, with each value as JSON."""
Parts = tuple[str, ...]
"""A label: a name, then each ``key=value`` that tells it from others."""

_PER_TRIAL = ("horizon", "seed", "episodes", "policy")  # The last is one that was judged again.
_DEFAULT_PRESET = (
    "tuned"  # It goes unsaid, so that only a method that was searched is called tuned.
)
_DERIVED = ("states", "tuple_args")  # These follow from the environment, unless they are given.
_NAMING_CODE = ("algorithm", "reward", "decoder")
_CODE = re.compile(r'"[\w.]+:[\w.]+"')
_VERSIONS = ("revision", "code", "labelled", *versions.LABELS)
_OURS = {  # A user's algorithm may have a setting of the same name.
    *("algorithm", "preset", "env", "reward", "action_mask", "cover", "target_return", "versions"),
    *("planning_episodes", "eval_episodes", "max_eval_episodes", "max_copies", "steps", "budget"),
    *("searched", "search"),
    *_DERIVED,
    *_VERSIONS,
}
_DIGITS = 6


def shared_config(config: str) -> dict[str, Any]:
    """A configuration without its per-trial keys."""
    shared = json.loads(config)
    if "steps" in shared and shared["steps"] == shared.get("episodes"):  # Steps are its one budget.
        del shared["steps"]
        shared["budget"] = "steps"
    return {key: value for key, value in shared.items() if key not in _PER_TRIAL}


def joined(parts: Parts) -> str:
    """A label as text."""
    return ", ".join(parts)


def _flat(config: dict[str, Any]) -> Config:
    flat: Config = {}
    for key, value in (config | {"env_args": env_args(config)}).items():
        if key in ("env_args", "trained"):
            part = key.removesuffix("_args")
            flat |= {f"{part}.{inner}": json.dumps(item) for inner, item in value.items()}
        elif key == "settings":
            for inner, item in value.items():
                flat[f"set.{inner}" if inner in _OURS else inner] = json.dumps(item)
        else:
            flat[key] = json.dumps(value)
    return flat


def _differing(configs: list[Config]) -> list[str]:
    keys = dict.fromkeys(key for config in configs for key in config)
    return [key for key in keys if len({config.get(key) for config in configs}) > 1]


def _within(
    configs: list[Config],
    kinship: Callable[[Config], Hashable],
    telling: Callable[[list[Config]], list[str]] = _differing,
) -> list[list[str]]:
    """For each config, the keys that tell it from those of the same ``kinship``."""
    groups: dict[Hashable, list[Config]] = {}
    for config in configs:
        groups.setdefault(kinship(config), []).append(config)
    found = {kin: telling(group) for kin, group in groups.items()}
    return [found[kinship(config)] for config in configs]


def _learner(config: Config) -> tuple[str, str, bool]:
    return config["algorithm"], config["preset"], "searched" in config


def _environment(config: Config) -> Hashable:
    return frozenset(item for item in config.items() if item[0].split(".")[0] == "env")


def _setup(config: Config) -> Hashable:
    keys = "reward", "action_mask", "problem_version"
    return _environment(config), *(config.get(key, "null") for key in keys)


def _is_setting(key: str) -> bool:
    return key.split(".")[0] not in ("env", *_VERSIONS, *_DERIVED)


def _source(config: Config) -> Hashable:
    """Whose code a digest is of: the environment's, and any ``module:name`` that goes with it."""
    names = (name for key in _NAMING_CODE if ":" in (name := config.get(key, "")))
    return config["env"], config.get("labelled"), *names


def _program(config: Config) -> Hashable:
    """What an algorithm's version is of."""
    settings = (item for item in config.items() if _is_setting(item[0]) and item[0] != "reward")
    return config["algorithm"], frozenset(item for item in settings if _CODE.fullmatch(item[1]))


def _among(keys: Collection[str]) -> Callable[[list[Config]], list[str]]:
    return lambda kin: [key for key in _differing(kin) if key in keys]


def _edited(kin: list[Config]) -> list[str]:
    """A digest also covers the files that arguments name, so only equal arguments show an edit."""
    return ["code"] if any(_within(kin, _environment, _among(["code"]))) else []


def _revised(kin: list[Config]) -> list[str]:
    """A revision goes with the settings, so it is news only where they do not account for it."""
    for one, other in itertools.combinations(kin, 2):
        if one.get("revision") != other.get("revision") and all(
            one[key] == other[key] for key in one.keys() & other.keys() if _is_setting(key)
        ):
            return ["revision"]
    return []


def _arguments(kin: list[Config]) -> list[str]:
    return [key for key in _differing(kin) if key.startswith("env.")]


def _settings(kin: list[Config]) -> list[str]:
    """A setting that only some revisions have is told by the revision."""
    keys = list(filter(_is_setting, _differing(kin)))
    if not _revised(kin):
        return keys
    varied = set(itertools.chain(*_within(kin, lambda config: config.get("revision"))))
    return [key for key in keys if key in varied or len({c[key] for c in kin if key in c}) > 1]


def _detail(key: str, config: Config) -> str | None:
    value = json.loads(config.get(key, "null"))
    if key == "search" and value:
        return f"search={value[-_DIGITS:]}"
    if key == "code":
        return f"code={str(value)[:_DIGITS] if value else 'unrecorded'}"
    if key.startswith("env.") and value is None:
        return f"{key}={config.get(key, 'default')}"
    shown = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return None if value is None else f"{key}={shown}"


def _name(config: Config) -> str:
    algorithm, preset = json.loads(config["algorithm"]), json.loads(config["preset"])
    named = preset not in (None, _DEFAULT_PRESET)
    return algorithm + f" {preset}" * named + " tuned" * ("searched" in config)


def _label(name: str, keys: Iterable[str], config: Config) -> Parts:
    return name, *filter(None, (_detail(key, config) for key in keys))


def _distinct(
    labels: Iterable[Parts], groups: Iterable[Hashable] = itertools.repeat(None)
) -> list[Parts]:
    """With primes where two in one group read alike, as the string "1" and the number 1 do."""
    taken: dict[tuple[Hashable, str], Parts] = {}
    for group, label in zip(groups, labels, strict=False):
        while (group, joined(label)) in taken:
            label = *label[:-1], label[-1] + "′"
        taken[group, joined(label)] = label
    return list(taken.values())


def _labels(configs: list[Config]) -> list[Parts]:
    """The algorithm and preset, then whatever else tells each from the other series."""
    told = zip(
        _within(configs, lambda config: None, _among(["env"])),
        _within(configs, lambda config: config["env"], _arguments),
        _within(configs, _learner, _settings),
        _within(configs, lambda config: (_learner(config), _environment(config)), _among(_DERIVED)),
        _within(configs, _learner, _revised),
        _within(configs, _source, _edited),
        strict=True,
    )
    return _distinct(
        _label(_name(c), itertools.chain(*keys, versions.LABELS), c)
        for c, keys in zip(configs, told, strict=True)
    )


def _setups(configs: list[Config]) -> list[Parts]:
    """The environment, with whatever tells it from others."""
    setups = {_setup(config): config for config in configs}
    kin = list(setups.values())
    told = zip(
        kin,
        _within(kin, lambda config: config["env"], _arguments),
        _within(kin, _environment, _among(["action_mask"])),
        strict=True,
    )
    labels = _distinct(
        _label(json.loads(c["env"]), [*keys, "reward", *mask, "problem_version"], c)
        for c, keys, mask in told
    )
    named = dict(zip(setups, labels, strict=True))
    return [named[_setup(config)] for config in configs]


def _methods(configs: list[Config]) -> list[Parts]:
    """The algorithm and preset, then what tells its series apart on any one setup.

    A setting that differs only from one environment to another does not make another method.
    """

    def telling(kin: list[Config]) -> list[str]:
        return [*_settings(kin), *_among(_DERIVED)(kin), *_revised(kin)]

    told = _within(configs, lambda config: (_learner(config), _setup(config)), telling)
    varied: dict[Hashable, dict[str, None]] = {}
    for config, keys in zip(configs, told, strict=True):
        varied.setdefault(_learner(config), {}).update(dict.fromkeys(keys))
    edits = _within(configs, lambda config: (_source(config), _setup(config)), _edited)
    pairs = zip(configs, edits, strict=True)
    labels = (
        _label(_name(c), [*varied[_learner(c)], *edit, "algorithm_version"], c) for c, edit in pairs
    )
    return _distinct(labels, map(_setup, configs))


def _as_searched(config: Config) -> Config:
    """All candidates of a search are one method, without the settings that were searched."""
    if not (entry := json.loads(config.get("tuning", "null"))):
        return config
    searched = {"tuning", *(f"set.{key}" if key in _OURS else key for key in entry["values"])}
    kept = {key: value for key, value in config.items() if key not in {*searched, "revision"}}
    return kept | {"searched": "true", "search": json.dumps(entry["search"])}


def _read(trials: pd.DataFrame) -> tuple[list[Config], pd.DataFrame]:
    """The distinct configurations, and for each trial the number of its own, and its labels."""
    names, labels = ["algorithm", "preset", "env"], versions.labels(trials)
    numbers: dict[str, int] = {}
    own = []
    columns = [trials[name].tolist() for name in ("config", *names)]
    for label, text, *named in zip(labels["algorithm_version"].tolist(), *columns, strict=True):
        config = shared_config(text) | dict(zip(names, named, strict=True))
        config.pop("state_key", None)  # It only judges.
        if label != versions.UNRECORDED:  # The labels have tested what these two only guess.
            config = config | {"labelled": True, "code": None, "versions": None}
        own.append(numbers.setdefault(json.dumps(config), len(numbers)))
    configs = [_flat(json.loads(text)) for text in numbers]
    kinds = {
        name: pd.factorize(pd.Series(list(map(kind, configs)), dtype=object))[0][own]
        for name, kind in (("setup", _setup), ("learner", _program))
    }
    places = {name: trials[name].to_numpy() for name in ("horizon", "episodes")}
    return list(map(_as_searched, configs)), labels.assign(config=own, **places, **kinds)


def _series(
    trials: pd.DataFrame, by_planning: bool, used: Mapping[str, float], all_versions: bool
) -> tuple[list[Config], pd.Series]:
    """What each series has in common, and the number of each trial's, by the trial's place."""
    configs, rows = _read(trials.reset_index(drop=True))
    rows["generation"] = versions.generations(rows, used)
    rows = rows if all_versions else versions.newest(rows, used)
    several = (  # A version is named only where there is another.
        rows[label].where(rows.groupby(within)[label].transform("nunique") > 1, "").tolist()
        for label, within in (("generation", "setup"), ("algorithm_version", "learner"))
    )
    kinds = list(zip(rows["config"].tolist(), *several, strict=True))
    flat = {
        kind: configs[kind[0]]
        | {key: json.dumps(x) for key, x in zip(versions.LABELS, kind[1:], strict=True) if x}
        for kind in dict.fromkeys(kinds)
    }
    # Each of these may differ along a series, and splits it only where one place has two of it.
    places = {"planning_episodes": ["horizon"], "search": ["horizon", "episodes"]}
    free = {kind: {key: c.pop(key, "null") for key in places} for kind, c in flat.items()}
    common = {kind: frozenset(config.items()) for kind, config in flat.items()}
    for key in ("search", *["planning_episodes"] * by_planning):
        variants: dict[tuple[Any, ...], set[str]] = {}
        for kind, *place in zip(kinds, *(rows[name].tolist() for name in places[key]), strict=True):
            variants.setdefault((common[kind], *place), set()).add(free[kind][key])
        split = {own[0] for own, values in variants.items() if len(values) > 1}
        for kind, config in flat.items():
            config |= {key: free[kind][key]} if common[kind] in split else {}
    keys = {kind: frozenset(config.items()) for kind, config in flat.items()}
    numbers = {key: number for number, key in enumerate(dict.fromkeys(keys.values()))}
    own = pd.Series([numbers[keys[kind]] for kind in kinds], rows.index, int)
    return [dict(sorted(key)) for key in numbers], own


def label_series(
    trials: pd.DataFrame, used: Mapping[str, float] | None = None, *, by_planning: bool = True
) -> pd.Series:
    """A label for each trial. Trials share one only if their settings and versions are the same.

    Planning episodes may differ from one horizon to the next, as they do in the paper's grid.
    Without ``by_planning`` they may differ within a horizon too.
    """
    configs, numbers = _series(trials, by_planning, used or {}, all_versions=True)
    return (
        pd.Series(map(joined, _labels(configs)), dtype="str").take(numbers).set_axis(trials.index)
    )


def _as_told(described: pd.DataFrame, methods: pd.Series) -> pd.DataFrame:
    """With the methods that a user's own column names. Versions still stay apart."""
    own = [
        (name, *(part for part in parts if part.startswith("algorithm_version=")))
        for name, parts in zip(methods, described["method_parts"], strict=True)
    ]
    several = described["setup"].nunique() > 1
    series = [
        (*method, *(f"env={setup[0]}", *setup[1:]) * several)
        for method, setup in zip(own, described["setup_parts"], strict=True)
    ]
    labels = {"method": list(map(joined, own)), "series": list(map(joined, series))}
    return described.assign(method_parts=own, series_parts=series, **labels)


def describe_trials(
    trials: pd.DataFrame, used: Mapping[str, float], all_versions: bool
) -> pd.DataFrame:
    """What its configuration says of each trial, or of each that is of the newest versions.

    Columns:
        series: As :func:`label_series` gives it. It is one ``method`` on one ``setup``.
        setup, problem: The environment with its arguments, and that at one horizon.
        series_parts, method_parts, setup_parts: Those labels as ``Parts``.
        told: Whether ``trials`` had a column ``method``, which then names the methods.
        target, until_solved: As they were set.
    """
    configs, numbers = _series(trials, True, used, all_versions)
    trials = trials.iloc[numbers.index]
    parts = {"series": _labels(configs), "method": _methods(configs), "setup": _setups(configs)}
    columns = {
        **{name: list(map(joined, labels)) for name, labels in parts.items()},
        **{f"{name}_parts": labels for name, labels in parts.items()},
        "target": pd.Series(
            [json.loads(c.get("target_return", "null")) for c in configs], dtype=float
        ),
        "until_solved": [config.get("until_solved") == "true" for config in configs],
    }
    described = pd.DataFrame(columns).take(numbers).set_axis(trials.index)
    if "method" in trials:
        described = _as_told(described, trials["method"].astype(str))
    return described.assign(
        told="method" in trials, problem=described["setup"] + ", H=" + trials["horizon"].astype(str)
    )

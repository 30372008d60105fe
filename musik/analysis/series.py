"""Which trials belong on one curve: those that differ only in horizon, seed and budget."""

import json
from typing import Any

import pandas as pd

_PER_TRIAL = ("horizon", "seed", "episodes")


def _flat(config: str) -> dict[str, Any]:
    """A configuration without its per-trial keys, with nested tables spread out."""
    flat: dict[str, Any] = {}
    for key, value in json.loads(config).items():
        if key in ("settings", "env_args"):
            prefix = "env." if key == "env_args" else ""
            flat |= {prefix + inner: json.dumps(item) for inner, item in value.items()}
        elif key not in _PER_TRIAL:
            flat[key] = json.dumps(value)
    return flat


def _differing(configs: list[dict[str, Any]]) -> list[str]:
    keys = dict.fromkeys(key for config in configs for key in config)
    return [key for key in keys if len({config.get(key) for config in configs}) > 1]


def _shown(encoded: str) -> str:
    value = json.loads(encoded)
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _label(config: dict[str, Any], everything: list[dict[str, Any]]) -> str:
    """The algorithm and preset, then whatever else tells it from the other series."""
    names = [config.get("algorithm"), config.get("preset")]
    kin = [other for other in everything if [other.get("algorithm"), other.get("preset")] == names]
    problem = [key for key in _differing(everything) if key.split(".")[0] == "env"]
    details = [
        f"{key}={_shown(config[key])}"
        for key in dict.fromkeys(problem + _differing(kin))
        if config.get(key, "null") != "null"
    ]
    return ", ".join([" ".join(json.loads(name) for name in names if name), *details])


def label_series(trials: pd.DataFrame) -> pd.Series:
    """A label for each trial. Trials share one only if all their settings are the same.

    Planning episodes may differ from one horizon to the next, as they do in the paper's grid.
    """
    flat = [
        _flat(row.config)
        | {key: json.dumps(getattr(row, key)) for key in ("algorithm", "preset", "env")}
        for row in trials.itertuples()
    ]
    planning = [config.pop("planning_episodes", "null") for config in flat]
    keys = [tuple(sorted(config.items())) for config in flat]
    variants: dict[Any, set[str]] = {}
    for key, horizon, part in zip(keys, trials["horizon"], planning, strict=True):
        variants.setdefault((key, horizon), set()).add(part)
    split = {key for (key, _), parts in variants.items() if len(parts) > 1}
    keys = [
        (*key, ("planning_episodes", part)) if key in split else key
        for key, part in zip(keys, planning, strict=True)
    ]
    distinct = {key: dict(key) for key in keys}
    labels: dict[Any, str] = {}
    for key, config in distinct.items():
        label = _label(config, list(distinct.values()))
        while label in labels.values():  # Such as the string "1" and the number 1.
            label += "′"
        labels[key] = label
    return pd.Series([labels[key] for key in keys], index=trials.index, dtype="str")

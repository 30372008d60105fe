"""What a version is a version of. Both are read from a ``config``, so old rows have them too."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

from musik import imports

_PROBLEM = "env", "env_args", "tuple_args", "horizon", "reward", "action_mask"
MARKS = "versions", "code"
"""The keys of a ``config`` that tell versions apart. Releases before 0.4 wrote the second."""


class Lineage(NamedTuple):
    """A trial's versions.

    Attributes:
        problem, algorithm: Their labels.
        mark: What its ``config`` has of them, as JSON. That is nothing for the first versions in a
            folder of what is built in, so the same trial has the same id everywhere.
        built_in, built_in_fits: Whether it, and whether its algorithm, runs only MusIK's code.
    """

    problem: str = ""
    algorithm: str = ""
    mark: str = "{}"
    built_in: bool = True
    built_in_fits: bool = True


def subjects_of(config: Mapping[str, Any]) -> tuple[str, str]:
    """Its problem, and its algorithm with whatever parts of the user's that has."""
    problem = {key: config[key] for key in _PROBLEM if config.get(key) is not None}
    algorithm = {"algorithm": config.get("algorithm"), "revision": config.get("revision", 1)}
    if parts := imports.references_in(config.get("settings")):
        algorithm["parts"] = parts
    return json.dumps(problem, sort_keys=True), json.dumps(algorithm, sort_keys=True)


def title(subject: str) -> str:
    """What messages call it."""
    named = json.loads(subject)
    return f"env {named['env']}" if "env" in named else f"algorithm {named['algorithm']}"


def unmarked(config: str) -> str:
    """The same for the rows of one trial, whatever their versions."""
    values = {key: value for key, value in json.loads(config).items() if key not in MARKS}
    values.get("tuning", {}).pop("search", None)  # That id covers the versions too.
    return json.dumps(values)

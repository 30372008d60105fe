"""A spec's ``[tune]`` table, and the flag ``--tune``."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from musik import parsing, redaction
from musik.errors import InputError
from musik.store.searches import SCORES

MAX_CANDIDATES = 1000  # The sampler reads all earlier ones for each, which then takes a second.
DEFAULT_CANDIDATES = 20
DEFAULT_SEEDS = "900001-900003"  # Far from any that people report on.
RANGE_KEYS = ("low", "high", "log")
_MAX_SEEDS = 1000


@dataclass(frozen=True)
class Tuning:
    """``space`` is as it was written, with a key that is for one algorithm as ``ppo.key``."""

    candidates: int
    seeds: list[int]
    score: str
    space: dict[str, Any]


def _flat(space: object) -> dict[str, Any]:
    """A table of lists and tables is an algorithm's. Any other table is meant as a range."""
    if not isinstance(space, Mapping):
        raise InputError("tune: space takes a table, of settings with their choices or ranges")
    flat: dict[str, Any] = {}
    for key, item in space.items():
        inner = item.values() if isinstance(item, Mapping) else ()
        scoped = any(isinstance(x, Mapping | list | tuple) for x in inner)
        flat |= {f"{key}.{k}": x for k, x in item.items()} if scoped else {str(key): item}
    return flat


def table(value: object) -> dict[str, Any]:
    """``tune`` in one spelling, so that layers can be merged. A number is its ``candidates``."""
    given = value if isinstance(value, Mapping) else {"candidates": value}
    keys = ["candidates", "seeds", "score", "space"]
    own = {parsing.choice("key of tune", key, keys): item for key, item in given.items()}
    if len(own) < len(given):
        raise InputError("tune: a key is given twice, in different spellings")
    return own | {"space": _flat(own.get("space", {}))}


def parse_tuning(given: Mapping[str, Any], reported: list[int], most_seed: int) -> Tuning:
    """Check a :func:`table`, all but its space, which only an algorithm can judge."""
    count = given.get("candidates", DEFAULT_CANDIDATES)
    count = parsing.integer("tune: candidates", count, 1, MAX_CANDIDATES)
    seeds = given.get("seeds", DEFAULT_SEEDS)
    seeds = parsing.integers("tune: seeds", seeds, 0, most_seed, _MAX_SEEDS)
    if both := sorted(set(seeds) & set(reported)):
        raise InputError(
            f"tune: seed {both[0]} is both a tuning seed and a report seed, which would flatter "
            "the winner; change the sweep's seeds, or those under [tune]"
        )
    for key, each in given["space"].items():
        if isinstance(each, list | tuple) and redaction.secrets_in({key: each}):
            raise InputError(f"tune: {key} holds a secret, and a winner is published; use set")
    score = parsing.choice("score", given.get("score", SCORES[0]), SCORES)
    return Tuning(count, seeds, score, given["space"])

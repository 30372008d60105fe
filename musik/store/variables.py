"""What a sweep varies: the arguments of its environments, and the settings of its algorithms."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from musik.store.schema import env_args

OWNERS = {"env": "env", "set": "algorithm"}


def values_of(config: Mapping[str, Any]) -> dict[str, Any]:
    """``env.NAME`` and ``set.NAME``, with the ``env`` and the ``algorithm`` that they are of."""
    given = {"env": env_args(dict(config)), "set": config.get("settings", {})}
    flat = {f"{part}.{key}": x for part, table in given.items() for key, x in table.items()}
    return flat | {owner: config.get(owner) for owner in OWNERS.values()}


def names(every: Sequence[Mapping[str, Any]]) -> list[str]:
    """All that some trials' :func:`values_of` have."""
    return sorted({name for own in every for name in own} - set(OWNERS.values()))


def swept(every: Sequence[Mapping[str, Any]]) -> list[str]:
    """Those with two values, or which only some trials of one environment or algorithm have."""
    found = []
    for name in names(every):
        owner = OWNERS[name.partition(".")[0]]
        owners = {own[owner] for own in every if name in own}
        if len({json.dumps(own.get(name)) for own in every if own[owner] in owners}) > 1:
            found.append(name)
    return found

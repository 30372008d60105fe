"""A user's function as an algorithm, whose keyword defaults are its settings."""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

from musik import imports
from musik.algorithms import interface
from musik.algorithms.own.lab import learn_with
from musik.algorithms.settings import Settings
from musik.errors import InputError
from musik.settings import setting


@functools.lru_cache(maxsize=64)
def _described(reference: str, function: Callable[..., Any]) -> interface.Algorithm:
    parameters, fields = list(inspect.signature(function).parameters.values()), []
    for each in parameters[1:]:
        if not isinstance(each.default, bool | int | float | str) or callable(
            getattr(Settings, each.name, None)
        ):
            raise InputError(
                f"algorithm {reference}: {each.name} cannot be a setting. After the lab, each "
                "argument needs a default that is a number, a boolean or text"
            )
        fields.append((each.name, Any, setting(each.default, "", low=-math.inf)))
    if not parameters:
        raise InputError(f"algorithm {reference}: it must take the lab as its first argument")
    chosen = dataclasses.make_dataclass("OwnSettings", fields, bases=(Settings,), frozen=True)()
    return interface.Algorithm(
        functools.partial(learn_with, reference, tuple(name for name, *_ in fields)),
        {"tuned": chosen, "paper": chosen},
        datasets=lambda *_: 0,
        keeps_data=lambda settings: False,
    )


def described(reference: str) -> interface.Algorithm:
    """The algorithm that ``module:name`` names. Its keyword defaults are its settings."""
    return _described(reference, imports.resolve(reference))

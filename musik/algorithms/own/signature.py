"""A user's function as an algorithm, whose keyword defaults are its settings.

:func:`read_signature` needs the user's code. :func:`algorithm_of` needs only the data it gives.
"""

import ast
import dataclasses
import functools
import inspect
import json
import math
import textwrap
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

from musik import imports
from musik.algorithms import interface
from musik.algorithms.own.lab import learn_with
from musik.algorithms.settings import NO_AUDIT, NO_LAYER_STATES, NO_PLANNER, Settings
from musik.errors import InputError
from musik.settings import Condition, setting

_NEVER_NOTES = {"until_solved": (Condition("to an algorithm that calls lab.note on the way"),)}


class OwnSignature(NamedTuple):
    """All that a sweep must know of a user's function.

    Attributes:
        defaults: Of each argument after the lab. That of ``seed`` is None, for the trial's seed.
        may_note: False if the function certainly never calls ``lab.note``.
    """

    reference: str
    defaults: dict[str, Any]
    may_note: bool


def _plain(value: Any) -> Any:
    """``value`` in Python's own types. Raises ``TypeError`` if JSON could not hold it."""
    if isinstance(value, dict):
        return {str.__str__(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_plain, value))
    return json.loads(json.dumps(value))


def _may_note(function: Callable[..., Any], lab: str) -> bool:
    """True unless the source shows that each use of the lab is of another of its attributes."""
    if not inspect.isfunction(function) or hasattr(function, "__wrapped__"):
        return True
    try:
        nodes = list(ast.walk(ast.parse(textwrap.dedent(inspect.getsource(function)))))
    except (OSError, SyntaxError):
        return True
    others = {
        n.value for n in nodes if isinstance(n, ast.Attribute) and n.attr not in ("note", "train")
    }
    return any(
        isinstance(n, ast.Name) and n.id in (lab, "locals") and n not in others for n in nodes
    )


@functools.lru_cache(maxsize=64)
def _read(reference: str, function: Callable[..., Any]) -> OwnSignature:
    parameters, defaults = list(inspect.signature(function).parameters.values()), {}
    if not parameters:
        raise InputError(f"algorithm {reference}: it must take the lab as its first argument")
    for each in parameters[1:]:
        refusal = f"algorithm {reference}: {each.name} cannot be a setting."
        if each.name == "ONLY" or callable(getattr(Settings, each.name, None)):
            raise InputError(f"{refusal} MusIK has a use for that name; choose another")
        try:
            defaults[each.name] = None if each.name == "seed" else _plain(each.default)
        except TypeError:
            raise InputError(
                f"{refusal} After the lab, each argument needs a default that is a number, a "
                "boolean, text, None, or a list, tuple or dictionary of those"
            ) from None
    return OwnSignature(reference, defaults, _may_note(function, parameters[0].name))


def read_signature(reference: str) -> OwnSignature:
    """Import ``module:name``, and describe it in plain data that can be pickled."""
    return _read(reference, imports.resolve(reference))


def _restore(signature: OwnSignature, values: dict[str, Any]) -> Settings:
    declare(signature)
    return dataclasses.replace(algorithm_of(signature).presets["tuned"], **values)


_BUILT: dict[str, interface.Algorithm] = {}
_declared = threading.local()


def algorithm_of(signature: OwnSignature) -> interface.Algorithm:
    """The algorithm, whose settings can be pickled too. This imports none of the user's code."""
    if (key := repr(signature)) not in _BUILT:
        reference, defaults, may_note = signature
        unused = {**NO_AUDIT, **({} if may_note else _NEVER_NOTES)}
        only = {name: never for name, never in unused.items() if name not in defaults}
        helps = {"seed": "The trial's seed, unless it is set"}
        cls = dataclasses.make_dataclass(
            "OwnSettings",
            [(k, Any, setting(v, helps.get(k, ""), low=-math.inf)) for k, v in defaults.items()],
            bases=(Settings,),
            frozen=True,
            namespace={
                "ONLY": {**only, **NO_PLANNER, **NO_LAYER_STATES},
                "__reduce__": lambda self: (_restore, (signature, vars(self))),
            },
        )
        _BUILT[key] = interface.Algorithm(
            functools.partial(learn_with, reference, tuple(defaults)),
            {"tuned": cls()},
            datasets=lambda *_: 0,
            keeps_data=lambda settings: False,
            takes_steps=True,
        )
    return _BUILT[key]


def declare(signature: OwnSignature) -> None:
    """This thread then knows the algorithm, and need not import it to describe it."""
    vars(_declared)[signature.reference] = signature


def described(reference: str) -> interface.Algorithm:
    """The algorithm that ``module:name`` names."""
    return algorithm_of(vars(_declared).get(reference) or read_signature(reference))

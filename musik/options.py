"""An option is declared once. That gives its flag, its key in a spec and its keyword argument."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from musik import parsing
from musik.settings import Condition

T = TypeVar("T")


@dataclass(frozen=True)
class Option:
    """How an option is shown and checked.

    Attributes:
        metavar: What stands for its value in the help. Without one, its flag is a switch.
        parse: Checks a value. It is given the key, the value and then ``limits``.
        flag: For a flag that is repeated, one ``KEY=VALUE`` at a time, to fill a table.
        sweep_only: ``musik run`` does not have it.
        by_horizon: A spec may give it as a table, with a value for each horizon.
        names_code: It takes ``module:name`` or, from Python, the function itself.
        identity: When a trial's option is part of its id: ``always``, ``given`` or ``never``.
            A new one must not be ``always``, or stored trials would no longer be found.
        when: A trial's option is refused where one of these does not hold.
    """

    help: str
    metavar: str | None = None
    parse: Callable[..., Any] = parsing.boolean
    limits: tuple[Any, ...] = ()
    flag: str | None = None
    sweep_only: bool = False
    by_horizon: bool = False
    names_code: bool = False
    identity: str = "given"
    when: tuple[Condition, ...] = ()

    def check(self, key: str, value: object) -> Any:
        """``value`` as the program uses it. Raises ``InputError`` if it is not accepted."""
        return self.parse(key, value, *self.limits)


def option(default: T, *args: Any, **keywords: Any) -> T:
    """A dataclass field that is an option. The other arguments are those of :class:`Option`."""
    return dataclasses.field(default=default, metadata={"option": Option(*args, **keywords)})


def flag_of(key: str) -> str:
    """The flag that is spelled as ``key`` is."""
    return f"--{key.replace('_', '-')}"


def declared(cls: Any) -> dict[str, Option]:
    """The options among the fields of a dataclass, by key."""
    return {f.name: f.metadata["option"] for f in dataclasses.fields(cls) if f.metadata}


def checked(cls: Any, values: Mapping[str, Any]) -> dict[str, Any]:
    """Those of ``values`` that are options of ``cls``, checked."""
    return {k: each.check(k, values[k]) for k, each in declared(cls).items() if k in values}

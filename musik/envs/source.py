"""An environment's name and arguments, from which any worker can build it."""

import dataclasses
import difflib
import enum
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import gymnasium
from gymnasium.envs.registration import EnvSpec

from musik import imports, parsing
from musik.envs import builtin, public
from musik.errors import InputError

MAX_COPIES = 256


class Form(enum.Enum):
    """How an environment is built and stepped."""

    TABLES = "a Block MDP with known dynamics"
    VECTOR = "a vector environment"
    SINGLE = "one copy for each episode"
    PROCESS = "one process for each copy"


@dataclass(frozen=True)
class EnvSource:
    """A built-in name, a Gymnasium id or ``module:name``.

    Attributes:
        args: The environment's arguments as canonical JSON.
        gym_spec: For a Gymnasium id, its registry entry, which workers may lack.
        values: The arguments themselves, in which a tuple is still a tuple.
        max_copies: The most copies that may be alive in a process.
        form, legacy_call, reseeds, replays: What ``outside.checks`` found out about it.
    """

    name: str
    args: str = "{}"
    gym_spec: EnvSpec | None = field(default=None, compare=False)
    values: Mapping[str, Any] = field(default_factory=dict, compare=False)
    max_copies: int = MAX_COPIES
    form: Form = Form.TABLES
    legacy_call: bool = False
    reseeds: bool = False
    replays: bool = False

    @classmethod
    def find(cls, name: str, args: Mapping[str, Any]) -> "EnvSource":
        """Resolve what the user typed. Built-in arguments at their defaults are left out."""
        reserved = sorted({"num_envs", "horizon", "seed"} & set(args))
        if reserved:
            raise InputError(f"env_args: {reserved[0]} is set by MusIK, from the trial")
        built_in = {parsing.fold(alias): own for alias, own in builtin.GYM_IDS.items()}
        built_in |= {parsing.fold(own): own for own in builtin.PROBLEMS}
        if own := built_in.get(parsing.fold(name)):
            defaults = dataclasses.asdict(builtin.PROBLEMS[own])
            values = dataclasses.asdict(builtin.configure(own, args))
            changed = {key: value for key, value in values.items() if value != defaults[key]}
            return cls(own, _canonical(changed), values=changed)

        found = cls(name, _canonical(args), values=dict(args))
        module, colon, gym_id = name.rpartition(":")
        if name in imports.GIVEN:
            return found
        if colon:  # Either a factory or, as in Gymnasium, a module that registers the id.
            if (
                hasattr(imports.import_module(module, name), gym_id)
                or gym_id not in gymnasium.registry
            ):
                imports.resolve(name)
                return found
            return dataclasses.replace(found, gym_spec=gymnasium.registry[gym_id])
        if named := public.factory_for(name):
            spec = EnvSpec(named[1]["name"], named[0], kwargs=named[1])
            return dataclasses.replace(found, name=spec.id, gym_spec=spec)
        names = [*builtin.PROBLEMS, *public.BSUITE]
        known = {key.lower(): key for key in [*names, *gymnasium.registry]}
        if name.lower() not in known:
            nearest = difflib.get_close_matches(name.lower(), known, n=1)
            hint = f" Did you mean {known[nearest[0]]!r}?" if nearest else ""
            raise InputError(
                f"unknown env {name[:80]!r}.{hint} Accepted: {', '.join(names)}, "
                "a registered Gymnasium id, or module:name"
            )
        name = known[name.lower()]
        return dataclasses.replace(found, name=name, gym_spec=gymnasium.registry[name])

    @property
    def states(self) -> int | None:
        """States a layer, for a built-in environment. The paper gives the learner this number."""
        if self.name not in builtin.PROBLEMS:
            return None
        return builtin.configure(self.name, json.loads(self.args)).size()[0]

    @property
    def tuple_args(self) -> list[str]:
        """The arguments that are not as their JSON would make them."""
        return [key for key, plain in json.loads(self.args).items() if plain != self.values[key]]


def _canonical(args: Mapping[str, Any]) -> str:
    try:
        return json.dumps(args, sort_keys=True, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"env_args: only finite JSON values are accepted ({error})") from None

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
from musik.envs.actions import Mask
from musik.envs.outside import arguments, kinds
from musik.envs.problems import Problem
from musik.errors import InputError

MAX_COPIES = 256
_MAX_SEED = 2**32 - 1  # Older generators take no more.


class Form(enum.Enum):
    """How an environment is built and stepped."""

    TABLES = "a Block MDP with known dynamics"
    VECTOR = "a vector environment"
    SINGLE = "one copy for each episode"
    PROCESS = "one process for each copy"


def _problem(name: str, args: Mapping[str, Any]) -> Problem:
    return builtin.configure(name, {key: x for key, x in args.items() if key != "seed"})


def built_in(name: str) -> str | None:
    """The built-in problem that ``name`` stands for, if any."""
    names = builtin.GYM_IDS | {own: own for own in builtin.PROBLEMS}
    return {parsing.fold(alias): own for alias, own in names.items()}.get(parsing.fold(name))


@dataclass(frozen=True)
class EnvSource:
    """A built-in name, a Gymnasium id or ``module:name``.

    Attributes:
        args: The environment's arguments as canonical JSON.
        registered: Its name is a Gymnasium id, or that of a public problem.
        values: The arguments themselves, in which a tuple is still a tuple.
        max_copies: The most copies that may be alive in a process.
        action_mask: Whether a mask is obeyed. None obeys any that is found.

    The others are what ``outside.checks`` found out about it:
        reseeds: It has generators that its reset does not seed.
        replays: Its copies all play the same episodes, whatever their seeds.
        renewed: Its reset leaves state in place, so each episode has a newly built copy.
        borrowed: Every call gives the same object, which is therefore never closed.
        wrapped: It has wrappers that may change rewards or observations.
        int_actions: It fails on NumPy's integers, and works on Python's.
        detaches: Its wrappers fail on its tensors, and work on arrays.
    """

    name: str
    args: str = "{}"
    registered: bool = False
    values: Mapping[str, Any] = field(default_factory=dict, compare=False)
    max_copies: int = MAX_COPIES
    action_mask: bool | None = None
    form: Form = Form.TABLES
    mask: Mask | None = None
    reseeds: bool = False
    replays: bool = False
    renewed: bool = False
    borrowed: bool = False
    wrapped: bool = False
    int_actions: bool = False
    detaches: bool = False

    @classmethod
    def find(cls, name: str, args: Mapping[str, Any]) -> "EnvSource":
        """Resolve what the user typed. Built-in arguments at their defaults are left out."""
        reserved = sorted({"num_envs", "horizon"} & set(args))
        if reserved:
            raise InputError(f"env_args: {reserved[0]} is set by MusIK, from the trial")
        fixed = {}
        if "seed" in args:
            seed = arguments.plain(args)["seed"]
            fixed["seed"] = parsing.integer("env_args: seed", seed, 0, _MAX_SEED)
        args = {**args, **fixed}
        if own := built_in(name):
            defaults = dataclasses.asdict(builtin.PROBLEMS[own])
            values = dataclasses.asdict(_problem(own, arguments.plain(args)))
            changed = {key: value for key, value in values.items() if value != defaults[key]}
            return cls(own, arguments.canonical(changed | fixed), values=changed | fixed)

        found = cls(name, arguments.canonical(args), values=dict(args))
        module, colon, gym_id = name.rpartition(":")
        if ":" in name and name in imports.given():
            return found
        if spec := public.spec_for(name.removeprefix("minigrid:")):
            return dataclasses.replace(found, name=spec.id, registered=True)
        if colon:  # Either a factory or, as in Gymnasium, a module that registers the id.
            home = imports.import_module(module, name)
            if not hasattr(home, gym_id) and gym_id in gymnasium.registry:
                return dataclasses.replace(found, registered=True)
            kinds.refuse_if_built(getattr(home, gym_id, None))
            imports.resolve(name)
            return found
        names = [*builtin.PROBLEMS, *public.BSUITE]
        imports.given()  # It makes the registrations that the caller had made.
        known = {key.lower(): key for key in [*names, *gymnasium.registry]}
        if name.lower() not in known:
            nearest = difflib.get_close_matches(name.lower(), known, n=1)
            hint = f" Did you mean {known[nearest[0]]!r}?" if nearest else ""
            raise InputError(
                f"unknown env {name[:80]!r}.{hint} Accepted: {', '.join(names)}, "
                "a registered Gymnasium id, or module:name"
            )
        return dataclasses.replace(found, name=known[name.lower()], registered=True)

    @property
    def gym_spec(self) -> EnvSpec | None:
        """Its registry entry, if it has one. That holds code, so each process looks it up."""
        if not self.registered:
            return None
        module, _, gym_id = self.name.rpartition(":")
        if module:
            imports.import_module(module, self.name)
        imports.given()
        return public.spec_for(self.name) or gymnasium.registry[gym_id]

    @property
    def states(self) -> int | None:
        """States a layer, for a built-in environment. The paper gives the learner this number."""
        if self.name not in builtin.PROBLEMS:
            return None
        return _problem(self.name, json.loads(self.args)).size()[0]

    def problem_seed(self, seed: int) -> int:
        """The seed that lays out the problem: the argument ``seed``, or else the trial's."""
        return self.values.get("seed", seed)

    @property
    def tuple_args(self) -> list[str]:
        """The arguments that are not as their JSON would make them."""
        given = arguments.plain(self.values)
        return [key for key, value in json.loads(self.args).items() if value != given[key]]

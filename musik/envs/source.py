"""An environment's name and arguments, from which any worker can build it."""

import dataclasses
import difflib
import json
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import gymnasium
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import VectorEnv

from musik import imports, parsing
from musik.envs import builtin
from musik.errors import InputError


@dataclass(frozen=True)
class EnvSource:
    """A built-in name, a Gymnasium id or ``module:factory``.

    Attributes:
        args: The environment's arguments as canonical JSON.
        gym_spec: For a Gymnasium id, its registry entry, which workers may lack.
    """

    name: str
    args: str = "{}"
    gym_spec: EnvSpec | None = field(default=None, compare=False)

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
            return cls(own, _canonical({k: v for k, v in values.items() if v != defaults[k]}))

        module, colon, gym_id = name.rpartition(":")
        if colon:  # Either a factory or, as in Gymnasium, a module that registers the id.
            if (
                hasattr(imports.import_module(module, name), gym_id)
                or gym_id not in gymnasium.registry
            ):
                imports.resolve(name)
                return cls(name, _canonical(args))
            return cls(name, _canonical(args), gymnasium.registry[gym_id])
        known = {key.lower(): key for key in [*builtin.PROBLEMS, *gymnasium.registry]}
        if name.lower() not in known:
            nearest = difflib.get_close_matches(name.lower(), known, n=1)
            hint = f" Did you mean {known[nearest[0]]!r}?" if nearest else ""
            raise InputError(
                f"unknown env {name[:80]!r}.{hint} Accepted: {', '.join(builtin.PROBLEMS)}, "
                "a registered Gymnasium id, or module:factory"
            )
        name = known[name.lower()]
        return cls(name, _canonical(args), gymnasium.registry[name])

    @property
    def states(self) -> int | None:
        """States a layer, for a built-in environment. The paper gives the learner this number."""
        if self.name not in builtin.PROBLEMS:
            return None
        return builtin.configure(self.name, json.loads(self.args)).size()[0]

    def make_vector(self, num_envs: int, horizon: int, seed: int) -> VectorEnv:
        """Build a built-in environment, or call the user's factory."""
        args = {"num_envs": num_envs, "horizon": horizon, "seed": seed, **json.loads(self.args)}
        if self.name in builtin.PROBLEMS:
            return builtin.make(self.name, **args)
        env = imports.resolve(self.name)(**args)
        if not isinstance(env, VectorEnv):
            raise InputError(
                f"it returned a {type(env).__name__}, but a factory must return a "
                "gymnasium.vector.VectorEnv (SyncVectorEnv makes one from single environments)"
            )
        if env.num_envs != num_envs:
            raise InputError(f"asked for num_envs={num_envs}, it returned {env.num_envs}")
        return env

    def make_single(self) -> gymnasium.Env:
        """Build one environment of a Gymnasium id."""
        assert self.gym_spec is not None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Gymnasium would repeat its notices for every copy.
            return gymnasium.make(self.gym_spec, disable_env_checker=True, **json.loads(self.args))


def _canonical(args: Mapping[str, Any]) -> str:
    try:
        return json.dumps(args, sort_keys=True, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"env_args: only finite JSON values are accepted ({error})") from None

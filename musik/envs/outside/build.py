"""Building one copy, or one vector, of a user's environment, whichever way it was written."""

import contextlib
import copy
import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv

from musik import imports, seeding
from musik.envs import builtin
from musik.envs.block_mdp import BlockMDP
from musik.envs.outside import generators
from musik.envs.outside.steps import OLD_GYM, require_fit
from musik.envs.source import EnvSource, Form
from musik.errors import InputError


def _parameters(maker: Any) -> tuple[set[str], bool]:
    """The names that ``maker`` takes, with those that a class hands on; and if it takes any."""
    names: set[str] = set()
    chain = [
        vars(c)["__init__"] for c in getattr(maker, "__mro__", ())[:-1] if "__init__" in vars(c)
    ]
    takes_any = []
    for function in chain or [maker]:
        try:
            parameters = inspect.signature(function).parameters.values()
        except (TypeError, ValueError):  # Compiled code may not say.
            return names, True
        names |= {p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
        takes_any.append(any(p.kind is p.VAR_KEYWORD for p in parameters))
        if not takes_any[-1]:
            break
    return names, takes_any[0]


def _maker(source: EnvSource) -> Any:
    entry = source.gym_spec and source.gym_spec.entry_point
    return entry if callable(entry) else imports.resolve(entry or source.name)


class _InProcess(gymnasium.Wrapper):
    """A copy in a process of its own, which has global generators of its own."""

    def __init__(self, make: Callable[[], gymnasium.Env], seed: int) -> None:
        seeding.seed_globals(seed)
        super().__init__(make())

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        if seed is not None:
            seeding.seed_globals(seed)
            generators.reseed(self.env, seed)
        return require_fit(self.observation_space, self.env.reset(seed=seed, options=options))

    def step(self, action: Any) -> Any:
        return require_fit(self.observation_space, self.env.step(action))


@contextlib.contextmanager
def _seeding_subprocesses(seed: int) -> Iterator[None]:
    start = AsyncVectorEnv.__init__

    def start_seeded(self: AsyncVectorEnv, env_fns: Any, *args: Any, **options: Any) -> None:
        start(self, [functools.partial(_InProcess, fn, seed) for fn in env_fns], *args, **options)

    AsyncVectorEnv.__init__ = start_seeded  # type: ignore[method-assign]
    try:
        yield
    finally:
        AsyncVectorEnv.__init__ = start  # type: ignore[method-assign]


def build(source: EnvSource, size: int, horizon: int, seed: int) -> gymnasium.Env | VectorEnv:
    """Every call starts from the same random numbers, so what it draws is the same problem."""
    offered = {"num_envs": size, "horizon": horizon, "seed": seed}
    if source.name in builtin.PROBLEMS:
        return builtin.make(source.name, **offered, **source.values)
    maker, spec = _maker(source), source.gym_spec
    names, takes_any = _parameters(maker)
    everything = takes_any and (source.legacy_call or "num_envs" in names) and not spec
    fixed = {"num_envs", *spec.kwargs} if spec else getattr(maker, "keywords", {})
    args = {k: v for k, v in offered.items() if (everything or k in names) and k not in fixed}
    with seeding.seeded(seed), _seeding_subprocesses(seed), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Gymnasium would repeat its notices for every copy.
        generators.reseed_module(maker, seed)
        if spec:
            env = gymnasium.make(
                dataclasses.replace(spec, entry_point=maker),
                disable_env_checker=True,
                **args,
                **source.values,
            )
        else:
            env = maker(**args, **copy.deepcopy(source.values))
        generators.create(env)
    if isinstance(env, VectorEnv) and (env.num_envs != size or ("num_envs" not in args)):
        env.close()
        raise InputError(
            f"asked for num_envs={size}, it returned {env.num_envs}; a function that returns a "
            "vector environment must take num_envs. It may also return a single gymnasium.Env"
        )
    if not isinstance(env, gymnasium.Env | VectorEnv):
        old = any(kind.__module__.split(".")[0] == "gym" for kind in type(env).__mro__)
        raise InputError(
            f"it gave a {type(env).__name__}, which is not a gymnasium.Env or a VectorEnv"
            + f" but an environment of old Gym; {OLD_GYM}" * old
        )
    return env


def _form(env: gymnasium.Env | VectorEnv) -> Form:
    if isinstance(env, gymnasium.Env) or isinstance(env.unwrapped, SyncVectorEnv):
        return Form.SINGLE
    if isinstance(env.unwrapped, AsyncVectorEnv):
        return Form.PROCESS
    plain = (type(env).reset, type(env).step) == (BlockMDP.reset, BlockMDP.step)
    return Form.TABLES if plain and not {"reset", "step"} & set(vars(env)) else Form.VECTOR


def identify(source: EnvSource, horizon: int, seed: int) -> EnvSource:
    """``source`` with its form."""
    maker = _maker(source)
    names, takes_any = _parameters(maker)
    single = source.gym_spec or (isinstance(maker, type) and issubclass(maker, gymnasium.Env))
    if takes_any and "num_envs" not in names and not single:
        # Only its result tells a vector factory that takes **arguments from a function of one Env.
        legacy = dataclasses.replace(source, legacy_call=True)
        with (
            contextlib.suppress(Exception),
            contextlib.closing(build(legacy, 1, horizon, seed)) as env,
        ):
            if isinstance(env, VectorEnv):
                return dataclasses.replace(legacy, form=_form(env))
    with contextlib.closing(build(source, 1, horizon, seed)) as env:
        return dataclasses.replace(source, form=_form(env))

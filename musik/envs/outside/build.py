"""Building one copy, or one vector, of a user's environment, whichever way it was written."""

import contextlib
import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv

from musik import imports, seeding
from musik.arrays import without_tensors
from musik.envs import builtin
from musik.envs.block_mdp import BlockMDP
from musik.envs.outside import arguments, generators, kinds, masks
from musik.envs.outside.steps import is_blank, require_fit
from musik.envs.source import EnvSource, Form
from musik.errors import InputError
from musik.usercode.snapshot import located

_known: dict[int, tuple[Any, tuple[set[str], bool]]] = {}  # A maker need not be hashable.


def _parameters(maker: Any) -> tuple[set[str], bool]:
    """The names that ``maker`` takes, with those that a class hands on; and if it takes any."""
    if id(maker) not in _known:
        _known[id(maker)] = maker, _read_parameters(maker)
    return _known[id(maker)][1]


def _read_parameters(maker: Any) -> tuple[set[str], bool]:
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
    return names, takes_any[-1]


def _maker(source: EnvSource) -> Any:
    entry = source.gym_spec and source.gym_spec.entry_point
    return entry if callable(entry) else imports.resolve(entry or source.name)


def takes_horizon(source: EnvSource) -> bool:
    """Whether it is told the horizon."""
    return source.name in builtin.PROBLEMS or "horizon" in _parameters(_maker(source))[0]


class _InProcess(gymnasium.Wrapper):
    """A copy in a process of its own, which has global generators of its own."""

    def __init__(self, make: Callable[[], gymnasium.Env], seed: int, watched: bool) -> None:
        seeding.seed_globals(seed)
        super().__init__(make())
        kinds.refuse_normalisers(self.env)
        # The checks cannot look into this process, and ask for these.
        self.ancestry = kinds.ancestry(self.unwrapped)
        self.wrapped = kinds.is_wrapped(self.env)
        if watched:
            masks.watch(self.env)

    def mask_beneath(self) -> Any:
        return masks.beneath(self.env)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        if seed is not None:
            seeding.seed_globals(seed)
            generators.reseed(self.env, seed)
        self._first = without_tensors(self.env.reset(seed=seed, options=options))
        return require_fit(self.observation_space, self._first)

    def step(self, action: Any) -> Any:
        seen, *rest = without_tensors(self.env.step(action))
        seen = self._first[0] if any(rest[1:3]) and is_blank(seen) else seen
        return require_fit(self.observation_space, (seen, *rest))


def made_in_process(env: Any) -> Callable[[], gymnasium.Env] | None:
    """What makes a copy, if the copies of ``env`` are in processes of their own."""
    inner: Any = env.unwrapped
    return inner.env_fns[0] if isinstance(inner, AsyncVectorEnv) else None


@contextlib.contextmanager
def _in_processes(seed: int, watched: bool) -> Iterator[None]:
    start = AsyncVectorEnv.__init__

    def start_seeded(self: AsyncVectorEnv, env_fns: Any, *args: Any, **options: Any) -> None:
        makers = [functools.partial(_InProcess, fn, seed, watched) for fn in env_fns]
        start(self, makers, *args, **options)

    AsyncVectorEnv.__init__ = start_seeded  # type: ignore[method-assign]
    try:
        yield
    finally:
        AsyncVectorEnv.__init__ = start  # type: ignore[method-assign]


def _detach(env: Any) -> None:
    """Have each innermost environment give arrays for its tensors, before any wrapper sees them."""

    def with_arrays(method: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *args, **options: without_tensors(method(*args, **options))

    inner = env.unwrapped
    if isinstance(inner, SyncVectorEnv):
        for each in inner.envs:
            _detach(each)
    else:
        inner.reset, inner.step = with_arrays(inner.reset), with_arrays(inner.step)


def build(source: EnvSource, size: int, horizon: int, seed: int) -> gymnasium.Env | VectorEnv:
    """Every call starts from the same random numbers, so what it draws is the same problem."""
    seed, given = source.problem_seed(seed), dict(source.values)
    offered = {"num_envs": size, "horizon": horizon, "seed": seed}
    if source.name in builtin.PROBLEMS:
        return builtin.make(source.name, **offered | given)
    maker, spec = _maker(source), source.gym_spec
    names, takes_any = _parameters(maker)
    everything = takes_any and "num_envs" in names and not spec
    fixed = {"num_envs", *spec.kwargs} if spec else getattr(maker, "keywords", {})
    args = {k: v for k, v in offered.items() if (everything or k in names) and k not in fixed}
    if not (takes_any or "seed" in names):  # It still fixes what is drawn while building.
        given.pop("seed", None)
    args |= arguments.copied({key: located(value) for key, value in given.items()})
    watched = source.mask is not None and source.mask.place == masks.BENEATH.place
    with seeding.seeded(seed), _in_processes(seed, watched), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Gymnasium would repeat its notices for every copy.
        generators.reseed_module(maker, seed)
        if spec:
            entry = dataclasses.replace(spec, entry_point=maker)
            env = gymnasium.make(entry, disable_env_checker=True, **args)
        else:
            env = maker(**args)
        generators.create(env)
    if isinstance(env, VectorEnv) and (env.num_envs != size or ("num_envs" not in args)):
        env.close()
        raise InputError(
            f"asked for num_envs={size}, it returned {env.num_envs}; a function that returns a "
            "vector environment must take num_envs. It may also return a single gymnasium.Env"
        )
    if not isinstance(env, gymnasium.Env | VectorEnv):
        raise InputError(f"it gave {kinds.not_an_env(env)}")
    if source.detaches:
        _detach(env)
    if watched:
        masks.watch(env)
    return env


def _form(env: gymnasium.Env | VectorEnv) -> Form:
    if isinstance(env, gymnasium.Env) or isinstance(env.unwrapped, SyncVectorEnv):
        return Form.SINGLE
    if isinstance(env.unwrapped, AsyncVectorEnv):
        return Form.PROCESS
    plain = (type(env).reset, type(env).step) == (BlockMDP.reset, BlockMDP.step)
    plain = plain and not {"reset", "step"} & set(vars(env)) and not hasattr(env, "action_masks")
    return Form.TABLES if plain else Form.VECTOR


def _gives_one_object(source: EnvSource, first: Any, horizon: int, seed: int) -> bool:
    inner = kinds.layers_of(first)[-1]
    if type(inner) is _maker(source) or source.form in (Form.TABLES, Form.PROCESS):
        return False
    if source.max_copies == 1:  # No second copy may be alive, and only one object can be tested.
        return False
    with contextlib.suppress(Exception):  # The experiment on copies will meet this error too.
        if kinds.layers_of(second := build(source, 1, horizon, seed))[-1] is inner:
            return True
        second.close()
    return False


def _mask(source: EnvSource, env: Any) -> EnvSource:
    if source.action_mask is False:
        return source
    mask = masks.declared(env)
    if not mask and source.action_mask is None and masks.is_advice(env):
        return dataclasses.replace(source, action_mask=False)
    return dataclasses.replace(source, mask=mask or (masks.IN_INFO if source.action_mask else None))


def _examined(source: EnvSource, env: Any, horizon: int, seed: int) -> EnvSource:
    """``source`` with what its copy ``env`` shows before a reset. It closes ``env``."""
    try:
        kinds.refuse_normalisers(env)
        wrapped = kinds.is_wrapped(env)
        if made_in_process(env):
            wrapped = wrapped or env.unwrapped.get_attr("wrapped")[0]
        source = dataclasses.replace(source, form=_form(env), wrapped=wrapped)
        source = dataclasses.replace(source, borrowed=_gives_one_object(source, env, horizon, seed))
        return source if source.form is Form.TABLES else _mask(source, env)
    finally:
        if not source.borrowed:
            env.close()


def identify(source: EnvSource, horizon: int, seed: int) -> EnvSource:
    """``source`` with its form, and whatever else one copy shows before a reset."""
    return _examined(source, build(source, 1, horizon, seed), horizon, seed)

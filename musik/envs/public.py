"""bsuite's and MiniGrid's problems by name. They need the ``public`` extra.

A trial's seed fixes the instance, such as DeepSea's action mapping or MiniGrid's layout.
"""

import hashlib
import importlib
import inspect
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.spaces import Box, Discrete

from musik import parsing
from musik.errors import InputError


class _Problem(NamedTuple):
    """A class under bsuite.environments, its argument that defaults to the horizon, and the steps
    that an instance's episodes take."""

    path: str
    sized_by: str
    length: Callable[[Any], int]


BSUITE = {
    "deep-sea": _Problem("deep_sea.DeepSea", "size", lambda env: env._size),
    "umbrella-chain": _Problem(
        "umbrella_chain.UmbrellaChain", "chain_length", lambda env: env._chain_length
    ),
    "discounting-chain": _Problem(
        "discounting_chain.DiscountingChain", "", lambda env: env._episode_len
    ),
    "catch": _Problem("catch.Catch", "", lambda env: env._rows - 1),
    "bandit": _Problem("bandit.SimpleBandit", "", lambda env: 1),
}
_UMBRELLA_DISTRACTORS = 20  # In bsuite's umbrella_length experiment.


def is_grid(name: str) -> bool:
    """Whether ``name`` is written as MiniGrid's and BabyAI's ids are."""
    return name.lower().startswith(("minigrid-", "babyai-"))


def spec_for(name: str) -> EnvSpec | None:
    """How to build the public problem ``name``. With no version, a grid's is its first."""
    for own in BSUITE:
        if parsing.fold(name) == parsing.fold(own):
            return EnvSpec(own, f"{__name__}:bsuite", kwargs={"name": own})
    if is_grid(name):
        _needed("minigrid")
        for own in sorted(gymnasium.registry):
            if name.lower() in (own.lower(), own.lower().rpartition("-v")[0]):
                view = {"image_only": False}  # Spelled out, to be a part of a trial's identity.
                return EnvSpec(own, f"{__name__}:minigrid", kwargs={"name": own, **view})
    return None


def is_bsuite(env: Any) -> bool:
    """Whether ``env`` is one of bsuite's problems."""
    return isinstance(env.unwrapped, _Bsuite)


def length(layers: list[Any]) -> int | None:
    """The steps that an episode takes, if the environment with these layers is bsuite's."""
    return layers[-1].length if isinstance(layers[-1], _Bsuite) else None


def caveats(layers: list[Any], horizon: int) -> Iterator[str]:
    """Where a public problem, given as its wrappers and itself, is not what its authors mean."""
    if (steps := length(layers)) and steps > horizon:
        yield (
            f"its episodes take {steps} steps, and the horizon of {horizon} cuts them short, so "
            f"any later reward is lost; pass --horizon {steps}"
        )
    for layer in layers:
        yield from layer.caveats if isinstance(layer, _Bsuite | _Grid | _AgentsView) else ()


def _needed(module: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise InputError(
            f"this problem needs {error.name}, from MusIK's `public` extra: "
            "pip install bsuite minigrid"
        ) from None


class _Bsuite(gymnasium.Env):
    """bsuite takes its seed only when it is built, so a seeded reset builds it again."""

    def __init__(self, name: str, build: Callable[[int], Any], caveats: list[str]) -> None:
        self._build, self._inner, self.caveats = build, build(0), caveats
        shape, actions = self._inner.observation_spec().shape, self._inner.action_spec().num_values
        low, high = np.zeros(shape, np.float32), np.ones(shape, np.float32)
        if name == "discounting-chain":  # It shows the first action, and -1 until that is taken.
            low[0, 0], high[0, 0] = -1, actions - 1
        self.observation_space, self.action_space = Box(low, high), Discrete(actions)
        self.length = int(BSUITE[name].length(self._inner))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        if seed is not None:
            self._inner = self._build(seed % 2**32)
        return self._inner.reset().observation, {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        step = self._inner.step(int(action))
        return step.observation, float(step.reward), step.last(), False, {}


def bsuite(name: str, horizon: int, seed: int, **args: Any) -> gymnasium.Env:
    """One of :data:`BSUITE`. ``args`` go to its class."""
    name = parsing.choice("bsuite problem", name, BSUITE)
    path, sized_by, _ = BSUITE[name]
    module, _, kind = path.partition(".")
    problem = getattr(_needed(f"bsuite.environments.{module}"), kind)
    takes = inspect.signature(problem).parameters
    own = [key for key in takes if key != "seed"]
    given = {parsing.choice(f"argument of {name}", key, own): x for key, x in args.items()}

    def build(noise: int) -> Any:
        usual = {sized_by: horizon, "mapping_seed": seed % 2**32, "seed": noise}
        return problem(**{key: x for key, x in usual.items() if key in takes} | given)

    undistracted = (
        f"it has no distractors, where bsuite's experiment has {_UMBRELLA_DISTRACTORS}; pass "
        f"--env-arg n_distractor={_UMBRELLA_DISTRACTORS} for those, or n_distractor=0 to keep none"
    )
    return _Bsuite(name, build, [undistracted] * ("n_distractor" in takes.keys() - given.keys()))


class _Grid(gymnasium.ObservationWrapper):
    """MiniGrid's fully observed image and, unless ``image_only``, a row for what that leaves out.

    The row's cells are the carried object, the object under the agent, and then the hexadecimal
    digits of a digest of the mission.
    """

    def __init__(self, env: gymnasium.Env, image_only: bool, caveats: list[str]) -> None:
        super().__init__(env)
        width, height, channels = env.observation_space["image"].shape  # type: ignore[index]
        self.observation_space = Box(0, 255, (width + (not image_only), height, channels), np.uint8)
        self._image_only, self.caveats = image_only, caveats

    def observation(self, observation: dict[str, Any]) -> np.ndarray:
        if self._image_only:
            return observation["image"]
        world: Any = self.unwrapped
        row = np.zeros_like(observation["image"][:1])
        for cell, thing in enumerate([world.carrying, world.grid.get(*world.agent_pos)]):
            row[0, cell] = thing.encode() if thing else 0
        digits = hashlib.shake_128(observation["mission"].encode()).digest(row[0, 2:].size)
        row[0, 2:].flat = np.frombuffer(digits, np.uint8) % 16
        return np.concatenate([observation["image"], row])


class _OneLayout(gymnasium.Wrapper):
    """Every episode starts alike. Whatever moves at random afterwards follows the reset's seed."""

    def __init__(self, env: gymnasium.Env, layout: int) -> None:
        super().__init__(env)
        self._layout, self._noise = layout, np.random.default_rng(layout)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        first = self.env.reset(seed=self._layout, options=options)
        if seed is not None:
            self._noise = np.random.default_rng(seed)
        self.env.np_random = self._noise
        return first


class _AgentsView(gymnasium.ObservationWrapper):
    """The cells in front of the agent, as MiniGrid's ``ImgObsWrapper`` gives them."""

    def __init__(self, env: gymnasium.Env, caveats: list[str]) -> None:
        super().__init__(env)
        self.observation_space = env.observation_space["image"]  # type: ignore[index]
        self.caveats = caveats

    def observation(self, observation: dict[str, Any]) -> np.ndarray:
        return observation["image"]


def minigrid(
    name: str,
    seed: int,
    new_layouts: bool | None = None,
    image_only: bool = False,
    view: str = "full",
    **args: Any,
) -> gymnasium.Env:
    """A MiniGrid or BabyAI id, fully observed and in one layout.

    With ``view="agent"`` it is as published results have it: partly observed, and laid out anew for
    each episode. ``new_layouts`` overrides either.
    """
    partial = parsing.choice("view", view, ("full", "agent")) == "agent"
    image_only = parsing.boolean("image_only", image_only)
    new_layouts = partial if new_layouts is None else parsing.boolean("new_layouts", new_layouts)
    wrappers, family = _needed("minigrid.wrappers"), name.rpartition("-v")[0]
    newest = max(
        (key for key in gymnasium.registry if key.rpartition("-v")[0] == family), default=name
    )
    caveats = [f"MiniGrid has replaced this version as faulty; pass --env {newest}"]
    caveats *= newest != name
    env = gymnasium.make(name, disable_env_checker=True, **args)
    if partial:
        env = _AgentsView(env, caveats)
    else:
        env = _Grid(wrappers.FullyObsWrapper(env), image_only, caveats)
    return env if new_layouts else _OneLayout(env, seed)

"""bsuite's and MiniGrid's problems by name. They need the ``public`` extra.

A trial's seed fixes the instance, such as DeepSea's action mapping or MiniGrid's layout.
"""

import importlib
import inspect
from collections.abc import Callable
from types import ModuleType
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Discrete

from musik import parsing
from musik.errors import InputError

# Each name's class under bsuite.environments, and the argument that defaults to the horizon.
BSUITE = {
    "deep-sea": ("deep_sea.DeepSea", "size"),
    "umbrella-chain": ("umbrella_chain.UmbrellaChain", "chain_length"),
    "discounting-chain": ("discounting_chain.DiscountingChain", ""),
    "catch": ("catch.Catch", ""),
    "bandit": ("bandit.SimpleBandit", ""),
}


def factory_for(name: str) -> tuple[str, dict[str, Any]] | None:
    """The ``module:function`` that builds the problem ``name``, and its arguments."""
    for own in BSUITE:
        if parsing.fold(name) == parsing.fold(own):
            return f"{__name__}:bsuite", {"name": own}
    if name.lower().startswith("minigrid-"):
        _needed("minigrid")
        ids = [key for key in gymnasium.registry if key.startswith("MiniGrid-")]
        for own in ids:
            if name.lower() in (own.lower(), own.lower().rpartition("-v")[0]):
                return f"{__name__}:minigrid", {"name": own}
    return None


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

    def __init__(self, build: Callable[[int], Any]) -> None:
        self._build, self._inner = build, build(0)
        self.observation_space = Box(0, 1, self._inner.observation_spec().shape, np.float32)
        self.action_space = Discrete(self._inner.action_spec().num_values)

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
    path, length = BSUITE[parsing.choice("bsuite problem", name, BSUITE)]
    module, _, kind = path.partition(".")
    problem = getattr(_needed(f"bsuite.environments.{module}"), kind)
    takes = inspect.signature(problem).parameters
    own = [key for key in takes if key != "seed"]
    given = {parsing.choice(f"argument of {name}", key, own): x for key, x in args.items()}

    def build(noise: int) -> Any:
        usual = {length: horizon, "mapping_seed": seed % 2**32, "seed": noise}
        return problem(**{key: x for key, x in usual.items() if key in takes} | given)

    return _Bsuite(build)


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


def minigrid(name: str, seed: int, new_layouts: bool = False, **args: Any) -> gymnasium.Env:
    """A MiniGrid id, fully observed, and in one layout unless ``new_layouts``."""
    wrappers = _needed("minigrid.wrappers")
    env = gymnasium.make(name, disable_env_checker=True, **args)
    env = wrappers.ImgObsWrapper(wrappers.FullyObsWrapper(env))
    return env if parsing.boolean("new_layouts", new_layouts) else _OneLayout(env, seed)

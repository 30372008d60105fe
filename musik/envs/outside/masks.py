"""Finding an environment's action mask, and reading it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from gymnasium import Space
from gymnasium.spaces import Box, Discrete, MultiBinary
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv

from musik.envs.actions import IGNORE_MASK, MASK_KEYS, Mask
from musik.envs.outside.kinds import ancestry, chain_of, layers_of
from musik.envs.parts import leaves_of
from musik.errors import InputError

IN_INFO = Mask("info")
BENEATH = Mask("mask beneath the wrappers")
PLACES = f"{IN_INFO}, observation['action_mask'] and action_masks()"
_METHOD = "action_masks"
# Its documentation offers the mask as advice: every action is legal, and a wrong one is penalised.
_ADVISORY = "gymnasium.envs.toy_text.taxi"


class UnexpectedMask(InputError):
    """An ``info`` has a mask, and none was looked for there."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            f"it gave {IN_INFO}, which the check before the run did not see; pass --action-mask "
            f"on to obey it, or {IGNORE_MASK}"
        )


def in_info(info: Any) -> Any:
    """The mask in ``info``, or None."""
    for key in MASK_KEYS if isinstance(info, Mapping) else ():
        if (mask := info.get(key)) is not None:
            present = info.get(f"_{key}")  # A vector's: the other episodes' rows are filled with 0.
            if present is None or all(present) or isinstance(mask, Mapping):
                return mask
            return [row if has else None for row, has in zip(mask, present, strict=True)]
    return None


def expect_none(infos: Sequence[Any]) -> None:
    """A mask must never be passed over in silence. This is quick where there is none."""
    one, other = MASK_KEYS
    for info in infos:
        if isinstance(info, dict) and (one in info or other in info) and in_info(info) is not None:
            raise UnexpectedMask


def from_method(env: Any) -> Any:
    """What ``action_masks()`` gives now, from the outermost wrapper that has it."""
    while not hasattr(env, _METHOD):
        if isinstance(env, SyncVectorEnv | AsyncVectorEnv):
            return list(env.call(_METHOD))
        env = env.env
    found = getattr(env, _METHOD)
    return found() if callable(found) else found


def read(mask: Mask, env: Any, observation: Any, info: Any) -> Any:
    """The mask that goes with a reset's or a step's result, as the environment gives it."""
    if mask.place == "observation":
        return mask.within(observation)
    if mask.place == BENEATH.place:
        return beneath(env)
    return in_info(info) if mask.place == "info" else from_method(env)


def _flags_each(space: Any, actions: Space | None) -> bool:
    binary = isinstance(space, MultiBinary) or (
        isinstance(space, Box) and not space.low.any() and (space.high == 1).all()
    )
    return binary and isinstance(actions, Discrete) and space.shape == (actions.n,)


def in_observation(env: Any) -> Mask | None:
    """The mask among the observations that ``env`` declares. Tianshou's is called just ``mask``."""
    prefix = "single_" * isinstance(env, VectorEnv)
    observations = getattr(env, f"{prefix}observation_space", None)
    for path, leaf in leaves_of(observations) if observations is not None else ():
        for depth, (_, key) in enumerate(path, 1):
            if key in MASK_KEYS:
                return Mask("observation", path[:depth])
        if path[-1:] == ((False, "mask"),) and _flags_each(
            leaf, getattr(env, f"{prefix}action_space", None)
        ):
            return Mask("observation", path)
    return None


def declared(env: Any) -> Mask | None:
    """The mask that shows before an episode starts."""
    if mask := in_observation(env):
        return mask
    found = any(_METHOD in dir(layer) for layer in layers_of(env))
    if not found and isinstance(env.unwrapped, AsyncVectorEnv):
        found = all(env.unwrapped.call("has_wrapper_attr", _METHOD))
    return Mask(f"{_METHOD}()") if found else None


class Watch:
    """Stands in for a layer's ``reset`` and ``step``, and keeps the mask that the layer gives.

    Attributes:
        before_step: If set, it is told the layer, its mask and the action that it is about to get.
    """

    def __init__(self, layer: Any) -> None:
        self._layer, self._reset, self._step = layer, layer.reset, layer.step
        own = Mask(f"{_METHOD}()") if _METHOD in dir(layer) else IN_INFO
        self._place, self._given = in_observation(layer) or own, list[Any]()
        self.before_step: Callable[[Any, Any, Any], None] | None = None
        layer.reset, layer.step = self.reset, self.step

    @property
    def mask(self) -> Any:
        """As it is now, or None."""
        return read(self._place, self._layer, *self._given) if self._given else None

    def reset(self, *args: Any, **options: Any) -> Any:
        return self._kept(self._reset(*args, **options))

    def step(self, action: Any) -> Any:
        if self.before_step:
            self.before_step(self._layer, self.mask, action)
        return self._kept(self._step(action))

    def _kept(self, result: Any) -> Any:
        """A wrapper may take the mask out of the very dict that it is given."""
        self._given = [dict(x) if isinstance(x, dict) else x for x in (result[0], result[-1])]
        return result


def watch(env: Any) -> list[Watch]:
    """Have every layer of ``env``, and of each of its copies, keep its mask for :func:`beneath`."""
    watches = list[Watch]()
    for layer in chain_of(env):
        if isinstance(layer, SyncVectorEnv):
            return watches + [own for each in layer.envs for own in watch(each)]
        watches.append(Watch(layer))
    return watches


def beneath(env: Any) -> Any:
    """The mask of the outermost layer that has one, in an environment that is watched."""
    for layer in chain_of(env):
        if isinstance(layer, SyncVectorEnv):
            return [beneath(each) for each in layer.envs]
        if (mask := layer.step.__self__.mask) is not None:
            return mask
        if isinstance(layer, AsyncVectorEnv):
            return list(layer.call("mask_beneath"))
    return None


def is_advice(env: Any) -> bool:
    """Whether the mask in its ``info`` forbids nothing."""
    inner = chain_of(env)[-1]
    remote = isinstance(inner, AsyncVectorEnv)
    return _ADVISORY in (inner.get_attr("ancestry")[0] if remote else ancestry(inner))

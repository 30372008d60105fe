"""One episode of a saved policy, in the environment that it was learned in, with pictures."""

import contextlib
import json
import os
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from musik import imports, seeding
from musik.arrays import as_array
from musik.envs.builtin import PROBLEMS
from musik.envs.outside import arguments, checks, kinds
from musik.envs.simulator import Simulator
from musik.envs.source import EnvSource, Form
from musik.envs.spaces import Spaces
from musik.errors import InputError, describe
from musik.learning.policies import Cover, Situation
from musik.store.code.named_code import Code
from musik.trial.showing import pictures

_MODE = "rgb_array"
_LONGEST_SIDE = 800  # Larger frames are thinned as they come, to bound memory.


class Moment(NamedTuple):
    """What was seen at a layer, the return so far, and what the policy made of it.

    An episode's last moment has no ``action``. ``state`` is None where nothing decodes one.
    """

    picture: np.ndarray
    earned: float
    state: int | None = None
    action: Any = None


def _source(config: dict[str, Any], spaces: Spaces) -> EnvSource:
    """The trial's environment, checked as a run would check it."""
    tuples, where = config.get("tuple_args", ()), (config["horizon"], config["seed"])
    try:
        args = {k: arguments.restored(v, k in tuples) for k, v in config["env_args"].items()}
    except InputError:
        raise InputError(
            f"env {config['env']} cannot be built again: an array in its env_args was not kept"
        ) from None
    source = EnvSource.find(config["env"], args)
    if source.name not in PROBLEMS:
        quiet = {"render_mode": _MODE} if "render_mode" in args else {}  # It may be "human".
        source = replace(source, values=args | quiet, max_copies=1, action_mask=bool(spaces.mask))
    found = checks.declared(source, *where)
    found = found if found.source.form is Form.TABLES else checks.tried(found, *where)
    return replace(found.source, mask=spaces.mask)


def _rendering(source: EnvSource, horizon: int, seed: int) -> Simulator:
    """A simulator whose environment is asked for frames, in whichever way it takes."""
    if source.name not in PROBLEMS:
        asked = replace(source, values={**source.values, "render_mode": _MODE})
        with contextlib.suppress(Exception):
            (simulator := Simulator(asked, horizon, seed)).env()
            return simulator
    simulator = Simulator(source, horizon, seed)
    inner = kinds.layers_of(simulator.env())[-1]
    if _MODE in inner.metadata.get("render_modes", ()):
        with contextlib.suppress(AttributeError):
            inner.render_mode = _MODE
    return simulator


def _frame(env: Any) -> np.ndarray | None:
    """The environment's own picture, if it draws one."""
    inner = kinds.layers_of(env)[-1]
    if inner.render_mode != _MODE and inner.metadata.get("render_modes"):
        return None  # Any other mode may open a window, or print.
    try:
        drawn = env.render()
    except NotImplementedError:
        return None
    frame = as_array(drawn[0] if isinstance(drawn, tuple) else drawn)  # A vector has one for each.
    frame = frame[..., None] if frame.ndim == 2 else frame
    if frame.ndim != 3 or frame.shape[2] not in (1, 3, 4) or frame.dtype.kind not in "biuf":
        return None
    every = -(-max(frame.shape) // _LONGEST_SIDE)
    frame = frame[::every, ::every, :3] * (
        255.0 if frame.dtype.kind in "bf" and frame.max() <= 1 else 1.0
    )
    return np.broadcast_to(frame.clip(0, 255).astype(np.uint8), (*frame.shape[:2], 3))


def _play(
    simulator: Simulator, saved: dict[str, Any], reward: str | None, code: Code
) -> list[Moment]:
    spaces: Spaces = saved["spaces"]
    policy: Cover = saved["policy"]
    seen, decoders = [simulator.reset(1, spaces, simulator.seed).copy()], dict(saved["decoders"])
    try:
        frames, why = [_frame(simulator.env())], "draws no rgb_array frames"
    except Exception as error:  # As when pygame is missing. Its observations may still be images.
        frames, why = [None], f"fails to draw ({describe(error)})"
    if frames[0] is None and pictures.images(spaces, seen[0]) is None:
        raise InputError(
            f"there is nothing to show: env {simulator.source.name} {why}, and its observations "
            'are not images. It needs a render() for render_mode="rgb_array", or image observations'
        )

    index = members = np.zeros(1, np.int64)
    earned, choices, situation = [0.0], [], Situation(np.random.default_rng(simulator.seed))
    for layer, rule in enumerate(policy.rules):
        situation.allowed = simulator.allowed if spaces.mask else None
        decoder = decoders.get(layer) or getattr(rule, "decoder", None)
        with imports.within(code):
            numbers, index = policy.act(layer, seen[-1], members, index, situation)
            state = decoder and int(decoder(seen[-1])[0])
        choices.append((state, spaces.listed.each(taken := simulator.taken(numbers))[0]))
        observations, paid, running = simulator.step(numbers)
        if reward:
            paid = imports.resolve(reward)(
                spaces.decode(seen[-1]), spaces.listed.batch(taken), layer
            )
        seen.append(observations.copy())
        earned.append(earned[-1] + float(paid[0]))
        frames.append(None if frames[0] is None else _frame(simulator.env()))
        if not running[0]:
            break
    shown: Any = pictures.images(spaces, np.concatenate(seen)) if frames[0] is None else frames
    moments = zip(shown, earned, [*choices, ()], strict=True)
    return [
        Moment(picture, total, *choice) for picture, total, choice in moments if picture is not None
    ]


def replay(saved: dict[str, Any], code: Code = None) -> list[Moment]:
    """An episode of the policy in a ``saved`` file. The trial's seed fixes it."""
    config = json.loads(saved["config"])
    for name in ("SDL_VIDEODRIVER", "SDL_AUDIODRIVER"):  # Pygame needs no screen to draw a frame.
        os.environ.setdefault(name, "dummy")
    try:
        with warnings.catch_warnings(action="ignore"):
            source = _source(config, saved["spaces"])
            simulator = _rendering(source, config["horizon"], config["seed"])
            with contextlib.closing(simulator), seeding.seeded(config["seed"]):
                if not saved["spaces"].matches(simulator.spaces()):
                    raise InputError(
                        f"env {source.name} has other spaces now than the policy was learned on"
                    )
                return _play(simulator, saved, config["reward"], code)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"env {config['env']}: {describe(error)}") from None

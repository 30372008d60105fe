"""``musik check``: what MusIK makes of an environment."""

import contextlib
import re
import time
import warnings
from collections.abc import Iterator
from typing import Any

import gymnasium
import numpy as np
from gymnasium.utils import passive_env_checker as passive

from musik import imports, parsing, seeding
from musik.envs.builtin import MAX_HORIZON
from musik.envs.outside import checks
from musik.envs.simulator import Simulator, shard_sizes, spaces_of
from musik.envs.source import EnvSource
from musik.errors import InputError, describe
from musik.sweep.spec import MAX_SEED, merge

_STEPS = 50
_TIMING_SECONDS = 0.5


def _gymnasiums_remarks(env: Any) -> Iterator[str]:
    """From its own checker, which knows of bounds and types that do not matter to a run."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            passive.env_reset_passive_checker(env, seed=0)
            passive.env_step_passive_checker(env, int(env.action_space.start))
        except Exception as error:
            yield describe(error)
    yield from (re.sub(r"\x1b\[\d*m|WARN: ", "", str(each.message)) for each in caught)


def _speed(simulator: Simulator, found: checks.Survey) -> float:
    """Steps a second, in as large a batch as a run would use and the time allows."""
    affordable = int(found.steps_per_second * _TIMING_SECONDS / min(simulator.horizon, _STEPS))
    size, rng = shard_sizes(found.source, min(max(affordable, 1), 256))[0], np.random.default_rng(0)
    simulator.reset(size, found.spaces, 0)  # It builds the copies.
    began = time.perf_counter()
    simulator.reset(size, found.spaces, 1)
    for _ in range(min(simulator.horizon, _STEPS)):
        if not simulator.step(rng.integers(found.spaces.actions, size=size)).running.any():
            break
    return simulator.steps / (time.perf_counter() - began)


def check(env: str | None, env_args: Any, horizon: str | None, seed: str | None) -> str:
    """A few lines on a usable environment. One that is not raises ``InputError``."""
    layers = parsing.integer("horizon", horizon or 10, 1, MAX_HORIZON)
    problem = parsing.integer("seed", seed or 1, 0, MAX_SEED)
    args = merge({"env_args": env_args}).get("env_args", {})
    source = EnvSource.find(imports.reference_to("env", env or "comblock"), args)
    try:
        found = checks.tried(checks.declared(source, layers, problem), layers, problem, _STEPS)
        with (
            contextlib.closing(Simulator(found.source, layers, problem)) as simulator,
            seeding.seeded(0),
        ):
            observations, actions = spaces_of(one := simulator.env())
            remarks = list(_gymnasiums_remarks(one)) if isinstance(one, gymnasium.Env) else []
            speed = _speed(simulator, found)
    except Exception as error:
        raise InputError(f"env {source.name}: {describe(error)}") from None
    spaces = found.spaces
    seen = f"one of {spaces.symbols:,} symbols" if spaces.symbols else f"{spaces.width:,} numbers"
    facts = [
        ("run as", found.source.form.value),
        ("observations", " ".join(str(observations).split())[:300]),
        (
            "learner sees",
            seen + ", shifted so that they keep their differences" * bool(spaces.origin),
        ),
        ("actions", actions),
        ("speed", f"{speed:,.0f} steps a second, on one core"),
        ("seeds", f"not honoured: {found.seeds}" if found.seeds else "honoured"),
        *(("warning", note) for note in sorted(found.notes | simulator.notes)),
        *(("Gymnasium", remark) for remark in dict.fromkeys(remarks)),
    ]
    lines = (f"  {name:<13} {fact}" for name, fact in facts)
    return "\n".join([f"{source.name} is usable at horizon {layers}", *lines])

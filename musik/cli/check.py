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

from musik import parsing, redaction, seeding
from musik.cli import probe
from musik.envs import public
from musik.envs.actions import permitted
from musik.envs.builtin import MAX_HORIZON
from musik.envs.outside import checks, kinds, masks
from musik.envs.outside.build import takes_horizon
from musik.envs.simulator import Simulator, shard_sizes, spaces_of
from musik.envs.source import EnvSource, Form
from musik.envs.spaces import Spaces
from musik.errors import InputError, describe
from musik.sweep.api import sweep_spec
from musik.sweep.expansion.survey import as_asked
from musik.sweep.specs import advice
from musik.sweep.specs.spec import MAX_SEED, Case

_STEPS = 50
_TIMING_SECONDS = 0.5
_EPISODES, _GUESS_SECONDS = 32, 0.5  # Random ones, to see how long episodes take.
_GUESSED_HORIZON = 100
_FOR_THE_DEFAULT = "musik-comp, the default, which needs a few hidden states at each step"


def _gymnasiums_remarks(env: Any, spaces: Spaces) -> Iterator[str]:
    """From its own checker, which knows of bounds and types that do not matter to a run."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            first, numbers = passive.env_reset_passive_checker(env, seed=0), np.zeros(1, np.int64)
            if spaces.mask:
                allowed = spaces.listed.allowed([masks.read(spaces.mask, env, *first)])
                numbers = permitted(numbers, allowed)
            (action,) = spaces.listed.each(numbers)
            passive.env_step_passive_checker(env, action)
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


def _horizon(simulator: Simulator, found: checks.Survey) -> tuple[int, str]:
    """The horizon to recommend, and why."""
    env = simulator.env()
    length = public.length(kinds.layers_of(env))
    if takes_horizon(found.source) and (length or kinds.time_limit(env)) in (
        None,
        simulator.horizon,
    ):
        return simulator.horizon, "or any other, as it is built for the horizon that it is given"
    if length:
        return length, "its episodes take that many steps"
    if limit := kinds.time_limit(env):
        return limit, "its own time limit; a lower one is quicker, if the goal is within it"
    longest = min(_GUESSED_HORIZON, int(found.steps_per_second * _GUESS_SECONDS) + 1)
    size = min(shard_sizes(found.source, _EPISODES)[0], _EPISODES)
    rng, running = np.random.default_rng(0), [size]
    simulator.reset(size, found.spaces, 0)
    while running[-1] and len(running) <= longest:
        running.append(simulator.step(rng.integers(found.spaces.actions, size=size)).running.sum())
    steps = len(running) - 1
    if running[-1]:
        return _GUESSED_HORIZON, f"a guess, as random episodes go on past {steps} steps"
    if running[-2] == size > 1 and steps > 1:
        return steps, "every random episode took that many steps"
    return max(2 * steps, simulator.horizon), (
        f"a guess, as random episodes ended within {steps}; a good one may take longer"
    )


def _mask(found: checks.Survey) -> str:
    if mask := found.source.mask:
        return f"{mask} is obeyed" + ", and the learner sees it" * mask.observed
    return "none" if found.source.action_mask is None else "ignored; --action-mask on obeys one"


def _repeated(env_args: list[str] | None, **flags: str | None) -> list[str]:
    given = [*flags.items(), *(("env_arg", each) for each in env_args or ())]
    return [x for key, value in given if value for x in (f"--{key.replace('_', '-')}", value)]


def check(horizon: str | None, seed: str | None, **flags: Any) -> str:
    """A few lines on a usable environment. One that is not raises ``InputError``."""
    layers = parsing.integer("horizon", horizon or 10, 1, MAX_HORIZON)
    problem = parsing.integer("seed", seed or 1, 0, MAX_SEED)
    (case,) = sweep_spec({"horizons": layers, "episodes": 1}, flags).cases
    with redaction.hiding(redaction.secrets_in(case.env_args[0])):
        return redaction.scrub(
            _checked(case, layers, bool(horizon), problem, _repeated(seed=seed, **flags))
        )


def _checked(case: Case, layers: int, given: bool, problem: int, typed: list[str]) -> str:
    source = as_asked(case, EnvSource.find(case.envs[0], case.env_args[0]))
    try:
        declared = checks.declared(source, layers, problem)
        found = checks.tried(declared, layers, problem, _STEPS)
        with (
            contextlib.closing(Simulator(found.source, layers, problem)) as simulator,
            seeding.seeded(0),
        ):
            observations, actions = spaces_of(one := simulator.env())
            remarks = (
                list(_gymnasiums_remarks(one, found.spaces))
                if isinstance(one, gymnasium.Env)
                else []
            )
            speed, notes = _speed(simulator, found), found.notes | simulator.notes
            advised, why = (layers, "as given") if given else _horizon(simulator, found)
            if found.source.form is Form.TABLES:  # What is known counts, and not a few episodes.
                reason = advice.why_online(declared)
                algorithm = "musik-online" if reason else "musik-comp"
            else:
                algorithm, reason = probe.recommend(simulator, found, advised)
    except Exception as error:
        raise InputError(f"env {source.name}: {describe(error)}") from None
    if advised > MAX_HORIZON:
        advised, why = MAX_HORIZON, f"the most that MusIK takes, in place of {advised}: {why}"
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
        ("action mask", _mask(found)),
        ("speed", f"{speed:,.0f} steps a second, on one core"),
        ("seeds", f"not honoured: {found.seeds}" if found.seeds else "honoured"),
        *(("warning", note) for note in sorted(notes)),
        *(("Gymnasium", remark) for remark in dict.fromkeys(remarks)),
        ("algorithm", f"{algorithm}, as {reason}" if reason else _FOR_THE_DEFAULT),
        ("horizon", f"{advised}: {why}"),
        ("try", advice.first_run(typed, algorithm, advised, speed)),
    ]
    lines = (f"  {name:<13} {fact}" for name, fact in facts)
    return "\n".join([f"{source.name} is usable at horizon {layers}", *lines])

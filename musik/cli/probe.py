"""Whether a few random episodes show that a problem has too many states to list."""

import time

import numpy as np

from musik.envs.outside.checks import Survey
from musik.envs.simulator import Simulator

_SECONDS = 1.0  # For each of the two measures.
_EPISODES, _STEPS, _LEAST_PAIRS = 16, 50, 50
# An entry has momentum if its successive changes correlate this much. Fresh noise gives -0.5, and
# jumps between states about 0. A body's positions have it, and they are at least the second share.
_MOMENTUM, _MOVING = 0.5, 0.25
# Layouts are new if, of this many starts, this share differ. That takes some 370 different ones,
# and Taxi, whose states can be listed, has 300.
_STARTS, _DIFFERENT = 256, 0.72
_REVISITED = 0.2  # With noise, starts differ too, but no episode shows an observation twice.


def _momentum(simulator: Simulator, found: Survey) -> float:
    """The share of the entries that go on changing as they just did."""
    rng, end, pairs = np.random.default_rng(0), time.monotonic() + _SECONDS, []
    for seed in range(_EPISODES):
        seen = [simulator.reset(1, found.spaces, seed)[0].copy()]
        while simulator.running[0] and len(seen) <= min(simulator.horizon, _STEPS):
            seen.append(simulator.step(rng.integers(found.spaces.actions, size=1))[0][0].copy())
        changes = np.diff(np.array(seen, float), axis=0)
        pairs.append(np.stack([changes[:-1], changes[1:]]))
        if time.monotonic() > end:
            break
    both = np.concatenate(pairs, axis=1)
    if both.shape[1] < _LEAST_PAIRS:
        return 0.0
    before, after = both - both.mean(axis=1, keepdims=True)  # A clock has no momentum.
    spread = before.std(axis=0) * after.std(axis=0)
    varies = spread > 1e-6 * (both**2).mean(axis=(0, 1))
    return float(np.mean(varies & ((before * after).mean(axis=0) > _MOMENTUM * spread)))


def _starts_differ(simulator: Simulator, found: Survey) -> bool:
    starts, end = set(), time.monotonic() + _SECONDS
    for seed in range(_STARTS):
        starts.add(simulator.reset(1, found.spaces, seed).tobytes())
        if time.monotonic() > end and seed >= _STARTS // 4:
            break
    return len(starts) >= _DIFFERENT * (seed + 1)


def why_deep(simulator: Simulator, found: Survey) -> str | None:
    """Why musik-deep suits the problem, if it does."""
    if found.spaces.symbols:
        return None
    if found.revisited >= _REVISITED and _starts_differ(simulator, found):
        return "nearly every episode starts in a layout of its own"
    if len(found.spaces.shape) < 2 and _momentum(simulator, found) >= _MOVING:
        return "its observations move smoothly, as continuous states do"
    return None

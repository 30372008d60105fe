"""What random episodes show of a problem's states: too many to list, hidden, or many and noisy."""

import time

import numpy as np

from musik.cli import recall
from musik.envs.outside.checks import Survey
from musik.envs.simulator import Simulator
from musik.learning.batch import Batch
from musik.learning.states import clustering
from musik.learning.states.steps import Steps
from musik.sweep.specs import advice

_SECONDS = 1.0  # For each of the two measures.
_EPISODES, _STEPS, _LEAST_PAIRS = 16, 50, 50
# An entry has momentum if its successive changes correlate this much. Fresh noise gives -0.5, and
# jumps between states about 0. A body's positions have it, and they are at least the second share.
_MOMENTUM, _MOVING = 0.5, 0.25
# Layouts are new if, of this many starts, this share differ. That takes some 370 different ones,
# and Taxi, whose states can be listed, has 300.
_STARTS, _DIFFERENT = 256, 0.72
_REVISITED = 0.2  # With noise, starts differ too, but no episode shows an observation twice.
_CLUSTERS = 512  # That are looked for. This only bounds the time.
_NOISY = 0.9  # An entry that changes at this share of the steps is no part of a layout.


def _episodes(simulator: Simulator, found: Survey) -> list[np.ndarray]:
    """The observations of each."""
    rng, end, episodes = np.random.default_rng(0), time.monotonic() + _SECONDS, []
    for seed in range(_EPISODES):
        seen = [simulator.reset(1, found.spaces, seed)[0].copy()]
        while simulator.running[0] and len(seen) <= min(simulator.horizon, _STEPS):
            seen.append(simulator.step(rng.integers(found.spaces.actions, size=1))[0][0].copy())
        episodes.append(np.array(seen))
        if time.monotonic() > end:
            break
    return episodes


def _momentum(episodes: list[np.ndarray]) -> float:
    """The share of the entries that go on changing as they just did."""
    pairs = [np.stack([x[:-1], x[1:]]) for x in (np.diff(seen, axis=0) for seen in episodes)]
    both = np.concatenate(pairs, axis=1, dtype=float)
    if both.shape[1] < _LEAST_PAIRS:
        return 0.0
    before, after = both - both.mean(axis=1, keepdims=True)  # A clock has no momentum.
    spread = before.std(axis=0) * after.std(axis=0)
    varies = spread > 1e-6 * (both**2).mean(axis=(0, 1))
    return float(np.mean(varies & ((before * after).mean(axis=0) > _MOMENTUM * spread)))


def _new_layouts(simulator: Simulator, found: Survey, episodes: list[np.ndarray]) -> bool:
    """It leaves out the entries that change at nearly every step, as a television's do."""
    steady = np.concatenate([seen[1:] != seen[:-1] for seen in episodes]).mean(axis=0) < _NOISY
    distinct = sum(len({row.tobytes() for row in seen[:-1, steady]}) for seen in episodes)
    if max(found.revisited, 1 - distinct / sum(len(x) - 1 for x in episodes)) < _REVISITED:
        return False
    starts, end = set(), time.monotonic() + _SECONDS
    for seed in range(_STARTS):
        starts.add(simulator.reset(1, found.spaces, seed)[0, steady].tobytes())
        if time.monotonic() > end and seed >= _STARTS // 4:
            break
    return len(starts) >= _DIFFERENT * (seed + 1)


def _many_behind_noise(played: recall.Sketches) -> bool:
    """Whether episodes come back to clusters, of which there are more than the default takes."""
    action, layer, episode = played.action, played.layer, (played.layer == 0).cumsum()
    steps = Steps.of(Batch(action, reward=played.reward, layer=layer, episode=episode), 0 * layer)
    if steps.episodes < 2 or (reach := clustering.noise_reach(played.seen, steps)) is None:
        return False
    centres, labels = clustering.new_clusters(played.seen, reach, _CLUSTERS)
    known = steps.relabelled(labels).where(labels >= 0)
    return len(centres) > advice.DEFAULT_STATES and known.revisits() >= _REVISITED


def recommend(simulator: Simulator, found: Survey, horizon: int) -> tuple[str, str | None]:
    """The algorithm for a problem whose rules are unknown, and why, unless that is the default."""
    if not found.spaces.symbols:
        if _new_layouts(simulator, found, episodes := _episodes(simulator, found)):
            return "musik-deep", "nearly every episode starts in a layout of its own"
        if len(found.spaces.shape) < 2 and _momentum(episodes) >= _MOVING:
            return "musik-deep", "its observations move smoothly, as continuous states do"
    played = recall.play(simulator, found, horizon, rng := np.random.default_rng(0))
    if recall.needs_memory(played, rng):
        return "musik-deep", "its reward depends on an earlier observation, which takes memory"
    if reason := advice.why_online(found):
        return "musik-online", reason
    if _many_behind_noise(played):
        return "musik-online", "it has many states, whose observations recur up to noise"
    return "musik-comp", None

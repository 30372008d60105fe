"""``--state-key``: the true states that an environment names in its ``info``. They only judge."""

import contextlib
import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from musik.algorithms.interface import Draw, Outcome, Rollout
from musik.arrays import without_tensors
from musik.envs.simulator import Simulator
from musik.envs.source import EnvSource
from musik.envs.spaces import Spaces
from musik.errors import InputError
from musik.learning.batch import Batch
from musik.learning.decoders.forms import Decoder
from musik.learning.policies import Cover

_STEPS_TRIED = 3  # Before a sweep. A state that is named at all is named at each step.
# Purity is judged on this many steps, and on no fewer episodes at a layer than the second number.
# Far fewer steps than states would make any states look pure.
_JUDGED_STEPS, _LEAST_EPISODES = 4096, 32
_DEPTHS = 8  # Layers from which episodes act at random, where one decoder serves all.

UNNAMED = 0
"""In place of a digest, where an ``info`` names no state."""


def _canonical(value: Any) -> Any:
    """The same for a state whether it comes as a list, a tuple or an array."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_canonical(item) for item in value]
    if isinstance(value, Mapping | set | frozenset):
        items = value.items() if isinstance(value, Mapping) else value
        return sorted(repr(_canonical(item)) for item in items)
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _digest(key: str, state: Any) -> int:
    text = repr(_canonical(without_tensors(state)))
    if " at 0x" in text:
        raise InputError(
            f"state_key: info[{key!r}] is {text:.80}, which differs from copy to copy; name the "
            "state by numbers or text"
        )
    digest = hashlib.blake2b(text.encode(errors="backslashreplace"), digest_size=8).digest()
    return int.from_bytes(digest, signed=True)


def named_states(simulator: Simulator, key: str) -> np.ndarray:
    """A digest of the state that each episode is in now."""
    states = simulator.info(key)
    return np.array([UNNAMED if x is None else _digest(key, x) for x in states], np.int64)


def never_named(key: str) -> InputError:
    """The error for whole episodes in which no state was named."""
    return InputError(f"state_key: the environment's info has no {key!r}, at a reset or a step")


def check_named(source: EnvSource, spaces: Spaces, horizon: int, seed: int, key: str) -> None:
    """Refuse a ``key`` that the first steps of an episode do not have."""
    with contextlib.closing(Simulator(source, horizon, seed)) as simulator:
        simulator.reset(1, spaces, seed)
        named = named_states(simulator, key).any()
        for _ in range(min(horizon, _STEPS_TRIED)):
            if not named and simulator.running.all():
                simulator.step(np.zeros(1, np.int64))
                named = named_states(simulator, key).any()
    if not named:
        raise never_named(key)


@dataclass(frozen=True, eq=False)
class _Decoded:
    """A view that keeps only the learned state, so that no pictures pile up."""

    decoder: Decoder

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        return self.decoder(observations) if len(observations) else np.zeros(0, np.int64)


def state_purity(
    outcome: Outcome, play: Callable[[Draw], tuple[Batch, np.ndarray]]
) -> float | None:
    """Of the learned states, on fresh episodes that roll in to a layer and then act at random.

    They roll in by the covers or, without any, by the final policy.
    """
    decoders, policy = outcome.decoders, outcome.policy
    covers = outcome.covers or [Cover(policy.rules[:h]) for h in sorted(decoders) if policy]
    reach = {len(cover.rules): cover for cover in covers if len(cover.rules) in decoders}
    if not reach:
        return None
    shared, horizon = len(set(map(id, decoders.values()))) == 1, max(decoders) + 1
    layers = sorted(reach)[:: -(-len(reach) // _DEPTHS) if shared else 1]
    lengths = {layer: horizon - layer if shared else 1 for layer in layers}
    episodes = max(_JUDGED_STEPS // sum(lengths.values()), _LEAST_EPISODES)
    rows = []
    for layer, steps in lengths.items():
        rollout = Rollout(reach[layer], ("obs",), steps=steps, view=_Decoded(decoders[layer]))
        batch, true = play(Draw(("purity", layer), rollout, episodes))
        learned = batch.obs.astype(np.int64) * horizon + (0 if shared else layer)
        rows.append(np.c_[learned, true][true != UNNAMED])
    pairs = np.vstack(rows)
    return purity(*pairs.T) if len(pairs) else None


def purity(learned: np.ndarray, true: np.ndarray) -> float:
    """The share of the steps whose true state is the commonest one of their learned state."""
    pairs, counts = np.unique(np.c_[learned, true], axis=0, return_counts=True)
    starts = np.flatnonzero(np.diff(pairs[:, 0], prepend=pairs[0, 0] - 1))
    return float(np.maximum.reduceat(counts, starts).sum() / len(true))

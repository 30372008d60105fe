"""Policies by dynamic programming on a pooled model: three attitudes to what is not known."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from musik.algorithms.online.model import Layer, Model

_PATIENCE = np.float32(1 - 1e-5)  # Of two equal ways, the shorter wins.


class Plan(NamedTuple):
    """``values[state, member]`` are the first layer's, and ``best[layer]`` is a layer's largest.

    ``actions`` is a table ``[layer, member, state]``.
    """

    actions: np.ndarray
    values: np.ndarray
    best: np.ndarray


def induct(
    model: Model,
    last_values: np.ndarray,
    layers: int,
    worth: Callable[[int, Layer, np.ndarray], np.ndarray],
) -> Plan:
    """Back up ``last_values[state, member]`` from layer ``layers``.

    ``worth(h, layer, values)`` gives Q as ``[pair, member]``, from the next layer's values.
    """
    values, kind = last_values, np.int16 if model.actions < 2**15 else np.int32
    table, best = np.zeros((layers, *values.shape), kind), np.zeros(layers)
    for h in reversed(range(layers)):
        q = worth(h, model.layer(h), values * _PATIENCE).reshape(model.actions, *values.shape)
        values = q.max(axis=0)
        for action in range(1, model.actions):  # NumPy's argmax is slow along a short first axis.
            np.maximum(table[h], (q[action] == values) * kind(action), out=table[h])
        best[h] = values.max()
    return Plan(table.transpose(0, 2, 1), values, best)


def _zeros(model: Model, members: int) -> np.ndarray:
    return np.zeros((model.states, members), np.float32)


def _stopped(model: Model) -> list[float]:
    """For each layer, what the later ones are worth to an episode that ends there."""
    weights = float(_PATIENCE) ** np.arange(model.horizon)
    return (model.scale.after_end * (weights.cumsum() - 1))[::-1].tolist()


def pessimistic(model: Model) -> Plan:
    """Pessimistic value iteration: what has not been seen pays the worst reward that has.

    It then leads to the worst state that is known, and to nothing better than the state's other
    moves do.
    """
    known, stopped = model.tries.reshape(model.actions, -1).any(axis=0), _stopped(model)

    def worth(h: int, layer: Layer, values: np.ndarray) -> np.ndarray:
        onward, worst = layer.expect(values, stopped[h]), values[known].min(initial=0)
        if stopped[h] < worst:  # Otherwise no move leads to less than the worst state.
            seen = np.where(layer.novelty < 1, onward, stopped[h]).reshape(model.actions, -1, 1)
            tried = (layer.novelty < 1).reshape(seen.shape).any(axis=0)
            best = np.where(tried, seen.max(axis=0), worst)
            worst = np.tile(np.minimum(best, worst), (model.actions, 1))
        fear = layer.reward.min() + worst
        fear -= 1e-3 * abs(fear) + 1e-9
        return (1 - layer.novelty) * (layer.reward + onward) + layer.novelty * fear

    return induct(model, _zeros(model, 1), model.horizon, worth)


def exploring(model: Model, members: int, rng: np.random.Generator) -> Plan:
    """Policies that ignore reward, and try to see something new as early as they can.

    Each member weighs the pairs with its own noise, so that a batch spreads over the frontier. The
    noise differs by layer too: an action that turns out to do nothing is not repeated for ever.
    """
    pairs, horizon = len(model.tries), model.horizon
    spread = np.geomspace(0.3 / horizon, 0.3, members, dtype=np.float32)
    noise = np.exp(spread * rng.standard_normal((pairs + 1024, members), np.float32))

    def worth(h: int, layer: Layer, values: np.ndarray) -> np.ndarray:
        q = layer.expect(values)
        gain = noise[rng.integers(1024) :][:pairs] * np.float32(horizon - h)
        gain -= q
        gain *= layer.novelty
        q += gain
        return q

    return induct(model, _zeros(model, members), horizon, worth)


def randomised(model: Model, members: int, rng: np.random.Generator) -> Plan:
    """Policies that maximise reward by randomised value iteration.

    A pair's value is off by a normal multiple of its standard error, and whatever has not been
    seen is as good as the best that has.
    """
    errors = rng.standard_normal((len(model.tries), members), np.float32)
    hopes, stopped = pessimistic(model).best.astype(np.float32), _stopped(model)
    reward_variance = model.reward_variance.astype(np.float32)[:, None]

    def worth(h: int, layer: Layer, values: np.ndarray) -> np.ndarray:
        mean, square = layer.expect(values, stopped[h]), layer.expect(values**2, stopped[h] ** 2)
        variance = np.maximum(square - mean**2, 0) + reward_variance
        q = layer.reward + mean + errors * np.sqrt(variance / np.maximum(layer.tries, 1))
        hope = hopes[h] + (np.ptp(layer.reward) + 1e-9) * rng.random(q.shape, np.float32)
        return q + layer.novelty * (hope - q)

    return induct(model, _zeros(model, members), model.horizon, worth)

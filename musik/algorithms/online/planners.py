"""Policies by dynamic programming on a pooled model: three attitudes to what is not known."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array

from musik.algorithms.online.model import Layer, Model

_PATIENCE = np.float32(1 - 1e-5)  # Of two equal ways, the shorter wins.
_REPLANS = 2  # Of the final policy, for the states that its misreadings lead it to.

Worth = Callable[[int, Layer, np.ndarray], np.ndarray]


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
    worth: Worth,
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


def _cautious(model: Model) -> Worth:
    """Q, if what has not been seen pays the worst reward that has.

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

    return worth


def pessimistic(model: Model) -> Plan:
    """Pessimistic value iteration."""
    return induct(model, _zeros(model, 1), model.horizon, _cautious(model))


def final(model: Model, misread: np.ndarray) -> np.ndarray:
    """The pessimistic policy's table, allowing for states that the decoder takes for others.

    ``misread`` has a row for each time that it did: the state, and the one that was read. On
    reading z at layer h, the policy takes the action that is best on average over the states s
    that it may then be in: argmax over a of Σ_s d_h(s) p(z | s) Q_h(s, a). The chances d_h of
    being in each state depend on the policy, so the two are found in turn.
    """
    table, size, worth = pessimistic(model).actions.astype(np.int64), model.states, _cautious(model)
    if not len(misread):
        return table
    visits = np.maximum(model.tries.reshape(-1, size).sum(axis=0), 1)
    wrong = csr_array((1 / visits[misread[:, 0]], tuple(misread.T)), (size, size))
    exact, layers = eye_array(size).tocoo(), list(map(model.layer, range(model.horizon)))
    actual = (wrong + diags_array(1 - wrong.sum(axis=1))).tocoo()
    for reads in [exact] + [actual] * _REPLANS:
        chances = [model.starts / max(model.starts.sum(), 1)]
        for layer, actions in zip(layers[:-1], table[:, 0], strict=False):
            pair = actions[reads.col] * size + reads.row
            taken = np.bincount(pair, chances[-1][reads.row] * reads.data, len(model.tries))
            chances.append(layer.arrivals(taken) + taken @ layer.novelty[:, 0] / size)
        values = _zeros(model, 1)
        for h in reversed(range(model.horizon)):
            q = worth(h, layers[h], values * _PATIENCE).reshape(model.actions, size)
            table[h, 0] = best = ((q * (chances[h] + 1e-12)) @ actual).argmax(axis=0)
            values = np.bincount(actual.row, actual.data * q[best[actual.col], actual.row], size)[
                :, None
            ]
    return table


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

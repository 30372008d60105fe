"""The values' network in NumPy, for acting.

A rollout asks for a few rows at every step, and torch's cost for each call is then several times
the arithmetic. The tests check this against the network that is trained.
"""

from collections.abc import Callable, Mapping

import numpy as np

from musik.algorithms.deep.memory import Recalled
from musik.learning.representation.frozen import FrozenEncoder

# Values lie within ±1, and two actions' may differ by a thousandth. These gains on a state's value
# and on its actions' advantages keep Adam's steps from drowning that. The third is the traces'.
VALUE_GAIN, ADVANTAGE_GAIN, TRACE_GAIN = 0.25, 0.05, 0.3
_NORM_EPSILON = 1e-5  # That of torch's LayerNorm.


class _Dense:
    """A linear layer. If it is ``normed``, a LayerNorm without weights follows."""

    def __init__(self, weight: np.ndarray, bias: np.ndarray, normed: bool = False) -> None:
        if normed:  # Its outputs then have a mean of 0.
            weight, bias = weight - weight.mean(axis=0), bias - bias.mean()
        self._weight, self._bias = np.ascontiguousarray(weight.T), bias
        self._mean = np.full((len(bias), 1), 1 / len(bias), np.float32) if normed else None

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        rows = rows.dot(self._weight)
        rows += self._bias
        if self._mean is not None:
            rows /= np.sqrt((rows * rows).dot(self._mean) + _NORM_EPSILON)
        return rows


def encoding(encoder: FrozenEncoder) -> Callable[[np.ndarray], np.ndarray]:
    """From observations to codes. Any encoder but the built-in MLP is left to torch."""
    if encoder.name != "mlp":
        return encoder
    weights, arranged = encoder.weights, encoder.inputs.arranged
    centre, scale = weights["0.centre"], weights["0.scale"]
    first, second, last = (  # By their places in `encoders.mlp`.
        _Dense(weights[f"{n}.weight"], weights[f"{n}.bias"], normed=n == 6) for n in (2, 4, 6)
    )

    def encode(observations: np.ndarray) -> np.ndarray:
        rows = ((arranged(observations) - centre) * scale).reshape(len(observations), -1)
        return last(np.maximum(second(np.maximum(first(rows), 0)), 0))

    return encode


class Scores:
    """``Q_reward + bonus_weight · Q_bonus``, by the weights of a ``ValueHead``."""

    def __init__(self, head: Mapping[str, np.ndarray], bonus_weight: float) -> None:
        mix, width = head["mix.weight"].copy(), head["mix.weight"].shape[1] - len(head["centre"])
        mix[:, width:] *= TRACE_GAIN / head["spread"]
        self._mix = _Dense(mix, head["mix.bias"] - mix[:, width:] @ head["centre"], normed=True)
        self._gain, self._shift = head["norm.weight"], head["norm.bias"]

        # From the head's outputs to each action's score, and then to the multiple of its tries.
        combine = np.zeros((len(head["duel"]) + 1, len(head["duel"])), np.float32)
        combine[:-1, :-1], combine[-1, -1] = head["duel"], ADVANTAGE_GAIN
        combine = np.vstack([combine, bonus_weight * combine]).T
        self._out = _Dense(combine @ head["out.weight"], combine @ head["out.bias"])

    def __call__(self, codes: np.ndarray, recalled: Recalled) -> np.ndarray:
        hidden = self._mix(np.concatenate([codes, recalled.traces], axis=1))
        out = self._out(np.maximum(hidden * self._gain + self._shift, 0))
        return out[:, :-1] + out[:, -1:] * recalled.tries

"""Agents whose return is a known function of their settings."""

import gymnasium
import numpy as np

_WEIGHTS = np.array([1.0, 1.2, 3.0, 3.2])
_WIDTHS = np.array([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]])
_CENTRES = 1e-4 * np.array(
    [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]]
)
HARTMANN_BEST = 3.86278
_UNIT = 100


class Dial(gymnasium.Env):
    """It pays the hundredths that the action names."""

    observation_space = gymnasium.spaces.Discrete(1)
    action_space = gymnasium.spaces.Discrete(1000)

    def __init__(self, offset=0):
        self.offset = offset

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        return 0, action / _UNIT + self.offset, True, False, {}


def always(weights, observations, layer, rng):
    return np.full(len(observations), weights["action"][0])


def earning(amount):
    return always, {"action": np.array([round(_UNIT * np.clip(amount, 0, 9))])}


def hartmann(x, y, z):
    """Hartmann's function of three variables, with the sign that makes it a return."""
    return float(_WEIGHTS @ np.exp(-(_WIDTHS * (np.array([x, y, z]) - _CENTRES) ** 2).sum(1)))


def hill(lab, x=0.1, level=0, net=(8,), fragile=1.0):
    """Best at x = 0.7. Each seed adds its own noise, and it fails above x = ``fragile``."""
    if x > fragile:
        raise FloatingPointError("diverged")
    noise = np.random.default_rng([lab.seed, round(1e6 * x)]).uniform(0, 0.3)
    return earning(5 - 5 * abs(x - 0.7) + level + len(net) + noise)


def climber(lab, delay=0, top=1.0):
    """It earns nothing until ``delay`` episodes have passed, and ``top`` from then on."""
    for episode in range(lab.remaining):
        lab.collect(*earning(0), 1)
        lab.note(*earning(top * (episode >= delay)))
    return earning(top)

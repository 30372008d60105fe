"""What the simulator passes on, and what it never lets through."""

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorWrapper

from musik.envs.simulator import Simulator
from musik.envs.source import EnvSource, Form
from musik.errors import MusikError


class Countdown(gymnasium.Env):
    """Action 1 ends the episode. From the third step on, it shows ``late``."""

    observation_space, action_space = Box(-1, 1, (1,), np.float64), Discrete(2)

    def __init__(self, late=0.0):
        self.late = late

    def reset(self, *, seed=None, options=None):
        self.time = 0
        return np.zeros(1), {"time": 0}

    def step(self, action):
        self.time += 1
        info = {"time": self.time} | ({"is_success": True} if action else {})
        return np.array([self.late * 1.0 if self.time > 2 else 0]), 0.0, bool(action), False, info


def started(make, form=Form.SINGLE):
    simulator = Simulator(EnvSource("a:b", form=form), 5, 0, make)
    simulator.reset(2, simulator.spaces(2), 0)
    return simulator


@pytest.mark.parametrize("mode", [None, *AutoresetMode])
def test_an_episode_that_has_ended_keeps_its_last_info(mode):
    def vector():
        return VectorWrapper(SyncVectorEnv([Countdown] * 2, autoreset_mode=mode))

    simulator = started(vector, Form.VECTOR) if mode else started(Countdown)
    assert simulator.info("time") == [0, 0]
    for actions in [1, 0], [0, 0], [0, 0]:
        simulator.step(np.array(actions))
    assert (simulator.info("time"), simulator.info("is_success")) == ([1, 3], [True, None])


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("late", [np.nan, -np.inf, 1e300])
def test_an_observation_that_is_not_finite_is_an_error_at_any_step(late):
    simulator, onward = started(lambda: Countdown(late)), np.zeros(2, int)
    simulator.step(onward), simulator.step(onward)
    with pytest.raises(MusikError, match="NaN or infinite"):
        simulator.step(onward)

"""The units of a reward change nothing that musik-online does, unless they change the problem."""

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from hypothesis import given
from hypothesis import strategies as st

import musik
from musik.algorithms.online import planners
from musik.algorithms.online.model import Model
from musik.learning.batch import Batch
from musik.learning.states.steps import Steps


class Salary(gymnasium.Env):
    """A step pays `base`, and `bonus` more for naming the coin. A third action may resign."""

    observation_space = Box(-9, 9, (2,), np.float32)

    def __init__(self, base=0.0, bonus=1.0, length=99, resign=False, noise=0.0):
        self.base, self.bonus, self.length, self.noise = base, bonus, length, noise
        self.action_space = Discrete(2 + resign)

    def _toss(self):
        self.coin = self.np_random.integers(2)
        return np.float32(np.eye(2)[self.coin] + self.noise * self.np_random.normal(size=2))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return self._toss(), {}

    def step(self, action):
        reward, self.time = self.base + self.bonus * (action == self.coin), self.time + 1
        return self._toss(), float(reward), action == 2 or self.time == self.length, False, {}


@pytest.mark.slow_except("5e-05", "1000000.0, 'resign'")
@pytest.mark.parametrize(
    ("args", "steps", "bonuses"),
    [
        ({"base": 1e4}, 4, 4),
        ({"base": -1e12}, 4, 4),
        ({"base": 0.5, "bonus": 5e-5}, 4, 4),
        ({"bonus": 1e-30}, 4, 4),
        ({"bonus": 1e40}, 4, 4),
        ({"base": 1e4, "noise": 0.05}, 4, 4),
        ({"base": 1e9, "length": 3}, 3, 3),
        ({"base": -1e9, "length": 3}, 3, 3),
        ({"base": 1e6, "resign": True}, 4, 4),
        ({"base": -1e6, "resign": True}, 1, 0),
        ({"base": -0.9, "resign": True}, 4, 4),
    ],
    ids=str,
)
def test_it_finds_the_optimum_in_any_units(args, steps, bonuses):
    row = musik.run_trial(4, 200, algorithm="musik-online", env=Salary, env_args=args)
    earned = (row["mean_return"] - steps * args.get("base", 0)) / args.get("bonus", 1)
    assert earned == pytest.approx(bonuses, abs=0.01)


def random_model(seed, lengths, horizon, shift=0.0, factor=1.0):
    rng, layer = np.random.default_rng(seed), np.concatenate(list(map(np.arange, lengths)))
    state, action, pay = rng.integers([[4], [3], [5]], size=(3, len(layer)))
    episode = np.repeat(np.arange(len(lengths)), lengths)
    batch = Batch(action, reward=(pay + shift) * factor, layer=layer, episode=episode)
    return Model(Steps.of(batch, state), 4, 3, horizon)


@given(
    st.integers(0, 99), st.integers(1, 4), st.integers(-(10**12), 10**12), st.integers(-200, 200)
)
def test_plans_are_the_same_under_any_shift_and_scale(seed, length, shift, power):
    models = [random_model(seed, [length] * 9, 4, *units) for units in ((), (shift, 2.0**power))]
    for plan in planners.pessimistic, lambda m: planners.randomised(m, 3, np.random.default_rng(0)):
        np.testing.assert_array_equal(*(plan(model).actions for model in models))
    plain, moved = (m.scale.own_return(float(planners.pessimistic(m).best[0])) for m in models)
    assert moved / 2.0**power - length * shift == pytest.approx(plain, abs=0.01)


def test_an_untried_action_is_not_hoped_to_put_off_the_end():
    """State 0 leads to state 1, or ends at once. There, action 0 ends, and action 1 is untried."""
    layer, episode = np.array([0, 1, 0] * 9), np.repeat(range(18), [2, 1] * 9)
    batch = Batch(np.array([0, 0, 1] * 9), reward=np.full(27, 5.0), layer=layer, episode=episode)
    model = Model(Steps.of(batch, layer), 2, 2, 6)
    plan = planners.pessimistic(model)
    assert plan.actions[[0, 1], 0, [0, 1]].tolist() == [0, 0]
    assert model.scale.own_return(plan.values[0, 0]) == pytest.approx(10, rel=0.02)


def test_a_constant_is_no_reward_and_the_best_possible_is_in_the_problems_units():
    run = {"algorithm": "musik-online", "env": Salary, "target_return": 50}
    flat = musik.run_trial(4, 100, env_args={"base": 7, "bonus": 0}, **run)
    assert "paid a reward other than 7" in flat["diagnosis"]
    assert "32" in musik.run_trial(4, 100, env_args={"base": 7}, **run)["diagnosis"]

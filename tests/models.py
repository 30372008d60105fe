"""Users of Stable-Baselines3: their agents and networks, and an environment to compare them on."""

import copy

import gymnasium
import numpy as np
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.vec_env import VecFrameStack
from torch import nn

from musik.algorithms.interface import LabEnv

_PICTURE, _VECTOR = Box(0, 255, (36, 40, 3), np.uint8), Box(-1, 1, (5,))
SPACES = {
    "symbol": Discrete(9),
    "symbols": MultiDiscrete([3, 4]),
    "bits": MultiBinary(6),
    "vector": _VECTOR,
    "gauge": Box(100, 102, (4,), np.float64),
    "picture": _PICTURE,
    "parts": Dict(view=_PICTURE, at=_VECTOR, key=Discrete(3)),
    "boxes": Dict(a=Box(0, 255, (2, 2), np.uint8), b=_VECTOR),
    "nested": Tuple([Discrete(3, start=1), Dict(a=Box(0, 3, (2, 2), np.uint8), b=_VECTOR)]),
}


class Shows(LabEnv):
    """Shows random members of a space, and random masks. It stands in for a raw ``make_env``."""

    action_space, raw = Discrete(6), True

    def __init__(self, shows):
        self.observation_space, self._drawn = (copy.deepcopy(SPACES[shows]) for _ in range(2))

    def _show(self):
        self.seen, self._mask = self._drawn.sample(), self.np_random.permutation(6) < 3
        return copy.deepcopy(self.seen)

    def action_masks(self):
        return self._mask

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self._drawn.seed(int(self.np_random.integers(2**31)))
        return self._show(), {}

    def step(self, action):
        return self._show(), 0.0, False, False, {}


def own_mask(env):
    return np.array(env.unwrapped.action_masks())


class Busy(BaseFeaturesExtractor):
    """One of each thing that people put into an extractor."""

    def __init__(self, space):
        super().__init__(space, 8 + 3)
        self.cnn = nn.Sequential(
            *(nn.Conv2d(3, 4, (1, 3), padding="same"), nn.BatchNorm2d(4), nn.MaxPool2d(2)),
            *(nn.Conv2d(4, 4, 3, 2, bias=False), nn.ReLU(inplace=True), nn.AvgPool2d(2)),
        )
        self.dense = nn.Sequential(nn.Linear(64, 8), nn.Dropout(0.5), nn.LayerNorm(8))
        self.cnn[1].running_mean += 0.1

    def forward(self, pictures):
        maps = self.cnn(2 * pictures - 1)
        codes = self.dense(maps.contiguous().view(maps.size(0), -1))
        return torch.cat([9 * codes, pictures[..., 0, :2].mean(dim=2)], dim=1)


class Branching(BaseFeaturesExtractor):
    def __init__(self, space):
        super().__init__(space, 5)

    def forward(self, rows):
        return rows if rows.sum() > 0 else -rows


class Restless(Branching):
    def forward(self, rows):
        return rows + torch.randn(5)


def learn(lab, kind="stacked"):
    env = make_vec_env(lambda: lab.make_env(raw=True), 4)
    if kind == "dqn":
        schedule = {"exploration_fraction": 0.5, "exploration_final_eps": 0, "learning_starts": 999}
        model = DQN("MlpPolicy", lab.make_env(), buffer_size=999, seed=lab.seed, **schedule)
        lab.train(model, lambda *_: lab.log({"rate": model.exploration_rate}) or True)
        return model
    env = gymnasium.wrappers.StickyAction(lab.make_env(), 0.5) if kind == "sticky" else env
    env = VecFrameStack(env, 3) if kind == "stacked" else env
    model = PPO("MlpPolicy", env, 0.01, n_steps=16, batch_size=16, n_epochs=2, seed=lab.seed)
    lab.train(model)
    return model


def plain(lab, kind="ppo"):
    """The library's defaults, and its own schedule over the steps."""
    env = lab.make_env(raw=True)
    if kind == "ppo":
        return PPO("MlpPolicy", env, n_steps=64, seed=lab.seed).learn(lab.steps_left)
    return DQN("MlpPolicy", env, buffer_size=999, seed=lab.seed).learn(lab.steps_left)


class Counter(gymnasium.Env):
    """Whole numbers that the actions move, in episodes of uneven length."""

    observation_space, action_space = Box(0, 255, (2,), np.uint8), Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.counts = self.np_random.integers(4, size=2, dtype=np.uint8)
        return self.counts.copy(), {}

    def step(self, action):
        self.counts[action] += 1
        return self.counts.copy(), float(action), bool(self.counts[0] > 4), False, {}

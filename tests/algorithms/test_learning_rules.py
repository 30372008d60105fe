"""Rules of the deep learners that a short trial would learn well enough without."""

import gymnasium
import numpy as np
import pytest
import torch

import musik
from musik.algorithms.baselines.bootdqn import BootstrappedDqn
from musik.algorithms.baselines.e3b import EpisodicNovelty
from musik.algorithms.baselines.inputs import Inputs
from musik.algorithms.baselines.settings import E3bSettings
from musik.algorithms.deep.replay import Replay
from musik.algorithms.deep.values import ValueHead
from musik.envs.spaces import Spaces
from musik.learning.batch import Batch


def test_a_new_unit_of_reward_rescales_its_values_and_not_those_of_the_bonus():
    torch.manual_seed(0)
    head = ValueHead(4, 8, 3).requires_grad_(False)
    for weights in head.out.parameters():
        weights.normal_()
    given = torch.randn(5, 4), torch.randn(5, len(head.centre)), torch.rand(5, 3)
    before = head(*given)
    head.rescale_rewards(0.25)
    torch.testing.assert_close(head(*given), before * torch.tensor([[0.25], [1]]))


def test_a_replay_tells_an_episode_that_ended_from_one_that_was_cut_off():
    replay, free, seen = Replay(Spaces(2, symbols=9), 8), np.ones((4, 2), bool), np.arange(4)
    steps = {"layer": seen // 2, "episode": seen % 2, "reward": seen, "terminated": seen == 3}
    replay.add(Batch(seen % 2, obs=seen, next_obs=seen, allowed=free, next_allowed=free, **steps))
    both = replay.sample(np.random.default_rng(0), 8)
    runs = replay.runs(both.rows[both.layers == 0], 2, "cpu")
    assert runs.terminated.tolist() == [[False, False], [False, True]]


def test_e3b_pays_for_the_same_walk_in_each_episode_and_less_for_a_return_within_one():
    inputs = Inputs.of(Spaces(2, shape=(3,)), 0, np.zeros(3, np.float32))
    novelty = EpisodicNovelty(inputs, E3bSettings(), copies=1, seed=0, device="cpu")
    left, reached = (np.eye(3)[2 * walk, None] for walk in ([0, 1, 2], [1, 2, 1]))
    starts = np.array([[True], [False], [False]] * 2)
    first, second = novelty(left, np.zeros((6, 1), int), reached, starts)[0].reshape(2, 3)
    np.testing.assert_allclose(first, second, rtol=1e-4)
    assert first[2] < first[0] / 2


class TwoSteps(gymnasium.Env):
    """Each step pays 1. The observation is 0 at the start, and then 1."""

    observation_space, action_space = gymnasium.spaces.Discrete(2), gymnasium.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        self.time = 0
        return 0, {}

    def step(self, action):
        self.time += 1
        return 1, 1.0, self.time == 2, False, {}


def test_bootdqn_follows_one_member_for_each_episode_and_values_nothing_past_its_end(
    in_process, monkeypatch
):
    choose, models, followed = BootstrappedDqn._sample_action, set(), []

    def noting(model, *args):
        models.add(model)
        followed.append(int(model.followed[0]))
        return choose(model, *args)

    monkeypatch.setattr(BootstrappedDqn, "_sample_action", noting)
    quick = {"n_envs": 1, "train_freq": 1, "learning_starts": 8, "target_update_interval": 10}
    quick |= {"learning_rate": 0.03, "width": 8, "depth": 1, "gamma": 0.9, "prior_scale": 0}
    assert musik.run_trial(2, 60, algorithm="bootdqn", env=TwoSteps, set=quick)["error"] is None
    assert followed[:120:2] == followed[1:120:2] and len(set(followed)) > 3
    (model,) = models
    seen = torch.as_tensor(model.replay_buffer.observations[:2, 0]).float()
    assert model.q_net(seen).amax(dim=1).tolist() == pytest.approx([1.9, 1], abs=0.2)

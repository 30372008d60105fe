"""CombLock against its definition."""

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy import stats
from scipy.linalg import hadamard

from musik.envs import CombLock
from musik.envs.builtin import GYM_IDS
from musik.envs.emissions import RotatedOneHot, normals

N = 40_000


def secret(env, layer):
    """The one action of each good state that cannot end in the bad state; 0 for the bad state."""
    return (env.dynamics.transitions[layer, :, :, 2] == 0).argmax(axis=1)


def near(sample, chance):
    return abs(np.mean(sample) - chance) <= 4.5 * np.sqrt(chance * (1 - chance) / len(sample))


def test_secret_actions_stay_good_and_earn_one_at_the_end():
    env = CombLock(N, horizon=6, seed=3)
    env.reset(seed=0)
    for layer in range(6):
        assert set(env.states) == {0, 1}
        assert near(env.states == 0, 0.5)
        before = env.states
        _, rewards, terminated, truncated, _ = env.step(secret(env, layer)[before])
        assert near(env.states == before, 0.5)
        assert (rewards == (layer == 5)).all()
        assert (terminated == (layer == 5)).all()
        assert not truncated.any()


@pytest.mark.parametrize("fall", [0, 2, 3])
@pytest.mark.parametrize(
    ("args", "size", "chance"),
    [({}, 0.1, 0.5), ({"actions": 4, "anti_reward": 0.3, "anti_reward_chance": 0.2}, 0.3, 0.2)],
)
def test_every_other_action_falls_for_good_and_may_pay_once(fall, args, size, chance):
    env, rng = CombLock(N, horizon=4, seed=1, **args), np.random.default_rng(0)
    actions = env.single_action_space.n
    assert actions == args.get("actions", 10)
    env.reset(seed=0)
    for layer in range(4):
        offset = rng.integers(layer == fall, actions, N) if layer >= fall else 0
        rewards = env.step((secret(env, layer)[env.states] + offset) % actions)[1]
        assert ((env.states == 2) == (layer >= fall)).all()
        assert set(rewards) == ({0, size} if layer == fall else {0})
        assert layer != fall or near(rewards == size, chance)


@pytest.mark.parametrize(("horizon", "width", "noise"), [(4, 8, 0.1), (5, 16, 0.3), (25, 32, 0.1)])
def test_observations_are_a_noisy_one_hot_times_the_hadamard_matrix(horizon, width, noise):
    env = CombLock(N, horizon=horizon, seed=0, noise=noise)
    observations, _ = env.reset(seed=0)
    for layer in range(3):
        assert (observations.shape, observations.dtype) == ((N, width), np.float32)
        latent = observations @ hadamard(width) / width
        errors = latent - np.eye(width)[env.states] - np.eye(width)[3 + layer]
        expected = np.diag(noise**2 * (np.arange(width) < horizon + 3))
        np.testing.assert_allclose(errors.mean(axis=0), 0, atol=0.03 * noise)
        np.testing.assert_allclose(np.cov(errors.T), expected, atol=0.04 * noise**2)
        observations = env.step(np.arange(N) % 10)[0]


def test_noise_is_gaussian():
    sample = normals(np.random.default_rng(0), 333, 601, 2.0).ravel()
    assert stats.kstest(sample, stats.norm(0, 2).cdf).pvalue > 0.01


def test_random_rotations_differ_by_layer_and_keep_the_scale():
    emission = CombLock(1, horizon=4, rotation="random").emission
    assert not np.allclose(emission.matrix(0), emission.matrix(1), atol=0.5)
    np.testing.assert_allclose(emission.matrix(1) @ emission.matrix(1).T, 8 * np.eye(8), atol=1e-4)


def test_distractors_drift_on_their_own_and_outweigh_the_state():
    env = CombLock(N, horizon=10, distractors=16)
    first = env.reset(seed=0)[0] @ hadamard(32) / 32
    second = env.step(np.arange(N) % 10)[0] @ hadamard(32) / 32
    np.testing.assert_allclose(np.abs(second[:, 14:30]), 2, atol=1e-4)
    flipped = (first * second)[:, 14:30] < 0
    assert near(flipped.ravel(), 0.1)
    assert near(flipped[env.states < 2].ravel(), 0.1)
    assert second[:, 14:30].var(axis=0).min() > 10 * second[:, :3].var(axis=0).sum()


def test_the_seed_fixes_the_lock_and_reset_fixes_the_noise():
    one, same, other = (CombLock(5, horizon=8, seed=seed) for seed in (1, 1, 2))
    assert np.array_equal(one.dynamics.transitions, same.dynamics.transitions)
    assert not np.array_equal(one.dynamics.transitions, other.dynamics.transitions)
    assert np.array_equal(one.reset(seed=7)[0], same.reset(seed=7)[0])
    assert not np.array_equal(one.reset(seed=7)[0], same.reset(seed=8)[0])


@pytest.mark.parametrize("gym_id", GYM_IDS)
def test_both_forms_are_registered_and_pass_gymnasiums_checker(gym_id):
    check_env(gymnasium.make(gym_id, horizon=3).unwrapped, skip_render_check=True)
    vector = gymnasium.make_vec(gym_id, num_envs=4, horizon=3)
    assert vector.observation_space.contains(vector.reset(seed=0)[0])
    ends = [vector.step(vector.action_space.sample())[2].all() for _ in range(7)]
    assert ends == [False, False, True, False, False, False, True]


@pytest.mark.parametrize("layer", [0, 7, 300])
def test_a_long_locks_observation_is_its_code_times_the_hadamard_matrix(layer):
    emission = RotatedOneHot(3, 300, noise=0.0)
    observations, _ = emission.emit(layer, np.arange(3), np.random.default_rng(0), None)
    matrix = hadamard(512)
    np.testing.assert_array_equal(observations, matrix[:3] + matrix[3 + layer])

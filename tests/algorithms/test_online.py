"""musik-online, its maze, and the public problems by name."""

import json
import tracemalloc
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from inprocess import Here
from support import assert_same_results

import musik
from musik.algorithms.online import finder, loop, planners
from musik.algorithms.online.decoders import Exact, fingerprints
from musik.algorithms.online.model import Model
from musik.algorithms.online.settings import OnlineSettings
from musik.envs import public
from musik.learning.batch import Batch
from musik.learning.states.steps import STOP, Steps
from musik.store import checkpoints
from musik.trial.lab import reporter

DISCRETE = {"observations": "discrete"}


def online(horizon, episodes, **options):
    row = musik.run_trial(horizon, episodes, algorithm="musik-online", **options)
    assert row["error"] is None
    return row


class Cue(gymnasium.Env):
    """One of three cues, which no action moves, says which action pays. Most entries are noise."""

    observation_space, action_space = Box(-9, 9, (12,), np.float32), Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cue = self.np_random.integers(3)
        return self._observe(), {}

    def step(self, action):
        return self._observe(), float(action == self.cue), False, False, {}

    def _observe(self):
        noise = self.np_random.normal(size=12) * ([0.05] * 3 + [1] * 9)
        return (noise + np.eye(12)[self.cue]).astype(np.float32)


class NewRoom(gymnasium.Env):
    """Each episode has a look of its own, and nothing in it moves."""

    observation_space, action_space = Box(0, 1, (4,), np.float32), Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.look = self.np_random.random(4, np.float32)
        return self.look, {}

    def step(self, action):
        return self.look, 0.0, False, False, {}


class Blank(NewRoom):
    """There is nothing to see."""

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.look = np.zeros(4, np.float32)
        return self.look, {}


class Forgetful(gymnasium.Env):
    """The first observation says which action pays at the end, and the later ones do not."""

    observation_space, action_space = Discrete(3), Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cue, self.shown = self.np_random.integers(2), True
        return self.cue, {}

    def step(self, action):
        reward, self.shown = float(action == self.cue and not self.shown), False
        return 2, reward, False, False, {}


class Vast(gymnasium.Env):
    """Each step leads to one of a million states at random."""

    observation_space, action_space = Discrete(10**6), Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        return self.np_random.integers(10**6), 0.0, False, False, {}


def test_equal_observations_and_no_others_share_a_state():
    rows = np.vstack([np.eye(300), 2 * np.eye(300), np.zeros((1, 300))]).astype(np.float32)
    new, states = Exact().read(fingerprints(rows))
    codebook = Exact().extended(new)
    assert sorted(states) == list(range(1, 602))
    assert list(codebook(rows[::-1])) == list(states[::-1])
    assert list(codebook(np.stack([-rows[-1], -rows[0]]))) == [states[-1], 0]


def test_steps_follow_each_episode_through_joined_collects():
    layer, episode = np.array([0, 0, 1, 0, 1, 2]), np.array([0, 1, 1, 0, 0, 0])
    batch = Batch(np.zeros(6, int), reward=np.zeros(6), layer=layer, episode=episode)
    steps = Steps.of(batch, np.arange(1, 7))
    assert list(steps.next_state) == [STOP, 3, STOP, 5, 6, STOP]
    assert steps.episodes == 3


def test_a_step_that_ends_its_episode_is_no_move():
    layer, episode = np.tile([0, 1], 3), np.arange(3).repeat(2)
    batch = Batch(np.zeros(6, int), reward=np.zeros(6), layer=layer, episode=episode)
    # Each ends in state 9, and only state 1 has two moves to compare.
    assert Steps.of(batch, np.array([1, 9, 1, 9, 2, 9])).repeats() == (1, 1)
    assert Steps.of(batch, np.array([1, 9, 2, 9, 3, 9])).repeats() == (0, 0)


def test_the_final_fit_labels_every_step_of_the_graph(in_process, monkeypatch):
    fits, graphed, refit, graph = [], [], finder.refit, Steps.graph
    monkeypatch.setattr(finder, "refit", lambda *a: fits.append(refit(*a)) or fits[-1])
    monkeypatch.setattr(Steps, "graph", lambda steps: graphed.append(steps) or graph(steps))
    # The last round has one episode, which would be too few for any fit but the final one.
    changes = {"codebook": "learned", "refit_growth": 1.05}
    row = musik.run_trial(3, 145, algorithm="musik-online", set=changes)
    assert len(fits[-1].states) == row["env_steps"]
    assert list(graphed[-1].state) == list(fits[-1].states)


def test_layers_are_pooled_except_where_the_data_object():
    """Action 0 is a fair coin at every layer. Action 1 leads to the layer's parity."""
    rng, rows = np.random.default_rng(0), 600
    layer, action, coin = rng.integers([[6], [2], [2]], size=(3, rows))
    zeros = np.zeros(rows, int)
    onward = np.where(action, layer % 2, coin)
    model = Model(Steps(np.arange(rows), layer, zeros, action, 1.0 * coin, onward), 2, 2, 7)
    assert list(model.apart) == [False, False, True, False]
    chances = np.array([model.layer(h).expect(np.array([[0.0], [1.0]]))[:, 0] for h in range(6)])
    np.testing.assert_allclose(chances[:, 0], coin[action == 0].mean(), rtol=1e-5)
    assert list(chances[:, 2]) == [0, 1, 0, 1, 0, 1]


def test_it_solves_the_slippery_lake_and_saves_its_policy(tmp_path):
    online(30, 1000, env="FrozenLake-v1", out=tmp_path)
    policy, table = musik.load_policy(tmp_path), gymnasium.make("FrozenLake-v1").unwrapped.P
    values = np.zeros(16)
    for layer in reversed(range(30)):
        moves = [table[s][a] for s, a in enumerate(policy.act(np.arange(16), layer))]
        values = [sum(p * (r + values[to]) for p, to, r, _ in move) for move in moves]
    assert values[0] > 0.32


@pytest.mark.slow_except("non-composable")
@pytest.mark.parametrize("env", ["comblock", "random-mdp", "non-composable"])
def test_it_solves_problems_whose_layers_differ(env):
    assert online(8, 1200, env=env, env_args=DISCRETE)["solved"]


def test_it_learns_the_states_of_a_noisy_lock():
    assert online(4, 2000)["policy_value"] > 0.95


@pytest.mark.slow
def test_it_keeps_a_cue_only_because_it_predicts_reward():
    assert online(4, 1000, env=Cue)["mean_return"] > 3.8


@pytest.mark.slow
def test_it_solves_a_grid_among_loud_distractors_where_moves_slip():
    args = {"side": 3, "stops": 2, "distractors": 8, "slip": 0.1}
    assert online(8, 400, env="courier", env_args=args)["solved"]


@pytest.mark.slow
def test_it_finds_hundreds_of_states_behind_noise():
    assert online(30, 1000, env="courier")["solved"]


@pytest.mark.slow_except("Cue-1", "NewRoom-2", "Blank-5")
@pytest.mark.parametrize(("horizon", "episodes"), [(1, 40), (2, 10), (5, 17)])
@pytest.mark.parametrize("env", [Cue, NewRoom, Blank])
def test_the_smallest_runs_learn_without_a_fault(env, horizon, episodes):
    row = online(horizon, episodes, env=env, set={"codebook": "learned", "max_states": 2})
    assert row["episodes_used"] == episodes


def bandit(rewards_of_each_action):
    """The model of one state and one layer."""
    action = np.repeat(range(len(rewards_of_each_action)), list(map(len, rewards_of_each_action)))
    zeros, reward = np.zeros_like(action), np.concatenate(rewards_of_each_action)
    steps = Steps(np.arange(len(action)), zeros, zeros, action, reward, zeros + STOP)
    return Model(steps, 1, len(rewards_of_each_action), 1)


def test_the_final_policy_prefers_a_known_loss_to_an_untried_action():
    assert planners.pessimistic(bandit([[], [-1.0] * 5, [-3.0] * 5])).actions.item() == 1


def test_the_final_policy_doubts_a_reading_that_its_own_moves_rule_out():
    """From either start, one action leads to state 0 and pays, and the other ends the episode."""
    state, action = np.tile([[0, 0, 1, 1], [0, 1, 0, 1]], 60)
    layer, right = np.arange(240) // 80, state == action
    steps = Steps(np.arange(240), layer, state, action, 1.0 * right, np.where(right, 0, STOP))
    model, misread = Model(steps, 2, 2, 3), np.array([[0, 1]] * 6)
    assert planners.final(model, misread[:0])[:, 0].tolist() == [[0, 1]] * 3
    assert planners.final(model, misread)[:, 0].tolist() == [[0, 1], [0, 0], [0, 0]]


def test_reward_is_sought_under_many_draws_of_the_model():
    model = bandit([[0.0, 1.0] * 50 + [1.0], [0.0, 1.0] * 50, [0.0] * 100])
    tried = planners.randomised(model, 200, np.random.default_rng(0)).actions.ravel()
    assert np.bincount(tried, minlength=3).tolist() == pytest.approx([100, 100, 0], abs=30)


def test_members_wander_only_while_states_may_be_lumped():
    model, settings = bandit([[], [0.0] * 5]), OnlineSettings(hopeful_share=0)
    assert not loop.frontier(model, 64, False, settings, 0).any()
    assert 0 < loop.frontier(model, 64, True, settings, 0).mean() < 0.4  # Not all of them do.


def test_reward_free_covers_reach_every_state_and_serve_a_planner(cli):
    line = "run --horizon 6 --env-arg observations=discrete --algorithm musik-online --json"
    assert json.loads(cli(f"{line} --episodes 600 --reward-free --out a").out)["min_alpha"] > 0.99
    assert [len(cover) for cover in musik.load_cover("a")] == [1, 3, 3, 3, 3, 3]
    result = cli("run --cover a --algorithm musik-comp --episodes 1800 --json")
    assert json.loads(result.out)["solved"], result.err


@pytest.mark.slow
def test_memory_does_not_grow_with_the_square_of_the_states():
    tracemalloc.start()
    try:
        row = online(10, 500, env=Vast, set={"members": 4})
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert "still finding states" in row["diagnosis"]
    assert peak < 20e6  # A byte for each two of its 4,500 states would be more.


@pytest.mark.parametrize(
    ("env", "horizon", "words"),
    [
        (NewRoom, 10, "new layout"),
        ("MountainCar-v0", 30, "continuous control"),
        ("FrozenLake-v1", 3, "raise --horizon"),
        (Forgetful, 2, "needs memory"),
    ],
)
def test_the_diagnosis_says_where_it_does_not_apply(env, horizon, words):
    assert words in online(horizon, 150, env=env)["diagnosis"]


@pytest.mark.system
def test_the_diagnosis_tells_a_missed_target_from_unfinished_work():
    lake = {"env": "FrozenLake-v1", "env_args": {"is_slippery": False}}
    assert online(8, 200, **lake)["diagnosis"] is None
    assert "seems out of reach" in online(8, 200, target_return=2, **lake)["diagnosis"]
    assert "exploration is unfinished" in online(20, 40, env="Taxi-v4")["diagnosis"]
    assert "is out of reach" in online(2, 200, target_return=9, env_args=DISCRETE)["diagnosis"]
    grid = {"env": "courier", "env_args": {"side": 5, "distractors": 8}}
    assert "still being split" in online(12, 120, target_return=3, **grid)["diagnosis"]


def test_moves_that_slip_are_no_fault():
    grid = {"env": "courier", "env_args": {"side": 2, "stops": 1, "slip": 0.3, "distractors": 8}}
    assert online(6, 400, reward_free=True, **grid)["diagnosis"] is None


@pytest.mark.system
def test_the_encoder_is_final_once_its_data_are_too_large(in_process, tmp_path, monkeypatch):
    sizes, refit = [], finder.refit
    monkeypatch.setattr(finder, "refit", lambda *a: sizes.append(len(a[1])) or refit(*a))
    online(5, 2000, set={"kept_gib": 1000 * 64 / 2**30})
    assert len(sizes) > 1 and 1000 <= sizes[-1] < 1100


@pytest.mark.slow
def test_learned_states_give_the_same_rows_on_both_backends(cli):
    run = "run --algorithm musik-online --env courier --env-arg distractors=8 --horizon 10"
    for backend in "local", "ray":
        assert cli(f"{run} --episodes 200 --backend {backend} --out {backend}").status == 0
    assert_same_results("local", "ray")


@pytest.mark.system
def test_a_stopped_trial_goes_on_with_its_encoder(in_process, cli, monkeypatch):
    run = "run --algorithm musik-online --horizon 4 --episodes 250"
    cli(f"{run} --out clean")
    save, saved = checkpoints.save, []

    def save_then_stop(*args):
        saved.append(save(*args))
        if len(saved) == 36:  # Between two fits of the encoder.
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Here, "report_seconds", 0)
        patch.setattr(reporter, "_CHECKPOINT_DUTY", 1e9)
        patch.setattr(checkpoints, "save", save_then_stop)
        assert cli(f"{run} --out out").status == 130
    assert "resuming" in cli(f"{run} --out out").err
    assert_same_results("out", "clean")
    assert "encoder" in set(musik.load_layers("out")["phase"])
    assert not list(Path("out/checkpoints").iterdir())


def test_no_image_of_the_maze_recurs_yet_each_shows_its_state():
    env = musik.envs.make("maze", num_envs=20, horizon=30, seed=3)
    images, seen, rng = env.reset(seed=0)[0], set(), np.random.default_rng(0)
    assert images.shape == (20, 56, 56, 3)
    for _ in range(30):
        red = (images[:, 4::8, 4::8] == (255, 0, 0)).all(axis=3).reshape(20, 49)
        assert (red == np.eye(49)[env.states]).all()
        seen.update(image.tobytes() for image in images)
        images = env.step(rng.integers(4, size=20))[0]
    assert len(seen) == 600
    assert env.dynamics.optimal_return()[0] == pytest.approx(5.558, abs=1e-3)


@pytest.mark.slow
def test_it_solves_a_small_maze_from_pixels():
    row = online(10, 500, env="maze", env_args={"side": 3, "distractors": 2})
    assert row["solved"]


def test_deep_sea_by_name():
    row = online(14, 200, env="Deep_Sea")
    assert (row["env"], row["mean_return"]) == ("deep-sea", pytest.approx(0.99))


def test_a_minigrid_name_is_one_layout_for_each_seed():
    def first(seed, reset, **args):
        env = public.minigrid("MiniGrid-DoorKey-8x8-v0", seed, **args)
        return env.reset(seed=reset)[0].tobytes()

    assert first(1, 1) == first(1, 2) != first(2, 1)
    assert first(1, 1, new_layouts=True) != first(1, 2, new_layouts=True)
    assert online(8, 160, env="minigrid-empty-5x5")["mean_return"] > 0.9


@pytest.mark.parametrize(
    ("name", "module"),
    [("deep-sea", "bsuite.environments.deep_sea"), ("MiniGrid-Empty-5x5-v0", "minigrid")],
)
def test_a_missing_extra_is_named(cli, monkeypatch, name, module):
    (missing := Path("site-packages").absolute()).mkdir()
    (missing / f"{module.partition('.')[0]}.py").write_text("raise ModuleNotFoundError(name='it')")
    monkeypatch.syspath_prepend(missing)
    monkeypatch.setenv("PYTHONPATH", str(missing))  # A new fork server, which has not loaded it.
    result = cli(f"run --horizon 5 --episodes 100 --algorithm musik-online --env {name}")
    assert result.status == 2
    assert "pip install bsuite minigrid" in result.err

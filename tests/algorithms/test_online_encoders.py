"""musik-online through a trained encoder, a user's parts, and what it says when it fails."""

import json

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from support import assert_same_results

import musik


def online(horizon, episodes, **options):
    row = musik.run_trial(horizon, episodes, algorithm="musik-online", **options)
    assert row["error"] is None
    return row


class Parity(gymnasium.Env):
    """The action that pays is the sign of a product of two entries, among 130."""

    observation_space, action_space = Box(-9, 9, (130,), np.float32), Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.signs = self.np_random.choice([-1, 1], 2)
        self.seen = np.repeat(self.signs, 65) + self.np_random.normal(0, 3, 130)
        self.seen = self.seen.astype(np.float32)
        return self.seen, {}

    def step(self, action):
        return self.seen, float(action == (self.signs.prod() > 0)), True, False, {}


class Roaming(gymnasium.Env):
    """One of three figures, dark or light and anywhere on noise, says which action pays."""

    observation_space, action_space = Box(0, 255, (20, 20, 1), np.uint8), Discrete(3)
    FIGURES = np.array(
        [np.eye(5), np.eye(5)[[2] * 5], np.pad(np.zeros((3, 3)), 1, constant_values=1)]
    )

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self._observe(), {}

    def step(self, action):
        paid = float(action == self.figure)
        return self._observe(), paid, False, False, {}

    def _observe(self):
        rng = self.np_random
        self.figure, (top, left) = rng.integers(3), rng.integers(16, size=2)
        picture = rng.normal(128, 20, (20, 20))
        picture[top : top + 5, left : left + 5] += rng.choice([-90, 90]) * self.FIGURES[self.figure]
        return picture.clip(0, 255).astype(np.uint8)[..., None]


class Sign(gymnasium.Env):
    """A sign at the start says which action pays at the fourth step. All is seen through noise."""

    observation_space, action_space = Box(-9, 9, (6,), np.float32), Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.sign, self.place = self.np_random.integers(2), 0
        return self._observe(self.sign), {}

    def step(self, action):
        self.place += 1
        over = self.place == 4
        return self._observe(1 + self.place), float(over and action == self.sign), over, False, {}

    def _observe(self, entry):
        return (np.eye(6)[entry] + self.np_random.normal(0, 0.1, 6)).astype(np.float32)


class Road(gymnasium.Env):
    """The first cell pays a little, and the ninth a lot."""

    observation_space, action_space = Discrete(9), Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell = 0
        return 0, {}

    def step(self, action):
        self.cell = min(max(self.cell + 2 * action - 1, 0), 8)
        return self.cell, 0.1 * (self.cell == 0) + 5.0 * (self.cell == 8), False, False, {}


@pytest.mark.slow
def test_a_network_finds_a_cue_that_the_fixed_features_cannot(tmp_path):
    judged = {"env": Parity, "eval_episodes": 300, "target_return": 0.85}
    fixed = online(1, 1000, **judged)
    assert fixed["mean_return"] < 0.7 and "told apart" in fixed["diagnosis"]
    assert "chose random" in fixed["notes"]
    assert online(1, 1000, set={"encoder": "mlp"}, out=tmp_path, **judged)["mean_return"] > 0.85
    policy, env, paid = musik.load_policy(tmp_path), Parity(), []
    for seed in range(100):
        paid.append(env.step(policy.act(env.reset(seed=seed)[0][None], 0)[0])[1])
    assert np.mean(paid) > 0.8


@pytest.mark.slow
def test_auto_trains_a_network_once_the_fixed_features_fail():
    fixed = online(5, 800, env=Roaming, set={"encoder": "random"})
    assert fixed["mean_return"] < 4.7 and "cannot be told apart" in fixed["diagnosis"]
    row = online(5, 800, env=Roaming)
    assert row["mean_return"] > 4.7 and "the fixed features failed" in row["notes"]


@pytest.mark.slow
def test_auto_trains_none_where_they_do_not(tmp_path):
    row = online(10, 200, env="maze", env_args={"side": 3, "distractors": 1}, out=tmp_path)
    assert row["solved"] and "chose random" in row["notes"]
    assert "network" not in set(musik.load_layers(tmp_path)["phase"])


@pytest.mark.parametrize(("encoder", "solved"), [("parts:Projected", True), ("parts:Blind", False)])
def test_a_named_encoder_is_all_that_the_learner_sees_through(encoder, solved):
    lake = {"env": "FrozenLake-v1", "env_args": {"is_slippery": False}}
    online(8, 16, set={"encoder": encoder}, out="run", **lake)
    graph = musik.load_graph("run")
    assert (len(set(graph.decode(np.array([0, 1, 4])))) == 3) is solved


def test_a_users_losses_are_in_the_metrics():
    online(3, 9, env=Sign, set={"objective": "parts:FirstAction"}, out="run")
    names = {name.rpartition("/")[2] for name in musik.load_metrics("run")["name"]}
    assert {"mine", "reward"} <= names


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ("encoder=parts:too_wide", "encoder 'parts:too_wide'"),
        ("objective=parts:NotFinite", "objective 'parts:NotFinite'"),
        ("encoder=random --set objective=inverse", "objective"),
        ("encoder=mlp --set codebook=exact", "encoder"),
        ("encoder=mlp --set resolution=99", "resolution"),
        ("width=8", "width"),
    ],
)
def test_a_part_that_is_faulty_or_idle_is_refused(cli, settings, words):
    result = cli(f"run --algorithm musik-online --horizon 3 --episodes 99 --set {settings}")
    assert result.status == 2 and words in result.err and "Traceback" not in result.err


@pytest.mark.slow
def test_a_trained_encoder_gives_the_same_rows_on_both_backends(cli):
    run = "run --algorithm musik-online --horizon 3 --episodes 60 --set encoder=mlp --json"
    for backend in "local", "ray":
        assert json.loads(cli(f"{run} --backend {backend} --out {backend}").out)["status"] == "ok"
    assert_same_results("local", "ray")


@pytest.mark.parametrize(
    ("env", "horizon", "target", "words"),
    [(Sign, 4, 0.9, "needs memory"), (Road, 5, 4, "horizon may be too short")],
)
def test_a_missed_target_is_not_called_out_of_reach_for_another_cause(env, horizon, target, words):
    assert words in online(horizon, 400, env=env, target_return=target)["diagnosis"]

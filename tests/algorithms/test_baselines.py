"""PPO, DQN and PPO with RND."""

import json
import subprocess
import sys
from dataclasses import replace

import gymnasium
import numpy as np
import pytest
import torch
import worlds
from stable_baselines3 import DQN, PPO
from support import assert_same_results

import musik
from musik.algorithms.baselines import loop, networks
from musik.algorithms.baselines.inputs import Inputs
from musik.algorithms.baselines.policy import AgentNetwork, AgentRule
from musik.algorithms.baselines.rnd import Distillation
from musik.algorithms.baselines.settings import RndSettings
from musik.envs.spaces import Spaces
from musik.learning.policies import Cover
from musik.trial.audit import audit

PPO_QUICK = {"n_envs": 4, "n_steps": 8, "batch_size": 32, "n_epochs": 4, "learning_rate": 0.01}
QUICK = {
    "ppo": PPO_QUICK,
    "ppo-rnd": PPO_QUICK | {"rnd_coef": 0.05},
    "dqn": {"train_freq": 2, "learning_starts": 20, "target_update_interval": 20}
    | {"learning_rate": 0.01, "exploration_fraction": 0.5},
}
BYTES = 1 / 255


def trial(algorithm, horizon, episodes, changes=(), **options):
    settings = QUICK[algorithm] | dict(changes)
    row = musik.run_trial(horizon, episodes, algorithm=algorithm, set=settings, **options)
    assert row["error"] is None
    return row


@pytest.mark.parametrize("algorithm", QUICK)
def test_each_learns_within_its_budget_and_saves_its_policy_and_curve(tmp_path, algorithm):
    row = trial(algorithm, 3, 150, env="habits:Cue", target_return=3, out=tmp_path)
    assert (row["solved"], row["episodes_used"]) == (True, 150)
    assert 450 - 4 * 3 < row["env_steps"] <= 450
    assert musik.load_curves(tmp_path)["episodes_used"].nunique() > 8
    assert list(musik.load_policy(tmp_path).act(np.eye(2), 0)) == [1, 0]


@pytest.mark.parametrize("algorithm", QUICK)
def test_each_obeys_a_mask(algorithm):
    assert 3 <= trial(algorithm, 2, 40, env="quirks:Cards")["mean_return"] <= 5


def test_listed_actions_and_copies_that_share_state():
    dials = {"env": "quirks:Fussy", "env_args": {"actions": "named"}}
    assert trial("ppo", 4, 400, **dials)["mean_return"] == 1
    # Side by side, episodes on one engine would climb each other's stairs and end within 3 steps.
    assert trial("ppo", 3, 40, env="quirks:Engine")["env_steps"] == 120


@pytest.mark.slow
def test_a_symbol_comes_with_its_layer():
    lock = {"env_args": {"observations": "discrete", "actions": 2}, "seed": 2}
    assert trial("dqn", 3, 200, **lock)["solved"]
    assert not trial("dqn", 3, 200, {"see_layer": "never"}, **lock)["solved"]


def test_every_step_is_counted_and_a_seed_repeats(tmp_path):
    options = {"env": worlds.counted, "env_args": {"ledger": str(tmp_path / "ledger")}}
    row = trial("ppo-rnd", 3, 30, **options, out=tmp_path / "first")
    assert worlds.count(tmp_path / "ledger", "step") == row["env_steps"] + 3 * row["eval_episodes"]
    trial("ppo-rnd", 3, 30, **options, out=tmp_path / "second")
    first, second = (musik.load_policy(tmp_path / name) for name in ("first", "second"))
    np.testing.assert_equal(*(policy._cover.rules[0].network.dense for policy in (first, second)))


@pytest.mark.parametrize("kind", [PPO, DQN])
@pytest.mark.parametrize(
    ("spaces", "picture"),
    [
        (Spaces(5, symbols=7), None),
        (Spaces(5, shape=(4, 3)), None),
        (Spaces(5, shape=(9, 8, 3), scale=BYTES), None),
        (Spaces(5, shape=(65, 50, 3), scale=BYTES), (3, 32, 25)),
        (Spaces(5, shape=(2, 21, 24)), (2, 21, 24)),
        (Spaces(5, shape=(28, 28), scale=BYTES), (1, 28, 28)),
    ],
)
def test_the_saved_arrays_compute_what_the_librarys_network_does(kind, spaces, picture):
    inputs, rng = Inputs.of(spaces, 3, "always"), np.random.default_rng(0)
    assert inputs.picture == picture
    env = gymnasium.make("CartPole-v1").unwrapped
    env.observation_space, env.action_space = inputs.space(), gymnasium.spaces.Discrete(5)
    extractor = {"features_extractor_kwargs": {"inputs": inputs}}
    extractor["features_extractor_class"] = networks.Extractor
    size = {"buffer_size": 1} if kind is DQN else {"n_steps": 64}
    model = kind("MlpPolicy", env, policy_kwargs=extractor, seed=0, device="cpu", **size)
    rows = rng.integers(7, size=9) if spaces.symbols else rng.random((9, spaces.width), np.float32)
    packed = torch.as_tensor(inputs.packed(rows, 2))
    ours = networks.snapshot(model, inputs).scores(rows, 2)
    if kind is DQN:
        theirs = model.q_net(packed)
    else:
        theirs = model.policy.get_distribution(packed).distribution.logits
        ours = torch.tensor(ours).log_softmax(dim=1)
    np.testing.assert_allclose(ours, theirs.detach(), atol=1e-5)
    assert np.ptp(theirs.detach().numpy(), axis=0).min() > 1e-4


def test_a_picture_is_shrunk_by_averaging_and_codes_are_not_scaled():
    pictures = np.random.default_rng(0).integers(256, size=(2, 64, 64, 3))
    inputs = Inputs.of(Spaces(2, shape=(64, 64, 3), scale=BYTES), 3, "auto")
    means = pictures.reshape(2, 32, 2, 32, 2, 3).mean(axis=(2, 4)).transpose(0, 3, 1, 2)
    packed = inputs.packed(np.float32(pictures * BYTES).reshape(2, -1), 0)
    np.testing.assert_allclose(packed, means.reshape(2, -1), atol=0.51)
    small = replace(inputs, shape=(9, 8, 3))
    scales = [
        each.fitted_to(np.array([x * BYTES])).scale for each in (small, inputs) for x in (15, 99)
    ]
    assert scales == [1, BYTES, BYTES, BYTES]


def test_an_audit_runs_a_network_once_where_neither_it_nor_the_problem_shows_the_layer(monkeypatch):
    env = musik.envs.make("courier", horizon=8, side=2, stops=1, noise=3.0, distractors=0)
    spaces = Spaces.of(env.single_observation_space, env.single_action_space)
    weights = np.random.default_rng(0).normal(size=(spaces.actions, spaces.width))
    network = AgentNetwork(Inputs.of(spaces, 8, "auto"), (), ((weights, weights[:, 0]),), "relu")
    act, calls = AgentRule.act, []
    monkeypatch.setattr(AgentRule, "act", lambda *args: (calls.append(1), act(*args))[1])
    shared, apart = (
        audit(env, spaces, [], {}, policy, 0.05, np.random.default_rng(0)).policy_value
        for policy in (network.greedy(8), Cover(tuple(AgentRule(network, h) for h in range(8))))
    )
    assert shared == apart > 0
    assert len(calls) == 1 + 8


def test_dqn_explores_less_as_episodes_are_spent(monkeypatch):
    rates, start = {}, loop._Notes._on_rollout_start

    def noting(self):
        rates[self._lab.remaining] = self.model.exploration_rate
        start(self)

    monkeypatch.setattr(loop._Notes, "_on_rollout_start", noting)
    trial("dqn", 2, 40, {"exploration_final_eps": 0, "learning_starts": 99}, env="habits:Cue")
    assert [rates[left] for left in (30, 20, 5)] == pytest.approx([0.5, 0, 0])


def test_the_bonus_fades_for_what_is_seen_often():
    torch.manual_seed(0)
    inputs = Inputs.of(Spaces(2, symbols=6), 1, "never")
    distillation = Distillation(inputs, RndSettings(n_epochs=4), "cpu")
    for _ in range(10):
        distillation.surprise(inputs.packed(np.arange(64) % 5, 0))
    *familiar, new = distillation.surprise(inputs.packed(np.arange(6), 0))
    assert new > 10 * max(familiar)


def test_a_run_too_short_for_the_defaults_says_so(cli):
    result = cli("run --algorithm ppo --horizon 3 --episodes 9")
    assert "updated every 2,048 steps, and it took only 27; lower n_steps" in result.out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("ppo --set n_steps=1", "n_steps: "),
        ("dqn --set exploration_fraction=0", "exploration_fraction: "),
        ("dqn --set n_steps=8", "unknown hyperparameter of dqn 'n_steps'"),
        ("dqn --env deep-sea --horizon 100 --episodes 4000", "lower buffer_size"),
    ],
)
def test_bad_settings_are_refused(cli, flags, message):
    result = cli(f"run --horizon 3 --episodes 9 --algorithm {flags}")
    assert result.status == 2 and message in result.err


def test_without_the_extra_only_training_is_refused(cli):
    trial("ppo", 3, 150, env="habits:Cue", out="out")
    code = """if True:
        import pickle, sys
        sys.modules["stable_baselines3"] = sys.modules["torch"] = pickle.load = pickle.loads = None
        import musik, musik.cli
        print(musik.load_policy("out").act([[1, 0], [0, 1]], 0).tolist())
        assert musik.cli.main(["settings", "dqn"]) == 0
        sys.exit(musik.cli.main("run --algorithm ppo --horizon 3 --episodes 9".split()))
    """
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert json.loads(done.stdout.splitlines()[0]) == [1, 0]
    assert done.returncode == 2 and "pip install stable-baselines3" in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.ray
@pytest.mark.faults
def test_ray_gives_the_same_rows(cli, drivers):
    sweep = "sweep --algorithms ppo,dqn,ppo-rnd --horizons 3 --seeds 1,2 --episodes 60"
    drivers.start(f"{sweep} --set n_steps=16 --out ray").finish(0)
    cli(f"{sweep} --set n_steps=16 --backend local --out here")
    assert_same_results("ray", "here")

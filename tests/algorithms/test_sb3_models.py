"""A model of Stable-Baselines3 is judged and saved as it acts, or refused by name."""

import subprocess
import sys

import gymnasium
import models
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from sb3_contrib import ARS, QRDQN, TRPO, MaskablePPO, RecurrentPPO
from sb3_contrib.common.wrappers import ActionMasker, TimeFeatureWrapper
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common import vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import nn

import musik
from musik import records
from musik.algorithms.sb3.models import policy_of
from musik.envs.spaces import Spaces
from musik.errors import MusikError
from musik.store.policies import Policy

pytestmark = pytest.mark.usefixtures("in_process")  # A child would import torch for each trial.

STEPS = 6


def stacked(env):
    return vec_env.VecFrameStack(env, 3)


def normalised(env):
    return vec_env.VecNormalize(env, clip_obs=1.5)


def extractor(kind, **more):
    return {"policy_kwargs": {"features_extractor_class": kind, **more}}


def built(algorithm, shows, policy="MlpPolicy", single=Monitor, vector=(), **options):
    """An untrained model, with weights large enough that its actions vary."""
    env = vec_env.DummyVecEnv([lambda: single(models.Shows(shows))] * (1 + 7 * (algorithm != ARS)))
    for wrapper in vector:
        env = wrapper(env)
    size = {"buffer_size": 8} if algorithm in (DQN, QRDQN) else {}
    size = {"n_steps": 8} if algorithm in (PPO, TRPO, MaskablePPO, RecurrentPPO) else size
    model = algorithm(policy, env, seed=0, device="cpu", **size, **options)
    with torch.no_grad():
        for weights in model.policy.parameters():
            spread = 2 / weights[0].numel() ** 0.5 if weights.ndim > 1 else 0.1
            weights.normal_(std=spread).sub_(weights.mean(-1, keepdim=True))
    if algorithm is ARS:
        model.weights = torch.tensor(model.policy.parameters_to_vector())
    return model


def carried(model, shows):
    return policy_of(model, Spaces.of(models.SPACES[shows], models.Shows.action_space))


CASES = {
    "symbols": (A2C, "symbol"),
    "several symbols": (DQN, "symbols"),
    "quantiles": (QRDQN, "vector"),
    "trpo": (TRPO, "bits", {"batch_size": 64}),
    "ars": (ARS, "vector"),
    "normalised": (PPO, "gauge", {"vector": [normalised]}),
    "stacked": (PPO, "vector", {"vector": [stacked]}),
    "normalised, stacked": (DQN, "gauge", {"vector": [normalised, stacked]}),
    "stacked, normalised": (PPO, "gauge", {"vector": [stacked, vec_env.VecCheckNan, normalised]}),
    "stacked pictures": (PPO, "picture", {"policy": "CnnPolicy", "vector": [stacked]}),
    "parts": (PPO, "parts", {"policy": "MultiInputPolicy"}),
    "stacked parts": (
        DQN,
        "boxes",
        {"policy": "MultiInputPolicy", "vector": [normalised, stacked]},
    ),
    "one part": (PPO, "boxes", {"vector": [lambda env: vec_env.VecExtractDictObs(env, "b")]}),
    "flattened": (PPO, "nested", {"single": wrappers.FlattenObservation}),
    "time left": (PPO, "vector", {"single": lambda env: TimeFeatureWrapper(env, STEPS)}),
    "rewards": (PPO, "vector", {"single": lambda env: wrappers.ClipReward(env, 0, 1)}),
    "masked": (MaskablePPO, "vector"),
    "masker": (MaskablePPO, "vector", {"single": lambda e: ActionMasker(e, models.own_mask)}),
    "recurrent": (
        RecurrentPPO,
        "vector",
        {"policy": "MlpLstmPolicy", "policy_kwargs": {"n_lstm_layers": 2, "lstm_hidden_size": 16}},
    ),
    "own extractor": (PPO, "picture", extractor(models.Busy, share_features_extractor=False)),
    **{
        kind.__name__: (DQN, "vector", {"policy_kwargs": {"activation_fn": kind}})
        for kind in (
            nn.ELU,
            nn.SELU,
            nn.GELU,
            nn.SiLU,
            nn.Mish,
            nn.LeakyReLU,
            nn.ReLU6,
            nn.Softplus,
        )
    },
}


@pytest.mark.slow_except("normalised, stacked", "stacked parts", "masked", "recurrent")
@pytest.mark.parametrize("name", CASES)
def test_the_saved_policy_acts_as_the_model_does(tmp_path, name):
    algorithm, shows, options = (*CASES[name], {})[:3]
    model, taken = built(algorithm, shows, **options), set()
    env, worlds = model.env, [each.unwrapped for each in model.env.unwrapped.envs]
    for _ in range(5):  # For the statistics.
        env.reset()
    if normaliser := model.get_vec_normalize_env():
        normaliser.training = False
    with open(tmp_path / "policy", "w+b") as file:
        records.dump(carried(model, shows).cover(STEPS), file)
        file.seek(0)
        space = models.SPACES[shows]
        policy = Policy(Spaces.of(space, models.Shows.action_space), records.load(file))
    for _ in range(2):
        seen, state = env.reset(), None
        for layer in range(STEPS):
            masks = [each.action_masks() for each in worlds] if algorithm is MaskablePPO else None
            more = {"action_masks": np.array(masks)} if masks else {}
            theirs, state = model.predict(seen, state, deterministic=True, **more)
            own = gymnasium.vector.utils.create_empty_array(space, len(worlds))
            own = gymnasium.vector.utils.concatenate(space, [each.seen for each in worlds], own)
            assert policy.act(own, layer, masks).tolist() == theirs.tolist()
            seen, taken = env.step(theirs)[0], taken | set(theirs.tolist())
    assert len(taken) > 1


class Contrary(ActorCriticPolicy):
    def _predict(self, observation, deterministic=False):
        return 0 * super()._predict(observation, deterministic)


class Doubled(vec_env.VecNormalize):
    def normalize_obs(self, obs):
        return 2 * obs


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"single": wrappers.NormalizeObservation}, "NormalizeObservation .* use VecNormalize"),
        ({"single": lambda env: wrappers.StickyAction(env, 0.5)}, "wrapper StickyAction"),
        ({"single": lambda env: ActionMasker(env, lambda e: e.seen > 0)}, "wrapper ActionMasker"),
        ({"single": lambda env: gymnasium.make("CartPole-v1")}, "CartPoleEnv, whose episodes"),
        ({"vector": [Doubled]}, "wrapper Doubled"),
        ({"policy": Contrary}, "Contrary has a _predict of its own"),
        ({"policy_kwargs": {"activation_fn": nn.Softsign}}, "it uses softsign"),
        (extractor(models.Branching), "extractor Branching cannot be run without torch"),
        (extractor(models.Restless), "extractor Restless gives other numbers"),
    ],
)
def test_what_cannot_be_carried_is_refused_by_name(options, message):
    with pytest.raises(MusikError, match=message):
        carried(built(PPO, "vector", **options), "vector")


def test_weights_that_are_not_finite_are_refused():
    model = built(DQN, "vector")
    model.q_net.q_net[0].bias.data[0] = np.nan
    with pytest.raises(MusikError, match="training diverged"):
        carried(model, "vector")


def run(kind, env, horizon, episodes, **options):
    given = {"algorithm": "models:learn", "set": {"kind": kind}, "env": env}
    return musik.run_trial(horizon, episodes, **given, **options)


def test_a_returned_model_has_its_memory_in_the_row_and_after_loading_without_torch():
    assert run("stacked", "minds:Recall", 3, 300, out="out")["mean_return"] == 1
    assert musik.load_curves("out")["episodes_used"].nunique() > 5
    assert {"loss/step", "loss/step/value"} < set(musik.load_metrics("out")["name"])
    code = """if True:
        import pickle, sys
        sys.modules["stable_baselines3"] = sys.modules["torch"] = pickle.load = pickle.loads = None
        import musik
        policy = musik.load_policy("out")
        for layer, seen in enumerate([[[1], [-1]], [[0], [0]], [[0], [0]]]):
            actions = policy.act(seen, layer)
        print(actions.tolist())
    """
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[1, 0]\n"


def test_train_runs_the_librarys_schedules_over_the_budget():
    assert run("dqn", "minds:Recall", 3, 40, out="out")["error"] is None
    rates = musik.load_metrics("out").query("name == 'rate'").groupby("episodes")["value"].last()
    assert rates[[10, 20, 35]].tolist() == pytest.approx([0.5, 0, 0])


def test_a_model_is_refused_before_it_has_spent_the_budget():
    assert "wrapper StickyAction" in run("sticky", "minds:Recall", 3, 10**6)["error"]

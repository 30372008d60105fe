"""Training one of Stable-Baselines3's agents on ``lab.make_env()``, until the budget is spent."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Space
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.vec_env import DummyVecEnv

from musik import seeding
from musik.algorithms.baselines.bonus import AddBonus, Novelty
from musik.algorithms.baselines.bootdqn import BootstrappedDqn, Ensemble
from musik.algorithms.baselines.e3b import EpisodicNovelty
from musik.algorithms.baselines.inputs import Inputs
from musik.algorithms.baselines.networks import InputScaler, ScaledTrunk
from musik.algorithms.baselines.rnd import Distillation
from musik.algorithms.baselines.settings import (
    AgentSettings,
    BootDqnSettings,
    DqnSettings,
    E3bSettings,
    PpoSettings,
    ReplaySettings,
    RndSettings,
)
from musik.algorithms.interface import Lab, Outcome
from musik.algorithms.sb3.models import policy_of
from musik.algorithms.sb3.training import train
from musik.algorithms.sb3.wrappers import Staged
from musik.learning.batch import Context
from musik.learning.kernels.tensors import session

_ADAM_EPS = 1e-5, 1e-8  # The library's, for PPO and for DQN.


class _Extractor(BaseFeaturesExtractor):
    def __init__(self, space: Space, inputs: Inputs) -> None:
        super().__init__(space, inputs.features)
        self.features = ScaledTrunk(inputs)

    def forward(self, rows: torch.Tensor) -> torch.Tensor:
        return self.features(rows)


class _Observe(BaseCallback):
    def __init__(self, scaler: InputScaler) -> None:
        super().__init__()
        self._scaler = scaler

    def _on_step(self) -> bool:
        self._scaler.observe(self.locals["new_obs"])
        return True


def _model(lab: Lab, settings: AgentSettings, inputs: Inputs, env: DummyVecEnv) -> PPO | DQN:
    assert isinstance(settings, PpoSettings | ReplaySettings)
    copies = env.num_envs

    def schedule(start: float) -> float | Callable[[float], float]:
        return (lambda left: start * left) if settings.anneal else start

    def given(*names: str) -> dict[str, Any]:
        return {name: getattr(settings, name) for name in names}

    options: dict[str, Any] = given("gamma", "batch_size") | {
        "env": env,
        "learning_rate": schedule(settings.learning_rate),
        "policy_kwargs": {
            "net_arch": [settings.width] * settings.depth,
            "features_extractor_class": _Extractor,
            "features_extractor_kwargs": {"inputs": inputs},
            "optimizer_kwargs": {
                "fused": True,
                "eps": _ADAM_EPS[isinstance(settings, ReplaySettings)],
            },
        },
        "seed": lab.seed,
        "device": lab.device,
    }
    # With fewer environments than were asked for, an update still follows as many steps.
    if isinstance(settings, PpoSettings):
        return PPO(
            "MlpPolicy",
            n_steps=settings.n_steps * settings.n_envs // copies,
            clip_range=schedule(settings.clip_range),
            **options | given("n_epochs", "gae_lambda", "ent_coef", "vf_coef"),
        )
    options |= given("learning_starts", "gradient_steps", "target_update_interval")
    options["buffer_size"] = settings.kept_steps(lab.remaining * lab.horizon)
    options["train_freq"] = settings.train_freq * settings.n_envs // copies
    if isinstance(settings, DqnSettings):
        return DQN("MlpPolicy", **options | given("exploration_fraction", "exploration_final_eps"))
    assert isinstance(settings, BootDqnSettings)
    options["policy_kwargs"]["features_extractor_class"] = Ensemble
    options["policy_kwargs"]["features_extractor_kwargs"]["settings"] = settings
    return BootstrappedDqn(settings, **options)


def _diagnosis(model: PPO | DQN) -> str | None:
    """The defaults suit long runs. A short one can end before they have done anything."""
    steps = model.num_timesteps
    if isinstance(model, DQN):
        key, every, what = "target_update_interval", model.target_update_interval, "target network"
    else:
        key, every, what = "n_steps", model.n_steps * model.n_envs, "policy"
    if steps >= 5 * every:
        return None
    return (
        f"Its {what} is updated every {every:,} steps, and it took only {steps:,}; "
        f"lower {key} with --set, or give it a larger budget"
    )


def _bonuses(lab: Lab, settings: AgentSettings, inputs: Inputs, copies: int) -> list[AddBonus]:
    novelty: Novelty
    if isinstance(settings, RndSettings) and (weight := settings.rnd_coef):
        novelty = Distillation(inputs, settings, lab.device)
    elif isinstance(settings, E3bSettings) and (weight := settings.e3b_coef):
        novelty = EpisodicNovelty(inputs, settings, copies, lab.seed, lab.device)
    else:
        return []
    fade = settings.fade
    return [AddBonus(novelty, lambda: weight * (1 - fade * lab.spent), settings.gamma, copies)]


def learn(lab: Lab, settings: AgentSettings) -> Outcome:
    """The policy of DQN, or of PPO with any bonus, as ``settings`` are theirs."""
    context = Context(lab.spaces, lab.states, np.random.default_rng(lab.seed), lab.device)
    with seeding.seeded(lab.seed), session(context):
        first = (env := lab.make_env()).reset()[0]
        env.close()
        inputs = Inputs.of(lab.spaces, settings.layers_seen(lab.horizon, env.hides_layer), first)
        copies = min(settings.n_envs, lab.max_envs)
        envs = DummyVecEnv(
            [lambda: Staged(lab.make_env(), inputs, inputs.space(), inputs.layers)] * copies
        )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "You have specified a mini-batch size")
            model = _model(lab, settings, inputs, envs)
        scaler = InputScaler(inputs, [model.policy])
        scaler.observe(inputs(first[None], 0, {}))
        bonuses = _bonuses(lab, settings, inputs, copies)
        kept: list[Any] = [envs.envs, scaler, [bonus.kept for bonus in bonuses]]
        kept += [model.followed] if isinstance(model, BootstrappedDqn) else []
        greedy = not isinstance(settings, PpoSettings) or settings.deterministic
        train(lab, model, [_Observe(scaler), *bonuses], deterministic=greedy, kept=kept)
        policy = policy_of(model, lab.spaces, greedy)
    return Outcome(policy=policy.cover(lab.horizon), diagnosis=_diagnosis(model))

"""From a model to its policy as plain arrays. What could not act as the model does is refused."""

import copy
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Dict, Discrete
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.preprocessing import is_image_space
from stable_baselines3.dqn.policies import DQNPolicy
from torch import nn

from musik.algorithms.sb3.policy import LstmLayer, ModelPolicy
from musik.algorithms.sb3.refusal import cannot_carry
from musik.algorithms.sb3.stages import LONE, Preprocess
from musik.algorithms.sb3.tracing import array_of, traced
from musik.algorithms.sb3.wrappers import is_contrib, stages_of
from musik.envs.parts import part_of
from musik.envs.spaces import Spaces

_LIBRARIES = "stable_baselines3", "sb3_contrib"
# The methods through which an observation becomes an action.
_ACTING = (
    *("predict", "_predict", "forward", "obs_to_tensor", "extract_features", "get_distribution"),
    *("_get_action_dist_from_latent", "_process_sequence"),
)
_PROBES = 4


class _Actor(nn.Module):
    """The layers of an actor-critic policy, from its features to its logits."""

    def __init__(self, policy: Any) -> None:
        super().__init__()
        self.hidden, self.last = policy.mlp_extractor, policy.action_net

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        return self.last(self.hidden.forward_actor(features))


class _MeanQuantile(nn.Module):
    def __init__(self, network: Any) -> None:
        super().__init__()
        self.layers = network.quantile_net
        self.shape = network.n_quantiles, int(network.action_space.n)

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        return self.layers(features).view(-1, *self.shape).mean(1)


def _require_stock(*owners: Any) -> None:
    for owner in owners:
        for name in _ACTING:
            module = getattr(getattr(owner, name, None), "__module__", _LIBRARIES[0])
            if module.partition(".")[0] not in (*_LIBRARIES, "torch"):
                raise cannot_carry(f"{type(owner).__name__} has a {name} of its own")


def _networks(policy: Any) -> tuple[Any, nn.Module, nn.Module]:
    """The part that acts, its features extractor, and the layers from features to scores."""
    if isinstance(policy, DQNPolicy):
        return policy.q_net, policy.q_net.features_extractor, policy.q_net.q_net
    if is_contrib(policy, "qrdqn.policies", "QRDQNPolicy"):
        network = policy.quantile_net
        return network, network.features_extractor, _MeanQuantile(network)
    if is_contrib(policy, "ars.policies", "ARSPolicy"):
        return policy, policy.features_extractor, policy.action_net
    if isinstance(policy, ActorCriticPolicy) or _is_maskable(policy):
        if type(policy.action_dist).__module__.partition(".")[0] not in _LIBRARIES:
            raise cannot_carry(f"it draws from a {type(policy.action_dist).__name__}")
        return policy, policy.pi_features_extractor, _Actor(policy)
    raise cannot_carry(f"{type(policy).__name__} is no kind of policy that MusIK knows")


def _is_maskable(policy: Any) -> bool:
    return is_contrib(policy, "common.maskable.policies", "MaskableActorCriticPolicy")


def _lstm(policy: Any) -> tuple[LstmLayer, ...]:
    if not is_contrib(policy, "common.recurrent.policies", "RecurrentActorCriticPolicy"):
        return ()
    lstm = policy.lstm_actor
    if type(lstm) is not nn.LSTM or lstm.bidirectional or lstm.proj_size or lstm.batch_first:
        raise cannot_carry(f"its memory is no plain LSTM, but {lstm}")
    layers = ([array_of(each) for each in weights] for weights in lstm.all_weights)
    return tuple(
        LstmLayer(x, h, sum(biases, np.zeros(len(x), x.dtype))) for x, h, *biases in layers
    )


def _preprocess(network: Any) -> tuple[Preprocess, Any]:
    """The stage, and a few observations that have been through it."""
    whole = copy.deepcopy(network.observation_space)
    spaces = dict(whole.spaces) if isinstance(whole, Dict) else {LONE: whole}
    parts, probes = {key: part_of((), space) for key, space in spaces.items()}, {}
    for key, space in spaces.items():
        space.seed(0)
        drawn = np.array([space.sample() for _ in range(_PROBES)], np.float64)
        # Bounds are often the largest float, on which a network would overflow.
        probes[key] = parts[key].checked(drawn) if parts[key].sizes else drawn.clip(-255, 255)
    pictures = [key for key in spaces if network.normalize_images and is_image_space(spaces[key])]
    stage = Preprocess({key: part.sizes for key, part in parts.items()}, tuple(pictures))
    return stage, stage(probes if isinstance(whole, Dict) else probes[LONE], 0, {})


def policy_of(model: BaseAlgorithm, spaces: Spaces, deterministic: bool = True) -> ModelPolicy:
    """What ``model.predict(deterministic=True)`` does behind the wrappers of its environment.

    Without ``deterministic``, an actor-critic model draws its actions as it does in training.
    """
    stages, policy = tuple(stages_of(model.env, spaces)), model.policy
    if model.action_space != Discrete(spaces.actions):
        raise cannot_carry(f"its actions are {model.action_space}, and not lab.make_env()'s")
    if is_contrib(model, "ars.ars", "ARS"):  # When the budget ends, it is trying a candidate.
        (policy := copy.deepcopy(policy)).load_from_vector(model.weights.cpu())  # type: ignore[attr-defined]
    network, extractor, layers = _networks(policy)
    _require_stock(model, policy, network)
    preprocess, probe = _preprocess(network)
    name = f"its features extractor {type(extractor).__name__}"
    features, probe = traced(extractor, name, probe, model.device)
    for cell in (lstm := _lstm(policy)):
        probe = cell(probe, {})
    head, _ = traced(layers, f"its {type(policy).__name__}", probe, model.device)
    draws = not deterministic and isinstance(layers, _Actor)
    return ModelPolicy((*stages, preprocess), features, lstm, head, _is_maskable(policy), draws)

"""Each objective asks the question that its equation says."""

import dataclasses

import pytest
import torch
from torch import nn

from musik.learning.representation import objectives
from musik.learning.representation.runs import Runs

WIDTH, ACTIONS = 4, 3


def two_runs():
    """Of three steps, and the second's episode ends after one."""
    torch.manual_seed(0)
    valid = torch.tensor([[True, True, True], [True, False, False]])
    actions, rewards = torch.tensor([[0, 1, 2], [1, 0, 0]]), torch.tensor([[2.0, 4, 3], [6, 0, 0]])
    ended = torch.tensor([[False, False, False], [True, False, False]])
    return Runs(torch.randn(2, 4, WIDTH), actions, rewards, ended, valid)


def always_says(head, chances):
    nn.init.zeros_(head[-1].weight)
    head[-1].bias.data = chances


@pytest.mark.parametrize(
    ("kind", "weights"),
    [
        # Each action is asked about from every later observation, with weight 1 / distance.
        (objectives.MultiStepInverse, [1 + 1 / 2 + 1 / 3, (1 + 1 / 2) + 1, 1]),
        (objectives.OneStepInverse, [1.0, 2, 1]),
    ],
)
def test_inverse_kinematics_asks_for_the_first_action_of_each_stretch(kind, weights):
    objective, logs = kind(WIDTH, ACTIONS), torch.tensor([0.7, 0.2, 0.1]).log()
    always_says(objective.action, logs)
    (loss,) = objective(nn.Identity(), two_runs()).values()
    torch.testing.assert_close(loss, -logs @ torch.tensor(weights) / sum(weights))


def test_the_reward_head_predicts_what_the_action_that_was_taken_paid():
    objective, batch = objectives.RewardHead(WIDTH, ACTIONS), two_runs()
    chances = torch.tensor([[0.1, 0.2], [0.6, 0.5], [0.3, 0.9]])  # To pay and to end, by action.
    always_says(objective.predict, chances.logit().flatten())
    losses, (pays, ends) = objective(nn.Identity(), batch), chances[[0, 1, 2, 1]].T
    surprise = nn.functional.binary_cross_entropy
    torch.testing.assert_close(losses["reward"], surprise(pays, torch.tensor([0, 0.5, 0.25, 1])))
    torch.testing.assert_close(losses["termination"], surprise(ends, torch.tensor([0.0, 0, 0, 1])))


def test_a_reward_that_training_never_met_costs_only_a_few_nats_when_held_out():
    objective = objectives.RewardHead(WIDTH, ACTIONS)
    always_says(objective.predict, torch.full((2 * ACTIONS,), -40.0))
    trained, judged = (objective.train(on)(nn.Identity(), two_runs()) for on in (True, False))
    assert judged["termination"] < 2 < trained["termination"]


@pytest.mark.parametrize(
    "kind",
    ["MultiStepInverse", "LatentForward", "Contrastive", "Reconstruction", "RewardHead"],
)
def test_what_lies_past_an_episodes_end_changes_no_loss(kind):
    batch = two_runs()
    objective = getattr(objectives, kind)(WIDTH, (WIDTH,) if kind == "Reconstruction" else ACTIONS)
    past = ~batch.valid
    other = dataclasses.replace(
        batch,
        observations=batch.observations + nn.functional.pad(past, (1, 0))[..., None],
        actions=batch.actions + 2 * past,
        rewards=batch.rewards + 9 * past,
        _codes={},
    )
    torch.testing.assert_close(objective(nn.Identity(), other), objective(nn.Identity(), batch))

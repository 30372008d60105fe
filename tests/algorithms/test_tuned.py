"""The tuned preset: what it solves, what each ingredient is for, and what it says when it fails."""

import itertools
import re

import pytest
from locks import cued_lock, decoy_lock, delayed_lock, folded_lock, forked_lock, wide_lock

import musik
from musik.algorithms.adaptive.budget import Budget, Lack
from musik.algorithms.adaptive.diagnosis import Finding, diagnose
from musik.algorithms.adaptive.states import LayerModel

NO_GRADIENT = {"gradient": "never"}
ROTATED = {"rotation": "random"}


def value(horizon, episodes, seed=101, **options):
    row = musik.run_trial(horizon, episodes, seed=seed, **options)
    assert row["error"] is None
    return row["policy_value"]


@pytest.mark.slow_except("25-700", "8-600", "4-1000", "options8")
@pytest.mark.parametrize(
    ("horizon", "episodes", "options"),
    [
        (25, 700, {}),
        (10, 500, {"states": 8}),
        (10, 500, {"set": {"clustering": False}}),
        (10, 400, {"env_args": ROTATED}),
        (10, 1200, {"env_args": {"distractors": 100}}),
        (6, 600, {"env_args": {"distractors": 1}}),
        (8, 600, {"env": wide_lock, "states": 8}),
        (4, 1000, {"env": cued_lock, "states": 8}),
        (10, 400, {"algorithm": "homer"}),
    ],
)
def test_one_set_of_defaults_solves_locks_of_many_kinds(horizon, episodes, options):
    row = musik.run_trial(horizon, episodes, seed=101, **options)
    assert row["policy_value"] > 0.99
    assert row["diagnosis"] is None


@pytest.mark.slow_except("rotated distractors-2", "spare states-10")
@pytest.mark.parametrize("times", [2, 10, 50])
@pytest.mark.parametrize(
    ("least", "options"),
    [
        (600, {"env_args": {"distractors": 16} | ROTATED}),
        (600, {"env_args": {"distractors": 16} | ROTATED, "algorithm": "homer"}),
        (200, {"env_args": {"distractors": 1}, "states": 8}),
    ],
    ids=["rotated distractors", "homer", "spare states"],
)
def test_more_episodes_do_not_hurt(least, options, times):
    """A small form of ``make grid``."""
    assert value(3, least * times, **options) > 0.99


def test_with_many_episodes_the_states_are_the_true_ones(tmp_path):
    """A distractor bit doubles the clusters, and there is room for them all."""
    args = {"distractors": 1, "actions": 3}
    musik.run_trial(3, 9000, seed=102, states=8, env_args=args, out=tmp_path)
    decoders = musik.store.policies.read_cover(tmp_path).decoders
    secrets = (
        musik.envs.CombLock(1, 3, 102, **args).dynamics.transitions[:, :2, :, 0].argmax(axis=2)
    )
    true = [len(set(secrets[0])), len(set(secrets[1])) + 1]  # One secret makes two states one.
    assert [decoders[layer].size for layer in range(2)] == true


@pytest.mark.slow_except("kinematics", "second_step", "balanced", "reweight")
@pytest.mark.parametrize(
    ("without", "horizon", "episodes", "options"),
    [
        ({"kinematics": False}, 4, 600, {"env_args": {"distractors": 16}}),
        ({"closed_form": False}, 4, 600, {"env_args": {"distractors": 16}}),
        ({"shared": False}, 10, 600, {"env_args": {"distractors": 16}}),
        ({"adaptive": False}, 10, 600, {"env_args": {"distractors": 16}}),
        ({"clustering": False}, 10, 330, {"env_args": ROTATED}),
        ({"second_step": False}, 10, 260, {}),
        ({"balanced": False}, 10, 260, {}),
        ({"reweight": False}, 10, 260, {}),
    ],
    ids=str,
)
def test_each_setting_earns_its_place(without, horizon, episodes, options):
    assert value(horizon, episodes, set=NO_GRADIENT, **options) > 0.99
    lacking = without if "kinematics" in without else NO_GRADIENT | without
    assert value(horizon, episodes, set=lacking, **options) < 0.9


def test_the_roll_in_shows_states_that_the_last_action_does_not_move():
    assert value(4, 2400, env=delayed_lock, states=3, set=NO_GRADIENT) > 0.99


@pytest.mark.slow
@pytest.mark.parametrize("seed", [29, 44, 68])
def test_a_few_lucky_tries_do_not_end_the_search_for_states(seed):
    """At an early layer of these locks, the first tries of a secret action all happen to work."""
    row = musik.run_trial(100, 4000, seed=seed, set={"clustering": False})
    assert row["policy_value"] > 0.99


@pytest.mark.slow_except("102")
@pytest.mark.parametrize("seed", [102, 104, 105])
def test_the_search_for_states_goes_on_where_lumped_ones_leave_nothing_to_chance(seed):
    assert value(12, 900, seed, env=forked_lock, states=3, set=NO_GRADIENT) > 0.99


def test_a_roll_in_that_worked_by_luck_is_chosen_again():
    for episodes, seed in itertools.product((150, 250), (101, 104)):
        row = musik.run_trial(10, episodes, seed=seed, env=decoy_lock, reward_free=True)
        assert row["min_alpha"] > 0.7


@pytest.mark.slow
def test_gradient_descent_finds_states_that_no_linear_function_separates():
    options = {"env": folded_lock, "states": 3}
    assert value(2, 3000, set={"decoder": "mlp", "search_steps": 200}, **options) > 0.9
    assert value(2, 3000, set=NO_GRADIENT, **options) < 0.7


@pytest.mark.slow
def test_the_first_layer_pays_for_the_others(tmp_path):
    musik.run_trial(20, 2000, env_args={"distractors": 100}, seed=101, out=tmp_path)
    used = musik.load_layers(tmp_path).query("phase == 'cover'").sort_values("layer")
    assert used["episodes_used"].iloc[0] > 3 * used["episodes_used"].median()


def test_layers_that_wait_in_vain_leave_every_later_one_a_share():
    class Lab:
        spaces, exploration_left = musik.envs.spaces.Spaces(10, shape=(250,)), 20_000

    lab, spent = Lab(), []
    budget = Budget(lab, 10, adaptive=True)
    for t in range(10):
        spent.append(0)
        episodes = budget.first_round(t)
        while episodes:
            lab.exploration_left, spent[t] = lab.exploration_left - episodes, spent[t] + episodes
            episodes = budget.next_round(t, spent[t], Lack.EVIDENCE, pairs=30)
    assert spent[0] > 10_000 and min(spent) >= 500


@pytest.mark.parametrize(
    ("horizon", "episodes", "options", "words"),
    [
        (8, 1000, {"env": wide_lock, "states": 3}, "Too few states.*Raise --states"),
        (8, 240, {"env_args": {"distractors": 100}}, "ran out at layer 1.*unconvincing.*episodes"),
        (12, 160, {"env_args": {"observations": "discrete"}}, "lost at layer .*actions untried"),
        (4, 600, {"env": wide_lock, "env_args": {"reward": 0.0}, "target_return": 1}, "No reward"),
        (6, 600, {"env": "FrozenLake-v1", "states": 3}, "recur exactly.*musik-online"),
    ],
    ids=["states", "unconvincing", "untried", "reward", "online"],
)
def test_a_failure_says_why(horizon, episodes, options, words):
    quick = {} if "discrete" in str(options) else NO_GRADIENT
    row = musik.run_trial(horizon, episodes, seed=101, set=quick, **options)
    assert not row["solved"]
    assert re.search(words, row["diagnosis"]), row["diagnosis"]


@pytest.mark.parametrize(
    ("breadths", "layer"),
    [([2, 2, 1, 1], 3), ([1, 1, 0.1, 0], 3), ([2, 1, 2, 2], None), ([1, 1, 1, 1], None)],
)
def test_a_cover_is_lost_only_for_good(breadths, layer):
    signs = {"overfull": False, "recurring": False, "rewarded": True, "blurred": 0.0}
    model = LayerModel(*[None] * 8, loss=0.0, **signs)
    findings = [Finding(None, False, 30, breadth, model) for breadth in [*breadths, 0]]
    said = diagnose(findings, 5, 3, planned=True)
    assert said.startswith(f"The cover was lost at layer {layer}:") if layer else said is None

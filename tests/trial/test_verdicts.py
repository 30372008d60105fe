"""When a trial is called solved, and what the Lab and the planners must never let through."""

import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import binom

import musik
from musik.algorithms import ALGORITHMS
from musik.algorithms.interface import Algorithm, Outcome, Rollout
from musik.algorithms.settings import CoverSettings
from musik.envs import make
from musik.envs.spaces import Spaces
from musik.learning.batch import Batch, Context
from musik.learning.kernels import tensors
from musik.learning.planning import q_network
from musik.learning.planning.values import fit_returns
from musik.learning.policies import Cover
from musik.learning.settings import NetworkSettings, SearchSettings
from musik.trial.interval import Bounds, interval
from musik.trial.verdict import Played, Standard


def playing(draw):
    """``draw(n)`` gives n returns, each of one reward."""
    return lambda n: Played.of(np.arange(n), np.asarray(draw(n), float), n)


def coin(chance, prize=1, base=0):
    rng = np.random.default_rng(0)
    return playing(lambda n: base + prize * (rng.random(n) < chance))


@pytest.mark.parametrize(
    ("chance", "target"),
    [(0.6, 0.65), (0.7, 0.65), (0.95, 1), (0.92, 0.97), (0.06, 0.01), (0.15, 0.1), (0.98, 0.99)],
)
def test_near_the_target_at_most_one_verdict_in_a_hundred_is_wrong(chance, target):
    play = coin(chance)
    verdicts = [Standard(target).judge(play, learned_from=10) for _ in range(100)]
    assert np.mean([verdict.solved != (chance > target) for verdict in verdicts]) <= 0.01
    assert all(v.low <= chance <= v.high for v in verdicts)


RETURNS = {
    "rare": (lambda rng, n: rng.random(n) < 0.03, 0.03),
    "very rare": (lambda rng, n: rng.random(n) < 0.001, 0.001),
    "rare and large": (lambda rng, n: 500 * (rng.random(n) < 0.03), 15),
    "a rare fine": (lambda rng, n: 7 - 40 * (rng.random(n) < 0.02), 6.2),
    "fair": (lambda rng, n: rng.random(n) < 0.5, 0.5),
    "skewed": (lambda rng, n: rng.lognormal(0, 1, n), np.exp(0.5)),
    "normal": (lambda rng, n: rng.normal(1e4, 1, n), 1e4),
}


@pytest.mark.parametrize("name", RETURNS)
def test_the_interval_covers_as_often_as_its_label_says(name):
    (draw, value), rng = RETURNS[name], np.random.default_rng(0)
    standard, play = Standard(while_alike=400), playing(lambda n: draw(rng, n))
    verdicts = [standard.judge(play) for _ in range(300)]
    assert sum(not v.low <= value <= v.high for v in verdicts) <= 1
    assert all(v.low < v.high for v in verdicts)


@pytest.mark.parametrize("error", [0.001, 0.2])
@pytest.mark.parametrize("size", [10, 50])
def test_for_every_coin_the_chance_of_a_miss_is_within_the_error(size, error):
    heads, chances = np.arange(size + 1), np.linspace(0, 1, 501)[:, None]
    flips = (np.arange(size) < heads[:, None]).astype(float)
    low, high = np.transpose([interval(each, Bounds(0, 1), error) for each in flips])
    missed = binom.pmf(heads, size, chances) * ((chances < low) | (high < chances))
    assert error / 10 < missed.sum(axis=1).max() <= error


@pytest.mark.parametrize(
    ("rewards", "target", "solved"),
    [
        ([0], 5e-7, False),
        ([4e-9], 5e-9, False),
        ([1e7], 1e7 + 1, False),
        ([-1e12], -1e12 + 5, False),
        ([np.float32(0.7)], 0.7, True),
        ([np.float32(7e-9)], 7e-9, True),
        ([0.1] * 10, 1, True),
        ([np.float32(0.7), -0.7], 0, True),
    ],
)
def test_only_rounding_is_forgiven(rewards, target, solved):
    def play(n):
        return Played.of(np.arange(n).repeat(len(rewards)), np.tile(np.float64(rewards), n), n)

    assert Standard(target).judge(play).solved is solved


def test_returns_that_all_equal_the_target_are_solved_by_400_episodes():
    verdict = Standard(1).judge(coin(1))
    assert (verdict.solved, verdict.episodes) == (True, 400)
    assert 0.96 < verdict.low < 1


@pytest.mark.parametrize(("target", "solved"), [(-1.0005, True), (-1, True), (-0.9995, False)])
def test_an_exact_value_decides_either_way(target, solved):
    options = {"env": "audited:tolls", "horizons": 1, "episodes": 40, "backend": "local"}
    rows = musik.run_sweep(seeds="1-6", target_return=target, out="out", **options)
    assert list(rows["solved"]) == [solved] * 6
    assert (rows["mean_return"] >= target).nunique() == 2 and rows["eval_episodes"].max() == 50


def test_a_policy_that_draws_is_audited_from_many_draws_and_one_that_remembers_is_not():
    options = {"env": "random-mdp", "env_args": {"observations": "discrete"}}
    dynamics = make("random-mdp", horizon=2, seed=1).dynamics
    first, last = dynamics.mean_rewards.mean(axis=2)
    value = dynamics.start @ (first + dynamics.transitions[0].mean(axis=1) @ last)
    row = musik.run_trial(2, 10, algorithm="audited:flips", **options)
    assert row["policy_value"] == pytest.approx(value, abs=0.015)
    row = musik.run_trial(2, 10, algorithm="audited:repeats", **options)
    assert (row["policy_value"], row["solved"]) == (None, False)


def test_a_constant_in_every_reward_does_not_make_random_actions_near_optimal():
    usual = make("random-mdp", horizon=1).dynamics
    raised = replace(usual, rewards=usual.mean_rewards + 1000, reward_chance=1.0)
    at_random = raised.start @ raised.rewards[0].mean(axis=1)
    assert at_random < Standard.of(raised, None).goal < raised.optimal_return()[0]


def test_a_curve_takes_about_as_many_episodes_as_the_learner():
    row = musik.run_trial(8, 300, algorithm="musik-online", env="FrozenLake-v1")
    assert row["eval_episodes"] < 2 * row["episodes_used"]


def test_evaluation_stops_when_it_is_clear_and_at_the_cap_the_mean_decides(cli):
    def row(flags):
        line = "run --json --horizon 1 --episodes 20 --env habits:Coin --env-arg chance=0.6"
        return SimpleNamespace(**json.loads(cli(f"{line} {flags}").out))

    clear, close = row("--target-return 0.1"), row("--target-return 0.55")
    assert (clear.solved, clear.eval_episodes) == (True, 50)
    assert close.solved and close.eval_episodes > 50 and close.return_low > 0.5
    capped = row("--target-return 0.6 --max-eval-episodes 130")
    assert capped.eval_episodes == 130
    assert capped.return_low < 0.6 < capped.return_high
    assert "the mean decided" in capped.notes and "mean decided" not in clear.notes
    assert capped.solved == (capped.mean_return >= 0.6)


def verdict(name, returns, value, target=None, **args):
    standard = Standard.of(make(name, horizon=4, **args).dynamics, target, name == "comblock")
    return standard.judge(playing(lambda n: np.resize(returns, n)), lambda: value).solved


def test_the_papers_lock_needs_fifty_optimal_episodes_of_fifty():
    assert verdict("comblock", [1.0], 0.0)
    assert not verdict("comblock", [1.0] * 49 + [0.1], 1.0)
    assert not verdict("comblock", [0.9999], 1.0)
    assert not verdict("comblock", [1.0], 0.9999, target=1)


def test_where_an_optimal_return_is_random_the_audit_must_be_within_a_twentieth():
    optimum = make("random-mdp", horizon=4).dynamics.optimal_return()[0]
    assert verdict("random-mdp", [0.0], 0.951 * optimum)
    assert not verdict("random-mdp", [4.0], 0.949 * optimum)


@pytest.mark.parametrize("decoy", [1.2, 1.9, 1.99])
def test_a_lucky_decoy_is_no_solution(decoy):
    assert not verdict("comblock", [decoy], decoy / 2, anti_reward=decoy)
    assert verdict("comblock", [1.0], 1.0, anti_reward=decoy)


def test_policies_that_take_the_decoy_are_not_called_solved():
    options = {"algorithm": "musik", "env_args": {"anti_reward": 1.9}}
    rows = pd.DataFrame([musik.run_trial(3, 900, seed=seed, **options) for seed in range(1, 5)])
    lucky = rows.query("mean_return >= 1 and policy_value < 0.99")
    assert len(lucky) and not lucky["solved"].any()


@pytest.mark.slow
def test_each_budget_has_its_own_evaluation_draws():
    options = {"env": "habits:Coin", "env_args": {"chance": 0.5}}
    assert len({musik.run_trial(1, n, **options)["mean_return"] for n in range(20, 28)}) > 3


def test_one_run_of_briee_gives_a_learning_curve(tmp_path):
    row = musik.run_trial(3, 3000, algorithm="briee", out=tmp_path)
    curve = pd.read_parquet(tmp_path / "curves")
    assert curve["episodes_used"].is_monotonic_increasing and curve["episodes_used"].is_unique
    assert curve["eval_episodes"].sum() == row["eval_episodes"]
    assert curve["mean_return"].iloc[0] < curve["mean_return"].iloc[-1] == row["mean_return"]
    first = curve[curve["solved"].fillna(False)].iloc[0]["episodes_used"]
    assert first < 3000
    assert musik.run_trial(3, int(first), algorithm="briee")["policy_value"] > 0.95


def test_until_solved_ends_a_run_at_its_first_solved_point(tmp_path):
    row = musik.run_trial(3, 30_000, algorithm="briee", set={"until_solved": True}, out=tmp_path)
    curve = musik.load_curves(tmp_path)
    assert list(curve["solved"]) == [False] * (len(curve) - 1) + [True]
    assert row["solved"] and row["episodes_used"] == curve["episodes_used"].iloc[-1] < 3000
    assert row["eval_episodes"] == curve["eval_episodes"].sum() and row["policy_value"] > 0.95
    assert list(musik.seed_results(tmp_path)["episodes"]) == [row["episodes_used"]]
    assert musik.load_policy(tmp_path).act(np.zeros((2, 8)), 0).shape == (2,)


def with_algorithm(monkeypatch, learn):
    entry = Algorithm(learn, {"tuned": CoverSettings(planner="none")}, lambda *_: 1)
    monkeypatch.setitem(ALGORITHMS, "trying", entry)


@pytest.mark.parametrize(
    ("asks", "error"),
    [
        ([(0, 60), (1, 40)], None),
        ([(0, 60), (1, 41)], "the algorithm asked for 41 episodes of 40 left"),
        ([(0, -1)], "the algorithm asked for -1 episodes of 100 left"),
        ([(0, 1), (0, 1)], "the algorithm collected twice at ('cover', 0)"),
    ],
)
def test_the_lab_holds_an_algorithm_to_its_budget(in_process, monkeypatch, asks, error):
    def learn(lab, settings):
        for layer, episodes in asks:
            lab.collect(("cover", layer), Rollout(Cover(), ()), episodes)
        return Outcome()

    with_algorithm(monkeypatch, learn)
    assert musik.run_trial(2, 100, algorithm="trying")["error"] == error


@pytest.mark.parametrize("returns", [[-5.0, -3.0], [2.0, 3.0]])
def test_what_was_never_tried_is_worth_no_more_than_the_worst_that_was(returns):
    batch = Batch(action=np.array([1, 2]), obs=np.array([0, 0]), returns=np.array(returns))
    context = Context(Spaces(3, symbols=2), 2, np.random.default_rng(0))
    values = fit_returns(context, batch, SearchSettings(), None)
    assert values.rule.actions[0, 0] == 2
    assert list(values.values) == [returns[1], min(returns[0], 0)]


def test_psdps_network_has_autograds_gradients(monkeypatch):
    rng, steps = np.random.default_rng(0), []
    rows, actions, returns = rng.normal(size=(40, 5)), rng.integers(3, size=40), rng.random(40)

    def record(adam, gradients):
        steps.append(([p.clone().requires_grad_() for p in adam._parameters], gradients))

    shares = torch.rand(40, generator=torch.Generator().manual_seed(0))
    monkeypatch.setattr(tensors.Adam, "step", record)
    monkeypatch.setattr(q_network, "minibatches", lambda *_: [(torch.arange(40), shares)])
    batch = Batch(actions, obs=rows.astype(np.float32), returns=returns)
    settings = NetworkSettings(precision="float32")
    q_network.train_q_network(Context(Spaces(3, shape=(5,)), 2, rng), batch, settings)

    ((weights, found),) = steps
    w1, b1, w2, b2 = weights
    q = torch.tanh(w2 @ torch.tanh(w1 @ torch.tensor(batch.obs).T + b1) + b2)[0, actions, range(40)]
    wanted = torch.autograd.grad((q - torch.tensor(returns).float()) ** 2 @ shares, weights)
    for own, autograds in zip(found, wanted, strict=True):
        torch.testing.assert_close(own, autograds, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("flags", ["", "--target-return 0.5", "--env random-mdp"])
def test_eval_episodes_is_the_least_that_judge_a_final_policy(cli, flags):
    cli(f"run --horizon 2 --episodes 200 --eval-episodes 5000 --out out {flags}")
    assert list(musik.load_curves("out")["eval_episodes"]) == [5000]


def test_eval_episodes_leaves_the_curve_and_the_learner_alone(cli):
    run = "run --algorithm musik-online --env FrozenLake-v1 --horizon 8 --episodes 40 --out"
    cli(f"{run} usual")
    cli(f"{run} usual --eval-episodes 50")
    cli(f"{run} more --eval-episodes 130")
    usual, more = musik.load_curves("usual"), musik.load_curves("more")
    assert list(more["eval_episodes"]) == [*usual["eval_episodes"][:-1], 130]
    assert list(more["mean_return"][:-1]) == list(usual["mean_return"][:-1])
    assert "is more than max_eval" in cli(f"{run} x --eval-episodes 99 --max-eval-episodes 60").err

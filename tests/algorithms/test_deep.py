"""musik-deep: its replay, its memory and its targets, and what it learns."""

import gymnasium
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from residents import Killed, Unreliable

import musik
from musik.algorithms.deep import acting, loop, memory
from musik.algorithms.deep.diagnosis import ReturnHistory
from musik.algorithms.deep.replay import Episodes, Replay
from musik.algorithms.deep.values import ValueHead, lambda_returns
from musik.envs.spaces import Spaces
from musik.learning.batch import Batch
from musik.learning.kernels.tensors import weights_of
from musik.learning.representation.bonuses import Neighbours
from musik.learning.representation.frozen import FrozenEncoder
from musik.learning.representation.inputs import InputForm
from musik.learning.representation.parts import build_encoder
from musik.trial.lab import reporter

pytestmark = pytest.mark.usefixtures("in_process")
DEEP = {"algorithm": "musik-deep"}
SMALL = {"hidden": 16, "width": 8, "batch_size": 16, "updates_per_step": 0.05}
LENGTHS = st.lists(st.integers(1, 6), min_size=1, max_size=5)


class Cue(gymnasium.Env):
    """A coin is shown at the first step, and naming it at the third pays ``amount``."""

    observation_space, action_space = (
        gymnasium.spaces.Box(-1, 1, (1,)),
        gymnasium.spaces.Discrete(2),
    )

    def __init__(self, amount=1.0):
        self.amount = amount

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.coin, self.time = int(self.np_random.integers(2)), 0
        return np.float32([2 * self.coin - 1]), {}

    def step(self, action):
        self.time += 1
        paid = self.amount * (self.time == 3 and action == self.coin)
        return np.float32([0]), paid, self.time == 3, False, {}


class Scalar(torch.nn.Module):
    def forward(self, codes, layers):
        return codes.sum()


class Far(torch.nn.Module):
    def forward(self, codes, layers):
        return (codes - codes.mean(dim=0)).norm(dim=1)


def end_to_end(lengths):
    layers = np.concatenate([np.arange(length + 1) for length in lengths])
    return Episodes(np.arange(len(layers)), layers)


@settings(max_examples=40)
@given(st.lists(LENGTHS, min_size=1, max_size=4), st.integers(7, 40), st.integers(1, 50))
def test_a_replay_gives_whole_recent_episodes_however_often_it_has_wrapped(rounds, room, size):
    replay, lengths = Replay(Spaces(2, symbols=999), room), []
    for each in rounds:
        layer, episode = np.array([(h, e) for h in range(6) for e, n in enumerate(each) if h < n]).T
        seen, free = 10 * (episode + len(lengths)) + layer, np.ones((len(layer), 2), bool)
        rest = {"reward": seen, "terminated": layer < 0, "allowed": free, "next_allowed": free}
        replay.add(
            Batch(seen % 2, obs=seen, next_obs=seen + 1, layer=layer, episode=episode, **rest)
        )
        lengths += each
    sample = replay.sample(np.random.default_rng(0), size)
    seen = replay.kept[sample.rows]
    drawn = np.unique(seen // 10)
    assert list(seen) == [10 * e + h for e in drawn for h in range(lengths[e] + 1)]
    assert drawn[-1] == len(lengths) - 1 and list(sample.layers) == list(seen % 10)
    runs = replay.runs(sample.rows[sample.steps], 3, "cpu")
    places = runs.observations.argmax(dim=2)
    assert places.diff().equal(runs.valid.long()) and runs.valid[:, 0].all()
    assert runs.rewards.equal((places[:, :-1] * runs.valid).float())


@settings(max_examples=40)
@given(LENGTHS, st.integers(0, 99))
def test_training_recalls_what_acting_did(lengths, seed):
    rng, episodes = np.random.default_rng(seed), end_to_end(lengths)
    codes = rng.standard_normal((2, 3), np.float32)[rng.integers(2, size=len(episodes.rows))]
    taken, acted = rng.integers(2, size=len(codes)), []
    for code, action, layer in zip(codes, taken, episodes.layers, strict=True):
        if not layer:
            running = memory.RunningMemory(1, 3, 2)
        acted.append(np.hstack(running.recall(code[None])))
        running.record(action[None])
    recalled = memory.recalled(codes, taken, 2, episodes.layers, episodes.by_layer)
    np.testing.assert_allclose(np.hstack(recalled), np.vstack(acted), atol=1e-5)


@pytest.mark.parametrize("spaces", [Spaces(3, symbols=9), Spaces(3, shape=(4, 4, 3))])
def test_acting_scores_actions_as_the_trained_network_does(spaces):
    rng, head = np.random.default_rng(0), ValueHead(8, 16, 3).requires_grad_(False)
    network = build_encoder("mlp", InputForm(spaces).shape, 8, 0).requires_grad_(False)
    for weights in (*network[0].buffers(), *head.parameters(), head.centre, head.spread):
        weights += torch.from_numpy(rng.random(weights.shape, "f") - 0.5)
    encoder = FrozenEncoder("mlp", spaces, 8, 0, weights_of(network))
    seen = np.arange(5) if spaces.symbols else rng.random((5, spaces.width), "f")
    np.testing.assert_allclose(codes := acting.encoding(encoder)(seen), encoder(seen), atol=1e-4)
    recalled = memory.Recalled(rng.random((5, 14), "f"), rng.random((5, 3), "f"))
    expected = np.einsum("nka,k->na", head.at(codes, recalled), [1, 0.3])
    scores = acting.Scores(weights_of(head), 0.3)(codes, recalled)
    np.testing.assert_allclose(scores, expected, atol=1e-5)


def test_an_earlier_step_is_an_unbiased_estimate_of_the_traces():
    lags, weights = memory.earlier_steps(np.full(50_000, 9), 4, np.random.default_rng(0))
    for lag in (1, 4, 9):
        drawn = (weights * (lags == lag)[:, None]).mean(axis=0)
        np.testing.assert_allclose(drawn, memory.decays(4, 0) ** (lag - 1), rtol=0.1)


@pytest.mark.parametrize(("trace", "first"), [(0, 1 + 0.5 * 20), (1, 1 + 0.5 * 2 + 0.25 * 30)])
def test_lambda_returns_lie_between_one_step_and_the_whole_episode(trace, first):
    rewards, best = np.c_[[1, 2, 9, 3, 9]], np.c_[[10.0, 20, 30, 40, 50]]
    returns = lambda_returns(end_to_end([2, 1]), rewards, np.c_[[0.5, 0.5, 9, 0, 9]], best, trace)
    assert list(returns[[0, 1, 3], 0]) == [first, 2 + 0.5 * 30, 3]


def test_only_a_code_that_its_own_episode_has_not_met_earns_a_bonus():
    places = torch.tensor([*range(150), 3, 3, 149, 3])  # The first episode spans two chunks.
    layers = torch.tensor([*range(151), 0, 1, 2])
    paid = Neighbours()(torch.eye(150)[places], layers)
    assert (paid[1:150] > 1).all() and (paid[150:] > 0.1).tolist() == [False, False, True, False]


@pytest.mark.parametrize(
    ("means", "said"),
    [
        (np.zeros(80), "no reward was ever found"),
        (np.arange(80.0), "still rising"),
        (np.r_[np.arange(40.0), np.arange(40.0)[::-1]], "rose to"),
        (np.arange(80.0).clip(max=20), None),
    ],
)
def test_the_diagnosis_says_how_the_return_went(means, said):
    found = ReturnHistory(means, means.min(), means.max()).diagnosis()
    assert said in found if said else found is None


@pytest.mark.parametrize(("episodes", "points"), [(1, 4), (3, 8), (100, 19)])
def test_a_curve_has_fewer_points_where_the_budget_has_few_episodes(episodes, points):
    assert sum(loop._point_due(n / 32, (n + 1) / 32, episodes) for n in range(32)) == points


def test_it_remembers_a_cue_in_any_units_and_so_does_its_saved_policy(tmp_path):
    options = DEEP | {"env": Cue, "env_args": {"amount": 1e-5}, "steps": 600}
    assert musik.run_trial(3, out=tmp_path, **options)["mean_return"] == pytest.approx(1e-5)
    policy, cues = musik.load_policy(tmp_path), np.float32([[-1], [1]])
    assert list([policy.act(cues * (not layer), layer) for layer in range(3)][-1]) == [0, 1]
    assert {"loss/learn/q_reward", "return/exploring"} <= set(musik.load_metrics(tmp_path)["name"])


@pytest.mark.parametrize("chosen", [{"memory": False}, {"encoder": "parts:Blind"}])
def test_without_its_memory_or_its_encoder_it_can_only_guess(chosen):
    row = musik.run_trial(3, steps=300, env=Cue, set=SMALL | chosen, **DEEP)
    assert 0.2 < row["mean_return"] < 0.8


def test_training_that_diverges_fails_and_says_so(monkeypatch):
    def spoil(adam, loss):
        adam.param_groups[0]["params"][-1].data.fill_(np.nan)

    monkeypatch.setattr("musik.algorithms.deep.learner.descend", spoil)
    row = musik.run_trial(3, episodes=1, env=Cue, set=SMALL, **DEEP)
    assert "training diverged" in row["error"]


def test_a_kill_and_a_lost_trainer_change_nothing(monkeypatch):
    monkeypatch.setattr(reporter, "_CHECKPOINT_DUTY", 1e9)
    options = {"episodes": 8, "horizons": 8, "set": SMALL}
    expected = Unreliable("whole").play("musik-deep", **options)
    with pytest.raises(Killed):
        Unreliable("out", killed_at=3).play("musik-deep", **options)
    assert Unreliable("out", True, lost_at=(4,)).play("musik-deep", **options) == expected


def test_a_bonus_of_ones_own_is_used_or_refused_by_name():
    options = DEEP | {"env": Cue, "horizon": 3, "episodes": 4}
    assert musik.run_trial(set=SMALL | {"bonus": "test_deep:Far"}, **options)["error"] is None
    with pytest.raises(musik.InputError, match=r"bonus 'test_deep:Scalar': .* must give \[12\]"):
        musik.run_trial(set={"bonus": "test_deep:Scalar"}, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"env": "quirks:Cards", "horizon": 2},
        {"env": "quirks:Fussy", "env_args": {"actions": "named"}, "horizon": 4},
        {"env": "maze", "env_args": {"side": 2}, "horizon": 1},
        {"horizon": 3, "reward_free": True},
    ],
)
def test_it_takes_masks_compound_actions_pictures_and_no_rewards(tmp_path, options):
    row = musik.run_trial(episodes=6, set=SMALL, out=tmp_path, **DEEP, **options)
    assert (row["error"], row["episodes_used"]) == (None, 6)
    if "reward_free" in options:
        assert [cover[0].horizon for cover in musik.load_cover(tmp_path)] == [0, 1, 2]


@pytest.mark.slow
def test_it_fetches_the_key_in_layouts_that_change():
    grid = {"env": "MiniGrid-DoorKey-5x5-v0", "env_args": {"view": "agent"}}
    assert musik.run_trial(250, steps=10_000, **grid, **DEEP)["mean_return"] > 0.9

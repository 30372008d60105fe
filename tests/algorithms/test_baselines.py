"""The rivals."""

import json
import subprocess
import sys

import gymnasium
import habits
import numpy as np
import pytest
import torch
import worlds
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete
from residents import Killed, Unreliable
from stable_baselines3 import PPO
from support import assert_same_results

import musik
from musik import records
from musik.algorithms.baselines.bonus import AddBonus
from musik.algorithms.baselines.e3b import Ellipses
from musik.algorithms.baselines.inputs import Inputs
from musik.algorithms.baselines.networks import InputScaler, ScaledTrunk
from musik.algorithms.baselines.rnd import Distillation
from musik.algorithms.baselines.settings import PpoSettings, RndSettings
from musik.algorithms.sb3.stages import View
from musik.algorithms.sb3.tracing import traced
from musik.envs.public import minigrid
from musik.envs.spaces import Spaces
from musik.trial.lab import reporter

pytestmark = pytest.mark.usefixtures("in_process")  # A child would import torch for each trial.

PPO_QUICK = {"n_envs": 4, "n_steps": 8, "batch_size": 32, "n_epochs": 4, "learning_rate": 0.01}
QUICK = {
    "ppo": PPO_QUICK,
    "ppo-rnd": PPO_QUICK | {"rnd_coef": 0.05},
    "ppo-e3b": PPO_QUICK,
    "bootdqn": {"learning_starts": 20, "learning_rate": 0.01, "prior_scale": 1, "width": 16},
    "dqn": {"train_freq": 2, "learning_starts": 20, "target_update_interval": 20}
    | {"learning_rate": 0.01, "exploration_fraction": 0.5},
}
LOSSES = {"ppo": ("policy", "value", "entropy"), "ppo-rnd": ("rnd",), "ppo-e3b": ("inverse",)}


def weights(folder):
    return list(records.arrays_in(musik.load_policy(folder)._cover.rules[0]))


def trial(algorithm, horizon, episodes, changes=(), **options):
    settings = QUICK[algorithm] | dict(changes)
    row = musik.run_trial(horizon, episodes, algorithm=algorithm, set=settings, **options)
    assert row["error"] is None
    return row


@pytest.mark.slow_except("rnd")
@pytest.mark.parametrize("algorithm", QUICK)
def test_each_learns_within_its_budget_and_saves_its_policy_and_curve(tmp_path, algorithm):
    row = trial(algorithm, 3, 150, env="habits:Cue", target_return=3, out=tmp_path)
    assert (row["solved"], row["episodes_used"]) == (True, 150)
    assert 450 - 4 * 3 < row["env_steps"] <= 450
    assert musik.load_curves(tmp_path)["episodes_used"].nunique() > 8
    assert list(musik.load_policy(tmp_path).act(np.eye(2), 0)) == [1, 0]


@pytest.mark.parametrize("algorithm", ["ppo-e3b", "bootdqn"])
def test_a_mask_is_obeyed(algorithm):
    assert 3 <= trial(algorithm, 2, 40, env="quirks:Cards")["mean_return"] <= 5


@pytest.mark.slow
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
    np.testing.assert_equal(weights(tmp_path / "first"), weights(tmp_path / "second"))


def features(space, rows, layers=0):
    """The inputs of this space, and what the dense layers get of ``rows`` once they are known."""
    spaces = Spaces.of(space, Discrete(2))
    encoded = spaces.narrow(spaces.exact_each(rows))
    inputs = Inputs.of(spaces, layers, View(spaces, False)(encoded, 0, {})[0])
    network, packed = ScaledTrunk(inputs), inputs(encoded, 0, {})
    InputScaler(inputs, [network]).observe(packed)
    return inputs, network, torch.tensor(packed).float()


@pytest.mark.parametrize(
    ("space", "pictures"),
    [
        (Box(0, 255, (9, 8, 3), np.uint8), []),
        (Box(0, 255, (65, 50, 3), np.uint8), [(1, 65, 50, 3)]),
        (Box(0, 255, (4, 30, 33, 3), np.uint8), [(4, 30, 33, 3)]),
        (Box(0, 255, (4, 3, 30, 20), np.uint8), [(12, 30, 20, 1)]),
        (Box(0, 255, (84, 84, 24), np.uint8), [(1, 84, 84, 24)]),
        (Box(0, 1, (28, 28)), [(1, 28, 28, 1)]),
        (Box(0, 255, (2, 21, 24)), [(2, 21, 24, 1)]),
        (Dict(a=Discrete(3), b=Box(0, 255, (20, 20, 3), np.uint8)), [(1, 20, 20, 3)]),
        (MultiDiscrete([10, 10, 10]), []),
    ],
)
def test_every_form_of_picture_gets_convolutions_which_the_saved_policy_repeats(space, pictures):
    space.seed(0)
    inputs, network, rows = features(space, [space.sample() for _ in range(5)], layers=3)
    assert [x.picture for x in inputs.pieces if x.rows_axis is not None] == pictures
    program, theirs = traced(network, "it", rows.numpy(), torch.device("cpu"))
    np.testing.assert_allclose(program(rows.numpy()), theirs, atol=1e-5)
    assert theirs.shape == (5, inputs.features) and 0.1 < np.abs(theirs).max() < 3


def test_a_grid_that_marks_one_cell_is_no_picture():
    assert features(Box(0, 1, (20, 20)), [np.eye(1, 400).reshape(20, 20)])[0].features == 400


@pytest.mark.parametrize("side", [3, 25])
@pytest.mark.parametrize("dtype", [np.uint8, np.int64])
@pytest.mark.parametrize("unit", [1, 100])
@pytest.mark.parametrize("in_dict", [False, True])
def test_whole_numbers_stay_apart_and_small_whatever_their_range(side, dtype, unit, in_dict):
    space, rng = Box(0, 255, (side, side), dtype), np.random.default_rng(0)
    rows = [np.zeros((side, side), dtype), *unit * rng.integers(3, size=(63, side, side))]
    if in_dict:
        space, rows = Dict(a=space, b=Box(0, 1)), [{"a": x, "b": np.zeros(1)} for x in rows]
    _, network, packed = features(space, rows)
    seen = ((packed - network.shift) * network.scale)[:, : side**2]
    assert seen.std(0).min() > 0.5 and seen.abs().max() < 2


def test_minigrids_codes_leave_the_first_layer_unsaturated():
    env = minigrid("MiniGrid-DoorKey-5x5-v0", 0, new_layouts=True)
    _, network, rows = features(env.observation_space, [env.reset(seed=n)[0] for n in range(50)])
    torch.manual_seed(0)
    weights = torch.nn.init.orthogonal_(torch.empty(64, rows.shape[1]), 2**0.5)  # As PPO's.
    assert ((rows @ weights.T).abs() > 2).float().mean() > 0.5
    assert ((network(rows) @ weights.T).abs() > 2).float().mean() < 0.05


def endings(lab):
    env, flags = lab.make_env(), (False, False)
    env.reset()
    while not any(flags):
        flags = env.step(0)[2:4]
    lab.log({"terminated": flags[0], "hides_layer": env.hides_layer})
    return draw, {}


def draw(weights, observations, layer, rng):
    return np.zeros(len(observations), int)


@pytest.mark.slow_except("comblock")
@pytest.mark.parametrize(
    ("env", "args", "terminated", "hides_layer"),
    [
        ("maze", {"side": 2}, 0, 0),
        ("courier", {"side": 2, "stops": 1}, 0, 0),
        ("comblock", {}, 1, 0),
        ("comblock", {"observations": "discrete"}, 1, 1),
        ("FrozenLake-v1", {"is_slippery": False}, 0, 0),
    ],
)
def test_an_agent_has_the_layer_or_bootstraps_at_the_horizon(env, args, terminated, hides_layer):
    musik.run_trial(6, 1, algorithm=endings, env=env, env_args=args, out="out")
    logged = musik.load_metrics("out").set_index("name")["value"]
    assert (logged["terminated"], logged["hides_layer"]) == (terminated, hides_layer)


@pytest.mark.slow_except("dqn")
@pytest.mark.parametrize("algorithm", QUICK)
def test_each_takes_a_budget_of_steps_and_logs_its_losses(algorithm):
    row = trial(algorithm, 3, None, env="habits:Cue", steps=200, out="out")
    assert 200 - 4 < row["env_steps"] <= 200
    wanted = {"loss/step"} | {f"loss/step/{name}" for name in LOSSES.get(algorithm, ())}
    assert wanted <= set(musik.load_metrics("out")["name"])


def test_a_bonus_alone_steers_ppo():
    def for_action_one(left, actions, reached, starts):
        return (actions == 1).astype(float), {}

    env = gymnasium.wrappers.TransformReward(habits.Cue(), lambda _: 0.0)
    model = PPO("MlpPolicy", env, learning_rate=0.01, n_steps=64, gamma=0, seed=0, device="cpu")
    model.learn(192, AddBonus(for_action_one, lambda: 1.0, 0.0, 1))
    chances = model.policy.get_distribution(torch.eye(2)).distribution.probs
    assert (chances[:, 1] > 0.8).all()


def test_rnds_bonus_reaches_the_weights():
    for weight in 0, 1:
        trial("ppo-rnd", 2, 40, {"rnd_coef": weight}, env="habits:Cue", out=str(weight))
    assert any((a != b).any() for a, b in zip(weights("0"), weights("1"), strict=True))


@pytest.mark.slow_except("dqn")
@pytest.mark.parametrize("algorithm", QUICK)
@pytest.mark.system
def test_each_goes_on_after_a_kill_to_the_same_losses_and_curve(monkeypatch, algorithm):
    monkeypatch.setattr(reporter, "_CHECKPOINT_DUTY", 1e9)
    given = {"set": QUICK[algorithm] | {"see_layer": "always"}, "steps": 100, "horizons": 5}
    given |= {"env": "models:Counter", "eval_episodes": 2}
    expected = (whole := Unreliable("whole")).play(algorithm, **given)
    with pytest.raises(Killed):
        Unreliable("out", killed_at=(stop := 2 * len(whole.written) // 3 + 1)).play(
            algorithm, **given
        )
    assert (site := Unreliable("out")).play(algorithm, **given) == expected
    assert len(site.written) <= len(whole.written) - stop + 1


@pytest.mark.parametrize(("algorithm", "env"), [("ppo", "FrozenLake-v1"), ("dqn", "CartPole-v1")])
def test_with_their_defaults_ppo_and_dqn_learn_what_the_library_alone_does(algorithm, env):
    """But for PPO's steps between updates, to save time, and the rounding of a fused Adam."""
    short = {"n_steps": 64} if algorithm == "ppo" else {}
    given = {"env": env, "steps": 256, "eval_episodes": 2}
    musik.run_trial(30, algorithm=algorithm, set=short, **given, out="ours")
    musik.run_trial(30, algorithm="models:plain", set={"kind": algorithm}, **given, out="plain")
    for ours, plain in zip(weights("ours"), weights("plain"), strict=True):
        np.testing.assert_allclose(ours, plain, atol=1e-5)


def test_the_elliptical_bonus_counts_visits_within_each_episode():
    ellipses, (a, b) = Ellipses(2, 2, ridge=0.5), np.eye(2)
    found = [ellipses.visit(np.array(pair)) for pair in ((a, a), (a, b), (a, b))]
    ellipses.restart(np.array([0]))
    found.append(ellipses.visit(np.array([a, b])))
    np.testing.assert_allclose(found, 1 / (0.5 + np.array([[0, 0], [1, 0], [2, 1], [0, 2]])))


@pytest.mark.slow
def test_bootdqn_explores_deeply_by_its_priors():
    """Random actions need about 4,000 episodes here. Some seeds stall: see docs/baselines.md."""
    given = {"algorithm": "bootdqn", "env": "deep-sea", "target_return": 0.9, "seed": 2}
    assert musik.run_trial(12, 500, **given, set={"until_solved": True})["solved"]
    assert not musik.run_trial(12, 500, **given, set={"prior_scale": 0, "members": 1})["solved"]


def test_random_spends_its_budget_and_draws_evenly_among_the_allowed_actions():
    row = musik.run_trial(30, algorithm="random", env="CartPole-v1", steps=500, out="out")
    assert row["env_steps"] == 500 and 15 < row["mean_return"] < 25
    assert len(musik.load_curves("out")) > 3
    musik.run_trial(1, 5, algorithm="random", env="minds:Shelf", out="masked")
    (policy := musik.load_policy("masked")).rng = np.random.default_rng(0)
    actions = policy.act(np.zeros(3000, int), 0, np.tile([1, 1, 0, 1, 0], (3000, 1)))
    assert np.bincount(actions, minlength=5) == pytest.approx([1000, 1000, 0, 1000, 0], rel=0.1)


def test_the_bonus_fades_for_what_is_seen_often():
    torch.manual_seed(0)
    inputs = Inputs(Spaces(2, symbols=6), 0)
    distillation = Distillation(inputs, RndSettings(n_epochs=4), "cpu")
    for _ in range(10):
        distillation.surprise(inputs(np.arange(64) % 5, 0, {}))
    *familiar, new = distillation.surprise(inputs(np.arange(6), 0, {}))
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


def test_the_memory_check_counts_the_network_and_allocates_nothing():
    def memory(spaces, **changes):
        return PpoSettings(n_steps=2, **changes).network_bytes(spaces, 3, 3)

    assert memory(Spaces(2, shape=(400, 400)), width=4096) > 4 * 4 * 400 * 400 * 4096
    assert memory(Spaces(2, shape=(4,)), width=4096, depth=16) > 4 * 4 * 15 * 4096**2
    assert memory(Spaces(2, symbols=10**12)) > 10**15 > 10**6 > memory(Spaces(2, shape=(4,)))


@pytest.mark.slow
def test_without_the_extra_only_training_is_refused(cli):
    trial("ppo", 3, 150, env="habits:Cue", out="out")
    code = """if True:
        import pickle, sys
        load, loads = pickle.load, pickle.loads
        sys.modules["stable_baselines3"] = sys.modules["torch"] = pickle.load = pickle.loads = None
        import musik, musik.cli
        print(musik.load_policy("out").act([[1, 0], [0, 1]], 0).tolist())
        pickle.load, pickle.loads = load, loads  # A run talks to its own processes that way.
        assert musik.cli.main(["settings", "dqn"]) == 0
        sys.argv[1:] = "run --algorithm ppo --horizon 3 --episodes 9".split()
        sys.exit(musik.cli.main())  # As the command, whose trials are forked from this process.
    """
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert json.loads(done.stdout.splitlines()[0]) == [1, 0]
    assert done.returncode == 2 and "pip install stable-baselines3" in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.ray
@pytest.mark.system
def test_ray_gives_the_same_rows(cli, drivers):
    sweep = f"sweep --algorithms random,{','.join(QUICK)} --horizons 3 --seeds 1,2 --episodes 60"
    drivers.start(f"{sweep} --set n_steps=16 --out ray").finish(0)
    cli(f"{sweep} --set n_steps=16 --backend local --out here")
    assert_same_results("ray", "here")

"""``lab.make_env()``: a Gymnasium loop under the trial's budget."""

import os
from pathlib import Path

import gymnasium
import numpy as np
import pandas as pd
import pytest
import steppers
import torch
import worlds
from clusters import standin
from gymnasium.utils.env_checker import check_env
from inprocess import Here
from steppers import always, play
from support import assert_same_results

import musik
from musik.trial.lab import reporter

WANDER = "sweep --algorithms steppers:wander --horizons 3 --seeds 1,2 --episodes 40 --save-policies"


def run(body, horizon=4, episodes=3, **options):
    """A trial whose algorithm is ``body``. An assertion that fails there fails the test."""

    def learn(lab):
        return body(lab) or always(0)

    row = musik.run_trial(horizon, episodes, algorithm=learn, **options)
    assert row["error"] is None
    return row


def totals(folder):
    files = sorted(Path(folder, "policies").glob("*.npz"))
    policies = (musik.load_policy(folder, file.stem) for file in files)
    return [policy._cover.rules[0].weights.arrays["total"] for policy in policies]


def test_an_episode_is_charged_at_its_first_step_and_never_past_the_budget(tmp_path):
    def body(lab):
        lab.collect(*always(0), 2)
        first, second = lab.make_env(), lab.make_env()
        for env in (first, first, second):
            env.reset()
        assert lab.remaining == 3
        for env, left in ((first, 2), (first, 2), (second, 1)):
            env.step(0)
            assert lab.remaining == left
        play(first, lambda: 0)
        first.reset()
        with pytest.raises(musik.BudgetSpent):
            first.step(0)
        second.step(0)  # Its episode is paid for.

    ledger = str(tmp_path / "ledger")
    row = run(body, 4, 5, env=worlds.counted, env_args={"ledger": ledger}, out=tmp_path / "out")
    assert (row["episodes_used"], row["env_steps"]) == (5, 2 * 4 + 2 + 2 + 4)
    assert worlds.count(ledger, "step") == row["env_steps"] + 4 * row["eval_episodes"]
    layers = musik.load_layers(tmp_path / "out").set_index("phase")
    assert layers["episodes_used"].to_dict() == {"collect": 2, "step": 3}


@pytest.mark.parametrize(
    ("horizon", "truncate", "actions", "ending"),
    [
        (2, False, [0, 1], (0, False, True)),
        (4, False, [1], (25, True, False)),
        (4, True, [1], (25, False, True)),
    ],
)
def test_an_episode_ends_as_it_would_or_is_cut_off(horizon, truncate, actions, ending):
    def body(lab):
        steps = play(env := lab.make_env(), iter(actions).__next__)
        assert (len(steps), steps[-1][1:4]) == (len(actions), ending)
        with pytest.raises(gymnasium.error.ResetNeeded):
            env.step(0)

    run(body, horizon, env=lambda: worlds.Ledge(truncate=truncate))


@pytest.mark.filterwarnings("ignore:.*(infinity|not having a spec)")
@pytest.mark.parametrize("env", ["comblock", "FrozenLake-v1", "habits:Parts"])
def test_it_passes_gymnasiums_checks_and_tells_nothing_of_the_problem(env):
    def body(lab):
        check_env(made := lab.make_env(), skip_render_check=True)
        assert made.unwrapped is made and made.reset()[1] == made.step(0)[4] == {}
        assert not any(hasattr(made, name) for name in ("states", "dynamics", "P", "s", "side"))

    run(body, episodes=20, env=env)


def sees_images(weights, observations, layer, rng):
    return observations[:, 0, :, 0].argmax(axis=1) % 3


@pytest.mark.slow
def test_images_keep_their_shape_for_the_loop_and_for_its_policy(tmp_path):
    def body(lab):
        assert lab.collect(*always(0), 1).observation.shape[1:] == (lab.width,)
        env = lab.make_env()
        assert env.observation_space == gymnasium.spaces.Box(0, 1, (8, 6, 3))
        assert env.reset()[0] in env.observation_space
        assert lab.collect(sees_images, {}, 1).next_observation.shape == (4, 8, 6, 3)
        return sees_images, {}

    assert run(body, env=lambda: worlds.Ledge(kind="image"), out=tmp_path)["mean_return"] == 40
    assert musik.load_policy(tmp_path).act(worlds.Ledge(kind="image").reset()[0][None], 0) == [5]


def test_masks_listed_actions_and_a_reward_function_hold():
    def masked(lab):
        env = lab.make_env()
        assert list(env.reset()[1]["action_mask"]) == [1, 1, 1]
        _, reward, _, _, info = env.step(torch.tensor(2))
        assert (
            (reward, list(info["action_mask"])) == (3, list(env.action_masks())) == (3, [1, 1, 0])
        )
        assert env.step(2)[1] == 1  # The environment would raise at the forbidden card.

    def listed(lab):
        env = lab.make_env()
        assert sorted(play(env, lambda a=a: a)[-1][1] for a in range(4)) == [0, 0, 0, 1]

    def rewarded(lab):
        assert [step[1] for step in play(lab.make_env(), lambda: 3)] == [3, 4, 5, 6]

    run(masked, 2, env="quirks:Cards")
    run(listed, 4, 4, env="quirks:Fussy", env_args={"actions": "named"})
    run(rewarded, reward=lambda observations, actions, layer: actions + layer)


@pytest.mark.parametrize("env", ["quirks:Stairs", "quirks:Engine", "quirks:the_same"])
def test_an_evaluation_never_disturbs_an_episode_even_of_copies_that_share_state(tmp_path, env):
    row = musik.run_trial(4, 5, algorithm=steppers.climb, env=env, out=tmp_path)
    assert (row["error"], row["episodes_used"], row["mean_return"]) == (None, 5, 1)
    assert list(musik.load_curves(tmp_path)["episodes_used"]) == [1, 2, 3, 4, 5, 5]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("overspend", "stop when lab.remaining is 0, or catch musik.BudgetSpent"),
        ("interleave", "runs at most one episode at a time"),
        ("range", "step takes a whole number from 0 to 1, not 2"),
        ("fraction", "step takes a whole number from 0 to 1, not 0.5"),
        *((how, "would not be counted") for how in ("copy", "send", "fork")),
    ],
)
def test_a_faulty_loop_fails_its_trial_with_the_remedy(fault, message):
    options = {"algorithm": steppers.faulty, "env": "quirks:Engine", "set": {"fault": fault}}
    row = musik.run_trial(4, 3, **options)
    assert message in row["error"]
    assert row["episodes_used"] == 3 * (fault == "overspend")


def test_the_loop_has_one_thread_and_the_caller_keeps_its_own(monkeypatch):
    def body(lab):
        assert (torch.get_num_threads(), os.environ["OMP_NUM_THREADS"]) == (1, "1")
        assert lab.device == "cpu" and lab.seed != 1

    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    np.random.seed(7)  # noqa: NPY002
    run(body, seed=1)
    assert os.environ["OMP_NUM_THREADS"] == "3"
    assert np.random.random() == np.random.RandomState(7).random()  # noqa: NPY002


def test_a_stopped_loop_starts_again_and_is_counted_once(in_process, cli, monkeypatch):
    monkeypatch.setattr(Here, "report_seconds", 0)
    monkeypatch.setattr(reporter, "_CHECKPOINT_DUTY", 1e9)
    sweep = f"{WANDER} --set stop=stop --backend local --out"
    Path("stop").touch()
    assert cli(sweep, "resumed").status == 130
    Path("stop").unlink()
    assert "resuming" in cli(sweep, "resumed").err
    cli(sweep, "clean")
    assert_same_results("resumed", "clean")
    assert list(musik.load_trials("resumed")["episodes_used"]) == [40, 40]
    assert totals("resumed") == totals("clean") and len(set(map(float, totals("clean")))) == 2


@pytest.mark.ray
@pytest.mark.system
def test_ray_gives_the_same_rows_even_where_the_problem_uses_the_global_generator(cli, drivers):
    sweep = f"{WANDER} --envs comblock,habits:GlobalNoise --algorithms steppers:wander"
    drivers.start(f"{sweep} --split --out ray").finish(0)
    cli(f"{sweep} --backend local --out here")
    assert_same_results("ray", "here")
    assert totals("ray") == totals("here")


@pytest.mark.ray
@pytest.mark.system
def test_a_loop_gets_a_gpu_only_with_a_share(site, drivers, cli, tmp_path):
    site.add(num_cpus=1)
    site.add(standin(gpus="works", folder=tmp_path), num_cpus=0, num_gpus=1)
    sweep = (
        "sweep --algorithms steppers:on_its_device --env quirks:Stairs --horizons 4 --episodes 9"
    )
    for flags, placed in (("--gpu-share 1", ["cuda", 1]), ("", ["cpu", 0])):
        site.start(drivers, f"{sweep} --seeds 1,2 {flags} --out {placed[0]}").finish(0)
        layers = pd.read_parquet(f"{placed[0]}/layers")
        assert (
            layers[["device", "gpu_share", "episodes_used"]].values.tolist() == [[*placed, 9]] * 2
        )
        assert list(musik.load_trials(placed[0])["mean_return"]) == [placed[1]] * 2


def test_a_loop_has_a_cuda_generator_that_follows_the_trials_seed(in_process, monkeypatch):
    def seed_in(trial):
        run(lambda lab: seen.append(seeds[-1]), seed=trial)
        return seen[-1]

    seeds, seen = [], []
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: True)
    monkeypatch.setattr(torch.cuda, "manual_seed_all", seeds.append)
    monkeypatch.setattr("musik.seeding.own_process", True)
    assert seed_in(1) == seed_in(1) != seed_in(2)


@pytest.mark.slow
def test_a_local_run_trains_on_a_gpu_and_leaves_it_alone_otherwise(drivers, tmp_path):
    machine = standin(gpus="works", folder=tmp_path) | {"CUDA_VISIBLE_DEVICES": "0"}
    for number, (flags, device) in enumerate(
        [
            ("steppers:on_its_device", "cuda"),
            ("musik-deep", "cuda"),
            ("musik-online", "cpu"),
            ("steppers:on_its_device --gpu-share 0", "cpu"),
        ]
    ):
        line = (
            f"run --env quirks:Stairs --horizon 4 --episodes 2 --out {number} --algorithm {flags}"
        )
        drivers.start(line, **machine).finish(0)
        assert set(musik.load_layers(tmp_path / str(number))["device"]) == {device}, flags

"""Saved policies and covers, and stores written by earlier releases."""

import io
import json
import pickle
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import worlds
from support import ROOT

import musik
from musik import records
from musik.store import checkpoints
from musik.store.code import snapshots
from musik.store.folder import Store

STORED = sorted((ROOT / "tests" / "stored").glob("*.zip"))


def mean_return(policy, **args):
    env = musik.envs.CombLock(100, horizon=policy.horizon, seed=1, **args)
    observations = env.reset(seed=0)[0]
    for layer in range(policy.horizon):
        observations, rewards, *_ = env.step(policy.act(observations, layer))
    return rewards.mean()


@pytest.mark.slow_except("musik-comp", "homer")
@pytest.mark.parametrize("algorithm", ["musik-comp", "musik", "musik-tab", "homer"])
def test_a_saved_cover_serves_another_reward_without_exploring_again(cli, algorithm):
    problem = "--env worlds:counted --env-arg ledger=ledger --env-arg observations=discrete"
    cli(f"run --horizon 6 --episodes 9000 --algorithm {algorithm} {problem} --reward-free --out a")
    with pytest.raises(musik.InputError, match="reward-free"):
        musik.load_policy("a")
    assert [len(cover[0].act([0], 0)) for cover in musik.load_cover("a")[1:]] == [1] * 5

    Path("ledger").unlink()
    result = cli("run --cover a --episodes 1800 --reward worlds:last_in_state_one --out b --json")
    row = json.loads(result.out)
    assert worlds.count("ledger", "reset") == row["episodes_used"] + 50 <= 1850
    assert set(musik.load_layers("b")["phase"]) == {"plan"}
    assert 0.3 < row["mean_return"] < 0.7  # The optimum is a half.
    assert musik.load_policy("b").act([1], 5) == [3]


def test_a_cover_is_refused_for_another_problem(cli):
    cli("run --horizon 3 --episodes 300 --out a")
    assert "horizon 3" in cli("run --cover a --episodes 300 --horizon 4").err
    assert "for seed 1" in cli("run --cover a --episodes 300 --seed 2").err


def test_loading_never_unpickles(tmp_path, monkeypatch):
    musik.run_trial(3, 300, out=tmp_path)
    for name in ("load", "loads", "Unpickler"):
        monkeypatch.setattr(pickle, name, lambda *_, **__: pytest.fail("it unpickled"))
    assert mean_return(musik.load_policy(tmp_path)) == 1
    (file,) = (tmp_path / "policies").iterdir()
    np.savez(file, tree=np.array([object()]))
    with pytest.raises(musik.InputError, match="cannot read"):
        musik.load_policy(tmp_path)


def test_a_policy_refuses_what_the_environment_would_not_emit(tmp_path):
    musik.run_trial(3, 300, out=tmp_path)
    with pytest.raises(musik.InputError, match=r"shape \[n, 8\]"):
        musik.load_policy(tmp_path).act(np.zeros(8), 0)
    with pytest.raises(musik.InputError, match="from 0 to 2"):
        musik.load_policy(tmp_path).act(np.zeros((1, 8)), 3)


def test_a_folder_gives_the_policy_of_its_latest_run(tmp_path):
    rows = [musik.run_trial(horizon, 400, out=tmp_path) for horizon in (2, 3, 2)]
    assert musik.load_policy(tmp_path).horizon == 2
    assert musik.load_policy(tmp_path, rows[1]["trial_id"]).horizon == 3


@pytest.mark.parametrize(
    "flags",
    [
        "--algorithm musik-tab --env-arg observations=discrete",
        "--algorithm briee --set episodes_per_layer=20 --set rounds=3 --set learning_rate=0.01 "
        "--set bonus=0.2 --set neighbours=0 --set value_ridge=1 --set polish=false",
        "--preset paper --set hidden=4 --set planner_hidden=4",
    ],
)
def test_a_checkpoint_of_format_1_resumes(cli, flags):
    shutil.unpack_archive(STORED[0], "old")
    before = {file: file.read_bytes() for file in Path("old/trials").iterdir()}
    run = f"run --horizon 3 --episodes 300 --seed 2 {flags} --json --out"
    resumed, fresh = cli(f"{run} old"), cli(f"{run} new")
    assert "resuming after" in resumed.err
    for key in ("trial_id", "status", "episodes_used", "env_steps"):
        assert json.loads(resumed.out)[key] == json.loads(fresh.out)[key]
    assert all(file.read_bytes() == content for file, content in before.items())
    trials = pd.read_parquet("old/trials")
    assert (len(trials), trials["return_low"].count()) == (9, 1)


@pytest.mark.parametrize(
    ("archive", "algorithm"), [(0, "musik-comp"), (0, "musik"), (1, "musik-comp"), (1, "homer")]
)
def test_a_checkpoint_of_a_revised_algorithm_is_kept_and_its_trial_starts_again(
    cli, archive, algorithm
):
    shutil.unpack_archive(STORED[archive], "old")
    before = sorted(Path("old/checkpoints").rglob("*"))
    result = cli(f"run --horizon 3 --episodes 300 --seed 2 --algorithm {algorithm} --out old")
    assert "the algorithm's revision" in result.err and result.status == 0
    assert sorted(Path("old/checkpoints").rglob("*")) == before
    assert "revision" not in cli("run --horizon 3 --episodes 300 --seed 3 --out old").err


@pytest.mark.parametrize(
    "flags",
    [
        "--algorithm musik-online --env-arg observations=discrete",
        "--algorithm musik-online --set codebook=learned",
    ],
)
def test_an_unfinished_musik_online_trial_of_format_2_starts_again_and_says_so(cli, flags):
    shutil.unpack_archive(STORED[1], "old")
    result = cli(f"run --horizon 3 --episodes 300 --seed 2 {flags} --out old")
    assert result.status == 0 and "Starting afresh" in result.err


def test_what_format_3_added_opens():
    shutil.unpack_archive(STORED[2], "old")
    trials = musik.load_trials("old").set_index("env")["trial_id"]
    env = musik.envs.make("maze", num_envs=200, horizon=6, seed=1, side=2, distractors=1)
    policy, images, total = musik.load_policy("old", trials["maze"]), env.reset(seed=0)[0], 0
    for layer in range(6):
        images, rewards, *_ = env.step(policy.act(images, layer))
        total += rewards.mean()
    assert total > 0.9 * env.dynamics.optimal_return()[0]
    assert musik.load_policy("old", trials["Taxi-v4"]).act([1], 0, mask=[[0, 0, 1, 0, 0, 0]]) == [2]
    assert musik.load_policy("old", trials["FrozenLake-v1"]).act(np.arange(16), 0).shape == (16,)


def test_what_format_4_added_opens(cli):
    shutil.unpack_archive(STORED[3], "old")
    trials = musik.load_trials("old").set_index("algorithm")
    assert trials["problem_version"].notna().all()
    assert "guess" in set(musik.load_metrics("old")["name"])
    own = musik.load_policy("old", trials["trial_id"]["agent:learn"], trust=True)
    assert list(own.act(np.arange(6), 0)) == [0, 1, 2, 3, 0, 1]
    for name in ("ppo", "musik-deep"):
        assert musik.load_policy("old", trials["trial_id"][name]).act(np.zeros((3, 4)), 0).size == 3
    images = musik.envs.make("maze", num_envs=3, horizon=3, seed=1, side=2, distractors=1).reset()[
        0
    ]
    assert musik.load_policy("old", trials["trial_id"]["musik-online"]).act(images, 0).size == 3
    assert [snapshots.load(Store("old"), x.snapshot) for x in snapshots.sweeps(Store("old"))]


def test_a_finished_trial_leaves_none_of_its_checkpoints_blocks():
    (blocks := checkpoints.Blocks()).add(np.ones(9, np.uint8))
    with Store("out").writing() as store:
        checkpoints.save(store, "a", checkpoints.TrialSnapshot.of({}, blocks, 0.0).packed())
        checkpoints.discard(store, "a")
    assert not list(Path("out/checkpoints").iterdir())


def test_what_format_2_added_opens(cli):
    shutil.unpack_archive(STORED[1], "old")
    trials = musik.load_trials("old").set_index("env")
    assert set(musik.load_curves("old")["trial_id"]) == set(trials["trial_id"])
    policy = musik.load_policy("old", trials.loc["habits:Pair", "trial_id"])
    assert list(policy.act((np.array([-1, 0]), np.array([1, 1])), 0)) == [0, 1]
    assert trials["return_low"].notna().all()


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize("archive", STORED, ids=lambda path: path.stem)
def test_what_a_release_stored_opens_whole(cli, archive):
    """Each archive is a results folder as a release wrote it. Never rewrite one; add another."""
    shutil.unpack_archive(archive, "old")
    trials = musik.load_trials("old")
    assert len(trials) == sum(
        n.startswith("policies/") for n in zipfile.ZipFile(archive).namelist()
    )
    for row in trials.query("env == 'comblock'").itertuples():
        args = json.loads(row.config)["env_args"]
        assert mean_return(musik.load_policy("old", row.trial_id), **args) > 0.95
    assert set(musik.load_layers("old")["trial_id"]) == set(trials["trial_id"])
    for folder in Path("old/checkpoints").iterdir():
        loaded = [records.load(io.BytesIO(x)) for x in checkpoints.load(Store("old"), folder.name)]
        assert len(loaded) == len(list(folder.glob("*.npz"))) > 0
        assert all(getattr(each, "blocks", None) or each.fits for each in loaded)
    assert cli("report old").status == cli("run --horizon 2 --episodes 99 --out old").status == 0

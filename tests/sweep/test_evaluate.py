"""``musik evaluate``: saved policies are judged again, and nothing is trained."""

import json
import shutil
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from support import ROOT

import musik

SHOP = """
import gymnasium, numpy as np

PAY = 1

class Shop(gymnasium.Env):
    action_space = gymnasium.spaces.Discrete(2)
    def __init__(self, best=1, size=1, api_key=""):
        self.best, self.observation_space = best, gymnasium.spaces.Discrete(size)
    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}
    def step(self, action):
        return 0, PAY * float(action == self.best), True, False, {}

def act(weights, observations, layer, rng):
    return np.full(len(observations), weights["pays"].argmax())

def learn(lab):
    print("LEARNING")
    env, pays = lab.make_env(), np.zeros(2)
    for action in range(2):
        env.reset()
        pays[action] = env.step(action)[1]
    return act, {"pays": pays}
"""
SWEEP = "sweep --backend local --env shop:Shop --algorithms shop:learn --horizons 1 --episodes 2"


@pytest.fixture
def shop(cli):
    Path("shop.py").write_text(SHOP)
    return lambda flags="": cli(f"{SWEEP} --seeds 1 --out out --save-policies {flags}")


def test_more_episodes_narrow_an_interval_and_the_row_keeps_what_was_learned(cli):
    old = musik.run_trial(2, 200, env="random-mdp", out="out")
    assert cli("evaluate out --out new --eval-episodes 2000").out.startswith("1 policies judged")
    new = musik.load_trials("new").iloc[0]
    kept = ["algorithm", "seed", "episodes", "episodes_used", "env_steps", "problem_version"]
    assert list(new[kept]) == [old[name] for name in kept] and new["eval_episodes"] == 2000
    assert old["return_low"] < new["return_low"] < old["policy_value"] < new["return_high"]
    assert json.loads(new["config"])["policy"] == old["trial_id"]
    assert "mean return" not in cli("evaluate out --out new --eval-episodes 2000").err


@pytest.mark.system
def test_other_arguments_keep_apart_the_policies_that_learned_on_different_ones(cli, shop):
    shop("--vary-env-arg best=0,1")
    result = cli("evaluate out --out new --vary-env-arg best=0,1 --target-return 1")
    assert result.status == 0 and "LEARNING" not in result.err
    table = musik.success_rates("new")
    assert dict(zip(table["series"], table["mean_return"], strict=True)) == {
        f"shop:learn, env.best={now}, trained.best={then}": now == then
        for now in (0, 1)
        for then in (0, 1)
    }
    refused = cli("evaluate out --out other --env-arg size=2")
    assert refused.status == 2 and "cannot act" in refused.err and not Path("other").exists()


def test_the_policy_is_the_kept_one_and_the_problem_is_todays_while_there_is_one(cli, shop):
    shop()
    Path("shop.py").write_text(SHOP.replace("argmax", "argmin").replace("PAY = 1", "PAY = 5"))
    cli("evaluate out --out today")
    Path("shop.py").unlink()
    cli("evaluate out --out kept")
    old, today, kept = (musik.load_trials(name).iloc[0] for name in ("out", "today", "kept"))
    assert (today["mean_return"], kept["mean_return"]) == (5, 1)
    assert today["problem_version"] != old["problem_version"] == kept["problem_version"]


def test_a_secret_is_asked_for_and_not_kept_and_anothers_folder_needs_trust(cli, shop):
    shop("--env-arg api_key=made-up-1")
    assert "api_key" in cli("evaluate out --out new").err
    assert cli("evaluate out --out new --env-arg api_key=made-up-1").status == 0
    assert not any(b"made-up" in f.read_bytes() for f in Path("new").rglob("*") if f.is_file())
    (policy,) = Path("out/policies").iterdir()
    with zipfile.ZipFile(policy, "a") as archive:
        archive.comment = b""
    again = "evaluate out --out other --env-arg api_key=made-up-1"
    assert "--trust" in cli(again).err and cli(f"{again} --trust").status == 0


def test_without_policies_or_another_folder_it_is_refused(cli):
    cli("sweep --backend local --horizons 2 --episodes 20 --seeds 1 --out out")
    assert "--save-policies" in cli("evaluate out --out new").err
    assert "another folder" in cli("evaluate out").err + cli("evaluate out --out ./out").err


@pytest.mark.slow
@pytest.mark.parametrize("sample", sorted((ROOT / "tests" / "stored").glob("*.zip")), ids=str)
def test_the_policies_of_earlier_releases_are_judged(cli, sample):
    shutil.unpack_archive(sample, "old")
    result = cli("evaluate old --out new --trust")
    assert result.status == 0, result.err
    assert cli("report new").status == 0 and len(pd.read_csv("new/returns.csv")) > 1

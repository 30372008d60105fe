"""Each trial runs on a fresh copy of its code, and whatever it does, it alone fails."""

import random
import signal
import subprocess
import sys
import types
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest
from support import until

import musik

UNRULY = "sweep --algorithms shifting:second --env shifting:Unruly --horizons 1 --episodes 2"
HABITS = {
    "chdir": None,
    "closed": None,
    "thread": None,
    "exit": "exited with status 0 before it was done",
    "crash": "crashed with SIGSEGV (",
    "bytes": r"ValueError: caf\udce9",
    "interrupt": "KeyboardInterrupt",
    "slow start": "time limit of 2 s",
    "slow end": "time limit of 2 s",
}
TINY = {"horizon": 1, "episodes": 2, "env": "shifting:Guess"}


def assert_only_the_unruly_failed(habits):
    rows = musik.load_trials("out")
    assert len(rows) == 3 * len(habits)
    assert set(rows.query("seed != 2")["mean_return"]) == {1}
    for habit, cause in habits.items():
        row = rows[(rows["seed"] == 2) & rows["config"].str.contains(f'"{habit}"')].iloc[0]
        assert cause in row["error"] if cause else row["status"] == "ok", habit


@pytest.mark.system
def test_whatever_a_trial_does_it_alone_fails_and_its_row_says_how(cli):
    line = f"{UNRULY} --seeds 1-3 --backend local --time-limit 2 --out out --vary-env-arg"
    assert cli(line, f"habit={','.join(HABITS)}").status == 1
    assert_only_the_unruly_failed(HABITS)


@pytest.mark.ray
@pytest.mark.system
def test_the_same_holds_on_ray(cli, drivers):
    habits = {key: x and x.replace("2 s", "3 s") for key, x in HABITS.items()}
    habits |= {"deaf": "time limit of 3 s, stuck in compiled code"}
    line = f"{UNRULY} --seeds 1-3 --time-limit 3 --out out --vary-env-arg"
    drivers.start(line, f"habit={','.join(habits)}").finish(1)
    assert_only_the_unruly_failed(habits)


def test_a_lone_trial_that_crashes_in_the_checks_too_is_a_failed_row():
    options = {"env": "shifting:Unruly", "env_args": {"habit": "crash"}, "seed": 2}
    row = musik.run_trial(algorithm="shifting:second", **TINY | options)
    assert "crashed with SIGSEGV" in row["error"]
    assert "shifting.py, line" in row["error"]
    assert row["error"].endswith("; it was tried 2 times")


@pytest.mark.system
def test_what_a_trial_started_does_not_outlive_a_killed_driver(cli, drivers):
    driver = drivers.start(f"{UNRULY} --seeds 1,2 --backend local --out out --env-arg habit=daemon")
    pid = int(driver.wait_for(lambda: Path("daemon").exists() and Path("daemon").read_text()))
    driver.process.kill()
    driver.finish(-signal.SIGKILL)
    assert until(lambda: not psutil.pid_exists(pid), 30)


def test_no_state_passes_from_one_trial_to_the_next_or_to_the_caller():
    import shifting

    options = {"horizons": 1, "episodes": 2, "seeds": "1-3", "backend": "local", "out": "out"}
    rows = musik.run_sweep(env=shifting.Paid, algorithms=shifting.counts_its_runs, **options)
    assert list(rows["mean_return"]) == [2, 2, 2]
    assert (shifting.RUNS, shifting.Paid.pay) == ([], 1)


def test_the_caller_never_imports_the_users_code_and_keeps_its_generators(monkeypatch):
    Path("elsewhere.py").write_text("from shifting import Guess, draws")
    monkeypatch.setitem(sys.modules, "a_stub", types.SimpleNamespace())
    before = random.getstate()
    row = musik.run_trial(**TINY | {"env": "elsewhere:Guess"}, algorithm="elsewhere:draws")
    assert row["status"] == "ok"
    assert "elsewhere" not in sys.modules
    assert random.getstate() == before


@pytest.mark.slow
def test_threads_give_the_rows_of_one_trial_after_another():
    def returned(seed):
        return musik.run_trial(**TINY, algorithm="shifting:draws", seed=seed)["mean_return"]

    in_turn = list(map(returned, range(6)))
    assert len(set(in_turn)) > 2
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(returned, range(6))) == in_turn


SCRIPT = """
import gymnasium, musik, numpy as np
NOISE = np.random.default_rng()

class Noisy(gymnasium.Env):
    observation_space = action_space = gymnasium.spaces.Discrete(2)
    def reset(self, *, seed=None, options=None):
        return 0, {}
    def step(self, action):
        return 0, NOISE.random(), True, False, {}

def act(weights, observations, layer, rng):
    return observations

def learn(lab):
    answer = 41
    breakpoint()
    return act, {}

print("started")
rows = [musik.run_trial(1, 20, env=env) for env in (Noisy, Noisy)]
print("same:", rows[0]["mean_return"] == rows[1]["mean_return"])
print(musik.run_trial(1, 20, env=Noisy, algorithm="script:learn")["status"])
"""


@pytest.mark.system
def test_a_script_needs_no_guard_and_a_breakpoint_works(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    typed = {"input": "p answer + 1\nc\n", "cwd": tmp_path, "capture_output": True, "text": True}
    printed = subprocess.run([sys.executable, "script.py"], timeout=120, **typed)
    assert "same: True" in printed.stdout, printed.stderr
    assert "(Pdb) 42" in printed.stderr
    assert printed.stdout.endswith("ok\n")

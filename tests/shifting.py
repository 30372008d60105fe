"""Problems that change between sweeps, code that keeps state, and simulators that misbehave."""

import contextlib
import ctypes
import os
import random
import signal
import sqlite3
import subprocess
import sys
import threading
import time
from pathlib import Path

import gymnasium
import numpy as np


class Paid(gymnasium.Env):
    """One step, which pays ``pay`` for action 1."""

    metadata = {"render_modes": ["rgb_array"]}  # noqa: RUF012
    observation_space = action_space = gymnasium.spaces.Discrete(2)
    pay = 1.0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.side = int(self.np_random.integers(2))
        return self.side, {}

    def step(self, action):
        return 0, self.pay * float(action), True, False, {}

    def render(self):
        return np.zeros((8, 8, 3), np.uint8)


class Reading(Paid):
    """Its pay is wherever :func:`set_pay` has put it."""

    def __init__(self, place, seed):
        if place == "sqlite":
            with contextlib.closing(sqlite3.connect("pay.db")) as database:
                (self.pay,) = database.execute("select pay from wages").fetchone()
        elif place == "parquet":
            import pyarrow.parquet as pq

            self.pay = pq.read_table("pay.parquet", use_threads=False)["pay"][0].as_py()
        elif place == "variable":
            self.pay = float(os.environ["WAGE"])
        elif place == "package":
            self.pay = __import__("tar" + "iffs").PAY
        elif place == "unseen":  # As compiled code would read it, and a file for each seed.
            self.pay = float(os.readlink(f"link-{seed}"))
        else:
            self.pay = float(Path(f"level-{seed}.txt").read_text())


def set_pay(pay, seeds=(1, 2, 3, 4)):
    import pyarrow as pa
    import pyarrow.parquet as pq

    pq.write_table(pa.table({"pay": [pay]}), "pay.parquet")
    with contextlib.closing(sqlite3.connect("pay.db")) as database:
        database.executescript(
            f"drop table if exists wages; create table wages as select {pay} pay"
        )
    Path("site-packages").mkdir(exist_ok=True)
    Path("site-packages/tariffs.py").write_text(f"PAY = {pay}\n")
    for seed in seeds:
        Path(f"level-{seed}.txt").write_text(str(pay))
        Path(f"link-{seed}").unlink(missing_ok=True)
        os.symlink(str(pay), f"link-{seed}")


class Unseedable(Reading):
    def step(self, action):
        return 0, self.pay + random.SystemRandom().random(), True, False, {}


class Logging(Paid):
    """It keeps logs in files that it also reads."""

    def __init__(self):
        with contextlib.closing(sqlite3.connect("log.db")) as database:
            database.executescript("create table if not exists t (x); insert into t values (1)")
        with open("log.txt", "a") as file:
            file.write("built\n")
        Path("log.txt").read_text()


class Guess(Paid):
    def step(self, action):
        return 0, float(action == self.side), True, False, {}


class Keyed(Paid):
    def __init__(self, api_key, shape=(1,), weights=None):
        assert isinstance(shape, tuple)
        self.pay = float(len(api_key)) + (0 if weights is None else weights.sum())


class Unruly(Paid):
    """With seed 2, it has a bad ``habit``."""

    def __init__(self, seed, habit):
        self.habit = habit if seed == 2 else None
        if self.habit == "slow start":
            time.sleep(600)

    def step(self, action):
        match self.habit:
            case "chdir":
                os.chdir(os.sep)
            case "exit":
                ctypes.CDLL(None).exit(0)
            case "crash":
                ctypes.string_at(0)
            case "bytes":
                raise ValueError(os.fsdecode(b"caf\xe9"))
            case "closed":
                sys.stdout.close()
                with contextlib.suppress(OSError):
                    os.close(1)
            case "thread":
                self.habit = threading.Thread(target=time.sleep, args=(600,)).start()
            case "interrupt":
                raise KeyboardInterrupt
            case "deaf":
                signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGALRM])
                time.sleep(600)
            case "daemon":
                started = subprocess.Popen(["sleep", "600"], start_new_session=True)
                Path("daemon").write_text(str(started.pid))
                time.sleep(600)
        return super().step(action)

    def close(self):
        if self.habit == "slow end":
            time.sleep(600)


def greedy(weights, observations, layer, rng):
    return weights["q"][observations].argmax(axis=1)


def second(lab):
    return greedy, {"q": np.array([[0, 1], [0, 1]])}


def changes_the_pay(lab, seed=None):
    """Someone edits the data while seed 2 is running."""
    if seed == 2:
        subprocess.run("for s in 1 2 3 4; do ln -sfn 5 link-$s; done", shell=True, check=True)
    return second(lab)


def _chosen(rng, device):
    return {"q": np.eye(2)[[int(Path("choice.txt").read_text())] * 2]}


def reads_its_choice(lab):
    return greedy, lab.fit(_chosen)


def reads_a_table(lab, table=""):
    import pyarrow.parquet as pq

    choice = pq.read_table(table, use_threads=False)["pay"][0].as_py()
    return greedy, {"q": np.eye(2)[[choice] * 2]}


def by_the_file(weights, observations, layer, rng):
    return np.full(len(observations), int(Path("choice.txt").read_text()))


def acts_by_a_file(lab):
    return by_the_file, {}


RUNS, TRAINED, CACHE = [], np.zeros((2, 2)), {}


def counts_its_runs(lab):
    RUNS.append(None)
    Paid.pay += 1
    return greedy, {"q": np.eye(2)[[int(len(RUNS) == 1)] * 2]}


def by_the_module(weights, observations, layer, rng):
    return TRAINED[observations].argmax(axis=1)


def trains_its_module(lab):
    TRAINED[:] = np.eye(2)
    return by_the_module, {}


def cached(weights, observations, layer, rng):
    return CACHE.setdefault("eye", np.eye(2))[observations].argmax(axis=1)


def fills_a_cache(lab):
    CACHE["calls"] = cached({}, np.zeros(1, int), 0, None)
    return cached, {}


def draws(lab):
    """Its policy shows what the global generators gave."""
    values = [random.random() + np.random.random() for _ in range(4)]  # noqa: NPY002
    time.sleep(0.05)
    return greedy, {"q": np.reshape(values, (2, 2))}

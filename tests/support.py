"""Comparing stores, and running the real command as a process of its own."""

import contextlib
import itertools
import json
import os
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from musik.algorithms import ALGORITHMS
from musik.store.folder import Store

ROOT = Path(__file__).resolve().parent.parent
PATIENCE = 120
_APART = "random", "musik-deep"
COLLECTING = [name for name, each in ALGORITHMS.items() if not each.extra and name not in _APART]
"""All but the baselines and musik-deep, which are slower and have tests of their own."""
_SHORT = {"gradient": "always", "search_steps": 3}
FITS = {
    "networks": {"preset": "paper", "set": {"updates": 3, "planner_updates": 3}},
    "networks and mlp": {
        "preset": "paper",
        "set": {"updates": 3, "planner_updates": 3, "decoder": "mlp"},
    },
    "kinematics": {"algorithm": "musik", "set": _SHORT},
    "square loss and cnn": {
        "env_args": {"observations": "image"},
        "set": _SHORT | {"loss": "square", "decoder": "cnn"},
    },
    "contrast": {"algorithm": "homer", "set": _SHORT},
    "minimax": {"algorithm": "briee", "set": {"round_steps": 3}},
}
"""Options of a trial, for each kind of fit in torch."""
_PICTURES = {"env": "maze", "env_args": {"side": 3}, "horizon": 4, "episodes": 32}
_ON_POLICY = {"n_steps": 32, "batch_size": 32, "n_epochs": 2}
_OFF_POLICY = {"learning_starts": 32}
LEARNERS = {
    name: _PICTURES | {"algorithm": name.split()[0], "set": changes}
    for name, changes in {
        "musik-online cnn": {"encoder": "cnn"},
        "musik-online pooled": {"encoder": "pooled", "objective": "contrastive"},
        "musik-online mlp": {"encoder": "mlp", "objective": "reconstruction"},
        "musik-deep": {"batch_size": 16},
        "musik-deep none": {"batch_size": 16, "objective": "none"},
        "ppo": _ON_POLICY,
        "ppo-rnd": _ON_POLICY,
        "ppo-e3b": _ON_POLICY,
        "dqn": _OFF_POLICY,
        "bootdqn": _OFF_POLICY,
    }.items()
}
"""The same, whole, for each learner that trains a network over many rounds."""
_CIRCUMSTANCES = ["wall_seconds", "collect_seconds", "fit_seconds", "device", "gpu_share"]


def until(condition, seconds=PATIENCE):
    deadline = time.monotonic() + seconds
    while not (value := condition()) and time.monotonic() < deadline:
        time.sleep(0.1)
    return value


def results(folder, name):
    table = pd.read_parquet(Path(folder) / name).drop(columns=_CIRCUMSTANCES, errors="ignore")
    keys = [key for key in ("trial_id", "phase", "layer", "episodes_used") if key in table]
    return table.sort_values(keys).reset_index(drop=True)


def assert_same_results(folder, other):
    for name in ("trials", "layers", "curves"):
        assert len(results(folder, name))
        pd.testing.assert_frame_equal(results(folder, name), results(other, name), check_exact=True)


def returns_store(out, methods, envs, seeds):
    """Trials that nothing judged, each with a short curve. A count of envs may be their names."""
    names = [f"env-{n:02}" for n in range(envs)] if isinstance(envs, int) else envs
    rng, rows, points = np.random.default_rng(0), [], []
    for method, env, seed in itertools.product(range(methods), names, range(seeds)):
        row = {"algorithm": f"m{method:02}", "preset": "tuned", "env": env, "horizon": 5}
        row |= {"trial_id": f"{method}-{names.index(env)}-{seed}", "seed": seed, "episodes": 100}
        for used in (10, 30, 100):
            mean = used / 100 * (1 + names.index(env)) * rng.uniform(0.2, 1)
            point = {"episodes_used": used, "eval_episodes": 50, "mean_return": mean}
            points.append(row | point | {"return_low": mean - 0.1, "return_high": mean + 0.1})
        rows.append(points[-1] | {"status": "ok", "config": json.dumps({"env": env})})
    with Store(out).writing() as store:
        store.write_rows("trials", "all", rows)
        store.write_rows("curves", "all", points)
    return Path(out)


class Driver:
    """A running ``musik``, and every process that it has been seen to start."""

    def __init__(self, words, folder, log, env):
        program = [] if str(words[0]).endswith(".py") else ["-m", "musik"]
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("RAY_")}
        with log.open("w") as output:
            self.process = subprocess.Popen(
                [sys.executable, *program, *map(str, words)],
                cwd=folder,
                env=inherited | {"PYTHONPATH": f"{ROOT / 'tests'}{os.pathsep}{ROOT}"} | env,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        self._log, self._self, self._seen = log, psutil.Process(self.process.pid), set()

    @property
    def output(self):
        return self._log.read_text()

    def family(self):
        with contextlib.suppress(psutil.Error):
            self._seen.update(self._self.children(recursive=True))
        alive = []
        for process in self._seen:
            with contextlib.suppress(psutil.Error):
                if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                    alive.append(process)
        return alive

    def wait_for(self, condition):
        """Wait, and fail if the command ends first."""

        def ready():
            self.family()
            return condition() or self.process.poll() is not None

        found = until(ready)
        assert found and self.process.poll() is None, self.output
        return found

    def finish(self, status):
        until(lambda: (self.family(), self.process.poll())[1] is not None)
        assert self.process.poll() == status, self.output
        assert "Traceback" not in self.output, self.output
        assert until(lambda: not self.family(), 30), self.family()
        return self.output


class Drivers:
    def __init__(self, folder):
        self._folder, self._started = folder, []

    def start(self, line, *words, folder=None, **env):
        log = self._folder / f"driver-{len(self._started)}.log"
        self._started.append(Driver([*line.split(), *words], folder or self._folder, log, env))
        return self._started[-1]

    def end(self):
        for driver in self._started:
            family = driver.family()
            driver.process.kill()
            driver.process.wait()
            for process in family:
                with contextlib.suppress(psutil.Error):
                    process.kill()


def write_project(folder):
    """A user's lock in several files. Returns the folder that must be on PYTHONPATH."""
    files = {
        "own_world.py": """
            import json, pathlib
            def make(num_envs, horizon, seed, switches):
                from lazily import faulty
                sizes = json.loads((pathlib.Path(__file__).parent / "maps/sizes.json").read_text())
                assert sizes == [3] and open("relative.txt").read() == "here"
                return faulty(num_envs, horizon, seed, switches)
        """,
        "lazily.py": "from far_away.lock import faulty",
        "maps/sizes.json": "[3]",
        "relative.txt": "here",
        "../library/far_away/lock.py": (ROOT / "tests" / "worlds.py").read_text(),
    }
    for name, text in files.items():
        (file := (folder / name).resolve()).parent.mkdir(parents=True, exist_ok=True)
        file.write_text(textwrap.dedent(text))
    return folder.resolve().parent / "library"

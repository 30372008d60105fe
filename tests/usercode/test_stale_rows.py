"""A row stands for the problem as it is now, and counts once."""

import importlib
import shutil
import sys
import textwrap

import gymnasium
import pytest
from gymnasium.envs.toy_text import frozen_lake

import musik
from musik.store.files import atomic

PROBLEM = """
    import dataclasses, time
    import gymnasium, numpy as np

    PRIZE, TABLE, STARTED = 1, np.ones(20_000), time.time_ns()
    CONFIG = {"prize": 1}
    options = dataclasses.make_dataclass("Options", ["prize"])(1)

    def factor(value=1):
        return value

    class Pays(gymnasium.Env):
        action_space = observation_space = gymnasium.spaces.Discrete(2)
        PRIZE, lazy, steps = 1, None, 0

        def reset(self, *, seed=None, options=None):
            Pays.lazy = Pays.lazy or 1
            return 0, {}

        def step(self, action):
            Pays.steps += 1
            CONFIG[f"seen {action}"] = True
            prize = PRIZE * TABLE[9999] * CONFIG["prize"] * options.prize * factor()
            return 0, prize * self.PRIZE * self.lazy, True, False, {}
"""
CHANGES = [
    "m.PRIZE = 2",
    "m.Pays.PRIZE = 2",
    "m.TABLE[9999] = 2",
    "m.CONFIG['prize'] = 2",
    "m.options.prize = 2",
    "m.Pays.lazy = 2",
    "m.factor.__defaults__ = (2,)",
    "m.factor = lambda: 4",
]


@pytest.fixture
def sweep(tmp_path):
    def returned(env, **options):
        options = {"horizons": 1, "episodes": 20, "seeds": 1, "backend": "local"} | options
        return musik.run_sweep(env=env, out=tmp_path / "out", **options)["mean_return"].item()

    return returned


@pytest.fixture
def problem(tmp_path, monkeypatch):
    (tmp_path / "changing.py").write_text(textwrap.dedent(PROBLEM))
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("changing")
    del sys.modules["changing"]


def test_each_changed_constant_makes_a_new_trial_and_working_state_makes_none(
    tmp_path, sweep, problem
):
    assert [sweep(problem.Pays), sweep(problem.Pays)] == [1, 1]
    problem.PRIZE = 3
    assert sweep(problem.Pays) == 3
    problem.PRIZE = 1
    assert sweep(problem.Pays) == 1
    for count, change in enumerate(CHANGES, 1):
        exec(change, {"m": problem})
        assert sweep(problem.Pays) == 2**count, change
    assert sweep("changing:Pays") == 2 ** len(CHANGES)
    assert len(musik.load_trials(tmp_path / "out")) == 2 + len(CHANGES)


def test_a_notebooks_own_class_follows_its_constants(tmp_path, sweep):
    cell = {"__name__": "__main__"}
    exec(textwrap.dedent(PROBLEM), cell)
    returns = [sweep(cell["Pays"]), sweep(cell["Pays"])]
    cell["PRIZE"] = 2
    returns.append(sweep(cell["Pays"]))
    cell["Pays"].PRIZE = 3
    assert [*returns, sweep(cell["Pays"])] == [1, 1, 2, 6]
    assert len(musik.load_trials(tmp_path / "out")) == 3


@pytest.mark.system
def test_a_change_to_one_of_gymnasiums_problems_counts(sweep, monkeypatch):
    lake = {"env": "FrozenLake-v1", "episodes": 200, "env_args": {"is_slippery": False}}
    assert sweep(**lake) == 0
    with monkeypatch.context() as patch:
        patch.setitem(frozen_lake.MAPS, "4x4", ["SG", "FF"])
        assert sweep(**lake) == 1
    monkeypatch.setitem(gymnasium.spec("FrozenLake-v1").kwargs, "desc", ["SF", "GF"])
    assert sweep(**lake) == 1


@pytest.mark.ray
@pytest.mark.system
def test_changed_constants_reach_rays_workers_for_one_sweep_only(tmp_path, problem, drivers):
    script = """
        import changing, musik
        from gymnasium.envs.toy_text import frozen_lake

        changing.PRIZE, changing.Pays.PRIZE = 2, 3
        options = dict(horizons=1, episodes=200, seeds=1, out="out", cpus=1)
        lake = dict(env="FrozenLake-v1", env_args={"is_slippery": False})
        rows = [musik.run_sweep(env=changing.Pays, **options)]
        usual, frozen_lake.MAPS["4x4"] = frozen_lake.MAPS["4x4"], ["SGFF"] + ["FFFF"] * 3
        rows.append(musik.run_sweep(**lake, **options))
        frozen_lake.MAPS["4x4"] = usual
        rows.append(musik.run_sweep(**lake, **options))
        print("returns", [row["mean_return"].item() for row in rows])
    """
    (tmp_path / "notebook.py").write_text(textwrap.dedent(script))
    assert "returns [6.0, 1.0, 0.0]" in drivers.start("notebook.py").finish(0)


def test_a_copied_file_counts_once(cli, tmp_path):
    cli("sweep --backend local --horizons 2 --episodes 200 --seeds 1,2 --out out")
    readers = musik.load_trials, musik.load_layers, musik.load_curves
    before, status = [len(read("out")) for read in readers], cli("status out").out
    for file in list((tmp_path / "out").glob("*/musik*.parquet")):
        for name in (f"{file.stem} (1)", f"Copy of {file.stem}"):
            shutil.copy(file, file.with_stem(name))
    assert [len(read("out")) for read in readers] == before
    assert cli("status out").out == status
    next((tmp_path / "out" / "trials").glob("musik*[!)].parquet")).unlink()
    assert len(musik.load_trials("out")) == 2


def test_no_unfinished_file_ends_in_parquet(tmp_path):
    with atomic(tmp_path / "trial.parquet") as file:
        file.write(b"half")
        assert [path.suffix for path in tmp_path.iterdir()] == [".tmp"]
    assert [path.name for path in tmp_path.iterdir()] == ["trial.parquet"]

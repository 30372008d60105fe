"""Publishing the suite's trials, and drawing its spec and the docs' tables from them."""

import importlib.util
import shutil
from pathlib import Path

import pytest
from support import ROOT

import musik

SEARCH = """
algorithms = ["ppo"]
seeds = "101-102"
set = { n_envs = 4, ppo = { n_steps = 8, batch_size = 32, learning_rate = [0, 0.01] } }
[[case]]
name = "cue"
env = "habits:Cue"
horizons = 2
episodes = 32
target_return = 2
[[case]]
name = "lock"
env = "comblock"
horizons = 2
episodes = 32
"""


@pytest.fixture
def suite():
    spec = importlib.util.spec_from_file_location("suite", ROOT / "analysis" / "suite.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def test_the_spec_and_the_docs_are_what_the_committed_trials_give(suite):
    assert (suite.SWEEPS / "suite.toml").read_text() == suite.suite_spec()
    assert suite.PAGE.read_text() == suite.page()


@pytest.mark.slow
def test_a_cell_is_published_whole_and_only_after_its_search(suite, cli, capsys):
    suite.RESULTS = Path(shutil.copytree(suite.RESULTS, "results"))
    suite.SWEEPS = Path(shutil.copytree(suite.SWEEPS, "sweeps"))
    suite.PAGE, suite.SEEDS = Path(shutil.copy(suite.PAGE, "page.md")), "1-2"
    Path("sweeps/suite-search.toml").write_text(SEARCH)
    kept = suite.soundness()

    def publish(name, **flags):
        musik.run_sweep(f"sweeps/{name}.toml", only="cue", backend="local", out="out", **flags)
        suite.update(Path("out"))
        return capsys.readouterr().out

    assert "cue, ppo is left out, as it lacks 2 of 4" in publish("suite-search", seeds=101)
    assert "as its search is not published" in publish("suite", algorithms="ppo")
    assert "**Not measured yet:** `cue`, `cue-x10`, `lock`" in suite.PAGE.read_text()
    publish("suite-search")
    assert suite.chosen("cue", "ppo") == {"learning_rate": 0.01}
    assert suite.published("suite", "cue", "ppo").empty  # Those had another learning rate.
    for _ in range(2):
        publish("suite", algorithms="ppo")
    assert "| `cue` | 2 | 32 | not measured | 2.00, 2/2 |" in suite.PAGE.read_text()
    assert suite.soundness() == kept

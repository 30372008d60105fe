"""A saved policy acts as it was judged, and only one's own folders run code unasked."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import ROOT

import musik

RUN = "run --horizon 1 --episodes 60 --out out"
BOTH = np.arange(2)


@pytest.fixture
def mine(cli):
    shutil.copy(ROOT / "tests" / "shifting.py", "mine.py")
    return Path("mine.py")


def edit_saved(change):
    (file,) = Path("out/policies").glob("*.npz")
    arrays = dict(np.load(file))
    change(tree := json.loads(arrays["tree"].tobytes()))
    np.savez(file, **arrays | {"tree": np.frombuffer(json.dumps(tree).encode(), np.uint8)})


def test_a_policy_acts_as_judged_after_its_source_is_edited_or_deleted(cli, mine):
    cli(f"{RUN} --env mine:Paid --algorithm mine:second")
    mine.write_text(mine.read_text().replace("argmax", "argmin"))
    assert list(musik.load_policy("out").act(BOTH, 0)) == [1, 1]
    assert "return 1" in cli("show out").out
    mine.unlink()
    assert "return 1" in cli("show out").out
    (kept,) = Path("out/snapshots").rglob("mine.py")
    kept.write_text(kept.read_text().replace("argmax", "argmin"))
    with pytest.raises(musik.InputError, match=r"mine\.py has changed"):
        musik.load_policy("out", trust=True)


def test_a_policy_that_reads_a_file_names_it_once_that_has_changed(cli):
    Path("choice.txt").write_text("1")
    cli(f"{RUN} --env shifting:Paid --algorithm shifting:acts_by_a_file")
    assert list(musik.load_policy("out").act(BOTH, 0)) == [1, 1]
    Path("choice.txt").write_text("0")
    with pytest.raises(musik.InputError, match=r"choice\.txt, which has changed"):
        musik.load_policy("out")


def test_a_policy_that_lives_in_its_module_fails_by_name_and_a_cache_does_not(cli):
    failed = cli(f"{RUN} --env shifting:Guess --algorithm shifting:trains_its_module")
    assert (failed.status, "depends on TRAINED" in failed.out) == (1, True)
    assert (
        "mean return 1,"
        in cli(f"{RUN} --env shifting:Guess --algorithm shifting:fills_a_cache").out
    )


@pytest.mark.slow_except("os:")
@pytest.mark.parametrize("env", ["os:makedirs", "trap:", "trap:1"])
def test_an_edited_folder_names_no_environment_without_trust(cli, env):
    cli(f"{RUN} --env shifting:Paid")
    commands = "show out", "run --cover out --episodes 50"
    assert [cli(command).status for command in commands] == [0, 0]
    Path("trap.py").write_text("open('made', 'w')")

    def rename(tree):
        saved = tree["root"]["dict"]
        config = json.loads(saved["config"]) | {"env": env, "env_args": {"name": "made"}}
        saved["config"] = json.dumps(config)

    edit_saved(rename)
    for command in commands:
        refused = cli(command)
        assert (refused.status, "--trust" in refused.err) == (2, True)
    assert len(musik.load_policy("out").act(BOTH, 0)) == 2  # It runs none of that.
    assert not Path("made").exists()
    cli("run --cover out --episodes 50 --trust")
    assert Path("made").exists()


def test_someone_elses_folder_runs_code_only_with_trust(cli, mine, monkeypatch):
    mine.write_text(mine.read_text() + "\nopen('ran', 'w')\n")
    cli(f"{RUN} --env mine:Paid --algorithm mine:second")
    cli("run --horizon 2 --episodes 200 --out plain")
    monkeypatch.setenv("XDG_DATA_HOME", str(Path("colleague").absolute()))
    Path("ran").unlink()
    with pytest.raises(musik.InputError, match="trust=True"):
        musik.load_policy("out")
    assert [cli(f"{x} out").status for x in ("show", "report", "status")] == [2, 0, 0]
    assert "--trust" in cli("rerun out --out again").err
    assert not Path("ran").exists()
    assert cli("rerun plain --out plain-again").status == 0
    assert musik.load_cover("plain")
    assert list(musik.load_policy("out", trust=True).act(BOTH, 0)) == [1, 1]
    assert cli("show out --trust").status == cli("rerun out --out again --trust").status == 0

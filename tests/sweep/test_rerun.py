"""A folder that is moved, and whose source is gone, gives the same rows again."""

import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import shifting
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, assert_same_results

import musik
from musik.sweep.repeating.keeping import decoded, encoded

SWEEP = "sweep --backend local --horizons 1 --episodes 20 --out out"


@pytest.fixture
def mail(cli, tmp_path, monkeypatch):
    """Works in a project's folder, until it is called to leave only the results."""
    (project := tmp_path / "project").mkdir()
    shutil.copy(ROOT / "tests" / "shifting.py", project / "mine.py")
    monkeypatch.chdir(project)

    def send():
        monkeypatch.chdir(tmp_path)
        shutil.move(project / "out", "mailed")
        shutil.move(project, "attic")

    return send


@pytest.mark.system
def test_every_sweep_of_a_mailed_folder_gives_the_same_rows(cli, mail, monkeypatch):
    for wage in "15":
        monkeypatch.setenv("WAGE", wage)
        cli(f"{SWEEP} --env mine:Reading --env-arg place=variable --seeds 1,2")
    Path("mine.py").write_text(Path("mine.py").read_text().replace("argmax", "argmin"))
    cli(f"{SWEEP} --env mine:Guess --algorithms mine:draws --seeds 1,2")
    cli("run --horizon 2 --episodes 200 --reward-free --out out")
    cli("run --cover out --episodes 100 --out out")
    monkeypatch.delenv("WAGE")
    mail()
    result = cli("rerun mailed --out again")
    assert (result.status, result.out) == (0, "8 rows are the same, and 0 differ\n"), result.err
    assert_same_results("mailed", "again")


@pytest.mark.slow
def test_it_asks_for_data_and_says_which_rows_differ(cli, mail):
    shifting.set_pay(1)
    cli(f"{SWEEP} --env mine:Reading --env-arg place=level --algorithms mine:second --seeds 1,2")
    mail()
    asked = cli("rerun mailed --out again")
    assert (asked.status, "level-2.txt. Give each file" in asked.err) == (2, True)
    assert not Path("again").exists()
    assert cli("rerun mailed --out again --data attic").status == 0
    Path("attic/level-2.txt").write_text("5")
    result = cli("rerun mailed --out other --data attic")
    assert "level-2.txt is not as it was" in result.err
    assert "mean_return was 1.0, and is 5.0" in result.out
    assert (result.status, result.out.splitlines()[-1]) == (1, "1 rows are the same, and 1 differ")


def test_a_notebooks_class_and_arguments_come_back_and_a_secret_is_asked_for(cli, mail):
    cell = {"__name__": "__main__"}
    exec(Path("mine.py").read_text(), cell)
    args = {"api_key": "made-up-1", "shape": (2, 3), "weights": np.arange(2000.0)}
    musik.run_trial(1, 20, env=cell["Keyed"], env_args=args, out="out")
    mail()
    assert not [f for f in Path("mailed").rglob("*.*") if b"made-up" in f.read_bytes()]
    assert "--env-arg api_key=VALUE" in cli("rerun mailed --out again").err
    assert cli("rerun mailed --out again --env-arg api_key=made-up-1").status == 0
    assert_same_results("mailed", "again")
    assert cli("rerun mailed --out other --env-arg api_key=made-up-2").status == 0


def test_a_key_in_the_source_is_not_kept_and_is_asked_for(cli, mail):
    spelled = "\nAPI_KEY = 'made-up-1'\ndef make(): return Keyed(API_KEY)\n"
    Path("mine.py").write_text(Path("mine.py").read_text() + spelled)
    cli("run --horizon 1 --episodes 20 --env mine:make --out out")
    assert cli("rerun out --out here").status == 0
    shutil.rmtree("here")
    mail()
    assert not [f for f in Path("mailed").rglob("*.*") if b"made-up" in f.read_bytes()]
    assert "--env-arg API_KEY=VALUE" in cli("rerun mailed --out again").err
    assert cli("rerun mailed --out again --env-arg API_KEY=made-up-1").status == 0


def test_an_object_that_holds_a_secret_is_not_kept(cli):
    import functools

    musik.run_trial(1, 20, env=functools.partial(shifting.Keyed, api_key="made-up-1"), out="out")
    assert not [f for f in Path("out").rglob("*.*") if b"made-up" in f.read_bytes()]
    assert "held a secret" in cli("rerun out --out again").err


def test_a_folder_of_an_earlier_release_says_what_it_lacks(cli):
    zipfile.ZipFile(ROOT / "tests" / "stored" / "format-3.zip").extractall("old")
    result = cli("rerun", next(Path("old").rglob("store.json")).parent, "--out", "again")
    assert (result.status, "lacks snapshots/" in result.err) == (2, True)


PLAIN = st.none() | st.booleans() | st.integers() | st.text(max_size=3)
KEYS = st.sampled_from(["a", "$tuple", "$dict", 1])


@given(
    st.recursive(
        PLAIN, lambda x: st.lists(x) | st.tuples(x, x) | st.dictionaries(KEYS, x), max_leaves=6
    )
)
def test_a_spec_comes_back_from_its_json(value):
    import json

    assert decoded(json.loads(json.dumps(encoded(value)))) == value

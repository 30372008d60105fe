"""In a results folder, MusIK replaces or deletes only what it wrote."""

import json
import os
from pathlib import Path

import pandas as pd
import pytest

import musik
from musik.store import checkpoints
from musik.store.folder import Store

AGENT = "--env keyholders:Keyed --episodes 10 --out out"
RUN = f"run --horizon 1 --algorithm keyholders:careless {AGENT}"
SWEEP = f"sweep --backend local --horizons 1 --seeds 1 --algorithms keyholders:careless {AGENT}"


def put(name, content='{"mine": 1}'):
    (file := Path("out", name)).parent.mkdir(parents=True, exist_ok=True)
    file.write_text(content)
    return file


def everything(folder="out"):
    return {file: file.read_bytes() for file in Path(folder).rglob("*") if file.is_file()}


@pytest.mark.parametrize(
    ("name", "content"),
    [
        *((name, '{"mine": 1}') for name in ("plan.json", "run.json", "progress.json")),
        *((name, "mine") for name in (".lock", ".lease", "store.json", "errors", "policies")),
        ("store.json", '{"mine": 1}'),
        ("plan.json", '{"trials": ["pilot", "main"]}'),
        ("plan.json", '{"trials": 3}'),
        ("run.json", '{"trial_id": 7}'),
        ("trials/mine.parquet", "mine"),
    ],
)
def test_a_file_in_the_way_is_named_and_nothing_changes(cli, name, content):
    file = put(name, content)
    result = cli(RUN)
    assert result.status == 2 and str(file) in result.err
    assert everything() == {file: content.encode()}


@pytest.mark.slow_except("parquet")
@pytest.mark.parametrize("name", ["plan.json", ".lock", "trials/mine.parquet", "run.json"])
def test_the_same_holds_in_a_folder_that_has_results(cli, name):
    cli(RUN)
    file = put(name)
    before = everything()
    assert cli("status out").status == 0
    result = cli(f"{RUN} --seed 2")
    assert result.status == 2 and str(file) in result.err and everything() == before


def test_files_that_are_not_in_the_way_stay(cli, no_figures):
    key = json.loads(cli(f"{RUN} --json").out)["trial_id"]
    Path(f"out/trials/{key}.parquet").unlink()
    pd.DataFrame({"mine": [1]}).to_parquet("out/trials/mine.parquet")
    names = [".partial-draft", "sub/.partial-1-a.tmp", "trials/.partial-notes", "trials/notes.txt"]
    names += [f"{folder}/{key}/notes.txt" for folder in ("checkpoints", "tensorboard")]
    names += ["errors/check.txt", "output/mine.txt", "policies/mine.npz", "run.json"]
    files = [*map(put, names), Path("out/trials/mine.parquet")]
    before = {file: file.read_bytes() for file in files}
    leftover = put(f"checkpoints/{key}/.partial-1-00000000.npz.tmp")
    assert cli(f"{SWEEP} --env-arg refuses=true").status == 2
    assert cli(f"{SWEEP} --tensorboard").status == cli("report out").status == 0
    assert before.items() <= everything().items() and not leftover.exists()
    assert len(musik.load_trials("out")) == 1


def test_a_link_is_neither_replaced_nor_written_through(cli):
    key = json.loads(cli(f"{RUN} --json").out)["trial_id"]
    Path("mine").write_text("mine")
    Path(f"out/trials/{key}.parquet").unlink()
    for name in (f"output/{key}.txt", f"errors/{key}.txt", f"policies/{key}.npz"):
        put(name).unlink()
        Path("out", name).symlink_to(Path("mine").absolute())
    result = cli(RUN)
    assert result.status == 2 and f"policies/{key}.npz" in result.err
    assert cli(SWEEP).status == 0 and Path("mine").read_text() == "mine"
    assert sum(file.is_symlink() for file in Path("out").rglob("*")) == 3


def test_a_trials_checkpoints_go_once_it_is_stored():
    with Store("out").writing() as store:
        checkpoints.save(store, "a", b"")
        checkpoints.discard(store, "a")
    assert not list(Path("out/checkpoints").iterdir())


def test_a_failed_run_does_not_pass_for_the_one_before(cli):
    assert (cli(RUN).status, cli(f"{RUN} --set fails=true").status) == (0, 1)
    with pytest.raises(musik.InputError, match="failed, so it has no policy"):
        musik.load_policy("out")


@pytest.mark.slow_except("damaged-run")
@pytest.mark.parametrize("command", [RUN, f"{SWEEP} --save-policies"], ids=["run", "sweep"])
@pytest.mark.parametrize("fault", ["damaged", "missing"])
def test_a_lost_policy_is_flagged_and_made_again(cli, command, fault):
    cli(command)
    (file,) = Path("out/policies").iterdir()
    os.truncate(file, 200) if fault == "damaged" else file.unlink()
    assert f"{file} is {fault}" in cli("status out").out
    assert cli(command).status == 0 and musik.load_policy("out").horizon == 1
    assert str(file) not in cli("status out").out

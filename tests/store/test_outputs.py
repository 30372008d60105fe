"""``report``, ``show`` and ``figure`` replace only what MusIK wrote."""

import os
import shutil
from pathlib import Path

import pytest
from support import ROOT, returns_store

import musik
from musik.analysis.report import write
from musik.store import outputs

FIRST, SECOND = {"a.csv": b"1", "b.csv": b"2"}, {"a.csv": b"3", "b.csv": b"4"}


def everything(folder="."):
    return {f: f.is_file() and f.read_bytes() for f in Path(folder).rglob("*")}


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr(write, "_images", lambda *_: ({}, []))
    monkeypatch.setattr(write, "page", lambda *_: b"page")


@pytest.mark.parametrize("name", ["b.csv", outputs.LEDGER])
@pytest.mark.parametrize("kind", ["edited", "folder", "link", "broken link", "pipe"])
def test_whatever_is_in_the_way_is_named_and_nothing_changes(name, kind):
    outputs.write(out := Path("out"), FIRST)
    (path := out / name).rename("moved")
    {
        "edited": lambda: path.write_text("mine"),
        "folder": path.mkdir,
        "link": lambda: path.symlink_to("../moved"),
        "broken link": lambda: path.symlink_to("../nowhere"),
        "pipe": lambda: os.mkfifo(path),
    }[kind]()
    before = everything()
    with pytest.raises(musik.InputError, match=name):
        outputs.write(out, SECOND)
    assert everything() == before


def test_a_copy_is_replaced_and_only_our_outdated_files_go():
    outputs.write(Path("out"), FIRST | {"c.csv": b"5"})
    copy = Path(shutil.copytree("out", "copy", copy_function=shutil.copy))
    (copy / "c.csv").write_text("mine")
    outputs.write(copy, {"a.csv": b"3"}, outdated=["b.csv", "c.csv"])
    assert {f.name: f.read_text() for f in copy.glob("*.csv")} == {"a.csv": "3", "c.csv": "mine"}


def test_a_command_that_was_stopped_half_way_is_in_nobodys_way(monkeypatch):
    outputs.write(out := Path("out"), FIRST)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        whole = outputs.atomic
        patch.setattr(outputs, "atomic", lambda f: whole(f) if f.name == "a.csv" else 1 / 0)
        outputs.write(out, SECOND)
    with (out / outputs.LEDGER).open("ab") as ledger:
        ledger.write(b"\n03fa")
    for content in (b"6", b"7"):
        outputs.write(out, dict.fromkeys(FIRST, content))
    assert [f.read_text() for f in out.glob("*.csv")] == ["7", "7"]


@pytest.mark.parametrize("out", ["out", "paper"])
def test_a_report_keeps_a_users_files_and_replaces_its_own(cli, quick, out):
    returns_store("out", methods=1, envs=1, seeds=2)
    Path(out).mkdir(exist_ok=True)
    for name in ("tables.tex", "aggregate.csv"):
        Path(out, name).write_text("mine")
    before, refused = everything(), cli("report out --out", out)
    assert refused.status == 2 and "tables.tex" in refused.err and everything() == before
    Path(out, "tables.tex").unlink()
    assert cli("report out --out", out).status == 0
    assert cli("report out --target-return 0.5 --out", out).status == 0
    assert "Episodes to" in Path(out, "tables.tex").read_text()
    assert Path(out, "aggregate.csv").read_text() == "mine"


def test_figure_is_refused_before_it_runs_anything(cli):
    Path("out").mkdir()
    shutil.copy(ROOT / "analysis" / "horizon-scaling.png", "out/comparison.png")
    before, refused = everything(), cli("figure --rerun tuned --backend local --out out")
    assert refused.status == 2 and "comparison.png" in refused.err and everything() == before


def test_show_keeps_a_users_gif(cli):
    shutil.unpack_archive(ROOT / "tests" / "stored" / "format-3.zip", "out")
    Path("out/policy.gif").write_bytes(b"GIF89a mine;")
    before, refused = everything(), cli("show out")
    assert refused.status == 2 and "policy.gif" in refused.err and everything() == before


@pytest.fixture
def earlier(cli, quick):
    """A results folder with a report in the forms of release 0.3."""
    returns_store("out", methods=1, envs=1, seeds=2)
    for name, text in {
        "aggregate.csv": "method,problems,runs,iqm,low,high\na,2,2,1,,\n",
        "tables.tex": "% From musik report. Compile it as it is\n1 & 2\n\\musikend\n",
        "report.html": "<!DOCTYPE html>Written by <code>musik report</code>, MusIK 0.3.0</html>",
    }.items():
        Path("out", name).write_text(text)
        os.utime(Path("out", name), (0, 0))
    return Path("out")


def test_an_earlier_releases_report_is_replaced(cli, earlier):
    assert cli("report out").status == 0
    assert "1 & 2" not in (earlier / "tables.tex").read_text()
    assert not (earlier / "aggregate.csv").exists()


@pytest.mark.parametrize("change", ["edited", "replaced by an old file", "alone in a paper"])
def test_but_not_what_a_user_made_of_it(cli, earlier, change):
    tex = earlier / "tables.tex"
    if change == "edited":
        tex.write_text(tex.read_text().replace("1 & 2", "1 & 3"))
    elif change == "alone in a paper":
        Path("paper").mkdir()
        tex = tex.rename("paper/tables.tex")
    else:
        tex.write_text("mine")
        os.utime(tex, (0, 0))
    before, refused = everything(), cli("report out --out", tex.parent)
    assert refused.status == 2 and "tables.tex" in refused.err and everything() == before

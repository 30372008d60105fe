"""What a trial's code warns of and prints."""

import errno
import os
import sys
from pathlib import Path

import pytest
from clusters import TINY

from musik.backends.output import TRIAL_BYTES, Notice
from musik.sweep.watching import listener

TALKER = """
import ctypes, os, sys, warnings
from musik.envs import CombLock

class Lock(CombLock):
    def reset(self, **options):
        if options["seed"] > 12:  # Not in the driver's check.
            print(f"größe of seed {self.number}")
            print("to stderr", file=sys.stderr)
            if "ray" in sys.modules and sys.modules["ray"].is_initialized():
                ctypes.CDLL(None).printf(b"from C\\n")
                warnings.warn("the ice is thin")
            if os.path.exists(f"flood-{self.number}"):
                print("x" * 2**21)
            if os.path.exists(crash := f"crash-{self.number}"):
                os.remove(crash)
                os.write(2, b"last words\\n")
                os._exit(1)
        return super().reset(**options)

def lock(num_envs, horizon, seed):
    env = Lock(num_envs, horizon, seed)
    env.number = seed
    return env

def learn(lab):
    return act, lab.fit(fit)

def act(weights, observations, layer, rng):
    return rng.integers(2, size=len(observations))

def fit(rng, device):
    import torch
    torch.use_deterministic_algorithms(True, warn_only=True)
    torch.zeros(2).put_(torch.tensor([0]), torch.ones(1))
    print("from a trainer")
    return {}
"""


@pytest.fixture
def talker(cli, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delitem(sys.modules, "talker", raising=False)
    Path("talker.py").write_text(TALKER)
    return f"{TINY} --env talker:lock"


def printed(seed):
    (file,) = Path("out/output").glob(f"*-s{seed}-*.txt")
    return file.read_text()


@pytest.mark.system
@pytest.mark.ray
def test_workers_warn_once_with_their_trial_and_their_output_is_kept(site, drivers, talker):
    site.add(num_cpus=1)
    for switch in ("flood-2", "crash-3"):
        Path(switch).touch()
    line = f"{talker} --seeds 1-3 --algorithms talker:learn --out out"
    lines = site.start(drivers, line).finish(0).splitlines()
    for text in ("UserWarning: the ice is thin", "does not have a deterministic implementation"):
        (line,) = [line for line in lines if text in line]
        assert line.startswith("warning: talker_learn-tuned-h3-n600-s")
        assert "talker.py, line " in line
    assert sum(line.endswith("out/output") for line in lines) == 1
    assert not any("größe" in line for line in lines)
    assert set(printed(1).splitlines()) == {
        "größe of seed 1",
        "to stderr",
        "from C",
        "from a trainer",
    }
    assert printed(2).endswith("x\n[cut: MusIK keeps 1 MiB of a trial's output]\n")
    assert len(printed(2)) < TRIAL_BYTES + 100
    assert "last words" in printed(3)


@pytest.mark.system
def test_the_local_backend_shows_the_output_and_keeps_it(cli, talker):
    assert "größe of seed 2" in cli(f"{talker} --backend local --out out").err
    assert set(printed(2).splitlines()) == {"größe of seed 2", "to stderr"}
    once = printed(2)
    next(Path("out/trials").glob("*-s2-*")).unlink()
    cli(f"{talker} --backend local --out out")
    assert printed(2) == once


def test_a_quiet_sweep_leaves_no_output(cli):
    assert cli(f"{TINY} --backend local --out out").status == 0
    assert not Path("out/output").exists()


def test_the_folders_output_has_a_limit_over_all_its_runs(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(listener, "FOLDER_BYTES", 25)
    for keys in ("a", "bcde"):
        driver = listener.OutputListener(tmp_path, shown=True)
        for key in keys:
            driver.printed(key, b"0123456789")
    assert sorted(file.stem for file in tmp_path.glob("output/*")) == ["a", "b"]
    assert caplog.text.count("no more of what trials print is kept") == 1


def test_output_that_cannot_be_written_fails_no_trial(cli, talker):
    Path("out").mkdir()
    Path("out/output").write_text("mine")
    result = cli(f"{talker} --backend local --out out")
    assert result.status == 0
    assert result.err.count(os.strerror(errno.EEXIST)) == 1
    assert Path("out/output").read_text() == "mine"


def test_without_a_folder_a_workers_output_goes_to_stderr(capsys):
    listener.OutputListener(None, shown=False).printed("a", "größe\n".encode())
    assert capsys.readouterr() == ("", "größe\n")


def test_a_warning_whose_text_keeps_changing_is_given_a_few_times(caplog):
    driver = listener.OutputListener(None, shown=False)
    for step in range(1000):
        driver.warned("a", Notice(f"step {step} was slow", "env.py, line 1"))
    driver.warned("b", Notice("something else", "env.py, line 2"))
    assert len(caplog.records) == 6

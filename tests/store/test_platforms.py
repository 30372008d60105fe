"""Stand-ins for a file system without flock, and for Windows."""

import errno
import fcntl
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from support import assert_same_results

import musik
from musik.store import lock
from musik.store.folder import Store

SWEEP = "sweep --backend local --horizons 3 --seeds 1 --episodes 300"
CRAYS_ENOTSUPP = 524
HOLDER = """
import errno, fcntl, pathlib, signal, socket, sys
def flock(*_):
    raise OSError(errno.ENOSYS, "Function not implemented")
fcntl.flock = flock
if sys.argv[1] == "another host":
    socket.gethostname = lambda: "elsewhere"
from musik.store import lock
lock._LEASE_SECONDS = 2.0
with lock.held(pathlib.Path("out")):
    print("held", flush=True)
    signal.pause()
"""


def without_flock(monkeypatch, code):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)


@pytest.fixture(autouse=True)
def short_leases(monkeypatch):
    monkeypatch.setattr(lock, "_LEASE_SECONDS", 2.0)
    monkeypatch.setattr(lock, "_GLANCE_SECONDS", 0.1)


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, CRAYS_ENOTSUPP])
def test_without_flock_one_driver_runs_and_a_second_is_kept_out(cli, monkeypatch, code):
    cli(f"{SWEEP} --out out")  # It leaves the file of a flock behind.
    without_flock(monkeypatch, code)
    assert cli(f"{SWEEP} --seeds 2 --out out").status == 0
    assert "finished" in cli("status out").out
    with Store("out").writing():
        assert "running" in cli("status out").out
        result = cli(f"{SWEEP} --out out")
    assert result.status == 2
    assert "another musik driver" in result.err
    assert not list(Path("out").glob(".lease*"))


@pytest.mark.parametrize(
    ("where", "flock"), [("this host", False), ("another host", False), ("another host", True)]
)
@pytest.mark.system
def test_a_killed_drivers_lease_is_taken_over(cli, monkeypatch, where, flock):
    cli(f"{SWEEP} --out out")
    if not flock:
        without_flock(monkeypatch, errno.ENOSYS)
    with subprocess.Popen([sys.executable, "-c", HOLDER, where], stdout=subprocess.PIPE) as holder:
        try:
            assert holder.stdout.readline() == b"held\n"
            assert "another musik driver" in cli(f"{SWEEP} --seeds 2 --out out").err
        finally:
            holder.kill()
    assert Path("out/.lease").exists()
    result = cli(f"{SWEEP} --seeds 2 --out out")
    assert result.status == 0
    assert ("a silent driver's lock" in result.err) == (where == "another host")
    assert len(musik.load_trials("out")) == 2


def test_status_does_not_take_an_old_lease_for_a_driver(cli):
    cli(f"{SWEEP} --out out")
    Path("out/.lease").touch()
    os.utime("out/.lease", (time.time() - 60,) * 2)
    assert "finished" in cli("status out").out


@pytest.mark.parametrize("flags", ["", "--address 127.0.0.1:9"])
def test_ray_is_refused_on_windows_before_anything_is_made(cli, monkeypatch, flags):
    from musik.backends.ray import start

    cli(f"{SWEEP} --dry-run")  # Libraries ask for the platform as they are imported.
    monkeypatch.setattr(sys, "platform", "win32")
    for way in ("_embedded", "_joined"):
        monkeypatch.setattr(start, way, lambda *_: pytest.fail("Ray was started"))
    result = cli(f"{SWEEP.replace('local', 'ray')} {flags} --out out")
    assert result.status == 2
    assert re.search("Windows.*WSL.*--backend local", result.err)
    assert not Path("out").exists()


@pytest.mark.system
def test_without_a_timer_signal_an_environment_runs_and_the_time_limit_holds(cli, monkeypatch):
    line = f"{SWEEP} --env worlds:faulty --env-arg switches=."
    cli(f"{line} --out clean")
    for name in ("SIGALRM", "setitimer", "ITIMER_REAL"):
        monkeypatch.delattr(signal, name)
    assert cli(f"{line} --time-limit 100 --out out").status == 0
    assert_same_results("out", "clean")
    Path("slow").touch()
    assert "passed the time limit of 0.1 s" in cli(f"{line} --time-limit 0.1 --out late").err

import os
import re
import signal
import sys
from typing import NamedTuple

import inprocess
import pytest
from clusters import running_head
from hypothesis import HealthCheck, settings
from support import Drivers

from musik.backends.ray.start import LOOPBACK, QUIET
from musik.cli import main

os.environ.update(QUIET | LOOPBACK)  # Before any test imports Ray.
# nohup ignores SIGHUP, and a shell's `&` SIGINT. Commands would inherit that, but not a handler.
for number in (signal.SIGHUP, signal.SIGINT):
    if signal.getsignal(number) == signal.SIG_IGN:
        signal.signal(number, lambda *_: None)
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")


def pytest_configure(config):
    """Hide any GPU before CUDA first looks, so that tests give the same numbers beside one."""
    if not re.search(r"(?<!not )\bgpu\b", config.option.markexpr):
        os.environ["CUDA_VISIBLE_DEVICES"] = ""


@pytest.hookimpl(tryfirst=True)  # Before -m chooses.
def pytest_collection_modifyitems(items):
    for item in items:
        quick = item.get_closest_marker("slow_except")
        if quick and not any(text in item.callspec.id for text in quick.args):
            item.add_marker(pytest.mark.slow)


class Result(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture(autouse=True, scope="session")
def own_key(tmp_path_factory):
    """What the tests sign, they sign with a key of their own."""
    os.environ["XDG_DATA_HOME"] = str(tmp_path_factory.mktemp("data"))


@pytest.fixture(autouse=True)
def away_from_the_checkout(tmp_path_factory, monkeypatch):
    """Not in ``tmp_path``: the tests of cluster files end every process that works there."""
    monkeypatch.chdir(tmp_path_factory.mktemp("cwd"))


@pytest.fixture(autouse=True)
def own_modules(tmp_path_factory):
    """What a test imports from its folders is forgotten, since the next may reuse a name."""
    known, path, folders = set(sys.modules), list(sys.path), str(tmp_path_factory.getbasetemp())
    yield
    sys.path[:] = [entry for entry in sys.path if entry in path or not entry.startswith(folders)]
    for name in set(sys.modules) - known:
        if str(getattr(sys.modules[name], "__dict__", {}).get("__file__")).startswith(folders):
            del sys.modules[name]


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """The command, run in this process from an empty folder. Further words stay whole."""
    monkeypatch.chdir(tmp_path)

    def run(line, *words):
        try:
            status = main([*line.split(), *map(str, words)])
        except SystemExit as stop:
            status = stop.code
        return Result(status, *capsys.readouterr())

    return run


@pytest.fixture
def in_process(monkeypatch):
    """The local backend runs trials in this process, where a test's patches reach them."""
    monkeypatch.setattr("musik.sweep.driver.local_backend", inprocess.backend)


@pytest.fixture
def no_figures(monkeypatch):
    """Reports have their tables and their page. Drawing is most of a report's time."""
    monkeypatch.setattr("musik.analysis.report.write._images", lambda *_: ({}, []))


@pytest.fixture
def drivers(tmp_path):
    started = Drivers(tmp_path)
    yield started
    started.end()


@pytest.fixture(scope="module")
def head():
    with running_head() as started:
        yield started


@pytest.fixture
def site(head):
    """The module's cluster. The nodes that a test adds are gone before the next begins."""
    yield head
    head.clear()

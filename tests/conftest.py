import os
import signal
from typing import NamedTuple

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


class Result(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    """Each test runs in one, so that none writes into the checkout."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli(capsys):
    """The command, run in this process. Further words stay whole."""

    def run(line, *words):
        try:
            status = main([*line.split(), *map(str, words)])
        except SystemExit as stop:
            status = stop.code
        return Result(status, *capsys.readouterr())

    return run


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

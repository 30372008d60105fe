"""A process that clears away an embedded Ray, even if its driver is killed outright.

Ray's own reaper ends the daemons, but two agents then spend a minute trying to report that, and
the temporary folder stays. This file is run as a script, so that it starts without importing MusIK.
"""

import contextlib
import os
import select
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator

import psutil


@contextlib.contextmanager
def janitor(folder: str) -> Iterator[Callable[[], None]]:
    """Watch the Ray that lives in ``folder``. Call the result once that Ray has started."""
    argv = [sys.executable, "-P", __file__, str(os.getpid()), folder]
    with subprocess.Popen(argv, bufsize=0, stdin=subprocess.PIPE, start_new_session=True) as child:

        def tell() -> None:
            assert child.stdin is not None
            with contextlib.suppress(BrokenPipeError):
                child.stdin.write(b".")

        try:
            yield tell
        finally:  # Not by closing the pipe, which a fork of the driver may hold open.
            tell()
            tell()


def _daemons(driver: int, folder: str) -> set[psutil.Process]:
    """The driver's children that were started with ``folder``, and their descendants."""
    found = set()
    with contextlib.suppress(psutil.Error):
        for child in psutil.Process(driver).children():
            with contextlib.suppress(psutil.Error):
                if child.pid != os.getpid() and folder in " ".join(child.cmdline()):
                    found |= {child, *child.children(recursive=True)}
    return found


def _watch(driver: int, folder: str) -> None:
    seen: set[psutil.Process] = set()
    while not select.select([0], [], [], 0.25)[0]:
        seen |= _daemons(driver, folder)
    os.read(0, 1)
    seen |= _daemons(driver, folder)
    os.read(0, 1)
    for process in seen:
        with contextlib.suppress(psutil.Error):  # psutil checks that the id has not been reused.
            process.kill()
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _watch(int(sys.argv[1]), sys.argv[2])

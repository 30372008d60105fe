"""The fork server. It runs none of the user's code, so each child starts from the same state."""

import contextlib
import ctypes
import gc
import importlib
import os
import pickle
import signal
import sys
import tempfile
import time
import warnings
from multiprocessing.connection import Connection, Pipe, wait
from typing import Any, NamedTuple, NoReturn

import psutil
from threadpoolctl import threadpool_limits

from musik import seeding
from musik.backends.isolation import child
from musik.backends.isolation.messages import Kind, receive, send
from musik.usercode.snapshot import CodeSnapshot
from musik.version import package_versions

# One thread for each library, as on every backend, so that sums come out the same.
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
_PARTING_SECONDS = 2.0  # For a child to close its environments and files.
_IDLE_SECONDS = 60.0  # A server that nobody has taken up again then ends.
_CHUNK = 1 << 16
_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36
# These do not change under a running program, so a server that has only them serves later sweeps.
_LASTING = sys.stdlib_module_names | {
    *("musik", "numpy", "scipy", "pandas", "pyarrow", "gymnasium", "torch"),
    *("stable_baselines3", "sb3_contrib", "minigrid", "bsuite", "pygame", "PIL", "matplotlib"),
}
# Any other is loaded for good once children have imported this many, as many as a new server would.
_WORTH_PRELOADING = 800


class Surroundings(NamedTuple):
    """What each child starts with. ``variables`` are all of its environment variables."""

    snapshot: CodeSnapshot
    path: list[str]
    variables: dict[str, str]

    def enter(self) -> None:
        """Make them this process's, short of running any of the user's code."""
        os.environ.clear()
        os.environ.update(self.variables | ONE_THREAD)
        sys.path[:] = self.path
        self.snapshot.prepare()


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, value, 0, 0, 0)


def _end_descendants() -> None:
    """Orphans become a subreaper's children, so this finds those that left their session too."""
    with contextlib.suppress(ChildProcessError):
        while True:
            if not os.waitpid(-1, os.WNOHANG)[0]:
                for process in psutil.Process().children(recursive=True):
                    with contextlib.suppress(psutil.Error):
                        process.kill()
                os.waitpid(-1, 0)


class _Server:
    def __init__(self, caller: Connection) -> None:
        self._caller, self._surroundings = caller, Surroundings(CodeSnapshot(), [], {})
        self._imported: tuple[list[str], dict[str, str]] = [], {}
        self._lasting, self._repeated, self._pid = True, 0, 0
        self._faults = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self._output: list[int] = []  # The pipe that the child prints to, until it is closed.
        self._busy = False  # It is the child's turn to speak, and so the caller is listening.
        signal.signal(signal.SIGCHLD, self._end_group)

    def _end_group(self, *_: object) -> None:
        """Once the child is dead, lest something that it started keep its connection open."""
        with contextlib.suppress(OSError, psutil.Error):
            if self._pid and psutil.Process(self._pid).status() == psutil.STATUS_ZOMBIE:
                os.killpg(self._pid, signal.SIGKILL)

    def _preload(self) -> None:
        """Import what the last child had to, as it did, so that no later one has to."""
        (names, variables), self._imported = self._imported, ([], {})
        names = [name for name in names if name not in sys.modules]
        lasting = [name for name in names if name.partition(".")[0] in _LASTING]
        self._repeated += len(names) - len(lasting)
        if not (names := lasting + names * (self._repeated > _WORTH_PRELOADING)):
            return
        os.environ.update(variables)
        with seeding.seeded(0), warnings.catch_warnings(action="ignore"):
            for name in names:
                if name not in sys.modules:
                    self._lasting &= name.partition(".")[0] in _LASTING
                    with contextlib.suppress(Exception, SystemExit):
                        importlib.import_module(name)
        self._surroundings.enter()
        threadpool_limits(1)

    def _fork(self) -> None:
        self._preload()
        self._child, theirs = Pipe()
        start, end = os.pipe()
        gc.freeze()  # Or the child's first collection would copy every page.
        if not (pid := os.fork()):
            os.setpgid(0, 0)
            _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            self._caller.close()
            self._child.close()
            for number in (1, 2):
                os.dup2(end, number)
            child.main(theirs, self._surroundings.snapshot, self._faults.fileno())
        theirs.close()
        os.close(end)
        os.set_blocking(start, False)
        self._pid, self._output = pid, [start]

    def _pass_on_output(self) -> None:
        for pipe in self._output:
            with contextlib.suppress(BlockingIOError):
                if text := os.read(pipe, _CHUNK):
                    self._answer(Kind.PRINTED, text)
                else:
                    os.close(self._output.pop())

    def _answer(self, kind: Kind, content: bytes) -> None:
        with contextlib.suppress(OSError):  # That the caller has gone shows at the next read.
            send(self._caller, kind, content)

    def _listen(self) -> tuple[Kind, bytes] | None:
        """The child's next message, after what it printed before. None if it has gone."""
        try:
            kind, content = receive(self._child)
        except (EOFError, OSError, ValueError):
            return None
        self._pass_on_output()
        return kind, content

    def _let_it_part(self) -> None:
        with contextlib.suppress(OSError):
            if self._busy:
                os.kill(self._pid, signal.SIGINT)
            send(self._child, Kind.END)
        deadline = time.monotonic() + _PARTING_SECONDS
        while (left := deadline - time.monotonic()) > 0:
            if self._child not in wait([self._child, *self._output], left):
                self._pass_on_output()
            elif (message := self._listen()) is None:
                return
            elif message[0] is Kind.IMPORTED:
                self._imported = pickle.loads(message[1])

    def _reap(self) -> tuple[int, str]:
        """End the child and all that it started. Gives its exit code, and where it crashed."""
        pid, self._pid, self._busy = self._pid, 0, False
        for kill in (os.killpg, os.kill):
            with contextlib.suppress(OSError):
                kill(pid, signal.SIGKILL)
        code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        _end_descendants()
        self._pass_on_output()
        self._child.close()
        while self._output:
            os.close(self._output.pop())
        self._faults.seek(0)
        fault = self._faults.read().decode(errors="replace")
        self._faults.truncate(self._faults.seek(0))
        return code, fault

    def end(self) -> None:
        """End the child, if there is one."""
        if self._pid:
            self._let_it_part()
            self._reap()

    def _obey(self, kind: Kind, content: bytes) -> None:
        if kind is Kind.ADOPT:
            self._surroundings = pickle.loads(content)
            self._surroundings.enter()
            names, variables = self._imported
            known = [name for name in self._surroundings.snapshot.packages if name in _LASTING]
            self._imported = [*known, *names], variables
            self._answer(Kind.RETURN, pickle.dumps((self._lasting, None)))
        elif kind is Kind.END:
            self.end()
            self._answer(Kind.END, b"")
        else:
            if not self._pid:
                self._fork()
            self._busy = True
            with contextlib.suppress(OSError):  # That it has died shows at the next read.
                send(self._child, kind, content)

    def serve(self) -> None:
        """Until the caller goes, or leaves this server unused."""
        while True:
            heard: list[Any] = [self._child, *self._output] if self._busy else []
            patience = None if self._surroundings.variables else _IDLE_SECONDS
            if not (ready := wait([self._caller, *heard], patience)):
                return
            if self._caller in ready:
                self._obey(*receive(self._caller))
            elif self._child not in ready:
                self._pass_on_output()
            elif message := self._listen():
                self._busy = message[0] is Kind.TELL
                self._answer(*message)
            else:
                self._answer(Kind.ENDED, pickle.dumps(self._reap()))


def _detach(caller: Connection) -> None:
    """Hold none of the caller's files, locks and sockets, and hear none of its signals."""
    os.setpgid(0, 0)  # A session of its own would also escape the caller's `nice`.
    for stop in (signal.SIGTTIN, signal.SIGTTOU):  # Or reading the terminal would halt it.
        signal.signal(stop, signal.SIG_IGN)
    nothing = os.open(os.devnull, os.O_RDWR)
    for number in {0, 1, 2, *map(int, os.listdir("/dev/fd"))} - {caller.fileno(), nothing}:
        os.dup2(nothing, number, inheritable=number <= 2)  # The objects that own them live on.
    signal.set_wakeup_fd(-1)
    for stop in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGABRT, signal.SIGSEGV):
        signal.signal(stop, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_SETMASK, [])


def main(caller: Connection) -> NoReturn:
    """Serve, in two processes: whichever is killed, the other ends what the children started."""
    try:
        gc.freeze()
        _detach(caller)
        _prctl(_PR_SET_CHILD_SUBREAPER, 1)
        if pid := os.fork():
            caller.close()
            os.waitpid(pid, 0)
        else:
            _prctl(_PR_SET_CHILD_SUBREAPER, 1)
            threadpool_limits(1)
            package_versions()
            with contextlib.ExitStack() as stack:
                stack.callback((server := _Server(caller)).end)
                server.serve()
    finally:
        _end_descendants()
        os._exit(0)


def without_fork(caller: Connection) -> NoReturn:
    """On Windows, this process is the one child."""
    surroundings = pickle.loads(receive(caller)[1])
    surroundings.enter()
    threadpool_limits(1)
    send(caller, Kind.RETURN, pickle.dumps((False, None)))
    os.dup2(2, 1)
    child.main(caller, surroundings.snapshot, 2)

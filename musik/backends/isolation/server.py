"""The fork server. It runs none of the user's code, so each child starts from the same state."""

import contextlib
import ctypes
import faulthandler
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
from musik.usercode.snapshot import AT_ONCE, CodeSnapshot
from musik.version import package_versions

# One thread for each library, as on every backend, so that sums come out the same.
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
_PARTING_SECONDS = 2.0  # For a child to close its environments and files.
_IDLE_SECONDS = 60.0  # A server that nobody has taken up again then ends.
_LONG_RUN = 8  # Children. The checks before a single run take fewer.
_CHUNK = 1 << 16
_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36
_LIBC: Any = ctypes.CDLL(None) if sys.platform == "linux" else None
# These do not change under a running program, so a server that has only them serves later sweeps.
_LASTING = sys.stdlib_module_names | {
    *("musik", "numpy", "scipy", "pandas", "pyarrow", "gymnasium", "torch"),
    *("stable_baselines3", "sb3_contrib", "minigrid", "bsuite", "pygame", "PIL", "matplotlib"),
    *("pytest", "hypothesis"),  # An environment that is defined beside its tests imports these.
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
    if _LIBC:
        _LIBC.prctl(option, value, 0, 0, 0)


def _end_descendants() -> None:
    """Orphans become a subreaper's children, so this finds those that left their session too."""
    with contextlib.suppress(ChildProcessError):
        while True:
            if not os.waitpid(-1, os.WNOHANG)[0]:
                for process in psutil.Process().children(recursive=True):
                    with contextlib.suppress(psutil.Error):
                        process.kill()
                os.waitpid(-1, 0)


class _Child:
    """A fork of the server, and what connects the two."""

    def __init__(self, snapshot: CodeSnapshot, faults: int, others: list[Connection]) -> None:
        """``others`` are connections that it must not hold open."""
        self.connection, theirs = Pipe()
        start, end = os.pipe()
        gc.freeze()  # Or its first collection would copy every page.
        if not (pid := os.fork()):
            os.setpgid(0, 0)
            _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
            _prctl(_PR_SET_CHILD_SUBREAPER, 1)
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            for connection in (self.connection, *others):
                connection.close()
            for number in (1, 2):
                os.dup2(end, number)
            child.main(theirs, snapshot, faults)
        theirs.close()
        os.close(end)
        os.set_blocking(start, False)
        self.pid, self.output = pid, [start]  # The pipe that it prints to, until that is closed.

    def printed(self) -> bytes:
        """What it has printed since the last call."""
        for pipe in self.output:
            with contextlib.suppress(BlockingIOError):
                if text := os.read(pipe, _CHUNK):
                    return text
                os.close(self.output.pop())
        return b""

    def kill(self) -> None:
        """With its process group."""
        for kill in (os.killpg, os.kill):
            with contextlib.suppress(OSError):
                kill(self.pid, signal.SIGKILL)

    def close(self) -> None:
        """Let go of it."""
        self.connection.close()
        while self.output:
            os.close(self.output.pop())


class _Server:
    """In a long run of children, each is forked while the one before it works, and is reaped while
    the one after it does."""

    def __init__(self, caller: Connection) -> None:
        self._caller, self._surroundings = caller, Surroundings(CodeSnapshot(), [], {})
        self._wanted: tuple[list[str], dict[str, str]] = [], {}
        self._lasting, self._repeated, self._forks = True, 0, 0
        self._faults = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self._child: _Child | None = None
        self._spare: _Child | None = None
        self._unreaped: list[int] = []
        self._busy = False  # It is the child's turn to speak, and so the caller is listening.
        signal.signal(signal.SIGCHLD, self._end_group)

    def _end_group(self, *_: object) -> None:
        """Once the child is dead, lest something that it started keep its connection open."""
        with contextlib.suppress(OSError, psutil.Error):
            if self._child and psutil.Process(self._child.pid).status() == psutil.STATUS_ZOMBIE:
                self._child.kill()

    def _clear(self) -> None:
        """Leave no process beneath this one."""
        if spare := self._spare:
            self._spare = None
            spare.kill()
            spare.close()
            os.waitpid(spare.pid, 0)
        _end_descendants()

    def _preload(self) -> None:
        """Import what the last child had to, as it did, so that no later one has to."""
        (names, variables), self._wanted = self._wanted, ([], {})
        names = [name for name in names if name not in sys.modules]
        lasting = [name for name in names if name.partition(".")[0] in _LASTING]
        self._repeated += len(names) - len(lasting)
        if not (names := lasting + names * (self._repeated > _WORTH_PRELOADING)):
            return
        self._clear()
        os.environ.update(variables)
        with seeding.seeded(0), warnings.catch_warnings(action="ignore"):
            for name in names:
                if name not in sys.modules:
                    self._lasting &= name.partition(".")[0] in _LASTING
                    with contextlib.suppress(Exception, SystemExit):
                        importlib.import_module(name)
        self._surroundings.enter()
        threadpool_limits(1)

    def _fork(self) -> _Child:
        self._forks += 1
        others = [self._caller, *([self._child.connection] if self._child else [])]
        return _Child(self._surroundings.snapshot, self._faults.fileno(), others)

    def _answer(self, kind: Kind, content: bytes) -> None:
        with contextlib.suppress(OSError):  # That the caller has gone shows at the next read.
            send(self._caller, kind, content)

    def _pass_on_output(self, current: _Child) -> None:
        if text := current.printed():
            self._answer(Kind.PRINTED, text)

    def _listen(self, current: _Child) -> tuple[Kind, bytes] | None:
        """The child's next message, after what it printed before. None if it has gone."""
        try:
            kind, content = receive(current.connection)
        except (EOFError, OSError, ValueError):
            return None
        self._pass_on_output(current)
        return kind, content

    def _let_it_part(self, current: _Child) -> bool:
        """Whether it has said that it leaves nothing behind."""
        with contextlib.suppress(OSError):
            if self._busy:
                os.kill(current.pid, signal.SIGINT)
            send(current.connection, Kind.END)
        deadline = time.monotonic() + _PARTING_SECONDS
        while (left := deadline - time.monotonic()) > 0:
            if current.connection not in wait([current.connection, *current.output], left):
                self._pass_on_output(current)
            elif (message := self._listen(current)) is None:
                break
            elif message[0] is Kind.PARTING:
                modules, variables, alone = pickle.loads(message[1])
                self._wanted = modules, variables
                return alone
        return False

    def _reap(self, current: _Child) -> tuple[int, str]:
        """End the child and all that it started. Gives its exit code, and where it crashed."""
        self._child, self._busy = None, False
        current.kill()
        code = os.waitstatus_to_exitcode(os.waitpid(current.pid, 0)[1])
        self._clear()
        self._pass_on_output(current)
        current.close()
        self._faults.seek(0)
        fault = self._faults.read().decode(errors="replace")
        self._faults.truncate(self._faults.seek(0))
        return code, fault

    def end(self) -> None:
        """End the child, if there is one."""
        if not (current := self._child):
            return
        if self._let_it_part(current) and self._spare:
            self._child, self._busy = None, False
            current.close()
            self._unreaped.append(current.pid)
        else:
            self._reap(current)

    def _call(self, kind: Kind, content: bytes) -> None:
        if first := self._child is None:
            self._preload()
            self._child, self._spare = self._spare or self._fork(), None
        assert self._child is not None
        self._busy = True
        with contextlib.suppress(OSError):  # That it has died shows at the next read.
            send(self._child.connection, kind, content)
        while self._unreaped:
            with contextlib.suppress(ChildProcessError):
                os.waitpid(self._unreaped.pop(), 0)
        if first and self._forks >= _LONG_RUN:
            self._spare = self._fork()

    def _obey(self, kind: Kind, content: bytes) -> None:
        if kind is Kind.ADOPT:
            self._clear()
            self._surroundings, self._forks = pickle.loads(content), 0
            self._surroundings.enter()
            known = sorted(self._surroundings.snapshot.packages(AT_ONCE) & _LASTING)
            self._wanted = [*known, *self._wanted[0]], self._wanted[1]
            self._answer(Kind.RETURN, pickle.dumps((self._lasting, None)))
        elif kind is Kind.END:
            self.end()
            self._answer(Kind.END, b"")
        else:
            self._call(kind, content)

    def serve(self) -> None:
        """Until the caller goes, or leaves this server unused."""
        while True:
            current = self._child if self._busy else None
            heard: list[Any] = [current.connection, *current.output] if current else []
            patience = None if self._surroundings.variables else _IDLE_SECONDS
            if not (ready := wait([self._caller, *heard], patience)):
                return
            if self._caller in ready or not current:
                self._obey(*receive(self._caller))
            elif current.connection not in ready:
                self._pass_on_output(current)
            elif message := self._listen(current):
                self._busy = message[0] is Kind.TELL
                self._answer(*message)
            else:
                self._answer(Kind.ENDED, pickle.dumps(self._reap(current)))


def _detach(caller: Connection) -> None:
    """Hold none of the caller's files, locks and sockets, and hear none of its signals."""
    os.setpgid(0, 0)  # A session of its own would also escape the caller's `nice`.
    for stop in (signal.SIGTTIN, signal.SIGTTOU):  # Or reading the terminal would halt it.
        signal.signal(stop, signal.SIG_IGN)
    nothing = os.open(os.devnull, os.O_RDWR)
    for number in {0, 1, 2, *map(int, os.listdir("/dev/fd"))} - {caller.fileno(), nothing}:
        os.dup2(nothing, number, inheritable=number <= 2)  # The objects that own them live on.
    signal.set_wakeup_fd(-1)
    faulthandler.disable()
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

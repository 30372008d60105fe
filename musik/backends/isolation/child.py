"""The process in which an isolate's calls run."""

import atexit
import contextlib
import ctypes
import faulthandler
import gc
import io
import itertools
import logging
import os
import pickle
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from multiprocessing.connection import Connection
from typing import Any, NamedTuple, NoReturn

from musik import seeding
from musik.backends.isolation.messages import Kind, receive, send
from musik.backends.output import Notice
from musik.errors import Failure, InputError, is_users
from musik.trial import clock
from musik.usercode import values
from musik.usercode.snapshot import CodeSnapshot

_NOTICE_CHARACTERS = 1000
_LIBC: Any = ctypes.CDLL(None) if os.name == "posix" else None
_connection: Connection
_pid, _sending = 0, threading.Lock()


@contextlib.contextmanager
def _whole() -> Iterator[None]:
    """The time limit must not cut a message in two."""
    if os.name != "posix":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGALRM])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _send(kind: Kind, content: object) -> None:
    if os.getpid() != _pid:  # The user's code has forked, and its copy has returned to ours.
        os._exit(0)
    pickled = values.pickled(content)
    with _sending, _whole():
        send(_connection, kind, pickled)


def tell(method: str, *args: Any) -> None:
    """Call a method of the caller's :class:`~musik.backends.isolation.isolate.Host`, and go on."""
    _send(Kind.TELL, (method, args))


def ask(method: str, *args: Any) -> Any:
    """The same, but wait for its result. The caller may call back meanwhile."""
    _flush()
    _send(Kind.CALL, (method, args))
    return _serve()


def _serve() -> Any:
    """Run calls, until there comes the answer to one of ours."""
    while True:
        kind, content = receive(_connection)
        if kind is not Kind.CALL:
            return pickle.loads(content) if content else None
        try:
            function, args = pickle.loads(content)
            result: tuple[Any, Exception | None] = function(*args), None
        except InputError as error:
            result = None, error.detached()
        except BaseException as error:
            result = None, Failure.of(error)
        _flush()
        _send(Kind.RETURN, result)


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(Exception):  # The user's code may have closed or replaced it.
            stream.flush()
    if _LIBC:
        _LIBC.fflush(None)


class _Keyboard(io.TextIOBase):
    """The caller's stdin, a line at a time, for ``breakpoint()`` and ``input()``."""

    def readline(self, size: int = -1, /) -> str:  # type: ignore[override]
        return ask("readline") if os.getpid() == _pid else ""


class _Log(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell("logged", record.levelno, record.getMessage())


def _speak_through_the_caller() -> None:
    usual = warnings.showwarning

    def show(message: Any, category: type, file: str, line: int, *rest: Any, **more: Any) -> None:
        if os.getpid() != _pid:  # A fork can reach the caller only by printing.
            return usual(message, category, file, line, *rest, **more)
        text = " ".join(str(message).split())[:_NOTICE_CHARACTERS]
        tell("warned", Notice(f"{category.__name__}: {text}", f"{file}, line {line}"))

    warnings.showwarning = show  # type: ignore[assignment]
    log = logging.getLogger("musik")
    log.handlers, log.propagate = [_Log()], False
    log.setLevel(logging.INFO)
    sys.stdin = _Keyboard()
    sys.stdout, sys.stderr = (
        open(number, "w", 1, "utf-8", "backslashreplace", closefd=False)  # noqa: SIM115
        for number in (1, 2)
    )


class Parting(NamedTuple):
    """A child's last word, for its server.

    Attributes:
        modules, variables: The installed modules that it had to import, and what it set for them.
        alone: No process that it started is left, so there is nothing to wait for.
    """

    modules: list[str]
    variables: dict[str, str]
    alone: bool


def _parting(known: int, variables: dict[str, str]) -> Parting:
    """Only the modules after the first ``known`` are touched, as each touch copies a page."""
    new = itertools.islice(reversed(sys.modules.items()), max(len(sys.modules) - known, 0))
    files = [(name, getattr(module, "__dict__", {}).get("__file__")) for name, module in [*new]]
    names = [name for name, file in reversed(files) if type(file) is str and not is_users(file)]
    names *= (
        threading.active_count() == 1
    )  # One may have started a thread, which a fork would lack.
    alone = sys.platform == "linux"  # There it is a subreaper, so orphans are its children too.
    with contextlib.suppress(ChildProcessError, AttributeError):
        os.waitpid(-1, os.WNOHANG)
        alone = False
    return Parting(names, dict(os.environ.items() - variables.items()) if names else {}, alone)


def _part() -> None:
    """What Python would do at exit for the user's code, but wait for no thread."""
    atexit._run_exitfuncs()
    for value in gc.get_objects():  # The server's are frozen, and not listed.
        if type(value) in (io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom):
            with contextlib.suppress(Exception):
                value.flush()
    _flush()


def _exit_at_once_from_c() -> None:
    """After a fork, the handlers that C's ``exit`` runs may wait for threads that are not there."""
    with contextlib.suppress(AttributeError):  # Only glibc tells a handler the status.
        _LIBC.on_exit(_LIBC._exit, None)
        _LIBC["__cxa_atexit"](_LIBC.fflush, None, None)


def main(connection: Connection, snapshot: CodeSnapshot, faults: int) -> NoReturn:
    """Run calls until told to end. A crash or a hang writes its traceback to ``faults``."""
    global _connection, _pid
    _connection, _pid, clock.FAULTS = connection, os.getpid(), faults
    seeding.own_process = True
    known, variables = len(sys.modules), dict(os.environ)
    try:
        for crash in (signal.SIGSEGV, signal.SIGFPE):  # pygame's handlers turn these into SIGABRT.
            signal.signal(crash, signal.SIG_DFL)
        faulthandler.enable(faults, all_threads=False)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        atexit._clear()
        _exit_at_once_from_c()
        _speak_through_the_caller()
        snapshot.install()
        _serve()
        _part()
        _send(Kind.PARTING, _parting(known, variables))
    finally:
        os._exit(0)

"""The caller's end: it calls functions in a child process, and outlives whatever they do."""

import codecs
import contextlib
import logging
import multiprocessing
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any, NamedTuple, Self, TypeVar

from musik import redaction
from musik.backends.deaths import Died
from musik.backends.isolation import server
from musik.backends.isolation.messages import Kind, receive, send
from musik.backends.output import Notice
from musik.errors import MusikError
from musik.usercode import values
from musik.usercode.snapshot import CodeSnapshot

T = TypeVar("T")
_TICK_SECONDS = 1.0
_PROGRAM = """\
import importlib, sys
from multiprocessing import connection
sys.path[:], modules, kind, handle, main = {arguments!r}
for name in modules:
    importlib.import_module(name)
getattr(sys.modules[{server!r}], main)(getattr(connection, kind)(handle))
"""


class Host:
    """What a child may call in its caller. This one shows the user all that it says."""

    def __init__(self) -> None:
        self._decoder = codecs.getincrementaldecoder("utf-8")("replace")

    def printed(self, text: bytes) -> None:
        """The next part of its stdout and stderr."""
        with contextlib.suppress(UnicodeError):  # The terminal lacks a character.
            print(redaction.scrub(self._decoder.decode(text)), end="", file=sys.stderr, flush=True)

    def warned(self, notice: Notice) -> None:
        """A Python warning."""

    def logged(self, level: int, text: str) -> None:
        """A message for the ``musik`` logger."""
        logging.getLogger("musik").log(level, "%s", text)

    def readline(self) -> str:
        """A line of stdin, or nothing where there is none."""
        with contextlib.suppress(EOFError, OSError, RuntimeError, ValueError):
            return input() + "\n"  # A notebook replaces this, and not stdin.
        return ""

    def tick(self) -> None:
        """Called when the child has been silent for a second."""


class _Running(NamedTuple):
    connection: Connection
    wait: Callable[[], int]


class Servers:
    """Starts fork servers, and keeps those that can serve again.

    Attributes:
        after_fork: Set in a process that is MusIK's own, as the command's is, so that a server is
            forked from it and calls this. Another program's has state that no trial may start from.
    """

    after_fork: Callable[[], object] | None = None

    def __init__(self) -> None:
        self._idle: dict[Any, list[_Running]] = {}
        self._lock = threading.Lock()

    def _pool(self) -> list[_Running]:
        startup = frozenset(item for item in os.environ.items() if item[0].startswith("PYTHON"))
        return self._idle.setdefault((os.getpid(), startup), [])

    def keep(self, running: _Running) -> None:
        """For a later :meth:`take`."""
        with self._lock:
            self._pool().append(running)

    def take(self) -> _Running:
        """An idle server, or a new one. An idle one has nothing to say, unless it has ended."""
        with self._lock:
            while pool := self._pool():
                if not (running := pool.pop()).connection.poll():
                    return running
                running.connection.close()
                running.wait()
            ours, theirs = multiprocessing.Pipe()
            with theirs:
                return _Running(ours, self._start(theirs))

    def _start(self, theirs: Any) -> Callable[[], int]:
        if self.after_fork and hasattr(os, "fork"):
            if not (pid := os.fork()):
                self.after_fork()
                server.main(theirs)
            return lambda: os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        modules = [name for name in [*sys.modules] if name.startswith("musik.sweep")]
        main, handle = "main" if hasattr(os, "fork") else "without_fork", theirs.fileno()
        arguments = _path(), [*modules, server.__name__], type(theirs).__name__, handle, main
        program = _PROGRAM.format(arguments=arguments, server=server.__name__)
        options: dict[str, Any] = {"pass_fds": [handle]}
        if os.name == "nt":
            os.set_handle_inheritable(handle, True)  # type: ignore[attr-defined]
            options = {"close_fds": False}
        variables = os.environ | server.ONE_THREAD
        command = [sys.executable, "-P", "-c", program]
        return subprocess.Popen(command, env=variables, stdin=subprocess.DEVNULL, **options).wait


SERVERS = Servers()


def _path() -> list[str]:
    return [os.path.abspath(entry) for entry in sys.path]


class Isolate:
    """Calls share a child until :meth:`renew`. It has a fresh copy of the snapshot's code.

    Attributes:
        host: Hears the child.
    """

    def __init__(self, snapshot: CodeSnapshot | None = None, host: Host | None = None) -> None:
        self.snapshot, self.host = snapshot or CodeSnapshot(), host or Host()
        self._server: _Running | None = None
        self._used = self._torn = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _send(self, kind: Kind, content: object) -> None:
        assert self._server is not None
        pickled, self._torn = values.pickled(content), True  # Unless the whole message is sent.
        with contextlib.suppress(OSError):  # That the server has died shows at the next read.
            send(self._server.connection, kind, pickled)
        self._torn = False

    def _receive(self) -> tuple[Kind, bytes]:
        assert self._server is not None
        try:
            while not self._server.connection.poll(_TICK_SECONDS):
                self.host.tick()
            self._torn = True
            message, self._torn = receive(self._server.connection), False
            return message
        except (EOFError, OSError):
            code = self._drop()
            raise Died.with_code(code if not hasattr(os, "fork") else None, "") from None

    def _drop(self) -> int:
        running, self._server, self._used, self._torn = self._server, None, False, False
        assert running is not None
        running.connection.close()
        return running.wait()

    def _hear(self, kind: Kind, content: bytes) -> None:
        if kind is Kind.PRINTED:
            self.host.printed(content)
        elif kind in (Kind.TELL, Kind.CALL):
            method, args = pickle.loads(content)
            value = getattr(self.host, method)(*args)
            if kind is Kind.CALL:
                self._send(Kind.RETURN, value)

    def _surround(self, surroundings: server.Surroundings) -> bool:
        """Whether the server could serve another sweep."""
        self._send(Kind.ADOPT, surroundings)
        return self.result()

    def adopt(self, snapshot: CodeSnapshot) -> None:
        """Later children have this code."""
        self.renew()
        self.snapshot = snapshot
        if self._server:
            self._surround(server.Surroundings(snapshot, _path(), dict(os.environ)))

    def start(self, function: Callable[..., Any], *args: Any) -> None:
        """Begin a call, for :meth:`result` to finish."""
        for last in (False, True) if self._server is None else ():
            self._server = SERVERS.take()
            try:
                self.adopt(self.snapshot)
                break
            except Died:
                if last:
                    raise MusikError("no process could be started to run the trials") from None
        self._used = True
        self._send(Kind.CALL, (function, args))

    def result(self) -> Any:
        """Its value. It raises the call's ``InputError``, a ``Failure``, or ``Died``."""
        while (message := self._receive())[0] not in (Kind.RETURN, Kind.ENDED):
            self._hear(*message)
        if message[0] is Kind.ENDED:
            self._used = False
            raise Died.with_code(*pickle.loads(message[1]))
        value, error = pickle.loads(message[1])
        if error is not None:
            raise error
        return value

    def call(self, function: Callable[..., T], *args: Any) -> T:
        """``function(*args)``, in the child."""
        self.start(function, *args)
        return self.result()

    def fresh_call(self, function: Callable[..., T], *args: Any) -> T:
        """The same, in a child of its own."""
        self.renew()
        return self.call(function, *args)

    def renew(self) -> None:
        """End the child, and all that it started. If it is at work, it is interrupted."""
        if not self._used:
            return
        if self._torn or not hasattr(os, "fork"):
            self._drop()
            return
        self._used = False
        self._send(Kind.END, None)
        with contextlib.suppress(Died):
            while (message := self._receive())[0] is not Kind.END:
                if message[0] is not Kind.CALL:
                    self._hear(*message)

    def close(self) -> None:
        """Leave no child. A server that is as good as new is kept for a minute."""
        try:
            with contextlib.suppress(Died):
                self.renew()
                spare = self._server and not self._torn and not SERVERS.after_fork
                if spare and self._surround(server.Surroundings(CodeSnapshot(), _path(), {})):
                    assert self._server is not None
                    SERVERS.keep(self._server)
                    self._server = None
        finally:
            if self._server:
                self._drop()

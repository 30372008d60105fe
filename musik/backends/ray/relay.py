"""A Ray worker's link to its sweep: the isolate that it runs work in, and what that has to say."""

import os
import time
from pathlib import Path
from typing import Any, cast

import ray

from musik.backends.isolation.isolate import SERVERS, Host, Isolate
from musik.backends.output import TRIAL_BYTES, Notice, Notices
from musik.backends.ray.inbox import Report
from musik.errors import Failure, MusikError
from musik.trial.progress import News
from musik.version import package_versions, version_gaps

_SEND_SECONDS = 1.0


def _leave_ray() -> None:
    """Or a trial's processes would be listed as Ray's workers."""
    from ray import _raylet

    _raylet.setproctitle("musik")  # type: ignore[attr-defined]


class Relay(Host):
    """Waits here and in a trial are on futures: ``ray.get`` would hand the trial's CPU back to
    Ray, and take it again afterwards whether or not it was free.

    Attributes:
        spread: While a trial runs here, what places the jobs that it sends out.
    """

    def __init__(self, sweep: str) -> None:
        super().__init__()
        os.environ["HOME"] = os.environ.get("MUSIK_REAL_HOME", os.environ.get("HOME", "/"))
        self.sweep, self.inbox = sweep, cast(Any, ray.get_actor(sweep))
        needed, snapshot = self.inbox.terms.remote().future().result()[0].future().result()
        if version_gaps(package_versions(), needed):
            raise MusikError("its package versions are not the driver's")
        node: Any = ray._private.worker._global_node
        self._mirror = Path(node.get_session_dir_path(), sweep)  # It goes with Ray's session.
        SERVERS.after_fork = _leave_ray
        self.isolate = Isolate(snapshot.unpacked(self._mirror), self)
        self.spread: Any = None
        self.key, self._room, self._sent = "", 0, 0.0
        self._printed, self._given, self._unsent = bytearray(), Notices(), list[Notice]()

    def post(self, report: Report) -> None:
        """Tell the driver."""
        self.inbox.post.remote(report).future().result()

    def begin(self, key: str) -> None:
        """All from now on is the trial's of that ``key``."""
        if key != self.key:
            self.flush()
            self.key, self._room = key, TRIAL_BYTES + 1  # The driver then sees that it is cut.

    def flush(self) -> None:
        """Send on what has been said."""
        printed, notices = bytes(self._printed), tuple(self._unsent)
        self._printed, self._unsent, self._sent = bytearray(), [], time.monotonic()
        if printed or notices:
            self.post(Report(self.key, notices=notices, printed=printed))

    def tick(self) -> None:
        if time.monotonic() - self._sent >= _SEND_SECONDS:
            self.flush()

    def printed(self, text: bytes) -> None:
        self._printed += text[: self._room]
        self._room = max(self._room - len(text), 0)
        self.tick()

    def warned(self, notice: Notice) -> None:
        notice = notice._replace(place=notice.place.replace(str(self._mirror), ""))
        if self._given.is_new(notice):
            self._unsent.append(notice)

    def logged(self, level: int, text: str) -> None:
        self.post(Report("", warning=text))

    def readline(self) -> str:
        return ""

    def report(self, news: News, checkpoint: Any) -> None:
        self.flush()
        self.post(Report(self.key, news, checkpoint))

    def explain(self, failure: Failure) -> Failure:
        """``failure`` with this node's address, and with the driver's paths in place of its own."""
        if " [on node " not in failure.message:
            message, trace = (text.replace(str(self._mirror), "") for text in failure.args)
            failure.message = f"{message} [on node {ray.util.get_node_ip_address()}]"
            failure.trace, failure.args = trace, (failure.message, trace)
        return failure


_current: list[Relay] = []


def relay_for(sweep: str) -> Relay:
    """This process's. An earlier sweep's is closed."""
    if _current and _current[0].sweep != sweep:
        _current.pop().isolate.close()
    if not _current:
        _current.append(Relay(sweep))
    return _current[0]

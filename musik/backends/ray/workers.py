"""What runs beside the trial's own worker: rollout actors and trainers."""

import contextlib
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import ray
from ray.exceptions import RayError, RayTaskError

from musik.backends import gpus
from musik.backends.isolation import hosted
from musik.backends.ray.relay import relay_for
from musik.errors import Failure
from musik.trial.jobs import Done

REPORT_SECONDS = 3.0
_PING_SECONDS = 3.0  # An actor outlasts its sweep by at most this.


class Parcel(NamedTuple):
    """A job of the trial ``key`` from :func:`hosted.pack` or, if ``whole``, all of its work.

    If it is ``built_in`` it runs none of the user's code, and may share a process with others.
    """

    key: str
    content: bytes
    seconds: float
    built_in: bool
    whole: bool = False


def reason(error: RayError) -> str:
    """Why a worker was lost, in a line."""
    lines = str(error.cause if isinstance(error, RayTaskError) else error).strip().splitlines()
    return f"{type(error).__name__}: {lines[-1][:300] if lines else ''}"


def elsewhere_than(nodes: tuple[str, ...]) -> dict[str, Any]:
    """Options that keep a task or an actor off ``nodes``."""
    return {"label_selector": {"ray.io/node-id": f"!in({','.join(nodes)})"}} if nodes else {}


def on_this_node() -> dict[str, Any]:
    """Options that keep a task or an actor beside the caller."""
    return {"label_selector": {"ray.io/node-id": ray.get_runtime_context().get_node_id()}}


def _leave_with(inbox: Any, actor: Any) -> None:
    with contextlib.suppress(RayError):
        while True:
            time.sleep(_PING_SECONDS)
            inbox.ping.remote().future().result()
    ray.kill(actor)


class _Worker:
    def __init__(self, sweep: str) -> None:
        # Its owner may be a worker process that outlives the sweep.
        context, self._relay = ray.get_runtime_context(), relay_for(sweep)
        watched = self._relay.inbox, context.current_actor
        threading.Thread(target=_leave_with, args=watched, daemon=True).start()
        # From what was assigned, since a process without a GPU share may still see a GPU.
        self._share, self._isolate = (
            context.get_assigned_resources().get("GPU", 0.0),
            self._relay.isolate,
        )
        self._gpu_problem = self._try_gpu() if self._share else None
        self._device = "cuda" if self._share and not self._gpu_problem else "cpu"
        self._pristine = True  # Its child has run none of the user's code.

    def _try_gpu(self) -> str | None:
        try:
            return self._isolate.call(gpus.problem)
        except Failure as failure:
            return f"trying a kernel failed ({failure})"

    def _call(self, function: Callable[..., Done], *args: Any) -> Done:
        try:
            done = self._isolate.call(function, *args)
        except Failure as failure:
            done = Done(error=failure)
        self._relay.flush()
        return done

    def work(self, parcel: Parcel) -> Done:
        """Run a job. No trial meets what another's code has left behind."""
        if parcel.key != self._relay.key and not self._pristine:
            self._isolate.renew()
            self._pristine = True
        self._relay.begin(parcel.key)
        self._pristine &= parcel.built_in
        if parcel.whole:
            station = hosted.Station(REPORT_SECONDS, self._device, self._share)
            done = self._call(hosted.run_whole, parcel.content, station)
        else:
            done = self._call(hosted.run_job, parcel.content, parcel.seconds, self._device)
        if isinstance(done.error, Failure):
            self._relay.explain(done.error)
        return done._replace(gpu_share=self._share)

    def rest(self) -> None:
        """Close its environments, and drop any resident state. It returns once it has started."""
        if self._relay.key:
            self._call(hosted.rest)


@ray.remote
class RolloutActor(_Worker):
    """Keeps a trial's environments, and each layer's weights, from one shard to the next."""


@ray.remote
class Trainer(_Worker):
    """Runs fits as its tasks. It is an actor so that it keeps one GPU for life."""

    @ray.method(num_returns=2)
    def fit(self, parcel: Parcel) -> tuple[bool, Done]:
        """For the pool: whether to lend it again, apart from the result, which is the trial's."""
        done = self.work(parcel)
        return done.error is None and not parcel.whole, done

    def gpu_problem(self) -> tuple[str | None, str]:
        """Why it cannot compute on its GPU, and its node's address."""
        return self._gpu_problem, ray.util.get_node_ip_address()

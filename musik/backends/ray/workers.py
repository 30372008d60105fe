"""What runs in a process other than the trial's: rollout actors and trainers."""

import functools
import io
import os
import pickle
import threading
from pathlib import Path
from typing import Any

import ray
from ray.exceptions import RayError, RayTaskError
from threadpoolctl import threadpool_limits

from musik.backends.ray import shipping
from musik.errors import Failure, MusikError
from musik.learning.policies import Rule
from musik.trial.jobs import Done, FitJob, Runner
from musik.version import package_versions

MAX_ATTEMPTS = 8


def mirror(sweep: str) -> Path:
    """Where this node unpacks a sweep's files. It goes when Ray's session folder does."""
    node: Any = ray._private.worker._global_node
    return Path(node.get_session_dir_path(), sweep)


@functools.lru_cache(maxsize=1)
def enter(sweep: str) -> Any:
    """Set this process up for the sweep of that name, and return its inbox.

    Waits here and in a trial are on futures: ``ray.get`` would hand the trial's CPU back to Ray,
    and take it again afterwards whether or not it was free.
    """
    os.environ["HOME"] = os.environ.get("MUSIK_REAL_HOME", os.environ.get("HOME", "/"))
    threadpool_limits(1)
    inbox: Any = ray.get_actor(sweep)
    versions, parcel = inbox.terms.remote().future().result()[0].future().result()
    if versions != package_versions():
        raise MusikError("its package versions are not the driver's")
    shipping.install(parcel, mirror(sweep))
    return inbox


def located(failure: Failure, sweep: str) -> Failure:
    """``failure`` with this node's address, and with the driver's paths in place of its own."""
    if " [on node " in failure.message:
        return failure
    message, trace = (text.replace(str(mirror(sweep)), "") for text in failure.args)
    return Failure(f"{message} [on node {ray.util.get_node_ip_address()}]", trace)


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


class _Worker:
    def __init__(self, sweep: str) -> None:
        # Its owner may be a worker process that outlives the sweep.
        leave = threading.Thread(target=ray.kill, args=[ray.get_runtime_context().current_actor])
        enter(sweep).end.remote().future().add_done_callback(lambda _: leave.start())
        # From what was assigned, since a process without a GPU share may still see a GPU.
        self._share = ray.get_runtime_context().get_assigned_resources().get("GPU", 0.0)
        self._sweep, device = sweep, "cpu"
        if self._share:
            import torch

            device = "cuda" if torch.cuda.is_available() else "cpu"
        self._runner = Runner(fatal=True, device=device)
        self._rules: dict[int, Rule] = {}

    def _run(self, job: Any, seconds: float) -> Done:
        done = self._runner.run(job, seconds)._replace(gpu_share=self._share)
        failed = isinstance(done.error, Failure)
        return done._replace(error=located(done.error, self._sweep)) if failed else done  # type: ignore[arg-type]

    def rest(self) -> None:
        """Close its environments. It returns once the actor has started."""
        self._runner.close()


@ray.remote
class RolloutActor(_Worker):
    """Keeps a trial's environments, and each layer's weights, from one shard to the next."""

    def work(self, packed: tuple[bytes, dict[int, Rule], bool], seconds: float) -> Done:
        """Run a shard from :class:`Courier`."""
        shard, new, afresh = packed
        self._rules = new if afresh else self._rules | new

        class Unpickler(pickle.Unpickler):
            persistent_load = staticmethod(self._rules.__getitem__)

        return self._run(Unpickler(io.BytesIO(shard)).load(), seconds)


@ray.remote
class Trainer(_Worker):
    """Runs fits as its tasks. It is an actor so that its process keeps one GPU for life."""

    def work(self, job: FitJob, seconds: float) -> Done:
        """Run a fit."""
        return self._run(job, seconds)


class Courier:
    """Packs shards for one rollout actor, so that each layer's weights reach it once."""

    def __init__(self) -> None:
        self._sent: dict[int, Rule] = {}

    def __call__(self, shard: Any) -> FitJob | tuple[bytes, dict[int, Rule], bool]:
        if isinstance(shard, FitJob):
            return shard
        if afresh := len(self._sent) > 4 * shard.instance.horizon:  # Most are out of use by now.
            self._sent = {}
        sent, new = self._sent, {}

        class Pickler(ray.cloudpickle.CloudPickler):
            def persistent_id(self, value: object) -> int | None:
                if isinstance(value, Rule) and id(value) not in sent:
                    sent[id(value)] = new[id(value)] = value
                return id(value) if isinstance(value, Rule) else None

        Pickler(buffer := io.BytesIO()).dump(shard)
        return buffer.getvalue(), new, afresh

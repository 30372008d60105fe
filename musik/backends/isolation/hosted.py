"""What a child runs for its host: a whole trial, or single jobs of a trial that is elsewhere.

The host sees work, jobs and results only as bytes, so it never loads the user's code.
"""

import functools
import io
import pickle
from collections.abc import Sequence
from typing import Any, NamedTuple

from musik.backends import gpus
from musik.backends.isolation import child
from musik.errors import Failure
from musik.learning.policies import Rule
from musik.trial.jobs import Done, FitJob, Job, Runner
from musik.trial.progress import News
from musik.usercode import inputs, values

_WORTH_SENDING = 0.01  # Seconds of a shard. Sending one takes about a quarter of that.
_WORTH_STARTING = 0.5  # Seconds of such shards that the trial has done alone.


class Station(NamedTuple):
    """Where a trial stands.

    Attributes:
        device, share: Its own. With no device, it takes a GPU if it trains and one works.
        spreads: Its host can send jobs to other processes.
        split, needs_gpu: As ``--split`` and ``--gpu-share`` ask.
    """

    report_seconds: float
    device: str | None = "cpu"
    share: float = 0.0
    spreads: bool = False
    split: bool = False
    needs_gpu: bool = False


class Request(NamedTuple):
    """Jobs for the host to place, which it knows by their numbers from 0 to ``jobs`` − 1.

    Attributes:
        send_all: The trial's own process takes none of them.
        resident: It is a fit that must go where the trial's earlier such fits went.
    """

    jobs: int
    seconds: float
    fits: bool
    send_all: bool
    resident: bool


class NeedsGpu(BaseException):
    """The learner computes in the trial's own process. Not an Exception, so that it gets out."""


class _Packer:
    """Packs jobs for one actor, so that each layer's weights reach it once."""

    def __init__(self) -> None:
        self._sent: dict[int, Rule] = {}

    def __call__(self, job: Job) -> bytes:
        if isinstance(job, FitJob):
            return values.pickled(job)
        if afresh := len(self._sent) > 4 * job.instance.horizon:  # Most are out of use by now.
            self._sent = {}
        sent, new = self._sent, {}

        class Pickler(values.ValuePickler):
            def persistent_id(self, value: object) -> int | None:
                if isinstance(value, Rule) and id(value) not in sent:
                    sent[id(value)] = new[id(value)] = value
                return id(value) if isinstance(value, Rule) else None

        Pickler(buffer := io.BytesIO()).dump(job)
        return values.pickled((buffer.getvalue(), new, afresh))


def _opened(done: Done) -> Done:
    """What :func:`run_job` gave. The files that it read are the trial's too."""
    value, reads = pickle.loads(done.value) if done.value else (None, set())
    inputs.WATCHER.reads |= reads
    return done._replace(value=value)


class _ChildSite:
    """See :class:`~musik.trial.jobs.Site`."""

    fatal = True

    def __init__(self, station: Station) -> None:
        self._station, self.report_seconds = station, station.report_seconds
        self.runner = Runner(self.fatal)
        self._jobs: Sequence[Job] = ()
        self._kept: dict[int, Done] = {}
        self._packers: dict[int, _Packer] = {}
        self._worth = 0.0

    @functools.cached_property
    def _device(self) -> tuple[str, float]:
        if self._station.device:
            return self._station.device, self._station.share
        works, notice = gpus.own()
        if notice:
            child.tell("warned", notice)
        return ("cuda", 1.0) if works else ("cpu", 0.0)

    def _here(self, job: Job, seconds: float, heavy: bool = False) -> Done:
        self.runner.device, share = self._device if heavy else ("cpu", self._station.share)
        done = self.runner.run(job, seconds)
        if not isinstance(job, FitJob) and done.seconds >= _WORTH_SENDING:
            self._worth += done.seconds
        return done._replace(gpu_share=share)

    def _spread(self, request: Request, jobs: Sequence[Job]) -> list[Done]:
        self._jobs = jobs
        placed = child.ask("spread", request)
        kept, self._jobs, self._kept = self._kept, (), {}
        if isinstance(placed, Failure):
            raise placed
        return [kept.get(number) or _opened(done) for number, done in sorted(placed.items())]

    def run(self, jobs: Sequence[Job], heavy: bool, seconds: float) -> Sequence[Done]:
        station, fits, dones = self._station, isinstance(jobs[0], FitJob), list[Done]()
        resident, send_all = getattr(jobs[0], "resident", False), heavy or station.split
        for first, job in enumerate(jobs):
            shared = not fits and len(jobs) - first > 1 and self._worth >= _WORTH_STARTING
            housed = resident and self.runner.house.key
            if station.spreads and (send_all or shared) and not housed:
                request = Request(len(jobs) - first, seconds, fits, send_all, resident)
                return dones + self._spread(request, jobs[first:])
            dones.append(done := self._here(job, seconds, heavy))
            seconds -= done.seconds
            if done.error is not None:
                break
        return dones

    def keep(self, number: int, seconds: float) -> Done:
        self._kept[number] = done = self._here(self._jobs[number], seconds)
        return done._replace(value=None)

    def pack(self, number: int, actor: int) -> bytes:
        return self._packers.setdefault(actor, _Packer())(self._jobs[number])

    def host(self) -> tuple[str, float]:
        if self._station.needs_gpu:
            raise NeedsGpu
        return self._device

    def report(self, news: News, checkpoint: Any) -> None:
        child.tell("report", news, checkpoint)

    def explain(self, failure: Failure) -> Failure:
        return child.ask("explain", failure)


_site: _ChildSite
_runner = Runner(fatal=True)
_rules: dict[int, Rule] = {}


def run_trial(work: bytes, station: Station) -> Any:
    """What ``work`` gives, or the class :class:`NeedsGpu` if it must start again in a trainer."""
    global _site
    _site = _ChildSite(station)
    try:
        return pickle.loads(work)(_site)
    except NeedsGpu:
        return NeedsGpu
    finally:
        del _site


def run_whole(work: bytes, station: Station) -> Done:
    """The same, as a trainer's job."""
    return Done(values.pickled(run_trial(work, station)))


def keep(number: int, seconds: float) -> Done:
    """During a :class:`Request`, do one of its jobs in the trial's own process."""
    return _site.keep(number, seconds)


def pack(number: int, actor: int) -> bytes:
    """During a :class:`Request`, one of its jobs for :func:`run_job` in that actor."""
    return _site.pack(number, actor)


def run_job(packed: bytes, seconds: float, device: str) -> Done:
    """A job from :func:`pack`. Its environments and weights are kept for the next."""
    global _rules
    if not isinstance(job := pickle.loads(packed), FitJob):
        shard, new, afresh = job
        _rules = new if afresh else _rules | new

        class Unpickler(pickle.Unpickler):
            persistent_load = staticmethod(_rules.__getitem__)

        job = Unpickler(io.BytesIO(shard)).load()
    _runner.device = device
    done = _runner.run(job, seconds)
    return done._replace(value=values.pickled((done.value, inputs.WATCHER.inputs())))


def rest() -> Done:
    """Close the environments that :func:`run_job` has kept, and let go of any resident state."""
    _runner.close()
    return Done()

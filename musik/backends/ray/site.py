"""A trial's Ray worker. The trial runs in a child of it, and it places the jobs that leave."""

import contextlib
import functools
import math
import pickle
import time
from collections.abc import Callable, Sequence
from typing import Any

import ray

from musik.backends.deaths import Died
from musik.backends.isolation import hosted
from musik.backends.isolation.hosted import Request
from musik.backends.options import ClusterOptions
from musik.backends.output import Notice
from musik.backends.ray import workers
from musik.backends.ray.crew import Crew, Losses
from musik.backends.ray.inbox import Allowance, Report
from musik.backends.ray.pool import pool_name
from musik.backends.ray.relay import Relay, relay_for
from musik.backends.ray.workers import Parcel
from musik.errors import Failure
from musik.trial.jobs import Done

_POOL = -1  # Among the numbers of actors, all of the pool's trainers.


@functools.lru_cache(maxsize=1)
def _crews(sweep: str) -> tuple[Crew, Crew]:
    """Rollout actors and CPU trainers. One trainer outlasts a trial, as torch is slow to import."""
    return Crew(workers.RolloutActor, sweep), Crew(workers.Trainer, sweep)


@functools.lru_cache(maxsize=1)
def _pool(sweep: str) -> Any:
    return ray.get_actor(pool_name(sweep))


class _Placer:
    """The trial holds one CPU from start to end.

    While it waits for a job that it has sent out, the first actor computes on that CPU, on the same
    node. Every other actor holds its own, or a GPU share.
    """

    def __init__(self, relay: Relay, options: ClusterOptions, built_in_fits: bool) -> None:
        self._relay, self._key, self._built_in_fits = relay, relay.key, built_in_fits
        self._split, self._needs_gpu = options.split, bool(options.gpu_share)
        self._rollouts, self._trainers = _crews(relay.sweep)
        self._on_own_cpu = {"num_cpus": 0, **workers.on_this_node()}
        self._leased = False
        self._ask((ray.get_runtime_context().get_node_id(), ray.util.get_node_ip_address()))

    def _ask(self, starting_on: tuple[str, str] | None = None) -> None:
        call: Any = self._relay.inbox.allowance.remote(self._key, starting_on)
        self._allowed: Allowance = call.future().result()
        self._asked = time.monotonic()

    def _allowance(self) -> Allowance:
        if time.monotonic() - self._asked > 1:
            self._ask()
        return self._allowed

    def _losses(self) -> Losses:
        return Losses(lambda text: self._relay.post(Report("", warning=text)))

    def _staff(self, request: Request, jobs: int) -> None:
        crew, allowed = self._trainers if request.fits else self._rollouts, self._allowance()
        anywhere = workers.elsewhere_than(allowed.refused_nodes)
        first = [self._on_own_cpu] if request.send_all else []
        others = min(max(jobs - 1, len(crew.members) - len(first)), allowed.cores - 1)
        crew.staff(first + [{"num_cpus": 1, **anywhere}] * (0 if request.resident else others))

    def _parcel(self, request: Request, number: int, actor: int) -> Parcel:
        content = self._relay.isolate.call(hosted.pack, number, actor)
        return Parcel(self._key, content, request.seconds, request.fits and self._built_in_fits)

    def _keep(self, request: Request, number: int) -> Done:
        return self._relay.isolate.call(hosted.keep, number, request.seconds)

    def _on_cpus(self, request: Request, jobs: Sequence[int], losses: Losses) -> dict[int, Done]:
        return (self._trainers if request.fits else self._rollouts).run(
            jobs,
            functools.partial(self._parcel, request),
            None if request.send_all else functools.partial(self._keep, request),
            functools.partial(self._staff, request, len(jobs)),
            losses,
        )

    def _offer(self, parcel: Parcel, keep: bool) -> Any:
        self._leased |= keep
        return _pool(self._relay.sweep).offer.remote(self._key, [ray.put(parcel)], keep).future()

    def _on_gpus(self, request: Request, jobs: Sequence[int], losses: Losses) -> dict[int, Done]:
        """Offer fits to the pool. Unless a GPU is required, cores do whatever it does not."""
        offers = {n: self._offer(self._parcel(request, n, _POOL), request.resident) for n in jobs}
        taken = {job: call for job, answer in offers.items() for call in answer.result()}
        declined = [job for job in jobs if job not in taken]
        dones = self._on_cpus(request, declined, losses) if declined else {}
        for job, call in taken.items():
            if (done := losses.outcome(job, call.future())) is None:
                dones |= self._on_gpus(request, [job], losses)
                continue
            dones[job] = done
            if isinstance(done.error, Failure) and not (self._needs_gpu or request.resident):
                dones |= self._on_cpus(request, [job], losses)
                if dones[job].error is None:
                    text = f"a fit failed on a GPU, and was redone on a core: {done.error}"
                    self._relay.warned(Notice(text, "`layers` records cpu"))
        return dones

    def spread(self, request: Request) -> dict[int, Done] | Failure:
        """The results by number. A resident state stays in the trial where no GPU may come."""
        allowed, jobs = self._allowance(), range(request.jobs)
        try:
            if request.fits and (self._needs_gpu or allowed.gpu_share):
                return self._on_gpus(request, jobs, self._losses())
            if request.resident and not (self._split or allowed.gpus_listed):
                return {job: self._keep(request, job) for job in jobs}
            return self._on_cpus(request, jobs, self._losses())
        except Failure as failure:
            if isinstance(failure, Died):  # It was the trial's own process.
                raise
            return failure

    def hand_to_trainer(self, work: bytes) -> Any:
        """Run the whole trial in a process that has its GPU share."""
        (call,) = self._offer(Parcel(self._key, work, math.inf, False, whole=True), False).result()
        done = call.future().result()
        return done.error or pickle.loads(done.value)

    def close(self) -> None:
        if self._leased:
            _pool(self._relay.sweep).release.remote([self._key])
        self._rollouts.staff([])
        own = [m.options for m in self._trainers.members if m.options == self._on_own_cpu]
        self._trainers.staff(own)


# Ray's retry would start from the checkpoints of the first attempt, so the driver sends it again.
@ray.remote(num_cpus=1, max_retries=0)
def trial(
    sweep: str,
    key: str,
    options: ClusterOptions,
    work: bytes,
    prepare: Callable[[Any], Any],
    built_in: bool,
    built_in_fits: bool,
) -> Any:
    """What the trial's ``work`` gives, or its ``Failure``."""
    (relay := relay_for(sweep)).begin(key)
    station = hosted.Station(
        workers.REPORT_SECONDS, spreads=True, split=options.split, needs_gpu=bool(options.gpu_share)
    )
    if not built_in:
        relay.isolate.renew()
    with contextlib.ExitStack() as stack:
        stack.callback(relay.flush)
        stack.callback((placer := _Placer(relay, options, built_in_fits)).close)
        relay.spread = placer.spread
        with contextlib.ExitStack() as ending:
            ending.callback(relay.isolate.renew)
            try:
                ended = relay.isolate.call(hosted.run_trial, work, station)
            except Failure as failure:
                return relay.explain(failure)
            if built_in:  # Its process can serve the next such trial.
                ending.pop_all()
        ended = placer.hand_to_trainer(work) if ended is hosted.NeedsGpu else ended
        return ended if isinstance(ended, Failure) else prepare(ended)

"""A sweep's trainers on GPUs. A trial has one for a single fit, and then it goes to the next.

So a share is not held through a rollout, and CUDA starts once for each trainer, not each trial.
Only a trainer that holds a learner's resident state stays with its trial to the end.
"""

import asyncio
import contextlib
import time
from collections import deque
from collections.abc import Coroutine
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import ray
from ray.exceptions import RayError

from musik.backends import gpus
from musik.backends.ray import workers
from musik.backends.ray.inbox import Report

_IDLE_SECONDS = 60.0  # Then a trainer frees its share. Starting another takes about ten.


class Terms(NamedTuple):
    """How a sweep may use GPUs.

    Attributes:
        share: Of a GPU, for each trainer; 0 for none.
        required: Whether a fit waits for a trainer. If not, one that finds none free is declined.
        shares: The most trainers, unless they are required.
        avoided: The ids of nodes to keep off.
        on_cpu: No GPU works, so a trainer that holds the required share may compute on a CPU.
    """

    share: float = 0.0
    required: bool = False
    shares: int = 0
    avoided: tuple[str, ...] = ()
    on_cpu: bool = False


@dataclass(eq=False)
class _Trainer:
    """One whose GPU is ``broken`` is kept, so that Ray places the next on another."""

    actor: Any
    avoided: tuple[str, ...]
    started: bool = False
    broken: bool = False
    busy: bool = False
    holder: str | None = None
    needed: float = field(default_factory=time.monotonic)


def pool_name(sweep: str) -> str:
    """What Ray knows the sweep's pool by."""
    return f"{sweep}-gpus"


@ray.remote(num_cpus=0, max_task_retries=-1)
class Pool:
    """It owns the trainers, so they end with it. Only references to jobs and results pass here."""

    def __init__(self, sweep: str, terms: Terms) -> None:
        self._sweep, self._terms, self._serial = sweep, terms, -1
        self._trainers: list[_Trainer] = []
        self._queue: deque[asyncio.Future[_Trainer]] = deque()
        self._chores: set[asyncio.Task[None]] = set()

    async def allow(self, serial: int, terms: Terms) -> None:
        """From the driver. The highest ``serial`` stands."""
        if serial > self._serial:
            self._serial, self._terms = serial, terms
            self._settle()

    async def offer(self, key: str, parcel: list[Any], keep: bool) -> list[Any]:
        """Start the fit that ``parcel`` refers to. Gives a reference to its result, or none.

        With ``keep``, the trainer is the trial's until it is released.
        """
        trainer = next((each for each in self._trainers if each.holder == key), None)
        if trainer is None:
            self._queue.append(turn := asyncio.get_running_loop().create_future())
            self._settle()
            if not turn.done() and not self._terms.required:
                self._queue.remove(turn)
                return []
            trainer = await turn
        trainer.holder = key if keep else trainer.holder
        sound, done = trainer.actor.fit.remote(parcel[0])
        self._chore(self._take_back(trainer, sound))
        return [done]

    async def release(self, keys: list[str]) -> None:
        """These trials have ended."""
        for trainer in self._trainers:
            if trainer.holder in keys:
                trainer.actor.rest.remote()
                trainer.holder, trainer.busy, trainer.needed = None, False, time.monotonic()
        self._settle()

    def _chore(self, work: Coroutine[Any, Any, None]) -> None:
        self._chores.add(task := asyncio.create_task(work))
        task.add_done_callback(self._chores.discard)

    def _usable(self, trainer: _Trainer) -> bool:
        return not trainer.broken or self._terms.on_cpu

    def _settle(self) -> None:
        """Give free trainers to the fits that wait, and ask Ray for more if some are left."""
        terms, queue = self._terms, self._queue
        for trainer in list(self._trainers):
            if not trainer.started and trainer.avoided != terms.avoided:
                self._drop(trainer)
            elif queue and trainer.started and not trainer.busy and self._usable(trainer):
                trainer.busy = True
                queue.popleft().set_result(trainer)
        starting = [trainer for trainer in self._trainers if not trainer.started]
        for trainer in starting[: len(queue)]:
            trainer.needed = time.monotonic()
        if terms.required:
            more = len(queue) - len(starting)
        else:  # How many trials are declined is not known, so it grows by doubling.
            doubled = max(len(self._trainers) - len(starting), 1) - len(starting)
            more = min(len(queue), doubled, terms.shares - len(self._trainers))
        for _ in range(more):
            options = {"num_gpus": terms.share, **workers.elsewhere_than(terms.avoided)}
            actor = workers.Trainer.options(num_cpus=0, **options).remote(self._sweep)  # type: ignore[attr-defined]
            self._trainers.append(trainer := _Trainer(actor, terms.avoided))
            self._chore(self._start(trainer))
            self._chore(self._retire(trainer))

    def _drop(self, trainer: _Trainer) -> None:
        if trainer in self._trainers:
            self._trainers.remove(trainer)
            ray.kill(trainer.actor)

    async def _start(self, trainer: _Trainer) -> None:
        with contextlib.suppress(RayError):  # The trial that is given it then reports the loss.
            problem, address = await trainer.actor.gpu_problem.remote()
            if problem:
                trainer.broken = True
                report = Report("", notices=(gpus.notice(problem, address),))
                ray.get_actor(self._sweep).post.remote(report)
        trainer.started, trainer.needed = True, time.monotonic()
        self._settle()

    async def _take_back(self, trainer: _Trainer, sound: Any) -> None:
        """An error on a GPU can spoil all that its process runs later, so it ends the trainer."""
        try:
            fine = await sound
        except RayError:
            fine = False
        trainer.busy, trainer.needed = trainer.holder is not None, time.monotonic()
        if not fine:
            self._drop(trainer)
        self._settle()

    async def _retire(self, trainer: _Trainer) -> None:
        while trainer in self._trainers:
            await asyncio.sleep(_IDLE_SECONDS / 10)
            self._settle()
            if not trainer.busy and time.monotonic() - trainer.needed > _IDLE_SECONDS:
                self._drop(trainer)
        self._settle()

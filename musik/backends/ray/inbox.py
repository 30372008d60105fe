"""The go-between of a sweep's workers and its driver. It computes nothing, and holds no CPU."""

import asyncio
from typing import Any, NamedTuple

import ray

from musik.backends.output import Notice
from musik.trial.progress import News


class Allowance(NamedTuple):
    """What a trial may use: ``cores``, its own included, and trainers that have a GPU share.

    With ``gpus_listed``, a GPU is still being tried, and a share may follow.
    """

    cores: int = 1
    gpu_share: float = 0.0
    refused_nodes: tuple[str, ...] = ()
    gpus_listed: bool = False


class Report(NamedTuple):
    """From a trial. A ``warning`` is given every time, and each of ``notices`` once."""

    key: str
    news: News | None = None
    checkpoint: Any = None
    warning: str | None = None
    notices: tuple[Notice, ...] = ()
    printed: bytes = b""


class Start(NamedTuple):
    """Where a trial began."""

    node_id: str
    address: str


# Retries let a call outlast a link that is down for a while.
@ray.remote(num_cpus=0, max_task_retries=-1)
class Inbox:
    """``terms`` is what every worker needs once: the package versions and the user's code.

    It holds something only for trials in flight, and no worker's call stays open, since one would
    outlast its caller.
    """

    def __init__(self, terms: list[Any]) -> None:
        self._terms = terms
        self._reports: asyncio.Queue[Report] = asyncio.Queue(64)
        self._serial, self._usual, self._cores = -1, Allowance(), dict[str, int]()
        self._began: dict[str, Start] = {}

    async def terms(self) -> list[Any]:
        """Holds a reference, so that a node fetches them once however many workers it has."""
        return self._terms

    async def allow(self, serial: int, usual: Allowance, cores: dict[str, int]) -> None:
        """From the driver: what trials may use, and which of them may use more cores.

        Ray runs an async actor's calls in any order, so the highest ``serial`` stands.
        """
        if serial > self._serial:
            self._serial, self._usual, self._cores = serial, usual, cores

    async def allowance(self, key: str, starting_on: tuple[str, str] | None = None) -> Allowance:
        """For a trial. Its first call gives its node's id and address."""
        if starting_on:
            self._began[key] = Start(*starting_on)
        return self._usual._replace(cores=self._cores.get(key, 1))

    async def whereabouts(self, keys: list[str]) -> dict[str, Start]:
        """Of those of the trials that have begun."""
        return {key: self._began[key] for key in keys if key in self._began}

    async def forget(self, keys: list[str]) -> None:
        """From the driver: these trials are no longer running."""
        for key in keys:
            self._began.pop(key, None)

    async def post(self, report: Report) -> None:
        """Waits if the driver is behind."""
        await self._reports.put(report)

    @ray.method(max_task_retries=0)
    async def take(self) -> list[Report]:
        """Waits for a report, and gives all that there are."""
        first = await self._reports.get()
        return [first, *(self._reports.get_nowait() for _ in range(self._reports.qsize()))]

    async def ping(self) -> None:
        """Fails once the sweep has ended, however it did."""

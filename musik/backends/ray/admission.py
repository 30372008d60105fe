"""Whether a cluster can do a sweep's work: it has the resources, and its nodes pass a check."""

import logging
import math
import time
from collections.abc import Callable
from typing import Any

import ray

from musik.backends import gpus
from musik.backends.interface import Listener
from musik.backends.options import DEFAULT_GPU_SHARE, ClusterOptions
from musik.backends.ray.checks import Check, Probes
from musik.backends.ray.pool import Terms
from musik.errors import InputError, MusikError
from musik.version import Needed

log = logging.getLogger("musik")
_PATIENCE_SECONDS = 60.0
_LOOK_SECONDS = 1.0  # Between looks at the list of nodes, while waiting for checks.


def _alive() -> dict[str, Any]:
    return {node["NodeID"]: node for node in ray.nodes() if node["Alive"]}


class Admission:
    """Ray places the work. This only counts what there is, and names the nodes to keep off.

    Attributes:
        cores, gpus: What the sweep can use now.
        gpus_listed: Whether a GPU may turn out to work.
        refused: The ids of nodes that failed their check.
    """

    def __init__(
        self, options: ClusterOptions, needed: Needed, embedded: bool, listener: Listener
    ) -> None:
        self._options, self._embedded, self._listener = options, embedded, listener
        self._probes, self._checks, self._slow = Probes(needed), dict[str, Check](), set[str]()
        self.refused: tuple[str, ...] = ()
        self._lacking: tuple[str, float] | None = None
        self._starting = True  # A cluster that falls short at the start is bad input.
        self._review_until(self._may_start, math.inf)
        self._starting = False

    def _may_start(self) -> bool:
        """A slow node is waited for only if it has all the cores, and GPUs only if asked for."""
        checks = self._checks.values()
        if self._options.gpu_share and any(c.call and not c.slow for c in checks):
            return False
        staffed = self._options.wait or any(c.admitted and c.cores for c in checks)
        return all(check.admitted or (check.slow and staffed) for check in checks)

    def settle(self, seconds: float) -> None:
        """Review, giving the nodes that are new up to ``seconds`` to pass or fail."""
        checks = self._checks.values()
        self._review_until(lambda: all(c.admitted or c.problem or c.slow for c in checks), seconds)

    def hear_of_gpus(self, seconds: float) -> None:
        """Wait up to ``seconds`` for GPUs that are being tried, and warn of any that fail."""
        trying = [c for c in self._checks.values() if c.admitted and c.call and c.listed_gpus]
        if trying:
            ray.wait([check.call for check in trying], num_returns=len(trying), timeout=seconds)
        for check in trying:
            self._advance(check)

    def _review_until(self, ready: Callable[[], bool], seconds: float) -> None:
        deadline = time.monotonic() + seconds
        self.review()
        while not ready() and time.monotonic() < deadline:
            ray.wait([c.call for c in self._checks.values() if c.call], timeout=_LOOK_SECONDS)
            self.review()

    def _advance(self, check: Check) -> None:
        check.advance()
        if (survey := check.gpus) and survey.problem:
            self._listener.warned("", gpus.notice(survey.problem, check.address, survey.failed))

    def review(self) -> None:
        """Check the nodes that are new. It waits for none of them."""
        alive, checks = _alive(), self._checks
        for name in checks.keys() - alive.keys():
            log.warning("node %s has left; its work is being redone", checks.pop(name).address)
        for name in alive.keys() - checks.keys():
            wants_gpus = self._options.gpu_share != 0
            checks[name] = Check(alive[name], self._probes, self._embedded, wants_gpus)
        for name, check in checks.items():
            self._advance(check)
            if check.slow and name not in self._slow:
                self._slow.add(name)
                log.info(
                    "node %s is slow to load Python's packages; it is used once it has",
                    check.address,
                )
        failed = {name for name, check in checks.items() if check.problem}
        if (new := failed - set(self.refused)) and new - _alive().keys():
            return self.review()  # Ray lists a dead node until it has noticed.
        self.refused = tuple(sorted(failed))
        for name in new:
            if self._starting:
                raise InputError(checks[name].problem)
            log.warning("%s. The node is not used", checks[name].problem)
        self._count([check for check in checks.values() if not check.problem])

    def _gpu_terms(self, usable: list[Check]) -> Terms:
        """By default only GPUs that have run a kernel count. A share that is asked for is held."""
        asked, listing = self._options.gpu_share, [c for c in usable if c.listed_gpus]
        working = [c for c in listing if c.gpus and c.gpus.working]
        failing = [c for c in listing if c.gpus and not c.gpus.working]
        if asked and listing and failing == listing:
            return Terms(asked, required=True, avoided=self.refused, on_cpu=True)
        shunned = failing if asked else [c for c in listing if c not in working]
        avoided = self.refused + tuple(check.node["NodeID"] for check in shunned)
        if asked:
            return Terms(asked, required=True, avoided=avoided)
        shares = int(sum(check.listed_gpus for check in working) / DEFAULT_GPU_SHARE)
        return Terms(DEFAULT_GPU_SHARE, shares=shares, avoided=avoided) if shares else Terms()

    def _count(self, usable: list[Check]) -> None:
        options, asked = self._options, self._options.gpu_share
        self.cores, self.gpus = sum(check.cores for check in usable), self._gpu_terms(usable)
        untried = (check.listed_gpus and not check.gpus for check in usable)
        self.gpus_listed = asked != 0 and any(untried)
        if self.cores and (any(check.listed_gpus for check in usable) or not asked):
            self._lacking = None
            return
        lack = "no node of the cluster has a CPU for rollouts"
        lack = f"--gpu-share {asked:g} needs a GPU, and no node has one" if self.cores else lack
        if self._starting and not options.wait:
            raise InputError(f"{lack}; pass --wait to wait for nodes to join")
        if self._lacking is None or self._lacking[0] != lack:
            log.info("%s; waiting for nodes to join", lack)
            self._lacking = lack, time.monotonic()
        if not options.wait and time.monotonic() - self._lacking[1] > _PATIENCE_SECONDS:
            raise MusikError(f"{lack} any more; run the command again to resume, or pass --wait")

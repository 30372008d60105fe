"""What to ask an autoscaler for. The pool never queues the work that it would otherwise go by."""

import math
from collections.abc import Callable

from musik.runtime.options import ClusterOptions

STALLED_SECONDS = 300.0


class Demand:
    """Asks in steps, because Ray's autoscaler starts no node for a request that it cannot fill."""

    def __init__(self, options: ClusterOptions, trials: int, request: Callable[..., None]) -> None:
        cpus = options.cpus or trials
        self._wanted = cpus, math.ceil(cpus * (options.gpu_share or 0))
        self._request = request
        self._present: tuple[int, int] | None = None
        self._asked: list[int] = []
        self._changed = 0.0

    def update(self, cpus: int, gpus: int, now: float) -> None:
        """Ask for twice what there is or, after a while without growth, for one more."""
        if self._present != (cpus, gpus):
            self._present, self._changed = (cpus, gpus), now
        stalls = int((now - self._changed) / STALLED_SECONDS)
        if stalls:  # Either kind may be at its limit, so they take turns.
            steps = [cpus + stalls % 2, gpus + (stalls + 1) % 2]
        else:
            steps = [max(2 * cpus, 1), max(2 * gpus, 1)]
        asked = [min(step, most) for step, most in zip(steps, self._wanted, strict=True)]
        if asked != self._asked:
            self._asked = asked
            self._request(num_cpus=asked[0], bundles=[{"GPU": 1}] * asked[1])

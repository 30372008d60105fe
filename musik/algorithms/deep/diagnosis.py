"""How the returns of the learner's own episodes went, and what that suggests."""

import math
from dataclasses import dataclass, field

import numpy as np

from musik.algorithms.deep.policy import Learned
from musik.records import record

_PARTS = 8  # Of the rounds, whose mean returns are compared.
# A difference between two parts counts if it is this many standard errors, and this share of the
# whole range of their means.
_ERRORS, _SHARE = 3.0, 0.1


@record("deep-history")
@dataclass(frozen=True, eq=False)
class ReturnHistory:
    """The mean return of each round, the range of all returns, and the last round's mean length."""

    means: np.ndarray = field(default_factory=lambda: np.zeros(0))
    low: float = math.inf
    high: float = -math.inf
    length: float = 0.0

    @property
    def rounds(self) -> int:
        return len(self.means)

    def after(self, learned: Learned) -> "ReturnHistory":
        """With one more round."""
        returns = learned.returns
        low, high = min(self.low, float(returns.min())), max(self.high, float(returns.max()))
        means = np.append(self.means, returns.mean())
        return ReturnHistory(means, low, high, learned.steps / len(returns))

    def diagnosis(self) -> str | None:
        """No reward was found, the return rose and fell, or it was still rising; or None."""
        if self.low == self.high:
            return (
                f"no reward was ever found: every episode returned {self.low:.4g}. Give it more "
                "--steps, or a longer --horizon if the goal may be out of reach"
            )
        if self.rounds < 2 * _PARTS:
            return f"it learned for only {self.rounds} rounds; give it a larger budget"
        parts = np.array_split(self.means, _PARTS)
        means = np.array([part.mean() for part in parts])
        errors = np.array([part.std(ddof=1) / math.sqrt(len(part)) for part in parts])

        def above(one: int, other: int) -> bool:
            noise = _ERRORS * math.hypot(errors[one], errors[other])
            return bool(means[one] - means[other] > max(noise, _SHARE * np.ptp(means)))

        if above(best := int(means.argmax()), -1) and above(best, 0):
            return (
                f"its return while exploring rose to {means[best]:.4g}, and fell to "
                f"{means[-1]:.4g}; try a lower learning_rate"
            )
        if above(-1, -3):
            return (
                f"its return while exploring was still rising, from {means[-3]:.4g} to "
                f"{means[-1]:.4g}; give it a larger budget"
            )
        return None

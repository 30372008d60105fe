"""Linear fits to the observations of one layer, each of which is from an episode of its own."""

import numpy as np

from musik.learning.states.projection import Ridge, indicators
from musik.learning.states.steps import numbered

# The best penalty is tiny where a few loud directions must be cancelled, and large where the noise
# is the same in all. Held-out scores choose among these.
_PENALTIES = 0.0003, 0.01, 0.3, 30.0
_FLOOR = 0.003  # Small, since a large penalty overstates the fitted variance within classes.
_LEAST_SIGNAL = 0.25  # Variance between classes, over that within, along a direction that is kept.
MOST_ROWS = 4096  # More would cost time, and add little to a linear fit.
_WIDE = 1024  # With more dimensions than this, the cost is cubic in the rows: take no more of them.
COVARIANCE_WIDTH = 512  # The most dimensions in which rows are whitened.


def sample(rows: int, width: int, rng: np.random.Generator) -> np.ndarray:
    """As many of ``rows`` row numbers as a :class:`Ridge` can be fitted to quickly."""
    most = MOST_ROWS if width <= _WIDE else _WIDE
    return np.arange(rows) if rows <= most else np.sort(rng.choice(rows, most, replace=False))


def centred(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """``values[row, column]``, less the mean of each row's group."""
    members = indicators(groups := numbered(groups), groups.max() + 1)
    return values - (members @ values / members.sum(axis=1)[:, None])[groups]


def fits(rows: np.ndarray) -> list[Ridge]:
    """One for each penalty."""
    rows = rows.astype(np.float64)  # The least penalty is below the rounding of float32.
    return [Ridge(rows, np.arange(len(rows)), penalty) for penalty in _PENALTIES]


def discriminants(
    rows: np.ndarray, classes: np.ndarray, rank: int, groups: np.ndarray | None = None
) -> np.ndarray:
    """``[width, direction]``: at most ``rank`` along which the classes differ, in held-out rows.

    The variance within a class is 1 along each. Each group has its own mean.
    """
    rows = rows if groups is None else centred(rows, groups)
    classes, found = numbered(classes), []
    for ridge in fits(rows):
        projection, codes, centres, spreads = ridge.discriminant(classes, _FLOOR, rank)
        # Leaving a row out moves the mean away from its class, which in mere noise looks a signal.
        agrees = ((centres[classes] - codes.mean(axis=0)) * (rows @ projection)).sum(axis=0) > 0
        found.append((spreads * agrees, projection))
    spreads, projection = max(found, key=lambda each: np.log1p(each[0]).sum())
    return projection[:, spreads > _LEAST_SIGNAL].astype(np.float32)


def whitener(centred: np.ndarray) -> np.ndarray:
    """``[width, rank]``, a map under which the rows have unit covariance."""
    variances, directions = np.linalg.eigh((centred.T @ centred).astype(np.float64) / len(centred))
    kept = variances > 1e-6 * variances[-1] + 1e-30
    return (directions[:, kept] / np.sqrt(variances[kept])).astype(np.float32)

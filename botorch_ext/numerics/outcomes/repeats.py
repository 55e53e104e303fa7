"""Statistics of repeated runs, and how to share out further ones."""

import numpy as np
from scipy.spatial import KDTree

# A point that came back rounded is still the same design: within this share of the points' range,
# which is taken to be at least the given share of their size.
_SAME_DESIGN = 1e-5
_LEAST_RANGE = 1e-3
# Keeps OCBA's ratios finite where two means tie or a variance is 0.
_LEAST_SQUARE = 1e-24


def _first_occurrences(X: np.ndarray) -> np.ndarray:
    """For each row, the index of the first that equals it up to rounding."""
    if not len(X):
        return np.zeros(0, dtype=int)
    ranges = np.maximum(np.ptp(X, axis=0), _LEAST_RANGE * abs(X[0]) + 1e-300)
    unit = (X - X[0]) / ranges
    neighbours = KDTree(unit).query_ball_point(unit, _SAME_DESIGN, np.inf)
    return np.array([min(indices) for indices in neighbours])


class Repeats:
    """Runs grouped by design. X may have more rows than y: runs whose result is not yet known.

    Attributes:
        first: The row of X at which each design first appears.
        planned: Its number of rows.
        count: Its number of results.
        mean: Their mean; 0 if there are none.
        deviation: Their standard deviation; 0 if there are fewer than two.
    """

    def __init__(self, X: np.ndarray, y: np.ndarray) -> None:
        self.first, design_of, self.planned = np.unique(
            _first_occurrences(X), return_inverse=True, return_counts=True
        )
        labels = design_of[: len(y)]
        size = len(self.first)
        self.count = np.bincount(labels, minlength=size)
        # Each design is counted in a power of 2 near its largest result, so that no sum overflows.
        largest = np.zeros(size)
        np.maximum.at(largest, labels, abs(y))
        unit = np.ldexp(0.5, np.frexp(largest)[1])
        scaled = y / unit[labels]
        mean = np.bincount(labels, scaled, size) / self.count.clip(min=1)
        squares = np.bincount(labels, (scaled - mean[labels]) ** 2, size)
        self.mean = unit * mean
        with np.errstate(over="ignore"):
            self._squares = unit * (unit * squares)
            deviation = unit * np.sqrt(squares / (self.count - 1).clip(min=1))
        self.deviation = np.nan_to_num(deviation)

    @property
    def shrunk_variance(self) -> np.ndarray:
        """The variance plus one run's worth of the typical one: two runs can agree by luck."""
        repeated = self.count > 1
        known = self._squares[repeated] / (self.count[repeated] - 1)
        typical = np.median(known) if len(known) else 0
        return (self._squares + typical) / self.count.clip(min=1)


def allocate(mean: np.ndarray, variance: np.ndarray, runs: np.ndarray, total: int) -> np.ndarray:
    """OCBA: how many of `total` further runs each design gets, when larger means are better.

    As in the published example, what rounding down leaves over goes to the best design.
    """
    best = mean.argmax()
    scale = max(np.ptp(mean), np.sqrt(variance.max())) or 1.0
    variance = (variance / scale**2).clip(min=_LEAST_SQUARE)
    ratios = variance / np.square((mean - mean[best]) / scale).clip(min=_LEAST_SQUARE)
    ratios[best] = 0
    ratios[best] = np.sqrt(variance[best] * (ratios**2 / variance).sum()) or 1.0
    # Designs that are above their share already get nothing, and the rest is shared out again.
    sharing = np.ones(len(mean), dtype=bool)
    while True:
        extra = (total + runs[sharing].sum()) * ratios / ratios[sharing].sum() - runs
        if not (sharing & (extra < 0)).any():
            break
        sharing &= extra >= 0
    whole = np.where(sharing, extra, 0).astype(int)
    whole[best] += total - whole.sum()
    return whole

"""Statistics of repeated runs, and how to share out further ones."""

import numpy as np
from scipy.spatial import KDTree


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
        owners = np.zeros(0, dtype=int)
        if len(X):
            # A point that came back rounded is still the same design.
            unit = (X - X[0]) / np.maximum(np.ptp(X, axis=0), 1e-3 * abs(X[0]) + 1e-300)
            owners = np.array(list(map(min, KDTree(unit).query_ball_point(unit, 1e-5, np.inf))))
        self.first, labels, self.planned = np.unique(
            owners, return_inverse=True, return_counts=True
        )
        labels, size = labels[: len(y)], len(self.first)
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
    def steadied_variance(self) -> np.ndarray:
        """The variance plus one run's worth of the typical one: two runs can agree by luck."""
        repeated = self.count > 1
        known = self._squares[repeated] / (self.count[repeated] - 1)
        return (self._squares + (np.median(known) if len(known) else 0)) / self.count.clip(min=1)


def allocate(mean: np.ndarray, variance: np.ndarray, runs: np.ndarray, total: int) -> np.ndarray:
    """OCBA: how many of `total` further runs each design gets, when larger means are better.

    As in the published example, what rounding down leaves over goes to the best design.
    """
    best, scale = mean.argmax(), max(np.ptp(mean), np.sqrt(variance.max())) or 1.0
    variance = (variance / scale**2).clip(min=1e-24)
    ratios = variance / np.square((mean - mean[best]) / scale).clip(min=1e-24)
    ratios[best] = 0
    ratios[best] = np.sqrt(variance[best] * (ratios**2 / variance).sum()) or 1.0
    sharing = np.ones(len(mean), dtype=bool)
    while True:
        extra = (total + runs[sharing].sum()) * ratios / ratios[sharing].sum() - runs
        if not (sharing & (extra < 0)).any():
            break
        sharing &= extra >= 0
    whole = np.where(sharing, extra, 0).astype(int)
    whole[best] += total - whole.sum()
    return whole

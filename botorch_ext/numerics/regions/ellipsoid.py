"""A trust region that is read from the best points so far, and so needs no state of its own."""

from typing import NamedTuple

import numpy as np

# So many of the best points give the region's size, and half as many its centre.
ELITE = 32
# So many for each dimension give its shape.
_SHAPING_POINTS = 15
_TYLER_STEPS = 6
# The variance of the log-eigenvalues of n points that have no shape is taken as this times d / n.
# That is far more than independent points show: the best ones lie along the search's own path.
_SHAPE_BY_CHANCE = 20.0
_LEAST_EIGENVALUE = 1e-10
# In the unit cube. A search has ended once its elite is this small; or once it is below the second
# size, and has not changed for so many times as many points.
_CONVERGED = 2e-5
_LOCAL = 0.2
_PATIENCE = 8


class Ellipsoid(NamedTuple):
    """The points centre + z @ root, for standard normal z. The root is symmetric."""

    centre: np.ndarray
    root: np.ndarray

    @classmethod
    def of(cls, X: np.ndarray, least_spread: np.ndarray) -> "Ellipsoid":
        """The ellipsoid of `n x d` points, best first, with a least width along each axis."""
        n, d = X.shape
        centre = X[: ELITE // 2].mean(0)
        offsets = X - centre
        shape = _shape(offsets[: max(ELITE, min(_SHAPING_POINTS * d, n // 2))])
        size = (np.linalg.solve(shape, offsets[:ELITE].T) * offsets[:ELITE].T).mean()
        variances, axes = np.linalg.eigh(size * shape + np.diag(least_spread**2))
        return cls(centre, axes * np.sqrt(variances.clip(min=1e-30)) @ axes.T)

    def whitened(self, X: np.ndarray) -> np.ndarray:
        """Each point's coordinates z, in which the ellipsoid is the unit ball."""
        return np.linalg.solve(self.root, (X - self.centre).T).T


def _shape(offsets: np.ndarray) -> np.ndarray:
    """Tyler's (1987) estimate, which ignores how far each point is, shrunk toward a sphere."""
    n, d = offsets.shape
    shape = np.eye(d)
    if n <= d:
        return shape
    for _ in range(_TYLER_STEPS):
        squares = (np.linalg.solve(shape, offsets.T) * offsets.T).sum(0)
        directions = offsets / np.sqrt(squares + 1e-300)[:, None]
        shape = directions.T @ directions + _LEAST_EIGENVALUE * np.eye(d)
        shape *= d / np.trace(shape)
    variances, axes = np.linalg.eigh(shape)
    logs = np.log(variances.clip(min=_LEAST_EIGENVALUE))
    trust = max(0.0, 1 - _SHAPE_BY_CHANCE * d / n / max(logs.var(), 1e-9))
    return axes * np.exp(trust * logs) @ axes.T


def start_of_last_search(X: np.ndarray, y: np.ndarray) -> int:
    """The first of `n x d` points in their order that came after the last search had ended."""
    start = 0
    last_change = 0
    elite = np.arange(0)
    for end in range(ELITE, len(X) + 1, ELITE):
        rows = np.concatenate([elite, np.arange(end - ELITE, end)])
        elite = rows[np.argsort(-y[rows], kind="stable")[:ELITE]]
        if elite.max() >= end - ELITE:
            last_change = end
        extent = np.ptp(X[elite], axis=0).max()
        if extent < _CONVERGED or (extent < _LOCAL and end - last_change >= _PATIENCE * ELITE):
            start = end
            elite = np.arange(0)
    return start

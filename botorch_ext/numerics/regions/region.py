"""Linear constraints on the points of a box: tensors, some of whose columns are whole numbers."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from botorch_ext.numerics.regions.polytope import TOLERANCE, LinearRows, Polytope

# Rounding breaks some constraints, so a sample is drawn up to so many times.
_ATTEMPTS = 4
# If fewer points than this survive, so many more are mended one by one.
_LEAST_SAMPLE = 32
# A column that can vary by less than this share of its range is pinned.
_PINNED = 1e-9


class Region:
    """What `linear` leaves of `2 x d` bounds. It works on the host.

    Attributes:
        is_constrained: Which columns the constraints name.
    """

    def __init__(self, linear: LinearRows, bounds: Tensor, is_discrete: Tensor) -> None:
        self.polytope = Polytope(linear, *_as_array(bounds))
        self.is_constrained = np.asarray(linear.weights.any(0))
        self.is_discrete = is_discrete.cpu().numpy()
        self._is_whole = self.is_discrete & self.is_constrained

    @cached_property
    def pinned_columns(self) -> np.ndarray:
        """Which columns the constraints leave only one value."""
        width = self.polytope.upper - self.polytope.lower
        return np.ptp(self.polytope.extremes, axis=0) <= _PINNED * width

    def check_not_empty(self) -> None:
        """Raise `EmptyRegion` unless some point meets the constraints."""
        self.polytope.nearest(self.polytope.extremes.mean(0), self._is_whole)

    def contains(self, X: Tensor) -> Tensor:
        """Whether each of `... x d` points meets the constraints, up to rounding."""
        tolerance = max(TOLERANCE, torch.finfo(X.dtype).eps)
        return torch.from_numpy(self.polytope.contains(_as_array(X), tolerance)).to(X.device)

    def project(self, X: Tensor) -> Tensor:
        """`Polytope.project` of `... x d` points, with the discrete columns held."""
        projected = self.polytope.project(_as_array(X.flatten(0, -2)), self.is_discrete)
        return torch.from_numpy(projected).to(X).view(X.shape)

    def repair(self, X: Tensor) -> Tensor:
        """For each of `N x d` points of the box, one nearby that meets the constraints."""
        points = _as_array(X)
        is_finite = np.isfinite(points).all(1)
        projected = self.polytope.project(points[is_finite], self.is_discrete)
        for i in np.flatnonzero(~self.polytope.contains(projected)):
            nearest = self.polytope.nearest(points[is_finite][i], self._is_whole)
            projected[i, self.is_constrained] = nearest[self.is_constrained]
        points[is_finite] = projected
        return torch.from_numpy(points).to(X)

    def redraw(self, X: Tensor, rng: np.random.Generator) -> Tensor:
        """Up to as many points, with the constrained columns drawn anew from the region."""
        found = []
        for _ in range(_ATTEMPTS):
            drawn = self.polytope.sample(len(X), rng)
            drawn = np.where(self._is_whole, drawn.round(), drawn)
            points = np.where(self.is_constrained, drawn, _as_array(X))
            points = self.polytope.project(points, self.is_discrete)
            found.append(points[self.polytope.contains(points)])
            if sum(map(len, found)) >= len(X):
                break
        sample = torch.from_numpy(np.concatenate(found)).to(X)
        if len(sample) < min(len(X), _LEAST_SAMPLE):
            mended = self.repair(torch.from_numpy(points[:_LEAST_SAMPLE]).to(X))
            sample = torch.cat([sample, mended])
        return sample[: len(X)]


def _as_array(X: Tensor) -> np.ndarray:
    return X.detach().double().cpu().numpy().copy()

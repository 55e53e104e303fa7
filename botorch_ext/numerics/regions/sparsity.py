"""Regions in which most columns rest at one value, as in a recipe with few of many ingredients.

Such a region has no volume. It is made of faces of the box, one for each *support*: the set of
columns that are active, which is to say away from their resting value.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from botorch_ext.numerics.regions.geometry import Geometry
from botorch_ext.numerics.regions.polytope import EmptyRegion, Region, as_array
from botorch_ext.numerics.regions.subsets import ENOUGH_POINTS, Condition, Sampler, first_points

# This share of a sample may have fewer active columns than the limit.
_SPARSER_SHARE = 0.25
# This share prefers columns with wide ranges.
_WIDE_SHARE = 0.25
# A local search tries each column at these shares of its range.
_TRIAL_AMOUNTS = (0.02, 0.2)
# It exchanges no more than so many of a point's active columns.
_MOST_EXCHANGED = 6
# A test that allows this move, as a share of the range, does not hold a column on its bound.
_NUDGE = 1e-4
# So many points are tried within the bounds, and then as many on them.
_FEW_TRIALS = 2**12
# So many allowed points are enough to tell which columns a test holds on a bound.
_PROBED_POINTS = 64


@dataclass(frozen=True)
class Sparsity:
    """In each of K groups of columns, no more than so many are active.

    Attributes:
        resting: d values. A column with NaN is always active.
        groups: `K x d` bools.
        limits: K counts.
    """

    resting: np.ndarray
    groups: np.ndarray
    limits: np.ndarray

    def contains(self, X: np.ndarray) -> np.ndarray:
        """Whether each of `N x d` points keeps to the limits."""
        return self.room(X).min(1) >= 0

    def room(self, X: np.ndarray) -> np.ndarray:
        """How many more columns of each group may be active in each point, `N x K`."""
        return self.limits - (self.resting != X).astype(int) @ self.groups.T


class Faces:
    """Draws and moves points of a box so that they keep to a `Sparsity`. It computes on the host.

    The linear constraints are met in the active columns where they can be. The box tests that.
    """

    def __init__(self, sparsity: Sparsity, box: Geometry, region: Region | None) -> None:
        self.sparsity = sparsity
        self.box = box
        self.region = region
        self.lower, self.upper = as_array(box.bounds)
        self._width = np.where(self.upper > self.lower, self.upper - self.lower, 1.0)
        # Bounds that were narrowed or fixed may leave the resting value out.
        can_rest = (self.lower <= sparsity.resting) & (sparsity.resting <= self.upper)
        self.resting = np.where(can_rest, sparsity.resting, np.nan)

    def check_not_empty(self) -> None:
        """Raise `EmptyRegion` if too many columns cannot rest."""
        if not self.sparsity.contains(self.resting[None])[0]:
            raise EmptyRegion("More variables must differ from 0 than are allowed to.")

    def is_resting(self, X: Tensor) -> Tensor:
        """Whether each entry of `... x d` points is at its resting value."""
        return self.box.tensor(self.resting) == X

    def must_rest(self, X: Tensor) -> Tensor:
        """Which entries of `N x d` points are at rest in a group that has no room."""
        is_full = self.sparsity.room(as_array(X)) <= 0
        return self.is_resting(X) & (self.box.tensor(is_full @ self.sparsity.groups) > 0)

    def at_rest(self, X: Tensor) -> Tensor:
        """The points with every column at rest that can be."""
        resting = self.box.tensor(self.resting)
        return torch.where(resting.isnan(), X, resting)

    def _amounts(self, X: np.ndarray) -> np.ndarray:
        """How far each entry is from rest, as a share of its range; infinite if it cannot rest."""
        return np.nan_to_num(abs(X - self.resting) / self._width, nan=np.inf)

    def _thinned(self, X: np.ndarray, priorities: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """The points with all but each group's first columns at rest. Limits are `(N or 1) x K`."""
        is_dropped = np.zeros(X.shape, dtype=bool)
        for group, limit in zip(self.sparsity.groups, limits.T, strict=True):
            contested = np.where(group & ~is_dropped, priorities, -np.inf)
            ranks = (-contested).argsort(1, kind="stable").argsort(1)
            is_dropped |= group & (ranks >= limit[:, None])
        return np.where(is_dropped & ~np.isnan(self.resting), self.resting, X)

    def project(self, X: Tensor) -> Tensor:
        """`... x d` points with only their largest amounts, moved toward the linear constraints."""
        points = as_array(X.flatten(0, -2))
        points = self._thinned(points, self._amounts(points), self.sparsity.limits[None])
        thinned = self.box.tensor(points).view(X.shape)
        if self.region is None:
            return thinned
        return self.region.project(thinned, self.is_resting(thinned))

    def redraw(self, X: Tensor, rng: np.random.Generator) -> Tensor:
        """A point on a random face for each of a sample of `N x d` points of the whole region."""
        points = as_array(X)
        amounts = self._amounts(points)
        largest = np.where(np.isfinite(amounts), amounts, 1.0).max(0).clip(min=1e-300)
        priorities = amounts / largest * rng.uniform(0.5, 1, points.shape)
        # A total may be out of reach without the columns of the widest ranges.
        prefers_wide = rng.random(len(X)) < _WIDE_SHARE
        priorities[prefers_wide] *= self._width

        limits = np.tile(self.sparsity.limits, (len(X), 1))
        is_sparser = rng.random(limits.shape) < _SPARSER_SHARE
        limits = np.where(is_sparser, np.ceil(limits * rng.random(limits.shape)), limits)
        # The values come from other points, or those of the chosen columns would all be large.
        X = self.box.tensor(self._thinned(rng.permutation(points), priorities, limits))
        return X if self.region is None else self.region.spread(X, self.is_resting(X), rng)

    def neighbours(self, X: Tensor) -> Tensor:
        """`b x moves x d` points with another support than `b x d`, before they are projected.

        A move exchanges the amounts of two columns, or gives one a small amount.
        """
        points = as_array(X)
        columns = np.flatnonzero(~np.isnan(self.resting))
        if not len(columns):
            return X.unsqueeze(1)
        resting = self.resting[columns]
        offsets = points[:, columns] - resting
        eye = np.eye(len(columns))

        moves = []
        num_exchanged = min(self.sparsity.limits.sum(), _MOST_EXCHANGED)
        for first in (-self._amounts(points)[:, columns]).argsort(1)[:, :num_exchanged].T:
            differences = np.take_along_axis(offsets, first[:, None], 1) - offsets
            moves.append(differences[..., None] * (eye - eye[first][:, None]))
        to_lower, to_upper = self.lower[columns] - resting, self.upper[columns] - resting
        reach = np.where(to_upper >= -to_lower, to_upper, to_lower)
        moves += [(share * reach - offsets)[..., None] * eye for share in _TRIAL_AMOUNTS]

        moved_offsets = offsets[:, None] + np.concatenate(moves, 1)
        neighbours = np.repeat(points[:, None], moved_offsets.shape[1], 1)
        neighbours[..., columns] = resting + moved_offsets
        return self.box.tensor(neighbours)


# The sparsity of a region that is known only by a test of its points.


def sparsity_of_test(
    known: Sparsity | None, box: Geometry, region: Region | None, sample: Sampler, test: Condition
) -> Sparsity | None:
    """The known sparsity, with a further group if the test holds some columns on a bound.

    That is looked for only if few points of a plain sample pass.

    Args:
        known: What is known already. `sample` keeps to it.
        box: The columns and their bounds.
        region: What the linear constraints leave.
        sample: Draws points that may or may not pass.
        test: Whether points meet all the constraints.
    """
    inside = first_points(test, sample, _FEW_TRIALS)
    if len(inside) >= ENOUGH_POINTS:
        return known
    resting = np.full(box.d, np.nan) if known is None else known.resting
    is_open = ~box.is_category & (box.width > 0) & box.tensor(resting).isnan()

    def is_held(X: Tensor) -> Tensor:
        is_on_bound = (box.lower == X) | (box.upper == X)
        return (is_open & is_on_bound) | (box.tensor(resting) == X)

    def project(X: Tensor) -> Tensor:
        return X if region is None else region.project(X, is_held(X))

    def sample_on_bounds(n: int, rng: np.random.Generator) -> Tensor:
        X = sample(n, rng)
        is_moved = is_open & (box.tensor(rng.random(X.shape) - rng.random((len(X), 1))) < 0)
        # Half the points try lower bounds alone, and the others upper ones, or both kinds.
        upper_share = rng.choice([0.0, 0.0, 0.5, 1.0], (len(X), 1))
        is_upper = box.tensor(rng.random(X.shape) - upper_share) < 0
        X = torch.where(is_moved, torch.where(is_upper, box.upper, box.lower), X)
        return X if region is None else region.spread(X, is_held(X), rng)

    on_bounds = first_points(test, sample_on_bounds, _FEW_TRIALS)
    if len(on_bounds) <= len(inside):
        return known
    X = torch.cat([inside, on_bounds[:_PROBED_POINTS]])
    columns = is_open.nonzero()[:, 0].tolist()
    shares = box.tensor(np.random.default_rng(0).uniform(0.1, 0.5, X.shape))
    X = _released(X, box, columns, shares, project, test)
    on_lower, on_upper = (as_array((is_open & (bound == X)).sum(0)) for bound in box.bounds)
    group = on_lower + on_upper > 0
    resting = np.where(group, np.where(on_lower >= on_upper, *as_array(box.bounds)), resting)

    # A small region with some volume, as in a corner, lets more columns be slightly active.
    X = _released(X, box, columns, torch.full_like(X, _NUDGE), project, test)
    limit = (group & (as_array(X) != resting)).sum(1).max()
    if known is None:
        return Sparsity(resting, group[None], np.array([limit]))
    return Sparsity(resting, np.vstack([known.groups, group]), np.append(known.limits, limit))


def _released(
    X: Tensor,
    box: Geometry,
    columns: list[int],
    shares: Tensor,
    project: Callable[[Tensor], Tensor],
    test: Condition,
) -> Tensor:
    """Move each column in turn off its bound, by shares of its range, where the test allows it."""
    for j in columns:
        inward = (box.lower[j] == X[:, j]).to(X) - (box.upper[j] == X[:, j]).to(X)
        trials = X.clone()
        trials[:, j] += inward * shares[:, j] * box.width[j]
        trials = project(box.snap(trials))
        X = torch.where(test(trials).unsqueeze(1), trials, X)
    return X

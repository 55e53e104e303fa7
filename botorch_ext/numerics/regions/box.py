"""Choosing points of a region: random, nearby, new and space-filling ones."""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from botorch_ext.numerics.chunks import chunk_rows, map_rows
from botorch_ext.numerics.gp.kernels import distances, embed
from botorch_ext.numerics.regions.columns import from_counts, to_counts
from botorch_ext.numerics.regions.geometry import SAME_POINT, Geometry
from botorch_ext.numerics.regions.polytope import EmptyRegion
from botorch_ext.numerics.regions.subsets import first_points, is_among, last_inside, row_keys, walk
from botorch_ext.numerics.sampling import sobol

# How many other choices of one category a local search tries in a step. All of them would take time
# quadratic in their number.
_MOST_MOVES = 128
_INTEGER_MOVES = (-2, -1, 1, 2)
# `around` steps by 10 to a power in this range, and redraws about this many discrete columns.
_LOG_STEP_RANGE = (-3, -0.5)
_REDRAWN_COLUMNS = 1.5
# In place of `SAME_POINT`, for a grid whose points come from a logarithm or a projection.
_SAME_GRID_POINT = 1e-11
# The least number of candidates that a space-filling point is chosen from.
_LEAST_POOL = 256
# If less than this share of a sample passes the condition, random walks fill it up.
_LEAST_PASSING = 0.25
# How often the line from a point that fails the condition to one that passes is halved.
_BISECTIONS = 12


class Box(Geometry):
    """Bounds, some of whose columns may be discrete. This package takes it wherever `bounds` goes.

    Args:
        bounds: `2 x d`.
        integers: Columns that take the whole numbers between their bounds.
        categories: Columns that take the codes 0 to their upper bound, in no order.
        log_grids: Discrete columns on a log scale. The loop makes these from its variables.
        descriptors: Numbers for the choices of some categories. The loop makes these too.

    Example:
        >>> import torch
        >>> from botorch_ext.optim import Box
        >>> Box(torch.tensor([[1.0, 0.0], [4.0, 2.0]]), integers=[0], categories=[1]).size
        12
    """

    @classmethod
    def of(cls, bounds: "Tensor | Box") -> "Box":
        """`bounds` as a box."""
        return bounds if isinstance(bounds, Box) else cls(bounds)

    def count(self, X: Tensor) -> int:
        """How many distinct points of the box there are among `N x d`."""
        return len(np.unique(row_keys(X[self.holds(X)])))

    def sample(self, n: int, rng: np.random.Generator) -> Tensor:
        """n quasi-random points; all of them, if a discrete box has no more.

        Constraints may leave fewer.
        """
        if self.listing is not None:
            rows = rng.choice(len(self.listing), min(n, len(self.listing)), replace=False)
            return self.listing.points[rows.tolist()]
        is_listed = self.discrete and (self.is_constrained or self.size <= n)
        if is_listed and self._grid is not None:
            return self._grid[rng.permutation(len(self._grid))[:n].tolist()]
        X = self._sample_untested(n, rng)
        if self.condition is None:
            return X
        passing = X[self.condition(X)]
        if len(passing) >= _LEAST_PASSING * len(X):
            return passing
        starts = self.points(self._first_points, passing)
        return self.points(passing, walk(starts, X, self.settled, self.contains, rng))[:n]

    def _sample_untested(self, n: int, rng: np.random.Generator) -> Tensor:
        X = self.from_unit(self.tensor(sobol(n, self.d, rng)))
        return X if self.region is None else self.region.redraw(X, rng)

    @cached_property
    def _first_points(self) -> Tensor:
        """Some that pass the condition."""
        assert self.condition is not None
        X = first_points(self.condition, self._sample_untested)
        if not len(X):
            raise EmptyRegion("No point that was tried meets the constraints.")
        return X

    def check_not_empty(self) -> None:
        """Raise `EmptyRegion` unless a point is found that meets the constraints."""
        if self.region is not None:
            self.region.check_not_empty()
        if self.listing is not None and not len(self.listing):
            raise EmptyRegion("No listed point meets the constraints.")
        if self.condition is not None:
            self._first_points  # noqa: B018

    def has_room(self, taken: Tensor, q: int) -> bool:
        """Whether q new points meet the constraints."""
        try:
            self.check_not_empty()
        except EmptyRegion:
            return False
        return self.size >= self.count(taken) + q

    def settled(self, X: Tensor) -> Tensor:
        """`... x d` points on the box's steps, and moved toward its linear constraints."""
        return self.project(self.snap(X))

    def around(self, X: Tensor, n: int, rng: np.random.Generator) -> Tensor:
        """n points near the given ones, at distances from a thousandth of the box to a third."""
        centres = self.to_unit(X)[rng.integers(len(X), size=n).tolist()]
        directions = rng.standard_normal((n, self.d))
        lengths = 10 ** rng.uniform(*_LOG_STEP_RANGE, (n, 1))
        moved = (centres + self.tensor(directions * lengths)).clamp(0, 1)
        if self.discrete:
            is_redrawn = self.tensor(rng.random((n, self.d))) < _REDRAWN_COLUMNS / self.d
            redrawn = self.tensor(rng.random((n, self.d)))
            moved = torch.where(is_redrawn & self.is_discrete, redrawn, moved)
        nearby = self.from_unit(moved)
        if not self.is_constrained:
            return nearby
        nearby = self.project(nearby)
        return self.points(
            nearby[self.contains(nearby)], self._repaired(nearby[:1], self.points(), rng)
        )

    @cached_property
    def _moves(self) -> Tensor:
        sizes = dict(self.categories)
        eye = np.eye(self.d)
        moves = []
        for j in self.discrete:
            steps: Sequence[int] = _INTEGER_MOVES
            if j in sizes:
                steps = range(1, sizes[j], math.ceil(sizes[j] / _MOST_MOVES))
            moves += [step * eye[j] for step in steps]
        if self.region is not None:
            # One up and another down, which keeps a sum.
            tied = [j for j in self.discrete if self.region.is_constrained[j]]
            moves += [eye[i] - eye[j] for i, j in itertools.permutations(tied, 2)]
        return self.tensor(moves or 0 * eye[:1])

    def neighbours(self, X: Tensor) -> Tensor:
        """Points that differ from each of `b x d` in one discrete column, `b x moves x d`."""
        moved = to_counts(X, self.log_grids).unsqueeze(1) + self._moves
        moved = torch.where(self.is_category, moved % (self.upper + 1), moved)
        moved = self.snap(from_counts(moved, self.log_grids))
        if not self.is_constrained:
            return moved
        moved = self.project(moved)
        return torch.where(self.contains(moved).unsqueeze(-1), moved, X.unsqueeze(1))

    def features(self, X: Tensor) -> Tensor:
        """Coordinates for distances: the unit cube, with different categories 1 apart."""
        if not self.categories:
            return self.to_unit(X)
        codes = embed(X, self.categories)[..., self.d :]
        # A code beyond the last is that of a choice which the space no longer has.
        beyond = (X - self.upper).clamp_min(0)
        return torch.cat([torch.where(self.is_category, beyond, self.to_unit(X)), codes], -1)

    def gaps(self, X: Tensor, others: Tensor) -> Tensor:
        """The distance from each point to the nearest of `others`; infinite if there are none."""
        if not len(others):
            return torch.full_like(X[:, 0], math.inf)
        features = self.features(others)
        rows = chunk_rows(len(others), X.device, least=_LEAST_POOL)
        return map_rows(lambda some: distances(self.features(some), features).amin(-1), X, rows)

    def is_new(self, X: Tensor, taken: Tensor) -> Tensor:
        """Whether each point differs from all those taken by more than rounding."""
        if self.listing is not None:
            return ~is_among(X, taken)
        return self.gaps(X, taken) > self._least_gap

    @property
    def _least_gap(self) -> float:
        if self.size == math.inf:
            return SAME_POINT
        if self.listing is not None:
            return 0
        return _SAME_GRID_POINT if self.log_grids or self.linear is not None else 0

    def farthest(self, taken: Tensor, n: int, rng: np.random.Generator) -> Tensor:
        """n space-filling points: each the farthest in a sample from all before it."""
        pool_size = max(_LEAST_POOL, 4 * n)
        if self.discrete or self.listing is not None:
            # Here the sample may hit the points that are taken.
            pool = self.sample(max(pool_size, 2 * len(taken) + n), rng)
            if len(pool) > 4 * pool_size:
                is_taken = is_among(pool, taken).to(pool.dtype)
                pool = pool[is_taken.argsort(stable=True)[: 4 * pool_size]]
        else:
            pool = self.sample(pool_size, rng)
        gaps = self.gaps(pool, taken)
        chosen: list[Tensor] = []
        for _ in range(n):
            if not gaps.max() > min(self._least_gap, _SAME_GRID_POINT):
                raise ValueError(
                    f"The box has no further distinct point: it holds {self.size}, and "
                    f"{len(taken) + len(chosen)} are taken. Ask for fewer."
                )
            best = int(gaps.argmax())
            chosen.append(pool[best : best + 1])
            gaps = torch.minimum(gaps, self.gaps(pool, chosen[-1]))
        return self.points(*chosen)

    def top_up(self, X: Tensor, size: int, taken: Tensor, rng: np.random.Generator) -> Tensor:
        """X, followed by space-filling points until there are `size`. They also avoid `taken`."""
        if len(X) == size and self.is_constrained:
            return X
        added = self.farthest(self.points(taken, X), size - len(X), rng)
        return self.points(X, added)

    def distinct(self, X: Tensor, taken: Tensor, rng: np.random.Generator) -> Tensor:
        """X moved into the box, with a space-filling point in place of each repeat."""
        X = self._repaired(self.snap(X), taken, rng)
        rows = [X[i : i + 1] for i in range(len(X))]
        repeats = []
        for i, row in enumerate(rows):
            if row.isfinite().all() and self.is_new(row, taken):
                taken = self.points(taken, row)
            else:
                repeats.append(i)
        if repeats:
            replacements = self.farthest(taken, len(repeats), rng)
            for i, replacement in zip(repeats, replacements.split(1), strict=True):
                rows[i] = replacement
        return self.points(*rows)

    def _repaired(self, X: Tensor, taken: Tensor, rng: np.random.Generator) -> Tensor:
        """For each of `N x d` points, one nearby that meets the constraints. NaN stays."""
        if self.region is not None:
            X = self.region.repair(X)
        if self.condition is None and self.listing is None:
            return X
        X = X.clone()
        rows = X.isfinite().all(1).nonzero()[:, 0]
        for i in rows[~self.contains(X[rows])].tolist():
            if self.listing is None:
                others = self.sample(_LEAST_POOL, rng)
            else:
                others = self.listing.without(self.points(taken, X))
            if not len(others):
                X[i] = math.nan
                continue
            nearest = others[self.gaps(others, X[i : i + 1]).argmin()]
            if self.listing is None:
                # A category has no halfway.
                goal = torch.where(self.is_category, nearest, X[i])
                nearest = last_inside(
                    nearest[None], goal[None], self.settled, self.contains, _BISECTIONS
                )[0]
            X[i] = nearest
        return X

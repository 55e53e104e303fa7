"""The region that an optimizer searches."""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.numerics.gp.kernels import distances, embed
from botorch_ext.numerics.log_grids import LogGrid, from_counts, to_counts
from botorch_ext.numerics.polytope import LinearRows
from botorch_ext.numerics.region import Region
from botorch_ext.numerics.sampling import sobol

# How many other choices of one category a local search tries in a step. All of them would take time
# quadratic in their number.
_MOST_MOVES = 128
_INTEGER_MOVES = (-2, -1, 1, 2)
# `around` steps by 10 to a power in this range, and redraws about this many discrete columns.
_LOG_STEP_RANGE = (-3, -0.5)
_REDRAWN_COLUMNS = 1.5
# Points closer than this in the unit cube are the same point.
SAME_POINT = 1e-6
# The same for a grid whose points come from a logarithm or a projection.
_SAME_GRID_POINT = 1e-11
# The most points of a grid that are listed.
_MOST_LISTED = 100_000
# The least number of candidates that a space-filling point is chosen from.
_LEAST_POOL = 256


class Box:
    """Bounds, some of whose columns may be discrete. This package takes it wherever `bounds` goes.

    Args:
        bounds: `2 x d`.
        integers: Columns that take the whole numbers between their bounds.
        categories: Columns that take the codes 0 to their upper bound, in no order.
        log_grids: Discrete columns on a log scale. The loop makes these from its variables.

    Example:
        >>> import torch
        >>> from botorch_ext.optim import Box
        >>> Box(torch.tensor([[1.0, 0.0], [4.0, 2.0]]), integers=[0], categories=[1]).size
        12
    """

    bounds: Tensor
    discrete: list[int]
    category_columns: list[int]
    linear: LinearRows | None = None
    log_grids: Mapping[int, LogGrid]

    def __init__(
        self,
        bounds: "Tensor | Box",
        integers: Sequence[int] = (),
        categories: Sequence[int] = (),
        *,
        log_grids: Mapping[int, LogGrid] | None = None,
    ) -> None:
        self.log_grids = log_grids or {}
        if isinstance(bounds, Box):
            integers = [*integers, *bounds.discrete]
            categories = [*categories, *bounds.category_columns]
            self.linear = bounds.linear
            self.log_grids = bounds.log_grids
            bounds = bounds.bounds
        self.bounds = check.box_bounds(bounds)
        self.lower = self.bounds[0]
        self.upper = self.bounds[1]
        self.d = self.bounds.shape[1]
        low, high = to_counts(self.bounds, self.log_grids).tolist()
        for j in self.log_grids:
            low[j] = round(low[j])
            high[j] = round(high[j])
        self._first_counts = self.tensor(low)
        self.discrete = sorted({*integers, *categories, *self.log_grids})
        is_whole = all(0 <= j < self.d and not (low[j] % 1 or high[j] % 1) for j in self.discrete)
        if not is_whole or any(low[j] for j in categories):
            raise ValueError(
                f"Discrete columns {self.discrete} need whole bounds, and categories a lower bound "
                f"of 0; got {[low, high]}."
            )
        self.category_columns = sorted(set(categories))
        self.categories = tuple((j, int(high[j]) + 1) for j in self.category_columns)
        self.is_discrete = self._mask(self.discrete)
        self.is_category = self._mask(categories)
        self.width = self.upper - self.lower
        self._divisor = self.width.masked_fill(self.width == 0, 1.0)
        self._levels = [
            int(high[j] - low[j]) + 1 if j in self.discrete or low[j] == high[j] else math.inf
            for j in range(self.d)
        ]
        # In the unit cube each whole number has a cell, and the outer ones reach past the bounds.
        self._cell = self._mask([j for j in self.discrete if j not in self.log_grids]).to(
            self.width
        )

    @cached_property
    def size(self) -> float:
        """How many points there are: infinite with a continuous column that is free to vary.

        Under linear constraints a large grid is not counted, and this is an upper bound.
        """
        if self.linear is not None and self._grid is not None:
            return len(self._grid)
        return self._grid_size

    @cached_property
    def _grid_size(self) -> float:
        levels = self._levels
        if self.region is not None:
            is_pinned = self.region.pinned_columns
            levels = [1 if is_pinned[j] else count for j, count in enumerate(levels)]
        return math.inf if math.inf in levels else math.prod(levels)

    @cached_property
    def _grid(self) -> Tensor | None:
        """All the points, unless they are too many to list."""
        shape = [1 if count == math.inf else int(count) for count in self._levels]
        if self._grid_size == math.inf or math.prod(shape) > _MOST_LISTED:
            return None
        counts = self.tensor(list(itertools.product(*map(range, shape))))
        X = self.project(from_counts(self._first_counts + counts, self.log_grids))
        return X if self.linear is None else X[self.contains(X)]

    def _mask(self, columns: Sequence[int]) -> Tensor:
        return self.tensor([j in columns for j in range(self.d)]) > 0

    @classmethod
    def of(cls, bounds: "Tensor | Box") -> "Box":
        """`bounds` as a box."""
        return bounds if isinstance(bounds, Box) else cls(bounds)

    def with_bounds(self, bounds: Tensor) -> "Box":
        """The same columns and constraints within other bounds. A held category is a number."""
        is_changed = (bounds != self.bounds).any(0).tolist()
        categories = [j for j in self.category_columns if not is_changed[j]]
        box = Box(bounds, self.discrete, categories, log_grids=self.log_grids)
        box.linear = self.linear
        return box

    def within(self, linear: LinearRows | None) -> "Box":
        """The part of the box that meets linear constraints, in place of any that it has."""
        box = Box(self)
        box.linear = linear
        return box

    @cached_property
    def region(self) -> Region | None:
        """What the linear constraints leave, if there are any."""
        if self.linear is None:
            return None
        return Region(self.linear, self.bounds, self.is_discrete)

    def contains(self, X: Tensor) -> Tensor:
        """Whether each of `... x d` points meets the linear constraints, up to rounding."""
        if self.region is None:
            return torch.ones_like(X[..., 0], dtype=torch.bool)
        return self.region.contains(X)

    def holds(self, X: Tensor) -> Tensor:
        """Whether each of `N x d` points is one of the box's, up to rounding."""
        gaps = (self.to_unit(self.snap(X)) - self.to_unit(X)).abs()
        return (gaps.amax(-1) <= SAME_POINT) & self.contains(X)

    def count(self, X: Tensor) -> int:
        """How many distinct points of the box there are among `N x d`."""
        return len(np.unique(X[self.holds(X)].cpu().numpy(), axis=0))

    def project(self, X: Tensor) -> Tensor:
        """`... x d` points moved toward the linear constraints, in continuous columns."""
        return X if self.region is None else self.region.project(X)

    def fix(self, features: Mapping[int, float | Tensor] | None) -> "Box":
        """The box with some columns held at a value each, which may lie outside their bounds."""
        if not features:
            return self
        bounds = self.bounds.clone()
        for column, value in features.items():
            if not -self.d <= column < self.d:
                raise ValueError(f"`fixed_features` names column {column}, but X has {self.d}.")
            name = f"fixed_features[{column}]"
            is_whole = column % self.d in set(self.discrete) - set(self.log_grids)
            number = check.parameter(name, value, whole=is_whole)
            if number.numel() != 1:
                raise ValueError(f"`{name}` must be a single number here; got {value}.")
            bounds[:, column] = number.to(bounds).view(())
        return self.with_bounds(bounds)

    def tensor(self, values: object) -> Tensor:
        """`values` with the dtype and on the device of the bounds."""
        if not isinstance(values, Tensor):
            values = torch.from_numpy(np.array(values, dtype=np.float64))
        return values.to(self.bounds)

    def points(self, *sets: Tensor | None) -> Tensor:
        """The given `k x d` sets of points in one tensor, which may be empty."""
        for X in sets:
            if X is not None and (X.dim() != 2 or X.shape[1] != self.d):
                raise ValueError(f"Pending points must be k x {self.d}; got {tuple(X.shape)}.")
        given = [self.tensor(X.detach()) for X in sets if X is not None and len(X)]
        return torch.cat(given) if given else self.bounds[:0]

    def to_unit(self, X: Tensor) -> Tensor:
        """Coordinates in the unit cube, in which each discrete value has a cell of equal size."""
        if not self.discrete:
            return (X - self.lower) / self._divisor
        cell = self._cell.to(X.dtype)
        width = (self.width + cell).masked_fill(self.width == 0, 1.0)
        return (X - self.lower + cell / 2) / width

    def from_unit(self, unit: Tensor) -> Tensor:
        """The point of the box at the given coordinates."""
        X = torch.lerp(self.lower, self.upper, unit)
        if self.discrete:
            X = X + self._cell * (unit - 0.5)
        return self.snap(X)

    def snap(self, X: Tensor) -> Tensor:
        """The nearest point of the box, whatever its linear constraints."""
        if self.discrete:
            counts = to_counts(X, self.log_grids)
            X = from_counts(torch.where(self.is_discrete, counts.round(), counts), self.log_grids)
        return X.clamp(self.lower, self.upper)

    def sample(self, n: int, rng: np.random.Generator) -> Tensor:
        """n quasi-random points; all of them, if a discrete box has no more.

        Linear constraints on discrete columns may leave fewer.
        """
        is_listed = self.discrete and (self.linear is not None or self.size <= n)
        if is_listed and self._grid is not None:
            return self._grid[rng.permutation(len(self._grid))[:n].tolist()]
        X = self.from_unit(self.tensor(sobol(n, self.d, rng)))
        return X if self.region is None else self.region.redraw(X, rng)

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
        if self.region is None:
            return nearby
        nearby = self.project(nearby)
        return self.points(nearby[self.contains(nearby)], self.region.repair(nearby[:1]))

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
        if self.region is None:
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
        return distances(self.features(X), self.features(others)).amin(-1)

    def is_new(self, X: Tensor, taken: Tensor) -> Tensor:
        """Whether each point differs from all those taken by more than rounding."""
        return self.gaps(X, taken) > self._least_gap

    @property
    def _least_gap(self) -> float:
        if self.size == math.inf:
            return SAME_POINT
        return _SAME_GRID_POINT if self.log_grids or self.linear is not None else 0

    def farthest(self, taken: Tensor, n: int, rng: np.random.Generator) -> Tensor:
        """n space-filling points: each the farthest in a sample from all before it."""
        pool_size = max(_LEAST_POOL, 4 * n)
        if self.discrete:
            # Here the sample may hit the points that are taken.
            pool_size = max(pool_size, 2 * len(taken) + n)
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
        added = self.farthest(self.points(taken, X), size - len(X), rng)
        return self.points(X, added)

    def distinct(self, X: Tensor, taken: Tensor, rng: np.random.Generator) -> Tensor:
        """X moved into the box, with a space-filling point in place of each repeat."""
        X = self.snap(X)
        if self.region is not None:
            X = self.region.repair(X)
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

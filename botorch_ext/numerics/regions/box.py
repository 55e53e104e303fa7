"""The region that an optimizer searches: which points it has, and how to choose among them."""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.numerics.axes import index_tensor, take_rows
from botorch_ext.numerics.gp.kernels import distances_within
from botorch_ext.numerics.regions.columns import Grid, Switch, Switches, from_counts, to_counts
from botorch_ext.numerics.regions.geometry import SAME_POINT, Geometry
from botorch_ext.numerics.regions.polytope import EmptyRegion, LinearRows, Region
from botorch_ext.numerics.regions.sparsity import Faces, Sparsity, sparsity_of_test
from botorch_ext.numerics.regions.subsets import (
    MOST_TRIALS,
    Condition,
    Listing,
    first_points,
    is_among,
    last_inside,
    row_keys,
    walk,
)
from botorch_ext.numerics.sampling import Generators, sobol

# The attributes of a box that rule out some of the points within its bounds.
_RESTRICTIONS = ("linear", "condition", "sparsity", "listing", "switches")
# The most points of a grid that are listed.
_MOST_LISTED = 100_000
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
        log_grids: Discrete columns with uneven steps, as on a log scale. The loop makes these.
        descriptors: Numbers for the choices of some categories. The loop makes these too.

    Attributes:
        linear: Linear constraints on its points, if any.
        condition: A test that its points must pass, if any.
        sparsity: If the test passes only points with few active columns, how many may be.
        listing: None, unless the box is a `ListedBox` and has only the points of this list.

    Example:
        >>> import torch
        >>> from botorch_ext.optim import Box
        >>> Box(torch.tensor([[1.0, 0.0], [4.0, 2.0]]), integers=[0], categories=[1]).size
        12
    """

    linear: LinearRows | None = None
    condition: Condition | None = None
    sparsity: Sparsity | None = None
    listing: Listing | None = None

    def __init__(
        self,
        bounds: "Tensor | Box",
        integers: Sequence[int] = (),
        categories: Sequence[int] = (),
        *,
        log_grids: Mapping[int, Grid] | None = None,
        descriptors: Mapping[int, Tensor] | None = None,
    ) -> None:
        if not isinstance(bounds, Box):
            super().__init__(bounds, integers, categories, log_grids or {}, descriptors or {})
            return
        box = bounds
        integers = [*integers, *box.discrete]
        categories = [*categories, *box.category_columns]
        super().__init__(box.bounds, integers, categories, box.log_grids, box.descriptors)
        self.__setstate__({name: getattr(box, name) for name in _RESTRICTIONS})

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A copy of a listed box is listed, as is one that an earlier release pickled as a `Box`.
        vars(self).update(state)
        if self.listing is not None:
            self.__class__ = ListedBox

    @classmethod
    def of(cls, bounds: "Tensor | Box") -> "Box":
        """`bounds` as a box."""
        return bounds if isinstance(bounds, Box) else cls(bounds)

    @classmethod
    def of_problems(cls, bounds: "Tensor | Box", count: int) -> "Box":
        """The box of R problems: from one that they share, or from `R x 2 x d` bounds."""
        if isinstance(bounds, Tensor) and bounds.dim() == 3:
            own_bounds = check.bounds_of_problems(bounds, count)
            around_all = torch.stack([own_bounds[0].amin(0), own_bounds[1].amax(0)])
            return cls(around_all).for_problems(count, own_bounds)
        return cls.of(bounds).for_problems(count)

    # Boxes derived from this one

    def with_bounds(self, bounds: Tensor) -> Self:
        """The same columns and constraints within other bounds. A held category is a number."""
        is_changed = (bounds != self.bounds).any(0).tolist()
        categories = [j for j in self.category_columns if not is_changed[j]]
        box = type(self)(
            bounds,
            self.discrete,
            categories,
            log_grids=self.log_grids,
            descriptors=self.descriptors,
        )
        box.__setstate__({name: getattr(self, name) for name in _RESTRICTIONS})
        return box

    def fix(self, features: Mapping[int, float | Tensor] | None) -> Self:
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

    def within(
        self,
        linear: LinearRows | None,
        condition: Condition | None = None,
        sparsity: Sparsity | None = None,
    ) -> "Box":
        """The part of the box that meets constraints, in place of any that it has.

        Where a grid that is tested can be listed, it is, and the test is not needed again. A
        `sparsity` says where to look for points; the condition must enforce it.
        """
        box = type(self)(self)
        box.linear = linear
        box.condition = condition
        box.sparsity = sparsity
        if condition is None:
            return box
        if box._grid is None:
            sparsity = sparsity_of_test(
                sparsity, box, box.region, box._sample_untested, box.contains
            )
            box = type(self)(box)
            box.sparsity = sparsity
        return box if box._grid is None else self.of_points(Listing.of(box._grid))

    def switched_by(self, switches: Sequence[Switch]) -> Self:
        """The box with these switches in place of its own. Switches exclude constraints."""
        box = type(self)(self)
        box.switches = None
        if switches:
            box.switches = Switches.of(switches, box.from_unit(torch.full_like(self.lower, 0.5)))
        return box

    def of_points(self, listing: Listing) -> "Box":
        """The box with these points and no others."""
        box = Box(self)
        box.__setstate__({"linear": None, "condition": None, "sparsity": None, "listing": listing})
        return box

    # Which points it has

    @property
    def is_constrained(self) -> bool:
        """Whether some points within its bounds and on its steps may not be its own."""
        return not (self.linear is None and self.condition is None and self.listing is None)

    @cached_property
    def region(self) -> Region | None:
        """What the linear constraints leave, if there are any."""
        if self.linear is None:
            return None
        return Region(self.linear, self.bounds, self.is_discrete)

    @cached_property
    def faces(self) -> Faces | None:
        """Where the points lie, if only few of their columns may be active."""
        return None if self.sparsity is None else Faces(self.sparsity, self, self.region)

    def contains(self, X: Tensor) -> Tensor:
        """Whether each of `... x d` points meets the constraints, linear ones up to rounding."""
        meets = torch.ones_like(X[..., 0], dtype=torch.bool)
        if self.region is not None:
            meets = self.region.contains(X)
        if self.condition is None:
            return meets
        return meets.masked_scatter(meets, self.condition(X[meets]))

    def holds(self, X: Tensor) -> Tensor:
        """Whether each of `N x d` points is one of the box's, up to rounding."""
        gaps = (self.to_unit(self.snap(X)) - self.to_unit(X)).abs()
        is_near = gaps.amax(-1) <= SAME_POINT
        if self.condition is None:
            return is_near & self.contains(X)
        # The test is never given a point from outside.
        return is_near.masked_scatter(is_near, self.contains(X[is_near]))

    @cached_property
    def size(self) -> float:
        """How many points there are: infinite with a continuous column that is free to vary.

        Under constraints a large grid is not counted, and this is an upper bound.
        """
        if (self.linear is not None or self.switches is not None) and self._grid is not None:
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
        """All the points of a discrete box, unless they are too many to list."""
        if self.switches is not None:
            return self._conditional_grid(self.switches.parents)
        shape = [1 if count == math.inf else int(count) for count in self._levels]
        if self._grid_size < math.inf and math.prod(shape) <= _MOST_LISTED:
            counts = self.tensor(list(itertools.product(*map(range, shape))))
            X = from_counts(self._first_counts + counts, self.log_grids)
            X = self.described(X if self.region is None else self.region.project(X))
        elif self.faces is not None and (sparse_grid := self._conditional_grid([])) is not None:
            X = sparse_grid
        else:
            return None
        return X[self.contains(X)] if self.is_constrained else X

    def _conditional_grid(self, parents: list[int]) -> Tensor | None:
        """Each column in turn takes all its values, in the points so far where it may vary."""
        # The longest come first, since they end the listing soonest.
        others = sorted(set(range(self.d)) - set(parents), key=lambda j: -self._levels[j])
        X = self.snap(self.bounds[:1])
        if self.faces is not None:
            X = self.faces.at_rest(X)
        is_held = self.is_inactive if self.faces is None else self.faces.must_rest
        for j in parents + others:
            is_inactive = is_held(X)[:, j]
            if is_inactive.all():
                continue
            active = to_counts(X[~is_inactive], self.log_grids)
            if len(X) + len(active) * (self._levels[j] - 1) > _MOST_LISTED:
                return None
            counts = active.unsqueeze(1).repeat(1, int(self._levels[j]), 1)
            counts[..., j] = self._first_counts[j] + self.tensor(np.arange(counts.shape[1]))
            expanded = self.snap(from_counts(counts.flatten(0, 1), self.log_grids))
            X = torch.cat([X[is_inactive], expanded])
        return X

    def count(self, X: Tensor) -> int:
        """How many distinct points of the box there are among `N x d`."""
        return len(np.unique(row_keys(X[self.holds(X)])))

    # Choosing points

    def indices(self, array: np.ndarray) -> Tensor:
        """An array of row numbers, on the device of the bounds."""
        return index_tensor(array, self.bounds.device)

    def sample(self, n: int, rng: np.random.Generator) -> Tensor:
        """n quasi-random points; all of them, if a discrete box has no more.

        Constraints may leave fewer.
        """
        is_listed = self.discrete and (self.is_constrained or self.size <= n)
        if is_listed and self._grid is not None:
            return self._grid[self.indices(rng.permutation(len(self._grid))[:n])]
        X = self._sample_untested(n, rng)
        if self.condition is None:
            return X
        passing = X[self.contains(X)]
        if len(passing) >= _LEAST_PASSING * len(X):
            return passing
        starts = self.points(self._first_points, passing)
        return self.points(passing, walk(starts, X, self.settled, self.contains, rng))[:n]

    def _sample_untested(self, n: int, rng: np.random.Generator) -> Tensor:
        X = self.from_unit(self.tensor(sobol(n, self.d, rng)))
        if self.region is not None:
            X = self.region.redraw(X, rng)
        return X if self.faces is None else self.faces.redraw(X, rng)

    @cached_property
    def _first_points(self) -> Tensor:
        """Some points that pass the condition."""
        X = first_points(self.contains, self._sample_untested)
        if not len(X):
            raise EmptyRegion(f"None of up to {MOST_TRIALS:,} random points meets the constraints.")
        return X

    def check_not_empty(self) -> None:
        """Raise `EmptyRegion` unless a point is found that meets the constraints."""
        if self.region is not None:
            self.region.check_not_empty()
        if self.faces is not None:
            self.faces.check_not_empty()
        if self.condition is not None:
            self._first_points  # noqa: B018

    def has_room(self, taken: Tensor, q: int) -> bool:
        """Whether q new points meet the constraints."""
        try:
            self.check_not_empty()
        except EmptyRegion:
            return False
        return self.size >= self.count(taken) + q

    def project(self, X: Tensor) -> Tensor:
        """`... x d` points moved onto a face, if need be, and toward the linear constraints.

        For those only the continuous columns move.
        """
        if self.faces is not None:
            return self.faces.project(X)
        return X if self.region is None else self.region.project(X)

    def limits_at(self, unit: Tensor) -> Tensor:
        """`from_unit` for bounds, in which each column stands alone and so none is inactive."""
        box = self if self.switches is None else self.switched_by([])
        return box.from_unit(unit)

    def settled(self, X: Tensor) -> Tensor:
        """`... x d` points on the box's steps, and moved toward its linear constraints."""
        return self.project(self.snap(X))

    def around(self, X: Tensor, n: int, rng: np.random.Generator) -> Tensor:
        """n points near the given ones, at distances from a thousandth of the box to a third."""
        centres = take_rows(self.to_unit(X), self.indices(rng.integers(len(X), size=n)))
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
        """Points that differ from `b x (R) x d` in one discrete column, or in their support.

        They are `b x (R) x moves x d`.
        """
        moved = to_counts(X, self.log_grids).unsqueeze(-2) + self._moves
        moved = torch.where(self.is_category, moved % (self.upper + 1), moved)
        moved = from_counts(moved, self.log_grids)
        if self.faces is not None:
            moved = torch.cat([moved, self.faces.neighbours(X)], -2)
        moved = self.snap(moved)
        if not self.is_constrained:
            return moved
        moved = self.project(moved)
        return torch.where(self.contains(moved).unsqueeze(-1), moved, X.unsqueeze(-2))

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
        if self.discrete or self.listing is not None:
            # Here the sample may hit the points that are taken.
            pool = self.sample(max(pool_size, 2 * len(taken) + n), rng)
            if len(pool) > 4 * pool_size and not self.problems:
                is_taken = is_among(pool, taken).to(pool.dtype)
                pool = pool[is_taken.argsort(stable=True)[: 4 * pool_size]]
        else:
            pool = self.sample(pool_size, rng)
        gaps = self.gaps(pool, taken)
        chosen: list[Tensor] = []
        for _ in range(n):
            widest, best = gaps.max(0, keepdim=True)
            if not widest.min() > min(self._least_gap, _SAME_GRID_POINT):
                raise ValueError(
                    f"The box has no further distinct point: it holds {self.size}, and "
                    f"{len(taken) + len(chosen)} are taken. Ask for fewer."
                )
            chosen.append(take_rows(pool, best))
            gaps = torch.minimum(gaps, self.gaps(pool, chosen[-1]))
        return self.points(*chosen)

    def top_up(self, X: Tensor, size: int, taken: Tensor, rng: np.random.Generator) -> Tensor:
        """X, followed by space-filling points until there are `size`. They also avoid `taken`."""
        if len(X) == size:
            return X
        added = self.farthest(self.points(taken, X), size - len(X), rng)
        return self.points(X, added)

    def distinct(self, X: Tensor, taken: Tensor, rng: np.random.Generator) -> Tensor:
        """X moved into the box, with a space-filling point in place of each repeat."""
        X = self._repaired(self.snap(X), taken, rng)
        if isinstance(rng, Generators):
            return self._distinct_in_each_problem(X, taken, rng)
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

    def _distinct_in_each_problem(self, X: Tensor, taken: Tensor, rng: Generators) -> Tensor:
        """Test all problems at once. The few with a repeat then go through `distinct` alone."""
        to_each_other = distances_within(self.features(X), diagonal=math.inf).amin(-1)
        is_fine = self.is_new(X, taken) & (to_each_other > self._least_gap) & X.isfinite().all(-1)
        for r, is_done in enumerate(is_fine.all(0).tolist()):
            if not is_done:
                X[:, r] = self.select_problems(r).distinct(X[:, r], taken[:, r], rng.each[r])
        return X

    def _repaired(self, X: Tensor, taken: Tensor, rng: np.random.Generator) -> Tensor:
        """For each of `N x d` points, one nearby that meets the constraints. NaN stays."""
        if self.faces is not None:
            is_finite = X.isfinite().all(1, keepdim=True)
            X = torch.where(is_finite, self.project(X.where(is_finite, self.lower)), X)
        elif self.region is not None:
            X = self.region.repair(X)
        if self.condition is None and self.listing is None:
            return X
        X = X.clone()
        rows = X.isfinite().all(1).nonzero()[:, 0]
        for i in rows[~self.contains(X[rows])].tolist():
            X[i] = self._nearest_inside(X[i : i + 1], self.points(taken, X), rng)
        return X

    def _nearest_inside(self, x: Tensor, taken: Tensor, rng: np.random.Generator) -> Tensor:
        """A point of the box near the `1 x d` point x, or NaN if none is found."""
        nearest = self._nearest_of(self.sample(_LEAST_POOL, rng), x)
        if nearest.isnan().any():
            return nearest
        # A category has no halfway.
        goal = torch.where(self.is_category, nearest, x)
        return last_inside(nearest[None], goal, self.settled, self.contains, _BISECTIONS)[0]

    def _nearest_of(self, X: Tensor, x: Tensor) -> Tensor:
        return X[self.gaps(X, x).argmin()] if len(X) else torch.full_like(x[0], math.nan)


class ListedBox(Box):
    """A box that has only the points of a list, such as a pool. They meet every constraint."""

    listing: Listing

    def with_bounds(self, bounds: Tensor) -> Self:
        """The listed points that lie within other bounds."""
        box = super().with_bounds(bounds)
        X = self.listing.points
        box.listing = self.listing.where(((bounds[0] <= X) & (bounds[1] >= X)).all(1))
        return box

    def within(
        self,
        linear: LinearRows | None,
        condition: Condition | None = None,
        sparsity: Sparsity | None = None,
    ) -> Box:
        """The listed points that meet the constraints."""
        constrained = Box(self.bounds, self.discrete, log_grids=self.log_grids)
        constrained.linear = linear
        constrained.condition = condition
        return self.of_points(self.listing.where(constrained.contains(self.listing.points)))

    def contains(self, X: Tensor) -> Tensor:
        """Whether each of `... x d` points is listed."""
        return self.listing.contains(X)

    @cached_property
    def size(self) -> float:
        """How many points are listed."""
        return len(self.listing)

    def check_not_empty(self) -> None:
        """Raise `EmptyRegion` if no point is listed."""
        if not len(self.listing):
            raise EmptyRegion("No listed point meets the constraints.")

    def sample(self, n: int, rng: np.random.Generator) -> Tensor:
        """n of the listed points at random, or all if there are no more."""
        rows = rng.choice(len(self.listing), min(n, len(self.listing)), replace=False)
        return self.listing.points[rows.tolist()]

    def is_new(self, X: Tensor, taken: Tensor) -> Tensor:
        """Whether each point differs from all those taken. Listed points carry no rounding."""
        return ~is_among(X, taken)

    @property
    def _least_gap(self) -> float:
        return 0

    def _nearest_inside(self, x: Tensor, taken: Tensor, rng: np.random.Generator) -> Tensor:
        return self._nearest_of(self.listing.without(taken), x)

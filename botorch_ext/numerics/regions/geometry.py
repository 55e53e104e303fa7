"""The shape of the region that an optimizer searches."""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.numerics.regions.columns import LogGrid, Switch, Switches, from_counts, to_counts
from botorch_ext.numerics.regions.polytope import LinearRows, Region
from botorch_ext.numerics.regions.subsets import Condition, Listing

# Points closer than this in the unit cube are the same point.
SAME_POINT = 1e-6
# The most points of a grid that are listed.
_MOST_LISTED = 100_000


class Geometry:
    """What a `Box` is: its bounds, discrete columns and constraints, and its coordinates.

    Attributes:
        condition: A test that its points must pass, beside the `linear` constraints.
        listing: The list of all its points, if it has no others, as in a pool. They then meet every
            constraint.
        switches: The conditions under which some columns are inactive. They then rest at their
            middle value, so points that differ only in them are one point.
        descriptors: For some categories, a `choices x r` table. The last columns of a point hold
            the rows of its choices, and so follow the categories like a part of them.
    """

    bounds: Tensor
    discrete: list[int]
    category_columns: list[int]
    linear: LinearRows | None = None
    condition: Condition | None = None
    listing: Listing | None = None
    switches: Switches | None = None
    log_grids: Mapping[int, LogGrid]
    descriptors: Mapping[int, Tensor]

    def __init__(
        self,
        bounds: "Tensor | Geometry",
        integers: Sequence[int] = (),
        categories: Sequence[int] = (),
        *,
        log_grids: Mapping[int, LogGrid] | None = None,
        descriptors: Mapping[int, Tensor] | None = None,
    ) -> None:
        self.log_grids = log_grids or {}
        self.descriptors = descriptors or {}
        if isinstance(bounds, Geometry):
            integers = [*integers, *bounds.discrete]
            categories = [*categories, *bounds.category_columns]
            self.linear = bounds.linear
            self.condition = bounds.condition
            self.listing = bounds.listing
            self.switches = bounds.switches
            self.log_grids = bounds.log_grids
            self.descriptors = bounds.descriptors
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
        self.num_variables = self.d - sum(table.shape[1] for table in self.descriptors.values())
        described = range(self.num_variables, self.d)
        self.is_discrete = self._mask([*self.discrete, *described])
        self.is_category = self._mask([*categories, *described])
        self.width = self.upper - self.lower
        self._divisor = self.width.masked_fill(self.width == 0, 1.0)
        is_counted = self.is_discrete.tolist()
        self._levels = [
            int(high[j] - low[j]) + 1 if is_counted[j] or low[j] == high[j] else math.inf
            for j in range(self.num_variables)
        ] + [1] * len(described)
        # In the unit cube each whole number has a cell, and the outer ones reach past the bounds.
        self._cell = self._mask([j for j in self.discrete if j not in self.log_grids]).to(
            self.width
        )

    @cached_property
    def size(self) -> float:
        """How many points there are: infinite with a continuous column that is free to vary.

        Under constraints a large grid is not counted, and this is an upper bound.
        """
        if self.listing is not None:
            return len(self.listing)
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
        """All the points, unless they are too many to list."""
        if self.listing is not None:
            return self.listing.points
        if self.switches is not None:
            return self._conditional_grid(self.switches.parents)
        shape = [1 if count == math.inf else int(count) for count in self._levels]
        if self._grid_size == math.inf or math.prod(shape) > _MOST_LISTED:
            return None
        counts = self.tensor(list(itertools.product(*map(range, shape))))
        X = self.described(self.project(from_counts(self._first_counts + counts, self.log_grids)))
        return X[self.contains(X)] if self.is_constrained else X

    def _conditional_grid(self, parents: list[int]) -> Tensor | None:
        """Each column in turn takes all its values, in the points so far where it is active."""
        # The longest come first, since they end the listing soonest.
        others = sorted(set(range(self.d)) - set(parents), key=lambda j: -self._levels[j])
        X = self.snap(self.bounds[:1])
        for j in parents + others:
            is_inactive = self.is_inactive(X)[:, j]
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

    def _mask(self, columns: Sequence[int]) -> Tensor:
        return self.tensor(np.isin(np.arange(self.d), columns)) > 0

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
        box.linear = self.linear
        box.condition = self.condition
        box.switches = self.switches
        if self.listing is not None:
            X = self.listing.points
            box.listing = self.listing.where(((bounds[0] <= X) & (bounds[1] >= X)).all(1))
        return box

    def within(self, linear: LinearRows | None, condition: Condition | None = None) -> Self:
        """The part of the box that meets constraints, in place of any that it has.

        Where a grid that is tested can be listed, it is, and the test is not needed again.
        """
        box = type(self)(self)
        box.linear = linear
        box.condition = condition
        box.listing = None
        if self.listing is not None:
            return self.of_points(self.listing.where(box.contains(self.listing.points)))
        if condition is not None and box._grid is not None:
            return self.of_points(Listing.of(box._grid))
        return box

    def switched_by(self, switches: Sequence[Switch]) -> Self:
        """The box with these switches in place of its own. Switches exclude constraints."""
        box = type(self)(self)
        box.switches = None
        if switches:
            box.switches = Switches.of(switches, box.from_unit(torch.full_like(self.lower, 0.5)))
        return box

    def is_inactive(self, X: Tensor) -> Tensor:
        """Whether each entry of `... x d` points has no effect."""
        if self.switches is None:
            return torch.zeros_like(X, dtype=torch.bool)
        return self.switches.is_inactive(X)

    def of_points(self, listing: Listing) -> Self:
        """The box with these points and no others."""
        box = type(self)(self)
        box.linear = box.condition = None
        box.listing = listing
        return box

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

    def contains(self, X: Tensor) -> Tensor:
        """Whether each of `... x d` points meets the constraints, linear ones up to rounding."""
        if self.listing is not None:
            return self.listing.contains(X)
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

    def project(self, X: Tensor) -> Tensor:
        """`... x d` points moved toward the linear constraints, in continuous columns."""
        return X if self.region is None else self.region.project(X)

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

    def limits_at(self, unit: Tensor) -> Tensor:
        """`from_unit` for bounds, in which each column stands alone and so none is inactive."""
        box = self if self.switches is None else self.switched_by([])
        return box.from_unit(unit)

    def snap(self, X: Tensor) -> Tensor:
        """The nearest point of the box, whatever its constraints."""
        if self.discrete:
            counts = to_counts(X, self.log_grids)
            X = from_counts(torch.where(self.is_discrete, counts.round(), counts), self.log_grids)
        X = X.clamp(self.lower, self.upper)
        if self.switches is not None:
            resting = self.switches.resting.clamp(self.lower, self.upper)
            X = torch.where(self.is_inactive(X), resting, X)
        return self.described(X)

    def described(self, X: Tensor) -> Tensor:
        """The variables of `... x d` points, and their descriptors. An unknown choice's are 0."""
        if not self.descriptors:
            return X
        parts = [X[..., : self.num_variables]]
        for column, table in self.descriptors.items():
            codes = X[..., column].nan_to_num(0).clamp(0, len(table)).long()
            parts.append(torch.nn.functional.pad(table, (0, 0, 0, 1)).to(X)[codes])
        return torch.cat(parts, -1)

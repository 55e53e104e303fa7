"""The coordinates of a search space: its columns, their unit cube, and distances in it."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.numerics.axes import Selection
from botorch_ext.numerics.chunks import chunk_rows, map_rows
from botorch_ext.numerics.gp.kernels import distances, embed
from botorch_ext.numerics.regions.columns import Grid, Switches, from_counts, to_counts

# Points closer than this in the unit cube are the same point.
SAME_POINT = 1e-6
# The share by which a value may change when it is kept to six digits.
_STORAGE_ERROR = 5.1e-6
# In the unit cube. Its square is still finite in float32.
_FAR_AWAY = 1e12
# The fewest points whose distances are computed at once.
_LEAST_CHUNK = 256


class Geometry:
    """The columns of a `Box`, and the coordinates and distances of its points.

    It knows no constraints, and draws no points.

    Attributes:
        problems: (R,) if every set of points is `N x R x d`, with a problem axis; else ().
        switches: The conditions under which some columns are inactive, as a hyperparameter is
            when its parent has another value. They then rest at their middle value, so points that
            differ only in them are one point.
        descriptors: For some categories, a `choices x r` table. The last columns of a point hold
            the rows of its choices, and so follow the categories like a part of them.
    """

    bounds: Tensor
    discrete: list[int]
    category_columns: list[int]
    problems: tuple[int, ...] = ()
    switches: Switches | None = None
    log_grids: Mapping[int, Grid]
    descriptors: Mapping[int, Tensor]

    def __init__(
        self,
        bounds: Tensor,
        integers: Sequence[int],
        categories: Sequence[int],
        log_grids: Mapping[int, Grid],
        descriptors: Mapping[int, Tensor],
    ) -> None:
        self.log_grids = log_grids
        self.descriptors = descriptors
        self._set_bounds(check.box_bounds(bounds))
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
        is_counted = self.is_discrete.tolist()
        self._levels = [
            int(high[j] - low[j]) + 1 if is_counted[j] or low[j] == high[j] else math.inf
            for j in range(self.num_variables)
        ] + [1] * len(described)
        # In the unit cube each whole number has a cell, and the outer ones reach past the bounds.
        self._cell = self._mask([j for j in self.discrete if j not in self.log_grids]).to(
            self.width
        )

    def _set_bounds(self, bounds: Tensor) -> None:
        self.bounds = bounds
        self.lower, self.upper = bounds.unbind()
        self.width = self.upper - self.lower
        self._divisor = self.width.masked_fill(self.width == 0, 1.0)

    def for_problems(self, count: int, bounds: Tensor | None = None) -> Self:
        """This space for R problems, whose continuous columns may have `2 x R x d` bounds."""
        box = copy.copy(self)
        box.problems = (count,)
        if bounds is not None:
            box._set_bounds(bounds)
        return box

    def select_problems(self, which: Selection) -> Self:
        """The space of some of its problems, or of one."""
        box = copy.copy(self)
        box.problems = () if isinstance(which, int) else (len(which),)
        if self.bounds.dim() > 2:
            box._set_bounds(self.bounds[:, which])
        return box

    def _mask(self, columns: Sequence[int]) -> Tensor:
        return self.tensor(np.isin(np.arange(self.d), columns)) > 0

    def is_inactive(self, X: Tensor) -> Tensor:
        """Whether each entry of `... x d` points has no effect."""
        if self.switches is None:
            return torch.zeros_like(X, dtype=torch.bool)
        return self.switches.is_inactive(X)

    def has_fixed_values(self, X: Tensor) -> Tensor:
        """Whether each of `... x d` points has the values of the fixed columns, up to rounding."""
        is_same = torch.isclose(X, self.lower, rtol=_STORAGE_ERROR, atol=0)
        is_same &= ~self.is_discrete | (self.lower == X)
        return (is_same | (self.width > 0) | self.is_inactive(X)).all(-1)

    def tensor(self, values: object) -> Tensor:
        """`values` with the dtype and on the device of the bounds."""
        if not isinstance(values, Tensor):
            values = torch.from_numpy(np.array(values, dtype=np.float64))
        return values.to(self.bounds)

    def points(self, *sets: Tensor | None) -> Tensor:
        """The given `k x (R) x d` sets of points in one tensor, which may be empty."""
        shape = *self.problems, self.d
        for X in sets:
            if X is not None and X.shape[1:] != shape:
                raise ValueError(f"Pending points must be k x {self.d}; got {tuple(X.shape)}.")
        given = [self.tensor(X.detach()) for X in sets if X is not None and len(X)]
        return torch.cat(given) if given else self.bounds.new_empty(0, *shape)

    def missing(self, k: int) -> Tensor:
        """k points of NaN. They pad the sets of problems that have fewer points than others."""
        return self.bounds.new_full((k, *self.problems, self.d), math.nan)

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
            return torch.full_like(X[..., 0], math.inf)
        # A missing point is near to none.
        features = self.features(others).nan_to_num(_FAR_AWAY).movedim(0, -2)

        def to_nearest(some: Tensor) -> Tensor:
            return distances(self.features(some).movedim(0, -2), features).amin(-1).movedim(-1, 0)

        least = max(_LEAST_CHUNK // math.prod(self.problems), 1)
        return map_rows(to_nearest, X, chunk_rows(features.shape[:-1].numel(), X.device, least))

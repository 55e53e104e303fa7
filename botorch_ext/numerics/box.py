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
from botorch_ext.numerics.polytope import TOLERANCE, LinearRows, Polytope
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
# The least number of candidates that a space-filling point is chosen from.
_LEAST_POOL = 256


class Box:
    """Bounds, some of whose columns may be discrete. This package takes it wherever `bounds` goes.

    Args:
        bounds: `2 x d`.
        integers: Columns that take the whole numbers between their bounds.
        categories: Columns that take the codes 0 to their upper bound, in no order.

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

    def __init__(
        self, bounds: "Tensor | Box", integers: Sequence[int] = (), categories: Sequence[int] = ()
    ) -> None:
        if isinstance(bounds, Box):
            integers = [*integers, *bounds.discrete]
            categories = [*categories, *bounds.category_columns]
            self.linear = bounds.linear
            bounds = bounds.bounds
        self.bounds = check.box_bounds(bounds)
        self.lower = self.bounds[0]
        self.upper = self.bounds[1]
        self.d = self.bounds.shape[1]
        low, high = self.bounds.tolist()
        self.discrete = sorted({*integers, *categories})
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
        # How many points there are; infinite with any continuous column.
        self.size = math.inf if math.inf in self._levels else math.prod(self._levels)

    def _mask(self, columns: Sequence[int]) -> Tensor:
        return self.tensor([j in columns for j in range(self.d)]) > 0

    @classmethod
    def of(cls, bounds: "Tensor | Box") -> "Box":
        """`bounds` as a box."""
        return bounds if isinstance(bounds, Box) else cls(bounds)

    def within(self, linear: LinearRows | None) -> "Box":
        """The part of the box that meets linear constraints, in place of any that it has."""
        box = Box(self.bounds, self.discrete, self.category_columns)
        box.linear = linear
        return box

    @cached_property
    def polytope(self) -> Polytope | None:
        """The region of the linear constraints, with whole numbers taken for real ones."""
        return None if self.linear is None else Polytope(self.linear, *_as_array(self.bounds))

    def contains(self, X: Tensor) -> Tensor:
        """Whether each of `... x d` points meets the linear constraints, up to rounding."""
        if self.polytope is None:
            return torch.ones_like(X[..., 0], dtype=torch.bool)
        tolerance = max(TOLERANCE, torch.finfo(X.dtype).eps)
        return torch.from_numpy(self.polytope.contains(_as_array(X), tolerance)).to(X.device)

    def project(self, X: Tensor) -> Tensor:
        """`N x d` points moved onto linear constraints that they miss, in continuous columns."""
        if self.polytope is None:
            return X
        return self.tensor(self.polytope.project(_as_array(X), self.is_discrete.cpu().numpy()))

    def fix(self, features: Mapping[int, float | Tensor] | None) -> "Box":
        """The box with some columns held at a value each, which may lie outside their bounds."""
        if not features:
            return self
        bounds = self.bounds.clone()
        fixed = set()
        for column, value in features.items():
            if not -self.d <= column < self.d:
                raise ValueError(f"`fixed_features` names column {column}, but X has {self.d}.")
            name = f"fixed_features[{column}]"
            number = check.parameter(name, value, whole=column % self.d in self.discrete)
            if number.numel() != 1:
                raise ValueError(f"`{name}` must be a single number here; got {value}.")
            bounds[:, column] = number.to(bounds).view(())
            fixed.add(column % self.d)
        categories = [j for j in self.category_columns if j not in fixed]
        return Box(bounds, self.discrete, categories).within(self.linear)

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
        cell = self.is_discrete.to(X.dtype)
        width = (self.width + cell).masked_fill(self.width == 0, 1.0)
        return (X - self.lower + cell / 2) / width

    def from_unit(self, unit: Tensor) -> Tensor:
        """The point of the box at the given coordinates."""
        X = torch.lerp(self.lower, self.upper, unit)
        if self.discrete:
            # The outer cells reach half a unit beyond the bounds.
            X = X + self.is_discrete * (unit - 0.5)
        return self.snap(X)

    def snap(self, X: Tensor) -> Tensor:
        """The nearest point of the box."""
        if self.discrete:
            X = torch.where(self.is_discrete, X.round(), X)
        return X.clamp(self.lower, self.upper)

    def sample(self, n: int, rng: np.random.Generator) -> Tensor:
        """n quasi-random points; all of them, if a discrete box has no more."""
        if self.polytope is not None:
            return self.tensor(self.polytope.sample(n, rng))
        if self.discrete and self.size <= n:
            grid = itertools.product(*(range(int(levels)) for levels in self._levels))
            return self.lower + self.tensor(rng.permutation(list(grid)))
        return self.from_unit(self.tensor(sobol(n, self.d, rng)))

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
        return self.from_unit(moved)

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
        return self.tensor(moves or 0 * eye[:1])

    def neighbours(self, X: Tensor) -> Tensor:
        """Points that differ from each of `b x d` in one discrete column, `b x moves x d`."""
        moved = X.unsqueeze(1) + self._moves
        return self.snap(torch.where(self.is_category, moved % (self.upper + 1), moved))

    def features(self, X: Tensor) -> Tensor:
        """Coordinates for distances: the unit cube, with different categories 1 apart."""
        if not self.categories:
            return self.to_unit(X)
        codes = embed(X, self.categories)[..., self.d :]
        return torch.cat([self.to_unit(X) * ~self.is_category, codes], -1)

    def gaps(self, X: Tensor, others: Tensor) -> Tensor:
        """The distance from each point to the nearest of `others`; infinite if there are none."""
        if not len(others):
            return torch.full_like(X[:, 0], math.inf)
        return distances(self.features(X), self.features(others)).amin(-1)

    def is_new(self, X: Tensor, taken: Tensor) -> Tensor:
        """Whether each point differs from all those taken by more than rounding."""
        least_gap = SAME_POINT if self.size == math.inf else 0
        return self.gaps(X, taken) > least_gap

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
            if not gaps.max() > 0:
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
        """X snapped into the box, with a space-filling point in place of each repeat."""
        X = self.snap(X)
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


def _as_array(X: Tensor) -> np.ndarray:
    return X.detach().double().cpu().numpy()

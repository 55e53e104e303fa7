"""A space, and the conversions between its points and what the model sees.

A point travels as a *row* of floats: a number's value, and a choice's position.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np
import torch
from scipy.optimize import Bounds
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.numerics.chunks import slices
from botorch_ext.numerics.gp.kernels import Categories
from botorch_ext.numerics.regions.box import Box
from botorch_ext.numerics.regions.columns import LogGrid
from botorch_ext.numerics.regions.polytope import EmptyRegion, LinearRows
from botorch_ext.numerics.regions.sparsity import Sparsity
from botorch_ext.space.axes import Axis, Rounding
from botorch_ext.space.choices import fingerprint, label
from botorch_ext.space.constraints import read_constraints, read_sparsity, read_tests
from botorch_ext.space.descriptors import compress
from botorch_ext.space.former import FormerChoices
from botorch_ext.space.pool import Notation, Pool
from botorch_ext.space.variables import Categorical, Integer, Ordinal, Real, Variable

# The ways to give a space, each read as a list of variables.


def read_variables(space: Any) -> list[Variable]:
    """The variables of a dict, a `Box`, a `Pool`, or bounds in any form."""
    if isinstance(space, Pool):
        return space.variables
    if check.is_pandas(space, "DataFrame") and 2 not in space.shape:
        raise ValueError("To choose among the rows of a table, pass `Pool(table)` as the `space`.")
    if isinstance(space, Mapping):
        return _named_variables(space)
    if isinstance(space, Box):
        return _box_variables(space)
    return [Real(low, high) for low, high in _read_bounds(space).T.tolist()]


def _named_variables(space: Mapping[Any, Any]) -> list[Variable]:
    has_names = all(isinstance(name, str) for name in space)
    has_variables = all(isinstance(variable, Variable) for variable in space.values())
    if not (space and has_names and has_variables):
        raise ValueError(
            f"`space` must map names to Real, Integer, Ordinal or Categorical; got {space!r}."
        )
    return list(space.values())


def _read_bounds(space: Any) -> Tensor:
    if isinstance(space, Tensor):
        return check.box_bounds(space).cpu().double()
    if isinstance(space, Bounds):
        return check.box_bounds(np.stack(np.broadcast_arrays(space.lb, space.ub)))
    table = check.as_double("space", space)
    if table.dim() != 2 or 2 not in table.shape:
        raise ValueError(
            "`space` must be a 2 x d tensor, scipy's Bounds, a list of (low, high) tuples or a "
            f"dict of Real, Integer and Categorical; got {space!r}."
        )
    as_pairs = table.shape[1] == 2
    if table.shape == (2, 2) and not all(isinstance(pair, tuple) for pair in space):
        as_rows = bool((table[0] <= table[1]).all())
        as_pairs = bool((table[:, 0] <= table[:, 1]).all())
        if as_rows and as_pairs:
            raise ValueError(
                f"`space` is ambiguous. For (low, high) pairs write "
                f"{[tuple(row) for row in table.tolist()]}; for a lower and an upper row write "
                f"torch.tensor({table.tolist()})."
            )
    if as_pairs:
        table = table.T
    return check.box_bounds(table)


def _box_variables(box: Box) -> list[Variable]:
    variables: list[Variable] = []
    for column, (low, high) in enumerate(box.bounds.T.tolist()):
        if column in box.category_columns:
            variables.append(Categorical(range(int(high) + 1)))
        elif column in box.discrete:
            variables.append(Integer(int(low), int(high)))
        else:
            variables.append(Real(low, high))
    return variables


# The space

# The error of a sum of floats, as a share of its terms.
_ROUNDING = 1e-12
# Shares as they were weighed out may miss their total by this share of it.
_WEIGHING_ERROR = 0.01
# The model sees a point no farther outside than so many ranges, which keeps its distances exact.
_REACH = 100
# The bounds of a column that only names the rows of a pool are so many times its range.
_NAMING_RANGE = 1e6
# Those of a descriptor, whose range is at most 1. The wider they are, the less it counts at first.
_DESCRIPTOR_BOUND = 1.25
_TESTED_AT_ONCE = 4096


class Space:
    """Any of the ways to give a space, with any constraints between its variables.

    Attributes:
        limits: `2 x d`, the least and the greatest row.
        linear: The linear constraints on rows.
        sparsity: The limits on how many numbers of a row differ from 0.
        tests: The other constraints.
        pool: The candidates, if the space is a pool.
        notations: How the pool wrote its columns of dates, and of numbers as text.
        box: The space as the model and the optimizers see it.
        former: The choices that earlier results have and the space does not.
    """

    # The defaults serve a space that an earlier release pickled.
    sparsity: Sparsity | None = None
    notations: Mapping[int, Notation] = MappingProxyType({})

    def __init__(
        self, space: Any, device: torch.device | str | None = None, input_constraints: Any = ()
    ) -> None:
        self.variables = read_variables(space)
        self.names: list[str] | None = list(space) if isinstance(space, Mapping) else None
        self.pool = space if isinstance(space, Pool) else None
        self.notations = {} if self.pool is None else self.pool.notations
        self.d = len(self.variables)
        self.former: FormerChoices = {}

        # Points come back in the dtype of a tensor of bounds, and by default on its device.
        bounds = space.bounds if isinstance(space, Box) else space
        if self.pool is not None:
            self.names = self.pool.names
            bounds = self.pool.like
        if not isinstance(bounds, Tensor):
            bounds = torch.zeros(0, dtype=torch.float64, device="cpu")
        self.dtype = bounds.dtype if bounds.is_floating_point() else torch.float64
        self.device = torch.device(device or bounds.device)
        check.device(self.device)

        self.linear = read_constraints(input_constraints, self.variables, self.names)
        self.sparsity = read_sparsity(input_constraints, self.variables, self.names)
        self.tests = read_tests(input_constraints)
        weights = np.zeros((0, self.d)) if self.linear is None else self.linear.weights
        is_constrained = [bool(column.any()) for column in weights.T]
        self.axes = list(map(Axis.of, self.variables, is_constrained))
        self.limits = np.array([[axis.low, axis.high] for axis in self.axes]).T
        is_real = np.array([axis.step is None for axis in self.axes])
        is_rounded = is_real.copy()
        is_rounded[[j for j, notation in self.notations.items() if notation.are_times]] = False
        self.rounding = Rounding(np.ptp(self.limits, axis=0), is_rounded)
        self._reach = self._find_reach()
        self._is_whole = np.array(
            [a.step is not None and a.origin_and_unit == (0, 1) for a in self.axes]
        )
        self._other_steps = np.flatnonzero(~is_real & ~self._is_whole).tolist()
        with _refusing_empty("`input_constraints` leave no point of the space."):
            self.box = self._constrained(self._build_box())
            self.box.check_not_empty()

    def _find_reach(self) -> np.ndarray:
        """`2 x d`, the least and the greatest numbers that the model is given."""
        low, high = self._encode_columns(self.limits)
        margins = _REACH * np.where(high > low, high - low, 1 + abs(low))
        margins[[_is_unordered(variable) for variable in self.variables]] = np.inf
        return np.stack([low - margins, high + margins])

    def _build_box(self) -> Box:
        discrete = [j for j, axis in enumerate(self.axes) if axis.step is not None]
        categories = [j for j, v in enumerate(self.variables) if _is_unordered(v)]
        log_grids = {
            j: LogGrid(axis.low, axis.step)
            for j, axis in enumerate(self.axes)
            if axis.log and axis.step is not None
        }
        bounds = self._encode_variables(self.limits)
        if self.pool is not None:
            # Beside such bounds, all the names lie at one place for the model.
            bounds[1, self.pool.naming_columns] *= _NAMING_RANGE
            categories = [j for j in categories if j not in self.pool.naming_columns]
            listing = replace(self.pool.listing, points=self.pool.listing.points.to(self.device))
            return Box(bounds, discrete, categories).of_points(listing)

        descriptors = {
            j: torch.from_numpy(compress(variable.descriptors)).to(self.device)
            for j, variable in enumerate(self.variables)
            if isinstance(variable, Categorical) and variable.descriptors is not None
        }
        count = sum(table.shape[1] for table in descriptors.values())
        ends = bounds.new_tensor([[-_DESCRIPTOR_BOUND], [_DESCRIPTOR_BOUND]]).expand(2, count)
        return Box(
            torch.cat([bounds, ends], 1),
            discrete,
            categories,
            log_grids=log_grids,
            descriptors=descriptors,
        )

    def _constrained(self, box: Box) -> Box:
        condition = self._passes if self.tests or self.sparsity else None
        if self.linear is None and condition is None:
            return box
        return box.within(self._encoded_linear(box.d), condition, self._encoded_sparsity(box.d))

    def _encoded_linear(self, d: int) -> LinearRows | None:
        """The linear constraints on the model's d columns."""
        if self.linear is None:
            return None
        origin, unit = np.array([axis.origin_and_unit for axis in self.axes]).T
        at_origin = self.linear.weights @ origin
        low = self.linear.low - at_origin
        high = self.linear.high - at_origin
        weights = np.pad(self.linear.weights * unit, [(0, 0), (0, d - self.d)])
        return LinearRows(weights, low, high)

    def _encoded_sparsity(self, d: int) -> Sparsity | None:
        """The limits on the model's d columns, in which 0 may be another number or out of reach."""
        if self.sparsity is None:
            return None
        zeros = np.zeros((1, self.d))
        can_rest = (self.nearest(zeros) == self.sparsity.resting)[0]
        resting = np.where(can_rest, self._encode_columns(zeros)[0], np.nan)
        return Sparsity(
            np.pad(resting, (0, d - self.d), constant_values=np.nan),
            np.pad(self.sparsity.groups, [(0, 0), (0, d - self.d)]),
            self.sparsity.limits,
        )

    def _passes(self, X: Tensor) -> Tensor:
        """Whether each of the model's points passes `AtMost` and the tests, as the user gets it."""
        passes = np.ones(len(X), dtype=bool)
        for some in slices(len(X), _TESTED_AT_ONCE):
            rows = self.decode(X[some])
            if self.sparsity is not None:
                passes[some] = self.sparsity.contains(np.array(rows))
            if not self.tests:
                continue
            passes[some] &= list(map(self._passes_tests, rows))
            if self.dtype != torch.float64 and self.names is None:
                passes[some] &= list(map(self._passes_tests, self.points(rows).tolist()))
        return torch.from_numpy(passes).to(X.device)

    def _passes_tests(self, row: Sequence[float]) -> bool:
        # Each gets a point of its own, which it may change.
        return all(test(self.point(row)) for test in self.tests)

    @property
    def model_categories(self) -> Categories:
        """The categories that the data may hold, former choices included."""
        return tuple((j, size + len(self.former.get(j, ()))) for j, size in self.box.categories)

    def holding(self, fixed: Mapping[int, float]) -> Box:
        """The box with some columns held at the given numbers of a row."""
        if not fixed:
            return self.box
        held = {j: self.axes[j].encode(np.array([value])).item() for j, value in fixed.items()}
        box = self.box.fix(held)
        what = "that meets `input_constraints`" if self.pool is None else "of the pool"
        with _refusing_empty(f"`fixed` leaves no point {what}."):
            if self.tests and box.listing is None:
                # With these values a test may hold on other faces of the box.
                box = box.within(box.linear, box.condition, self._encoded_sparsity(box.d))
            box.check_not_empty()
        return box

    def encode(self, rows: Any) -> Tensor:
        """Rows as the model and the optimizers see them, with any descriptors last."""
        return self.box.described(self._encode_variables(rows))

    def _encode_variables(self, rows: Any) -> Tensor:
        table = np.array(rows, dtype=np.float64).reshape(-1, self.d)
        return torch.from_numpy(self._encode_columns(table).clip(*self._reach)).to(self.device)

    def _encode_columns(self, table: np.ndarray) -> np.ndarray:
        columns = [axis.encode(column) for axis, column in zip(self.axes, table.T, strict=True)]
        return np.stack(columns, 1)

    def lacks_log(self, table: np.ndarray) -> np.ndarray:
        """Which numbers of `n x d` rows are 0 or less on a log scale."""
        return np.array([axis.log for axis in self.axes]) & (table <= 0)

    def copy_of_former(self) -> FormerChoices:
        """A copy of the former choices, which can be added to."""
        return {column: dict(choices) for column, choices in self.former.items()}

    def decode(self, X: Tensor) -> list[list[float]]:
        """The inverse of `encode`, exact on the bounds and the steps."""
        table = X[:, : self.d].cpu().numpy().astype(np.float64)
        if self.pool is not None:
            return table.tolist()
        columns = [axis.decode(column) for axis, column in zip(self.axes, table.T, strict=True)]
        return np.stack(columns, 1).tolist()

    def nearest(self, table: np.ndarray) -> np.ndarray:
        """The nearest rows within the bounds and on the steps."""
        nearest = table.clip(*self.limits)
        nearest = np.where(self._is_whole, nearest.round(), nearest)
        for j in self._other_steps:
            nearest[:, j] = self.axes[j].nearest(table[:, j])
        return nearest

    def has(self, row: Sequence[float]) -> bool:
        """Whether a row is within the bounds and on the steps."""
        table = np.array([row], dtype=np.float64)
        return bool((self.nearest(table) == table).all())

    def meets_constraints(self, row: Sequence[float], as_written: bool = True) -> bool:
        """Whether a row may have met them before it was rounded: `as_written`, or by a file.

        As written, a sum of shares may also be off by 1%, as it was weighed. A pool counts as a
        constraint. It, `AtMost` and the tests allow for no rounding.
        """
        if self.pool is not None and not self.pool.has(np.array([row], dtype=np.float64))[0]:
            return False
        if self.sparsity is not None and not self.sparsity.contains(np.array([row]))[0]:
            return False
        if self.tests and not (self.has(row) and self._passes_tests(row)):
            return False
        if self.linear is None:
            return True
        x = np.array(row, dtype=np.float64)
        weights = self.linear.weights
        errors = self.rounding.of_storage(x)
        if as_written:
            errors = self.rounding.of_terms(x, weights != 0)
        # Rounding cannot have come from beyond a bound.
        least = np.maximum(x - errors, np.minimum(x, self.limits[0]))
        most = np.minimum(x + errors, np.maximum(x, self.limits[1]))
        terms = np.sort([weights * least, weights * most], axis=0)
        lowest, highest = terms.sum(-1)
        slack = _ROUNDING * abs(weights) @ abs(x)
        meets = (highest >= self.linear.low - slack) & (lowest <= self.linear.high + slack)
        if as_written:
            meets |= self._add_up_as_weighed(self.linear, x)
        return bool(meets.all())

    def _add_up_as_weighed(self, linear: LinearRows, x: np.ndarray) -> np.ndarray:
        """Which constraints fix a sum of shares, and are met as nearly as weighing allows."""
        weights = linear.weights
        is_weighed = np.array([isinstance(variable, Real) for variable in self.variables])
        is_sum = ((weights >= 0).all(1) | (weights <= 0).all(1)) & (linear.low == linear.high)
        has_shares = ((weights != 0).sum(1) > 1) & weights[:, is_weighed].any(1)
        total = np.where(is_sum, linear.low, 0.0)
        is_near = abs(weights @ x - total) <= (_WEIGHING_ERROR + _ROUNDING) * abs(total)
        return is_sum & has_shares & is_near

    def point(self, row: Sequence[float]) -> Any:
        """A row as the objective takes it: an array, or a dict."""
        if self.names is None:
            return np.array(row, dtype=np.float64)
        return {name: self.value(j, row[j]) for j, name in enumerate(self.names)}

    def value(self, column: int, x: float) -> Any:
        """The user's value that a number of a row stands for."""
        variable = self.variables[column]
        if x in self.former.get(column, ()):
            return self.former[column][x]
        if isinstance(variable, Categorical):
            return variable.choices[int(x)]
        if column in self.notations:
            return self.notations[column].cell(x)
        return int(x) if isinstance(variable, Integer) and not x % 1 else x

    def points(self, rows: Sequence[Sequence[float]]) -> Any:
        """Rows as `ask` returns them: a tensor, or a list of dicts."""
        if self.names is None:
            X = torch.tensor(rows, dtype=self.dtype, device="cpu")
            return X.view(-1, self.d).to(self.device)
        return [self.point(row) for row in rows]

    def holds_text(self, column: int) -> bool:
        """Whether a column has choices, or numbers that a pool wrote as text."""
        if column in self.notations:
            return not self.notations[column].are_times
        return isinstance(self.variables[column], Categorical)

    def describe(self) -> list[dict[str, Any]]:
        """The space as JSON."""
        entries: list[dict[str, Any]] = []
        for j, v in enumerate(self.variables):
            name = self.names[j] if self.names else ""
            entry: dict[str, Any] = {"name": name, "type": type(v).__name__.lower()}
            if self.pool is not None:
                entry["type"] = "pool of text" if self.holds_text(j) else "pool of numbers"
            elif isinstance(v, Categorical):
                entry["choices"] = [label(choice) for choice in v.choices]
            else:
                entry.update(low=float(v.low), high=float(v.high), log=bool(v.log))
            entries.append(entry)
        return entries

    def fingerprints(self) -> dict[str, list[str | None]]:
        """The digests of the choices, for each variable with some choices that JSON cannot hold."""
        found = {
            name: [fingerprint(choice) for choice in variable.choices]
            for name, variable in zip(self.names or (), self.variables, strict=False)
            if isinstance(variable, Categorical) and self.pool is None
        }
        return {name: digests for name, digests in found.items() if any(digests)}


def _is_unordered(variable: object) -> bool:
    return isinstance(variable, Categorical) and not isinstance(variable, Ordinal)


@contextmanager
def _refusing_empty(message: str) -> Iterator[None]:
    try:
        yield
    except EmptyRegion as error:
        raise ValueError(f"{message} {error} Loosen them, or widen the bounds.") from None

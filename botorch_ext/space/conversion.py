"""A space, and the conversions between its points and what the model sees.

A point travels as a *row* of floats: a number's value, and a choice's position.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.numerics.gp.kernels import Categories
from botorch_ext.numerics.regions.box import Box
from botorch_ext.numerics.regions.log_grids import LogGrid
from botorch_ext.numerics.regions.polytope import EmptyRegion, LinearRows
from botorch_ext.space.axes import Axis
from botorch_ext.space.choices import fingerprint, label
from botorch_ext.space.constraints import read_constraints
from botorch_ext.space.former import FormerChoices
from botorch_ext.space.reading import read_variables
from botorch_ext.space.rounding import Rounding
from botorch_ext.space.variables import Categorical, Integer, Ordinal

# The error of a sum of floats, as a share of its terms.
_ROUNDING = 1e-12
# The model sees a point no farther outside than so many ranges, which keeps its distances exact.
_REACH = 100


class Space:
    """Any of the ways to give a space, with any linear constraints between its variables.

    Attributes:
        limits: `2 x d`, the least and the greatest row.
        linear: The constraints on rows.
        box: The space as the model and the optimizers see it.
        former: The choices that earlier results have and the space does not.
    """

    def __init__(
        self, space: Any, device: torch.device | str | None = None, input_constraints: Any = ()
    ) -> None:
        self.variables = read_variables(space)
        self.names: list[str] | None = list(space) if isinstance(space, Mapping) else None
        self.d = len(self.variables)
        self.former: FormerChoices = {}

        # Points come back in the dtype of a tensor of bounds, and by default on its device.
        bounds = space.bounds if isinstance(space, Box) else space
        if not isinstance(bounds, Tensor):
            bounds = torch.zeros(0, dtype=torch.float64, device="cpu")
        self.dtype = bounds.dtype if bounds.is_floating_point() else torch.float64
        self.device = torch.device(device or bounds.device)
        check.device(self.device)

        self.linear = read_constraints(input_constraints, self.variables, self.names)
        weights = np.zeros((0, self.d)) if self.linear is None else self.linear.weights
        is_constrained = [bool(column.any()) for column in weights.T]
        self.axes = list(map(Axis.of, self.variables, is_constrained))
        self.limits = np.array([[axis.low, axis.high] for axis in self.axes]).T
        is_real = np.array([axis.step is None for axis in self.axes])
        self.rounding = Rounding(np.ptp(self.limits, axis=0), is_real)
        self._reach = self._find_reach()
        self.box = self._build_box()
        _check_not_empty(self.box, "`input_constraints` leave no point of the space.")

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
        box = Box(self.encode(self.limits), discrete, categories, log_grids=log_grids)
        if self.linear is None:
            return box
        origin, unit = np.array([axis.origin_and_unit for axis in self.axes]).T
        at_origin = self.linear.weights @ origin
        low = self.linear.low - at_origin
        high = self.linear.high - at_origin
        return box.within(LinearRows(self.linear.weights * unit, low, high))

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
        _check_not_empty(box, "`fixed` leaves no point that meets `input_constraints`.")
        return box

    def encode(self, rows: Any) -> Tensor:
        """Rows as the model and the optimizers see them."""
        table = np.array(rows, dtype=np.float64).reshape(-1, self.d)
        return torch.from_numpy(self._encode_columns(table).clip(*self._reach)).to(self.device)

    def _encode_columns(self, table: np.ndarray) -> np.ndarray:
        columns = [axis.encode(column) for axis, column in zip(self.axes, table.T, strict=True)]
        return np.stack(columns, 1)

    def lacks_log(self, table: np.ndarray) -> np.ndarray:
        """Which numbers of `n x d` rows are 0 or less on a log scale."""
        return np.array([axis.log for axis in self.axes]) & (table <= 0)

    def copy_of_former(self) -> FormerChoices:
        """One that can be added to."""
        return {column: dict(choices) for column, choices in self.former.items()}

    def decode(self, X: Tensor) -> list[list[float]]:
        """The inverse of `encode`, exact on the bounds and the steps."""
        table = X.cpu().numpy().astype(np.float64)
        columns = [axis.decode(column) for axis, column in zip(self.axes, table.T, strict=True)]
        return np.stack(columns, 1).tolist()

    def nearest(self, table: np.ndarray) -> np.ndarray:
        """The nearest rows within the bounds and on the steps."""
        columns = [axis.nearest(column) for axis, column in zip(self.axes, table.T, strict=True)]
        return np.stack(columns, 1)

    def has(self, row: Sequence[float]) -> bool:
        """Whether a row is within the bounds and on the steps."""
        table = np.array([row], dtype=np.float64)
        return bool((self.nearest(table) == table).all())

    def meets_constraints(self, row: Sequence[float], as_written: bool = True) -> bool:
        """Whether a row may have met them before it was rounded: `as_written`, or by a file."""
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
        return bool(meets.all())

    def point(self, row: Sequence[float]) -> Any:
        """A row as the objective takes it: an array, or a dict."""
        if self.names is None:
            return np.array(row, dtype=np.float64)
        return {name: self.value(j, row[j]) for j, name in enumerate(self.names)}

    def value(self, column: int, x: float) -> Any:
        """What a number of a row stands for."""
        variable = self.variables[column]
        if x in self.former.get(column, ()):
            return self.former[column][x]
        if isinstance(variable, Categorical):
            return variable.choices[int(x)]
        return int(x) if isinstance(variable, Integer) and not x % 1 else x

    def points(self, rows: Sequence[Sequence[float]]) -> Any:
        """Rows as `ask` returns them: a tensor, or a list of dicts."""
        if self.names is None:
            X = torch.tensor(rows, dtype=self.dtype, device="cpu")
            return X.view(-1, self.d).to(self.device)
        return [self.point(row) for row in rows]

    def describe(self) -> list[dict[str, Any]]:
        """The space as JSON."""
        entries: list[dict[str, Any]] = []
        for name, v in zip(self.names or [""] * self.d, self.variables, strict=True):
            entry: dict[str, Any] = {"name": name, "type": type(v).__name__.lower()}
            if isinstance(v, Categorical):
                entry["choices"] = [label(choice) for choice in v.choices]
            else:
                entry.update(low=float(v.low), high=float(v.high), log=bool(v.log))
            entries.append(entry)
        return entries

    def fingerprints(self) -> dict[str, list[str | None]]:
        """Those of the choices of each variable that has some which JSON cannot hold."""
        found = {
            name: [fingerprint(choice) for choice in variable.choices]
            for name, variable in zip(self.names or (), self.variables, strict=False)
            if isinstance(variable, Categorical)
        }
        return {name: digests for name, digests in found.items() if any(digests)}


def _is_unordered(variable: object) -> bool:
    return isinstance(variable, Categorical) and not isinstance(variable, Ordinal)


def _check_not_empty(box: Box, message: str) -> None:
    if box.region is None:
        return
    try:
        box.region.check_not_empty()
    except EmptyRegion:
        raise ValueError(f"{message} Loosen them, or widen the bounds.") from None

"""Converting between the points of a space and what the model sees.

A point travels as a *row* of floats: a real's value, an integer's value, a category's position.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.numerics.box import Box
from botorch_ext.space.choices import fingerprint, label
from botorch_ext.space.reading import read_variables
from botorch_ext.space.rounding import Rounding
from botorch_ext.space.variables import Categorical, Integer, Real, Variable


def _position(variable: Categorical, value: Any) -> int | None:
    position = variable.position(value)
    # pandas stores the choice None as NaN.
    if position is None and isinstance(value, float) and math.isnan(value):
        return variable.position(None)
    return position


def _value(variable: Variable, x: float) -> Any:
    """One entry of a row, as the objective takes it."""
    if isinstance(variable, Categorical):
        return variable.choices[int(x)]
    if isinstance(variable, Integer):
        return int(x)
    return x


def _is_on_log_scale(variable: Variable) -> bool:
    return isinstance(variable, Real) and bool(variable.log)


class Space:
    """Any of the ways to give a space, and the conversions between its points and rows."""

    def __init__(self, space: Any, device: torch.device | str | None = None) -> None:
        self.variables = read_variables(space)
        self.names: list[str] | None = list(space) if isinstance(space, Mapping) else None
        self.d = len(self.variables)

        # Points come back in the dtype of a tensor of bounds, and by default on its device.
        bounds = space.bounds if isinstance(space, Box) else space
        if not isinstance(bounds, Tensor):
            bounds = torch.zeros(0, dtype=torch.float64, device="cpu")
        self.dtype = bounds.dtype if bounds.is_floating_point() else torch.float64
        self.device = torch.device(device or bounds.device)
        check.device(self.device)

        # 2 x d, in the user's units.
        self.limits = np.array([[v.low, v.high] for v in self.variables], dtype=np.float64).T
        self._logs = np.array([_is_on_log_scale(v) for v in self.variables])
        integers = [j for j, v in enumerate(self.variables) if isinstance(v, Integer)]
        categories = [j for j, v in enumerate(self.variables) if isinstance(v, Categorical)]
        self.box = Box(self.encode(self.limits), integers, categories)
        is_real = np.array([isinstance(v, Real) for v in self.variables])
        self.rounding = Rounding(np.ptp(self.limits, axis=0), is_real)

    def encode(self, rows: Any) -> Tensor:
        """Rows as the model and the optimizers see them."""
        X = np.array(rows, dtype=np.float64).reshape(-1, self.d)
        X[:, self._logs] = np.log(X[:, self._logs])
        return torch.from_numpy(X).to(self.device)

    def decode(self, X: Tensor) -> list[list[float]]:
        """The inverse of `encode`, exact on the bounds."""
        rows = X.cpu().numpy().astype(np.float64)
        ends = [rows == end for end in self.box.bounds.cpu().numpy()]
        rows[:, self._logs] = np.exp(rows[:, self._logs])
        return np.select(ends, list(self.limits), rows).clip(*self.limits).tolist()

    def point(self, row: Sequence[float]) -> Any:
        """A row as the objective takes it: an array, or a dict."""
        if self.names is None:
            return np.array(row, dtype=np.float64)
        entries = zip(self.names, self.variables, row, strict=True)
        return {name: _value(variable, x) for name, variable, x in entries}

    def points(self, rows: Sequence[Sequence[float]]) -> Any:
        """Rows as `ask` returns them: a tensor, or a list of dicts."""
        if self.names is None:
            X = torch.tensor(rows, dtype=self.dtype, device="cpu")
            return X.view(-1, self.d).to(self.device)
        return [self.point(row) for row in rows]

    def read(self, X: Any) -> np.ndarray:
        """The user's points, or one point, as `n x d` finite numbers that may lie outside."""
        if self.names is not None:
            X = [self._read_named(point) for point in self._named_points(X)]
        table = check.parameter("X", X).cpu().numpy()
        if table.ndim < 2 and (self.d == 1 or table.size in (0, self.d)):
            table = table.reshape(-1, self.d)
        if table.ndim != 2 or table.shape[1] != self.d:
            raise ValueError(f"`X` must be n x {self.d}; got shape {table.shape}.")
        return table

    def is_one_point(self, X: Any) -> bool:
        """Whether X is a point, and not a collection of them."""
        if self.names is None:
            return check.as_double("X", X).dim() < 2
        return isinstance(X, Mapping) or check.is_pandas(X, "Series")

    def rows(self, table: np.ndarray, was_asked: np.ndarray) -> list[list[float]]:
        """The points that `read` gave, refused if they lie outside by more than rounding.

        A point that `was_asked` for may have been rounded across a bound by any amount.
        """
        inside = table.clip(*self.limits)
        wrong = abs(table - inside) > self.rounding.of_storage(table)
        wrong[was_asked] = self._logs & (table[was_asked] <= 0)
        wrong[:, self.box.discrete] |= table[:, self.box.discrete] % 1 != 0
        for i, j in np.argwhere(wrong)[:1]:
            name = repr(self.names[j]) if self.names else f"column {j}"
            raise ValueError(
                f"`X` has {table[i, j]} for {name}, which is outside {self.variables[j]}."
            )
        return inside.tolist()

    def _named_points(self, X: Any) -> Any:
        """X as a collection of mappings. A table may have further columns."""
        assert self.names is not None
        if check.is_pandas(X, "DataFrame"):
            if missing := [name for name in self.names if list(X.columns).count(name) != 1]:
                raise ValueError(f"The DataFrame `X` needs one column for each of {missing}.")
            return X[self.names].to_dict("records")
        if self.is_one_point(X):
            X = [X]
        if not np.iterable(X):
            raise ValueError(
                f"`X` must be a dict with the keys {self.names}, or a list; got {X!r}."
            )
        return [point.to_dict() if check.is_pandas(point, "Series") else point for point in X]

    def _read_named(self, point: Any) -> list[Any]:
        assert self.names is not None
        if not isinstance(point, Mapping) or set(point) != set(self.names):
            raise ValueError(f"A point must be a dict with the keys {self.names}; got {point!r}.")
        row = []
        for name, variable in zip(self.names, self.variables, strict=True):
            value = point[name]
            if isinstance(variable, Categorical):
                value = _position(variable, value)
            if value is None:
                raise ValueError(
                    f"`X` has {point[name]!r} for {name!r}, which is outside {variable}."
                )
            row.append(value)
        return row

    def describe(self) -> list[dict[str, Any]]:
        """The space as JSON."""
        entries: list[dict[str, Any]] = []
        for name, v in zip(self.names or [""] * self.d, self.variables, strict=True):
            entry: dict[str, Any] = {"name": name, "type": type(v).__name__.lower()}
            if isinstance(v, Categorical):
                entry["choices"] = [label(choice) for choice in v.choices]
            else:
                entry.update(low=float(v.low), high=float(v.high), log=_is_on_log_scale(v))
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

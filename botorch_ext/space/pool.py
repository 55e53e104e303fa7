"""A space that is a table of candidates."""

from collections.abc import Mapping
from numbers import Integral
from numbers import Real as Number
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.numerics.regions.listing import Listing
from botorch_ext.space.variables import Categorical, Integer, Real, Variable

# A text column with more different values than this is too fine for the model to learn from.
_MOST_CHOICES = 1000


class Pool:
    """A space of these rows and no others, such as a library of molecules or the recipes in stock.

    Text columns are categories, and numeric ones numbers. A text column that differs in every row,
    or has more than 1000 values, only names the rows. Repeated rows are one candidate, and
    their order does not matter.

    Args:
        table: A DataFrame, a list of dicts or an `n x d` array, without the outcomes. Points are
            dicts if its columns have names.

    Example:
        >>> from botorch_ext import Pool, minimize
        >>> pool = Pool([{"metal": m, "load": x} for m in ("Pd", "Ni") for x in (1, 2, 5)])
        >>> result = minimize(lambda p: abs(p["load"] - 2) + (p["metal"] == "Ni"), pool, 20)
        >>> result.x, result.message
        ({'metal': 'Pd', 'load': 2}, 'The space is used up.')
    """

    def __init__(self, table: Any) -> None:
        names, columns = _columns_of(table)
        if not columns or not len(columns[0]):
            raise ValueError("A `Pool` needs at least one row and one column.")
        labels = names or [f"x{j}" for j in range(len(columns))]
        if len(set(labels)) < len(labels):
            raise ValueError("Two columns of the `Pool` have the same name. Rename or drop one.")

        rows = np.empty((len(columns[0]), len(columns)))
        self.variables: list[Variable] = []
        for j, (label, column) in enumerate(zip(labels, columns, strict=True)):
            variable, rows[:, j] = _read_column(label, column, names is not None)
            self.variables.append(variable)
        self.listing = Listing.of(torch.from_numpy(rows))
        counts = {
            j: len(v.choices) for j, v in enumerate(self.variables) if isinstance(v, Categorical)
        }
        self.naming_columns = [j for j, k in counts.items() if k == len(self) or k > _MOST_CHOICES]
        self.names = labels if names or counts else None
        # Points come back in the dtype of a tensor, and by default on its device.
        self.like = table.new_zeros(0) if isinstance(table, Tensor) else None

    def __len__(self) -> int:
        return len(self.listing)

    def __repr__(self) -> str:
        return f"Pool({len(self)} rows, {len(self.variables)} columns)"

    def has(self, table: np.ndarray) -> np.ndarray:
        """Which of `n x d` rows are candidates."""
        return self.listing.contains(torch.from_numpy(table)).numpy()

    def unrounded(self, table: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """The table, with a candidate for each row that is within its `errors` of one."""
        table = table.copy()
        candidates = self.listing.points.numpy()
        for i in np.flatnonzero(~self.has(table)):
            near = np.arange(len(candidates))
            for j in range(table.shape[1]):
                near = near[abs(candidates[near, j] - table[i, j]) <= errors[i, j]]
            if len(near):
                table[i] = candidates[near[abs(candidates[near] - table[i]).sum(1).argmin()]]
        return table


def _columns_of(table: Any) -> tuple[list[str] | None, list[np.ndarray]]:
    """Their names if they have any, and the columns."""
    if check.is_pandas(table, "Series"):
        table = table.to_frame()
    if check.is_pandas(table, "DataFrame"):
        is_named = list(table.columns) != list(range(table.shape[1]))
        names = list(map(str, table.columns)) if is_named else None
        return names, [column.to_numpy() for _, column in table.items()]
    if isinstance(table, list | tuple) and table and isinstance(table[0], Mapping):
        keys = list(table[0])
        for i, row in enumerate(table):
            if not isinstance(row, Mapping) or row.keys() != table[0].keys():
                raise ValueError(f"Row {i} of the `Pool` must have the keys {keys}; got {row!r}.")
        columns = [np.fromiter((row[key] for row in table), object, len(table)) for key in keys]
        return list(map(str, keys)), columns
    if isinstance(table, Tensor):
        table = table.detach().cpu().double().numpy()
    array = table if isinstance(table, np.ndarray) else np.array(table, dtype=object)
    if array.ndim != 2:
        raise ValueError(
            "A `Pool` takes a DataFrame, a list of dicts or an n x d array; got a "
            f"{type(table).__name__} of shape {array.shape}."
        )
    return None, list(np.asarray(array).T)


def _read_column(name: str, column: np.ndarray, is_named: bool) -> tuple[Variable, np.ndarray]:
    """The variable, and each cell as a number of a row. An array's bools are numbers."""
    kinds = set(map(type, column)) if column.dtype == object else {column.dtype.type}
    if kinds <= {bool, np.bool_} and not is_named:
        return Real(0, 1), column.astype(np.float64)
    if not all(issubclass(kind, Number) and kind is not bool for kind in kinds):
        values = [cell for cell in column.tolist() if not check.is_empty(cell)]
        if not all(isinstance(cell, Number) and type(cell) is not bool for cell in values):
            return _read_choices(name, column)
        column = np.array([np.nan if check.is_empty(cell) else cell for cell in column])

    numbers = column.astype(np.float64)
    for row in np.flatnonzero(~np.isfinite(numbers))[:1]:
        raise ValueError(
            f"The `Pool` has no finite number for {name!r} in row {row}. Fill in the cell, or drop "
            "its row or column."
        )
    if is_named and all(issubclass(kind, Integral) for kind in kinds):
        return Integer(int(column.min()), int(column.max())), numbers
    return Real(float(numbers.min()), float(numbers.max())), numbers


def _read_choices(name: str, column: np.ndarray) -> tuple[Variable, np.ndarray]:
    cells = [None if check.is_empty(cell) else cell for cell in column.tolist()]
    for cell in cells:
        if not isinstance(cell, str | int | float | None):
            raise ValueError(
                f"The `Pool` has {cell!r} for {name!r}. Cells must be numbers or text: give each "
                "number of an array a column of its own."
            )
    choices = sorted(set(cells), key=repr)
    positions = {choice: i for i, choice in enumerate(choices)}
    return Categorical(choices), np.array([positions[cell] for cell in cells], dtype=np.float64)

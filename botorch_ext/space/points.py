"""Reading the user's points, in whatever container they come, as rows of numbers."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from botorch_ext import _checks as check
from botorch_ext.space.cells import cells_by_name, differs_in_case, find_labels, warn_of_case
from botorch_ext.space.conversion import Space
from botorch_ext.space.former import ChoiceReader, FormerChoices, place_among_numbers
from botorch_ext.space.variables import Categorical, Integer, Real, Variable

# The containers in which points come, opened into cells: a row for each, in the space's order.


class Cells(NamedTuple):
    """n lists of d values as they were given, and what the user calls each of those rows."""

    rows: list[list[Any]]
    labels: list[Any]


def column_names(space: Space) -> list[str]:
    """The variables' names, or x0, x1 and so on."""
    return space.names or [f"x{j}" for j in range(space.d)]


def row_labels(X: Any, n: int) -> list[Any]:
    """A DataFrame's index, or else the positions of n rows."""
    return X.index.tolist() if check.is_pandas(X, "DataFrame") else list(range(n))


def read_cells(space: Space, X: Any, argument: str) -> Cells:
    """Open points, or one point, into a list of d cells for each."""
    if space.names is None:
        rows = _cells_by_position(space, in_order(X, column_names(space), argument), argument)
    else:
        rows = _cells_by_name(space, X, argument)
    return Cells(rows, row_labels(X, len(rows)))


def is_one_point(space: Space, X: Any) -> bool:
    """Whether X is a point, and not a collection of them."""
    if space.names is None:
        return _as_objects(X, "X").ndim < 2
    return isinstance(X, Mapping) or (check.is_pandas(X, "Series") and not _is_column(space, X))


def in_order(table: Any, names: list[str], argument: str) -> Any:
    """A DataFrame or Series whose labels are just `names`, in that order; else as given."""
    if not (check.is_pandas(table, "DataFrame") or check.is_pandas(table, "Series")):
        return table
    labels = list(table.keys())
    if len(labels) != len(names):
        return table
    found = find_labels(names, labels, argument)
    if None in found:
        return table
    return table.take(found, axis=table.ndim - 1)


def _as_objects(X: Any, argument: str) -> np.ndarray:
    """An array of numbers, or if there is text among them, of the cells as they are."""
    try:
        return check.as_double(argument, X).cpu().numpy()
    except ValueError:
        cells = np.array(X, dtype=object)
        if not any(isinstance(cell, str) for cell in cells.flat):
            raise
        return cells


def _cells_by_position(space: Space, X: Any, argument: str) -> list[list[Any]]:
    table = _as_objects(X, argument)
    if table.ndim < 2 and (space.d == 1 or table.size in (0, space.d)):
        table = table.reshape(-1, space.d)
    if table.ndim != 2 or table.shape[1] != space.d:
        raise ValueError(f"`{argument}` must be n x {space.d}; got shape {table.shape}.")
    return table.tolist()


def _is_column(space: Space, series: Any) -> bool:
    """Whether a Series holds the values of a space's only variable."""
    if space.d > 1:
        return False
    names = column_names(space)
    is_row = find_labels(names, list(series.index), "X") != [None]
    return not is_row and find_labels(names, [series.name], "X") == [0]


def _cells_by_name(space: Space, X: Any, argument: str) -> list[list[Any]]:
    """The cells of the variables' columns. A DataFrame or a Series may have further ones."""
    names = column_names(space)
    if check.is_pandas(X, "Series") and _is_column(space, X):
        X = X.to_frame()
    if check.is_pandas(X, "DataFrame"):
        found = find_labels(names, list(X.columns), argument)
        if missing := [name for name, j in zip(names, found, strict=True) if j is None]:
            raise ValueError(
                f"The DataFrame `{argument}` needs a column for each of {missing}; it has "
                f"{list(X.columns)}."
            )
        columns = [X.iloc[:, j].tolist() for j in found]
        return [list(row) for row in zip(*columns, strict=True)]
    if is_one_point(space, X):
        X = [X]
    if not np.iterable(X):
        raise ValueError(
            f"`{argument}` must be a dict with the keys {names}, or a list; got {X!r}."
        )
    return [_cells_of_point(point, names, argument) for point in X]


def _cells_of_point(point: Any, names: list[str], argument: str) -> list[Any]:
    if (cells := cells_by_name(point, names, argument)) is not None:
        return cells
    raise ValueError(
        f"A point of `{argument}` must be a dict with the keys {names}; got {point!r}."
    )


# Reading the user's points as rows.

# A number this near a step, as a share of the step, stands for it.
_NEAR_A_STEP = 1e-3


def read_table(
    space: Space, X: Any, argument: str = "X", former: FormerChoices | None = None
) -> np.ndarray:
    """Points, or one point, as `n x d` numbers that may lie outside the space.

    A blank row is all NaN. An unknown choice is refused, unless `former` is given: a copy of the
    space's own, to which it is then added.
    """
    cells = read_cells(space, X, argument)
    reader = _CellReader(space, argument, former)
    rows = [reader.row(row, label) for row, label in zip(*cells, strict=True)]
    warn_of_case(argument, reader.read_without_case, stacklevel=3)
    table = np.array(rows, dtype=np.float64).reshape(-1, space.d)
    is_filled = ~is_blank(table)
    table[is_filled] = _on_steps(space, table[is_filled])
    return table


def is_blank(table: np.ndarray) -> np.ndarray:
    """Which rows from `read_table` are blank."""
    return np.isnan(table[:, 0])


def read_rows(space: Space, X: Any, argument: str) -> list[list[float]]:
    """Points that must be in the space and meet its constraints. Blank rows are skipped."""
    table = read_table(space, X, argument)
    rows = _inside_rows(space, table[~is_blank(table)], argument)
    for row in rows:
        if not space.meets_constraints(row):
            what = "`input_constraints`" if space.pool is None else "the pool or its constraints"
            raise ValueError(f"`{argument}` has {space.point(row)}, against {what}.")
    return rows


def read_fixed(space: Space, fixed: Any) -> dict[int, float]:
    """The numbers of a row that `ask` is to hold, by column."""
    if fixed is None:
        return {}
    if check.is_pandas(fixed, "Series"):
        fixed = fixed.to_dict()
    keys = list(space.names or range(space.d))
    values = _by_column(keys, fixed) if isinstance(fixed, Mapping) else None
    if values is None:
        raise ValueError(f"`fixed` must be a dict whose keys are among {keys}; got {fixed!r}.")
    reader = _CellReader(space, "fixed", None)
    table = space.limits[:1].copy()
    for j, value in values.items():
        table[0, j] = reader.number(j, value)
    warn_of_case("fixed", reader.read_without_case, stacklevel=3)
    (row,) = _inside_rows(space, _on_steps(space, table), "fixed")
    return {j: row[j] for j in values}


def _by_column(keys: list[Any], fixed: Mapping[Any, Any]) -> dict[int, Any] | None:
    """A mapping's values by column; None if one of its keys is no column's."""
    values = list(fixed.values())
    found = find_labels(keys, list(fixed), "fixed")
    by_column = {j: values[i] for j, i in enumerate(found) if i is not None}
    return by_column if len(by_column) == len(fixed) else None


def undo_storage(space: Space, table: np.ndarray) -> np.ndarray:
    """The table, with each number on the bound that only rounding to 6 digits took it across."""
    if space.pool is not None:
        return space.pool.unrounded(table, space.rounding.of_storage(table))
    inside = space.nearest(table)
    return np.where(abs(table - inside) <= space.rounding.of_storage(table), inside, table)


def check_has_logs(space: Space, table: np.ndarray) -> None:
    """Refuse points for which the model has no place of their own, even outside the bounds."""
    for i, j in np.argwhere(space.lacks_log(table))[:1]:
        raise _outside(space, j, table[i, j].item(), "X")


def _inside_rows(space: Space, table: np.ndarray, argument: str) -> list[list[float]]:
    """The rows of a table, refused if they lie outside the space by more than rounding."""
    table = undo_storage(space, table)
    for i, j in np.argwhere(table != space.nearest(table))[:1]:
        raise _outside(space, j, space.value(j, table[i, j].item()), argument)
    return table.tolist()


def _outside(space: Space, column: int, value: Any, argument: str) -> ValueError:
    name = repr(space.names[column]) if space.names else f"column {column}"
    return ValueError(
        f"`{argument}` has {value!r} for {name}, which is outside {space.variables[column]}. "
        "Correct the value, or widen the space."
    )


def _on_steps(space: Space, table: np.ndarray) -> np.ndarray:
    """The table with 0.3 for 0.30000000000000004, where that is a step."""
    units = np.array([_unit_of_steps(variable) for variable in space.variables])
    if not units.any():
        return table
    nearest = space.nearest(table)
    return np.where(abs(nearest - table) <= _NEAR_A_STEP * units, nearest, table)


def _unit_of_steps(variable: Variable) -> float:
    if isinstance(variable, Real):
        return variable.step or 0.0
    return float(isinstance(variable, Integer))


class _CellReader:
    """Turns values into what stands for them in a row. `former` is as in `read_table`.

    Attributes:
        read_without_case: The texts that fitted a choice only in another case, with that choice.
    """

    def __init__(self, space: Space, argument: str, former: FormerChoices | None) -> None:
        self.space = space
        self.argument = argument
        self.names = column_names(space)
        self.admits = former is not None
        self.read_without_case: dict[str, str] = {}
        self.former = space.copy_of_former() if former is None else former
        self.choices = {
            j: ChoiceReader(variable, self.former.setdefault(j, {}))
            for j, variable in enumerate(space.variables)
            if isinstance(variable, Categorical)
        }

    def row(self, cells: list[Any], label: Any) -> list[float]:
        """The numbers of one point. Empty cells alone give NaN, unless None is a choice in all."""
        if all(map(check.is_empty, cells)) and not self._are_choices(cells):
            return [math.nan] * len(cells)
        return [self.number(j, cell, f" in row {label!r}") for j, cell in enumerate(cells)]

    def _are_choices(self, cells: list[Any]) -> bool:
        return all(j in self.choices and self.choices[j].readings(x) for j, x in enumerate(cells))

    def number(self, column: int, value: Any, in_row: str = "") -> float:
        """The finite number for one value."""
        place = f" for {self.names[column]!r}{in_row}"
        if column in self.choices and (readings := self.choices[column].readings(value)):
            if len(readings) > 1:
                raise ValueError(
                    f"`{self.argument}` has {value!r}{place}, which could mean any of "
                    f"{list(readings.values())}. Write it exactly."
                )
            ((number, choice),) = readings.items()
            if differs_in_case(value, choice):
                self.read_without_case[value] = choice
            return number
        if check.is_empty(value):
            raise ValueError(
                f"`{self.argument}` has no value{place}. Fill in the cell with a finite number or "
                "a choice, or drop its row."
            )
        if column in self.space.notations:
            if (found := self.space.notations[column].number(value)) is not None:
                return self._finite(found, place)
            if self.admits and isinstance(value, str) and self.space.holds_text(column):
                low, high = self.space.limits[:, column].tolist()
                return place_among_numbers(value, low, high, self.former.setdefault(column, {}))
        if column not in self.choices:
            return self._finite(check.cell(self.argument, value, place), place)
        if not self.admits:
            raise _outside(self.space, column, value, self.argument)
        return self.choices[column].admit(value)

    def _finite(self, value: Any, place: str) -> float:
        if type(value) is not float:
            number = check.as_double(self.argument, value)
            if number.numel() != 1:
                raise ValueError(f"`{self.argument}` must have one value{place}; got {value!r}.")
            value = number.item()
        if not math.isfinite(value):
            raise ValueError(f"`{self.argument}` must be a finite number{place}; got {value}.")
        return value

"""Reading the user's points as rows."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from botorch_ext import _checks as check
from botorch_ext.space.choices import label
from botorch_ext.space.conversion import Space
from botorch_ext.space.variables import Categorical, Real

# A number this near a step, as a share of the step, stands for it.
_NEAR_A_STEP = 1e-3


def column_names(space: Space) -> list[str]:
    """The variables' names, or x0, x1 and so on."""
    return space.names or [f"x{j}" for j in range(space.d)]


def read_table(space: Space, X: Any, argument: str = "X") -> np.ndarray:
    """Points, or one point, as `n x d` finite numbers that may lie outside the space."""
    if space.names is not None:
        X = [_named_row(space, point, argument) for point in _named_points(space, X, argument)]
    else:
        X = in_order(X, column_names(space))
    table = check.parameter(argument, X).cpu().numpy()
    if table.ndim < 2 and (space.d == 1 or table.size in (0, space.d)):
        table = table.reshape(-1, space.d)
    if table.ndim != 2 or table.shape[1] != space.d:
        raise ValueError(f"`{argument}` must be n x {space.d}; got shape {table.shape}.")
    return _on_steps(space, table)


def read_rows(space: Space, X: Any, argument: str) -> list[list[float]]:
    """Points that must be in the space and meet its constraints."""
    table = read_table(space, X, argument)
    rows = inside_rows(space, table, np.zeros(len(table), dtype=bool), argument)
    for row in rows:
        if not space.meets_constraints(row):
            raise ValueError(f"`{argument}` has {space.point(row)}, against `input_constraints`.")
    return rows


def read_fixed(space: Space, fixed: Any) -> dict[int, float]:
    """The numbers of a row that `ask` is to hold, by column."""
    if fixed is None:
        return {}
    if check.is_pandas(fixed, "Series"):
        fixed = fixed.to_dict()
    keys = list(space.names or range(space.d))
    if not isinstance(fixed, Mapping) or any(key not in keys for key in fixed):
        raise ValueError(f"`fixed` must be a dict whose keys are among {keys}; got {fixed!r}.")
    columns = [keys.index(key) for key in fixed]
    table = space.limits[:1].copy()
    for j, value in zip(columns, fixed.values(), strict=True):
        number = check.parameter("fixed", _number(space, j, value, "fixed"))
        if number.numel() != 1:
            raise ValueError(f"`fixed` must have one value for {keys[j]!r}; got {value!r}.")
        table[0, j] = number.item()
    (row,) = inside_rows(space, _on_steps(space, table), np.zeros(1, dtype=bool), "fixed")
    return {j: row[j] for j in columns}


def is_one_point(space: Space, X: Any) -> bool:
    """Whether X is a point, and not a collection of them."""
    if space.names is None:
        return check.as_double("X", X).dim() < 2
    return isinstance(X, Mapping) or (check.is_pandas(X, "Series") and not _is_column(space, X))


def inside_rows(
    space: Space, table: np.ndarray, was_asked: np.ndarray, argument: str = "X"
) -> list[list[float]]:
    """The rows of a table, refused if they lie outside the space by more than rounding.

    A point that `was_asked` for may have been rounded across a bound by any amount.
    """
    inside = space.nearest(table)
    wrong = abs(table - inside) > space.rounding.of_storage(table)
    is_log = np.array([axis.log for axis in space.axes])
    wrong[was_asked] = is_log & (table[was_asked] <= 0)
    for i, j in np.argwhere(wrong)[:1]:
        raise _outside(space, j, table[i, j].item(), argument)
    return inside.tolist()


def check_has_logs(space: Space, table: np.ndarray) -> None:
    """Refuse points that the model cannot take, even outside the bounds."""
    is_log = np.array([axis.log for axis in space.axes])
    for i, j in np.argwhere(is_log & (table <= 0))[:1]:
        raise _outside(space, j, table[i, j].item(), "X")


def in_order(table: Any, names: list[str]) -> Any:
    """A DataFrame or Series whose labels are exactly `names`, in that order; else as given."""
    if check.is_pandas(table, "DataFrame") and sorted(map(str, table.columns)) == sorted(names):
        return table[names]
    if check.is_pandas(table, "Series") and sorted(map(str, table.index)) == sorted(names):
        return table[names]
    return table


def _outside(space: Space, column: int, value: Any, argument: str) -> ValueError:
    name = repr(space.names[column]) if space.names else f"column {column}"
    return ValueError(
        f"`{argument}` has {value!r} for {name}, which is outside {space.variables[column]}. "
        "Correct the value, or widen the space."
    )


def _on_steps(space: Space, table: np.ndarray) -> np.ndarray:
    """The table with 0.3 for 0.30000000000000004, where that is a step."""
    steps = [(v.step or 0) if isinstance(v, Real) else 0 for v in space.variables]
    if not any(steps):
        return table
    nearest = space.nearest(table)
    return np.where(abs(nearest - table) <= _NEAR_A_STEP * np.array(steps), nearest, table)


def _is_column(space: Space, series: Any) -> bool:
    """Whether a Series holds the values of a space's only variable."""
    return space.names == [series.name] and series.name not in series.index


def _named_points(space: Space, X: Any, argument: str) -> list[Any]:
    """X as a list of mappings. A table may have further columns."""
    names = column_names(space)
    if check.is_pandas(X, "Series") and _is_column(space, X):
        X = X.to_frame()
    if check.is_pandas(X, "DataFrame"):
        if missing := [name for name in names if list(X.columns).count(name) != 1]:
            raise ValueError(f"The DataFrame `{argument}` needs one column for each of {missing}.")
        return X[names].to_dict("records")
    if is_one_point(space, X):
        X = [X]
    if not np.iterable(X):
        raise ValueError(
            f"`{argument}` must be a dict with the keys {names}, or a list; got {X!r}."
        )
    return [_as_mapping(point, names) for point in X]


def _as_mapping(point: Any, names: list[str]) -> Any:
    if not check.is_pandas(point, "Series"):
        return point
    return {name: value for name, value in point.to_dict().items() if name in names}


def _named_row(space: Space, point: Any, argument: str) -> list[Any]:
    names = column_names(space)
    if not isinstance(point, Mapping) or set(point) != set(names):
        raise ValueError(
            f"A point of `{argument}` must be a dict with the keys {names}; got {point!r}."
        )
    return [_number(space, j, point[name], argument) for j, name in enumerate(names)]


def _number(space: Space, column: int, value: Any, argument: str) -> Any:
    """What stands for a value in a row."""
    variable = space.variables[column]
    number = value
    if isinstance(variable, Categorical):
        number = _position(variable, value)
        if number is None:
            former = space.former.get(column, {})
            number = next((x for x, text in former.items() if text == label(value)), None)
    if _is_empty(number) and _is_empty(value):
        raise ValueError(
            f"`{argument}` has no value for {column_names(space)[column]!r}. Fill in the cell, or "
            "drop its row."
        )
    if _is_empty(number):
        raise _outside(space, column, value, argument)
    if isinstance(number, str):
        check.no_words(argument, number, f" for {column_names(space)[column]!r}")
    return number


def _is_empty(cell: Any) -> bool:
    return cell is None or (isinstance(cell, float) and math.isnan(cell))


def _position(variable: Categorical, value: Any) -> int | None:
    position = variable.position(value)
    if position is not None or not isinstance(value, str | int | float | np.number):
        return position
    # pandas stores the choice None as NaN.
    if isinstance(value, float) and math.isnan(value):
        return variable.position(None)
    # In a CSV file, 45 and "45" are the same.
    texts = {str(value), str(value).removesuffix(".0")}
    alike = [i for i, choice in enumerate(variable.choices) if str(choice) in texts]
    return alike[0] if len(alike) == 1 else None

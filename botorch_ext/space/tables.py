"""The containers in which points come, opened into cells: a row for each, in the space's order."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from botorch_ext import _checks as check
from botorch_ext.space.cells import cells_by_name
from botorch_ext.space.conversion import Space
from botorch_ext.space.spellings import find_labels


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
    """Points, or one point."""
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
    """A DataFrame or a Series may have further columns."""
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

"""Reading a table as people keep it: its columns, its blank rows, and what each cell stands for.

`Pool`, descriptors and `tell` all read through this module, and so follow the same rules.
"""

import datetime
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.space.spellings import find_labels

_TIMES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)
# Digits with a decimal comma, separators of thousands, or a unit.
_NEARLY_A_NUMBER = re.compile(r"\s*[-+−<>]?\d[\d.,]*(\s*[%°]\S?|\s+[^\s\d]{1,8})?\s*")


@dataclass(frozen=True)
class Sheet:
    """A table as its columns, with every cell as it was given.

    Attributes:
        names: The columns' names, if they have any.
        columns: One array for each.
        labels: What the user calls each row: a DataFrame's index, or else its position.
    """

    names: list[Any] | None
    columns: list[np.ndarray]
    labels: Any

    def without_blank_rows(self) -> "Sheet":
        """The rows in which some cell holds something."""
        blank = np.arange(len(self.labels))
        for column in self.columns:
            blank = blank[are_empty(column[blank])]
        if not len(blank):
            return self
        kept = np.delete(np.arange(len(self.labels)), blank)
        return Sheet(self.names, [column[kept] for column in self.columns], self.labels[kept])


def read_sheet(table: Any, subject: str) -> Sheet:
    """Open a DataFrame, a Series, a list of dicts or an `n x d` array. Errors name `subject`."""
    if check.is_pandas(table, "Series"):
        table = table.to_frame()
    if check.is_pandas(table, "DataFrame"):
        is_named = list(table.columns) != list(range(table.shape[1]))
        names = list(table.columns) if is_named else None
        return Sheet(names, [_cells_of(column) for _, column in table.items()], table.index)
    if isinstance(table, list | tuple) and table and isinstance(table[0], Mapping):
        return _sheet_of_dicts(table, subject)
    if isinstance(table, Tensor):
        table = table.detach().cpu().double().numpy()
    if isinstance(table, np.ma.MaskedArray):
        table = np.where(np.ma.getmaskarray(table), np.nan, table.data.astype(object))
    array = np.asarray(table) if isinstance(table, np.ndarray) else np.array(table, dtype=object)
    if array.ndim != 2:
        raise ValueError(
            f"{subject} must be a DataFrame, a list of dicts or an n x d array; got a "
            f"{type(table).__name__} of shape {array.shape}."
        )
    return Sheet(None, list(array.T), np.arange(len(array)))


def _cells_of(column: Any) -> np.ndarray:
    """The cells of a Series. Its times stay pandas' own, where NumPy would make them numbers."""
    is_plain = isinstance(column.dtype, np.dtype) and column.dtype.kind not in "mM"
    return column.to_numpy() if is_plain else column.to_numpy(dtype=object)


def _sheet_of_dicts(rows: Sequence[Any], subject: str) -> Sheet:
    names = list(next(filter(None, rows), {}))
    cells = []
    for i, row in enumerate(rows):
        if (found := cells_by_name(row, names, "table")) is None:
            raise ValueError(f"Row {i} of {subject} must have the keys {names}; got {row!r}.")
        cells.append(found)
    columns = [np.fromiter(column, object, len(rows)) for column in zip(*cells, strict=True)]
    return Sheet(names, columns, np.arange(len(rows)))


def cells_by_name(row: Any, names: Sequence[Any], argument: str) -> list[Any] | None:
    """The cells of a dict or a Series in the order of `names`; None unless it has those.

    An empty dict is a blank row. Only a Series may have further entries.
    """
    is_mapping = isinstance(row, Mapping)
    if is_mapping and not row:
        return [None] * len(names)
    if is_mapping and len(row) == len(names) and all(name in row for name in names):
        return [row[name] for name in names]
    if not ((is_mapping and len(row) == len(names)) or check.is_pandas(row, "Series")):
        return None
    labels, values = zip(*row.items(), strict=True)
    found = [j for j in find_labels(names, labels, argument) if j is not None]
    return [values[j] for j in found] if len(found) == len(names) else None


def are_empty(cells: np.ndarray) -> np.ndarray:
    """Which cells of a column hold nothing."""
    if cells.dtype.kind in "biuf":
        return np.isnan(cells)
    return np.fromiter(map(check.is_empty, cells), bool, len(cells))


def is_time(cell: Any) -> bool:
    """Whether a cell is a date, a date with a time of day, or a duration."""
    return isinstance(cell, _TIMES) and not check.is_empty(cell)


def number_of(cell: Any) -> float | None:
    """The number that a cell holds or spells, or None. A time counts nanoseconds, from 1970."""
    if check.is_empty(cell):
        return None
    if isinstance(cell, str):
        return check.number_in(cell)
    if is_time(cell):
        return _nanoseconds(cell)
    try:
        return float(cell)
    except (TypeError, ValueError):
        return None


def _nanoseconds(time: Any) -> float:
    if isinstance(time, datetime.datetime) and time.tzinfo is not None:
        time = time.astimezone(datetime.UTC).replace(tzinfo=None)
    is_duration = isinstance(time, datetime.timedelta | np.timedelta64)
    microseconds = np.timedelta64(time, "us") if is_duration else np.datetime64(time, "us")
    return float(1000 * int(microseconds.astype(np.int64)))


def date_in(text: str) -> datetime.datetime | None:
    """The date that a text spells as a CSV file keeps it, such as "2024-01-31 12:00"."""
    try:
        return datetime.datetime.fromisoformat(text.strip())
    except ValueError:
        return None


def looks_like_a_number(text: str) -> bool:
    """Whether a text is a number, or would be one but for a unit or a comma."""
    return check.number_in(text) is not None or bool(_NEARLY_A_NUMBER.fullmatch(text))

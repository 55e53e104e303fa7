"""Reading a table as people keep it: its columns, its blank rows, and what each cell stands for.

`Pool`, descriptors and `tell` all read through this module, and so follow the same rules.
"""

import datetime
import math
import re
import unicodedata
import warnings
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from botorch.exceptions import InputDataWarning
from torch import Tensor

from botorch_ext import _checks as check

# Recognising a name or a choice as it was typed, or as a spreadsheet saved it.


class Spellings:
    """Options, indexed by the ways in which each may be written."""

    def __init__(self, options: Iterable[Any]) -> None:
        self._positions: dict[Hashable, list[int]] = defaultdict(list)
        self._size = 0
        for option in options:
            self.add(option)

    def add(self, option: Any) -> None:
        """Append an option."""
        for key in [*_text_keys(option), _number_key(option, isinstance(option, str))]:
            self._positions[key].append(self._size)
        self._size += 1

    def readings(self, typed: Any) -> list[int]:
        """The positions of the options that fit, by the strictest likeness under which any does."""
        if not isinstance(typed, str | int | float | np.number | np.bool_):
            return []
        # In a CSV file 45.0 and "45" are the same, but the texts "3.1" and "3.10" are not.
        groups = [[key] for key in _text_keys(typed)] + [[_number_key(typed, False)]]
        if not isinstance(typed, str):
            groups[-1].append(_number_key(typed, True))
        for keys in groups:
            found = [i for key in keys if key is not None for i in self._positions.get(key, ())]
            if found:
                return found
        return []


def tidied(text: str) -> str:
    """The text without stray spaces, and in one Unicode form."""
    normal = unicodedata.normalize("NFKC", text)
    # Such as a byte-order mark, or a space of no width.
    visible = "".join(c for c in normal if unicodedata.category(c) != "Cf")
    return " ".join(visible.split())


def differs_in_case(typed: Any, option: Any) -> bool:
    """Whether two texts are the same only if case is ignored."""
    if not (isinstance(typed, str) and isinstance(option, str)) or typed == option:
        return False
    first, second = map(tidied, (typed, option))
    return first != second and first.casefold() == second.casefold()


def warn_of_case(argument: str, meanings: Mapping[str, str], stacklevel: int) -> None:
    """One warning for all the texts that were matched to a choice by ignoring their case."""
    if not meanings:
        return
    pairs = check.listed(meanings.items(), lambda pair: f"{pair[0]!r} as {pair[1]!r}")
    warnings.warn(
        f"`{argument}` was read by ignoring case: {pairs}. Case has a meaning in SMILES and in "
        "units. If these are other things, give them choices of their own; if not, write them "
        "exactly.",
        InputDataWarning,
        stacklevel=stacklevel + 1,
    )


def _text_keys(value: Any) -> list[Hashable]:
    """The text as it is, tidied, and tidied in small letters."""
    text = str(value)
    tidy = tidied(text)
    return [("exact", text), ("tidy", tidy), ("caseless", tidy.casefold())]


def _number_key(value: Any, of_text: bool) -> Hashable:
    """A whole number, or any other to the six digits that float32 and most files keep."""
    if isinstance(value, str):
        value = check.number_in(value)
    if isinstance(value, np.number):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, int | float):
        return None
    if isinstance(value, float) and math.isfinite(value) and value % 1:
        value = float(f"{value:.6g}")
    return "number", of_text, value


def find_labels(names: Sequence[str], labels: Sequence[Any], argument: str) -> list[int | None]:
    """For each name, where its column stands among the labels; None if it has none."""
    # A label that is exactly one of the names is no slip for another.
    exact = set(names)
    spellings = Spellings(labels)
    found: list[int | None] = []
    for name in names:
        fits = [i for i in spellings.readings(name) if labels[i] == name or labels[i] not in exact]
        if len(fits) > 1:
            raise ValueError(
                f"`{argument}` has {[labels[i] for i in fits]}, which could each mean {name!r}. "
                "Keep one, or rename the others."
            )
        if fits and fits[0] in found:
            raise ValueError(
                f"`{argument}` has {labels[fits[0]]!r}, which could mean "
                f"{names[found.index(fits[0])]!r} or {name!r}. Write it exactly."
            )
        found.append(next(iter(fits), None))
    return found


# Sheets, and the values in their cells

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

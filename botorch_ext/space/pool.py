"""A space that is a table of candidates."""

import datetime
import re
import warnings
from collections import defaultdict
from dataclasses import dataclass
from numbers import Integral
from numbers import Real as Number
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.exceptions import InputDataWarning
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.numerics.regions.subsets import Listing
from botorch_ext.space.cells import (
    are_empty,
    date_in,
    is_time,
    looks_like_a_number,
    number_of,
    read_sheet,
    tidied,
)
from botorch_ext.space.variables import Categorical, Integer, Real, Variable

# A text column with more different values than this is too fine for the model to learn from.
_MOST_CHOICES = 1000
# A column of categories gets a warning if so many of them, and most, look like numbers.
_SEVERAL_NUMBERS = 3
# Digits that are a code, such as the lot "007" or the well "1_2", although `float` reads them.
_CODE = re.compile(r"\s*0\d|.*_")


@dataclass(frozen=True)
class Notation:
    """How a pool wrote a column that the model sees as numbers: as text, or as times.

    Attributes:
        cells: Each number's cell, as it was given.
        are_times: Whether the cells are dates or durations.
    """

    cells: dict[float, Any]
    are_times: bool

    def number(self, cell: Any) -> float | None:
        """The number for a told cell, if it has one."""
        if self.are_times and isinstance(cell, str):
            cell = date_in(cell) or cell
        return number_of(cell)

    def cell(self, number: float) -> Any:
        """The inverse of `number`: the pool's own cell, if it has that one."""
        if number in self.cells:
            return self.cells[number]
        if not self.are_times:
            return number
        known, like = next(iter(self.cells.items()))
        difference = datetime.timedelta(microseconds=(number - known) / 1000)
        return like + (np.timedelta64(difference) if isinstance(like, np.generic) else difference)


class Pool:
    """A space of these rows and no others, such as a library of molecules or the recipes in stock.

    Text columns are categories, and numeric ones numbers. So are columns of dates, and of numbers
    written as text; their cells come back as they were given. A text column that differs in every
    row, or has more than 1000 values, only names the rows. Blank rows are skipped, repeated rows
    are one candidate, and the order of the rows does not matter.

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

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pool that an earlier release pickled has no notations.
        vars(self).update({"notations": {}} | state)

    def __init__(self, table: Any) -> None:
        sheet = read_sheet(table, "the `Pool`").without_blank_rows()
        if not sheet.columns or not len(sheet.labels):
            raise ValueError("A `Pool` needs at least one row and one column.")
        is_named = sheet.names is not None
        names = list(map(str, sheet.names or [f"x{j}" for j in range(len(sheet.columns))]))
        if len(set(names)) < len(names):
            raise ValueError("Two columns of the `Pool` have the same name. Rename or drop one.")

        rows = np.empty((len(sheet.labels), len(names)))
        self.variables: list[Variable] = []
        self.notations: dict[int, Notation] = {}
        for j, (name, cells) in enumerate(zip(names, sheet.columns, strict=True)):
            column = _read_column(name, cells, sheet.labels, is_named)
            rows[:, j] = column.numbers
            self.variables.append(column.variable)
            if column.notation is not None:
                self.notations[j] = column.notation
        self.listing = Listing.of(torch.from_numpy(rows))
        counts = {
            j: len(v.choices) for j, v in enumerate(self.variables) if isinstance(v, Categorical)
        }
        self.naming_columns = [j for j, k in counts.items() if k == len(self) or k > _MOST_CHOICES]
        self.names = names if is_named or counts or self.notations else None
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


class _Column(NamedTuple):
    """A column as a variable, and the number that stands for each of its cells in a row."""

    variable: Variable
    numbers: np.ndarray
    notation: Notation | None = None


def _read_column(name: str, cells: np.ndarray, labels: Any, is_named: bool) -> _Column:
    """Decide what kind of column it is. Bools are numbers only in a table without names."""
    kinds = set(map(type, cells)) if cells.dtype == object else {cells.dtype.type}
    if kinds <= {bool, np.bool_} and not is_named:
        return _Column(Real(0, 1), cells.astype(np.float64))
    if all(map(_is_number_type, kinds)):
        numbers = cells.astype(np.float64)
        if is_named and all(issubclass(kind, Integral) for kind in kinds):
            return _Column(Integer(int(cells.min()), int(cells.max())), numbers)
        return _real_column(name, numbers, labels)

    filled = cells[~are_empty(cells)]
    if all(_is_number_type(type(cell)) for cell in filled):
        return _real_column(name, _numbers_of(cells), labels)
    if all(map(is_time, filled)):
        numbers = _numbers_of(cells)
        times = Notation(dict(zip(numbers.tolist(), cells, strict=True)), are_times=True)
        return _real_column(name, numbers, labels, times)

    values = [None if check.is_empty(cell) else cell for cell in cells.tolist()]
    for value in values:
        if not isinstance(value, str | int | float | np.number | None):
            raise ValueError(
                f"The `Pool` has {value!r} for {name!r}. A column must hold numbers, text or only "
                "dates: give each number of an array a column of its own."
            )
    distinct = set(values)
    if (notation := _numbers_as_text(distinct)) is not None:
        return _real_column(name, _numbers_of(cells), labels, notation)
    choices = sorted(distinct, key=repr)
    _warn_of_doubtful_choices(name, choices)
    positions = {choice: i for i, choice in enumerate(choices)}
    return _Column(Categorical(choices), np.array([positions[value] for value in values], float))


def _is_number_type(kind: type) -> bool:
    return issubclass(kind, Number) and kind not in (bool, np.timedelta64)


def _numbers_of(cells: np.ndarray) -> np.ndarray:
    """The number in each cell, or NaN."""
    return np.array([number_of(cell) for cell in cells], dtype=np.float64)


def _real_column(
    name: str, numbers: np.ndarray, labels: Any, notation: Notation | None = None
) -> _Column:
    for row in labels[~np.isfinite(numbers)][:1].tolist():
        raise ValueError(
            f"The `Pool` has no finite number for {name!r} in row {row!r}. Fill in the cell, or "
            "drop its row or column."
        )
    return _Column(Real(float(numbers.min()), float(numbers.max())), numbers, notation)


def _numbers_as_text(values: set[Any]) -> Notation | None:
    """The notation of a column, if each of its distinct values is a different plain number."""
    cells: dict[float, Any] = {}
    # Where a column has both 2 and "2", the text comes first and is the one handed back.
    for value in sorted(values, key=lambda value: not isinstance(value, str)):
        number = number_of(value)
        if number is None or not np.isfinite(number) or isinstance(value, bool) or _is_code(value):
            return None
        # "3.1" and "3.10" may be two versions.
        if isinstance(value, str) and number in cells:
            return None
        cells.setdefault(number, value)
    return Notation(cells, are_times=False)


def _is_code(value: Any) -> bool:
    return isinstance(value, str) and _CODE.match(value) is not None


def _warn_of_doubtful_choices(name: str, choices: list[Any]) -> None:
    """Warn of categories that were probably meant as numbers, or as one and the same."""
    if any(map(_is_code, filter(_seems_numeric, choices))):
        return
    numeric = list(filter(_seems_numeric, choices))
    if len(numeric) >= _SEVERAL_NUMBERS and 2 * len(numeric) > len(choices):
        others = [choice for choice in choices if number_of(choice) is None]
        cause = f"it has {check.listed(others)}" if others else "some are written in two ways"
        warnings.warn(
            f"The `Pool` reads {name!r} as text, because {cause}. So the model does not know the "
            "order of its numbers. To change that, give every cell a plain number, with a decimal "
            "point and no unit.",
            InputDataWarning,
            stacklevel=4,
        )
        return
    if len(choices) > _MOST_CHOICES:
        return
    spellings = defaultdict(list)
    for choice in choices:
        if isinstance(choice, str):
            spellings[tidied(choice)].append(choice)
    if alike := [texts for texts in spellings.values() if len(texts) > 1]:
        warnings.warn(
            f"The `Pool` reads {check.listed(alike)} in {name!r} as different categories, though "
            "they differ only in spaces or in their Unicode form. Write each in one way.",
            InputDataWarning,
            stacklevel=4,
        )


def _seems_numeric(value: Any) -> bool:
    return looks_like_a_number(value) if isinstance(value, str) else _is_number_type(type(value))

"""Descriptors of choices: from a table as it comes, to a few columns that a GP can learn from."""

import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Number
from typing import Any

import numpy as np
from botorch.exceptions import InputDataWarning

from botorch_ext import _checks as check
from botorch_ext.space.cells import (
    Sheet,
    Spellings,
    differs_in_case,
    looks_like_a_number,
    number_of,
    read_sheet,
    warn_of_case,
)
from botorch_ext.space.choices import equality_key

# Up to so many columns are kept as they are. More give way to so many principal components.
_MOST_COLUMNS = 5
# The components that are kept explain this share of the variance, if there are few enough.
_EXPLAINED = 0.95
# A positive column whose largest value is so many times its median is taken on a log scale.
_SKEWED = 20.0
# Two columns that correlate by more than this say the same.
_SAME_COLUMN = 0.999


def read_descriptors(descriptors: Any, choices: Sequence[Any]) -> np.ndarray:
    """A row for each choice, in their order, with NaN for gaps and for what is no number."""
    sheet = _open(descriptors)
    rows = _find_rows(descriptors, sheet, choices)
    cells = [column[rows] for column in sheet.columns]
    table = np.array([list(map(number_of, column)) for column in cells], dtype=np.float64).T
    _warn_of_unread_numbers(cells)
    if not np.isfinite(table).any():
        raise ValueError("`descriptors` holds no numbers.")
    return table


def _open(descriptors: Any) -> Sheet:
    """Open a table of descriptors. Its rows may be single numbers, or dicts that lack keys."""
    if _has_index(descriptors):
        return read_sheet(descriptors, "`descriptors`")
    if isinstance(descriptors, str) or not np.iterable(descriptors):
        raise ValueError("`descriptors` must have a row for each of the choices.")
    if isinstance(descriptors, Mapping):
        descriptors = descriptors.values()
    rows = list(descriptors)
    if all(isinstance(row, Mapping) or check.is_pandas(row, "Series") for row in rows):
        names = list(dict.fromkeys(name for row in rows for name in row.keys()))  # noqa: SIM118
        rows = [[row.get(name) for name in names] for row in rows]
    rows = [np.ravel(np.asarray(row, dtype=object)) for row in rows]
    if len(set(map(len, rows))) > 1:
        raise ValueError("The rows of `descriptors` differ in length. Write None for a gap.")
    table = np.array(rows, dtype=object) if rows else np.empty((0, 0))
    return read_sheet(table, "`descriptors`")


def _has_index(descriptors: Any) -> bool:
    return check.is_pandas(descriptors, "DataFrame") or check.is_pandas(descriptors, "Series")


def _find_rows(descriptors: Any, sheet: Sheet, choices: Sequence[Any]) -> list[int]:
    """The row of each choice: by a dict's keys, an index or a column that names the choices."""
    if isinstance(descriptors, Mapping):
        return _by_name(list(descriptors), choices)
    has_index = _has_index(descriptors)
    has_own_index = has_index and sheet.labels.tolist() != list(range(len(sheet.labels)))
    texts = [column.tolist() for column in sheet.columns if any(map(_is_name, column))]
    candidates = [sheet.labels.tolist()] * has_own_index + texts
    counts = [len(_matches(names, choices)) for names in candidates]
    # A sorted table keeps its old positions as its index, and a few may happen to be choices.
    has_positions = has_own_index and sheet.labels.dtype.kind in "iu"
    if has_positions and counts[0] < len(choices):
        counts[0] = 0
    if any(counts):
        return _by_name(candidates[int(np.argmax(counts))], choices)
    if has_own_index and not has_positions:
        raise ValueError(f"The index of `descriptors` has none of the choices {list(choices)}.")
    if has_index and (names := _column_of_numeric_choices(sheet, choices)):
        if names != list(choices):
            warnings.warn(
                "The rows of `descriptors` are matched to the choices by its column of the "
                f"numbers {check.listed(names)}. To say so, make that column its index.",
                InputDataWarning,
                stacklevel=5,
            )
        return _by_name(names, choices)

    rows = _by_position(sheet, choices)
    if (has_index or texts) and not (has_index and sheet.labels.tolist() == list(choices)):
        warnings.warn(
            "Neither the index of `descriptors` nor a column names the choices, so its rows are "
            "taken to be in their order. Give it the choices as its index, or pass an array of "
            "numbers if that order is meant.",
            InputDataWarning,
            stacklevel=5,
        )
    return rows


def _is_name(cell: Any) -> bool:
    """Whether a cell may name a choice, as a plain number does not."""
    return isinstance(cell, str | tuple) or not (check.is_empty(cell) or isinstance(cell, Number))


def _column_of_numeric_choices(sheet: Sheet, choices: Sequence[Any]) -> list[Any] | None:
    """A column with each of the choices just once, if they are numbers."""
    if not all(isinstance(choice, Number) for choice in choices):
        return None
    for column in sheet.columns:
        cells = column.tolist()
        if all(cells.count(choice) == 1 for choice in choices):
            return cells
    return None


def _matches(names: list[Any], choices: Sequence[Any]) -> dict[int, list[int]]:
    """For each choice that some names fit, by its position, the rows of those names."""
    keys = set(map(equality_key, choices))
    rows_by_key = defaultdict(list)
    for row, name in enumerate(names):
        rows_by_key[equality_key(name)].append(row)
    found = {i: rows_by_key.get(equality_key(choice), []) for i, choice in enumerate(choices)}
    if not all(found.values()):
        # A name that is exactly one choice is no slip for another.
        free = [row for row, name in enumerate(names) if equality_key(name) not in keys]
        spellings = Spellings(names[row] for row in free)
        for i, rows in found.items():
            found[i] = rows or [free[k] for k in spellings.readings(choices[i])]
    return {i: rows for i, rows in found.items() if rows}


def _by_name(names: list[Any], choices: Sequence[Any]) -> list[int]:
    matches = _matches(names, choices)
    if missing := [choice for i, choice in enumerate(choices) if i not in matches]:
        raise ValueError(f"`descriptors` has no row for {missing}. Add one, with None for gaps.")
    if repeated := [choices[i] for i, rows in matches.items() if len(rows) > 1]:
        raise ValueError(f"`descriptors` has two rows for the choice {repeated[0]!r}. Keep one.")
    pairs = [(names[row], choices[i]) for i, (row,) in matches.items()]
    by_case = [(name, choice) for name, choice in pairs if differs_in_case(name, choice)]
    if len(dict(by_case)) < len(by_case):
        raise ValueError(
            f"A name in `descriptors` fits several choices: {by_case}. Write it exactly."
        )
    warn_of_case("descriptors", dict(by_case), stacklevel=6)
    return [row for (row,) in matches.values()]


def _by_position(sheet: Sheet, choices: Sequence[Any]) -> list[int]:
    """The rows to read by position: all, or if they are too many, those that are not blank."""
    rows = np.arange(len(sheet.labels))
    if len(rows) > len(choices):
        rows = replace(sheet, labels=rows).without_blank_rows().labels
    if len(rows) != len(choices):
        raise ValueError(f"`descriptors` must have a row for each of the {len(choices)} choices.")
    return rows.tolist()


def _warn_of_unread_numbers(columns: list[np.ndarray]) -> None:
    texts = [cell for column in columns for cell in column.tolist() if isinstance(cell, str)]
    if unread := [text for text in texts if number_of(text) is None and looks_like_a_number(text)]:
        warnings.warn(
            f"`descriptors` has the text {check.listed(dict.fromkeys(unread))}, which counts as a "
            "gap. Write a number with a decimal point, and no unit or separator of thousands.",
            InputDataWarning,
            stacklevel=5,
        )


def compress(table: np.ndarray) -> np.ndarray:
    """Reduce descriptors to `choices x r` columns about 0, the widest of range 1. r may be 0."""
    columns = [_standardised(column) for column in table.T]
    columns = [column for column in columns if column.any()]
    if not columns:
        return table[:, :0]
    scores = np.stack(columns, 1)
    distinct = _distinct_columns(scores)
    scores = _components(scores) if distinct is None else distinct
    return scores / np.ptp(scores, axis=0).max()


def _standardised(column: np.ndarray) -> np.ndarray:
    """A standardised column, with 0 in its gaps, and throughout if it is constant."""
    is_known = np.isfinite(column)
    result = np.zeros_like(column)
    values = column[is_known]
    if not len(values) or not np.ptp(values / 2) > 1e-12 * abs(values).max():
        return result
    if values.min() > 0 and values.max() > _SKEWED * np.median(values):
        values = np.log(values)
    values = values / abs(values).max()
    result[is_known] = (values - values.mean()) / values.std()
    return result


def _distinct_columns(scores: np.ndarray) -> np.ndarray | None:
    """The columns that repeat no earlier one; None if they are too many."""
    directions = scores / np.linalg.norm(scores, axis=0)
    kept: list[int] = []
    for j in range(scores.shape[1]):
        if (abs(directions[:, j] @ directions[:, kept]) < _SAME_COLUMN).all():
            kept.append(j)
        if len(kept) > _MOST_COLUMNS:
            return None
    return scores[:, kept]


def _components(scores: np.ndarray) -> np.ndarray:
    directions, sizes, _ = np.linalg.svd(scores, full_matrices=False)
    shares = sizes**2 / (sizes**2).sum()
    count = min(int(shares.cumsum().searchsorted(_EXPLAINED)) + 1, _MOST_COLUMNS)
    return (directions * sizes)[:, :count]

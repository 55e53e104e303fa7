"""Descriptors of choices: from a table as it comes, to a few columns that a GP can learn from."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from botorch_ext import _checks as check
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
    if check.is_pandas(descriptors, "Series"):
        descriptors = descriptors.to_frame()
    if check.is_pandas(descriptors, "DataFrame"):
        descriptors = _rows_of_frame(descriptors, choices)
    rows = (
        _rows_by_choice(descriptors, choices) if isinstance(descriptors, Mapping) else descriptors
    )
    if isinstance(rows, str) or not np.iterable(rows) or len(rows := list(rows)) != len(choices):
        raise ValueError(f"`descriptors` must have a row for each of the {len(choices)} choices.")
    if all(isinstance(row, Mapping) or check.is_pandas(row, "Series") for row in rows):
        names = list(dict.fromkeys(name for row in rows for name in row.keys()))  # noqa: SIM118
        rows = [[row.get(name) for name in names] for row in rows]
    numbers = [list(map(_number, np.ravel(np.asarray(row, dtype=object)))) for row in rows]
    if len(set(map(len, numbers))) > 1:
        raise ValueError("The rows of `descriptors` differ in length. Write None for a gap.")
    table = np.array(numbers, dtype=np.float64)
    if not np.isfinite(table).any():
        raise ValueError("`descriptors` holds no numbers.")
    return table


def _rows_of_frame(frame: Any, choices: Sequence[Any]) -> Any:
    """By the choices in its index or in a column of text; or if it names none, by position."""
    keys = set(map(equality_key, choices))
    text = frame.select_dtypes(exclude="number")
    is_labelled = type(frame.index).__name__ != "RangeIndex"
    labels = [frame.index] * is_labelled + [text.iloc[:, j] for j in range(text.shape[1])]
    for names in labels:
        found = [key for key in map(equality_key, names) if key in keys]
        if len(set(found)) < len(found):
            raise ValueError("`descriptors` has two rows for one choice. Keep one.")
        if found:
            return dict(zip(names, frame.to_numpy(), strict=True))
    if is_labelled and frame.index.dtype.kind not in "iu":
        raise ValueError(f"The index of `descriptors` has none of the choices {list(choices)}.")
    return frame.to_numpy()


def _rows_by_choice(rows: Mapping[Any, Any], choices: Sequence[Any]) -> list[Any]:
    by_key = {equality_key(name): row for name, row in rows.items()}
    if missing := [choice for choice in choices if equality_key(choice) not in by_key]:
        raise ValueError(f"`descriptors` has no row for {missing}. Add one, with None for gaps.")
    return [by_key[equality_key(choice)] for choice in choices]


def _number(cell: Any) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError):
        return np.nan


def compress(table: np.ndarray) -> np.ndarray:
    """`choices x r` columns about 0, of which the widest has a range of 1. r may be 0."""
    columns = [_standardised(column) for column in table.T]
    columns = [column for column in columns if column.any()]
    if not columns:
        return table[:, :0]
    scores = np.stack(columns, 1)
    distinct = _distinct_columns(scores)
    scores = _components(scores) if distinct is None else distinct
    return scores / np.ptp(scores, axis=0).max()


def _standardised(column: np.ndarray) -> np.ndarray:
    """With 0 in its gaps, and throughout if it is constant."""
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
    """Those that repeat no earlier one; None if they are too many."""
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

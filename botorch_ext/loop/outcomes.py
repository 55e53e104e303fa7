"""Reading what an objective returned, or what a user told."""

import math
import traceback
from collections.abc import Mapping, Set
from typing import Any

import numpy as np
from torch import Tensor

from botorch_ext import _checks as check

# The numbers, or else the reason for a failure.
Outcome = tuple[list[float] | None, str | None]
# The noise variance of each number, or None where it is unknown.
Variances = list[float | None]


def read_outcome(value: Any) -> Outcome:
    """One result as numbers, or else the reason why it counts as failed."""
    if isinstance(value, BaseException):
        return None, "".join(traceback.format_exception(value)).strip()
    _refuse_unordered(value)
    value = _without_blanks(value)
    if isinstance(value, list):
        for cell in value:
            check.no_words("Y", cell)
    numbers = check.as_double("Y", value).flatten().tolist()
    if isinstance(value, str | bytes) or not numbers:
        raise ValueError(f"`Y` must hold a number, or one for each objective; got {value!r}.")
    if all(map(math.isfinite, numbers)):
        return numbers, None
    return None, f"The result was {None if value is None else numbers}."


def list_results(Y: Any) -> list[Any]:
    """The entries along the first axis of Y. Iterating over a table would give its labels."""
    _refuse_unordered(Y)
    if isinstance(Y, Tensor):
        Y = check.as_double("Y", Y).cpu().numpy()
    if check.is_pandas(Y, "DataFrame"):
        return Y.to_numpy(dtype=object).tolist()
    if np.iterable(Y) and not isinstance(Y, str | bytes):
        return list(Y)
    return [Y]


def read_variances(Yvar: Any, n: int, m: int) -> list[Variances | None]:
    """For each of n results its m noise variances, or None if none of them is known."""
    if Yvar is None:
        return [None] * n
    is_scalar = not np.iterable(Yvar) or (isinstance(Yvar, Tensor) and not Yvar.dim())
    _refuse_unordered(Yvar, "Yvar")
    entries = [Yvar] * n if is_scalar else list_results(Yvar)
    if n == 1 and len(entries) == m:
        entries = [entries]
    rows = [check.as_double("Yvar", _without_blanks(entry)).flatten().tolist() for entry in entries]
    is_unknown = [all(map(math.isnan, row)) for row in rows]
    if is_scalar:
        rows = [row * m for row in rows]
    if len(rows) != n or any(
        len(r) != m and not no for r, no in zip(rows, is_unknown, strict=True)
    ):
        raise ValueError(f"`Yvar` must be one number, or {n} x {m} like `Y`; got {Yvar!r}.")
    if any(value < 0 or value == math.inf for row in rows for value in row):
        raise ValueError(
            "`Yvar` must hold finite variances, at least 0, and NaN or None where the noise is "
            f"unknown; got {Yvar!r}."
        )
    return [
        None if unknown else [None if math.isnan(value) else value for value in row]
        for row, unknown in zip(rows, is_unknown, strict=True)
    ]


def _without_blanks(value: Any) -> Any:
    """None for an empty cell of a table."""
    if isinstance(value, str) and not value.strip():
        return None
    if isinstance(value, list | tuple):
        return [_without_blanks(entry) for entry in value]
    return value


def check_same_rows(X: Any, Y: Any, name: str = "Y") -> None:
    """Refuse two pandas tables that list the same rows in different orders."""
    both_labelled = all(
        check.is_pandas(t, "DataFrame") or check.is_pandas(t, "Series") for t in (X, Y)
    )
    if both_labelled and set(X.index) == set(Y.index) and list(X.index) != list(Y.index):
        raise ValueError(
            f"`X` and `{name}` have the same index in different orders. Pass `{name}.loc[X.index]` "
            f"to pair them by label, or `{name}.to_numpy()` to pair them by position."
        )


def _refuse_unordered(value: Any, name: str = "Y") -> None:
    if isinstance(value, Mapping | Set):
        raise ValueError(
            f"`{name}` cannot be a {type(value).__name__}, since results are read by position. "
            f"Pass a list of the values; got {value!r}."
        )

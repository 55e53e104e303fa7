"""Reading what an objective returned, or what a user told."""

import math
import traceback
from collections.abc import Mapping, Sequence, Set
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from botorch_ext import _checks as check

# The noise variance of each number, or None where it is unknown.
Variances = list[float | None]


class Outcome(NamedTuple):
    """What one evaluation gave.

    Attributes:
        y: The numbers, with None for one that is missing; None if all are.
        reason: Why it failed. Beside some numbers it says that the others failed, as against not
            having been measured.
    """

    y: list[float | None] | None
    reason: str | None = None

    @classmethod
    def of(cls, numbers: Sequence[float]) -> "Outcome":
        """The outcome of some numbers, in which NaN was not measured and inf has failed."""
        y = [float(number) if math.isfinite(number) else None for number in numbers]
        reason = f"The result was {list(numbers)}."
        if all(number is None for number in y):
            return cls(None, reason)
        return cls(y, reason) if any(map(math.isinf, numbers)) else cls(y)


def read_outcome(value: Any, place: str = "") -> Outcome:
    """Read one result. `place` says where it stands, for an error message."""
    if isinstance(value, BaseException):
        return Outcome(None, "".join(traceback.format_exception(value)).strip())
    if value is None:
        return Outcome(None, "The result was None.")
    _refuse_unordered(value)
    numbers = _numbers("Y", value, place)
    if isinstance(value, bytes) or not numbers:
        raise ValueError(f"`Y` must hold a number, or one for each objective; got {value!r}.")
    outcome = Outcome.of(numbers)
    return outcome._replace(reason=f"The result was {value!r}.") if outcome.reason else outcome


def is_blank_result(value: Any) -> bool:
    """Whether a result is nothing but empty cells."""
    return all(map(math.isnan, _numbers("Y", value)))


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
    is_scalar = (
        not np.iterable(Yvar)
        or isinstance(Yvar, str)
        or (isinstance(Yvar, Tensor) and not Yvar.dim())
    )
    _refuse_unordered(Yvar, "Yvar")
    entries = [Yvar] * n if is_scalar else list_results(Yvar)
    if n == 1 and len(entries) == m:
        entries = [entries]
    rows = [_numbers("Yvar", entry) for entry in entries]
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


def _numbers(name: str, value: Any, place: str = "") -> list[float]:
    """The numbers of a cell or a row, with NaN for an empty cell."""
    return check.as_double(name, _read_cells(name, value, place)).flatten().tolist()


def _read_cells(name: str, value: Any, place: str) -> Any:
    is_text_array = isinstance(value, np.ndarray) and value.dtype.kind in "OU"
    if is_text_array or check.is_pandas(value, "Series"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_read_cells(name, entry, place) for entry in value]
    if isinstance(value, BaseException):
        return math.inf
    return check.cell(name, value, place)


def check_same_rows(X: Any, Y: Any, name: str = "Y") -> None:
    """Refuse two pandas tables that list the same rows in different orders."""
    both_labelled = all(
        check.is_pandas(t, "DataFrame") or check.is_pandas(t, "Series") for t in (X, Y)
    )
    if both_labelled and _indexes_disagree(list(X.index), list(Y.index)):
        raise ValueError(
            f"`X` and `{name}` have the same index in different orders, or for different rows. "
            f"Pass `{name}.loc[X.index]` to pair them by label, or `{name}.to_numpy()` to pair "
            "them by position."
        )


def _indexes_disagree(first: list[Any], second: list[Any]) -> bool:
    """Whether pairing two tables' rows by position would go against their labels."""
    if first == second or len(first) != len(second):
        return False
    if set(first) == set(second):
        return True
    # A table that is numbered from 0 may be a new one, whose labels mean nothing.
    if list(range(len(first))) in (first, second):
        return False
    return not set(first).isdisjoint(second)


def _refuse_unordered(value: Any, name: str = "Y") -> None:
    if isinstance(value, Mapping | Set):
        raise ValueError(
            f"`{name}` cannot be a {type(value).__name__}, since results are read by position. "
            f"Pass a list of the values; got {value!r}."
        )


def outcome_names(num_objectives: int, num_outcomes: int, taken: list[str]) -> list[str]:
    """The columns of the outcomes in a table whose variables have the `taken` names."""
    objectives = ["y"] if num_objectives == 1 else [f"y{j}" for j in range(num_objectives)]
    constraints = [f"c{j}" for j in range(num_outcomes - num_objectives)]
    return [unused_name(name, taken) for name in objectives + constraints]


def unused_name(name: str, taken: list[str]) -> str:
    """The name, with a "_" added for as long as it is taken."""
    while name in taken:
        name += "_"
    return name

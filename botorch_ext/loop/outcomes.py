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


def read_outcome(value: Any) -> Outcome:
    """One result as numbers, or else the reason why it counts as failed."""
    if isinstance(value, BaseException):
        return None, "".join(traceback.format_exception(value)).strip()
    _refuse_unordered(value)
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


def check_same_rows(X: Any, Y: Any) -> None:
    """Refuse two pandas tables that list the same rows in different orders."""
    both_labelled = all(
        check.is_pandas(t, "DataFrame") or check.is_pandas(t, "Series") for t in (X, Y)
    )
    if both_labelled and set(X.index) == set(Y.index) and list(X.index) != list(Y.index):
        raise ValueError(
            "`X` and `Y` have the same index in different orders. Pass `Y.loc[X.index]` to pair "
            "them by label, or `Y.to_numpy()` to pair them by position."
        )


def _refuse_unordered(value: Any) -> None:
    if isinstance(value, Mapping | Set):
        raise ValueError(
            f"`Y` cannot be a {type(value).__name__}, since results are read by position. Pass a "
            f"list of the values; got {value!r}."
        )

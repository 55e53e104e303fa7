"""The kinds of variable that a named space is made of."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from botorch_ext import _checks as check


@dataclass(frozen=True)
class Real:
    """A number from `low` to `high`. With `log=True` it is searched on a log scale."""

    low: float
    high: float
    log: bool = False

    def __post_init__(self) -> None:
        check.parameter("high", self.high, float(check.parameter("low", self.low)))
        if self.log and self.low <= 0:
            raise ValueError(f"`low` must be above 0 on a log scale; got {self.low}.")


@dataclass(frozen=True)
class Integer:
    """A whole number from `low` to `high`, both included."""

    low: int
    high: int

    def __post_init__(self) -> None:
        low = float(check.parameter("low", self.low, -(2**53), 2**53, whole=True))
        check.parameter("high", self.high, low, 2**53, whole=True)


@dataclass(frozen=True)
class Categorical:
    """One of `choices`, which have no order and may be any objects."""

    choices: Sequence[Any]

    def __post_init__(self) -> None:
        # A set's order changes from one process to the next, which would scramble a journal.
        if isinstance(self.choices, str | set | frozenset) or len(self.choices) == 0:
            raise ValueError(f"`choices` must be a non-empty list; got {self.choices!r}.")
        object.__setattr__(self, "choices", tuple(self.choices))
        if any(self.position(choice) != i for i, choice in enumerate(self.choices)):
            raise ValueError(f"`choices` must not repeat a value; got {self.choices!r}.")

    @property
    def low(self) -> int:
        return 0

    @property
    def high(self) -> int:
        return len(self.choices) - 1

    def position(self, value: Any) -> int | None:
        """Where `value` stands among the choices. 1, 1.0 and True may all be choices."""
        equal = [i for i, c in enumerate(self.choices) if c is value or np.array_equal(c, value)]
        return min(equal, key=lambda i: type(self.choices[i]) is not type(value), default=None)


Variable = Real | Integer | Categorical

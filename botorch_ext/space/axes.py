"""The numbers that each variable takes, and how far rounding may have moved them."""

import math
from dataclasses import dataclass
from decimal import Decimal
from typing import Self

import numpy as np

from botorch_ext.space.variables import Categorical, Integer, Variable

# One variable as a column: of a row, which holds the user's numbers, and of the model's input.

# A step that overshoots the upper bound by less than this share of itself still counts.
_OVERSHOOT = Decimal("1e-9")


@dataclass(frozen=True)
class Axis:
    """The numbers that a column takes. For a list of choices they are the positions.

    The model sees their log if `log`, else the count of steps, or with a step of 1 or none the
    numbers themselves.

    Attributes:
        low: The first.
        high: The last, which with a step may be below the variable's bound.
        step: None if it is continuous.
    """

    low: float
    high: float
    step: float | None
    log: bool

    @classmethod
    def of(cls, variable: Variable, is_constrained: bool) -> Self:
        """A variable's axis. One in a linear constraint keeps the plain scale, and not the log."""
        low = float(variable.low)
        high = float(variable.high)
        if isinstance(variable, Categorical):
            return cls(low, high, 1.0, log=False)
        log = bool(variable.log) and not is_constrained
        if variable.step is None:
            return cls(low, high, None, log)
        step = float(variable.step)
        slack = 0 if isinstance(variable, Integer) else _OVERSHOOT
        count = math.floor((_written(high) - _written(low)) / _written(step) + slack)
        return cls(low, min(_nth(low, step, count), high), step, log)

    @property
    def origin_and_unit(self) -> tuple[float, float]:
        """Off the log scale, a number is origin + unit · what the model sees."""
        if self.step is None or (self.step == 1 and self.low % 1 == 0):
            return 0.0, 1.0
        return self.low, self.step

    def encode(self, values: np.ndarray) -> np.ndarray:
        """The numbers as the model sees them. They may lie off the axis."""
        if self.log:
            # One that has no log, such as a control's 0, is put a whole range below the axis.
            below = 2 * math.log(self.low) - math.log(self.high)
            return np.log(values, out=np.full(values.shape, below), where=values > 0)
        origin, unit = self.origin_and_unit
        if (origin, unit) == (0, 1):
            return values
        counts = (values - origin) / unit
        return np.where(self.nearest(values) == values, counts.round(), counts)

    def decode(self, column: np.ndarray) -> np.ndarray:
        """The inverse of `encode` for numbers on the axis, exact on its ends and steps."""
        ends = np.array([self.low, self.high])
        origin, unit = self.origin_and_unit
        values = np.exp(column) if self.log else origin + unit * column
        values = np.select([column == end for end in self.encode(ends)], list(ends), values)
        return self.nearest(values)

    def nearest(self, values: np.ndarray) -> np.ndarray:
        """The nearest numbers on the axis."""
        values = values.clip(self.low, self.high)
        if self.step is None:
            return values
        if self.origin_and_unit == (0, 1):
            return values.round()
        counts, places = np.unique(((values - self.low) / self.step).round(), return_inverse=True)
        steps = np.array([_nth(self.low, self.step, int(count)) for count in counts])
        return steps[places].clip(max=self.high)


def _written(number: float) -> Decimal:
    """The shortest decimal number that gives this float."""
    return Decimal(repr(number))


def _nth(low: float, step: float, count: int) -> float:
    return float(_written(low) + count * _written(step))


# How far a point may have moved between being asked for and being told.

# Half a unit in the sixth digit, significant or decimal, as float32 and most files keep.
_RELATIVE_ERROR = 5.1e-6
_ABSOLUTE_ERROR = 5.1e-7
# The most that each kind of rounding is taken to have moved a value, as a share of its range.
_MOST_BY_STORAGE = 0.05
_MOST_BY_HAND = 0.1


@dataclass(frozen=True)
class Rounding:
    """For each number of an `n x d` table, the most that rounding can have changed it.

    Attributes:
        widths: The range of each variable.
        is_real: Which variables are continuous. The others are never rounded.
    """

    widths: np.ndarray
    is_real: np.ndarray

    def of_storage(self, table: np.ndarray) -> np.ndarray:
        """Rounding to 6 digits."""
        error = np.maximum(_RELATIVE_ERROR * abs(table), _ABSOLUTE_ERROR)
        most = np.where(self.widths > 0, _MOST_BY_STORAGE * self.widths, np.inf)
        return np.minimum(error, most) * self.is_real

    def by_hand(self, table: np.ndarray) -> np.ndarray:
        """Rounding to the digits that each number shows: 47.3 stands for 47.25 to 47.35."""
        error = np.minimum(0.5 * _last_digit(table), _MOST_BY_HAND * self.widths)
        return error * self.is_real + self.of_storage(table)

    def of_terms(self, row: np.ndarray, is_term: np.ndarray) -> np.ndarray:
        """`by_hand` for the terms of K sums, `K x d`.

        A sum's largest number is taken to show two digits or more, and the others as many places:
        shares of 0.5, 0.3 and 0.3 do not add up to 1.
        """
        largest = (abs(row) * is_term).max(1, keepdims=True)
        most = 0.5 * _first_digit(largest) / 10 + self.of_storage(row)
        return np.minimum(self.by_hand(row), most)


def _first_digit(table: np.ndarray) -> np.ndarray:
    """The place value of each number's first digit."""
    return 10.0 ** np.floor(np.log10(abs(table).clip(min=1e-300)))


def _last_digit(table: np.ndarray) -> np.ndarray:
    """The place value of the last digit that is not 0, if there are at most 5; else 0."""
    size = abs(table).clip(min=1e-300)
    first_digit = _first_digit(size)
    found = np.zeros_like(size)
    for digits in reversed(range(5)):
        place = first_digit / 10**digits
        count = size / place
        # A round number is no longer quite round once it has been a float32.
        is_round = abs(count - count.round()) <= 1.2e-7 * count
        found = np.where(is_round, place, found)
    return np.where(table == 0, np.inf, found)

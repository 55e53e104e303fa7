"""One variable as a column: of a row, which holds the user's numbers, and of the model's input."""

import math
from dataclasses import dataclass
from decimal import Decimal
from typing import Self

import numpy as np

from botorch_ext.space.variables import Categorical, Integer, Variable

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
        """A linear constraint is linear only on the plain scale, so its variables keep that."""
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
        """What the model sees. The numbers may lie off the axis."""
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

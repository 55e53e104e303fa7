"""How a criterion's parameter changes over a run. A plain number stays constant."""

import bisect
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from botorch_ext import _checks as check

# (iteration, iterations) -> the parameter
Schedule = Callable[[int, int | None], float]


def _progress(iteration: int, iterations: int | None) -> float:
    return min(iteration / (iterations or 50), 1.0)


@dataclass(frozen=True)
class Linear:
    """From `start` to `end` in equal steps over the run, or over 50 iterations with no budget."""

    start: float = 2.0
    end: float = 0.1

    def __call__(self, iteration: int, iterations: int | None) -> float:
        return self.start + (self.end - self.start) * _progress(iteration, iterations)


@dataclass(frozen=True)
class Exponential:
    """From `start` to `end` by equal factors over the run, or over 50 iterations with no budget."""

    start: float = 2.0
    end: float = 0.1

    def __post_init__(self) -> None:
        check.positive("start", self.start)
        check.positive("end", self.end)

    def __call__(self, iteration: int, iterations: int | None) -> float:
        return self.start * (self.end / self.start) ** _progress(iteration, iterations)


class Stepwise:
    """A table from an iteration to the value that holds from then on.

    The default takes GEI's g from 20 to 0 by iteration 35, as Wang's thesis describes.
    It gives only those two ends, so the steps between are this package's.
    """

    def __init__(self, table: Mapping[int, float] | None = None) -> None:
        self.table = dict({0: 20, 5: 10, 10: 5, 20: 2, 25: 1, 35: 0} if table is None else table)
        if 0 not in self.table:
            raise ValueError(f"`table` needs a value for iteration 0; got {table}.")

    def __call__(self, iteration: int, iterations: int | None) -> float:
        starts = sorted(self.table)
        return self.table[starts[bisect.bisect_right(starts, iteration) - 1]]

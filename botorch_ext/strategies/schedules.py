"""How an acquisition function's parameter changes over a run, and MGFI's unit of improvement."""

import bisect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.strategies.step import Step

# How a criterion's parameter changes over a run. A plain number stays constant.

# (iteration, iterations) -> the parameter
Schedule = Callable[[int, int | None], float]

# The length of a run that has no budget.
_DEFAULT_ITERATIONS = 50
_DEFAULT_ORDERS: Mapping[int, float] = {0: 20, 5: 10, 10: 5, 20: 2, 25: 1, 35: 0}
# Up to which share of a run `default_order` gives which order.
_EXPLORING_ORDERS = ((0.15, 5), (0.35, 2))


def _progress(iteration: int, iterations: int | None) -> float:
    return min(iteration / (iterations or _DEFAULT_ITERATIONS), 1.0)


@dataclass(frozen=True)
class Linear:
    """From `start` to `end` in equal steps over the run, or over 50 iterations with no budget.

    Args:
        start: The value at iteration 0.
        end: The value once the run is over.

    Example:
        >>> from botorch_ext.strategies import Linear
        >>> Linear(2.0, 1.0)(iteration=5, iterations=10)
        1.5

    Source:
        Wang (2018), "Stochastic and deterministic algorithms for continuous black-box optimization"
    """

    start: float = 2.0
    end: float = 0.1

    def __call__(self, iteration: int, iterations: int | None) -> float:
        return self.start + (self.end - self.start) * _progress(iteration, iterations)


@dataclass(frozen=True)
class _BetweenPositiveEnds:
    start: float = 2.0
    end: float = 0.1

    def __post_init__(self) -> None:
        check.positive("start", self.start)
        check.positive("end", self.end)


@dataclass(frozen=True)
class Exponential(_BetweenPositiveEnds):
    """From `start` to `end` by equal factors over the run, or over 50 iterations with no budget.

    Args:
        start: The value at iteration 0, above 0.
        end: The value once the run is over, above 0.

    Example:
        >>> from botorch_ext.strategies import Exponential
        >>> Exponential(4.0, 1.0)(iteration=5, iterations=10)
        2.0

    Source:
        Wang (2018), "Stochastic and deterministic algorithms for continuous black-box optimization"
    """

    def __call__(self, iteration: int, iterations: int | None) -> float:
        return self.start * (self.end / self.start) ** _progress(iteration, iterations)


@dataclass(frozen=True)
class Logarithmic(_BetweenPositiveEnds):
    """From `start` to `end` as 1 / log of the iteration: quickly at first, and then slowly.

    With a budget of N iterations, or 50 with none, the value at iteration i is

        1 / value = 1 / start + (1 / end − 1 / start) log(1 + i) / log(1 + N)

    Args:
        start: The value at iteration 0, above 0.
        end: The value once the run is over, above 0.

    Example:
        >>> from botorch_ext.strategies import Logarithmic
        >>> round(Logarithmic(1.0, 0.25)(iteration=9, iterations=99), 6)
        0.4

    Source:
        The cooling of Geman and Geman (1984), "Stochastic relaxation, Gibbs distributions, and the
        Bayesian restoration of images", with constants that meet both ends.
    """

    def __call__(self, iteration: int, iterations: int | None) -> float:
        length = iterations or _DEFAULT_ITERATIONS
        progress = math.log1p(min(iteration, length)) / math.log1p(length)
        return 1 / ((1 - progress) / self.start + progress / self.end)


class Stepwise:
    """A table from an iteration to the value that holds from then on.

    Args:
        table: It must have iteration 0. The default takes GEI's g from 20 to 0 by iteration 35. The
            thesis gives only those two ends, so the steps between are this package's.
        stretch: Whether, in a run with a budget, the table is stretched or shrunk so that its last
            entry falls on the last batch. By default only the default table is.

    Example:
        >>> from botorch_ext.strategies import Stepwise
        >>> Stepwise({0: 5, 10: 1})(iteration=12, iterations=None)
        1

    Source:
        Wang (2018), "Stochastic and deterministic algorithms for continuous black-box optimization"
    """

    stretch = False

    def __init__(
        self, table: Mapping[int, float] | None = None, *, stretch: bool | None = None
    ) -> None:
        check.choice("stretch", stretch, (None, False, True))
        self.stretch = table is None if stretch is None else stretch
        if table is None:
            table = _DEFAULT_ORDERS
        self.table = dict(table)
        if 0 not in self.table:
            raise ValueError(f"`table` needs a value for iteration 0; got {table}.")

    def __call__(self, iteration: int, iterations: int | None) -> float:
        starts = sorted(self.table)
        place: float = iteration
        if self.stretch and iterations is not None:
            place = starts[-1] * (iteration / (iterations - 1) if iterations > 1 else 1)
        return self.table[starts[bisect.bisect_right(starts, place) - 1]]


def default_order(iteration: int, iterations: int | None) -> float:
    """GEI's g by default: 5 for the first 15% of a run, 2 up to 35%, and then 1.

    The last batch has 0, since what it explores can no longer be followed up.
    """
    if iterations is not None and iteration >= max(iterations - 1, 1):
        return 0
    progress = _progress(iteration, iterations)
    return next((g for until, g in _EXPLORING_ORDERS if progress < until), 1)


# The unit in which a strategy's MGFI measures improvement.

Scale = Literal["std", "range"] | float | Callable[[Tensor], float | Tensor]


def checked_scale(scale: Scale, criterion: object) -> Scale:
    """Return the argument `scale`, or raise `ValueError` if it is not valid."""
    if isinstance(scale, str):
        check.choice("scale", scale, ("std", "range"))
    elif not callable(scale):
        scale = float(check.positive("scale", scale))
    if scale != "std" and criterion != "mgfi":
        raise ValueError(f"Only 'mgfi' has a `scale`; got one for {criterion!r}.")
    return scale


def scale_at(scale: Scale, step: Step) -> Tensor:
    """MGFI's unit of improvement at this step, in the units of `step.Y`."""
    if isinstance(scale, str):
        extent = step.Y.amax((0, -1)) - step.Y.amin((0, -1))
        return step.Y.std((0, -1)) if scale == "std" else extent
    unit = step.Y.new_ones(()) if step.units is None else step.units[0]
    if not callable(scale):
        return check.positive("scale", scale).to(unit.device) / unit
    outcomes = (step.Y[..., 0] * unit).reshape(len(step.Y), -1)
    each = [check.positive("scale", scale(own)).to(unit.device) for own in outcomes.unbind(1)]
    return torch.stack(each).view(step.box.problems) / unit

"""Many bounded quasi-Newton ascents at once, each with its own curvature and step length.

One iteration is one batched evaluation. A search whose step failed tries a shorter one while the
others move on, so nobody waits for a line search, and the host reads one number per iteration.
"""

import math
import time
from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from botorch_ext.numerics.ascent.curvature import DenseInverse, LimitedInverse, dot
from botorch_ext.numerics.autodiff import low_overhead

# Maps `b x 1 x D` points to float64 values, `b x 1 x 1`, and their gradients.
ValueAndGradient = Callable[[Tensor], tuple[Tensor, Tensor]]

# Up to this many variables the whole inverse Hessian is kept.
_DENSE_LIMIT = 64
# Searches that have ended are dropped once no more than this share is still active.
_DROP_AT = 0.6
# What a step's length is multiplied by for the next: after a success, and after a failure.
_GROWTH = 2.0
_SHRINKAGE = 0.25
# The most that one success scales up the inverse Hessian.
_HESSIAN_GROWTH = 4.0
# No gain below this many rounding errors is worth a step.
_ROUNDING_ERRORS = 30


def ascend(
    function: ValueAndGradient,
    x: Tensor,
    lower: Tensor,
    upper: Tensor,
    *,
    max_iter: int = 300,
    tolerance: float = 1e-7,
    relative: bool = False,
    race: float = 0.0,
    first_step: float = 0.2,
    timeout_sec: float | None = None,
    separable: Callable[[], bool] = lambda: False,
) -> tuple[Tensor, Tensor]:
    """Maximise from each of the `b x 1 x D` starts, and return the points and their values.

    Args:
        function: It is called in inference mode.
        x: The starts.
        lower: Broadcasts to x, and may be infinite. Where it equals `upper`, x is fixed.
        upper: Likewise.
        max_iter: The most evaluations after the first.
        tolerance: A search ends when it expects to gain less than this.
        relative: Measure `tolerance` against the gain so far, for values that have units.
        race: A search also ends when it expects less than this share of its gap to the best one.
        first_step: The length of the first step, as a share of the box.
        timeout_sec: When to return the best points so far.
        separable: Whether `function` takes any subset of the rows, so that searches which have
            ended can be left out. Asked at most once.
    """
    deadline = math.inf if timeout_sec is None else time.monotonic() + timeout_sec
    separable = cache(separable)
    with low_overhead(x.device):
        searches = _Searches(function, x.clamp(lower, upper), lower, upper, first_step)
        tolerance = max(tolerance, _ROUNDING_ERRORS * torch.finfo(x.dtype).eps)
        least_gain = searches.value.new_full((), tolerance)
        best_value = searches.value.new_full((), -math.inf)

        for _ in range(max_iter):
            expected_gain = searches.plan_steps()
            enough = least_gain
            if relative:
                enough = (searches.value - searches.baseline).mul_(least_gain)
            if race:
                best_value = torch.maximum(best_value, searches.value.max())
                enough = torch.add(enough, best_value - searches.value, alpha=race)
            is_active = expected_gain.gt_(enough)

            num_active = int(is_active.sum())
            if not num_active or time.monotonic() > deadline:
                break
            if num_active <= _DROP_AT * len(is_active) and separable():
                kept = is_active.view(-1).topk(num_active).indices
                searches.keep(kept)
                is_active = is_active.index_select(0, kept)
            searches.take_steps(is_active)

        points, values = searches.results()
    return points.to(x.dtype).clamp(lower, upper), values.view(-1).clone()


class _Searches:
    """The searches that are still carried along, in float64 and in the unit cube.

    Attributes:
        z: Their positions, between `floor` and `ceiling`. 0 and 1 map to `at_zero` and `at_one`.
        radius: The longest step that each may take.
        baseline: A value from which a search's gain so far is measured.
        rows: Which of the starts each came from.
    """

    # Everything that has one row for each search.
    _PER_SEARCH = (
        *("rows", "z", "value", "gradient", "baseline", "radius", "step", "length", "is_free"),
        *("at_zero", "at_one", "width", "floor", "ceiling"),
    )

    def __init__(
        self, function: ValueAndGradient, x: Tensor, lower: Tensor, upper: Tensor, first_step: float
    ) -> None:
        self.function = function
        self.dtype = x.dtype
        x, lower, upper = (t.double() for t in (x, lower, upper))
        # An open side is given a width of 1.
        self.at_zero = torch.where(
            lower.isfinite(), lower, torch.where(upper.isfinite(), upper - 1, x)
        )
        self.at_one = torch.where(upper.isfinite(), upper, self.at_zero + 1)
        self.width = self.at_one - self.at_zero
        self.z, self.floor, self.ceiling = map(self._to_unit, (x, lower, upper))

        value, self.gradient = self._evaluate(self.z)
        self.value = value.nan_to_num(-math.inf, math.inf, -math.inf)
        steepest = self.gradient.abs().amax(-1, keepdim=True).clamp_min(1e-300)
        inverse_hessian = DenseInverse if x.shape[-1] <= _DENSE_LIMIT else LimitedInverse
        self.inverse_hessian = inverse_hessian(first_step / steepest, x.shape[-1])
        self.radius = torch.full_like(self.value, first_step)
        self.baseline = self.value - first_step * steepest

        self.rows = torch.arange(len(x)).to(x.device)
        self._all_points = x
        self._all_values = self.value
        # As tensors, these spare each iteration a conversion.
        self._zero = self.value.new_zeros(())
        self._one = self.value.new_ones(())
        self._shrinkage = self.value.new_full((), _SHRINKAGE)

    def _to_unit(self, x: Tensor) -> Tensor:
        return ((x - self.at_zero) / self.width).nan_to_num(0, math.inf, -math.inf)

    def _from_unit(self, z: Tensor) -> Tensor:
        # `lerp` maps 0 and 1 to the bounds exactly.
        return torch.lerp(self.at_zero, self.at_one, z)

    def _evaluate(self, z: Tensor) -> tuple[Tensor, Tensor]:
        x = self._from_unit(z)
        if self.dtype != torch.float64:
            x = x.to(self.dtype)
        value, gradient = self.function(x)
        return value, (gradient * self.width).nan_to_num_(0.0, 0.0, 0.0)

    def plan_steps(self) -> Tensor:
        """Choose each search's next step, and return the gain that its gradient promises."""
        # A variable is held if it lies on the bound that its gradient points to.
        self.is_free = torch.where(self.gradient > self._zero, self.ceiling, self.floor).ne_(self.z)
        step = self.inverse_hessian.times(self.gradient * self.is_free).mul_(self.is_free)
        full_length = torch.linalg.vector_norm(step, dim=-1, keepdim=True)
        self.length = torch.minimum(full_length, self.radius)
        self.step = step.mul_(self.length / full_length).nan_to_num_(0.0)
        return dot(self.gradient, self.step)

    def take_steps(self, is_active: Tensor) -> None:
        """Evaluate the planned steps, keep those that gain, and learn from them."""
        trial = torch.addcmul(self.z, self.step, is_active).clamp_(self.floor, self.ceiling)
        trial_value, trial_gradient = self._evaluate(trial)
        is_better = trial_value > self.value
        success = is_better.double()

        s = trial - self.z
        y = (self.gradient - trial_gradient).mul_(self.is_free)
        rho = (success / dot(s, y)).nan_to_num_(0.0, 0.0, 0.0).clamp_min_(0.0)
        max_growth = torch.add(self._one, success, alpha=_HESSIAN_GROWTH - 1)
        self.inverse_hessian.update(s, y, rho, max_growth)

        # A success never shrinks the radius.
        factor = torch.add(self._shrinkage, success, alpha=_GROWTH - _SHRINKAGE)
        self.radius = torch.maximum(self.radius.mul_(success), factor.mul_(self.length))
        self.z = torch.where(is_better, trial, self.z)
        self.gradient = torch.where(is_better, trial_gradient, self.gradient)
        self.value = torch.fmax(self.value, trial_value)

    def keep(self, kept: Tensor) -> None:
        """Record where every search stands, and go on with those at the given indices alone."""
        self._all_points, self._all_values = self.results()
        self.inverse_hessian.keep(kept)
        state = vars(self)
        state.update({name: state[name].index_select(0, kept) for name in self._PER_SEARCH})

    def results(self) -> tuple[Tensor, Tensor]:
        """The best point and value from each start, dropped searches included."""
        points = self._all_points.index_copy(0, self.rows, self._from_unit(self.z))
        values = self._all_values.index_copy(0, self.rows, self.value)
        return points, values

"""The state of many quasi-Newton searches within bounds, and one step of them all."""

import math
from collections.abc import Callable
from typing import ClassVar

import torch
from torch import Tensor

from botorch_ext.numerics.ascent.curvature import DenseInverse, LimitedInverse, dot

# Maps `b x 1 x D` points to float64 values, `b x 1 x 1`, and their gradients.
ValueAndGradient = Callable[[Tensor], tuple[Tensor, Tensor]]

# What a step's length is multiplied by for the next: after a success, and after a failure.
_GROWTH = 2.0
_SHRINKAGE = 0.25
# The most that one success scales up the inverse Hessian.
_HESSIAN_GROWTH = 4.0


class Searches:
    """The searches that are still carried along, in float64 and in the unit cube.

    Attributes:
        z: Their positions, between `floor` and `ceiling`. 0 and 1 map to `at_zero` and `at_one`.
        radius: The longest step that each may take.
        baseline: A value from which a search's gain so far is measured.
        rows: Which of the starts each came from.
    """

    # Up to this many variables the whole inverse Hessian is kept.
    _DENSE_LIMIT: ClassVar[float] = 64
    # Everything that has one row for each search.
    _PER_SEARCH: ClassVar[tuple[str, ...]] = (
        *("rows", "z", "value", "gradient", "baseline", "radius", "step", "length", "is_free"),
        *("at_zero", "at_one", "width", "floor", "ceiling"),
    )

    def __init__(
        self,
        function: ValueAndGradient,
        x: Tensor,
        lower: Tensor,
        upper: Tensor,
        first_step: float,
        stretch: Tensor | None = None,
    ) -> None:
        self.function = function
        self.dtype = x.dtype
        x, lower, upper = (t.double() for t in (x, lower, upper))
        # An open side is given a width of 1.
        self.at_zero = torch.where(
            lower.isfinite(), lower, torch.where(upper.isfinite(), upper - 1, x)
        )
        self.at_one = torch.where(upper.isfinite(), upper, self.at_zero + 1)
        if stretch is not None:
            self.at_one = torch.lerp(self.at_zero, self.at_one, stretch.double())
        self.width = self.at_one - self.at_zero
        self.z, self.floor, self.ceiling = map(self._to_unit, (x, lower, upper))

        value, self.gradient = self._evaluate(self.z)
        self.value = value.nan_to_num(-math.inf, math.inf, -math.inf)
        steepest = self.gradient.abs().amax(-1, keepdim=True).clamp_min(1e-300)
        inverse_hessian = DenseInverse if x.shape[-1] <= self._DENSE_LIMIT else LimitedInverse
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

"""Quasi-Newton searches that keep linear constraints, by an active set for each."""

import math

import torch
from torch import Tensor

from botorch_ext.numerics.ascent.curvature import dot
from botorch_ext.numerics.ascent.searches import Searches, ValueAndGradient
from botorch_ext.numerics.regions.polytope import LinearRows

# A point this near to a constraint in the unit cube, or in so many rounding errors, lies on it.
_TOUCHING = 1e-7
_TOUCHING_ERRORS = 8
# How often a step's active set is revised. A fixed number needs no wait for the device.
_REVISIONS = 3
# Keeps the system for the multipliers regular where active constraints repeat each other.
_RIDGE = 1e-12


class ConstrainedSearches(Searches):
    """Each step maximises the quadratic model along the constraints that hold it back.

    Attributes:
        normals: `b x R x D`, unit rows for the constraints and then for the bounds.
        low: `b x 1 x R`, the least level of each row.
        high: The greatest.
    """

    _DENSE_LIMIT = math.inf
    _PER_SEARCH = (*Searches._PER_SEARCH, "normals", "low", "high")

    def __init__(
        self,
        function: ValueAndGradient,
        x: Tensor,
        lower: Tensor,
        upper: Tensor,
        first_step: float,
        linear: LinearRows,
    ) -> None:
        super().__init__(function, x, lower, upper, first_step)
        weights, low, high = (
            torch.from_numpy(array).to(x.device)
            for array in (linear.weights, linear.low, linear.high)
        )
        normals = weights * self.width
        lengths = torch.linalg.vector_norm(normals, dim=-1).unsqueeze(1)
        # A constraint on none but held variables cannot be broken.
        is_idle = lengths == 0
        lengths = lengths.masked_fill(is_idle, 1.0)
        at_zero = self.at_zero @ weights.T
        low = ((low - at_zero) / lengths).masked_fill(is_idle, -math.inf)
        high = ((high - at_zero) / lengths).masked_fill(is_idle, math.inf)

        b, _, D = x.shape
        eye = torch.eye(D, dtype=torch.float64, device=x.device)
        self.normals = torch.cat([normals / lengths.mT, eye.expand(b, D, D)], 1)
        self.low = torch.cat([low, self.floor], -1)
        self.high = torch.cat([high, self.ceiling], -1)
        self.is_free = torch.ones_like(self.z)
        self.touching = max(_TOUCHING, _TOUCHING_ERRORS * torch.finfo(x.dtype).eps)

    def plan_steps(self) -> Tensor:
        """Choose each search's next step, and return the gain that its gradient promises."""
        levels = self.z @ self.normals.mT
        room_below = levels - self.low
        room_above = self.high - levels
        at_low = room_below <= self.touching
        at_high = room_above <= self.touching
        step = self._direction(at_low, at_high)

        full_length = torch.linalg.vector_norm(step, dim=-1, keepdim=True)
        self.length = torch.minimum(full_length, self.radius)
        step = (step * (self.length / full_length)).nan_to_num_(0.0)
        # The promise is that of the whole step, or a constraint close by would end the search.
        expected_gain = dot(self.gradient, step)

        rates = step @ self.normals.mT
        room = torch.where(rates > 0, room_above, room_below)
        shares = (room / rates.abs()).masked_fill(room <= self.touching, 1.0)
        self.step = step * shares.amin(-1, keepdim=True).clamp_max(1.0)
        return expected_gain

    def _direction(self, at_low: Tensor, at_high: Tensor) -> Tensor:
        """The quasi-Newton step that leaves by none of the constraints on which a point lies."""
        scaled_normals = self.inverse_hessian.times(self.normals)
        gram = scaled_normals @ self.normals.mT
        free_step = self.inverse_hessian.times(self.gradient)
        free_rates = free_step @ self.normals.mT
        diagonal = gram.diagonal(0, -2, -1).unsqueeze(1)

        def multipliers_of(is_active: Tensor) -> Tensor:
            active = is_active.double()
            ridge = torch.where(is_active, _RIDGE * diagonal, 1.0)
            system = gram * active * active.mT + torch.diag_embed(ridge.squeeze(1))
            return torch.linalg.solve_ex(system, (free_rates * active).mT).result.mT

        is_active = at_low | at_high
        for revision in range(_REVISIONS + 1):
            multipliers = multipliers_of(is_active)
            rates = free_rates - multipliers @ gram
            # An active constraint stays while it pushes back, and another joins if it is crossed.
            push = torch.where(is_active, multipliers, rates)
            is_needed = (at_high & (push >= 0)) | (at_low & (push <= 0))
            if revision == _REVISIONS:
                break
            is_active = is_needed
        # Without agreement by now, holding on to every constraint is safe.
        is_crossed = (is_needed & ~is_active & (rates != 0)).any(-1, keepdim=True)
        is_active = torch.where(is_crossed, at_low | at_high, is_active)
        return free_step - multipliers_of(is_active) @ scaled_normals

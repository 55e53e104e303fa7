"""Quasi-Newton ascent of many restarts at once, within bounds and linear constraints."""

import math
import time
from collections.abc import Callable
from functools import cache, partial
from typing import ClassVar

import torch
from torch import Tensor

from botorch_ext.numerics.autodiff import low_overhead
from botorch_ext.numerics.axes import index_tensor
from botorch_ext.numerics.regions.polytope import LinearRows

# Inverse Hessians for a batch of independent quasi-Newton searches.
#
# Vectors are rows, `b x 1 x D`. An update takes the step s, the fall y of the gradient along it,
# `rho` = 1 / s·y, and `max_growth`, the largest factor by which the matrix may be scaled up. A
# search that has nothing to learn passes rho = 0 and is scaled by that, so no search is ever
# branched on.


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Inner products, `b x 1 x 1`."""
    return (a * b).sum(-1, keepdim=True)


class DenseInverse:
    """BFGS on the whole matrix: a handful of tensor operations a step, for small problems."""

    def __init__(self, size: Tensor, dimension: int) -> None:
        self.matrix = size * torch.eye(dimension, dtype=size.dtype, device=size.device)

    def times(self, vector: Tensor) -> Tensor:
        return torch.bmm(vector, self.matrix)

    def update(self, s: Tensor, y: Tensor, rho: Tensor, max_growth: Tensor) -> None:
        Hy = self.times(y).mul_(rho)
        ratio = dot(y, Hy).abs_()
        # BFGS is slow to enlarge a matrix that is too small, as after leaving a steep slope, so
        # scale it up whenever the step shows that it is (Al-Baali's self-scaling).
        factor = torch.minimum(ratio.reciprocal(), max_growth).clamp_min_(1.0)
        # The rank-two update is symmetric, so it is ½(vᵀs + sᵀv) for this one vector v.
        v = (torch.addcmul(rho, rho, ratio.mul_(factor)) * s).addcmul_(Hy, factor, value=-2)
        self.matrix.mul_(factor).addcmul_(v.mT, s, value=0.5).addcmul_(s.mT, v, value=0.5)

    def keep(self, rows: Tensor) -> None:
        self.matrix = self.matrix.index_select(0, rows)


class LimitedInverse:
    """L-BFGS: time and memory linear in the dimension."""

    MEMORY = 10

    def __init__(self, size: Tensor, dimension: int) -> None:
        self.size = size
        self.pairs: list[tuple[Tensor, ...]] = []

    def times(self, vector: Tensor) -> Tensor:
        weights = []
        for s, y, rho in reversed(self.pairs):
            weights.append(dot(s, vector).mul_(rho))
            vector = torch.addcmul(vector, weights[-1], y, value=-1)
        vector = vector * self.size
        for (s, y, rho), weight in zip(self.pairs, reversed(weights), strict=True):
            vector = vector.addcmul_(weight.addcmul_(dot(y, vector), rho, value=-1), s)
        return vector

    def update(self, s: Tensor, y: Tensor, rho: Tensor, max_growth: Tensor) -> None:
        self.size = torch.where(rho > 0, dot(y * rho, y).reciprocal_(), self.size * max_growth)
        self.pairs = [*self.pairs[1 - self.MEMORY :], (s, y, rho)]

    def keep(self, rows: Tensor) -> None:
        self.size = self.size.index_select(0, rows)
        self.pairs = [tuple(t.index_select(0, rows) for t in pair) for pair in self.pairs]


# The state of many quasi-Newton searches within bounds, and one step of them all.

# Maps `b x R x D` points, which are b restarts for each of R problems, to float64 values,
# `b x R x 1`, and their gradients.
ValueAndGradient = Callable[[Tensor], tuple[Tensor, Tensor]]

# What a step's length is multiplied by for the next: after a success, and after a failure.
_GROWTH = 2.0
_SHRINKAGE = 0.25
# The most that one success scales up the inverse Hessian.
_HESSIAN_GROWTH = 4.0


class Searches:
    """The searches that are still carried along, in float64 and in the unit cube.

    They are the rows of `b x 1 x D` tensors, whatever their problems.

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


# Quasi-Newton searches that keep linear constraints, by an active set for each.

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


# Many bounded quasi-Newton ascents at once, each with its own curvature and step length.
#
# One iteration is one batched evaluation. A search whose step failed tries a shorter one while the
# others move on, so nobody waits for a line search, and the host waits once in an iteration.

# Searches that have ended are dropped once no more than this share is still active.
_DROP_AT = 0.6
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
    pruning_threshold: float = 0.0,
    first_step: float = 0.2,
    timeout_sec: float | None = None,
    separable: Callable[[], bool] = lambda: False,
    for_problems: Callable[[list[int]], ValueAndGradient | None] = lambda indices: None,
    linear: LinearRows | None = None,
    stretch: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Maximise from `b x R x D` starts, and return the points and their `b x R` values.

    The R problems are independent: the searches of one never look at those of another.

    Args:
        function: It is called in inference mode.
        x: The starts.
        lower: Broadcasts to x, and may be infinite. Where it equals `upper`, x is fixed.
        upper: Likewise.
        max_iter: The most evaluations after the first.
        tolerance: A search ends when it expects to gain less than this.
        relative: Measure `tolerance` against the gain so far, for values that have units.
        pruning_threshold: A search also ends when it expects less than this share of its gap to the
            best one of its problem.
        first_step: The length of the first step, as a share of the box.
        timeout_sec: When to return the best points so far.
        separable: Whether `function` takes any subset of the b restarts, so that searches which
            have ended can be left out. Asked at most once.
        for_problems: Gives the function of the problems with the given indices, so that those which
            have ended can be left out; or None if it cannot.
        linear: Constraints that the starts meet, and that every step keeps to about 1e-9.
        stretch: For each of the D variables, how many times further than the others it may have to
            move for the same gain.
    """
    deadline = math.inf if timeout_sec is None else time.monotonic() + timeout_sec
    lower, upper = lower.expand_as(x), upper.expand_as(x)
    as_rows = partial(torch.reshape, shape=(-1, 1, x.shape[-1]))
    with low_overhead(x.device):
        grid = _Grid(function, x, cache(separable), for_problems)
        kind: Callable[..., Searches] = partial(Searches, stretch=stretch)
        if linear is not None:
            kind = partial(ConstrainedSearches, linear=linear)
        starts = x.clamp(lower, upper)
        searches = kind(grid.evaluate, *map(as_rows, (starts, lower, upper)), first_step)
        tolerance = max(tolerance, _ROUNDING_ERRORS * torch.finfo(x.dtype).eps)
        least_gain = searches.value.new_full((), tolerance)

        for _ in range(max_iter):
            expected_gain = searches.plan_steps()
            enough = least_gain
            if relative:
                enough = (searches.value - searches.baseline).mul_(least_gain)
            if pruning_threshold:
                enough = torch.add(enough, grid.gaps(searches.value), alpha=pruning_threshold)
            is_active = expected_gain.gt_(enough)
            counts = grid.count(is_active)
            if not any(counts) or time.monotonic() > deadline:
                break
            if (kept := grid.shrink(is_active, counts)) is not None:
                searches.keep(kept)
                is_active = is_active.index_select(0, kept)
            searches.take_steps(is_active)
        points, values = searches.results()
    return points.view(x.shape).to(x.dtype).clamp(lower, upper), values.view(x.shape[:2]).clone()


class _Grid:
    """The rows of `Searches` as b restarts of R problems. Both numbers fall as searches end."""

    def __init__(
        self,
        function: ValueAndGradient,
        x: Tensor,
        separable: Callable[[], bool],
        for_problems: Callable[[list[int]], ValueAndGradient | None],
    ) -> None:
        self.function = function
        self.separable = separable
        self.for_problems = for_problems
        self.b = len(x)
        # Which of the original problems are left.
        self.problems = list(range(x.shape[1]))
        self.may_drop_problems = True
        # Each problem's best value so far, that of dropped restarts included.
        self.best = x.new_full((x.shape[1],), -math.inf, dtype=torch.float64)

    def evaluate(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        if len(self.problems) == 1:
            return self.function(rows)
        value, gradient = self.function(rows.view(self.b, -1, rows.shape[-1]))
        return value.reshape(-1, 1, 1), gradient.reshape(rows.shape)

    def gaps(self, value: Tensor) -> Tensor:
        """How far each row's value is below the best of its problem."""
        if len(self.problems) == 1:
            self.best = torch.maximum(self.best, value.max())
            return self.best - value
        by_problem = value.view(self.b, -1)
        self.best = torch.maximum(self.best, by_problem.amax(0))
        return (self.best - by_problem).view(-1, 1, 1)

    def count(self, is_active: Tensor) -> list[float]:
        """The number of active restarts of each problem. This is the one wait for the device."""
        if len(self.problems) == 1:
            return [float(is_active.sum())]
        return is_active.view(self.b, -1).sum(0).tolist()

    def shrink(self, is_active: Tensor, counts: list[float]) -> Tensor | None:
        """The rows of a smaller grid that holds all active searches, if one is worth making."""
        b = int(max(counts))
        columns = [i for i, count in enumerate(counts) if count or not self.may_drop_problems]
        enough = _DROP_AT * self.b * len(counts)
        if b * len(columns) <= enough and not self.separable():
            b = self.b
        if b * len(columns) > enough:
            return None

        by_problem = is_active.view(self.b, -1)
        rows = torch.arange(by_problem.numel(), device="cpu").to(is_active.device).view(self.b, -1)
        if b < self.b:
            rows = rows.gather(0, by_problem.topk(b, 0).indices)
        if len(columns) < len(counts):
            problems = [self.problems[i] for i in columns]
            function = self.for_problems(problems)
            if function is None:
                self.may_drop_problems = False
                return self.shrink(is_active, counts)
            self.function = function
            self.problems = problems
            kept = index_tensor(columns, rows.device)
            self.best = self.best.index_select(0, kept)
            rows = rows.index_select(1, kept)
        self.b = b
        return rows.view(-1)

"""The part of a box that linear constraints leave: as arrays on the host, and for tensors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from scipy.linalg import null_space
from scipy.optimize import Bounds, LinearConstraint, milp
from torch import Tensor

# The part of a box that linear constraints leave. It is small, and kept on the host.

# A constraint holds if it is missed by no more than this share of its largest possible term.
TOLERANCE = 1e-13
# An inequality whose two sides can differ by less than this share is in effect an equality.
_THIN = 1e-9
# A number that is nearer to a bound than this share of its range is meant to be on it.
_DUST = 1e-9
# Each chain of the sampler takes so many steps, and so many more for each free direction.
_STEPS = 20
_STEPS_PER_DIRECTION = 10
# The size of a step's random part, beside the difference of two chains.
_JITTER = 1e-6
LEAST_CHAINS = 256


class EmptyRegion(ValueError):
    """No point within the bounds meets all the constraints."""


@dataclass(frozen=True)
class LinearRows:
    """low ≤ weights @ x ≤ high, with `K x d` weights. An end may be infinite, or both equal."""

    weights: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Polytope:
    """The points between `lower` and `upper` that meet the constraints.

    Attributes:
        rows: The K constraints, scaled so that their terms are at most 1, and then the d bounds.
    """

    def __init__(self, linear: LinearRows, lower: np.ndarray, upper: np.ndarray) -> None:
        self.lower = lower
        self.upper = upper
        self.num_constraints = len(linear.low)
        largest_terms = np.abs(linear.weights) @ np.maximum(np.abs(lower), np.abs(upper))
        scale = np.where(largest_terms > 0, largest_terms, 1.0)
        self.rows = LinearRows(
            np.vstack([linear.weights / scale[:, None], np.eye(len(lower))]),
            np.concatenate([linear.low / scale, lower]),
            np.concatenate([linear.high / scale, upper]),
        )

    def contains(self, X: np.ndarray, tolerance: float = TOLERANCE) -> np.ndarray:
        """Whether each of `... x d` points meets the constraints. The bounds are not tested."""
        levels = X @ self.rows.weights.T
        holds = (levels >= self.rows.low - tolerance) & (levels <= self.rows.high + tolerance)
        return holds[..., : self.num_constraints].all(-1)

    @cached_property
    def extremes(self) -> np.ndarray:
        """For each row, a point where it is least and one where it is greatest."""
        directions = np.vstack([self.rows.weights, -self.rows.weights])
        count = len(directions)
        # Starting the solver costs more than solving, so one program takes all the directions.
        own = slice(self.num_constraints)
        constraints = LinearConstraint(
            sparse.kron(sparse.identity(count), self.rows.weights[own]),
            np.tile(self.rows.low[own], count),
            np.tile(self.rows.high[own], count),
        )
        bounds = Bounds(np.tile(self.lower, count), np.tile(self.upper, count))
        result = milp(directions.ravel(), constraints=constraints, bounds=bounds)
        if not result.success:
            raise EmptyRegion("No point within the bounds meets all the linear constraints.")
        extremes = self.project(result.x.reshape(count, -1))
        if not self.contains(extremes).all():
            raise EmptyRegion("The linear constraints leave no more room than a rounding error.")
        return extremes

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """n roughly uniform points, from as many hit-and-run chains that step together."""
        extremes = self.extremes
        levels = extremes @ self.rows.weights.T
        reach = np.abs(self.rows.weights) @ (self.upper - self.lower)
        is_equality = np.ptp(levels, axis=0) <= _THIN * reach
        extent = np.ptp(extremes, axis=0) * ~is_equality[self.num_constraints :]
        basis = _null_space(self.rows.weights[is_equality] * extent)
        centre = extremes.mean(0)
        if is_equality.all():
            return self.project(np.tile(centre, (n, 1)))

        # The chains are the columns of U, and move only where the equalities let them.
        free = basis * extent
        weights = self.rows.weights[~is_equality]
        rates = weights @ free.T
        low = (self.rows.low[~is_equality] - weights @ centre)[:, None]
        high = (self.rows.high[~is_equality] - weights @ centre)[:, None]
        starts = rng.dirichlet(np.ones(len(extremes)), max(n, LEAST_CHAINS)) @ (extremes - centre)
        U = basis @ (starts / np.where(extent > 0, extent, np.inf)).T
        U = hit_and_run(U, rates, low, high, _STEPS + _STEPS_PER_DIRECTION * len(basis), rng)
        return self.project(centre + U[:, :n].T @ free)

    def stir(self, X: np.ndarray, is_held: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Hit-and-run from `N x d` points, each within the columns that it does not hold."""
        rows = self.rows
        is_equality = rows.low == rows.high
        freedom = np.ptp(self.extremes, axis=0) * ~is_held
        equalities = rows.weights[is_equality] * freedom[:, None]
        inverses = np.linalg.pinv(equalities)
        weights = rows.weights[~is_equality]
        low, high = rows.low[~is_equality, None], rows.high[~is_equality, None]
        for _ in range(_STEPS):
            directions = rng.standard_normal((*X.shape, 1))
            directions -= inverses @ (equalities @ directions)
            # Where the equalities leave no direction, only rounding error remains.
            directions = np.where(abs(directions) > _THIN, directions, 0.0)[..., 0] * freedom
            steps = _along_chords(weights @ X.T, weights @ directions.T, low, high, rng)
            X = X + steps[:, None] * directions
        return X

    def project(self, X: np.ndarray, is_held: np.ndarray | bool = False) -> np.ndarray:
        """Move `N x d` points onto the constraints that they miss, in the columns not held.

        It is exact for points that miss by little. Whether it has worked shows in `contains`.
        A number that ends within rounding of a bound is put exactly on it.
        """
        is_held = np.broadcast_to(is_held, X.shape)
        X = self._project(X, is_held)
        dust = _DUST * (self.upper - self.lower) * ~is_held
        snapped = np.select(
            [X - self.lower <= dust, self.upper - X <= dust], [self.lower, self.upper], X
        )
        rows = np.flatnonzero((snapped != X).any(1))
        if len(rows):
            is_on_bound = (snapped == self.lower) | (snapped == self.upper)
            exact = self._project(snapped[rows], (is_held | is_on_bound)[rows])
            X[rows] = np.where(self.contains(exact)[:, None], exact, X[rows])
        return X

    def _project(self, X: np.ndarray, is_held: np.ndarray) -> np.ndarray:
        """The least move onto the constraints, in the columns that each point does not hold."""
        own = slice(self.num_constraints)
        weights = self.rows.weights[own]
        # Aim just inside an inequality, so that it holds however its sum is rounded.
        margin = np.minimum(TOLERANCE, (self.rows.high - self.rows.low)[own] / 2)
        low = self.rows.low[own] + margin
        high = self.rows.high[own] - margin
        freedom = (self.upper - self.lower) * ~is_held

        X = X.clip(self.lower, self.upper)
        is_active = np.zeros((len(X), len(weights)), dtype=bool)
        for _ in range(len(self.rows.weights)):
            # A column that has crossed a bound stays on it from here on.
            has_crossed = (self.lower > X) | (self.upper < X)
            freedom = freedom * ~has_crossed
            X = X.clip(self.lower, self.upper)
            levels = X @ weights.T
            misses = levels.clip(low, high) - levels
            is_new = (misses != 0) & ~is_active
            moving = is_new.any(1) | has_crossed.any(1)
            if not moving.any():
                break
            is_active |= is_new
            matrix = is_active[moving, :, None] * weights * freedom[moving, None]
            lengths = np.linalg.norm(matrix, axis=-1, keepdims=True).clip(np.finfo(float).tiny)
            targets = np.where(matrix.any(-1), misses[moving], 0.0)[..., None] / lengths
            X[moving] += (np.linalg.pinv(matrix / lengths) @ targets)[..., 0] * freedom[moving]
        return X.clip(self.lower, self.upper)

    def nearest(self, x: np.ndarray, is_whole: np.ndarray) -> np.ndarray:
        """The point of least total change from x whose given columns hold whole numbers."""
        d = len(x)
        eye = np.eye(d)
        width = self.upper - self.lower
        # The variables are the point, and then the size of the change in each column.
        constraints = [
            LinearConstraint(
                np.pad(self.rows.weights, ((0, 0), (0, d))), self.rows.low, self.rows.high
            ),
            LinearConstraint(np.hstack([eye, -eye]), ub=x),
            LinearConstraint(np.hstack([eye, eye]), lb=x),
        ]
        result = milp(
            np.pad(1 / np.where(width > 0, width, 1.0), (d, 0)),
            constraints=constraints,
            integrality=np.pad(is_whole, (0, d)),
            bounds=Bounds(-np.inf, np.inf),
        )
        if result.success:
            point = np.where(is_whole, result.x[:d].round(), result.x[:d])
            point = self.project(point[None], is_whole)[0]
            if self.contains(point):
                return point
        raise EmptyRegion("No point of the space meets all the linear constraints.")


def _null_space(matrix: np.ndarray) -> np.ndarray:
    """Orthonormal rows that span the directions which `matrix` maps to 0."""
    matrix = matrix[matrix.any(1)]
    if not len(matrix):
        return np.eye(matrix.shape[1])
    return null_space(matrix / np.linalg.norm(matrix, axis=1, keepdims=True)).T


def hit_and_run(
    U: np.ndarray,
    weights: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    num_steps: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Advance the chains that are the columns of U, within low ≤ weights @ u ≤ high."""
    for _ in range(num_steps):
        # Differences between chains take on the region's shape, however long and thin.
        # They are those of two others, or the chain would drift towards the middle.
        U = U.take(rng.permutation(U.shape[1]), 1)
        directions = np.roll(U, 1, 1) - np.roll(U, 2, 1)
        directions += _JITTER * rng.standard_normal(U.shape)
        U = U + _along_chords(weights @ U, weights @ directions, low, high, rng) * directions
    return U


def _along_chords(
    levels: np.ndarray,
    rates: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """For each of n lines a uniform step that keeps all its `R x n` levels in range."""
    with np.errstate(divide="ignore", invalid="ignore"):
        to_low = (low - levels) / rates
        to_high = (high - levels) / rates
        backward = np.fmax.reduce(np.minimum(to_low, to_high), 0)
        forward = np.fmin.reduce(np.maximum(to_low, to_high), 0)
        steps = backward + rng.random(len(forward)) * (forward - backward)
    return np.nan_to_num(steps, posinf=0.0, neginf=0.0)


# Linear constraints on the points of a box: tensors, some of whose columns are whole numbers.

# Rounding breaks some constraints, so a sample is drawn up to so many times.
_ATTEMPTS = 4
# If fewer points than this survive, so many more are mended one by one.
_LEAST_SAMPLE = 32
# A column that can vary by less than this share of its range is pinned.
_PINNED = 1e-9


class Region:
    """The part of `2 x d` bounds that linear constraints leave. It computes on the host.

    Attributes:
        is_constrained: Which columns the constraints name.
    """

    def __init__(self, linear: LinearRows, bounds: Tensor, is_discrete: Tensor) -> None:
        self.polytope = Polytope(linear, *as_array(bounds))
        self.is_constrained = np.asarray(linear.weights.any(0))
        self.is_discrete = is_discrete.cpu().numpy()
        self._is_whole = self.is_discrete & self.is_constrained

    @cached_property
    def pinned_columns(self) -> np.ndarray:
        """Which columns the constraints leave only one value."""
        width = self.polytope.upper - self.polytope.lower
        return np.ptp(self.polytope.extremes, axis=0) <= _PINNED * width

    def check_not_empty(self) -> None:
        """Raise `EmptyRegion` unless some point meets the constraints."""
        self.polytope.nearest(self.polytope.extremes.mean(0), self._is_whole)

    def contains(self, X: Tensor) -> Tensor:
        """Whether each of `... x d` points meets the constraints, up to rounding."""
        tolerance = max(TOLERANCE, torch.finfo(X.dtype).eps)
        return torch.from_numpy(self.polytope.contains(as_array(X), tolerance)).to(X.device)

    def project(self, X: Tensor, is_held: Tensor | None = None) -> Tensor:
        """`Polytope.project` of `... x d` points, holding the discrete columns and any others."""
        held = self.is_discrete
        if is_held is not None:
            held = held | is_held.flatten(0, -2).cpu().numpy()
        projected = self.polytope.project(as_array(X.flatten(0, -2)), held)
        return torch.from_numpy(projected).to(X).view(X.shape)

    def spread(self, X: Tensor, is_held: Tensor, rng: np.random.Generator) -> Tensor:
        """`N x d` points with the constrained columns drawn anew, apart from the held entries.

        Those may leave no way to meet the constraints, which shows in `contains`.
        """
        held = is_held.cpu().numpy() | ~self.is_constrained
        points = self.polytope.stir(self.polytope.project(as_array(X), held), held, rng)
        points = np.where(self._is_whole, points.round(), points)
        return self.project(torch.from_numpy(points).to(X), is_held)

    def repair(self, X: Tensor) -> Tensor:
        """For each of `N x d` points of the box, one nearby that meets the constraints."""
        points = as_array(X)
        is_finite = np.isfinite(points).all(1)
        projected = self.polytope.project(points[is_finite], self.is_discrete)
        for i in np.flatnonzero(~self.polytope.contains(projected)):
            nearest = self.polytope.nearest(points[is_finite][i], self._is_whole)
            projected[i, self.is_constrained] = nearest[self.is_constrained]
        points[is_finite] = projected
        return torch.from_numpy(points).to(X)

    def redraw(self, X: Tensor, rng: np.random.Generator) -> Tensor:
        """Up to as many points, with the constrained columns drawn anew from the region."""
        found = []
        for _ in range(_ATTEMPTS):
            drawn = self.polytope.sample(len(X), rng)
            drawn = np.where(self._is_whole, drawn.round(), drawn)
            points = np.where(self.is_constrained, drawn, as_array(X))
            points = self.polytope.project(points, self.is_discrete)
            found.append(points[self.polytope.contains(points)])
            if sum(map(len, found)) >= len(X):
                break
        sample = torch.from_numpy(np.concatenate(found)).to(X)
        if len(sample) < min(len(X), _LEAST_SAMPLE):
            mended = self.repair(torch.from_numpy(points[:_LEAST_SAMPLE]).to(X))
            sample = torch.cat([sample, mended])
        return sample[: len(X)]


def onto_constraints(
    linear: LinearRows, X: Tensor, lower: Tensor, upper: Tensor
) -> tuple[Tensor, Tensor]:
    """`N x d` points moved onto the constraints, and whether each then meets them.

    The finite bounds are `N x d` too, and may differ between points where they hold a column.
    """
    low, high = as_array(lower), as_array(upper)
    polytope = Polytope(linear, low.min(0), high.max(0))
    points = polytope.project(as_array(X).clip(low, high), low == high).clip(low, high)
    meets = polytope.contains(points)
    return torch.from_numpy(points).to(X), torch.from_numpy(meets).to(X.device)


def as_array(X: Tensor) -> np.ndarray:
    """A copy on the host, in float64."""
    return X.detach().double().cpu().numpy().copy()

"""Bounded Newton ascents for the hyperparameters of GPs, several at once.

An evaluation is costly and the variables are few, so the optimizer's state stays on the host.
Arrays are `b x D` for b searches, and `b x 1`.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

# The longest move of a variable at first, and that of a logarithm ever.
_FIRST_RADIUS = 1.0
_MOST_RADIUS = 3.0
# What a step's length is multiplied by for the next: after a success, and after a failure.
_GROWTH = 2.0
_SHRINKAGE = 0.4
# After a greater gain the function's own curvature is taken. Near the top, where that is too rough
# for fast convergence, the steps correct it (Fletcher and Xu, 1987).
_LARGE_GAIN = 0.1
# A step that loses more than this has left the region which the curvature describes.
_LARGE_LOSS = 1.0
# A step counts as showing at least this share of the curvature that was expected (Powell, 1978).
_LEAST_SHARE = 0.2
# A search that trails a rival ends when it expects to gain less than this share of the gap, plus
# this much: it will not overtake, or is on its way to the same maximum.
_PRUNING_THRESHOLD = 0.1
_TRAILING_TOLERANCE = 1e-2
_RIDGE = 1e-9
_MOST_EVALUATIONS = 500


class Evaluation(NamedTuple):
    """What the function gives for b points.

    Attributes:
        point: The points. It may have moved variables that it maximises itself, and by which the
            gradient is therefore 0.
        value: `b x 1`, and −inf or NaN where it is not defined.
        gradient: `b x D`.
        curvature: `b x D x D`, positive semidefinite, in place of minus the Hessian.
        is_guess: Whether that is only good enough to start from.
    """

    point: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray
    is_guess: bool = False


# From points, and for each the index of the function, of M, that it belongs to.
Objective = Callable[[np.ndarray, np.ndarray], Evaluation]


@dataclass
class _Searches:
    """The searches that are still going on. `rows` says which start each came from."""

    rows: np.ndarray
    x: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    radius: np.ndarray
    most_radius: np.ndarray

    def only(self, is_kept: np.ndarray) -> "_Searches":
        return _Searches(*(getattr(self, field.name)[is_kept] for field in fields(self)))

    def plan_steps(self) -> np.ndarray:
        """Newton's step in the variables that are not held at a bound, within the radius."""
        is_free = np.where(self.gradient > 0, self.upper, self.lower) != self.x
        slope = self.gradient * is_free
        system = self.curvature * (is_free[:, None] & is_free[:, :, None])
        radius = np.minimum(self.radius, self.most_radius)
        # With this damping a variable of no curvature moves by the radius, however flat it is.
        np.einsum("bii->bi", system)[:] += np.abs(slope) / radius + _RIDGE
        step = np.linalg.solve(system, slope[:, :, None])[:, :, 0]
        return step * np.minimum(1 / _lengths(step / radius), 1.0)

    def learn(self, step: np.ndarray, found: Evaluation) -> None:
        """Keep the steps that gain, and adapt the curvature and the radius."""
        gain = found.value - self.value
        is_better = gain > 0
        is_large = gain > _LARGE_GAIN
        if found.is_guess or not is_large.all():
            fall = self.gradient - found.gradient
            self.curvature = _bfgs(self.curvature, step, fall, gain > -_LARGE_LOSS)
        if not found.is_guess:
            self.curvature = np.where(is_large[:, :, None], found.curvature, self.curvature)

        self.radius = np.where(is_better, _GROWTH * self.radius, _SHRINKAGE * _lengths(step))
        self.x = np.where(is_better, found.point, self.x)
        self.gradient = np.where(is_better, found.gradient, self.gradient)
        self.value = np.fmax(self.value, found.value)


class Maxima(NamedTuple):
    """The best point, `M x D`, and value of each of M functions, and the evaluations they took."""

    points: np.ndarray
    values: np.ndarray
    evaluations: int


@np.errstate(all="ignore")
def newton_ascent(
    function: Objective,
    starts: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    tolerance: float,
    is_log: np.ndarray | bool = True,
    to_beat: np.ndarray | float = -np.inf,
) -> Maxima:
    """Maximise M functions, each from k rival starts.

    Args:
        function: It is given only the searches that go on.
        starts: `k x M x D`.
        lower: Broadcasts to the starts. Where it equals `upper`, a variable is fixed.
        upper: Likewise.
        tolerance: A search ends when it expects to gain less than this.
        is_log: Which variables are logarithms. The others may take ever longer steps.
        to_beat: The M values of earlier searches, which count as rivals.
    """
    k, count, width = starts.shape

    def by_row(array: np.ndarray) -> np.ndarray:
        return np.broadcast_to(array, starts.shape).reshape(-1, width)

    rows = np.arange(k * count)
    first = function(by_row(starts.clip(lower, upper)), rows % count)
    points = first.point.copy()
    values = np.fmax(first.value, -np.inf)
    searches = _Searches(
        rows=rows,
        x=first.point,
        value=values.copy(),
        gradient=first.gradient,
        curvature=first.curvature,
        lower=by_row(lower),
        upper=by_row(upper),
        radius=np.full_like(values, _FIRST_RADIUS),
        most_radius=by_row(np.where(is_log, _MOST_RADIUS, np.inf)),
    )
    evaluations = 1
    while evaluations < _MOST_EVALUATIONS:
        step = searches.plan_steps()
        best = np.maximum(values.reshape(k, count).max(0), to_beat)
        gap = best[searches.rows % count, None] - searches.value
        enough = np.where(gap > 0, _TRAILING_TOLERANCE + _PRUNING_THRESHOLD * gap, tolerance)
        is_active = (_dot(step, searches.gradient) > enough)[:, 0]
        if not is_active.any():
            break
        if not is_active.all():
            searches = searches.only(is_active)
            step = step[is_active]
        trial = (searches.x + step).clip(searches.lower, searches.upper)
        searches.learn(trial - searches.x, function(trial, searches.rows % count))
        evaluations += 1
        points[searches.rows] = searches.x
        values[searches.rows] = searches.value

    winners = values.reshape(k, count).argmax(0) * count + np.arange(count)
    return Maxima(points[winners], values[winners, 0], evaluations)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a * b).sum(-1, keepdims=True)


def _lengths(step: np.ndarray) -> np.ndarray:
    return np.abs(step).max(-1, keepdims=True)


def _bfgs(
    matrix: np.ndarray, step: np.ndarray, fall: np.ndarray, is_used: np.ndarray
) -> np.ndarray:
    """The curvature that agrees with the fall of the gradient along the step."""
    expected_fall = (matrix @ step[:, :, None])[:, :, 0]
    expected = _dot(step, expected_fall)
    shortfall = expected - _dot(step, fall)
    weight = np.where(
        shortfall > (1 - _LEAST_SHARE) * expected, (1 - _LEAST_SHARE) * expected / shortfall, 1.0
    )
    fall = expected_fall + weight * (fall - expected_fall)
    added = fall / np.sqrt(_dot(step, fall))
    removed = expected_fall / np.sqrt(expected)
    change = added[:, :, None] * added[:, None] - removed[:, :, None] * removed[:, None]
    is_used = is_used & np.isfinite(_dot(added, removed))
    return np.where(is_used[:, :, None], matrix + change, matrix)

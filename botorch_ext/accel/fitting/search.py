"""The search for the mode of a marginal likelihood, from the model's own start and from others."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from botorch_ext.accel.fitting.by_autograd import AutogradLikelihood
from botorch_ext.accel.fitting.fused import FusedLikelihood
from botorch_ext.accel.fitting.problem import Problem
from botorch_ext.numerics.ascent.newton import Maxima, newton_ascent
from botorch_ext.numerics.autodiff import low_overhead

# In the log posterior.
_TOLERANCE = 1e-4
# Up to so many points, a few fused searches at once cost little more than one.
_FEW_POINTS = 128
# A search that took fewer evaluations than this seldom ended on a lesser maximum.
_EASY_EVALUATIONS = 14
# Nor did a fused one on more points than this.
_MANY_POINTS = 400
# A prior with this curvature in the log of each lengthscale seldom leaves several maxima.
_TIGHT_CURVATURE = 2.0


class _Start(NamedTuple):
    """A factor on the model's lengthscales, and a noise as a share of the targets' variance."""

    factor: float
    noise_share: float

    def of(self, problem: Problem) -> np.ndarray:
        start = problem.coordinates.start.copy()
        start[:, problem.coordinates.logs_of("raw_lengthscale")] += math.log(self.factor)
        start[:, problem.coordinates.logs_of("raw_noise")] = np.log(
            self.noise_share * problem.variances
        )
        return start


_SMOOTHER = _Start(factor=2.0, noise_share=0.2)
_ROUGHER = _Start(factor=0.3, noise_share=0.02)


def find_mode(problem: Problem, likelihood: FusedLikelihood | AutogradLikelihood) -> Maxima:
    """The best of the starts' maxima, for each member of the model's batch."""
    coordinates = problem.coordinates
    ascend = partial(
        newton_ascent,
        partial(problem.log_prior.added_to, likelihood),
        lower=coordinates.lower,
        upper=coordinates.upper,
        tolerance=_TOLERANCE,
        is_log=coordinates.is_log,
    )
    takes_rivals = isinstance(likelihood, FusedLikelihood) and not problem.log_prior.derived
    n = problem.targets.shape[-1]
    with low_overhead(coordinates.device):
        if takes_rivals and n <= _FEW_POINTS:
            others = [] if _has_tight_priors(problem) else [_SMOOTHER, _ROUGHER]
            return ascend(np.stack([coordinates.start, *(start.of(problem) for start in others)]))
        first = ascend(coordinates.start[None])
        if first.evaluations < _EASY_EVALUATIONS or (takes_rivals and n > _MANY_POINTS):
            return first
        second = ascend(_SMOOTHER.of(problem)[None], to_beat=first.values)
    is_better = second.values > first.values
    return Maxima(
        np.where(is_better[:, None], second.points, first.points),
        np.where(is_better, second.values, first.values),
        first.evaluations + second.evaluations,
    )


def _has_tight_priors(problem: Problem) -> bool:
    coordinates = problem.coordinates
    curvature = problem.log_prior.curvature_at(coordinates.start)
    return bool((curvature[:, coordinates.logs_of("raw_lengthscale")] >= _TIGHT_CURVATURE).all())

"""The search for the mode of a marginal likelihood, from the model's own start and a second one."""

import math
from functools import partial

import numpy as np

from botorch_ext.accel.fitting.by_autograd import AutogradLikelihood
from botorch_ext.accel.fitting.fused import FusedLikelihood
from botorch_ext.accel.fitting.problem import Problem
from botorch_ext.numerics.ascent.newton import Maxima, newton_ascent
from botorch_ext.numerics.autodiff import low_overhead

# In the log posterior.
_TOLERANCE = 1e-4
# Up to so many points, two fused searches at once cost little more than one.
_FEW_POINTS = 128
# A search that took fewer evaluations than this seldom ended on a lesser maximum.
_EASY_EVALUATIONS = 14
# Nor did a fused one on more points than this.
_MANY_POINTS = 400
# The second start is smoother and noisier: the factor on its lengthscales, and its noise as a share
# of the targets' variance.
_LONGER = 2.0
_NOISE_SHARE = 0.2


def find_mode(problem: Problem, likelihood: FusedLikelihood | AutogradLikelihood) -> Maxima:
    """The better of the two starts' maxima, for each member of the model's batch."""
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
            return ascend(np.stack([coordinates.start, _second_start(problem)]))
        first = ascend(coordinates.start[None])
        if first.evaluations < _EASY_EVALUATIONS or (takes_rivals and n > _MANY_POINTS):
            return first
        second = ascend(_second_start(problem)[None], to_beat=first.values)
    is_better = second.values > first.values
    return Maxima(
        np.where(is_better[:, None], second.points, first.points),
        np.where(is_better, second.values, first.values),
        first.evaluations + second.evaluations,
    )


def _second_start(problem: Problem) -> np.ndarray:
    start = problem.coordinates.start.copy()
    for parameter in problem.coordinates.parameters:
        if parameter.is_log and parameter.name.endswith("raw_lengthscale"):
            start[:, parameter.columns] += math.log(_LONGER)
        if parameter.is_log and parameter.name.endswith("raw_noise"):
            start[:, parameter.columns] = np.log(_NOISE_SHARE * problem.variances)
    return start

"""Readers of BoTorch's analytic criteria."""

from functools import partial
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_ext.accel.readers.arguments import single_number
from botorch_ext.accel.readers.reading import GivenFormula, Reading
from botorch_ext.acquisition.outcomes import Outcomes, Probes, read_outcomes
from botorch_ext.numerics.autodiff import Formula, Partials
from botorch_ext.numerics.improvement.single_point import log_ei, log_pi, of_excess


def _sign(criterion: Any) -> float:
    return 1.0 if criterion.maximize else -1.0


def _one_output(criterion: Any, probes: Probes) -> Outcomes:
    if criterion.posterior_transform is None and probes.model.num_outputs == 1:
        return Outcomes.plain(1, 1, probes.points.device)
    return read_outcomes(lambda Y, X: Y[..., 0], None, criterion.posterior_transform, probes)


def _of_improvement(formula: Formula, criterion: Any, model: Model, outcomes: Outcomes) -> Reading:
    best_f = outcomes.weights.new_tensor(single_number("best_f", criterion.best_f))
    lifted = outcomes.lift(of_excess(formula, best_f, _sign(criterion)))
    return Reading(criterion=GivenFormula(model, lifted, log=True))


def read_ei(criterion: Any, model: Model, probes: Probes) -> Reading:
    """EI and its logarithm."""
    return _of_improvement(log_ei, criterion, model, _one_output(criterion, probes))


def read_pi(criterion: Any, model: Model, probes: Probes) -> Reading:
    """PI and its logarithm."""
    return _of_improvement(log_pi, criterion, model, _one_output(criterion, probes))


def read_constrained_ei(criterion: Any, model: Model, probes: Probes) -> Reading:
    """Constrained EI and its logarithm."""

    def beyond(Y: Tensor, output: int, limit: float, side: float) -> Tensor:
        return side * (Y[..., output] - limit)

    constraints = [
        partial(beyond, output=output, limit=float(limit), side=side)
        for output, limits in criterion.constraints.items()
        for limit, side in zip(limits, (-1.0, 1.0), strict=True)
        if limit is not None
    ]
    index = criterion.objective_index
    outcomes = read_outcomes(lambda Y, X: Y[..., index], constraints, None, probes)
    return _of_improvement(log_ei, criterion, model, outcomes)


def _confidence_bound(criterion: Any, model: Model, probes: Probes, weight: float) -> Reading:
    sign = _sign(criterion)

    def formula(mean: Tensor, sigma: Tensor) -> Partials:
        value = sign * mean + weight * sigma
        return value, torch.full_like(value, sign), torch.full_like(value, weight)

    lifted = _one_output(criterion, probes).lift(formula)
    return Reading(criterion=GivenFormula(model, lifted, log=False))


def read_ucb(criterion: Any, model: Model, probes: Probes) -> Reading:
    """μ + √β σ."""
    return _confidence_bound(criterion, model, probes, single_number("beta", criterion.beta.sqrt()))


def read_mean(criterion: Any, model: Model, probes: Probes) -> Reading:
    """μ."""
    return _confidence_bound(criterion, model, probes, 0.0)

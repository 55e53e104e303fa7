"""Acquisition functions that the strategies need, and that are no more than a formula."""

import torch
from torch import Tensor

from botorch_ext._versions import MultiOutputAcquisitionFunction
from botorch_ext.acquisition.base import ClosedFormCriterion, ImprovementCriterion
from botorch_ext.models.gaussian.predictions import mixture_moments
from botorch_ext.numerics.autodiff import Partials
from botorch_ext.numerics.improvement.single_point import exponentiate, log_ei, log_pi

# Missing a level of risk by a tenth costs 1 in log PI.
_RISK_PENALTY = 100


class ConfidenceBound(ClosedFormCriterion):
    """μ + weight · σ."""

    def formula(self, mean: Tensor, sigma: Tensor, weight: Tensor) -> Partials:
        value = torch.addcmul(mean, weight, sigma)
        return value, torch.ones_like(value), weight.expand_as(value)


class LogPIAtRisk(ImprovementCriterion, log=True):
    """log PI, less a quadratic penalty on the distance of σ / max_sigma from `level`."""

    def log_formula(
        self, delta: Tensor, sigma: Tensor, max_sigma: Tensor, level: Tensor
    ) -> Partials:
        value, grad_delta, grad_sigma = log_pi(delta, sigma)
        distance = sigma / max_sigma - level
        penalty = _RISK_PENALTY * distance * distance
        penalty_by_sigma = 2 * _RISK_PENALTY * distance / max_sigma
        return value - penalty, grad_delta.expand_as(distance), grad_sigma - penalty_by_sigma


class WeightedSum(ImprovementCriterion):
    """A weighted sum of PI, EI, μ − best_f and σ."""

    def formula(
        self,
        delta: Tensor,
        sigma: Tensor,
        w_pi: Tensor,
        w_ei: Tensor,
        w_mean: Tensor,
        w_sigma: Tensor,
    ) -> Partials:
        pi = exponentiate(log_pi(delta, sigma))
        ei = exponentiate(log_ei(delta, sigma))
        linear = w_mean * delta + w_sigma * sigma, w_mean, w_sigma
        return tuple(w_pi * a + w_ei * b + c for a, b, c in zip(pi, ei, linear, strict=True))


class MeanAndSigma(MultiOutputAcquisitionFunction):
    """μ and σ, `batch x 2`, from one prediction."""

    def forward(self, X: Tensor) -> Tensor:
        """Score `batch x 1 x d` points."""
        return torch.cat(mixture_moments(self.model, X), -1).to(X.dtype)

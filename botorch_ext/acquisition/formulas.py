"""Criteria that strategies need and that are no more than a formula."""

from collections.abc import Callable
from functools import partial

import torch
from botorch.acquisition.multioutput_acquisition import MultiOutputAcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from botorch_ext.acquisition.base import ClosedFormCriterion, Parameters
from botorch_ext.models.gaussian.moments import mixture_moments
from botorch_ext.numerics.autodiff import Formula, Partials
from botorch_ext.numerics.improvement.single_point import exponentiate, log_ei, log_pi


class FormulaCriterion(ClosedFormCriterion):
    """`formula(μ, σ, **parameters)` as a criterion. Parameters broadcast against the batch."""

    def __init__(
        self,
        model: Model,
        formula: Callable[..., Partials],
        log: bool = False,
        **parameters: Tensor,
    ) -> None:
        super().__init__(model, allow_multi_output=True)
        self.function, self._log = formula, log
        self._register(**parameters)

    def _formula(self, get: Parameters) -> Formula:
        return partial(self.function, **{name: get(name) for name in self._buffers})


class MeanAndSigma(MultiOutputAcquisitionFunction):
    """μ and σ, `batch x 2`, from one prediction."""

    def forward(self, X: Tensor) -> Tensor:
        """Score `batch x 1 x d` points."""
        return torch.cat(mixture_moments(self.model, X), -1).to(X.dtype)


def confidence_bound(mean: Tensor, sigma: Tensor, weight: Tensor) -> Partials:
    """μ + weight · σ."""
    value = torch.addcmul(mean, weight, sigma)
    return value, torch.ones_like(value), weight.expand_as(value)


def risk_level(
    mean: Tensor, sigma: Tensor, best_f: Tensor, unit: Tensor, level: Tensor
) -> Partials:
    """log PI, less a penalty of 1 for each tenth by which σ / unit misses `level`, squared."""
    value, by_mean, by_sigma = log_pi(mean - best_f, sigma)
    miss = sigma / unit - level
    return value - 100 * miss * miss, by_mean.expand_as(miss), by_sigma - 200 * miss / unit


def blend(
    mean: Tensor, sigma: Tensor, best_f: Tensor, pi: Tensor, ei: Tensor, mu: Tensor, sd: Tensor
) -> Partials:
    """A weighted sum of PI, EI, μ − best_f and σ."""
    delta = mean - best_f
    terms = exponentiate(log_pi(delta, sigma)), exponentiate(log_ei(delta, sigma))
    linear = mu * delta + sd * sigma, mu, sd
    return tuple(pi * a + ei * b + c for a, b, c in zip(*terms, linear, strict=True))

"""The observations and the fitted models that the calls are made on."""

from functools import cache
from typing import Any

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from botorch_ext.models import fit_gp

NOISE = 0.05  # as a share of each outcome's standard deviation


def unit_box(X: Tensor) -> Tensor:
    """The bounds of the data, which are all scaled to the unit cube."""
    return torch.stack([torch.zeros_like(X[0]), torch.ones_like(X[0])])


@cache
def observations(problem: Any, n: int, seed: int) -> tuple[Tensor, Tensor]:
    """Random points, and noisy outcomes to maximise."""
    torch.manual_seed(seed)
    X = torch.rand(n, problem.dim, dtype=torch.float64)
    Y = -problem(torch.lerp(*problem.bounds.double(), X)).reshape(n, -1)
    return X, Y + NOISE * Y.std(0) * torch.randn_like(Y)


def with_slack(X: Tensor, Y: Tensor) -> Tensor:
    """The outcomes and one more, which is at most 0 in about half of the box."""
    radius = X.norm(dim=-1, keepdim=True)
    return torch.cat([Y, radius - radius.median()], 1)


def last_output(samples: Tensor) -> Tensor:
    """The constraint of `with_slack`."""
    return samples[..., -1]


def fitted(X: Tensor, Y: Tensor, **parts: Any) -> Any:
    """Our default GP, or with other parts the one that BoTorch fits."""
    return botorchs_gp(X, Y, **parts) if parts else fit_gp(X, Y, unit_box(X))


def botorchs_gp(X: Tensor, Y: Tensor, **parts: Any) -> Any:
    """A fitted `SingleTaskGP`."""
    return fit(SingleTaskGP(X, Y, **parts))


def fit(model: Any) -> Any:
    """The GP, fitted by BoTorch."""
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model

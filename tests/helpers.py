"""Small models with set hyperparameters, so that no test waits for a fit."""

import pkgutil
import subprocess
import sys
import textwrap
from pathlib import Path
from unittest import mock

import numpy
import pytest
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models import SingleTaskGP
from botorch.models import fully_bayesian as saas
from botorch.models.model import Model
from botorch.models.transforms import Standardize
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import BlockDiagLinearOperator, DiagLinearOperator

ROOT = Path(__file__).parent.parent


def newer(path):
    """One of BoTorch's classes or functions. On a version without it, calling it skips the test."""
    try:
        return pkgutil.resolve_name(path)
    except (AttributeError, ImportError):
        return lambda *args, **kwargs: pytest.skip(f"this BoTorch has no {path}")


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def unit_box(d):
    return tensor([[0.0] * d, [1.0] * d])


def rand(*shape, seed=0):
    return torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def data(n=12, d=2, m=1, seed=0):
    X = rand(n, d, seed=seed)
    Y = [torch.sin((4 + j) * X[:, 0] + j) + torch.cos(3 * X[:, 1:] - j).sum(-1) for j in range(m)]
    return X, torch.stack(Y, -1)


def gp(X, Y, lengthscale=0.25, noise=1e-3, **kwargs):
    kwargs.setdefault("outcome_transform", Standardize(Y.shape[-1], min_stdv=1e-30))
    model = SingleTaskGP(X, Y, **kwargs)
    model.covar_module.lengthscale = X.new_tensor(lengthscale)
    if "train_Yvar" not in kwargs:
        model.likelihood.noise = noise
    return model.eval()


def fully_bayesian(X, Y, members=slice(None)):
    """BoTorch's SAAS model with three set samples of its hyperparameters, or some of them.

    Only NUTS needs JAX. The constructor merely copies the data for it, which NumPy can do.
    """
    with mock.patch.multiple(saas, _HAS_JAX=True, jnp=numpy, create=True):
        model = saas.SaasFullyBayesianSingleTaskGP(X, Y, outcome_transform=Standardize(1))
    samples = {
        "lengthscale": tensor([0.2, 0.3, 0.45]).view(3, 1, 1).repeat(1, 1, X.shape[-1]),
        "outputscale": tensor([0.8, 1.0, 1.5]),
        "mean": tensor([-0.1, 0.0, 0.2]),
        "noise": tensor([[0.01], [0.02], [0.005]]),
    }
    model.load_mcmc_samples({name: values[members] for name, values in samples.items()})
    return model.eval()


class Direct(Model):
    """Predicts N(x₀, x₁²) for each output, to put an acquisition function at any μ and σ."""

    def __init__(self, m=1):
        super().__init__()
        self.m = m

    num_outputs = property(lambda self: self.m)
    batch_shape = torch.Size()

    def posterior(self, X, posterior_transform=None, **kwargs):
        mean, variance = X[..., 0], X[..., 1] ** 2
        if self.m == 1:
            return GPyTorchPosterior(MultivariateNormal(mean, DiagLinearOperator(variance)))
        blocks = DiagLinearOperator(torch.stack([variance] * self.m, -2))
        means, cov = torch.stack([mean] * self.m, -1), BlockDiagLinearOperator(blocks)
        return GPyTorchPosterior(MultitaskMultivariateNormal(means, cov, interleaved=False))


class Landscape(AcquisitionFunction):
    """A known function of `... x d` points as an acquisition function, summed over the q-batch."""

    def __init__(self, function, log=False):
        super().__init__(Direct())
        self.function, self._log = function, log

    def forward(self, X):
        return self.function(X).sum(-1)


def value_and_grad(function, X):
    X = X.clone().requires_grad_()
    value = function(X)
    return value.detach(), torch.autograd.grad(value.sum(), X)[0]


def assert_close(actual, expected, tolerance=1e-8, **kwargs):
    torch.testing.assert_close(actual, expected, **{"rtol": tolerance, "atol": tolerance, **kwargs})


def run_python(code, **kwargs):
    command = [sys.executable, "-c", textwrap.dedent(code)]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=300, **kwargs)

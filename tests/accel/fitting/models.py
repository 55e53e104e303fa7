"""One row for each kind of model: how to build it, and the route of its fit."""

import gpytorch
import torch
from botorch.models import (
    MixedSingleTaskGP,
    ModelListGP,
    MultiTaskGP,
    SingleTaskGP,
    SingleTaskMultiFidelityGP,
)
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.transforms import Log, Normalize, Warp
from botorch.models.utils import gpytorch_modules
from gpytorch import constraints, kernels, likelihoods, means, priors
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood

from tests.helpers import data, newer, rand, tensor, unit_box

EnsembleMapSaasSingleTaskGP = newer("botorch.models.map_saas.EnsembleMapSaasSingleTaskGP")

X, SMOOTH = data(30, d=3, m=2)
Y2 = SMOOTH + 0.2 * rand(30, 2, seed=5)
Y = Y2[:, :1]
YVAR = 0.002 + 0.01 * rand(30, 1, seed=6)
TASKS = torch.cat([X, (torch.arange(30) % 2).double().unsqueeze(1)], 1)


class Cauchy(kernels.Kernel):
    has_lengthscale = True

    def forward(self, x1, x2, diag=False, **params):
        scaled = x1 / self.lengthscale, x2 / self.lengthscale
        return 1 / (1 + self.covar_dist(*scaled, square_dist=True, diag=diag))


class Plain(gpytorch.models.ExactGP, GPyTorchModel):
    _num_outputs = 1

    def __init__(self, X, y):
        super().__init__(X, y, likelihoods.GaussianLikelihood())
        self.trend = means.ConstantMean()
        self.kernel = kernels.ScaleKernel(kernels.RBFKernel())
        self.to(X)

    def forward(self, X):
        return gpytorch.distributions.MultivariateNormal(self.trend(X), self.kernel(X))


def matern(nu=2.5, scale_prior=None, **options):
    base = kernels.MaternKernel(nu, **{"ard_num_dims": 3, **options})
    return kernels.ScaleKernel(base, outputscale_prior=scale_prior)


def with_prior(prior):
    return lambda: SingleTaskGP(X, Y, covar_module=matern(lengthscale_prior=prior()))


def partly_frozen():
    model = SingleTaskGP(X, Y, covar_module=matern())
    model.covar_module.raw_outputscale.requires_grad_(False)
    model.mean_module.raw_constant.requires_grad_(False).fill_(0.3)
    return model


def additional_noise():
    likelihood = likelihoods.FixedNoiseGaussianLikelihood(0.1 * YVAR[:, 0], True)
    return SingleTaskGP(X, Y, likelihood=likelihood)


def warped():
    prior = priors.LogNormalPrior(0.0, 0.3)
    other = priors.LogNormalPrior(0.2, 0.5)
    warp = Warp(
        3, [0, 1], concentration0_prior=prior, concentration1_prior=other, bounds=unit_box(2)
    )
    return SingleTaskGP(X, Y, input_transform=warp)


FUSED = {
    "default": lambda: SingleTaskGP(5 * X, Y, input_transform=Normalize(3)),
    "gamma priors": lambda: SingleTaskGP(
        X,
        Y,
        covar_module=gpytorch_modules.get_matern_kernel_with_gamma_prior(3),
        likelihood=gpytorch_modules.get_gaussian_likelihood_with_gamma_prior(),
    ),
    "no priors": lambda: SingleTaskGP(
        X, Y, likelihood=likelihoods.GaussianLikelihood(), covar_module=matern(1.5)
    ),
    "normal prior": with_prior(lambda: priors.NormalPrior(0.5, 0.2)),
    "half-normal prior": with_prior(lambda: priors.HalfNormalPrior(0.5)),
    "half-Cauchy prior": with_prior(lambda: priors.HalfCauchyPrior(0.3)),
    "uniform prior": with_prior(lambda: priors.UniformPrior(0.01, 1e3)),
    "box prior": with_prior(lambda: priors.SmoothedBoxPrior(0.2, 0.9, sigma=0.1)),
    "transformed prior": with_prior(lambda: priors.NormalPrior(0.0, 0.5, transform=torch.log)),
    "interval": lambda: SingleTaskGP(
        X, Y, covar_module=matern(0.5, lengthscale_constraint=constraints.Interval(0.1, 1.5))
    ),
    "active columns": lambda: SingleTaskGP(
        X, Y, covar_module=matern(ard_num_dims=2, active_dims=[0, 2])
    ),
    "partly frozen": partly_frozen,
    "prior on the mean": lambda: SingleTaskGP(
        X, Y, mean_module=means.ConstantMean(priors.NormalPrior(1.0, 0.1))
    ),
    "zero mean": lambda: SingleTaskGP(X, Y, mean_module=means.ZeroMean()),
    "fixed noise": lambda: SingleTaskGP(X, Y, YVAR),
    "additional noise": additional_noise,
    "log outcomes": lambda: SingleTaskGP(X, Y + 4, outcome_transform=Log()),
    "unscaled": lambda: SingleTaskGP(
        X, 300 * Y + 1e4, outcome_transform=None, covar_module=matern()
    ),
    "two outputs": lambda: SingleTaskGP(X, Y2),
    "a batch of two outputs": lambda: SingleTaskGP(
        torch.stack([X, 1 - X.square()]), Y2.expand(2, -1, -1)
    ),
    "list": lambda: ModelListGP(SingleTaskGP(X, Y), SingleTaskGP(X[:20], Y2[:20, 1:])),
    "MAP-SAAS": lambda: EnsembleMapSaasSingleTaskGP(X, Y, num_taus=2, taus=tensor([0.1, 0.5])),
    "own model": lambda: Plain(X, Y[:, 0]),
    "float32": lambda: SingleTaskGP(X.float(), Y.float()),
}
BY_AUTOGRAD = {
    "own kernel": lambda: SingleTaskGP(
        X, Y, covar_module=kernels.ScaleKernel(Cauchy(ard_num_dims=3))
    ),
    "sum and product": lambda: SingleTaskGP(
        X, Y, covar_module=matern() + kernels.LinearKernel() * kernels.RBFKernel(active_dims=[1])
    ),
    "linear mean": lambda: SingleTaskGP(X, Y, mean_module=means.LinearMean(3)),
    "warped": warped,
    "mixed": lambda: MixedSingleTaskGP(TASKS, Y + TASKS[:, 3:], [3]),
    "tasks": lambda: MultiTaskGP(TASKS, Y, -1),
    "tasks with fixed noise": lambda: MultiTaskGP(TASKS, Y, -1, YVAR),
    "fidelities": lambda: SingleTaskMultiFidelityGP(TASKS, Y, data_fidelities=[3]),
    "fidelities, two outputs": lambda: SingleTaskMultiFidelityGP(
        TASKS, Y2, data_fidelities=[3], linear_truncated=False
    ),
    "own kernel, float32": lambda: SingleTaskGP(X.float(), Y.float(), covar_module=Cauchy()),
}
MODELS = FUSED | BY_AUTOGRAD


def mll_of(model):
    kind = (
        SumMarginalLogLikelihood if isinstance(model, ModelListGP) else ExactMarginalLogLikelihood
    )
    return kind(model.likelihood, model)


def built(name):
    torch.manual_seed(0)
    return mll_of(MODELS[name]())


@torch.no_grad()
def log_posterior(mll):
    """By GPyTorch, summed over the data."""
    if isinstance(mll, SumMarginalLogLikelihood):
        return sum(map(log_posterior, mll.mlls))
    model = mll.train().model
    each = mll(model(*model.train_inputs), model.train_targets, *model.train_inputs)
    return float(each.sum()) * model.train_targets.shape[-1]

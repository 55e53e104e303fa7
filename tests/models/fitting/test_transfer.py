"""The GP with sources, against dense formulas on GPyTorch's kernel."""

import numpy as np
import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.kernels import MaternKernel
from scipy import optimize, stats

from botorch_ext.models.fitting import transfer
from botorch_ext.models.fitting.estimator import NO_EXPECTATIONS, MAPEstimator
from botorch_ext.models.fitting.fit import RefittedGP
from botorch_ext.models.fitting.transfer import Source, TransferGP, with_useful_sources
from botorch_ext.models.frozen.fused_gp import FrozenGP
from botorch_ext.models.gaussian.predictions import observed_outcomes
from tests.helpers import assert_close, rand, tensor, unit_box

LENGTHSCALES = [0.3, 0.7]
OUTPUTSCALES = np.array([1.5, 0.8, 2.0])
NOISES = np.array([0.01, 0.1, 0.03])
CORRELATIONS = np.array([1, 0.9, -0.6])
PARAMETERS = np.r_[
    np.log(LENGTHSCALES), np.log([OUTPUTSCALES, NOISES]).T.ravel(), np.arctanh(CORRELATIONS[1:])
]


def wave(X):
    return (5 * X[:, :1]).sin() + X[:, 1:]


def three_tasks():
    """Their joint GP, and for each result its point, standardised value and task."""
    points = [rand(6, 2, seed=0), rand(9, 2, seed=1).repeat(2, 1), rand(7, 2, seed=2)]
    values = [10**s * wave(X) + s * rand(len(X), 1, seed=9) for s, X in enumerate(points)]
    tasks = [MAPEstimator(X, Y, unit_box(2)) for X, Y in zip(points, values, strict=True)]
    y = torch.cat([(Y - Y.mean()) / Y.std() for Y in values])[:, 0].numpy()
    return transfer._JointGP(tasks), torch.cat(points), y, np.repeat([0, 1, 2], [6, 18, 7])


def dense_covariance(X, task, Z, other_task):
    kernel = MaternKernel(ard_num_dims=2).double()
    kernel.lengthscale = tensor(LENGTHSCALES)
    between = np.outer(CORRELATIONS, CORRELATIONS)
    np.fill_diagonal(between, 1)
    between *= np.sqrt(np.outer(OUTPUTSCALES, OUTPUTSCALES))
    return kernel(X, Z).to_dense().detach().numpy() * between[np.ix_(task, other_task)]


def test_the_posterior_is_that_of_the_coregionalisation_model():
    joint, X, y, task = three_tasks()
    inverse = np.linalg.inv(dense_covariance(X, task, X, task) + np.diag(NOISES[task]))
    design = np.eye(3)[task]
    means = np.linalg.solve(design.T @ inverse @ design, design.T @ inverse @ y)
    Z = rand(4, 2, seed=5)
    own = np.zeros(4, dtype=int)
    cross = dense_covariance(Z, own, X, task)
    mean = means[0] + cross @ inverse @ (y - means[task])
    covariance = dense_covariance(Z, own, Z, own) - cross @ inverse @ cross.T

    model = FrozenGP(joint.posterior(tensor(PARAMETERS.tolist())))
    posterior = model.posterior(Z)
    told = wave(X[:6])
    assert_close(posterior.mean[:, 0], told.mean() + told.std() * torch.from_numpy(mean), 1e-8)
    expected = told.var() * torch.from_numpy(covariance)
    assert_close(posterior.distribution.covariance_matrix, expected, 1e-8)
    assert_close((model.original_inputs(), observed_outcomes(model)), (X[:6], told[:, 0]), 1e-8)
    with pytest.raises(UnsupportedError, match="sources"):
        draw_matheron_paths(model, torch.Size([1]))


def test_the_likelihood_is_scipys_density_and_has_its_gradient():
    joint, X, y, task = three_tasks()

    def value(parameters):
        return float(joint._log_likelihood(torch.from_numpy(parameters))[0])

    of_means = transfer._MEAN_VARIANCE * OUTPUTSCALES[task] * (task[:, None] == task)
    covariance = dense_covariance(X, task, X, task) + np.diag(NOISES[task]) + of_means
    # Merging each of the nine pairs of replicates leaves out a constant.
    constant = -9 * np.log(4 * np.pi) / 2
    assert value(PARAMETERS) + constant == pytest.approx(
        stats.multivariate_normal(cov=covariance).logpdf(y)
    )
    _, gradient = joint._log_likelihood(torch.from_numpy(PARAMETERS))
    assert gradient.numpy() == pytest.approx(optimize.approx_fprime(PARAMETERS, value), abs=1e-4)


@pytest.mark.parametrize("factor", [300, -0.01])
def test_a_source_in_any_units_and_of_either_sign_predicts_the_campaign(factor):
    X, earlier, Z = rand(7, 2), rand(60, 2, seed=1), rand(200, 2, seed=2)
    sources = [Source(earlier, 5 + factor * wave(earlier), None)]
    gp = with_useful_sources(RefittedGP(()), sources, Source(X, wave(X), None), unit_box(2))
    errors = [
        (each(X, wave(X), unit_box(2)).posterior(Z).mean - wave(Z)).std()
        for each in (gp, gp.fresh())
    ]
    assert errors[0] < errors[1] / 5


def test_an_unrelated_or_constant_source_is_left_out():
    X, earlier = rand(15, 2), rand(60, 2, seed=1)
    sources = [Source(earlier, Y, None) for Y in ((9 * earlier[:, 1:]).cos(), 0 * wave(earlier))]
    plain = RefittedGP(())
    assert with_useful_sources(plain, sources, Source(X, wave(X), None), unit_box(2)) is plain


def test_an_output_that_the_source_lacks_gets_the_plain_gp():
    X, earlier = rand(8, 2), rand(30, 2, seed=1)
    Y = torch.cat([wave(X), X.square().sum(1, keepdim=True)], 1)
    source = Source(earlier, torch.cat([wave(earlier), torch.nan * wave(earlier)], 1), None)
    model = TransferGP([source], (), NO_EXPECTATIONS)(X, Y, unit_box(2))
    plain = RefittedGP(())(X, Y, unit_box(2))
    assert_close(model.posterior(earlier).mean[:, 1], plain.posterior(earlier).mean[:, 1], 0.01)

"""A call that is too small for a fast route to repay its set-up is BoTorch's own."""

import botorch.fit
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.acquisition.multi_objective import qLogNoisyExpectedHypervolumeImprovement
from botorch.generation import MaxPosteriorSampling
from botorch.models import SingleTaskGP
from botorch.optim import optimize
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_ext import accel
from tests.accel.drop_in.cases import BOUNDS, gp, qei, sampler
from tests.helpers import rand


def fit(d):
    X = rand(8, d)
    model = SingleTaskGP(X, X[:, :1].sin())
    botorch.fit.fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))


def analytic_pool(size):
    optimize.optimize_acqf_discrete(LogExpectedImprovement(gp(1), 1.0), 1, rand(size, 2))


def sampled_pool(size):
    optimize.optimize_acqf_discrete(qei(512), 2, rand(size, 2))


def search(max_iter):
    optimize.optimize_acqf(qei(16), BOUNDS, 1, 1, 4, {"maxiter": max_iter})


def fixed_settings(count):
    settings = [{0: i / count, 1: 0.5} for i in range(count)]
    optimize.optimize_acqf_mixed(qei(16), BOUNDS, 1, 1, settings, 4)


def local_search(num_restarts):
    grid = [torch.linspace(0, 1, 5, dtype=torch.float64)] * 2
    optimize.optimize_acqf_discrete_local_search(qei(16), grid, 1, num_restarts, 16)


def thompson(size):
    MaxPosteriorSampling(gp(1))(rand(size, 2))


def prune(n):
    qLogNoisyExpectedHypervolumeImprovement(
        gp(2), [-1.0, -1.0], rand(n, 2), sampler(4), prune_baseline=True
    )


@pytest.mark.parametrize(
    ("call", "left_at", "fast_at"),
    [
        (fit, 300, 30),
        (analytic_pool, 300, 20_000),
        (sampled_pool, 30, 1000),
        (search, 1, 20),
        (fixed_settings, 2, 20),
        (local_search, 1, 8),
        (thompson, 200, 1000),
        (prune, 10, 50),
    ],
)
def test_the_route_follows_the_size_of_the_call(call, left_at, fast_at):
    def row_at(size):
        with accel.profile() as report:
            call(size)
        (row,) = report.rows
        return row

    assert row_at(left_at).route == "BoTorch" and row_at(left_at).reasons
    assert row_at(fast_at).route != "BoTorch"

"""The marginal likelihood against torch's Gaussian density, and Newton's ascent against SciPy."""

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel
from scipy.optimize import minimize, rosen, rosen_der

from botorch_ext.numerics.ascent.newton import Evaluation, newton_ascent
from botorch_ext.numerics.gp.kernels import KERNEL_SCALES, MATERN_ORDERS
from botorch_ext.numerics.gp.likelihood import StationaryGPs, leave_one_out_score
from tests.helpers import assert_close, data, rand, tensor

X, Y = data(d=3)
KNOWN = 0.01 * rand(len(X), 1)
SHARES = 0.5 + rand(len(X), 1, seed=1)
AT = tensor([-1, -0.5, 0, 0.3, -4, 0.7])


def covariance(kernel, x):
    module = RBFKernel() if kernel == "rbf" else MaternKernel(MATERN_ORDERS[kernel])
    points = X / x[:3].exp() * module.double().lengthscale.detach()
    return x[3].exp() * module(points).to_dense() + (KNOWN + x[4].exp() * SHARES)[:, 0].diag()


def density(kernel, x):
    return torch.distributions.MultivariateNormal(
        x[5].expand(len(X)), covariance(kernel, x)
    ).log_prob(Y[:, 0])


def ours(kernel, finds_mean):
    gps = StationaryGPs(
        kernel=kernel,
        features=X[None] * KERNEL_SCALES[kernel],
        y=Y[None],
        known_noise=KNOWN[None],
        learned_share=SHARES[None],
        finds_mean=finds_mean,
    )
    return [tensor(part[0]) for part in gps.likelihood(AT[None].numpy(), np.zeros(1, dtype=int))]


@pytest.mark.parametrize("finds_mean", [False, True])
@pytest.mark.parametrize("kernel", KERNEL_SCALES)
def test_the_value_and_the_gradient_are_those_of_the_gaussian_density(kernel, finds_mean):
    value, gradient, _, mean = ours(kernel, finds_mean)
    x = torch.cat([AT[:5], mean]).requires_grad_()
    expected = density(kernel, x)
    assert_close(value[0], expected.detach(), 1e-6)
    assert_close(gradient, torch.autograd.grad(expected, x)[0], 1e-5)
    assert abs(gradient[5]) < 1e-9 if finds_mean else mean == AT[5]


def test_the_curvature_is_the_average_information():
    matrix = covariance("matern52", AT)
    alpha = torch.linalg.solve(matrix, Y[:, 0] - AT[5])
    changes = torch.autograd.functional.jacobian(lambda x: covariance("matern52", x) @ alpha, AT)
    expected = 0.5 * changes.T @ torch.linalg.solve(matrix, changes)
    curvature = ours("matern52", False)[2]
    assert_close(curvature[:5, :5], expected[:5, :5], 1e-6)
    assert_close(curvature[5, 5], matrix.inverse().sum())


@pytest.mark.parametrize("upper", [5.0, 0.6])
def test_newtons_ascent_ends_where_lbfgsb_does_with_a_mere_guess_at_the_curvature(upper):
    def function(x, problems):
        guess = np.tile(np.eye(4), (len(x), 1, 1))
        return Evaluation(x, -rosen(x.T)[:, None], -rosen_der(x.T).T, guess, is_guess=True)

    starts = np.random.default_rng(0).uniform(0, 0.5, (2, 3, 4))
    points, values, _ = newton_ascent(function, starts, np.zeros(4), np.full(4, upper), 1e-12)
    expected = minimize(rosen, starts[0, 0], jac=rosen_der, bounds=[(0, upper)] * 4, tol=1e-14)
    assert np.abs(points - expected.x).max() < 1e-4
    assert values == pytest.approx([-expected.fun] * 3, abs=1e-8)


@pytest.mark.parametrize("finds_mean", [False, True])
def test_leaving_one_out_is_predicting_each_number_from_the_others(finds_mean):
    n = 6
    factor = rand(n, n, seed=1)
    covariance = (factor @ factor.T + 0.1 * torch.eye(n)).requires_grad_()
    y = rand(n, seed=2)
    given = None if finds_mean else rand(1, n, 1, seed=3)
    score = leave_one_out_score(covariance.detach()[None], y.view(1, n, 1), given, 0.0)

    mean = score.mean.expand(1, n, 1).flatten().clone().requires_grad_()
    total = 0
    for i in range(n):
        others = [j for j in range(n) if j != i]
        weights = torch.linalg.solve(covariance[others][:, others], covariance[others, i])
        variance = covariance[i, i] - weights @ covariance[others, i]
        predicted = torch.distributions.Normal(
            mean[i] + weights @ (y - mean)[others], variance**0.5
        )
        total = total + predicted.log_prob(y[i])
    by_covariance, by_mean = torch.autograd.grad(total, [covariance, mean])
    assert_close(score.value.squeeze(), total.detach(), 1e-10)
    assert_close(score.grad_covariance[0], (by_covariance + by_covariance.T) / 2, 1e-9)
    assert_close(score.grad_mean.flatten(), by_mean, 1e-9)
    assert not finds_mean or by_mean.sum().abs() < 1e-9

"""Problems, ensemble members and outputs keep their own axes, from the fit to the ascent."""

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.models import SingleTaskGP

from botorch_ext import acquisition as A
from botorch_ext.models import freeze
from botorch_ext.models.fitting.estimator import MAPEstimator
from botorch_ext.models.gaussian.conditioning import Draws
from botorch_ext.numerics.ascent.quasi_newton import ascend
from botorch_ext.numerics.axes import Axes
from botorch_ext.optim.search.local import maximize_continuous
from tests.helpers import assert_close, rand, tensor, unit_box, value_and_grad
from tests.models.frozen.cached.cases import build

R = 3
UNITS = tensor([1e-3, 1.0, 1e4])
X = rand(12, R, 2)
Y = torch.stack([(5 * X).sin().sum(-1), (3 * X).cos().prod(-1)], -1) * UNITS[:, None]


def batch_of_gps(m):
    return SingleTaskGP(X.transpose(0, 1), Y[..., :m].transpose(0, 1))


@pytest.mark.parametrize("axes", [Axes(2), Axes(2, (3,)), Axes(1, (3,), (4,)), Axes(2, (3,), (4,))])
def test_flattening_gives_each_gp_its_own_problem_and_sums_no_gradient_over_problems(axes):
    points = rand(5, axes.num_problems, 2).requires_grad_()
    flat = axes.flatten_points(points).expand(axes.num_gps, -1, -1)
    by_axis = axes.unflatten(flat)
    assert by_axis.shape == (5, *axes.batch_shape, 2, axes.outputs)
    assert (
        by_axis.reshape(5, axes.num_problems, -1, 2, axes.outputs).mT == points[:, :, None, None]
    ).all()
    assert torch.equal(axes.flatten(by_axis), flat)
    weights = rand(*flat.shape, seed=1)
    assert_close(axes.sum_gradients(weights), torch.autograd.grad(flat, points, weights)[0])


@pytest.mark.parametrize("has_noise", [False, True])
def test_each_problem_is_fitted_as_if_it_were_alone(has_noise):
    Yvar = 1e-3 * Y.var(0).expand_as(Y) if has_noise else None
    estimator = MAPEstimator(X, Y, unit_box(2), Yvar)
    points = rand(4, R, 1, 2, seed=1)
    together = estimator.frozen(estimator.fit()[0]).posterior(points, observation_noise=True)
    for r in range(R):
        own = MAPEstimator(X[:, r], Y[:, r], unit_box(2), Yvar[:, r] if has_noise else None)
        alone = own.frozen(own.fit()[0]).posterior(points[:, r], observation_noise=True)
        assert_close(together.mean[:, r] / UNITS[r], alone.mean / UNITS[r], 1e-6)
        assert_close(together.variance[:, r] / UNITS[r] ** 2, alone.variance / UNITS[r] ** 2, 1e-6)


@pytest.mark.parametrize(
    "m, make",
    [
        (1, lambda model: A.LogMGFI(model, Y[..., 0].amax(0), tensor([0.5, 1, 2]), scale=UNITS)),
        (1, lambda model: A.LogGeneralizedExpectedImprovement(model, 0.0, tensor([0, 1, 4]))),
        (2, lambda model: A.LogMultipliedExpectedImprovement(model, Y.mean(0))),
    ],
)
def test_the_fused_gradient_of_each_problem_is_that_through_gpytorch(m, make):
    model = batch_of_gps(m)
    points = rand(5, R, 1, 2, seed=1)
    expected, expected_gradient = value_and_grad(make(model), points)
    acqf = make(freeze(model))
    assert_close(acqf(points), expected, 1e-6)
    some = [2, 0]
    for function, kept in (
        (acqf.fused_objective(), slice(None)),
        (acqf.select_problems(some).fused_objective(), some),
    ):
        value, gradient = function(points[:, kept, 0])
        assert_close(value[..., 0], expected[:, kept], 1e-6)
        assert_close(gradient, expected_gradient[:, kept, 0], 1e-6)


@pytest.mark.parametrize("is_log", [False, True])
def test_the_fused_gradient_of_an_ensemble_is_that_of_botorchs_average(is_log):
    model = build("ensemble")
    points = rand(5, 1, 3, seed=1)
    botorchs = LogExpectedImprovement(model, 0.5)
    expected, expected_gradient = value_and_grad(
        botorchs if is_log else lambda X: botorchs(X).exp(), points
    )
    kind = A.LogGeneralizedExpectedImprovement if is_log else A.GeneralizedExpectedImprovement
    value, gradient = kind(freeze(model), 0.5, 1).fused_objective()(points)
    assert_close(value.view(-1), expected, 1e-6)
    assert_close(gradient, expected_gradient, 1e-6)


def test_draws_condition_each_problem_on_its_own_points():
    base_samples = rand(2, 2, 4, seed=2) - 0.5
    added, points = rand(2, R, 2, seed=3), rand(5, R, 1, 2, seed=4)
    together = Draws(freeze(batch_of_gps(2)), None, base_samples)
    together.add(added)
    for r in range(R):
        alone = Draws(SingleTaskGP(X[:, r], Y[:, r]), None, base_samples)
        alone.add(added[:, r])
        assert_close(together.values[r] / UNITS[r], alone.values / UNITS[r], 1e-5)
        for ours, theirs in zip(together.predict(points), alone.predict(points[:, r]), strict=True):
            assert_close(ours[:, r] / UNITS[r], theirs / UNITS[r], 1e-5)


def test_a_restart_is_pruned_only_by_those_of_its_own_problem_and_ended_problems_are_dropped():
    heights = tensor([1e6, 0.0, -1e6]).unsqueeze(-1)
    powers = tensor([2, 2, 8]).unsqueeze(-1)
    sizes = []

    def for_problems(kept):
        def function(x):
            sizes.append(x.shape[1])
            offset = x - 0.3
            value = heights[kept] - (offset ** powers[kept]).sum(-1, keepdim=True)
            return value, -powers[kept] * offset ** (powers[kept] - 1)

        return function

    _, values = ascend(
        for_problems(torch.arange(R)),
        rand(4, R, 2),
        *unit_box(2),
        pruning_threshold=0.1,
        for_problems=for_problems,
    )
    assert (heights[:, 0] - values.amax(0) < 1e-6).all()
    assert (sizes[0], sizes[-1]) == (R, 1)


@pytest.mark.parametrize("settings", [{}, {"pruning_threshold": 0.1}, {"with_grad": False}])
@pytest.mark.parametrize("prepare", [freeze, lambda model: model])
def test_each_problem_ascends_to_the_maxima_that_it_reaches_alone(prepare, settings):
    best_f = Y[..., 0].amax(0)
    starts = rand(4, R, 1, 2, seed=5)
    acqf = A.LogGeneralizedExpectedImprovement(prepare(batch_of_gps(1)), best_f, 1)
    _, values = maximize_continuous(acqf, starts, *unit_box(2), **settings)
    for r in range(R):
        model = freeze(SingleTaskGP(X[:, r], Y[:, r, :1]))
        own = A.LogGeneralizedExpectedImprovement(model, best_f[r], 1)
        _, alone = maximize_continuous(own, starts[:, r], *unit_box(2), **settings)
        assert_close(values[:, r].max(), alone.max(), 1e-4)

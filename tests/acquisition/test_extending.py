"""A user's acquisition function, written as a formula through public names alone."""

import pytest
import torch
from botorch.acquisition.analytic import LogProbabilityOfImprovement, UpperConfidenceBound
from botorch.optim import optimize_acqf
from torch.testing import assert_close

from botorch_ext.acquisition import ClosedFormCriterion, ImprovementCriterion
from botorch_ext.models import fit_gp, freeze
from botorch_ext.optim import gen_candidates_lbfgs
from tests.helpers import rand, tensor, unit_box


class Bound(ClosedFormCriterion):
    def formula(self, mean, sigma, weight):
        return mean + weight * sigma


class BoundWithDerivatives(ClosedFormCriterion):
    def formula(self, mean, sigma, weight):
        value = mean + weight * sigma
        return value, torch.ones_like(value), weight.expand_as(value)


class Mean(ClosedFormCriterion):
    def formula(self, mean, sigma):
        return mean


class LogPI(ImprovementCriterion, log=True):
    def log_formula(self, delta, sigma):
        return torch.special.log_ndtr(delta / sigma)


PAIRS = {
    "autograd": (lambda gp: Bound(gp, weight=2.0), lambda gp: UpperConfidenceBound(gp, 4.0)),
    "own derivatives": (
        lambda gp: BoundWithDerivatives(gp, weight=2.0),
        lambda gp: UpperConfidenceBound(gp, 4.0),
    ),
    "no use of sigma": (Mean, lambda gp: UpperConfidenceBound(gp, 0.0)),
    "log": (lambda gp: LogPI(gp, 0.5), lambda gp: LogProbabilityOfImprovement(gp, 0.5)),
    "minimising": (
        lambda gp: LogPI(gp, 0.5, maximize=False),
        lambda gp: LogProbabilityOfImprovement(gp, 0.5, maximize=False),
    ),
}
each_pair = pytest.mark.parametrize(("ours", "botorchs"), PAIRS.values(), ids=PAIRS)


@pytest.fixture(scope="module")
def gp():
    X = rand(10, 2, seed=0)
    return fit_gp(X, (6 * X).sin().prod(-1, keepdim=True), unit_box(2))


def value_and_gradient(acqf, X):
    X = X.clone().requires_grad_()
    value = acqf(X)
    return value.detach(), torch.autograd.grad(value.sum(), X)[0]


@each_pair
@pytest.mark.parametrize("prepare", [freeze, lambda gp: gp], ids=["frozen", "unfrozen"])
def test_value_and_gradient_are_botorchs(ours, botorchs, prepare, gp):
    X = rand(20, 1, 2, seed=1)
    assert_close(value_and_gradient(ours(prepare(gp)), X), value_and_gradient(botorchs(gp), X))


@each_pair
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_it_is_on_the_fast_path(ours, botorchs, mode, gp):
    X = rand(20, 1, 2, seed=1)
    with mode():
        value, gradient = ours(freeze(gp)).fused_objective()(X)
    assert_close((value.flatten(), gradient), value_and_gradient(botorchs(gp), X))


@each_pair
def test_its_maximum_is_botorchs(ours, botorchs, gp):
    settings = {"bounds": unit_box(2), "q": 1, "num_restarts": 16, "raw_samples": 512}
    _, found = optimize_acqf(ours(freeze(gp)), gen_candidates=gen_candidates_lbfgs, **settings)
    _, expected = optimize_acqf(botorchs(gp), **settings)
    assert found >= expected - 1e-4


def test_a_parameter_may_have_a_value_for_each_point(gp):
    X = rand(3, 1, 2, seed=1)
    weights = tensor([0, 1, 2])
    expected = [UpperConfidenceBound(gp, w**2)(x) for w, x in zip(weights, X, strict=True)]
    assert_close(Bound(freeze(gp), weight=weights)(X), torch.cat(expected))


def test_a_missing_formula_is_named(gp):
    class Forgetful(ImprovementCriterion, log=True):
        pass

    with pytest.raises(NotImplementedError, match="Forgetful needs a method `log_formula`"):
        Forgetful(gp, 0.0)(rand(1, 1, 2))

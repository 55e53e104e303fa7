"""A result under the switch is differentiable wherever BoTorch's is."""

import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement, qUpperConfidenceBound
from botorch.acquisition.utils import get_optimal_samples
from botorch.generation import MaxPosteriorSampling
from botorch.models import SingleTaskGP
from botorch.optim import optimize

from botorch_ext import accel
from tests.accel.drop_in.cases import BOUNDS, X, Y, sampler
from tests.helpers import assert_close, rand

pytestmark = pytest.mark.filterwarnings("error:A fast route")
LEVELS = [{0: 0.0}, {0: 1.0}]


def model():
    return SingleTaskGP(X, Y[:, :1]).eval()


def ei():
    return qLogExpectedImprovement(model(), 1.0, sampler(16))


def tracked(tensor):
    return tensor.clone().requires_grad_()


CALLS = {
    "bounds": lambda: optimize.optimize_acqf(ei(), tracked(BOUNDS), 1, 2, 16),
    "post-processing": lambda: optimize.optimize_acqf(
        ei(), BOUNDS, 1, 2, 16, post_processing_func=lambda X: X * tracked(BOUNDS[1])
    ),
    "choices": lambda: optimize.optimize_acqf_discrete(ei(), 2, tracked(rand(300, 2))),
    "a mixed batch": lambda: optimize.optimize_acqf_mixed(ei(), BOUNDS, 2, 2, LEVELS, 16),
    "candidates": lambda: [MaxPosteriorSampling(model())(tracked(rand(600, 2)))],
    "optima": lambda: get_optimal_samples(model(), BOUNDS, 2, 16, 2),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_same_results_require_a_gradient(name):
    expected = [result.requires_grad for result in CALLS[name]()]
    with accel.profile():
        assert [result.requires_grad for result in CALLS[name]()] == expected
    assert any(expected)


def test_the_value_of_a_mixed_batch_has_the_gradient_of_the_acquisition_function():
    def by_lengthscale(acqf, value):
        return torch.autograd.grad(value, acqf.model.covar_module.raw_lengthscale)

    acqf = qUpperConfidenceBound(model(), 1.0, sampler(16))
    other = qUpperConfidenceBound(model(), 1.0, sampler(16))
    batch, value = accel.optimize_acqf_mixed(acqf, BOUNDS, 2, 2, LEVELS, 16)
    assert_close(by_lengthscale(acqf, value), by_lengthscale(other, other(batch)))

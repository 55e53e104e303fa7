"""Each kind of cached model against the BoTorch model that it was frozen from."""

import copy
import pickle

import pytest
import torch
from botorch.acquisition import (
    LogExpectedImprovement,
    ProximalAcquisitionFunction,
    qLogNoisyExpectedImprovement,
)
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Standardize
from botorch.models.transforms.input import AppendFeatures, InputTransform
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.get_sampler import get_sampler
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.kernels import InducingPointKernel, RBFKernel, RQKernel
from gpytorch.likelihoods import GaussianLikelihood
from torch.testing import assert_close

from botorch_ext import acquisition as A
from botorch_ext.models import freeze
from botorch_ext.models.frozen.cached.cached_gp import CachedGP
from botorch_ext.models.gaussian.conditioning import Draws
from botorch_ext.optim import optimize_acqf_greedy
from tests.helpers import rand, unit_box, value_and_grad
from tests.models.frozen.cached.cases import ALL, GAUSSIAN, Y1, X, build, multitask, points, single


def summary(model, X, **options):
    """The moments, samples, and the gradient of a random sum of them all."""

    def parts(X):
        posterior = model.posterior(X, **options)
        samples = get_sampler(posterior, torch.Size([4]), seed=1)(posterior)
        return posterior.mean, posterior.variance, samples

    def mixed(X):
        flat = torch.cat([part.flatten() for part in parts(X)])
        return flat * rand(len(flat))

    return *parts(X), *value_and_grad(mixed, X)


def assert_same(frozen, model, X, **options):
    assert_close(summary(frozen, X, **options), summary(model, X, **options), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", ALL)
def test_moments_samples_and_gradients_are_the_originals(name):
    model = build(name)
    frozen = freeze(model)
    assert type(frozen) is CachedGP
    assert (frozen.num_outputs, frozen.batch_shape) == (model.num_outputs, model.batch_shape)
    for shape in [(3,), (4, 1), (2, 3, 2)]:
        assert_same(frozen, model, points(*shape))
    assert_same(frozen, model, points(2, 3), observation_noise=True)


@pytest.mark.parametrize("options", [{}, {"output_tasks": [0]}])
def test_points_may_name_their_task(options):
    model = multitask(3, **options)
    X = torch.cat([points(2, 3), rand(2, 3, 1).round()], -1)
    assert_same(freeze(model), model, X)


@pytest.mark.parametrize("name", GAUSSIAN)
def test_predictions_given_draws_are_those_of_the_originals_joint_posterior(name):
    model = build(name)
    base_samples = torch.randn(model.num_outputs, 3, 5, dtype=torch.float64)
    results = []
    for source in (freeze(model), model):
        draws = Draws(source, None, base_samples)
        draws.add(points(2, seed=6))
        draws.add(points(1, seed=7))
        results.append((draws.values, *draws.predict(points(4, 1))))
    assert_close(*results, rtol=1e-4, atol=1e-4, check_stride=False)


@pytest.mark.parametrize("name", GAUSSIAN)
def test_a_closed_form_is_on_the_fast_path(name):
    model = build(name)
    ref_point = [3.0] * model.num_outputs

    def acqf(source):
        if model.num_outputs == 1:
            return A.LogMGFI(source, 3.0, t=1.0)
        return A.LogMultipliedExpectedImprovement(source, ref_point)

    with torch.inference_mode():
        value, gradient = acqf(freeze(model)).fused_objective()(points(5, 1))
    expected = value_and_grad(acqf(model), points(5, 1))
    assert_close((value.flatten(), gradient), expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", ["sum", "warp", "one task", "ensemble", "log"])
def test_botorchs_noisy_criterion_has_the_same_values(name):
    def values(model):
        sampler = SobolQMCNormalSampler(torch.Size([32]), seed=0)
        acqf = qLogNoisyExpectedImprovement(model, X[:5], sampler, prune_baseline=False)
        return value_and_grad(acqf, points(3, 2))

    model = build(name)
    assert_close(values(freeze(model)), values(model), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", ["sum", "warp"])
def test_botorchs_proximal_wrapper_finds_the_last_point(name):
    def values(model):
        inner = LogExpectedImprovement(model.eval(), 3.0)
        return ProximalAcquisitionFunction(inner, X.new_ones(3), beta=1.0)(points(4, 1))

    model = build(name)
    assert_close(values(freeze(model)), values(model))


@pytest.mark.parametrize("name", ["product", "warp", "one task", "ensemble"])
def test_a_greedy_batch_is_as_good_as_on_the_original(name):
    def batch_value(model):
        sampler = SobolQMCNormalSampler(torch.Size([512]), seed=0)
        acqf = A.qLogGeneralizedExpectedImprovement(model, Y1.max(), 1, sampler=sampler)
        return optimize_acqf_greedy(acqf, unit_box(3), 2, 4, 64, seed=0)[1]

    model = build(name)
    assert batch_value(freeze(model)) >= batch_value(model) - 0.02


@pytest.mark.parametrize("training", [True, False])
def test_the_model_is_left_alone_and_not_followed(training):
    model = build("warp").train(training)
    before = copy.deepcopy(model.state_dict())
    frozen = freeze(model)
    assert model.training == training
    assert all(parameter.requires_grad for parameter in model.parameters())
    assert_close(model.state_dict(), before)

    expected = model.posterior(points(3)).mean.detach()
    for tensor in (*model.parameters(), model.train_targets, *model.train_inputs):
        tensor.data.mul_(2)
    assert_close(frozen.train().posterior(points(3)).mean, expected)
    assert freeze(frozen) is frozen


def test_it_survives_pickling_float32_and_inference_mode():
    model = build("sum")
    expected = model.posterior(points(3)).mean.detach()
    assert_close(pickle.loads(pickle.dumps(freeze(model))).posterior(points(3)).mean, expected)
    for narrow in (freeze(copy.deepcopy(model).float()), freeze(model).float()):
        actual = narrow.posterior(points(3).float()).mean
        assert_close(actual, expected.float(), rtol=1e-4, atol=1e-4)
    with torch.inference_mode():
        frozen = freeze(model)
    assert_same(frozen, model, points(2, 2))


def test_many_points_are_predicted_in_chunks():
    model = build("warp")
    many = points(12_000, 1)
    frozen = freeze(model)
    assert frozen.state.chunk_size() < len(many)

    def variance_of(source):
        return lambda X: source.posterior(X).variance.flatten()

    assert_close(
        value_and_grad(variance_of(frozen), many), value_and_grad(variance_of(model), many)
    )


@pytest.mark.parametrize("name", ["sum", "warp", "one task", "ensemble"])
def test_it_runs_on_the_device(name, device):
    def values(frozen, X):
        return value_and_grad(A.LogMGFI(frozen, 3.0, t=1.0), X)

    frozen = freeze(build(name))
    expected = values(frozen, points(4, 1))
    actual = values(frozen.to(device), points(4, 1).to(device))
    assert_close([tensor.cpu() for tensor in actual], list(expected))


def test_what_is_not_cached_is_left_to_a_copy_of_the_model():
    model = build("warp, two outputs")
    frozen = freeze(model)
    model.posterior(X)
    new = points(2, seed=8), rand(2, 2)
    conditioned = [source.condition_on_observations(*new) for source in (frozen, model)]
    assert_same(*conditioned, points(3))
    assert_same(frozen, model, points(3), output_indices=[1, 0])
    assert_same(frozen.subset_output([1]), model.subset_output([1]), points(3))
    assert draw_matheron_paths(freeze(build("warp")), torch.Size([3]))(points(5)).shape == (3, 5)
    with pytest.raises(UnsupportedError, match="freeze that again"):
        frozen.load_state_dict(frozen.state_dict())
    with pytest.raises(ValueError, match="batch x q x 3"):
        frozen.posterior(rand(4, 1))


class CentredBatch(InputTransform):
    """Its result for a point depends on the other points."""

    transform_on_train = transform_on_eval = transform_on_fantasize = True

    def transform(self, X):
        return X - X.mean(-2, keepdim=True)


class OwnPosterior(SingleTaskGP):
    def posterior(self, X, **options):
        return super().posterior(X + 1, **options)


def sparse():
    likelihood = GaussianLikelihood()
    kernel = InducingPointKernel(RBFKernel(), X[:3].clone(), likelihood)
    return single(covar_module=kernel, likelihood=likelihood)


@pytest.mark.parametrize(
    ("make", "part"),
    [
        (lambda: single(outcome_transform=Standardize(1, outputs=[0])), "Standardize"),
        (
            lambda: single(input_transform=AppendFeatures(rand(2, 1), transform_on_train=True)),
            "AppendFeatures",
        ),
        (lambda: single(input_transform=CentredBatch()), "posterior of this SingleTaskGP"),
        (lambda: OwnPosterior(X, Y1), "OwnPosterior"),
        (sparse, "InducingPointKernel"),
        (lambda: single(covar_module=RQKernel(batch_shape=torch.Size([3]))), "batch shape"),
        (lambda: ModelListGP(build("ensemble"), single()), "ensemble sizes"),
    ],
)
def test_what_cannot_be_reproduced_is_refused_by_name(make, part):
    with pytest.raises(UnsupportedError, match=part):
        freeze(make())

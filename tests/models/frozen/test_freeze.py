"""A snapshot against the BoTorch model that it was taken from."""

import copy
import itertools

import mpmath as mp
import pytest
import torch
from botorch.acquisition import (
    LogExpectedImprovement,
    PosteriorMean,
    PosteriorStandardDeviation,
    ProximalAcquisitionFunction,
    qLogExpectedImprovement,
    qLogNoisyExpectedImprovement,
)
from botorch.acquisition.multi_objective.logei import qLogExpectedHypervolumeImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.acquisition.utils import get_optimal_samples
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.models.transforms.input import ChainedInputTransform, InputStandardize
from botorch.optim import optimize_acqf
from botorch.optim.utils import get_X_baseline
from botorch.sampling import IIDNormalSampler, SobolQMCNormalSampler
from botorch.sampling.pathwise import get_matheron_path_model
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.means import ZeroMean

from botorch_ext.models import fit_gp, freeze
from botorch_ext.models.frozen.fused import FusedPosterior
from botorch_ext.numerics.gp.linalg import cholesky
from tests.helpers import (
    assert_close,
    data,
    fully_bayesian,
    gp,
    rand,
    tensor,
    unit_box,
    value_and_grad,
)

BOUNDS = 10 * unit_box(3) - 2


def points(*shape, seed=5):
    return 10 * rand(*shape, 3, seed=seed) - 2


def build(nu=2.5, m=1, n=15, ard=True, scaled=True, fixed=False, zero=False, **kwargs):
    X, Y = data(n, 3, m)
    batch = torch.Size([m] if m > 1 else [])
    options = {"ard_num_dims": 3 if ard else None, "batch_shape": batch}
    kernel = RBFKernel(**options) if nu is None else MaternKernel(nu, **options)
    if nu == 0.5:
        # GPyTorch puts a point 1e-8 from itself, which this kernel's kink passes on in full.
        exact = "donot_use_mm_for_euclid_dist"
        kernel.covar_dist = lambda a, b, diag=False, **_: (
            (a - b).norm(dim=-1) if diag else torch.cdist(a, b, compute_mode=exact)
        )
    kwargs.setdefault("input_transform", Normalize(3, bounds=BOUNDS))
    model = SingleTaskGP(
        10 * X - 2,
        5 * Y + 3,
        0.05 + rand(n, m) if fixed else None,
        covar_module=ScaleKernel(kernel, batch_shape=batch) if scaled else kernel,
        mean_module=ZeroMean(batch_shape=batch) if zero else None,
        **kwargs,
    )
    for i, (name, parameter) in enumerate(model.named_parameters()):
        draw = rand(*parameter.shape, seed=i + n)
        parameter.data = 0.01 + 0.02 * draw if "noise" in name else draw - 1
    return model


def assert_same_posterior(frozen, model, X, **kwargs):
    def summary(source):
        def function(X):
            posterior = source.posterior(X, **kwargs)
            samples = SobolQMCNormalSampler(torch.Size([4]), seed=1)(posterior)
            parts = posterior.mean, posterior.variance, samples
            flat = torch.cat([t.flatten() for t in (*parts, posterior.mvn.covariance_matrix)])
            return flat * rand(len(flat))

        posterior = source.posterior(X, **kwargs)
        return posterior.mean, posterior.variance, *value_and_grad(function, X)

    assert_close(summary(frozen), summary(model))


@pytest.mark.parametrize(
    ("nu", "m", "ard", "scaled", "fixed"),
    list(itertools.product([None, 0.5, 1.5, 2.5], [1, 2], *[[True, False]] * 3)),
)
def test_values_and_gradients_match_for_every_supported_part(nu, m, ard, scaled, fixed):
    model = build(nu, m, ard=ard, scaled=scaled, fixed=fixed, zero=ard != scaled)
    frozen = freeze(model)
    assert_same_posterior(frozen, model, points(4, 1))
    assert_same_posterior(frozen, model, points(2, 3), observation_noise=True)


@pytest.mark.parametrize(
    "transforms",
    [
        lambda: {"input_transform": None, "outcome_transform": None},
        lambda: {"input_transform": Normalize(3)},
        lambda: {"input_transform": Normalize(3, indices=[2, 0])},
        lambda: {"input_transform": ChainedInputTransform(a=InputStandardize(3), b=Normalize(3))},
    ],
)
@pytest.mark.parametrize("mode", ["train", "eval"])
def test_transforms_are_read_in_either_mode_and_the_model_is_left_alone(transforms, mode):
    model = getattr(build(m=2, **transforms()), mode)()
    before = copy.deepcopy(model.state_dict())
    frozen = freeze(model)
    assert model.training == (mode == "train")
    assert_close(model.state_dict(), before, 0)
    assert_same_posterior(frozen, model, points(2, 2))


def mixed_list():
    return ModelListGP(build(None, n=9), build(1.5, n=15, fixed=True), build(2.5, n=12))


@pytest.mark.parametrize("shape", [(1,), (5,), (2, 3, 2)])
def test_a_list_may_mix_kernels_and_training_sets(shape):
    model = mixed_list()
    assert_same_posterior(freeze(model), model, points(*shape), observation_noise=True)


@pytest.mark.parametrize(
    "options",
    [
        {"output_indices": [2, 0]},
        {"observation_noise": 0.1 + rand(2, 4, 3)},
        {"posterior_transform": ScalarizedPosteriorTransform(tensor([1.0, -2.0, 0.5]), 3.0)},
    ],
)
def test_posterior_options_match(options):
    model = mixed_list()
    assert_same_posterior(freeze(model), model, points(2, 4), **options)


def test_active_dims_and_batches_of_models_match():
    X, Y = rand(2, 9, 3), rand(2, 9, 1, seed=1)
    model = SingleTaskGP(X, Y, covar_module=ScaleKernel(RBFKernel(2, active_dims=[0, 2])))
    assert_same_posterior(freeze(model), model, rand(4, 1, 2, 3, seed=2))


def test_chunks_give_the_same_values_and_gradients(monkeypatch):
    monkeypatch.setattr(FusedPosterior, "chunk_size", lambda self, q=1: 2)
    model = build(m=2)
    assert_same_posterior(freeze(model), model, points(5, 3))


@pytest.mark.parametrize("nu", [None, 0.5, 1.5, 2.5])
def test_the_fused_backward_pass_passes_gradcheck(nu):
    frozen = freeze(build(nu, m=2))
    for read in (lambda p: (p.mean, p.variance), lambda p: p.mvn.covariance_matrix):
        X = points(2, 3).requires_grad_()
        assert torch.autograd.gradcheck(lambda X, read=read: read(frozen.posterior(X)), X)


@pytest.mark.parametrize("m", [1, 2])
@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.parametrize("batch", [(), (3,)])
def test_conditioning_matches_botorch(m, fixed, batch):
    model, X, Y = build(m=m, fixed=fixed), points(2, seed=8), 4 * rand(*batch, 2, m)
    noise = {"noise": 0.01 + rand(2, m)} if fixed else {}
    model.posterior(X)
    expected = model.condition_on_observations(X, Y, **noise)
    frozen = freeze(model)
    actual = frozen.condition_on_observations(X, Y, **noise)
    assert_same_posterior(actual, expected, points(4), observation_noise=True)
    assert_same_posterior(freeze(expected), expected, points(4))
    assert (actual.posterior(X).variance < frozen.posterior(X).variance).all()


def test_fantasies_match_botorch_and_a_list_can_be_conditioned():
    model, X = build(), points(2, seed=8)
    ours, theirs = (
        source.fantasize(X, IIDNormalSampler(torch.Size([3]), seed=0))
        for source in (freeze(model), model)
    )
    assert_same_posterior(ours, theirs, points(5, 1, 2))
    pair = ModelListGP(build(None, n=9), build(1.5))
    pair.posterior(X)
    Y, each = rand(2, 2), [X, X + 1]
    ours = freeze(pair).condition_on_observations(each, Y)
    theirs = ModelListGP(
        *(pair.models[j].condition_on_observations(each[j], Y[:, [j]]) for j in range(2))
    )
    assert_same_posterior(ours, theirs, points(3))
    with pytest.raises(UnsupportedError, match="no gradient"):
        freeze(model).condition_on_observations(X.requires_grad_(), rand(2, 1))


def stock_criterion(name, model, X, Y):
    sampler = SobolQMCNormalSampler(torch.Size([32]), seed=0)
    if name == "LogEI":
        return LogExpectedImprovement(model, Y.max())
    if name == "qLogEI":
        return qLogExpectedImprovement(model, Y.max(), sampler=sampler)
    if name == "qLogNEI":
        return qLogNoisyExpectedImprovement(model, X, sampler=sampler, prune_baseline=False)
    cells = FastNondominatedPartitioning(Y.amin(0), Y)
    return qLogExpectedHypervolumeImprovement(model, Y.amin(0), cells, sampler=sampler)


@pytest.mark.parametrize("name", ["LogEI", "qLogEI", "qLogNEI", "qLogEHVI"])
def test_botorch_criteria_run_unchanged(name, monkeypatch):
    # qLogEHVI would spend a minute compiling a kernel that has nothing to do with the model.
    monkeypatch.setattr(
        "botorch.acquisition.multi_objective.logei._load_attempted", True, raising=False
    )
    X, Y = data(m=2 if name == "qLogEHVI" else 1)
    model, q = gp(X, Y), 1 if name == "LogEI" else 2
    ours, theirs = (stock_criterion(name, source, X, Y) for source in (freeze(model), model))
    candidates = rand(6, q, 2, seed=3)
    assert_close(value_and_grad(ours, candidates), value_and_grad(theirs, candidates), 1e-7)
    best, _ = optimize_acqf(ours, unit_box(2), q, 2, 16, options={"sample_around_best": True})
    assert best.shape == (q, 2)


def test_tiny_noise_and_near_duplicates_agree_with_exact_arithmetic():
    X = tensor([[0.1], [0.1 + 1e-9], [0.1], [0.4], [0.4 + 1e-6], [0.9]])
    model = gp(X, torch.sin(5 * X), outcome_transform=None)
    model.likelihood.noise_covar.raw_noise.data.fill_(1e-8)
    test = torch.cat([X, rand(4, 1)])
    frozen = freeze(model)
    posterior = frozen.posterior(test)
    with mp.workdps(50):
        k = lambda a, b: mp.exp(-(((mp.mpf(a) - b) / 0.25) ** 2) / 2)  # noqa: E731
        xs = X.flatten().tolist()
        inverse = (mp.matrix([[k(a, b) for a in xs] for b in xs]) + 1e-8 * mp.eye(6)) ** -1
        rows = [mp.matrix([[k(a, b) for a in xs]]) for b in test.flatten().tolist()]
        mean = [[float((r * inverse * mp.matrix(torch.sin(5 * X).tolist()))[0])] for r in rows]
        variance = [[float(1 - (r * inverse * r.T)[0])] for r in rows]
    assert_close(posterior.mean, tensor(mean), 1e-8)
    assert_close(posterior.variance, tensor(variance), 1e-6, atol=0)
    samples, grad = value_and_grad(lambda X: frozen.posterior(X).rsample(torch.Size([8])), test)
    assert grad.isfinite().all()
    assert (samples[:, :6] - torch.sin(5 * X)).abs().max() < 1e-3


def test_float32_stays_float32_and_close():
    model = build(m=2)
    posterior = freeze(copy.deepcopy(model).float()).posterior(points(5).float())
    expected = model.posterior(points(5))
    assert_close(posterior.mean, expected.mean.float(), 1e-4)
    assert_close(posterior.variance, expected.variance.float(), 1e-4)


def test_a_snapshot_does_not_follow_the_model_and_survives_a_state_dict():
    model, X = build(), points(3)
    frozen, expected = freeze(model), model.posterior(X).mean.detach()
    for tensor_ in (*model.parameters(), *model.buffers(), model.train_targets):
        tensor_.data.mul_(2) if tensor_.is_floating_point() else None
    assert_close(frozen.posterior(X).mean, expected)
    other = freeze(build(fixed=True))
    other.load_state_dict(frozen.state_dict())
    assert_close(other.posterior(X).mean, expected)


def test_other_models_and_wrong_inputs_are_refused():
    with pytest.raises(UnsupportedError, match="SaasFullyBayesian"):
        freeze(fully_bayesian(*data()))
    with pytest.raises(ValueError, match="batch x q x 3"):
        freeze(build()).posterior(rand(4, 1))


@pytest.mark.parametrize(
    "parts",
    [
        lambda: {"covar_module": RBFKernel(active_dims=[1, 1])},
        lambda: {"covar_module": ScaleKernel(MaternKernel(ard_num_dims=3, active_dims=[1, 0, 1]))},
        lambda: {"covar_module": RBFKernel(batch_shape=torch.Size([3]))},
        lambda: {"covar_module": ScaleKernel(RBFKernel(), batch_shape=torch.Size([3]))},
    ],
)
def test_repeated_columns_and_batched_hyperparameters_match(parts):
    model = SingleTaskGP(*data(), **parts())
    for i, parameter in enumerate(model.parameters()):
        parameter.data = 0.1 + rand(*parameter.shape, seed=i)
    assert_same_posterior(freeze(model), model, rand(4, 2, seed=1))


@pytest.mark.parametrize("transformed", [True, False])
@pytest.mark.parametrize("m", [1, 2])
def test_the_proximal_wrapper_sees_the_same_last_point(transformed, m):
    model, X = build(m=m).eval(), points(1, seed=8)
    model.posterior(X)
    summed = ScalarizedPosteriorTransform(torch.ones(m).double())

    def values(source):
        inner = PosteriorStandardDeviation(source, summed)
        return ProximalAcquisitionFunction(inner, tensor([3, 4, 5]), transformed)(points(6, 1))

    assert_close(values(freeze(model).train().eval()), values(model))
    told = [source.condition_on_observations(X, rand(1, m)) for source in (freeze(model), model)]
    assert_close(values(told[0]), values(told[1]))
    assert_close(get_X_baseline(PosteriorMean(told[0], summed))[-1:], X)


def categorical():
    X, Y = data(15, 3)
    bounds = tensor([[0, 0, 0], [8, 8, 2]])
    return fit_gp((X * bounds[1]).round(), Y, bounds, categories=[2])


@pytest.mark.parametrize(
    "make",
    [
        lambda: build(None),
        lambda: build(1.5, m=2, fixed=True),
        mixed_list,
        categorical,
        lambda: freeze(build()).condition_on_observations(points(2, seed=8), 9 * rand(3, 2, 1)),
    ],
)
def test_sample_paths_have_the_moments_of_the_posterior(make):
    frozen, X = freeze(make()), points(6).abs().round()
    paths = [get_matheron_path_model(frozen, torch.Size([500])) for _ in range(8)]
    samples, posterior = torch.cat([path(X) for path in paths]), frozen.posterior(X)
    sigma = posterior.variance.sqrt()
    assert ((samples.mean(0) - posterior.mean) / sigma).abs().max() < 0.08
    assert_close(samples.std(0), sigma, rtol=0.12, atol=0)


@pytest.mark.parametrize("m", [1, 2])
def test_thompson_sampling_and_optimal_samples_take_a_frozen_model(m):
    model = gp(*data(60, m=m), lengthscale=0.4, noise=1e-4)
    first = {"posterior_transform": ScalarizedPosteriorTransform(torch.eye(m).double()[0])}
    optima = [
        get_optimal_samples(source, unit_box(2), 2, 64, 2, **first)
        for source in (freeze(model), model)
    ]
    assert_close(optima[0], optima[1], 0.2)
    best, _ = optimize_acqf(PathwiseThompsonSampling(freeze(model), **first), unit_box(2), 2, 2, 64)
    assert_close(best, optima[1][0], 0.1)


@pytest.mark.parametrize("make", [build, mixed_list])
def test_hundreds_of_points_jointly_match_and_take_few_factorisations(make, monkeypatch):
    model, X, weights = make(), points(400), rand(400, 400)
    frozen = freeze(model)

    def covariance(source):
        return lambda X: source.posterior(X).mvn.covariance_matrix[-400:, -400:] * weights

    assert_close(value_and_grad(covariance(frozen), X), value_and_grad(covariance(model), X), 1e-7)
    factorise, calls = torch.linalg.cholesky_ex, []
    monkeypatch.setattr(
        torch.linalg, "cholesky_ex", lambda *a, **k: calls.append(0) or factorise(*a, **k)
    )
    posterior = frozen.posterior(X)
    assert_close(posterior.root @ posterior.root.mT, posterior.joint[1], 1e-8)
    assert len(calls) == 1
    _, gradient = value_and_grad(lambda X: frozen.posterior(X).rsample(), X)
    assert gradient.isfinite().all()


def test_a_large_matrix_gets_more_jitter_only_where_it_needs_it():
    matrices = torch.ones(2, 100, 100, dtype=torch.float64)
    matrices[1] -= 1e-9 * torch.eye(100, dtype=torch.float64)
    factors = cholesky(matrices, torch.ones(1, 1, dtype=torch.float64))
    errors = (factors @ factors.mT - matrices).abs().amax((1, 2))
    assert errors[0] < 1e-11 and errors[1] < 1e-6


@pytest.mark.parametrize("replaced", ["scale", "base"])
def test_a_kernel_with_its_own_forward_is_not_read_by_its_class(replaced):
    model = SingleTaskGP(*data(), covar_module=ScaleKernel(RBFKernel()))
    kernel = model.covar_module if replaced == "scale" else model.covar_module.base_kernel
    kernel.forward = MaternKernel(nu=0.5).double().forward
    points = rand(4, 2, seed=3)
    expected = model.posterior(points)
    posterior = freeze(model).posterior(points)
    assert_close(posterior.mean, expected.mean)
    assert_close(posterior.variance, expected.variance)

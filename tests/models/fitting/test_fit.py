import copy

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.test_functions import Hartmann, Levy, Rosenbrock
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_ext.models import BootstrapGP, fit_gp, freeze
from botorch_ext.models.fitting.estimator import MAPEstimator
from tests.helpers import assert_close, data, rand, tensor, unit_box

KERNELS = ["matern52", "matern32", "matern12", "rbf"]


def log_posterior(model):
    mll = ExactMarginalLogLikelihood(model.likelihood, model).train()
    return mll(model(*model.train_inputs), model.train_targets).sum().item()


@pytest.mark.parametrize(
    "options", [*({"kernel": k} for k in KERNELS), {"Yvar": torch.full((25, 2), 0.01).double()}]
)
def test_botorch_finds_no_better_optimum_of_the_same_model(options):
    X, Y = data(25, m=2)
    model = fit_gp(X, Y + 0.1 * rand(25, 2, seed=4), unit_box(2), **options)
    assert type(model) is SingleTaskGP and not model.training
    polished = copy.deepcopy(model)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(polished.likelihood, polished))
    assert log_posterior(model) >= log_posterior(polished) - 1e-4


def test_predictions_are_no_worse_than_those_of_botorchs_default():
    ratios = []
    for seed, f in enumerate([Hartmann(6), Rosenbrock(6), Levy(6)] * 2):
        X, unseen = (torch.lerp(*f.bounds, rand(n, 6, seed=seed + n)) for n in (80, 500))
        stock = SingleTaskGP(X, f(X)[:, None], input_transform=Normalize(6, bounds=f.bounds))
        fit_gpytorch_mll(ExactMarginalLogLikelihood(stock.likelihood, stock))
        models = fit_gp(X, f(X)[:, None], f.bounds), stock
        ours, theirs = ((model.posterior(unseen).mean[:, 0] - f(unseen)).norm() for model in models)
        ratios.append(ours / theirs)
    assert torch.stack(ratios).mean() <= 1


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_a_deterministic_function_is_all_but_interpolated_in_any_units(unit):
    X, Y = data(40)
    model = fit_gp(10 * X, unit * Y, 10 * unit_box(2))
    assert model.likelihood.noise < 1e-5
    assert_close(model.posterior(10 * X).mean / unit, Y, 1e-3)


def test_real_noise_is_learned():
    X, Y = data(150)
    Y = Y + 0.2 * torch.randn_like(Y)
    assert (fit_gp(X, Y, unit_box(2)).likelihood.noise * Y.var()).sqrt().item() == pytest.approx(
        0.2, rel=0.2
    )


def test_a_warm_start_ends_at_the_same_optimum_and_the_snapshot_is_the_model():
    (X, Y), points = data(30), rand(5, 2, seed=7)
    cold, estimator = fit_gp(X, Y, unit_box(2)), MAPEstimator(X, Y, unit_box(2))
    warm = fit_gp(X, Y, unit_box(2), warm_start=freeze(fit_gp(X[:20], Y[:20], unit_box(2))))
    assert_close(
        estimator.frozen(estimator.fit()[0]).posterior(points).mean,
        cold.posterior(points).mean,
        1e-6,
    )
    assert log_posterior(warm) == pytest.approx(log_posterior(cold), abs=1e-3)


def test_categories_have_no_order():
    X, Y = data(30)
    X[:, 1], bounds = (4 * X[:, 1]).floor(), tensor([[0, 0], [1, 3]])
    shuffled = torch.stack([X[:, 0], tensor([2, 0, 3, 1])[X[:, 1].long()]], 1)
    first, second = (
        fit_gp(Z[:25], Y[:25], bounds, categories=[1]).posterior(Z[25:]).mean for Z in (X, shuffled)
    )
    assert_close(first, second, 1e-5)
    model = fit_gp(X, Y, bounds, categories=[1])
    polished = copy.deepcopy(model)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(polished.likelihood, polished))
    assert log_posterior(model) >= log_posterior(polished) - 1e-4


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("rows", [[0], [0, 0, 1, 1, 2], list(range(12))])
def test_awkward_data_fit_inside_no_grad(dtype, rows):
    X, Y = (t[rows].to(dtype) for t in data())
    with torch.no_grad():
        posterior = fit_gp(X, torch.cat([4000 * Y, 0 * Y + 5], 1), unit_box(2)).posterior(X)
    assert posterior.mean.dtype == dtype and posterior.variance.isfinite().all()
    assert_close(posterior.mean, torch.cat([4000 * Y, 0 * Y + 5], 1), rtol=1e-4, atol=200)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Y": torch.zeros(12)}, "unsqueeze"),
        ({"Y": torch.full((12, 1), torch.nan)}, "NaN"),
        ({"Yvar": -torch.ones(12, 1)}, "Yvar"),
        ({"kernel": "cubic"}, "kernel"),
        ({"X": rand(4001, 2), "Y": rand(4001, 1)}, "limit of 4000"),
        ({"warm_start": SingleTaskGP(*data(d=3))}, "warm_start"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        fit_gp(**dict(zip("XY", data(), strict=True)) | change, bounds=unit_box(2))


def test_the_bootstrap_variance_is_the_error_of_refitted_predictions():
    (X, Y), points = data(8), rand(6, 2, seed=7)
    model, plain = BootstrapGP(X, Y, unit_box(2), replicates=300, seed=0), fit_gp(X, Y, unit_box(2))
    with torch.no_grad():
        assert_close(model.posterior(points).mean, plain.posterior(points).mean, 1e-6)
        assert (model.posterior(points).variance > plain.posterior(points).variance).all()
        # The textbook bootstrap: draw outcomes and truths together from GPyTorch's prior.
        draws = plain.forward(torch.cat([X, points])).sample(torch.Size([1500])).T
        draws = plain.outcome_transform.means + plain.outcome_transform.stdvs * draws
        refits = freeze(fit_gp(X, draws[:8], unit_box(2))).posterior(points).mean
    assert_close(
        model.posterior(points).variance[:, 0],
        (refits - draws[8:]).square().mean(1),
        rtol=0.25,
        atol=0,
    )
    assert LogExpectedImprovement(model, Y.max())(points[:, None]).isfinite().all()

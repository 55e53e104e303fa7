"""`accel.fit_gpytorch_mll` against BoTorch's."""

import copy
import pickle

import botorch.fit
import gpytorch
import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.models import KroneckerMultiTaskGP, SingleTaskGP, SingleTaskVariationalGP
from botorch.optim.fit import fit_gpytorch_mll_scipy, fit_gpytorch_mll_torch
from gpytorch import kernels, mlls, priors

from botorch_ext import accel
from tests.accel.fitting.models import FUSED, MODELS, Y2, X, Y, built, log_posterior, matern, mll_of
from tests.helpers import assert_close, rand

pytestmark = pytest.mark.filterwarnings("error:A fast route")


def fitted(mll, **arguments):
    """The row of the report."""
    with accel.profile() as report:
        assert accel.fit_gpytorch_mll(mll, **arguments) is mll
    (row,) = report.rows
    assert row.calls == 1
    return row


@pytest.mark.parametrize("name", MODELS)
def test_the_fit_is_as_good_as_botorchs_and_leaves_the_model_as_that_would(name):
    ours = built(name)
    theirs = built(name)
    raws = list(ours.parameters())
    frozen = {raw: raw.clone() for raw in raws if not raw.requires_grad}
    assert fitted(ours).route == ("fused" if name in FUSED else "autograd")
    botorch.fit.fit_gpytorch_mll(theirs)

    assert not any(module.training for module in ours.modules())
    assert list(map(id, ours.parameters())) == list(map(id, raws))
    assert all(raw.equal(value) for raw, value in frozen.items())
    for _, raw, constraint in ours.named_parameters_and_constraints():
        assert raw.isfinite().all() and not raw.is_inference()
        assert constraint is None or constraint.check_raw(raw)
    assert [(k, v.shape, v.dtype) for k, v in ours.state_dict().items()] == [
        (k, v.shape, v.dtype) for k, v in theirs.state_dict().items()
    ]
    assert log_posterior(ours) > log_posterior(theirs) - 0.01


@pytest.mark.parametrize("name", ["default", "two outputs", "fixed noise", "warped", "own kernel"])
def test_the_posterior_is_botorchs(name):
    ours = accel.fit_gpytorch_mll(built(name)).model.posterior(rand(20, 3))
    theirs = botorch.fit.fit_gpytorch_mll(built(name)).model.posterior(rand(20, 3))
    assert_close((ours.mean, ours.variance.sqrt()), (theirs.mean, theirs.variance.sqrt()), 0.01)


@pytest.mark.parametrize("name", ["default", "two outputs", "linear mean", "tasks"])
def test_leaving_one_out_is_fitted_as_well_as_by_botorch(name):
    models = built(name).model, built(name).model
    ours, theirs = (mlls.LeaveOneOutPseudoLikelihood(gp.likelihood, gp) for gp in models)
    assert fitted(ours).route == "autograd"
    botorch.fit.fit_gpytorch_mll(theirs)
    assert log_posterior(ours) > log_posterior(theirs) - 0.01


@pytest.mark.parametrize(
    "arguments", [{"inputs": X}, {"pick_best_of_all_attempts": False}, {"warning_handler": bool}]
)
def test_a_keyword_that_changes_nothing_keeps_the_fast_route(arguments):
    assert fitted(built("default"), **arguments).route == "fused"


def test_more_points_than_are_searched_from_several_starts_at_once():
    points = rand(150, 3)
    outcomes = (6 * points).sin().prod(1, keepdim=True) + 0.1 * rand(150, 1, seed=1)
    ours, theirs = (mll_of(SingleTaskGP(points, outcomes)) for _ in range(2))
    assert fitted(ours).route == "fused"
    assert log_posterior(ours) > log_posterior(botorch.fit.fit_gpytorch_mll(theirs)) - 0.01


def test_a_fit_repeats_draws_no_random_numbers_and_is_pickled_without_us():
    first = built("default")
    second = built("default")
    state = torch.get_rng_state()
    fitted(first), fitted(second)
    assert state.equal(torch.get_rng_state())
    assert_close(first.state_dict(), second.state_dict(), 0)
    assert b"botorch_ext" not in pickle.dumps(first)


@pytest.mark.parametrize("name", ["default", "own kernel"])
def test_a_second_fit_stays_at_the_maximum(name):
    mll = built(name)
    once = log_posterior(accel.fit_gpytorch_mll(mll))
    assert log_posterior(accel.fit_gpytorch_mll(mll.eval())) == pytest.approx(once, abs=1e-3)


def test_a_uniform_prior_bounds_the_search():
    kernel = matern(lengthscale_prior=priors.UniformPrior(0.5, 0.8))
    assert fitted(mll_of(SingleTaskGP(X, Y, covar_module=kernel))).route == "fused"
    assert float(kernel.base_kernel.lengthscale.detach().max()) == pytest.approx(0.8, abs=1e-4)


@pytest.mark.parametrize("Y", [Y[:1], 0 * Y[:5]], ids=["one point", "constant"])
def test_data_that_say_next_to_nothing(Y):
    ours, theirs = (mll_of(SingleTaskGP(X[: len(Y)], Y)) for _ in range(2))
    assert fitted(ours).route == "fused"
    assert log_posterior(ours) > log_posterior(botorch.fit.fit_gpytorch_mll(theirs)) - 0.01


@pytest.mark.parametrize(
    "arguments",
    [
        {"max_attempts": 50, "options": {}},
        {
            "optimizer": fit_gpytorch_mll_scipy,
            "optimizer_kwargs": {"options": {"maxiter": 500, "gtol": 1e-5, "ftol": 2.2e-9}},
        },
    ],
)
def test_arguments_that_ask_for_an_ordinary_fit_keep_the_speed(arguments):
    assert fitted(built("default"), **arguments).route == "fused"


class Tempered(mlls.ExactMarginalLogLikelihood):
    def forward(self, *args):
        return super().forward(*args) - self.model.covar_module.lengthscale.sum()


class Doubled(SingleTaskGP):
    """Its mean looks like the constant alone."""

    def forward(self, X):
        prior = super().forward(X)
        is_far = self.covar_module.lengthscale.max().detach() > 0.6
        return type(prior)(prior.mean, prior.lazy_covariance_matrix * 2) if is_far else prior


def with_mll(kind):
    model = SingleTaskGP(X, Y)
    return kind(model.likelihood, model)


def variational():
    model = SingleTaskVariationalGP(X[:5], Y[:5])
    return mlls.VariationalELBO(model.likelihood, model.model, 5)


def hooked():
    mll = built("default")
    mll.model.covar_module.raw_lengthscale.register_hook(lambda gradient: 0 * gradient)
    return mll


SHORT = {"optimizer_kwargs": {"options": {"maxiter": 3}}}
LEFT = {
    "Tempered": (lambda: with_mll(Tempered), {}),
    "VariationalELBO": (variational, {}),
    "correlated": (
        lambda: mll_of(KroneckerMultiTaskGP(X[:4], Y2[:4], rank=1)),
        {"max_attempts": 1},
    ),
    "RFFKernel": (lambda: mll_of(SingleTaskGP(X, Y, covar_module=kernels.RFFKernel(4, 3))), {}),
    "hooks": (hooked, {}),
    "another value": (lambda: mll_of(Doubled(X, Y)), {}),
    "maxiter": (lambda: built("default"), SHORT),
    "`ftol` to 0.1": (lambda: built("default"), {"optimizer_kwargs": {"options": {"ftol": 0.1}}}),
    "timeout_sec": (lambda: built("default"), {"optimizer_kwargs": {"timeout_sec": 1e3}}),
    "pick_best": (lambda: built("default"), {"pick_best_of_all_attempts": True, "max_attempts": 2}),
    "`optimizer`": (
        lambda: built("default"),
        {"optimizer": fit_gpytorch_mll_torch, "optimizer_kwargs": {"step_limit": 3}},
    ),
}


@pytest.mark.parametrize("reason", LEFT)
def test_what_is_not_understood_gets_exactly_botorchs_result(reason):
    build, arguments = LEFT[reason]
    torch.manual_seed(0)
    ours = build()
    row = fitted(ours, **arguments)
    assert row.route == "BoTorch" and reason in row.reasons[0]
    torch.manual_seed(0)
    theirs = botorch.fit.fit_gpytorch_mll(build(), **arguments)
    assert_close(ours.state_dict(), theirs.state_dict(), 0)


def test_a_models_own_fit_is_called():
    mll = built("default")
    mll.model.custom_fit = lambda mll, **arguments: mll
    assert "of its own" in fitted(mll).reasons[0] and mll.training


def test_an_approximate_likelihood_is_left_to_botorch(monkeypatch):
    monkeypatch.setattr(botorch.fit, "_fit_fallback", lambda mll, **arguments: mll)
    with gpytorch.settings.fast_computations(), gpytorch.settings.max_cholesky_size(10):
        assert "approximate" in fitted(built("default")).reasons[0]


@pytest.mark.filterwarnings("default:A fast route")
def test_after_a_fault_of_ours_botorch_starts_from_the_users_parameters(monkeypatch):
    monkeypatch.setattr("botorch_ext.accel.fitting.fit._confirm", lambda *arguments: 1 / 0)
    ours = built("own kernel")
    with pytest.warns(RuntimeWarning, match="ZeroDivisionError") as caught:
        assert fitted(ours).route == "BoTorch"
    assert len(caught) == 1
    assert_close(
        ours.state_dict(), botorch.fit.fit_gpytorch_mll(built("own kernel")).state_dict(), 0
    )


def test_the_users_own_error_is_botorchs():
    with pytest.raises(RuntimeError, match="size of tensor"):
        accel.fit_gpytorch_mll(mll_of(SingleTaskGP(X, Y, covar_module=matern(ard_num_dims=2))))


def test_an_interrupted_fit_leaves_the_parameters_as_they_were(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr("botorch_ext.accel.fitting.fit._confirm", interrupt)
    mll = built("own kernel")
    with pytest.raises(KeyboardInterrupt):
        accel.fit_gpytorch_mll(mll)
    assert_close(mll.state_dict(), built("own kernel").state_dict(), 0)


@pytest.mark.parametrize("name", ["two outputs", "fixed noise", "half-Cauchy prior", "own kernel"])
def test_the_fit_runs_on_the_device(name, device):
    there = copy.deepcopy(built(name)).to(device)
    assert fitted(there).route != "BoTorch"
    assert all(raw.device == device for raw in there.parameters())
    here = accel.fit_gpytorch_mll(built(name))
    assert log_posterior(there) == pytest.approx(log_posterior(here), abs=1e-3)


@pytest.mark.parametrize(("n", "is_sum"), [(60, False), (150, False), (150, True)])
def test_the_model_of_an_exact_bowl_can_be_sampled_and_predicts_well(n, is_sum):
    def bowl(X):
        return -(4 * X - 2.3).square().sum(-1, keepdim=True)

    points = rand(n, 3, seed=0)
    kernel = kernels.ScaleKernel(kernels.RBFKernel(ard_num_dims=3))
    if is_sum:
        kernel += kernels.ScaleKernel(kernels.LinearKernel())
    outcomes = bowl(points)
    noise = torch.full_like(outcomes, 1.2e-6 * outcomes.var())
    model = SingleTaskGP(points, outcomes, noise, covar_module=kernel)
    assert fitted(mll_of(model)).route != "BoTorch"

    others = rand(64, 1, 3, seed=1).requires_grad_()
    values = qLogNoisyExpectedImprovement(model, points)(others)
    assert values.isfinite().all() and torch.autograd.grad(values.sum(), others)[0].isfinite().all()
    assert (model.posterior(others).mean - bowl(others)).abs().max() < 0.01

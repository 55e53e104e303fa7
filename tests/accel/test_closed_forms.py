"""Each closed form against the acquisition function of BoTorch's that it was read from."""

import mpmath
import numpy as np
import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective
from torch.testing import assert_close

from botorch_ext.accel.drop_in.routes import find_route
from botorch_ext.numerics.improvement.given_a_draw import log_interval_probability
from botorch_ext.optim import explain
from botorch_ext.optim.search.greedy_batch import Gains
from tests.accel.drop_in.cases import ANALYTIC, BATCH, BOUNDS, first, gp, qei, qnei
from tests.helpers import rand, tensor, value_and_grad

POINTS = rand(40, 1, 2, seed=7)


def closed_form_of(acqf):
    route = find_route(acqf, POINTS[:, 0])
    assert not route.reasons
    return route.closed_form


@pytest.mark.parametrize("name", ANALYTIC)
def test_an_analytic_criterion_has_botorchs_values_and_gradients(name):
    acqf = ANALYTIC[name]()
    ours = closed_form_of(acqf).acqf

    def comparable(X):
        return ours(X).exp() if ours._log and not acqf._log else ours(X)

    expected = value_and_grad(acqf, POINTS)
    assert_close(value_and_grad(comparable, POINTS), expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", BATCH)
def test_a_gain_is_what_a_point_adds_to_botorchs_criterion(name):
    acqf = BATCH[name](4096)
    chosen = tensor([[0.3, 0.35]])

    @torch.no_grad()
    def value(X):
        return acqf(X).exp() if acqf._log else acqf(X)

    together = torch.cat([chosen.expand(len(POINTS), 1, 2), POINTS], 1)
    expected = value(together) - value(chosen.unsqueeze(0))
    gains = Gains(closed_form_of(acqf).acqf, 2, 1024, np.random.default_rng(0), chosen)
    gains.given(None)
    actual = gains.given(chosen)(POINTS).exp()
    assert expected.max() > 0.01
    assert_close(actual, expected, rtol=0.05, atol=0.03 * float(expected.max()))


@pytest.mark.parametrize("name", BATCH)
def test_a_gain_has_the_gradient_of_its_values(name):
    gains = Gains(closed_form_of(BATCH[name](16)).acqf, 2, 8, np.random.default_rng(0), POINTS[0])
    gain = gains.given(POINTS[0])
    X = POINTS[1:6].clone().requires_grad_()
    assert torch.autograd.gradcheck(gain, X, rtol=1e-4, atol=1e-4)
    value, gradient = gain.fused_objective()(X.detach())
    assert_close((value.flatten(), gradient), value_and_grad(gain, X.detach()))


@pytest.mark.parametrize("mean", [-300.0, -8.0, -1.0, -0.4, 0.0, 5.0, 300.0])
@pytest.mark.parametrize("width", [0.001, 1.0, 50.0])
def test_the_probability_of_an_interval_is_exact_in_both_tails(mean, width):
    with mpmath.workdps(60):
        ends = [mpmath.mpf(-width) - mean, -mpmath.mpf(mean)]
        if sum(ends) > 0:
            ends = [-ends[1], -ends[0]]
        expected = float(mpmath.log(mpmath.ncdf(ends[1]) - mpmath.ncdf(ends[0])))
    actual = log_interval_probability(tensor(mean), tensor(1.0), tensor(width))[0]
    assert float(actual) == pytest.approx(expected, rel=1e-9, abs=1e-12)


MISLEADING = {
    "a clamp that only the tail reaches": lambda Y, X=None: Y[..., 0].clamp_max(4.0),
    "a kink": lambda Y, X=None: Y[..., 0] + 1e-6 * Y[..., 1].abs(),
    "a product": lambda Y, X=None: Y[..., 0] * Y[..., 1],
    "a use of X": lambda Y, X=None: Y[..., 0] - 1e-6 * X[..., 1],
    "a mixing of the batch": lambda Y, X=None: Y[..., 0] - Y[..., 0].mean(-1, keepdim=True) / 9,
    "a mixing of the draws": lambda Y, X=None: Y[..., 0] - Y[..., 0].mean(0) / 9,
    "noise": lambda Y, X=None: Y[..., 0] + 1e-6 * torch.rand_like(Y[..., 0]),
    "NaN": lambda Y, X=None: Y[..., 0].sqrt() ** 2,
}


@pytest.mark.parametrize("name", MISLEADING)
def test_an_objective_that_is_not_affine_takes_the_next_route(name):
    account = explain(qei(16, 2, objective=GenericMCObjective(MISLEADING[name])), BOUNDS)
    assert account.route == "frozen"
    assert "the objective is not affine" in str(account)


def cost_in_one_spot(X):
    return 5.0 * (X[..., 1] == 0.123)


def only_after_a_surprise(Y, X=None):
    return Y[..., 0] - X[..., 0] if Y.max() > 1e6 else Y[..., 0]


def scripted(Y, X=None):
    return Y[..., 0] - torch.jit.script(cost_in_one_spot)(X)


RARE_USES_OF_X = {
    "in torch": lambda Y, X=None: Y[..., 0] - cost_in_one_spot(X),
    "in NumPy": lambda Y, X=None: Y[..., 0] - torch.as_tensor(cost_in_one_spot(X.numpy())),
    "in a copy": lambda Y, X=None: Y[..., 0] - cost_in_one_spot(X.detach().clone()),
    "in TorchScript": scripted,
    "in a branch": only_after_a_surprise,
}


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
@pytest.mark.parametrize("name", RARE_USES_OF_X)
def test_a_use_of_x_that_no_trial_point_shows_has_no_closed_form(name):
    account = explain(qei(16, objective=GenericMCObjective(RARE_USES_OF_X[name])), BOUNDS)
    assert account.route == "frozen"
    assert "on X" in str(account)


def test_an_objective_may_ask_for_the_layout_of_x():
    def weighted(Y, X=None):
        return Y @ torch.ones(X.shape[-1], dtype=X.dtype, device=X.device)

    assert (
        explain(qei(16, 2, objective=GenericMCObjective(weighted)), BOUNDS).route == "closed form"
    )


class Doubled(qLogExpectedImprovement):
    def _sample_forward(self, obj):
        return 2 * super()._sample_forward(obj)


class Renamed(qLogExpectedImprovement):
    def helper(self):
        return 0


def hooked():
    acqf = qei(16)
    acqf.register_forward_hook(lambda module, inputs, value: -value)
    return acqf


def patched():
    acqf = qei(16)
    acqf._sample_forward = torch.neg
    return acqf


def constrained(*constraints, **options):
    return qnei(
        16, 2, objective=GenericMCObjective(first), constraints=list(constraints), **options
    )


@pytest.mark.parametrize(
    ("make", "route", "why"),
    [
        (lambda: Renamed(gp(1), 1.0), "closed form", "exact gain"),
        (lambda: Doubled(gp(1), 1.0), "frozen", "Doubled"),
        (hooked, "BoTorch", "hooks"),
        (patched, "frozen", "qLogExpectedImprovement"),
        (lambda: constrained(lambda Y: Y.sum(-1)), "frozen", "share an output"),
        (
            lambda: constrained(lambda Y: Y[..., 1].square() - 1),
            "frozen",
            "constraint is not affine",
        ),
        (lambda: constrained(lambda Y: Y[..., 1], eta=0.5), "frozen", "`eta`"),
        (lambda: qei(16, best_f=tensor([1, 2])), "frozen", "`best_f`"),
    ],
)
def test_the_route_and_its_reason(make, route, why):
    account = explain(make(), BOUNDS)
    assert account.route == route
    assert why in str(account)

"""Objectives, constraints and baselines in the batch criteria, against plain Monte Carlo."""

import copy
import pickle
import warnings

import pytest
import torch
from botorch.acquisition.multi_objective.objective import IdentityMCMultiOutputObjective
from botorch.acquisition.objective import (
    GenericMCObjective,
    LinearMCObjective,
    ScalarizedPosteriorTransform,
)
from botorch.models import SingleTaskGP
from gpytorch.kernels import PolynomialKernel
from torch.testing import assert_close

from botorch_ext import acquisition as A
from botorch_ext import optim
from tests.accel.drop_in.cases import BOUNDS, X, first, gp, qnei, sampler
from tests.helpers import rand, tensor

FIRST = GenericMCObjective(first)
LIMITS = {
    "none": [],
    "one": [lambda Y: 0.2 - Y[..., 1]],
    "interval": [lambda Y: Y[..., 2] - 0.4, lambda Y: -Y[..., 2] - 0.3, lambda Y: Y[..., 1] - 1],
}
BATCHES = rand(6, 3, 2, seed=11)
LARGE = sampler(2**17)


def draws_of(batch, constraints):
    """The outputs at the baseline and then the batch, and whether they are feasible."""
    # The first dimensions of a Sobol sequence are its best.
    samples = LARGE(gp(3).posterior(torch.cat([batch, X]))).roll(-len(batch), 1)
    is_feasible = torch.ones_like(samples[..., 0], dtype=torch.bool)
    for constraint in constraints:
        is_feasible &= constraint(samples) <= 0
    return samples, is_feasible


@pytest.mark.parametrize("limits", LIMITS)
@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("is_affine", [True, False])
def test_q_gei_is_the_moment_of_the_best_feasible_improvement(limits, noisy, sign, is_affine):
    objective = FIRST if is_affine else GenericMCObjective(lambda Y, X=None: Y[..., 0].sinh())
    bar = {"X_baseline": X} if noisy else {"best_f": 0.3 * sign}
    acqf = A.qLogGeneralizedExpectedImprovement(
        gp(3),
        g=2,
        maximize=sign > 0,
        sampler=sampler(2048 if is_affine else 2**16),
        eta=1e-2 if is_affine else 1e-4,
        objective=objective,
        constraints=LIMITS[limits],
        **bar,
    )
    assert acqf.has_closed_gain == is_affine
    expected = []
    for batch in BATCHES:
        samples, is_feasible = draws_of(batch, LIMITS[limits])
        values = (sign * objective(samples)).masked_fill(~is_feasible, -torch.inf)
        to_beat = 0.3
        if noisy:
            to_beat = values[:, : len(X)].amax(1).clamp_min(sign * acqf.infeasible_f)
        expected.append((values[:, len(X) :].amax(1) - to_beat).clamp_min(0).square().mean())
    expected = torch.stack(expected)
    assert_close(acqf(BATCHES).exp(), expected, rtol=0.05, atol=0.01 * float(expected.max()))


def test_noisy_q_ei_is_botorchs():
    ours = A.qLogGeneralizedExpectedImprovement(gp(1), g=1, X_baseline=X, sampler=sampler(1024))
    assert_close(ours(BATCHES).exp(), qnei(2**14)(BATCHES).exp(), rtol=0.03, atol=1e-3)


@pytest.mark.parametrize("best_f", [1.0, 40.0])
def test_one_point_is_exact_in_the_tail_with_an_objective_and_a_constraint(best_f):
    weights = tensor([1, 0, -0.5])
    points = BATCHES[:, :1]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        acqf = A.qLogMGFI(
            gp(3),
            best_f,
            20.0,
            objective=LinearMCObjective(weights),
            constraints=[lambda Y: Y[..., 1] + 15],
        )
        actual = acqf(points)
    transform = ScalarizedPosteriorTransform(weights)
    alone = A.LogMGFI(gp(3), best_f, 20.0, posterior_transform=transform)(points)
    posterior = gp(3).posterior(points)
    slack = (-15 - posterior.mean[:, 0, 1]) / posterior.variance[:, 0, 1].sqrt()
    assert_close(actual, alone + torch.special.log_ndtr(slack), rtol=1e-7, atol=0)


def test_a_repeated_point_adds_nothing_and_the_gradient_is_that_of_the_values():
    acqf = A.qLogMGFI(gp(3), t=1.0, X_baseline=X, objective=FIRST, constraints=LIMITS["one"])
    once = acqf(BATCHES[:, :1]).exp()
    twice = acqf(BATCHES[:, [0, 0]]).exp()
    assert_close(twice, once, rtol=0.1, atol=0.02 * float(once.max()))
    assert torch.autograd.gradcheck(acqf, BATCHES[:2].clone().requires_grad_(), rtol=1e-3)


def test_an_objective_that_uses_x_only_far_from_the_data_is_sampled():
    def objective(Y, X):
        return Y[..., 0] + 5 * (X[..., 0] > 1.5)

    acqf = A.qLogGeneralizedExpectedImprovement(
        gp(1), 1.0, 1, objective=GenericMCObjective(objective)
    )
    assert not acqf.has_closed_gain
    far = tensor([[[2.0, 0.5]]])
    assert_close(acqf(far).exp(), gp(1).posterior(far).mean.view(1) + 4, rtol=0.02, atol=0)
    batch, _ = optim.optimize_acqf_greedy(acqf, 2 * BOUNDS, 1, 4, 64)
    assert batch[0, 0] > 1.5


def test_an_objective_that_is_affine_only_near_the_data_is_sampled_elsewhere():
    def objective(Y, X):
        return Y[..., 0] + 5 * (Y[..., 0] > 30)

    X = rand(8, 1)
    linear = SingleTaskGP(X, X, torch.full_like(X, 1e-4), covar_module=PolynomialKernel(1))
    acqf = A.qLogGeneralizedExpectedImprovement(
        linear, 1.0, 1, objective=GenericMCObjective(objective)
    )
    assert acqf.has_closed_gain
    far = tensor([[[40.0]]])
    assert_close(acqf(far).exp(), linear.posterior(far).mean.view(1) + 4, rtol=0.02, atol=0)


def test_a_replaced_objective_is_probed_again_and_a_copy_keeps_its_values():
    acqf = A.qLogMGFI(gp(2), 1.0, 1.0, objective=LinearMCObjective(tensor([1, 0])))
    values = acqf(BATCHES)
    assert_close(pickle.loads(pickle.dumps(acqf))(BATCHES), values)
    acqf.objective = LinearMCObjective(tensor([0, 1]))
    assert acqf.outcomes.weights.tolist() == [[0, 1]]


@pytest.mark.parametrize(
    "cls", [A.qMultipliedExpectedImprovement, A.qLogMultipliedExpectedImprovement]
)
def test_noisy_q_mei_counts_the_volume_beyond_the_baselines(cls):
    constraints = [lambda Y: Y[..., 2] - 0.2]
    acqf = cls(
        gp(3),
        [-1.0, -1.0],
        X_baseline=X,
        sampler=sampler(2**13),
        objective=IdentityMCMultiOutputObjective([0, 1]),
        constraints=constraints,
    )
    expected = []
    for batch in BATCHES:
        samples, is_feasible = draws_of(batch, constraints)
        volumes = (samples[..., :2] + 1).clamp_min(0).prod(-1) * is_feasible
        expected.append((volumes.amax(1) - volumes[:, : len(X)].amax(1)).mean())
    expected = torch.stack(expected)
    actual = acqf(BATCHES).exp() if acqf._log else acqf(BATCHES)
    assert_close(actual, expected, rtol=0.05, atol=0.02 * float(expected.max()))


def test_the_greedy_optimizer_keeps_the_closed_form(monkeypatch):
    acqf = A.qLogMGFI(gp(3), t=1.0, X_baseline=X, objective=FIRST, constraints=LIMITS["one"])
    monkeypatch.delattr("botorch_ext.optim.greedy.PendingPoints")
    _, value = optim.optimize_acqf_greedy(acqf, BOUNDS, 2, 4, 64)
    assert value > acqf(rand(200, 2, 2)).max()


def test_float32_and_the_device(device):
    acqf = A.qLogMGFI(gp(3), t=1.0, X_baseline=X, objective=FIRST, constraints=LIMITS["one"])
    expected = acqf(BATCHES).exp()
    there = copy.deepcopy(acqf).to(device)(BATCHES.to(device)).exp()
    assert_close(there.cpu(), expected, rtol=1e-4, atol=1e-6)
    single = copy.deepcopy(acqf).float()(BATCHES.float()).exp()
    assert_close(single.double(), expected, rtol=0.05, atol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either `best_f` or"),
        ({"best_f": 1.0, "X_baseline": X}, "not both"),
        ({"X_baseline": X[:0]}, "n x d"),
        ({"X_baseline": X * torch.nan}, "finite"),
    ],
)
def test_a_bad_baseline_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        A.qLogMGFI(gp(1), t=1.0, **arguments)

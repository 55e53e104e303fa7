"""The batch forms of MGFI and GEI against quadrature and plain Monte Carlo."""

import math

import numpy as np
import pytest
import torch
from botorch.acquisition.objective import GenericMCObjective
from botorch.exceptions import SamplingWarning
from botorch.sampling import SobolQMCNormalSampler
from scipy import integrate, stats

from botorch_ext import acquisition as A
from botorch_ext.models import freeze
from botorch_ext.models.gaussian.conditioning import Draws
from botorch_ext.numerics.sampling import sobol_normal
from tests.helpers import assert_close, data, gp, rand, tensor, value_and_grad

X, Y = data(8)
MODEL, BEST = gp(X, Y), Y.max().item()
FORMS = [
    *[
        (A.qLogGeneralizedExpectedImprovement, A.LogGeneralizedExpectedImprovement, g)
        for g in (0, 1, 3, 30)
    ],
    *[(A.qLogMGFI, A.LogMGFI, t) for t in (0.5, 30.0)],
]


def log_utility(cls, p, improvement):
    return p * (improvement - 1) if cls is A.qLogMGFI else p * np.log(improvement)


@pytest.mark.parametrize(("cls", "single", "p"), FORMS)
@pytest.mark.parametrize("distance", [0, 40])
def test_one_point_or_the_same_point_twice_gives_the_analytic_form(cls, single, p, distance):
    points, arguments = rand(6, 1, 2, seed=1), (freeze(MODEL), BEST + distance, p)
    expected = single(*arguments)(points)
    assert_close(cls(*arguments)(points), expected, 1e-10)
    assert_close(cls(*arguments)(points.repeat(1, 2, 1)), expected, 1e-4)


@pytest.mark.parametrize(("cls", "single", "p"), FORMS)
@pytest.mark.parametrize("distance", [0, 10])
@pytest.mark.parametrize("pair", [[[0.05, 0.5], [0.09, 0.55]], [[0.1, 0.1], [0.2, 0.9]]])
def test_a_pair_matches_quadrature_however_far_out_the_mass_lies(cls, single, p, distance, pair):
    best, mvn = BEST + distance, MODEL.posterior(tensor(pair)).mvn
    mean, cov = mvn.mean.detach().numpy(), mvn.covariance_matrix.detach().numpy()
    actual = cls(MODEL, best, p)(tensor(pair)).item()

    def density(y):
        """The utility times the density of the larger of the two, relative to the estimate."""
        total = 0
        for i, j in ((0, 1), (1, 0)):
            slope = cov[i, j] / cov[i, i]
            other = stats.norm(
                mean[j] + slope * (y - mean[i]), (cov[j, j] - slope * cov[i, j]) ** 0.5
            )
            log_density = stats.norm.logpdf(y, mean[i], cov[i, i] ** 0.5) + other.logcdf(y)
            total = total + np.exp(log_density + log_utility(cls, p, y - best) - actual)
        return total

    grid = best + np.geomspace(1e-9, 60, 20001)
    assert integrate.simpson(density(grid), x=grid) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("cls", "p"), [(A.qLogGeneralizedExpectedImprovement, 2), (A.qLogMGFI, 0.5)]
)
@pytest.mark.parametrize("constrained", [False, True])
def test_a_batch_matches_plain_monte_carlo_with_and_without_constraints(cls, p, constrained):
    model, points = gp(*data(8, m=1 + constrained)), rand(3, 5, 2, seed=2)
    draws = model.posterior(points).rsample(torch.Size([200_000])).detach().numpy()
    feasible = draws[..., -1] <= 0.2 if constrained else True
    improvement = np.where(feasible, draws[..., 0] - 0.5, 0).max(-1)
    utility = np.exp(log_utility(cls, p, improvement.clip(1e-300))) * (improvement > 0)
    options = {
        "objective": GenericMCObjective(lambda samples, X=None: samples[..., 0]),
        "constraints": [lambda samples: samples[..., 1] - 0.2],
    }
    sampler = SobolQMCNormalSampler(torch.Size([4096]), seed=0)
    actual = cls(model, 0.5, p, sampler=sampler, **(options if constrained else {}))(points).exp()
    assert_close(actual, tensor(utility.mean(0)), 0.02, atol=1e-3)


@pytest.mark.parametrize(
    ("cls", "p"), [(A.qLogGeneralizedExpectedImprovement, 20), (A.qLogMGFI, 50)]
)
def test_plain_sampling_warns_when_it_would_miss_the_tail(cls, p):
    with pytest.warns(SamplingWarning, match="underestimated"):
        cls(MODEL, BEST, p, constraints=[lambda samples: samples[..., 0] - 9])


GAINS = [
    *[(1, lambda m, g=g: A.qLogGeneralizedExpectedImprovement(m, 0.8, g)) for g in (0, 1, 3)],
    (1, lambda m: A.qLogMGFI(m, -0.8, 1.0, scale=0.7, maximize=False)),
    (2, lambda m: A.qLogMultipliedExpectedImprovement(m, [-0.5, 1.0], maximize=[True, False])),
    (3, lambda m: A.qLogMultipliedExpectedImprovement(m, [-1.0, -1.0, -1.0])),
]


@pytest.mark.parametrize(("m", "build"), GAINS)
def test_the_conditional_gain_is_the_rise_in_the_criterion(m, build):
    model, rng = gp(*data(5, m=m)), np.random.default_rng(0)
    given, points = rand(2, 2, seed=3), rand(6, 1, 2, seed=4)
    acqf = build(freeze(model))
    acqf.sampler = SobolQMCNormalSampler(torch.Size([2**15]), seed=0)
    before = acqf(given).exp()
    rise = acqf(torch.cat([given.expand(6, 2, 2), points], 1)).exp() - before
    scores, gains = sobol_normal(8192, 2 * m, rng).T.reshape(m, 2, -1), []
    for source in (freeze(model), model):
        draws = Draws(source, None, scores)
        draws.add(given[:1])
        draws.add(given[1:])
        gains.append(acqf.conditional_gain(draws, np.random.default_rng(1)))
    value, gradient = value_and_grad(gains[0], points)
    assert_close(value.exp(), rise, 0.03, atol=3e-3 * before.item())
    assert_close(value_and_grad(gains[1], points), (value, gradient), 1e-4)
    fused = gains[0].fused_objective()(points)
    assert_close((fused[0].flatten(), fused[1]), (value, gradient))
    assert torch.autograd.gradcheck(gains[0], points[:2].requires_grad_(), rtol=1e-4)
    assert math.isfinite(gains[0](given[:1].unsqueeze(0)))

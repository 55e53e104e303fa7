"""One row for each kind of acquisition function that a reader takes."""

from functools import cache

import torch
from botorch.acquisition import analytic, logei, monte_carlo
from botorch.acquisition.multi_objective import logei as log_fronts
from botorch.acquisition.multi_objective import monte_carlo as fronts
from botorch.acquisition.multi_objective.objective import WeightedMCMultiOutputObjective
from botorch.acquisition.objective import (
    GenericMCObjective,
    LinearMCObjective,
    ScalarizedPosteriorTransform,
)
from botorch.models import SingleTaskGP
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning

from botorch_ext import acquisition as A
from tests.helpers import rand, tensor, unit_box

BOUNDS = unit_box(2)
X = rand(10, 2, seed=3)
Y = torch.stack(
    [(5 * X).sin().sum(-1), (4 * X).cos().sum(-1), X[:, 0] - X[:, 1] ** 2, (3 * X).sin().prod(-1)],
    -1,
)
PENDING = rand(2, 2, seed=4)


@cache
def gp(m):
    model = SingleTaskGP(X, Y[:, :m], torch.full_like(Y[:, :m], 0.01))
    model.covar_module.lengthscale = 0.3
    return model.eval().requires_grad_(False)


def sampler(draws):
    return SobolQMCNormalSampler(torch.Size([draws]), seed=1)


def first(samples, X=None):
    return samples[..., 0]


def qei(draws, m=1, best_f=1.2, cls=logei.qLogExpectedImprovement, **options):
    return cls(gp(m), best_f, sampler=sampler(draws), **options)


def qnei(draws, m=1, cls=logei.qLogNoisyExpectedImprovement, **options):
    return cls(gp(m), X, sampler=sampler(draws), prune_baseline=False, **options)


def qehvi(draws, cls=log_fronts.qLogExpectedHypervolumeImprovement, **options):
    ref_point = tensor([-1, -1])
    boxes = FastNondominatedPartitioning(ref_point, Y[:, :2])
    return cls(gp(2), ref_point, boxes, sampler=sampler(draws), **options)


def qnehvi(draws, m=2, k=2, cls=log_fronts.qLogNoisyExpectedHypervolumeImprovement, **options):
    return cls(gp(m), [-1.0] * k, X, sampler=sampler(draws), **options)


ANALYTIC = {
    "LogEI": lambda: analytic.LogExpectedImprovement(gp(1), 1.2),
    "EI, minimising": lambda: analytic.ExpectedImprovement(gp(1), -1.0, maximize=False),
    "PI": lambda: analytic.ProbabilityOfImprovement(gp(1), 1.9),
    "LogPI": lambda: analytic.LogProbabilityOfImprovement(gp(1), 1.9),
    "UCB": lambda: analytic.UpperConfidenceBound(gp(1), 4.0, maximize=False),
    "mean": lambda: analytic.PosteriorMean(gp(1)),
    "scalarized": lambda: analytic.LogExpectedImprovement(
        gp(3), 2.0, ScalarizedPosteriorTransform(tensor([1, -0.5, 0]), 0.3)
    ),
    "constrained": lambda: analytic.LogConstrainedExpectedImprovement(
        gp(4), 0.5, 1, {0: (0.0, None), 2: (-0.25, 0.25), 3: (None, 0.5)}
    ),
}
# Each takes the number of draws.
BATCH = {
    "qLogEI": qei,
    "qEI, pending": lambda S: qei(S, cls=monte_carlo.qExpectedImprovement, X_pending=PENDING),
    "qLogEI, linear": lambda S: qei(S, 2, 2.0, objective=LinearMCObjective(tensor([1, -0.5]))),
    "qLogEI, interval": lambda S: qei(
        S,
        3,
        0.8,
        objective=GenericMCObjective(first),
        constraints=[
            lambda Y: 2 * Y[..., 2] - 0.6,
            lambda Y: -Y[..., 2] - 0.2,
            lambda Y: Y[..., 1],
        ],
    ),
    "qLogNEI": qnei,
    "qLogNEI, pending": lambda S: qnei(S, X_pending=PENDING),
    "qLogNEI, not incremental": lambda S: qnei(S, X_pending=PENDING, incremental=False),
    "qNEI": lambda S: qnei(S, cls=monte_carlo.qNoisyExpectedImprovement),
    "qLogNEI, constrained": lambda S: qnei(
        S, 2, objective=GenericMCObjective(first), constraints=[lambda Y: 0.2 - Y[..., 1]]
    ),
    "q-GEI, constrained": lambda S: A.qLogGeneralizedExpectedImprovement(
        gp(2),
        0.8,
        2,
        sampler=sampler(S),
        objective=GenericMCObjective(first),
        constraints=[lambda Y: Y[..., 1] - 0.5],
    ),
    "q-MGFI, linear, minimising": lambda S: A.qLogMGFI(
        gp(2),
        -1.0,
        0.5,
        maximize=False,
        sampler=sampler(S),
        objective=LinearMCObjective(tensor([1, -0.5])),
    ),
    "q-MGFI, noisy, constrained": lambda S: A.qLogMGFI(
        gp(2),
        t=0.5,
        X_baseline=X,
        sampler=sampler(S),
        objective=GenericMCObjective(first),
        constraints=[lambda Y: 0.2 - Y[..., 1]],
    ),
    "q-GEI, noisy, minimising, pending": lambda S: A.qLogGeneralizedExpectedImprovement(
        gp(1), g=2, X_baseline=X, maximize=False, sampler=sampler(S), X_pending=PENDING
    ),
    "q-mEI, noisy, constrained": lambda S: A.qLogMultipliedExpectedImprovement(
        gp(3),
        [-1.0, -1.0],
        X_baseline=X,
        sampler=sampler(S),
        objective=WeightedMCMultiOutputObjective(tensor([-1, 2]), [1, 0]),
        constraints=[lambda Y: Y[..., 2] - 0.2],
    ),
    "qLogEHVI": qehvi,
    "qEHVI, pending": lambda S: qehvi(S, fronts.qExpectedHypervolumeImprovement, X_pending=PENDING),
    "qLogNEHVI": qnehvi,
    "qLogNEHVI, 3 objectives": lambda S: qnehvi(min(S, 512), 3, 3),
    "qNEHVI, constrained, pending": lambda S: qnehvi(
        S,
        3,
        cls=fronts.qNoisyExpectedHypervolumeImprovement,
        objective=WeightedMCMultiOutputObjective(tensor([-1, 2]), [1, 0]),
        constraints=[lambda Y: Y[..., 2] - 0.2],
        X_pending=PENDING,
    ),
}

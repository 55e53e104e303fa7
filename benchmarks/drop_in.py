"""`botorch_ext.optim.optimize_acqf` against BoTorch's, on the same model, criterion and arguments.

    python -m benchmarks.drop_in [word ...]

runs the rows whose names hold one of the words, or all of them.
"""

import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from statistics import median
from typing import Any

import botorch.optim
import torch
from botorch.acquisition import (
    LogExpectedImprovement,
    qLogExpectedImprovement,
    qLogNoisyExpectedImprovement,
    qUpperConfidenceBound,
)
from botorch.acquisition.multi_objective import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Warp
from botorch.sampling import SobolQMCNormalSampler
from botorch.test_functions import DTLZ2, ZDT1, Ackley, Hartmann, Michalewicz, VehicleSafety
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from benchmarks.common import timed
from botorch_ext import optim
from botorch_ext.models import fit_gp
from botorch_ext.test_functions import P1

SEEDS = (101, 102, 103)
SEARCH = {"num_restarts": 20, "raw_samples": 1024}
NOISE = 0.05  # as a share of each outcome's standard deviation
JUDGING_DRAWS = 4096

SINGLE = (Hartmann(6), Ackley(6), Michalewicz(6))
TWO = (ZDT1(6), DTLZ2(6, 2), P1())
THREE = (VehicleSafety(),)


def unit_box(X: Tensor) -> Tensor:
    """The bounds of the data, which are all scaled to the unit cube."""
    return torch.stack([torch.zeros_like(X[0]), torch.ones_like(X[0])])


@cache
def data(problem: Any, n: int, seed: int) -> tuple[Tensor, Tensor]:
    """Noisy outcomes to maximise."""
    torch.manual_seed(seed)
    X = torch.rand(n, problem.dim, dtype=torch.float64)
    Y = -problem(torch.lerp(*problem.bounds.double(), X)).reshape(n, -1)
    return X, Y + NOISE * Y.std(0) * torch.randn_like(Y)


def fitted(X: Tensor, Y: Tensor, **parts: Any) -> Any:
    """The default GP, or with other parts the one that BoTorch fits."""
    if not parts:
        return fit_gp(X, Y, unit_box(X))
    model = SingleTaskGP(X, Y, **parts)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


# Each of these fits a model, and returns a function that builds the criterion from a sampler.


def log_ei(X: Tensor, Y: Tensor) -> Callable[..., Any]:
    """Analytic, so it has no use for the sampler."""
    model = fitted(X, Y)
    return lambda sampler: LogExpectedImprovement(model, Y.max())


def noisy_ei(X: Tensor, Y: Tensor) -> Callable[..., Any]:
    """With BoTorch's defaults."""
    return partial(qLogNoisyExpectedImprovement, fitted(X, Y), X)


def constrained_noisy_ei(X: Tensor, Y: Tensor) -> Callable[..., Any]:
    """About half of the box is feasible."""
    slack = X.norm(dim=-1, keepdim=True) - X.norm(dim=-1).median()
    return partial(
        qLogNoisyExpectedImprovement,
        fitted(X, torch.cat([Y, slack], 1)),
        X,
        objective=GenericMCObjective(lambda samples, X=None: samples[..., 0]),
        constraints=[lambda samples: samples[..., 1]],
    )


def noisy_hypervolume(X: Tensor, Y: Tensor) -> Callable[..., Any]:
    """With a pruned baseline, as in BoTorch's tutorials."""
    ref_point = Y.quantile(0.1, 0)
    return partial(
        qLogNoisyExpectedHypervolumeImprovement, fitted(X, Y), ref_point, X, prune_baseline=True
    )


def sum_of_kernels(X: Tensor, Y: Tensor) -> Callable[..., Any]:
    """A model of the cached tier."""
    kernel = ScaleKernel(MaternKernel(ard_num_dims=X.shape[1])) + ScaleKernel(RBFKernel())
    return partial(qLogExpectedImprovement, fitted(X, Y, covar_module=kernel), Y.max())


def warped_inputs(X: Tensor, Y: Tensor) -> Callable[..., Any]:
    """Another."""
    warp = Warp(X.shape[1], list(range(X.shape[1])), bounds=unit_box(X))
    return partial(qLogExpectedImprovement, fitted(X, Y, input_transform=warp), Y.max())


def upper_bound(X: Tensor, Y: Tensor) -> Callable[..., Any]:
    """It has no reader."""
    return partial(qUpperConfidenceBound, fitted(X, Y), 4.0)


@dataclass(frozen=True)
class Row:
    """One call of the user's."""

    prepare: Callable[[Tensor, Tensor], Callable[..., Any]]
    q: int
    problems: tuple[Any, ...] = SINGLE
    n: int = 50
    sequential: bool = True
    judging_draws: int = JUDGING_DRAWS


ROWS = {
    "LogEI, n = 50": Row(log_ei, 1),
    "LogEI, n = 200": Row(log_ei, 1, n=200),
    "qLogNEI, q = 8": Row(noisy_ei, 8),
    "qLogNEI with a constraint, q = 8": Row(constrained_noisy_ei, 8),
    "qLogNEI, q = 4, `sequential=False`": Row(noisy_ei, 4, sequential=False),
    "qLogNEHVI, 2 objectives, q = 4": Row(noisy_hypervolume, 4, TWO),
    # BoTorch splits a front of three objectives draw by draw, which takes too long for more.
    "qLogNEHVI, 3 objectives, q = 4": Row(noisy_hypervolume, 4, THREE, judging_draws=256),
    "qLogEI on a sum of kernels, q = 4": Row(sum_of_kernels, 4),
    "qLogEI on `Warp`, q = 4": Row(warped_inputs, 4),
    "qUCB, q = 4": Row(upper_bound, 4),
}


def compare(row: Row, problem: Any, seed: int) -> tuple[float, float, float, str]:
    """BoTorch's seconds, the ratio of the times, our share of BoTorch's value, and the route."""
    X, Y = data(problem, row.n, seed)
    build = row.prepare(X, Y)
    arguments = {"bounds": unit_box(X), "q": row.q, "sequential": row.sequential, **SEARCH}
    seconds = []
    batches = []
    for module in (botorch.optim, optim):
        torch.manual_seed(seed)
        criterion = build(sampler=None)
        elapsed, (batch, _) = timed(partial(module.optimize_acqf, criterion, **arguments), seed)
        seconds.append(elapsed)
        batches.append(batch)

    judge = build(sampler=SobolQMCNormalSampler(torch.Size([row.judging_draws]), seed=0))
    with torch.no_grad():
        theirs, ours = (judge(batch) for batch in batches)
    share = (ours - theirs).exp() if judge._log else ours / theirs
    route = optim.explain(criterion, **arguments).route
    return seconds[0], seconds[0] / seconds[1], float(share), route


def warm_up(row: Row) -> None:
    """Imports, and the kernel that BoTorch compiles on first use."""
    X, Y = data(row.problems[0], 10, 0)
    build = row.prepare(X, Y)
    for module in (botorch.optim, optim):
        module.optimize_acqf(build(sampler=None), unit_box(X), 1, 2, 8, {"maxiter": 3})


def main(words: list[str]) -> None:
    """Print the table. Each cell has the medians over the seeds, one for each problem."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    print("| the call | route | BoTorch (s) | times faster | value, as a share of BoTorch's |")
    print("| --- | --- | --- | --- | --- |")
    for name, row in ROWS.items():
        if words and not any(word in name for word in words):
            continue
        warm_up(row)
        runs = [[compare(row, problem, seed) for seed in SEEDS] for problem in row.problems]
        routes = " or ".join(sorted({run[3] for by_seed in runs for run in by_seed}))
        cells = [
            ", ".join(format(median(run[i] for run in by_seed), style) for by_seed in runs)
            for i, style in enumerate((".2f", ".1f", ".3f"))
        ]
        print(f"| {name} | {routes} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])

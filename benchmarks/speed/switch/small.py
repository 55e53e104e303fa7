"""Calls that are too small or too odd for a large gain: the switch must cost them at most 10%."""

import statistics
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import botorch.fit
import torch
from botorch import acquisition as B
from botorch.acquisition.multi_objective import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.utils import get_optimal_samples
from botorch.generation import MaxPosteriorSampling
from botorch.models import SingleTaskGP
from botorch.optim import optimize, optimize_mixed
from botorch.sampling import SobolQMCNormalSampler
from gpytorch import kernels
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from benchmarks.common import timed
from benchmarks.speed.tables import Settings, Table
from botorch_ext import accel

SEEDS = range(15)
# Builds the model and whatever else is not timed, and returns the call that is.
Case = Callable[[], Callable[[], Any]]


def rand(*shape: int) -> Tensor:
    return torch.rand(shape, dtype=torch.float64)


def cube(d: int) -> Tensor:
    return torch.tensor([[0.0] * d, [1.0] * d], dtype=torch.float64)


def gp(n: int, d: int, m: int = 1, is_sum: bool = False) -> SingleTaskGP:
    """A GP of m smooth functions of a few inputs. A sum of kernels has no fused formula."""
    X = rand(n, d)
    Y = (X[:, :4] @ (6 * rand(min(d, 4), m) - 3)).sin()
    kernel = None
    if is_sum:
        options: dict[str, Any] = {"batch_shape": torch.Size([m] if m > 1 else [])}
        kernel = kernels.RBFKernel(ard_num_dims=d, **options) + kernels.MaternKernel(**options)
    return SingleTaskGP(X, Y, covar_module=kernel)


def sampler(num_samples: int) -> SobolQMCNormalSampler:
    return SobolQMCNormalSampler(torch.Size([num_samples]))


ACQFS: dict[str, Callable[[SingleTaskGP], Any]] = {
    "LogEI": lambda model: B.LogExpectedImprovement(model, 0.9),
    "qLogEI": lambda model: B.qLogExpectedImprovement(model, 0.9),
    "qLogNEI": lambda model: B.qLogNoisyExpectedImprovement(model, model.train_inputs[0]),
    "qUCB": lambda model: B.qUpperConfidenceBound(model, 2.0, sampler(64)),
}


def fit(n: int, d: int, m: int, is_sum: bool = False) -> Callable[[], Any]:
    model = gp(n, d, m, is_sum)
    return lambda: botorch.fit.fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))


def search(function: str, acqf: str, n: int, d: int, **arguments: Any) -> Callable[[], Any]:
    built = ACQFS[acqf](gp(n, d))
    home = optimize_mixed if "alternating" in function else optimize
    # The function is looked up at the call, when the switch is on or off.
    return lambda: vars(home)[function](built, **arguments)


def pool(acqf: str, n: int, size: int, q: int) -> Callable[[], Any]:
    return search("optimize_acqf_discrete", acqf, n, 6, q=q, choices=rand(size, 6))


def thompson(n: int, size: int, q: int) -> Callable[[], Any]:
    strategy = MaxPosteriorSampling(gp(n, 6))
    candidates = rand(size, 6)
    return lambda: strategy(candidates, q)


def maxima(n: int, size: int) -> Callable[[], Any]:
    return partial(B.qMaxValueEntropy, gp(n, 6), rand(size, 6))


def optima(n: int, d: int, count: int) -> Callable[[], Any]:
    return partial(get_optimal_samples, gp(n, d), cube(d), count, raw_samples=16, num_restarts=1)


def front(n: int, m: int, num_samples: int, prunes: bool) -> Callable[[], Any]:
    model = gp(n, 3, m)
    arguments = model, [-1.0] * m, model.train_inputs[0][0], sampler(num_samples)
    return lambda: qLogNoisyExpectedHypervolumeImprovement(*arguments, prune_baseline=prunes).model


def fits() -> Iterator[tuple[str, Case]]:
    for n, d, m in [(1, 1, 1), (8, 200, 1), (8, 450, 1), (8, 100, 10), (8, 450, 30), (5, 2, 300)]:
        yield f"fit, n = {n}, d = {d}, m = {m}", partial(fit, n, d, m)
    for n, d, m in [(3, 2, 1), (8, 80, 1), (8, 200, 10)]:
        yield f"fit of a sum of kernels, n = {n}, d = {d}, m = {m}", partial(fit, n, d, m, True)


def pools() -> Iterator[tuple[str, Case]]:
    shapes = {
        "LogEI": [(30, 300, 1), (30, 5100, 1), (300, 700, 1)],
        "qLogEI": [(30, 10, 1), (30, 530, 1), (300, 320, 1), (30, 110, 5)],
        "qLogNEI": [(30, 10, 1), (30, 530, 1), (30, 10, 5)],
        "qUCB": [(30, 300, 2), (30, 2500, 1)],
    }
    for acqf, own_shapes in shapes.items():
        for n, size, q in own_shapes:
            yield f"{acqf}, pool of {size}, n = {n}, q = {q}", partial(pool, acqf, n, size, q)


def searches() -> Iterator[tuple[str, Case]]:
    least = {"q": 1, "num_restarts": 1, "raw_samples": 4}
    one_step = {"options": {"maxiter": 1}}
    grid = [torch.linspace(0, 1, 3, dtype=torch.float64)] * 2
    calls: dict[str, tuple[str, int, dict[str, Any]]] = {
        "one restart": ("optimize_acqf", 2, {"bounds": cube(2)}),
        "one iteration": ("optimize_acqf", 2, {"bounds": cube(2)} | one_step),
        "one restart, d = 500": ("optimize_acqf", 500, {"bounds": cube(500)}),
        "all features fixed": (
            "optimize_acqf_mixed",
            1,
            {"bounds": cube(1), "fixed_features_list": [{0: 0.0}, {0: 1.0}]},
        ),
        "alternating": (
            "optimize_acqf_mixed_alternating",
            2,
            {"bounds": cube(2), "discrete_dims": {0: [0.0, 1.0]}},
        ),
        "local search of 9 points": (
            "optimize_acqf_discrete_local_search",
            2,
            {"discrete_choices": grid},
        ),
    }
    for acqf in ("qLogNEI", "qUCB"):
        for name, (function, d, arguments) in calls.items():
            yield f"{acqf}, {name}", partial(search, function, acqf, 10, d, **least | arguments)


def samplers() -> Iterator[tuple[str, Case]]:
    for size, q in [(200, 1), (700, 4), (1200, 500)]:
        yield f"`MaxPosteriorSampling`, {q} of {size}", partial(thompson, 30, size, q)
    for size in (10, 1000):
        yield f"maxima for MES, {size} candidates", partial(maxima, 30, size)
    for d, count in [(1, 1), (50, 2)]:
        yield f"optima of {count} paths, d = {d}", partial(optima, 10, d, count)
    for n, m, num_samples, prunes in [(10, 2, 4, True), (40, 2, 4, True), (2, 3, 1, False)]:
        name = f"building qLogNEHVI, n = {n}, m = {m}, {num_samples} samples"
        yield name, partial(front, n, m, num_samples, prunes)


def seconds(case: Case, seed: int, is_on: bool) -> tuple[float, str]:
    """The time of one call on a new model, and its routes."""
    torch.manual_seed(seed)
    call = case()
    # Turning the switch on or off empties the CPU's caches, so both sides start from that.
    with accel.profile() as report:
        if not is_on:
            accel.uninstall()
        elapsed, _ = timed(call, seed)
    return elapsed, " and ".join(sorted({row.route for row in report.rows}))


def small_calls(settings: Settings) -> Table:
    def row(name: str, case: Case) -> list[Any]:
        pairs = [(seconds(case, seed, False), seconds(case, seed, True)) for seed in [0, *SEEDS]]
        stock = statistics.median(theirs[0] for theirs, _ in pairs[1:])
        ratio = statistics.median(theirs[0] / ours[0] for theirs, ours in pairs[1:])
        return [name, 1000 * stock, ratio, pairs[-1][1][1]]

    cases = [*fits(), *pools(), *searches(), *samplers()]
    rows = (row(name, case) for name, case in cases if settings.wants(name))
    return Table(["call", "stock (ms)", "times faster", "route"], rows)

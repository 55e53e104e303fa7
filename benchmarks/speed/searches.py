"""This package's own searches and its fit, beside stock BoTorch on the same fitted model.

Both sides are warmed up and take turns. Our time includes `freeze`.
"""

from collections.abc import Callable
from functools import partial
from statistics import mean, median
from typing import Any

import torch
from botorch.acquisition import PosteriorMean, PosteriorStandardDeviation, qLogExpectedImprovement
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.test_functions import DTLZ2, DTLZ7, Ackley, Hartmann, Michalewicz
from torch import Tensor

from benchmarks.common import fit_stock, observe, timed
from benchmarks.speed.tables import RATIOS, Settings, Table, at_both
from botorch_ext import acquisition as A
from botorch_ext import optim
from botorch_ext.models import fit_gp, freeze

PROBLEMS = {"Hartmann": Hartmann(6), "Ackley": Ackley(6), "Michalewicz": Michalewicz(6)}
SEARCH = {"num_restarts": 20, "raw_samples": 1024}
TIMES = ["stock (s)", *RATIOS]
SEEDS = range(3)


def race(
    stock: Callable[[], Any], ours: Callable[[], Any], quality: Callable[[Any, Any], float]
) -> list[float]:
    """Stock's median seconds, the ratio at both threads, and the mean `quality(stock's, ours)`."""

    def ratio(runs: list[Any]) -> float:
        return median(theirs[0] / mine[0] for theirs, mine in runs)

    ours()
    single, default = at_both(lambda: [(timed(stock, seed), timed(ours, seed)) for seed in SEEDS])
    qualities = [float(quality(theirs[1], mine[1])) for theirs, mine in single]
    return [median(run[0][0] for run in single), ratio(single), ratio(default), mean(qualities)]


def fitted(problem: Any, n: int, to: dict) -> tuple[Any, Tensor, Tensor]:
    """Fitting by BoTorch also warms it up."""
    X, Y, bounds = observe(problem, n, 0, **to)
    return fit_stock(X, Y, bounds), Y, bounds


def greedy(settings: Settings) -> Table:
    def cells(theirs: Any, ours: Any, model: Any, bounds: Tensor, q: int) -> list[float]:
        """`theirs` and `ours` make a criterion from a model."""

        def stock(q: int = q) -> Any:
            return optimize_acqf(theirs(model), bounds, q, **SEARCH, sequential=True)

        def our_search() -> Any:
            return optim.optimize_acqf_greedy(ours(freeze(model)), bounds, q, **SEARCH)

        stock(1)
        judge = ours(model, sampler=SobolQMCNormalSampler(torch.Size([16384]), seed=12345))
        return race(stock, our_search, lambda a, b: (judge(b[0]) - judge(a[0])).exp())

    def ei(name: str) -> list[Any]:
        model, Y, bounds = fitted(PROBLEMS[name], 100, settings.to)
        theirs = partial(qLogExpectedImprovement, best_f=Y.max())
        ours = partial(A.qLogGeneralizedExpectedImprovement, best_f=Y.max(), g=1)
        return ["q-EI, q = 8, n = 100", name, *cells(theirs, ours, model, bounds, 8)]

    def mei(kind: type, m: int) -> list[Any]:
        model, Y, bounds = fitted(kind(dim=m + 2, num_objectives=m), 50, settings.to)
        # Just beyond the most balanced observation, so that none dominates it.
        scaled = (Y - Y.mean(0)) / Y.std(0)
        target = Y[scaled.amin(1).argmax()] + 0.05 * Y.std(0)
        build = partial(A.qLogMultipliedExpectedImprovement, ref_point=target)
        problem = f"{kind.__name__}, {m} objectives"
        return ["q-mEI, q = 4, n = 50", problem, *cells(build, build, model, bounds, 4)]

    def rows() -> Any:
        yield from map(ei, PROBLEMS)
        yield from map(mei, (DTLZ7, DTLZ2, DTLZ7), (2, 4, 6))

    return Table(["criterion", "problem", *TIMES, "value, ours / stock"], rows())


def frozen(settings: Settings) -> Table:
    to = settings.to

    def gradients(n: int, q: int) -> list[Any]:
        model, Y, bounds = fitted(PROBLEMS["Hartmann"], n, to)
        X = torch.lerp(*bounds, torch.rand(20, q, 6, **to)).requires_grad_()

        def calls(source: Any) -> Tensor:
            acqf = qLogExpectedImprovement(source, Y.max())
            return [torch.autograd.grad(acqf(X).sum(), X)[0] for _ in range(30)][-1]

        times = race(lambda: calls(model), lambda: calls(freeze(model)), relative_error)
        return [f"30 gradients of qLogEI, q = {q}, n = {n}", *times]

    def thompson(candidates: int) -> list[Any]:
        model, _, bounds = fitted(PROBLEMS["Hartmann"], 100, to)
        X = torch.lerp(*bounds, 0.3 + 0.4 * torch.rand(candidates, 6, **to))

        @torch.no_grad()
        def draw(source: Any) -> Tensor:
            return source.posterior(X).rsample(torch.Size([4]))

        def error(*samples: Tensor) -> float:
            """The two sides lay out their random numbers differently, so compare the factors."""
            root = freeze(model).posterior(X).root[0, -100:]
            return relative_error(model.posterior(X[-100:]).mvn.covariance_matrix, root @ root.T)

        times = race(lambda: draw(model), lambda: draw(freeze(model)), error)
        return [f"4 joint samples at {candidates} points, n = 100", *times]

    def rows() -> Any:
        yield from map(gradients, (100, 100, 500), (1, 4, 4))
        yield from map(thompson, (1000, 4000))

    return Table(["work", *TIMES, "relative error"], rows())


def relative_error(theirs: Tensor, ours: Tensor) -> float:
    return float((ours - theirs).norm() / theirs.norm())


def fitting(settings: Settings) -> Table:
    def row(name: str, n: int) -> list[Any]:
        test_X, test_Y, _ = observe(PROBLEMS[name], 1000, 99, **settings.to)

        def data() -> tuple[Tensor, ...]:
            return observe(PROBLEMS[name], n, torch.initial_seed(), **settings.to)

        def errors(*models: Any) -> float:
            theirs, ours = ((model.posterior(test_X).mean - test_Y).norm() for model in models)
            return (ours / theirs).item()

        fit_stock(*data())
        return [name, n, *race(lambda: fit_stock(*data()), lambda: fit_gp(*data()), errors)]

    header = ["problem", "n", *TIMES, "test RMSE, ours / stock"]
    return Table(header, (row(name, n) for n in (50, 200) for name in PROBLEMS))


def populations(settings: Settings) -> Table:
    model, Y, bounds = fitted(PROBLEMS["Hartmann"], 100, settings.to)
    runs = {
        "optimize_acqf_niching": lambda m: A.LogGeneralizedExpectedImprovement(m, Y.max(), 1),
        "optimize_acqf_higa": lambda m: A.PIEI(m, Y.max()),
        "optimize_acqf_moi": lambda m: [PosteriorMean(m), PosteriorStandardDeviation(m)],
    }

    def row(name: str) -> list[Any]:
        def run(source: Any) -> Tensor:
            return getattr(optim, name)(runs[name](source), bounds, 8)[1].view(8, -1)[:, 0].max()

        times = race(lambda: run(model), lambda: run(freeze(model)), lambda a, b: b - a)
        return [f"`{name}`", *times]

    header = ["optimizer", "unfrozen (s)", *RATIOS, "best value, frozen − unfrozen"]
    return Table(header, map(row, runs))

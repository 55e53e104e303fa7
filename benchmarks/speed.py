"""Our time beside stock BoTorch's on the same fitted model, with the quality of each result.

Both sides are warmed up and take turns. Our time includes `freeze`.
"""

import copy
from collections.abc import Callable
from functools import partial
from statistics import mean, median
from typing import Any

import torch
from botorch.acquisition import (
    LogExpectedImprovement,
    PosteriorMean,
    PosteriorStandardDeviation,
    qExpectedImprovement,
    qLogExpectedImprovement,
    qLowerBoundMaxValueEntropy,
)
from botorch.fit import fit_gpytorch_mll
from botorch.generation import gen_candidates_scipy
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.test_functions import DTLZ2, DTLZ5, DTLZ7, Ackley, Hartmann, Michalewicz
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.profiler import profile

from benchmarks.common import fit_stock, observe, parser, start, table, timed
from botorch_ext import acquisition as A
from botorch_ext import optim
from botorch_ext.models import fit_gp, freeze

PROBLEMS = {"Hartmann": Hartmann(6), "Ackley": Ackley(6), "Michalewicz": Michalewicz(6)}
SEARCH = {"num_restarts": 20, "raw_samples": 1024}
TIMES = ["stock (s)", "ours (s)", "ratio"]


def race(
    stock: Callable[[], Any],
    ours: Callable[[], Any],
    quality: Callable[[Any, Any], float],
    seeds: int,
    warm: bool = True,
) -> list[float]:
    """Median seconds of each side, their ratio, and the mean `quality(stock's, ours)`."""
    if warm:
        stock()
    ours()
    runs = [(timed(stock, seed), timed(ours, seed)) for seed in range(seeds)]
    theirs, mine = (median(run[side][0] for run in runs) for side in (0, 1))
    return [theirs, mine, theirs / mine, mean(float(quality(a[1], b[1])) for a, b in runs)]


def fitted(problem: Any, n: int, to: dict) -> tuple[Any, torch.Tensor, torch.Tensor]:
    X, Y, bounds = observe(problem, n, 0, **to)
    return fit_stock(X, Y, bounds), Y, bounds


def one_point(
    model: Any,
    Y: torch.Tensor,
    bounds: torch.Tensor,
    cls: type = A.LogGeneralizedExpectedImprovement,
) -> Any:
    arguments = [Y.amax(0)] if cls is A.LogMultipliedExpectedImprovement else [Y.max(), 1]
    criterion = cls(freeze(model), *arguments, **({"scale": Y.std()} if cls is A.LogMGFI else {}))
    return optimize_acqf(criterion, bounds, 1, **SEARCH, gen_candidates=optim.gen_candidates_lbfgs)


def product_share(function: Callable[[], Any], seconds: float) -> str:
    """The time in the products with the cached factor, as a share of the unprofiled time."""
    with profile() as trace:
        function()
    events = [e for e in trace.key_averages() if e.key == "aten::linalg_solve_triangular"]
    spent = sum(e.device_time_total or e.cpu_time_total for e in events)
    return f"{spent / 1e6 / seconds:.0%}"


def single(to: dict) -> None:
    def row(name: str, n: int) -> list[Any]:
        model, Y, bounds = case = fitted(PROBLEMS[name], n, to)
        times = race(
            lambda: optimize_acqf(LogExpectedImprovement(model, Y.max()), bounds, 1, **SEARCH),
            lambda: one_point(*case),
            lambda theirs, ours: (ours[1] - theirs[1]).exp(),
            seeds=11 if n < 1000 else 3,
        )
        others = [
            median(timed(lambda cls=cls: one_point(*case, cls), seed)[0] for seed in range(5))
            for cls in (A.LogMGFI, A.LogMultipliedExpectedImprovement)
        ]
        return [name, n, *times, product_share(lambda: one_point(*case), times[1]), *others]

    header = ["problem", "n", *TIMES, "EI, ours / stock", "in products", "MGFI (s)", "mEI (s)"]
    table("One point", header, (row(name, n) for n in (50, 200, 1000) for name in PROBLEMS))


def judged(judge: Any) -> Callable[[Any, Any], float]:
    judge.sampler = SobolQMCNormalSampler(torch.Size([16384]), seed=12345)
    return lambda theirs, ours: (judge(ours[0]) - judge(theirs[0])).exp().item()


def greedy(to: dict) -> None:
    def row(name: str, q: int) -> list[Any]:
        model, Y, bounds = fitted(PROBLEMS[name], 100, to)

        def stock(q: int = q) -> Any:
            criterion = qLogExpectedImprovement(model, Y.max())
            return optimize_acqf(criterion, bounds, q, **SEARCH, sequential=True)

        def ours() -> Any:
            criterion = A.qLogGeneralizedExpectedImprovement(freeze(model), Y.max(), 1)
            return optim.optimize_acqf_greedy(criterion, bounds, q, **SEARCH)

        stock(2)
        quality = judged(qLogExpectedImprovement(model, Y.max(), tau_max=1e-6))
        return [name, q, *race(stock, ours, quality, seeds=3, warm=False)]

    rows = (row(name, q) for q in (8, 16) for name in PROBLEMS)
    table("Greedy q-EI, n = 100", ["problem", "q", *TIMES, "q-EI, ours / stock"], rows)


def targeted(to: dict) -> None:
    def row(kind: type, m: int) -> list[Any]:
        model, Y, bounds = fitted(kind(dim=m + 2, num_objectives=m), 50, to)
        # Just beyond the most balanced observation, so that none dominates it.
        scaled = (Y - Y.mean(0)) / Y.std(0)
        target = Y[scaled.amin(1).argmax()] + 0.05 * Y.std(0)

        def stock(q: int = 4) -> Any:
            criterion = A.qLogMultipliedExpectedImprovement(model, target)
            return optimize_acqf(criterion, bounds, q, **SEARCH, sequential=True)

        def ours() -> Any:
            criterion = A.qLogMultipliedExpectedImprovement(freeze(model), target)
            return optim.optimize_acqf_greedy(criterion, bounds, 4, **SEARCH)

        stock(1)
        quality = judged(A.qLogMultipliedExpectedImprovement(model, target))
        return [kind.__name__, m, *race(stock, ours, quality, seeds=3, warm=False)]

    rows = (row(kind, m) for m in (2, 4, 6) for kind in (DTLZ2, DTLZ5, DTLZ7))
    header = ["problem", "objectives", *TIMES, "q-mEI, ours / stock"]
    table("q-mEI, greedy against stock sequential search, q = 4, n = 50", header, rows)


def frozen(to: dict) -> None:
    """The ceiling is the ratio if the model cost nothing: the rest is BoTorch's own reduction."""

    def row(name: str, n: int, q: int) -> list[Any]:
        model, Y, bounds = fitted(PROBLEMS[name], n, to)
        X = torch.lerp(*bounds, torch.rand(20, q, 6, **to)).requires_grad_()

        def calls(criterion: Any, by: torch.Tensor = X) -> torch.Tensor:
            return [torch.autograd.grad(criterion(X).sum(), by)[0] for _ in range(30)][-1]

        def on(source: Any) -> Any:
            return qLogExpectedImprovement(source, Y.max())

        def error(theirs: torch.Tensor, ours: torch.Tensor) -> float:
            return (ours - theirs).norm() / theirs.norm()

        times = race(lambda: calls(on(model)), lambda: calls(on(freeze(model))), error, seeds=5)
        bare = on(freeze(model))
        samples = bare.get_posterior_samples(bare.model.posterior(X)).detach().requires_grad_()
        bare._get_samples_and_objectives = lambda X: (samples, samples.squeeze(-1))
        floor = median(timed(lambda: calls(bare, samples))[0] for _ in range(3))
        return [name, n, q, *times, times[0] / floor]

    title = "BoTorch's qLogEI on the snapshot: 30 values and gradients of 20 batches"
    rows = (row(name, n, q) for n, q in ((100, 1), (100, 4), (500, 4)) for name in PROBLEMS)
    table(title, ["problem", "n", "q", *TIMES, "gradient error", "ceiling"], rows)


def thompson(to: dict) -> None:
    """Joint samples over a trust region's candidates, as in TuRBO."""

    def row(name: str, candidates: int) -> list[Any]:
        model, _, bounds = fitted(PROBLEMS[name], 100, to)
        X = torch.lerp(*bounds, 0.3 + 0.4 * torch.rand(candidates, 6, **to))

        @torch.no_grad()
        def draw(source: Any) -> torch.Tensor:
            return source.posterior(X).rsample(torch.Size([4]))

        def error(*samples: torch.Tensor) -> float:
            """The two sides lay out their random numbers differently, so compare the factors."""
            root = freeze(model).posterior(X).root[0, -100:]
            expected = model.posterior(X[-100:]).mvn.covariance_matrix
            return ((root @ root.T - expected).abs().max() / expected.max()).item()

        return [name, candidates, *race(lambda: draw(model), lambda: draw(freeze(model)), error, 3)]

    rows = (row(name, candidates) for candidates in (1000, 4000) for name in PROBLEMS)
    header = ["problem", "candidates", *TIMES, "covariance error"]
    table("Four joint samples, n = 100", header, rows)


def costly(to: dict) -> None:
    """`gen_candidates_lbfgs` against `gen_candidates_scipy`, on the same criterion and starts."""

    def row(name: str, label: str) -> list[Any]:
        model, Y, bounds = fitted(PROBLEMS[name], 50, to)
        if label == "qEI, q = 4":
            criterion, q = qExpectedImprovement(model, Y.max()), 4
        else:
            candidates = torch.lerp(*bounds, torch.rand(500, 6, **to))
            criterion, q = qLowerBoundMaxValueEntropy(model, candidates), 1

        def run(generate: Any) -> torch.Tensor:
            return optimize_acqf(criterion, bounds, q, 10, 256, gen_candidates=generate)[1]

        sides = partial(run, gen_candidates_scipy), partial(run, optim.gen_candidates_lbfgs)
        return [name, label, *race(*sides, lambda theirs, ours: ours / theirs, 3)]

    rows = (row(name, label) for label in ("qEI, q = 4", "GIBBON") for name in PROBLEMS)
    table(
        "BoTorch's costly criteria", ["problem", "criterion", *TIMES, "value, ours / stock"], rows
    )


def fitting(to: dict) -> None:
    def row(name: str, n: int) -> list[Any]:
        test_X, test_Y, _ = observe(PROBLEMS[name], 1000, 99, **to)

        def data() -> tuple[torch.Tensor, ...]:
            return observe(PROBLEMS[name], n, torch.initial_seed(), **to)

        def errors(*models: Any) -> float:
            theirs, ours = ((model.posterior(test_X).mean - test_Y).norm() for model in models)
            return (ours / theirs).item()

        def fit_of(model: Any) -> float:
            mll = ExactMarginalLogLikelihood(model.likelihood, model).train()
            return n * mll(model(*model.train_inputs), model.train_targets).item()

        times = race(lambda: fit_stock(*data()), lambda: fit_gp(*data()), errors, seeds=5)
        ours = fit_gp(*data())
        same = copy.deepcopy(ours)
        for parameter, value in (
            ("raw_lengthscale", 0.5),
            ("raw_outputscale", 1),
            ("raw_noise", 0.01),
            ("raw_constant", 0),
        ):
            next(p for key, p in same.named_parameters() if key.endswith(parameter)).data.fill_(
                value
            )
        seconds, _ = timed(
            lambda: fit_gpytorch_mll(ExactMarginalLogLikelihood(same.likelihood, same))
        )
        return [name, n, *times, seconds / times[1], fit_of(ours) - fit_of(same)]

    header = [
        "problem",
        "n",
        *TIMES,
        "test RMSE, ours / stock",
        "ratio, same model",
        "log posterior, ours − stock",
    ]
    table("Fitting from cold", header, (row(name, n) for n in (50, 200) for name in PROBLEMS))


def populations(to: dict) -> None:
    model, Y, bounds = fitted(PROBLEMS["Hartmann"], 100, to)
    runs = {
        "optimize_acqf_niching": lambda m: A.LogGeneralizedExpectedImprovement(m, Y.max(), 1),
        "optimize_acqf_higa": lambda m: A.PIEI(m, Y.max()),
        "optimize_acqf_moi": lambda m: [PosteriorMean(m), PosteriorStandardDeviation(m)],
    }

    def row(name: str) -> list[Any]:
        def run(source: Any) -> torch.Tensor:
            return getattr(optim, name)(runs[name](source), bounds, 8)[1].view(8, -1)[:, 0].max()

        return [name, *race(lambda: run(model), lambda: run(freeze(model)), lambda a, b: b - a, 3)]

    header = ["optimizer", "unfrozen (s)", "frozen (s)", "ratio", "best value, frozen − unfrozen"]
    table("Population methods, q = 8, n = 100, Hartmann", header, map(row, runs))


SECTIONS = {
    section.__name__: section
    for section in (single, greedy, targeted, frozen, thompson, costly, fitting, populations)
}

if __name__ == "__main__":
    cli = parser(__doc__, SECTIONS)
    cli.add_argument("--device", default="cpu")
    cli.add_argument("--dtype", default="float64", choices=["float64", "float32"])
    arguments = cli.parse_args()
    start(arguments)
    for section in arguments.sections:
        SECTIONS[section]({"device": arguments.device, "dtype": getattr(torch, arguments.dtype)})

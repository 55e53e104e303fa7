"""One plain BoTorch iteration, and whole runs of it, with the switch off and on."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.acquisition import (
    LogExpectedImprovement,
    qLogNoisyExpectedImprovement,
)
from botorch.acquisition.multi_objective import qLogNoisyExpectedHypervolumeImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.test_functions import DTLZ2, Hartmann
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from benchmarks.common import timed
from benchmarks.speed.drop_in.calls import TWO
from benchmarks.speed.drop_in.comparison import SEEDS, SINGLE, Step, share_of_value
from benchmarks.speed.drop_in.data import observations, unit_box
from benchmarks.speed.tables import RATIOS, Settings, Table, at_both
from botorch_ext import accel


def log_ei(model: Any, X: Tensor, Y: Tensor, sampler: Any = None) -> Any:
    return LogExpectedImprovement(model, Y.max())


def noisy_ei(model: Any, X: Tensor, Y: Tensor, sampler: Any = None) -> Any:
    return qLogNoisyExpectedImprovement(model, X, sampler)


def hypervolume(model: Any, X: Tensor, Y: Tensor, sampler: Any = None) -> Any:
    ref_point = Y.quantile(0.1, 0)
    return qLogNoisyExpectedHypervolumeImprovement(
        model, ref_point, X, sampler, prune_baseline=True
    )


def watched_ei(model: Any, X: Tensor, Y: Tensor, sampler: Any = None) -> Any:
    acqf = log_ei(model, X, Y)
    acqf.register_forward_hook(lambda module, inputs, values: None)
    return acqf


class Case(NamedTuple):
    """`fit` has further arguments of `fit_gpytorch_mll`."""

    build_acqf: Callable[..., Any]
    q: int
    problems: tuple[Any, ...] = SINGLE
    fit: dict[str, Any] | None = None


CASES = {
    "LogEI": Case(log_ei, 1),
    "qLogNEI, q = 1": Case(noisy_ei, 1),
    "qLogNEI, q = 4": Case(noisy_ei, 4),
    "qLogNEHVI, 2 objectives, q = 4": Case(hypervolume, 4, TWO[:2]),
    "qLogNEHVI, 3 objectives, q = 4": Case(hypervolume, 4, (DTLZ2(6, 3),)),
    "all left to BoTorch: LogEI with a hook, a fit with a time limit": Case(
        watched_ei, 1, fit={"optimizer_kwargs": {"timeout_sec": 1e3}}
    ),
}


def iteration(case: Case, X: Tensor, Y: Tensor) -> tuple[Any, Tensor]:
    """The user's program. It returns its criterion too."""
    model = SingleTaskGP(X, Y)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), **case.fit or {})
    acqf = case.build_acqf(model, X, Y)
    batch, _ = optimize_acqf(acqf, unit_box(X), case.q, 20, 1024, sequential=True)
    return acqf, batch


def compare(case: Case, to: dict[str, Any], index: int, n: int = 50) -> tuple[float, ...]:
    """BoTorch's seconds, ours, and our batch's share of the value on BoTorch's model."""
    seed = SEEDS[index]
    problem = case.problems[index % len(case.problems)]
    X, Y = (tensor.to(**to) for tensor in observations(problem, n, seed))
    their_seconds, (acqf, theirs) = timed(partial(iteration, case, X, Y), seed)
    with accel.profile():
        our_seconds, (_, ours) = timed(partial(iteration, case, X, Y), seed)
    if X.is_cuda:
        acqf = acqf.cpu()
    judge = Step(partial(case.build_acqf, acqf.model, X.cpu(), Y.cpu()))
    return their_seconds, our_seconds, share_of_value(judge, acqf, theirs.cpu(), ours.cpu())


def iteration_rows(settings: Settings) -> Iterator[list[Any]]:
    for name, case in CASES.items():
        if not settings.wants(name):
            continue
        compare(case._replace(q=1), settings.to, 0, n=10)
        measure = partial(compare, case, settings.to)
        single, default = at_both(lambda: np.array([measure(i) for i in range(len(SEEDS))]))  # noqa: B023
        ratios = [
            [f"{ratio:.1f}" for ratio in runs[:, 0] / runs[:, 1]] for runs in (single, default)
        ]
        yield [name, median(single[:, 0]), *ratios, [f"{share:.3f}" for share in single[:, 2]]]


def iterations(settings: Settings) -> Table:
    header = ["iteration", "BoTorch (s)", *RATIOS, "value, as a share of BoTorch's"]
    return Table(header, iteration_rows(settings))


def whole_run(case: Case, rounds: int, seed: int) -> float:
    """The regret on Hartmann after 14 random points and so many rounds."""
    problem = Hartmann(6, negate=True)
    torch.manual_seed(seed)
    X = torch.rand(14, 6, dtype=torch.float64)
    for _ in range(rounds):
        _, batch = iteration(case, X, problem(X).unsqueeze(1))
        X = torch.cat([X, batch])
    return problem.optimal_value - float(problem(X).max())


def runs(settings: Settings) -> Table:
    seeds = range(100, 110)

    def row(name: str, rounds: int) -> list[Any]:
        seconds = []
        regrets = []
        for switch in (nullcontext, accel.profile):
            with switch():
                found = [timed(partial(whole_run, CASES[name], rounds, seed)) for seed in seeds]
            seconds.append(sum(elapsed for elapsed, _ in found))
            regrets.append(np.array([regret for _, regret in found]))
        cells = [f"{r.mean():.2f} ± {r.std(ddof=1) / len(r) ** 0.5:.2f}" for r in regrets]
        return [name, rounds, seconds[0] / seconds[1], *cells]

    header = ["iteration", "rounds", RATIOS[0], "BoTorch's regret", "ours"]
    return Table(header, (row(*case) for case in [("LogEI", 24), ("qLogNEI, q = 4", 6)]))

"""Many problems as one tensor program, against the same problems one by one."""

import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.test_functions import Hartmann, Levy, StyblinskiTang
from torch import Tensor

from benchmarks.common import observe, peak_memory, timed
from benchmarks.speed.counts import Count, per_iteration
from benchmarks.speed.tables import Settings, Table
from benchmarks.studies.methods import stock_loop
from botorch_ext import minimize, optim, strategies, study
from botorch_ext.acquisition import LogGeneralizedExpectedImprovement
from botorch_ext.models import fit_gp, freeze
from botorch_ext.numerics.gp.likelihood import StationaryGPs
from botorch_ext.optim.search.local import maximize_continuous

RESTARTS = 8
RAW_SAMPLES = 512
SEEDS = 128
# The runs that go one by one take the first few of those seeds.
SEEDS_ALONE = 16
SEEDS_OF_STOCK = 4
BUDGET = 60
DESIGN = 12


def seconds_of(function: Callable[[], Any], device: str) -> tuple[float, Any]:
    """CPU time, or on a GPU the time on the clock, and the result."""
    if device != "cpu":
        return timed(function)
    torch.manual_seed(0)
    begin = time.process_time()
    result = function()
    return time.process_time() - begin, result


def data_of(R: int, n: int, device: Any = "cpu") -> tuple[Tensor, Tensor, Tensor]:
    """R samples of Levy's function in 5-D, and its bounds."""
    X, Y, bounds = zip(
        *(observe(Levy(5), n, seed, device=device) for seed in range(R)), strict=True
    )
    return torch.stack(X), torch.stack(Y), bounds[0]


def log_ei(X: Tensor, Y: Tensor, bounds: Tensor) -> AcquisitionFunction:
    return LogGeneralizedExpectedImprovement(fit_gp(X, Y, bounds), Y.amax((-2, -1)), 1)


def step_together(X: Tensor, Y: Tensor, bounds: Tensor) -> Tensor:
    return optim.optimize_acqf_many(log_ei(X, Y, bounds), bounds, 1, RESTARTS, RAW_SAMPLES)[1]


def steps_alone(X: Tensor, Y: Tensor, bounds: Tensor) -> Tensor:
    acqfs = (log_ei(*own, bounds) for own in zip(X, Y, strict=True))
    found = [optim.optimize_acqf(acqf, bounds, 1, RESTARTS, RAW_SAMPLES) for acqf in acqfs]
    return torch.stack([value for _, value in found])


def many_steps(settings: Settings) -> Table:
    """One step is fitting the GP, building log EI and maximising it."""
    device = settings.to["device"]

    def row(R: int, n: int) -> list[Any]:
        data = data_of(R, n, device)
        ways = [partial(way, *data) for way in (steps_alone, step_together)]
        rounds = [[seconds_of(way, device) for way in ways] for _ in range(3)]
        alone, together = np.median([[seconds for seconds, _ in own] for own in rounds], 0)
        gains = (rounds[0][1][1] - rounds[0][0][1]).cpu().numpy()
        quality = f"{gains.mean():+.3f} ± {gains.std(ddof=1) / R**0.5:.3f}"
        return [R, n, 1e3 * alone / R, 1e3 * together / R, alone / together, quality]

    for way in (steps_alone, step_together):
        way(*data_of(2, 20, device))
    header = ["R", "n", "one by one (ms)", "together (ms)", "times faster", "gain in log EI"]
    return Table(header, (row(*size) for size in [(64, 30), (64, 100), (32, 200), (16, 500)]))


def _mean_log(regrets: list[float]) -> str:
    logs = np.log10(np.maximum(regrets, 1e-8))
    return f"{logs.mean():.2f} ± {logs.std(ddof=1) / len(logs) ** 0.5:.2f}"


def many_runs(settings: Settings) -> Table:
    """Whole runs. The ones that go one by one stay on the CPU, where they are fastest."""
    device = settings.to["device"]
    problems = {
        "Levy 4": Levy(4),
        "Styblinski-Tang 5": StyblinskiTang(5),
        "Hartmann 6": Hartmann(6),
    }
    methods = {"EI": strategies.SingleCriterion(), "default": strategies.Auto()}

    def compare(method: Any, problem: Any, q: int, seeds: int, device: str) -> list[float]:
        sizes = BUDGET, q, DESIGN, seeds
        results = study.compare({"": method}, {"": problem}, *sizes, device, progress=False)
        return [run.regret[-1] for run in results.runs]

    def alone(strategy: Any, problem: Any, q: int, seeds: int) -> list[float]:
        def f(x: np.ndarray) -> float:
            return problem(torch.from_numpy(x)).item()

        options = {"q": q, "n_init": DESIGN, "strategy": strategy, "progress": False}
        runs = [minimize(f, problem.bounds, BUDGET, seed=seed, **options) for seed in range(seeds)]
        return [run.fun - problem.optimal_value for run in runs]

    def row(method: str, q: int, name: str) -> list[Any]:
        case = methods[method], problems[name], q
        together, regrets = seconds_of(partial(compare, *case, SEEDS, device), device)
        of_minimize, own = seconds_of(partial(alone, *case, SEEDS_ALONE), "cpu")
        each = together / SEEDS
        cells = [method, q, name, 1e3 * each, of_minimize / SEEDS_ALONE / each]
        cells += [f"{_mean_log(regrets[:SEEDS_ALONE])}, {_mean_log(own)}"]
        if (method, q) != ("EI", 1):
            return [*cells, "", ""]
        stock = partial(compare, study.External(stock_loop), *case[1:], SEEDS_OF_STOCK, "cpu")
        of_stock, own = seconds_of(stock, "cpu")
        speed = of_stock / SEEDS_OF_STOCK / each
        return [*cells, speed, f"{_mean_log(regrets)}, {_mean_log(own)}"]

    compare(methods["EI"], Levy(2), 4, 2, device)
    alone(methods["EI"], Levy(2), 4, 1)
    compare(study.External(stock_loop), Levy(2), 24, 1, "cpu")
    header = ["strategy", "q", "problem", "a run (ms)", "times faster than `minimize`"]
    header += ["log₁₀ regret: ours, its", "than stock BoTorch", "log₁₀ regret: ours, its"]
    cases = [(method, q, name) for method in methods for q in (1, 4) for name in problems]
    return Table(header, (row(*case) for case in cases if settings.wants(f"{case[0]} {case[2]}")))


def counts_of_an_iteration(R: int, n: int, device: Any) -> np.ndarray:
    """Operations and synchronisations: of one likelihood evaluation, and of one ascent step."""
    X, Y, bounds = data_of(R, n, device)
    gps = StationaryGPs(kernel="matern52", features=X, y=Y)
    of_fit = Count.of(partial(gps.likelihood, np.zeros((R, 8)), np.arange(R)))
    acqf = LogGeneralizedExpectedImprovement(freeze(fit_gp(X, Y, bounds)), Y.amax((-2, -1)), 1)
    starts = 0.9 * X[:, :RESTARTS].transpose(0, 1).unsqueeze(-2)
    of_ascent = per_iteration(lambda k: maximize_continuous(acqf, starts, *bounds, max_iter=k), 2)
    return np.stack([of_fit, of_ascent])


def many_counts(settings: Settings) -> Table:
    """Counted at n = 100 with the chunks of an 8 GiB GPU. The memory is measured on the CPU."""
    from tests.stand_in import DEVICE

    def row(R: int) -> list[Any]:
        whole = Count.of(partial(step_together, *data_of(R, 100, DEVICE)))
        counts = [*counts_of_an_iteration(R, 100, DEVICE), whole]
        command = [sys.executable, "-c", f"import {__name__} as m; m.print_peak_of_a_step({R})"]
        peak = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        return [R, *(f"{launches:.0f}, {waits:.0f}" for launches, waits in counts), peak.strip()]

    header = ["R", "a likelihood", "an iteration of the ascent", "a whole step", "peak MiB"]
    return Table(header, map(row, (1, 10, 100, 1000)))


def print_peak_of_a_step(R: int) -> None:
    """In MiB, with all that the process has imported."""
    step_together(*data_of(R, 100))
    print(round(peak_memory()))

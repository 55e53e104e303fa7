"""Whole runs of `minimize`: against Optuna's GPSampler, and how busy it keeps its workers."""

import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from benchmarks.common import timed
from benchmarks.speed.tables import RATIOS, Settings, Table, at_both
from benchmarks.studies.methods import optuna_gp
from benchmarks.studies.problems import make
from botorch_ext import minimize, strategies
from botorch_ext.study import Task


def optuna(settings: Settings) -> Table:
    def row(name: str, budget: int, seeds: int) -> list[Any]:
        problem = make(name, 1)

        def ours(seed: int, budget: int = budget) -> float:
            return minimize(problem.f, problem.space, budget, seed=seed, progress=False).fun

        def peer(seed: int, budget: int = budget) -> float:
            values = []

            def f(x: np.ndarray) -> float:
                values.append(problem.f(x))
                return values[-1]

            optuna_gp(Task(f=f, problem=problem, design=[], budget=budget, q=1, seed=seed))
            return min(values)

        ours(0, 14), peer(0, 14)

        def measure() -> np.ndarray:
            runs = [[timed(partial(run, seed)) for run in (peer, ours)] for seed in range(seeds)]
            return np.median(runs, 0).T

        (seconds, best), (default_seconds, _) = at_both(measure)
        ratios = [theirs / mine for theirs, mine in (seconds, default_seconds)]
        return [name, budget, seeds, seconds[0], *ratios, *(best - problem.optimum)]

    cases = [("Hartmann", 60, 5), ("Colville", 60, 5), ("f8/5", 60, 5), ("Colville", 200, 3)]
    header = ["problem", "budget", "seeds", "Optuna (s)", *RATIOS, "Optuna's regret", "ours"]
    return Table(header, (row(*case) for case in cases))


def busy(settings: Settings) -> Table:
    """Counted from the first start to the last start: after that nothing is left to hand out."""
    problem, rng = make("Hartmann", 1), np.random.default_rng(0)

    def row(asynchronous: bool) -> list[Any]:
        spans = []

        def f(x: np.ndarray) -> float:
            begin = time.perf_counter()
            time.sleep(rng.uniform(1, 3))
            spans.append((begin, time.perf_counter()))
            return problem.f(x)

        with ThreadPoolExecutor(8) as pool:
            options = {"executor": pool, "asynchronous": asynchronous, "seed": 0, "progress": False}
            result = minimize(f, problem.space, 200, q=8, strategy=strategies.SMBOEA(), **options)
        times = np.array(spans) - min(spans)[0]
        shares = [np.diff(times.clip(max=end)).sum() / (8 * end) for end in times.max(0)]
        return [
            asynchronous,
            *(f"{share:.1%}" for share in shares),
            times.max(),
            result.fun - problem.optimum,
        ]

    header = [
        "asynchronous",
        "busy until the last start",
        "until the last end",
        "seconds",
        "regret",
    ]
    return Table(header, map(row, (False, True)))

"""Whole runs of `minimize`: against Optuna's GPSampler, and how busy it keeps its workers."""

import time
from concurrent.futures import ThreadPoolExecutor
from statistics import median
from typing import Any

import numpy as np

from benchmarks.common import run_sections, table, timed
from benchmarks.methods import Task, optuna_gp
from benchmarks.problems import make
from botorch_ext import minimize, strategies
from botorch_ext.test_functions import SyntheticESP


def optuna() -> None:
    def row(name: str, budget: int, seeds: int) -> list[Any]:
        problem = make(name, 1)

        def ours(seed: int, budget: int = budget) -> float:
            return minimize(problem.f, problem.space, budget, seed=seed, progress=False).fun

        def peer(seed: int, budget: int = budget) -> float:
            return min(optuna_gp(Task(problem, np.zeros((0, 0)), budget, 1, seed)))

        ours(0, 14), peer(0, 14)
        runs = [
            [timed(lambda s=seed, run=run: run(s)) for run in (peer, ours)] for seed in range(seeds)
        ]
        seconds, best = ([median(run[side][i] for run in runs) for side in (0, 1)] for i in (0, 1))
        return [
            name,
            budget,
            seeds,
            *seconds,
            seconds[0] / seconds[1],
            *(b - problem.optimum for b in best),
        ]

    cases = [("Hartmann", 60, 9), ("Colville", 60, 5), ("f8/5", 60, 5)]
    cases += [(name, 200, 3) for name, *_ in cases]
    header = [
        "problem",
        "budget",
        "seeds",
        "Optuna (s)",
        "ours (s)",
        "ratio",
        "Optuna's regret",
        "ours",
    ]
    table("Whole runs, medians", header, (row(*case) for case in cases))


def busy() -> None:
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
    table("SMBO+EA, 8 workers, 200 evaluations of 1 to 3 s", header, map(row, (False, True)))


def slots() -> None:
    def row(strategy: strategies.Strategy) -> list[Any]:
        problem = SyntheticESP()
        options = {"q": 5, "strategy": strategy, "progress": False}
        runs = [
            timed(lambda s=s: minimize(problem, problem.space, 150, seed=s, **options).fun)
            for s in range(3)
        ]
        return [type(strategy).__name__, *(median(run[i] for run in runs) for i in (1, 0))]

    chosen = (
        strategies.Auto(),
        strategies.SMBOEA(),
        strategies.Evolution(),
        strategies.RandomSearch(),
    )
    table(
        "49 synthetic slots, 150 evaluations, medians of 3",
        ["strategy", "best", "seconds"],
        map(row, chosen),
    )


if __name__ == "__main__":
    run_sections(__doc__, optuna, busy, slots)

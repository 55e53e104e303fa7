"""The loop on a very large pool and in a very long run, and the diagnostics of a large one."""

import multiprocessing
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import peak_memory, timed
from benchmarks.speed.tables import Settings, Table, set_threads
from botorch_ext import Optimizer, Pool
from botorch_ext.diagnostics import cross_validate, importance, slices

D = 20


def outcomes(X: np.ndarray) -> np.ndarray:
    return -np.square(X - 0.3).sum(1) + 0.2 * np.sin(9 * X).sum(1)


def pool_row(size: int) -> list[Any]:
    X = np.random.default_rng(0).random((size, D))
    building, optimizer = timed(lambda: Optimizer(Pool(X), maximize=True, seed=0))
    optimizer.tell(X[:100], outcomes(X[:100]))
    asking, _ = timed(lambda: optimizer.ask(8))
    return [f"{size:,}", building, asking, peak_memory() / 1024]


def run_row(n: int) -> list[Any]:
    X = np.random.default_rng(0).random((n, D))
    with tempfile.TemporaryDirectory() as folder:

        def opened(**options: Any) -> Optimizer:
            return Optimizer([(0, 1)] * D, maximize=True, journal=Path(folder) / "run", **options)

        with opened(seed=0) as optimizer:
            calls = (
                lambda: optimizer.tell(X, outcomes(X)),
                lambda: optimizer.ask(32),
                optimizer.result,
            )
            seconds = [timed(call)[0] for call in calls]
            singles = [timed(partial(optimizer.tell, x, 0.0))[0] for x in X[:25] / 2]
        resuming, optimizer = timed(lambda: opened(noisy=True))
        with optimizer:
            noisy_result, _ = timed(optimizer.result)
    return [
        f"{n:,}",
        *seconds,
        1000 * float(np.median(singles)),
        resuming,
        noisy_result,
        peak_memory() / 1024,
    ]


def _prepare() -> None:
    warnings.simplefilter("ignore")
    set_threads(1)


def in_fresh_processes(row: Any, sizes: list[int]) -> list[list[Any]]:
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, _prepare, max_tasks_per_child=1) as fresh:
        return list(fresh.map(row, sizes))


def large_pools(settings: Settings) -> Table:
    header = ["rows", "building (s)", "`ask(8)` (s)", "peak (GiB)"]
    return Table(header, in_fresh_processes(pool_row, [100_000, 1_000_000]))


def many_results(settings: Settings) -> Table:
    header = [
        "results",
        "`tell` (s)",
        "`ask(32)`",
        "`result`",
        "one more `tell` (ms)",
        "resuming (s)",
        "`result` under noise",
        "peak (GiB)",
    ]
    return Table(header, in_fresh_processes(run_row, [2000, 20_000, 99_000]))


def diagnostics(settings: Settings) -> Table:
    """At 500 results in 20 variables. All of them share one fit, which is timed apart."""
    X = np.random.default_rng(0).random((500, D))
    optimizer = Optimizer([(0, 1)] * D, maximize=True, seed=0)
    optimizer.tell(X, outcomes(X))
    calls = {
        "the model's fit, once": lambda: optimizer.model,
        "`cross_validate`": partial(cross_validate, optimizer),
        "`importance`": partial(importance, optimizer),
        "`slices` of all variables": partial(slices, optimizer),
    }
    return Table(["call", "seconds"], ([name, timed(call)[0]] for name, call in calls.items()))

"""Time and peak memory at the usual size and at ten times it, one axis at a time.

Each measurement has a process of its own, so its peak includes the imports.
"""

from typing import Any

import loky
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.acquisition.multi_objective import qLogNoisyExpectedHypervolumeImprovement

from benchmarks.common import peak_memory, timed
from benchmarks.speed.tables import Settings, Table
from botorch_ext import acquisition as A
from botorch_ext.models import fit_gp, freeze
from botorch_ext.optim import optimize_acqf, optimize_acqf_discrete, optimize_acqf_greedy

# (work, the axis, its usual size, the power of it that the arithmetic needs)
CASES = [
    ("fit_gp", "n", 200, 3),
    ("one point", "n", 200, 2),
    ("one point", "d", 6, 1),
    ("greedy q-EI", "q", 13, 2),
    ("greedy q-mEI", "m", 2, 1),
    ("joint q-mEI of 64 batches", "m", 2, 1),
    ("log EI of candidates", "candidates", 10**5, 1),
    ("q-EI of candidates", "candidates", 10**5, 1),
    ("drop-in qLogNEI", "n", 50, 3),
    ("drop-in qLogNEI", "q", 8, 2),
    ("drop-in qLogNEI from a pool", "candidates", 10**5, 1),
    ("drop-in qLogNEHVI, 2 objectives", "n", 50, 3),
    ("drop-in hypervolume gain, 4 objectives", "n", 50, 3),
    ("drop-in hypervolume gain, 4 objectives", "q", 4, 2),
    ("drop-in hypervolume gain, 8 objectives", "n", 20, 3),
]
OBJECTIVES = {f"{m} objectives": m for m in (2, 4, 8)}


def measure(
    work: str, n: int = 200, d: int = 6, q: int = 4, m: int = 1, candidates: int = 0
) -> tuple[float, float]:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    m = OBJECTIVES.get(work.rpartition(", ")[2], m)
    X, bounds = torch.rand(n, d).double(), torch.tensor([[0.0] * d, [1.0] * d]).double()
    Y = (X[:, :6] @ (3 * torch.randn(6, m).double())).sin() + 0.05 * torch.randn(n, m)
    model, points = fit_gp(X[:200], Y[:200], bounds), torch.rand(candidates, 1, d).double()
    if n > 200:
        model.posterior(X[:1])
        model = model.condition_on_observations(X[200:], Y[200:])

    def ei() -> Any:
        return A.qLogGeneralizedExpectedImprovement(freeze(model), Y.max(), 1)

    def mei() -> Any:
        return A.qLogMultipliedExpectedImprovement(freeze(model), Y.mean(0) - 0.5)

    def log_ei() -> Any:
        return A.LogGeneralizedExpectedImprovement(freeze(model), Y.max(), 1)

    def drop_in(acqf: Any) -> Any:
        return optimize_acqf(acqf, bounds, q, 20, 1024, sequential=True)

    def noisy_ei() -> Any:
        return qLogNoisyExpectedImprovement(model, X, prune_baseline=False)

    def hypervolume_gain() -> Any:
        return drop_in(A.qLogHypervolumeGain(model, Y.amin(0), X))

    batches = torch.rand(64, q, d).double().requires_grad_()
    runs = {
        "fit_gp": lambda: fit_gp(X, Y, bounds),
        "one point": lambda: optimize_acqf_greedy(log_ei(), bounds, 1),
        "greedy q-EI": lambda: optimize_acqf_greedy(ei(), bounds, q),
        "greedy q-mEI": lambda: optimize_acqf_greedy(mei(), bounds, q),
        "joint q-mEI of 64 batches": lambda: mei()(batches).sum().backward(),
        "log EI of candidates": lambda: log_ei()(points),
        "q-EI of candidates": lambda: ei()(points),
        "drop-in qLogNEI": lambda: drop_in(noisy_ei()),
        "drop-in qLogNEI from a pool": lambda: optimize_acqf_discrete(noisy_ei(), q, points[:, 0]),
        "drop-in qLogNEHVI, 2 objectives": lambda: drop_in(
            qLogNoisyExpectedHypervolumeImprovement(model, Y.amin(0), X)
        ),
        "drop-in hypervolume gain, 4 objectives": hypervolume_gain,
        "drop-in hypervolume gain, 8 objectives": hypervolume_gain,
    }
    seconds = timed(runs[work])[0]
    seconds = timed(runs[work])[0] if seconds < 2 else seconds
    return seconds, peak_memory() / 1024


def row(work: str, axis: str, usual: int, power: int) -> list[Any]:
    sizes, results = (usual, min(10 * usual, 128) if axis == "q" else 10 * usual), []
    for size in sizes:
        with loky.ProcessPoolExecutor(1) as pool:
            results.append(pool.submit(measure, work, **{axis: size}).result())
    (small, _), (large, memory) = results
    return [
        work,
        f"{axis} = {sizes[0]} to {sizes[1]}",
        small,
        large,
        large / small,
        10**power,
        memory,
    ]


def scale(settings: Settings) -> Table:
    times = ["usual (s)", "large (s)", "growth", "arithmetic, at most"]
    rows = (row(*case) for case in CASES if settings.wants(case[0]))
    return Table(["work", "axis", *times, "peak (GiB)"], rows)

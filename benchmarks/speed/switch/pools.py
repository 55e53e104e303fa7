"""Thompson sampling over candidates in a trust region, as in TuRBO."""

from functools import partial
from statistics import median
from typing import Any

import torch
from botorch.generation import MaxPosteriorSampling
from botorch.test_functions import Ackley, Hartmann, Levy
from gpytorch.constraints import Interval
from gpytorch.kernels import MaternKernel, ScaleKernel

from benchmarks.common import timed
from benchmarks.speed.drop_in.comparison import SEEDS
from benchmarks.speed.drop_in.data import botorchs_gp, observations
from benchmarks.speed.tables import RATIOS, Settings, Table, at_both
from botorch_ext import accel

# The problem, the number of candidates, and the region's side.
CASES = [
    (Hartmann(6), 2000, 0.8),
    (Levy(10), 2000, 0.8),
    (Levy(10), 2000, 2.0),
    (Ackley(20), 4000, 0.8),
]


def compare(problem: Any, size: int, side: float, seed: int) -> tuple[float, float]:
    """BoTorch's seconds for a batch of 4, and how many times faster ours is."""
    X, Y = observations(problem, 100, seed)
    kernel = MaternKernel(ard_num_dims=problem.dim, lengthscale_constraint=Interval(0.005, 4.0))
    with accel.profile():
        model = botorchs_gp(X, Y, covar_module=ScaleKernel(kernel))
    lower, upper = ((X[Y.argmax()] + sign * side / 2).clamp(0, 1) for sign in (-1, 1))
    candidates = torch.lerp(lower, upper, torch.rand(size, problem.dim, dtype=X.dtype))
    sample = torch.no_grad()(partial(MaxPosteriorSampling(model, replacement=False), candidates, 4))
    with accel.profile():
        ours, _ = timed(sample, seed)
    theirs, _ = timed(sample, seed)
    return theirs, theirs / ours


def pools(settings: Settings) -> Table:
    def row(problem: Any, size: int, side: float) -> list[Any]:
        compare(problem, 200, side, 0)
        single, default = at_both(lambda: [compare(problem, size, side, seed) for seed in SEEDS])
        ratios = [[f"{ratio:.1f}" for _, ratio in runs] for runs in (single, default)]
        name = f"{type(problem).__name__}, d = {problem.dim}"
        return [name, size, side, median(seconds for seconds, _ in single), *ratios]

    header = ["problem", "candidates", "side", "BoTorch (s)", *RATIOS]
    return Table(header, (row(*case) for case in CASES))

"""pymoo's algorithms as maximisers of criteria."""

import copy
import math
import time
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
from botorch.acquisition import AcquisitionFunction
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.moo.sms import SMSEMOA
from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.core.algorithm import Algorithm
from pymoo.core.problem import Problem
from pymoo.operators.crossover.sbx import cross_sbx
from pymoo.operators.mutation.pm import mut_pm
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.numerics.box import Box
from botorch_ext.numerics.sampling import draw_seed, seeded_globals
from botorch_ext.optim.generators import Bound, FixedFeatures, refuse_constraints
from botorch_ext.optim.population import run_generator
from botorch_ext.optim.scoring import score


def gen_candidates_evolution(
    initial_conditions: Tensor,
    acquisition_function: AcquisitionFunction,
    lower_bounds: Bound = None,
    upper_bounds: Bound = None,
    *,
    options: dict[str, Any] | None = None,
    fixed_features: FixedFeatures = None,
    timeout_sec: float | None = None,
    use_parallel_mode: bool | None = None,
    **constraints: Any,
) -> tuple[Tensor, Tensor]:
    """An evolutionary search for `optimize_acqf(gen_candidates=...)` that needs no gradient.

    It returns the best points that it met, the starts among them, one for each restart.

    Args:
        options: `algorithm` is any single-objective pymoo algorithm, or its class; it searches the
            unit cube. The default is a GA of 64 that begins with the starts. `generations` is 100.
            `seed` by default follows from the starts.
            `callback` is given the best point of each population that is scored.
            Unknown options are ignored.
        use_parallel_mode: Has no effect, since a population is always scored in one call.
    """
    refuse_constraints("gen_candidates_evolution", constraints)
    options = options or {}
    generations = check.count("generations", options.get("generations", 100))

    def run(
        criterion: AcquisitionFunction,
        box: Box,
        starts: Tensor,
        rng: np.random.Generator,
        deadline: float,
    ) -> Tensor:
        algorithm = options.get("algorithm")
        if algorithm is None:
            first = box.to_unit(box.points(starts, box.sample(64, rng)))[: max(64, len(starts))]
            algorithm = GA(
                len(first), sampling=first.double().cpu().numpy(), eliminate_duplicates=False
            )
        met = [starts]

        def objective(X: Tensor) -> Tensor:
            met.append(X)
            return score(criterion, X).unsqueeze(-1)

        run_pymoo(algorithm, objective, 1, box, generations, rng, deadline)
        points = box.points(*met).cpu().unique(dim=0).to(starts.device)
        order = score(criterion, points).argsort(descending=True, stable=True)
        return box.points(points[order], starts)[: len(starts)]

    limits = lower_bounds, upper_bounds, fixed_features
    return run_generator(
        run, initial_conditions, acquisition_function, limits, options, timeout_sec
    )


def run_pymoo(
    algorithm: Any,
    objectives: Callable[[Tensor], Tensor],
    m: int,
    box: Box,
    generations: int,
    rng: np.random.Generator,
    deadline: float = math.inf,
) -> Tensor:
    """Maximise m objectives with a copy of a pymoo algorithm, and return its last population."""
    algorithm = algorithm() if isinstance(algorithm, type) else copy.deepcopy(algorithm)
    if not isinstance(algorithm, Algorithm):
        raise ValueError(f"`algorithm` must be a pymoo algorithm or its class; got {algorithm!r}.")

    class UnitCube(Problem):
        def _evaluate(self, x: np.ndarray, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
            values = objectives(box.from_unit(box.tensor(x))).double().cpu().numpy()
            out["F"] = np.nan_to_num(-values, nan=1e300, posinf=1e300)

    seeded = seeded_globals(draw_seed(rng), box.bounds.device)
    # Other algorithms, CMA-ES among them, may draw from NumPy's global generator.
    with nullcontext() if type(algorithm) in (GA, NSGA2, SMSEMOA) else seeded:
        problem = UnitCube(n_var=box.d, n_obj=m, xl=0.0, xu=1.0)
        algorithm.setup(problem, termination=("n_gen", generations), seed=draw_seed(rng))
        algorithm.next()
        while algorithm.has_next() and time.monotonic() < deadline:
            algorithm.next()
    return box.from_unit(box.tensor(algorithm.pop.get("X")))


def breed(
    parents: np.ndarray, eta: float, rate: float, box: Box, rng: np.random.Generator
) -> np.ndarray:
    """One child of each pair of parents, `2 x n x d` in the unit cube.

    Simulated binary crossover, then polynomial mutation of each variable with probability `rate`.
    A category comes from either parent, and mutates to any other.
    """
    _, n, d = parents.shape
    low, high, ones = np.zeros(d), np.ones(d), np.ones((n, 1))
    crossed = cross_sbx(parents, low, high, eta * ones, ones, ones / 2, random_state=rng)[0]
    children = mut_pm(
        crossed, low, high, eta * ones[:, 0], rate * ones[:, 0], False, random_state=rng
    )
    for j, _ in box.categories:
        inherited = parents[rng.integers(2, size=n), np.arange(n), j]
        # At a rate of 1 nothing would be inherited; one slot a child is the usual size of a move.
        children[:, j] = np.where(
            rng.random(n) < min(rate, max(0.05, 1 / d)), rng.random(n), inherited
        )
    return children

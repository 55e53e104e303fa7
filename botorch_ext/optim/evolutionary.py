"""Evolutionary operators and whole algorithms, from pymoo, on a `Box`."""

import copy
import math
import time
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.moo.sms import SMSEMOA
from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.core.algorithm import Algorithm
from pymoo.core.problem import Problem
from pymoo.operators.crossover.sbx import cross_sbx
from pymoo.operators.mutation.pm import mut_pm
from torch import Tensor

from botorch_ext.numerics.regions.box import Box
from botorch_ext.numerics.sampling import draw_seed, seeded_globals

# The distribution index of crossover and of mutation, as in Bischl et al. (2014).
_ETA = 15
# The least probability with which a category mutates, if the mutation rate allows it.
_LEAST_CATEGORY_RATE = 0.05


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
    parents: np.ndarray, mutation_rate: float, box: Box, rng: np.random.Generator
) -> np.ndarray:
    """One child of each pair of parents, `2 x n x d` in the unit cube.

    Simulated binary crossover, then polynomial mutation of each variable at the given rate. A
    category comes from either parent, and mutates to any other.
    """
    _, n, d = parents.shape
    low = np.zeros(d)
    high = np.ones(d)
    # pymoo takes each setting once for each child.
    ones = np.ones((n, 1))
    crossed = cross_sbx(parents, low, high, _ETA * ones, ones, ones / 2, random_state=rng)[0]
    eta = np.full(n, float(_ETA))
    rates = np.full(n, mutation_rate)
    children = mut_pm(crossed, low, high, eta, rates, at_least_once=False, random_state=rng)

    # At a rate of 1 nothing would be inherited; one column a child is the usual size of a move.
    category_rate = min(mutation_rate, max(_LEAST_CATEGORY_RATE, 1 / d))
    for column in box.category_columns:
        inherited = parents[rng.integers(2, size=n), np.arange(n), column]
        mutates = rng.random(n) < category_rate
        children[:, column] = np.where(mutates, rng.random(n), inherited)
    return children

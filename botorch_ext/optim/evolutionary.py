"""Evolutionary search on a `Box`: pymoo's algorithms, and operators for R problems at once."""

import copy
import math
import time
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.moo.sms import SMSEMOA
from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.core.algorithm import Algorithm
from pymoo.core.problem import Problem
from torch import Tensor

from botorch_ext.numerics.axes import take_rows
from botorch_ext.numerics.regions.box import Box
from botorch_ext.numerics.sampling import draw_seed, seeded_globals
from botorch_ext.optim.search.scoring import Scorer, best_first, score

# The distribution index of crossover and of mutation, as in Bischl et al. (2014).
_ETA = 15
# The least probability with which a category mutates, if the mutation rate allows it.
_LEAST_CATEGORY_RATE = 0.05
# Parents that are closer than this in a variable are not crossed in it.
_LEAST_GAP = 1e-14
# The population of `evolve_maximum`, as in Bischl et al. (2014).
_POPULATION = 20
# How many children a search breeds for each input.
CHILDREN_PER_INPUT = 200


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


def evolve_maximum(acqf: Scorer, box: Box, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """The last population of a (20 + 20) evolutionary algorithm, best first, and its values."""
    X = box.sample(_POPULATION, rng)
    values = score(acqf, X)
    for _ in range(math.ceil(CHILDREN_PER_INPUT * box.d / _POPULATION)):
        parents = random_pairs(box.to_unit(X).double().cpu().numpy(), _POPULATION, rng)
        children = box.project(box.from_unit(box.tensor(breed(parents, 1.0, box, rng))))
        of_children = score(acqf, children).masked_fill(~box.contains(children), -math.inf)
        values = torch.cat([values, of_children])
        survivors = best_first(values, len(X))
        X = take_rows(torch.cat([X, children]), survivors)
        values = take_rows(values, survivors)
    return X, values


def members(population: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Each problem's own rows of a `p x (R) x k` population, given `n x (R)` indices."""
    return np.take_along_axis(population, rows[..., None], 0)


def random_pairs(population: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """n pairs of different members of a `p x (R) x d` population, `2 x n x (R) x d`."""
    size = len(population)
    mothers, steps = np.split(rng.random(2 * n), 2)
    mothers = (mothers * size).astype(int)
    fathers = (mothers + 1 + (steps * (size - 1)).astype(int)) % size
    return np.stack([members(population, mothers), members(population, fathers)])


def breed(
    parents: np.ndarray, mutation_rate: float, box: Box, rng: np.random.Generator
) -> np.ndarray:
    """One child of each pair of parents, `2 x n x (R) x d` in the unit cube.

    Simulated binary crossover, then polynomial mutation of each variable at the given rate. A
    category comes from either parent, and mutates to any other. pymoo has these operators too, but
    cannot give each problem random numbers of its own.
    """
    side, spread, chance, shift = rng.random((4, parents.shape[1], box.d))
    crossed = _crossed(parents, side < 0.5, spread)
    children = np.where(chance < mutation_rate, _mutated(crossed, shift), crossed)

    if columns := box.category_columns:
        # At a rate of 1 nothing would be inherited; one column a child is the usual size of a move.
        category_rate = min(mutation_rate, max(_LEAST_CATEGORY_RATE, 1 / box.d))
        inherited = np.where(side < 0.5, *parents)
        children[..., columns] = np.where(chance < category_rate, shift, inherited)[..., columns]
    return children


def _crossed(parents: np.ndarray, is_lower: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The lower or the upper child of bounded simulated binary crossover, for uniform numbers u."""
    low = parents.min(0)
    high = parents.max(0)
    gap = np.maximum(high - low, _LEAST_GAP)
    room = np.where(is_lower, low, 1 - high).clip(min=0)
    u = u * (2 - (1 + 2 * room / gap) ** -(_ETA + 1))
    half_spread = np.where(u <= 1, u, 1 / (2 - u)) ** (1 / (_ETA + 1)) * (high - low) / 2
    return ((low + high) / 2 + np.where(is_lower, -half_spread, half_spread)).clip(0, 1)


def _mutated(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Bounded polynomial mutation of every variable, for uniform numbers u."""
    goes_down = u < 0.5
    tail = 2 * np.where(goes_down, u, 1 - u)
    room = np.where(goes_down, x, 1 - x)
    length = 1 - (tail + (1 - tail) * (1 - room) ** (_ETA + 1)) ** (1 / (_ETA + 1))
    return (x + np.where(goes_down, -length, length)).clip(0, 1)

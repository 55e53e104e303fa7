"""Strategies that need no model: baselines, and fillers for the hybrid."""

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.numerics.axes import take_rows
from botorch_ext.numerics.chunks import chunk_rows, map_rows
from botorch_ext.numerics.gp.kernels import distances
from botorch_ext.numerics.regions.box import Box
from botorch_ext.optim.evolutionary import breed, members
from botorch_ext.optim.search.scoring import best_first
from botorch_ext.strategies.base import Strategy, always
from botorch_ext.strategies.step import Step

_NUM_HYPERCUBES = 16
# At a low mutation rate many children equal a parent, so this many are bred for each point.
_CHILDREN_PER_POINT = 8


def latin_hypercube(box: Box, n: int, taken: Tensor, rng: np.random.Generator) -> Tensor:
    """Of several Latin hypercubes of n points, the one whose nearest neighbours are farthest.

    The choices of a category come equally often, as far as n allows.
    Constraints leave no hypercube. Then it is the best spread of several samples.
    """

    def least_distances(designs: Tensor) -> Tensor:
        own = box.features(designs)
        others = box.features(box.points(taken)).expand(len(designs), -1, -1)
        gaps = distances(own, torch.cat([own, others], 1))
        # Each point's nearest is itself.
        two_nearest = gaps.topk(min(2, gaps.shape[-1]), largest=False).values
        return two_nearest[..., -1].amin(-1)

    if box.is_constrained:
        pool = box.sample(_NUM_HYPERCUBES * n, rng)
        designs = pool[box.indices(np.resize(np.arange(len(pool)), (_NUM_HYPERCUBES, n)))]
    else:
        engine = qmc.LatinHypercube(box.d, seed=rng)
        units = np.zeros((_NUM_HYPERCUBES, n, box.d))
        for unit in units:
            unit[:] = engine.random(n)
            for column, size in box.categories:
                codes = rng.permutation(np.resize(rng.permutation(size), n))
                unit[:, column] = (codes + 0.5) / size
        designs = box.from_unit(box.tensor(units))
    together = chunk_rows(n * (n + len(taken)), designs.device)
    return designs[int(map_rows(least_distances, designs, together).argmax())]


class RandomSearch(Strategy):
    """Uniform random points.

    Example:
        >>> from botorch_ext import minimize
        >>> from botorch_ext.strategies import RandomSearch
        >>> def f(x):
        ...     return ((x - 0.3) ** 2).sum()
        >>> strategy = RandomSearch()
        >>> minimize(f, [(0, 1)] * 2, 9, q=3, strategy=strategy).Y.shape
        torch.Size([9, 1])
    """

    uses_model = False
    most_objectives = check.MAX_OBJECTIVES
    honours_constraints = True
    runs_in_lockstep = always

    def choose(self, step: Step, q: int) -> Tensor:
        """q independent draws."""
        if step.box.is_constrained:
            pool = step.box.sample(q, step.rng)
            return pool[np.resize(np.arange(len(pool)), q).tolist()]
        unit_X = step.box.tensor(step.rng.random((q, step.box.d)))
        return step.box.from_unit(unit_X)


class LatinHypercube(Strategy):
    """A maximin Latin hypercube that also keeps its distance from earlier points.

    Example:
        >>> from botorch_ext import minimize
        >>> from botorch_ext.strategies import LatinHypercube
        >>> def f(x):
        ...     return ((x - 0.3) ** 2).sum()
        >>> strategy = LatinHypercube()
        >>> minimize(f, [(0, 1)] * 2, 9, q=3, strategy=strategy).Y.shape
        torch.Size([9, 1])

    Source:
        Rehbach et al. (2018), "Comparison of Parallel Surrogate-Assisted Optimization Approaches"
    """

    uses_model = False
    most_objectives = check.MAX_OBJECTIVES
    honours_constraints = True

    def choose(self, step: Step, q: int) -> Tensor:
        """One hypercube of q points."""
        return latin_hypercube(step.box, q, step.taken, step.rng)


class Evolution(Strategy):
    """Offspring of the best evaluated points: tournaments, crossover and mutation.

    Args:
        population: How many of the best points may be parents.
        mutation_rate: The chance that a variable mutates. Both defaults are the paper's.

    Example:
        >>> from botorch_ext import minimize
        >>> from botorch_ext.strategies import Evolution
        >>> def f(x):
        ...     return ((x - 0.3) ** 2).sum()
        >>> strategy = Evolution()
        >>> minimize(f, [(0, 1)] * 2, 9, q=3, strategy=strategy).Y.shape
        torch.Size([9, 1])

    Source:
        Rehbach et al. (2018), "Comparison of Parallel Surrogate-Assisted Optimization Approaches"
    """

    uses_model = False
    runs_in_lockstep = always

    def __init__(self, population: int = 20, mutation_rate: float = 0.05) -> None:
        self.population = check.count("population", population)
        self.mutation_rate = float(check.parameter("mutation_rate", mutation_rate, 0, 1))

    def choose(self, step: Step, q: int) -> Tensor:
        """q children, new ones first."""
        children = self.offspring(step, _CHILDREN_PER_POINT * (q + 1))
        is_new = step.box.is_new(children, step.taken)
        return take_rows(children, best_first(is_new.to(children.dtype), q))

    def offspring(self, step: Step, count: int) -> Tensor:
        """So many children, of which some may repeat a point."""
        box = step.box
        best = take_rows(step.X, best_first(step.Y[..., 0], self.population))
        population = box.to_unit(best).clamp(0, 1).double().cpu().numpy()

        # Rows are ranks, so the lower of two wins a tournament.
        contestants = step.rng.integers(len(population), size=4 * count)
        winners = np.minimum(*np.split(contestants, 2))
        parents = np.stack(np.split(members(population, winners), 2))
        return box.from_unit(box.tensor(breed(parents, self.mutation_rate, box, step.rng)))

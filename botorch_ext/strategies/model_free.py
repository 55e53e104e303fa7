"""Strategies that need no model: baselines, and fillers for the hybrid."""

import numpy as np
from scipy.stats import qmc
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.numerics.box import Box
from botorch_ext.numerics.gp.kernels import distances
from botorch_ext.optim.evolutionary import breed
from botorch_ext.strategies.base import Strategy
from botorch_ext.strategies.step import Step


def latin_hypercube(box: Box, n: int, taken: Tensor, rng: np.random.Generator) -> Tensor:
    """Of several Latin hypercubes of n points, the one whose nearest neighbours are farthest."""

    def clearance(X: Tensor) -> float:
        gaps = distances(box.features(X), box.features(box.points(X, taken)))
        # Each point's nearest is itself.
        return float(gaps.topk(min(2, gaps.shape[1]), largest=False).values[:, -1].min())

    engine = qmc.LatinHypercube(box.d, rng=rng)
    return max((box.from_unit(box.tensor(engine.random(n))) for _ in range(16)), key=clearance)


class RandomSearch(Strategy):
    """Uniform random points."""

    uses_model, most_objectives = False, check.MAX_OBJECTIVES

    def _propose(self, step: Step, q: int) -> Tensor:
        return step.box.from_unit(step.box.tensor(step.rng.random((q, step.box.d))))


class LatinHypercube(Strategy):
    """A maximin Latin hypercube that also keeps its distance from earlier points."""

    uses_model, most_objectives = False, check.MAX_OBJECTIVES

    def _propose(self, step: Step, q: int) -> Tensor:
        return latin_hypercube(step.box, q, step.taken, step.rng)


class Evolution(Strategy):
    """Offspring of the best evaluated points: tournaments, crossover and mutation.

    Args:
        population: How many of the best points may be parents.
        mutation_rate: The chance that a variable mutates. Both defaults are Rehbach et al.'s.
    """

    uses_model = False

    def __init__(self, population: int = 20, mutation_rate: float = 0.05) -> None:
        self.population = check.count("population", population)
        self.mutation_rate = float(check.parameter("mutation_rate", mutation_rate, 0, 1))

    def _propose(self, step: Step, q: int) -> Tensor:
        box, rng = step.box, step.rng
        ranked = step.X[step.Y[:, 0].argsort(descending=True, stable=True)[: self.population]]
        parents = box.to_unit(ranked).clamp(0, 1).double().cpu().numpy()
        # Many children equal a parent at so low a mutation rate, so breed spares.
        winners = rng.integers(len(parents), size=(2, 2, 8 * q + 8)).min(0)
        children = box.from_unit(box.tensor(breed(parents[winners], self.mutation_rate, box, rng)))
        is_new = box.is_new(children, step.taken).to(children.dtype)
        return children[is_new.argsort(descending=True, stable=True)[:q]]

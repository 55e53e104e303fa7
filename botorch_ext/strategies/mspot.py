"""MSPOT: a batch from the front of the predictions."""

import numpy as np
import torch
from botorch.models.deterministic import AffineDeterministicModel
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.moo.sms import SMSEMOA
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.models.forest import RandomForest
from botorch_ext.models.gaussian.predictions import posterior_mean
from botorch_ext.models.mars import MARS
from botorch_ext.numerics.outcomes.dominance import best_subset, host_ranks, rescale
from botorch_ext.numerics.sampling import generator, torch_generator
from botorch_ext.optim.evolutionary import run_pymoo
from botorch_ext.strategies.base import Strategy
from botorch_ext.strategies.step import Step
from botorch_ext.strategies.surrogates import SeededFactory


def _fit_forest(X: Tensor, Y: Tensor, bounds: Tensor, seed: int | None) -> RandomForest:
    source = None if seed is None else torch_generator(seed)
    return RandomForest(X, Y, seed=generator(None, source))


def _fit_mars(X: Tensor, Y: Tensor, bounds: Tensor, seed: int | None) -> MARS:
    return MARS(X, Y)


def _fit_linear(X: Tensor, Y: Tensor, bounds: Tensor, seed: int | None) -> AffineDeterministicModel:
    """Least squares. With too few points, the least slopes in the unit cube that fit them."""
    inputs, outcomes, (low, high) = (t.double().cpu().numpy() for t in (X, Y, bounds))
    width = np.where(high > low, high - low, 1.0)
    centred = (inputs - inputs.mean(0)) / width
    slopes = np.linalg.lstsq(centred, outcomes - outcomes.mean(0), rcond=None)[0] / width[:, None]
    intercepts = outcomes.mean(0) - inputs.mean(0) @ slopes
    return AffineDeterministicModel(X.new_tensor(slopes), X.new_tensor(intercepts))


_SURROGATES = {
    "gp": None,
    "forest": SeededFactory(_fit_forest),
    "mars": SeededFactory(_fit_mars),
    "linear": SeededFactory(_fit_linear),
}
_SEARCHES = {"sampling": None, "nsga2": NSGA2, "smsemoa": SMSEMOA}

# Predictions for each batch, by default.
_SAMPLED_EVALUATIONS = 2000
_EVOLVED_EVALUATIONS = 1000
_LEAST_POPULATION = 4
# From this many objectives most of a sample is on the front, too many points to thin one by one.
# Only the best ranked then compete: q and this many more.
_MANY_OBJECTIVES = 4
_SPARE_CANDIDATES = 32
# The hypervolume's reference point, for objectives that are scaled to [0, 1].
_REF_POINT = -1.0


class MSPOT(Strategy):
    """Cover the whole front with the points whose predictions are best by rank and hypervolume.

    Predictions at pending points count as part of the front. The paper uses batches of 4 or more;
    for smaller ones set `archive`.

    Args:
        surrogate: "gp", "forest", "mars" or "linear": what is fitted when no model is given.
        search: "sampling" scores random points. "nsga2" and "smsemoa" run that algorithm on the
            predictions, with a population of q, and at least 4.
        evaluations: Predictions for each batch. By default 2000 for sampling, else 1000.
        archive: Count the observed outcomes as part of the front too, which the paper does not.

    Example:
        >>> from botorch_ext import minimize
        >>> from botorch_ext.strategies import MSPOT
        >>> def f(x):
        ...     return x[0], 1 - x[0] ** 2 + x[1]
        >>> strategy = MSPOT()
        >>> minimize(f, [(0, 1)] * 2, 12, q=4, strategy=strategy).Y.shape
        torch.Size([12, 2])

    Source:
        Zaefferer et al. (2012), "Multi-Objective Optimization for Hard Real-World Problems under
        Limited Budgets"
    """

    # Exact hypervolume contributions cost time exponential in the objectives.
    most_objectives = 6

    def __init__(
        self,
        surrogate: str = "gp",
        search: str = "sampling",
        *,
        evaluations: int | None = None,
        archive: bool = False,
    ) -> None:
        check.choice("surrogate", surrogate, _SURROGATES)
        check.choice("search", search, _SEARCHES)
        if evaluations is None:
            evaluations = _SAMPLED_EVALUATIONS if search == "sampling" else _EVOLVED_EVALUATIONS
        self.surrogate = _SURROGATES[surrogate]
        self.search = search
        self.archive = archive
        self.evaluations = check.count("evaluations", evaluations)

    def choose(self, step: Step, q: int) -> Tensor:
        """The best q of the search's candidates."""
        candidates = self._candidates(step, q)
        candidates = candidates[step.box.is_new(candidates, step.taken)]
        if len(candidates) <= q:
            return step.top_up(candidates, q)
        return self._best_by_hypervolume(step, candidates, q)

    def _candidates(self, step: Step, q: int) -> Tensor:
        algorithm = _SEARCHES[self.search]
        if algorithm is None:
            return step.box.sample(max(self.evaluations, q), step.rng)

        def predict(X: Tensor) -> Tensor:
            return posterior_mean(step.model, X)

        if step.Y.shape[1] == 1:
            # One objective has no hypervolume to select by.
            algorithm = NSGA2
        population = max(q, _LEAST_POPULATION)
        generations = max(self.evaluations // population, 1)
        search = algorithm(pop_size=population, eliminate_duplicates=False)
        return run_pymoo(search, predict, step.Y.shape[1], step.box, generations, step.rng)

    def _best_by_hypervolume(self, step: Step, candidates: Tensor, q: int) -> Tensor:
        Y = posterior_mean(step.model, step.box.points(step.pending, candidates))
        if self.archive:
            _, observed = step.allowed
            Y = torch.cat([observed, Y])
        values = rescale(Y.double().cpu().numpy())
        ranks = host_ranks(values)
        # The first rows shape the front, but are not to be chosen.
        num_fixed = len(values) - len(candidates)
        if step.problem.num_objectives >= _MANY_OBJECTIVES:
            by_rank = num_fixed + np.argsort(ranks[num_fixed:], kind="stable")
            ranks[by_rank[q + _SPARE_CANDIDATES :]] = len(values)
        rows = best_subset(ranks, values, q, _REF_POINT, num_fixed)
        return candidates[(rows - num_fixed).tolist()]

"""Zaefferer et al., "Multi-Objective Optimization for Hard Real-World Problems under Limited
Budgets".
"""

import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.moo.sms import SMSEMOA
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.models.forest import RandomForest
from botorch_ext.models.gaussian.moments import posterior_mean
from botorch_ext.models.mars import MARS
from botorch_ext.numerics.outcomes.dominance import best_subset, host_ranks, rescale
from botorch_ext.numerics.sampling import generator, torch_generator
from botorch_ext.optim.evolutionary import run_pymoo
from botorch_ext.strategies.base import Strategy
from botorch_ext.strategies.step import SeededFactory, Step


def _fit_forest(X: Tensor, Y: Tensor, bounds: Tensor, seed: int | None) -> RandomForest:
    source = None if seed is None else torch_generator(seed)
    return RandomForest(X, Y, seed=generator(None, source))


def _fit_mars(X: Tensor, Y: Tensor, bounds: Tensor, seed: int | None) -> MARS:
    return MARS(X, Y)


_SURROGATES = {"gp": None, "forest": SeededFactory(_fit_forest), "mars": SeededFactory(_fit_mars)}
_SEARCHES = {"sampling": None, "nsga2": NSGA2, "smsemoa": SMSEMOA}


class MSPOT(Strategy):
    """Cover the whole front with the points whose predictions are best by rank and hypervolume.

    Predictions at pending points count as part of the front. The paper uses batches of 4 or more;
    for smaller ones set `archive`.

    Args:
        surrogate: "gp", "forest" or "mars": what is fitted when no model is given.
        search: "sampling" scores random points. "nsga2" and "smsemoa" run that algorithm on the
            predictions, with a population of q, and at least 4.
        evaluations: Predictions for each batch. By default 2000 for sampling, else 1000.
        archive: Count the observed outcomes as part of the front too, which the paper does not.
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
        self.surrogate, self.search, self.archive = _SURROGATES[surrogate], search, archive
        default = 2000 if search == "sampling" else 1000
        self.evaluations = check.count(
            "evaluations", default if evaluations is None else evaluations
        )

    def _propose(self, step: Step, q: int) -> Tensor:
        box, rng, m = step.box, step.rng, step.Y.shape[1]

        def predict(X: Tensor) -> Tensor:
            return posterior_mean(step.model, X)

        if (algorithm := _SEARCHES[self.search]) is None:
            pool = box.sample(max(self.evaluations, q), rng)
        else:
            size = max(q, 4)
            search = algorithm(pop_size=size, eliminate_duplicates=False)
            pool = run_pymoo(search, predict, m, box, max(self.evaluations // size, 1), rng)
        pool = pool[box.is_new(pool, step.taken)]
        if len(pool) <= q:
            return box.points(pool, box.farthest(box.points(step.taken, pool), q - len(pool), rng))

        known = [step.Y] * self.archive + [predict(box.points(step.pending, pool))]
        values = rescale(np.vstack([Y.double().cpu().numpy() for Y in known]))
        fixed, ranks = len(values) - len(pool), host_ranks(values)
        if m > 3:
            # So many objectives leave most of a sample on the front, too many to thin one by one.
            ranks[fixed + np.argsort(ranks[fixed:], kind="stable")[q + 32 :]] = len(values)
        return pool[(best_subset(ranks, values, q, -1.0, fixed) - fixed).tolist()]

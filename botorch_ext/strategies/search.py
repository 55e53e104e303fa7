"""The searches that strategies share, and their effort: raw samples, restarts and draws."""

from dataclasses import dataclass, replace

import numpy as np
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_ext.numerics.axes import take_rows
from botorch_ext.numerics.regions.box import Box
from botorch_ext.numerics.sampling import only_for
from botorch_ext.optim.evolutionary import evolve_maximum
from botorch_ext.optim.greedy import GreedySearch
from botorch_ext.optim.higa import optimize_acqf_higa
from botorch_ext.optim.search.multistart import (
    AcqfBuilder,
    first_new,
    local_maxima_of_each,
    multistart,
)
from botorch_ext.optim.search.scoring import best_first, score

NUM_RESTARTS = 8
RESTARTS_PER_INSTANCE = 4
# From this many discrete columns, each step of a restart scores hundreds of neighbours.
_MANY_DISCRETE_COLUMNS = 16
_RESTARTS_WITH_MANY_DISCRETE = 2
# Raw samples cover the box, and the surroundings of the best points, where maxima are narrow.
_GLOBAL_SAMPLES = 512
LOCAL_SAMPLES = 256
NUM_INCUMBENTS = 4
# How many points are tried around an instance's maxima when all of those are taken.
_NEARBY_SAMPLES = 64
_HIGA_ITERATIONS = 60
_HIGA_RAW_SAMPLES = 256


@dataclass(frozen=True)
class Search:
    """Maximises acquisition functions over the points of a box that are not taken.

    It knows nothing of data or models. `Step.search` makes one.

    Attributes:
        box: The space.
        taken: The points that must not be returned.
        rng: The source of the raw samples and draws.
    """

    box: Box
    taken: Tensor
    rng: np.random.Generator

    def raw_samples(self, incumbents: Tensor) -> Tensor:
        """Points all over the box and then near the incumbents. In a pool, all that are left."""
        if self.box.listing is not None:
            return self.box.listing.without(self.taken)
        everywhere = self.box.sample(_GLOBAL_SAMPLES, self.rng)
        nearby = self.box.around(incumbents, LOCAL_SAMPLES, self.rng)
        return self.box.points(everywhere, nearby)

    def maximize(
        self, acqf: AcquisitionFunction, q: int, raw_samples: Tensor, num_draws: int | None = None
    ) -> Tensor:
        """The acquisition function's greedy batch of q points."""
        num_restarts = NUM_RESTARTS
        if len(self.box.discrete) >= _MANY_DISCRETE_COLUMNS:
            num_restarts = _RESTARTS_WITH_MANY_DISCRETE
        search = GreedySearch(self.box, raw_samples, num_restarts, self.taken, self.rng, num_draws)
        return search.batch(acqf, q)

    def candidates(self, acqf: AcquisitionFunction, raw_samples: Tensor) -> tuple[Tensor, Tensor]:
        """Good points of a single-point acquisition function, taken or not, and their values."""
        return multistart(acqf, self.box, raw_samples, NUM_RESTARTS, self.rng)

    def along_front(self, criteria: AcquisitionFunction, q: int, raw_samples: Tensor) -> Tensor:
        """q points on the Pareto front of a vector of criteria, by HIGA-MO."""
        X, _ = optimize_acqf_higa(
            criteria,
            self.box,
            q,
            iterations=_HIGA_ITERATIONS,
            raw_samples=_HIGA_RAW_SAMPLES,
            extra_starts=raw_samples,
            X_pending=self.taken,
            seed=self.rng,
        )
        return X

    def best_of_each(
        self, build: AcqfBuilder, parameters: dict[str, Tensor], raw_samples: Tensor
    ) -> Tensor:
        """One new point for each of k instances of an acquisition function, as in `Step`."""
        box = self.box
        all_maxima, _ = local_maxima_of_each(
            build, parameters, box, raw_samples, RESTARTS_PER_INSTANCE
        )
        batch = box.points()
        for i, candidates in enumerate(all_maxima):
            taken = box.points(self.taken, batch)
            is_used_up = ~box.is_new(candidates, taken).any(0)
            if is_used_up.any():
                instance = build(**{name: values[i] for name, values in parameters.items()})
                nearby = box.around(candidates, _NEARBY_SAMPLES, only_for(is_used_up, self.rng))
                nearby = take_rows(nearby, best_first(score(instance, nearby)))
                candidates = box.points(candidates, nearby)
            batch = box.points(batch, first_new(box, candidates, taken, self.rng))
        return batch


class EvolutionarySearch(Search):
    """The baselines' search in Bischl et al. (2014). It uses no gradient and no raw samples."""

    def candidates(self, acqf: AcquisitionFunction, raw_samples: Tensor) -> tuple[Tensor, Tensor]:
        return evolve_maximum(acqf, self.box, self.rng)

    def maximize(
        self, acqf: AcquisitionFunction, q: int, raw_samples: Tensor, num_draws: int | None = None
    ) -> Tensor:
        search = GreedySearch(
            self.box, raw_samples, 1, self.taken, self.rng, num_draws, by_evolution=True
        )
        return search.batch(acqf, q)

    def best_of_each(
        self, build: AcqfBuilder, parameters: dict[str, Tensor], raw_samples: Tensor
    ) -> Tensor:
        batch = self.box.points()
        for values in zip(*parameters.values(), strict=True):
            instance = build(**dict(zip(parameters, values, strict=True)))
            rest = replace(self, taken=self.box.points(self.taken, batch))
            batch = self.box.points(batch, rest.maximize(instance, 1, raw_samples))
        return batch


# By the argument `search` of a strategy.
SEARCHES = {"gradient": Search, "evolution": EvolutionarySearch}

"""The searches that strategies share, and their effort: raw samples, restarts and draws."""

from dataclasses import dataclass

import numpy as np
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_ext.numerics.regions.box import Box
from botorch_ext.optim.greedy import GreedySearch
from botorch_ext.optim.search.multistart import AcqfBuilder, first_new, local_maxima_of_each
from botorch_ext.optim.search.scoring import score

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
            if not box.is_new(candidates, taken).any():
                instance = build(**{name: values[i] for name, values in parameters.items()})
                nearby = box.around(candidates, _NEARBY_SAMPLES, self.rng)
                candidates = nearby[score(instance, nearby).argsort(descending=True)]
            batch = box.points(batch, first_new(box, candidates, taken, self.rng))
        return batch

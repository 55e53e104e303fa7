"""The closed-form route: what it leaves out, and the values of a sequential batch."""

from itertools import pairwise

import numpy as np
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from torch import Tensor

from botorch_ext._botorch import is_log
from botorch_ext.accel.drop_in.routes import Route
from botorch_ext.accel.internals import later_values
from botorch_ext.accel.readers.reading import Reading
from botorch_ext.acquisition.contracts import GreedyCriterion
from botorch_ext.acquisition.gains import ConditionalGain
from botorch_ext.numerics.autodiff import no_grad_allowing_autograd
from botorch_ext.numerics.sampling import generator
from botorch_ext.optim.search.greedy_batch import Gains

# The values of a sequential batch come from fresh draws, so many times as many as chose it.
_MORE_DRAWS_FOR_VALUES = 4


def leaves_out_boxes(reading: Reading, like: Tensor) -> bool:
    """Whether the gain of the first point is a lower bound. `like` is as in `Gains`."""
    with no_grad_allowing_autograd():
        gain = reading.successive(1, generator(0), like)(None)
    return isinstance(gain, ConditionalGain) and gain.is_lower_bound


@torch.no_grad()
def later_values_of(route: Route, batch: Tensor, rng: np.random.Generator) -> Tensor:
    """The value of each point but the first, with those before it pending.

    It may change the twin. Noisy q-EHVI would split all its fronts anew for each point, so its
    values are the gains.
    """
    reading = route.reading
    assert route.twin is not None and reading is not None
    twin = route.twin.criterion
    if not reading.is_incremental:
        return torch.cat([twin(batch[: i + 1].unsqueeze(0)) for i in range(1, len(batch))])
    if isinstance(twin, qLogNoisyExpectedImprovement):
        return later_values(twin, batch)

    assert isinstance(reading.criterion, GreedyCriterion) and reading.num_draws is not None
    gains = Gains(
        reading.criterion, len(batch), _MORE_DRAWS_FOR_VALUES * reading.num_draws, rng, batch
    )
    points = batch.split(1)
    logs = [gains.given(before)(X.unsqueeze(0)) for before, X in pairwise(points)]
    return torch.cat(logs) if is_log(twin) else torch.cat(logs).exp()

"""The search for k instances of one criterion, which differ in their parameters, as one batch."""

from collections.abc import Callable

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_ext.numerics.regions.box import Box
from botorch_ext.optim.search.local import maximize_locally
from botorch_ext.optim.search.scoring import score

# Takes each parameter by name, as a tensor that broadcasts against the batch of points.
CriterionBuilder = Callable[..., AcquisitionFunction]


def local_maxima_of_each(
    build: CriterionBuilder,
    parameters: dict[str, Tensor],
    box: Box,
    raw_samples: Tensor,
    num_restarts: int,
) -> tuple[Tensor, Tensor]:
    """`k x num_restarts x d` local maxima and their values, each instance's best first.

    Each parameter has k values, one for each instance.
    """
    num_restarts = min(num_restarts, len(raw_samples))
    as_columns = {name: values.unsqueeze(1) for name, values in parameters.items()}
    raw_values = score(build(**as_columns), raw_samples.unsqueeze(0))  # k x raw samples
    best_raw = raw_values.topk(num_restarts, 1).indices
    starts = raw_samples[best_raw.flatten()]  # (k num_restarts) x d

    by_start = {name: values.repeat_interleave(num_restarts) for name, values in parameters.items()}
    maxima, values = maximize_locally(build(**by_start), box, starts)

    values, order = torch.sort(values.view(-1, num_restarts), dim=1, descending=True, stable=True)
    maxima = maxima.view(-1, num_restarts, box.d)
    return maxima.gather(1, order.unsqueeze(-1).expand_as(maxima)), values

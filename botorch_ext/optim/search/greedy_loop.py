"""The one loop that builds a batch point by point.

Its callers differ in how the criterion allows for the points chosen so far: by draws (`Gains`), as
pending points (`PendingPoints`), or by fantasies (`batch_by_fantasies`). And they differ in who
maximises it: this package's multistart, one of BoTorch's optimizers, or a pass over a pool.
"""

from collections.abc import Callable

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

# From the `1 x d` point chosen last, or at first None, to the criterion of the next one.
NextCriterion = Callable[[Tensor | None], AcquisitionFunction]
# From that criterion to its best point, `1 x d`.
Maximiser = Callable[[AcquisitionFunction], Tensor]


def greedy_batch(next_criterion: NextCriterion, maximise: Maximiser, q: int) -> Tensor:
    """`q x d` points, each the best given those before it."""
    batch = [maximise(next_criterion(None))]
    for _ in range(q - 1):
        batch.append(maximise(next_criterion(batch[-1])))
    return torch.cat(batch)

"""Reading and adding to the pending points of any criterion, BoTorch's wrappers included."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from botorch.acquisition import (
    AcquisitionFunction,
    FixedFeatureAcquisitionFunction,
    ProximalAcquisitionFunction,
)
from botorch.acquisition.knowledge_gradient import ProjectedAcquisitionFunction
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_ext._botorch import free_columns, own_pending_points, with_fixed_columns


def pending_points(criterion: AcquisitionFunction) -> Tensor | None:
    """The criterion's pending points, with the columns that it takes itself."""
    if not isinstance(criterion, FixedFeatureAcquisitionFunction):
        return own_pending_points(criterion)
    inner = pending_points(criterion.acq_func)
    if inner is None:
        return None
    free = inner[..., free_columns(criterion)]
    # A point with other values in the fixed columns is no point of this criterion.
    return free[(with_fixed_columns(criterion, free) == inner).all(-1)]


class PendingPoints(ExitStack):
    """Adds each chosen point to a criterion's pending ones, for the length of a `with` block."""

    def __init__(self, criterion: AcquisitionFunction) -> None:
        super().__init__()
        self.criterion = criterion
        self._chosen: list[Tensor] = []

    def given(self, newest: Tensor | None) -> AcquisitionFunction:
        """The criterion of the next point, after the `1 x d` point chosen last, if there is one."""
        if newest is not None:
            self._chosen.append(newest)
            self.close()
            self.enter_context(_also_pending(self.criterion, torch.cat(self._chosen)))
        return self.criterion


@contextmanager
def _also_pending(criterion: AcquisitionFunction, X: Tensor) -> Iterator[None]:
    """Add `k x d` points to the criterion's pending ones, for the length of a `with` block."""
    if isinstance(criterion, FixedFeatureAcquisitionFunction):
        with _also_pending(criterion.acq_func, with_fixed_columns(criterion, X)):
            yield
        return
    refusal = UnsupportedError(
        f"{type(criterion).__name__} takes no pending points, so it cannot give a batch. Use its "
        "q-form, or wrap it in `NichingAcquisition`."
    )
    # These would take the points and then ignore them.
    if isinstance(criterion, ProximalAcquisitionFunction | ProjectedAcquisitionFunction):
        raise refusal
    before = pending_points(criterion)
    together = X if before is None else torch.cat([before, X])
    try:
        criterion.set_X_pending(together)
    except UnsupportedError as error:
        raise refusal from error
    try:
        yield
    finally:
        criterion.set_X_pending(before)

"""Building a batch point by point, and the ways to allow for the points chosen so far."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
import torch
from botorch.acquisition import (
    AcquisitionFunction,
    FixedFeatureAcquisitionFunction,
    ProximalAcquisitionFunction,
)
from botorch.acquisition.knowledge_gradient import ProjectedAcquisitionFunction
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext._botorch import free_columns, mean_of, own_pending_points, with_fixed_columns
from botorch_ext.acquisition.contracts import FusedCriterion, GreedyCriterion
from botorch_ext.models.gaussian.conditioning import Draws, normal_draws
from botorch_ext.numerics.axes import index_tensor, take_rows
from botorch_ext.optim.search.scoring import Scorer, best_first, score

# The one loop that builds a batch point by point.
#
# Its callers differ in how the acquisition function allows for the points chosen so far: by draws
# (`Gains`), as pending points (`PendingPoints`), or by fantasies (`batch_by_fantasies`). And they
# differ in who maximises it: this package's multistart, one of BoTorch's optimizers, or a pass over
# a pool.

# From the `1 x d` point chosen last, or at first None, to the acquisition function of the next one.
NextAcqf = Callable[[Tensor | None], AcquisitionFunction]
# From that acquisition function to its best point, `1 x d`.
Maximiser = Callable[[AcquisitionFunction], Tensor]


def greedy_batch(next_acqf: NextAcqf, maximise: Maximiser, q: int) -> Tensor:
    """`q x d` points, each the best given those before it."""
    batch = [maximise(next_acqf(None))]
    for _ in range(q - 1):
        batch.append(maximise(next_acqf(batch[-1])))
    return torch.cat(batch)


# The acquisition functions of the successive points of a greedy batch.

# The default number of joint draws: for a batch of up to `_SMALL_BATCH` points, and for more.
_SMALL_BATCH = 8
_DRAWS_IF_SMALL = 64
_DRAWS_IF_LARGE = 128


class Gains:
    """The gain of each next point, given samples at the baseline, pending and chosen points.

    Args:
        acqf: An acquisition function whose gain has a closed form.
        q: How many points will be chosen.
        num_draws: By default the acquisition function's own number, or else 64, or 128 for more
            than 8 points.
        rng: The source of the draws.
        like: Some points of the space, for their dtype and device.
    """

    def __init__(
        self,
        acqf: GreedyCriterion,
        q: int,
        num_draws: int | None,
        rng: np.random.Generator,
        like: Tensor,
    ) -> None:
        self.acqf = acqf
        self.rng = rng
        known = acqf.drawn_points
        num_known = 0 if known is None else len(known)
        # Nothing is drawn at the last point.
        num_points = num_known + q - 1
        if num_draws is None:
            num_draws = acqf.num_draws
        if num_draws is None:
            num_draws = _DRAWS_IF_SMALL if num_points < _SMALL_BATCH else _DRAWS_IF_LARGE
        base_samples = normal_draws(
            _num_outputs(acqf, like),
            num_points,
            check.count("num_draws", num_draws),
            acqf.output_signs,
            rng,
        )
        self.draws = Draws(acqf.model, acqf.posterior_transform, base_samples.to(like.device))
        if known is not None:
            self.draws.add(known.to(like))

    def given(self, newest: Tensor | None) -> FusedCriterion:
        """The gain of the next point, after the `1 x d` point chosen last, if there is one."""
        if newest is not None:
            self.draws.add(newest)
        return self.acqf.conditional_gain(self.draws, self.rng)


def _num_outputs(acqf: GreedyCriterion, X: Tensor) -> int:
    if acqf.posterior_transform is None:
        return acqf.model.num_outputs
    posterior = acqf.model.posterior(X[:1], posterior_transform=acqf.posterior_transform)
    return mean_of(posterior).shape[-1]


# Reading and adding to the pending points of any acquisition function, BoTorch's wrappers included.


def pending_points(acqf: AcquisitionFunction) -> Tensor | None:
    """The acquisition function's pending points, with the columns that it takes itself."""
    if not isinstance(acqf, FixedFeatureAcquisitionFunction):
        return own_pending_points(acqf)
    inner = pending_points(acqf.acq_func)
    if inner is None:
        return None
    free = inner[..., free_columns(acqf)]
    # A point with other values in the fixed columns is no point of this acquisition function.
    return free[(with_fixed_columns(acqf, free) == inner).all(-1)]


class PendingPoints(ExitStack):
    """Adds each chosen point to `X_pending`, for the length of a `with` block."""

    def __init__(self, acqf: AcquisitionFunction) -> None:
        super().__init__()
        self.acqf = acqf
        self._chosen: list[Tensor] = []

    def given(self, newest: Tensor | None) -> AcquisitionFunction:
        """The acquisition function for the next point, after any `1 x d` point chosen last."""
        if newest is not None:
            self._chosen.append(newest)
            self.close()
            self.enter_context(also_pending(self.acqf, torch.cat(self._chosen).movedim(0, -2)))
        return self.acqf


@contextmanager
def also_pending(acqf: AcquisitionFunction, X: Tensor) -> Iterator[None]:
    """Add `(R) x k x d` points to `X_pending`, for the length of a `with` block."""
    if isinstance(acqf, FixedFeatureAcquisitionFunction):
        with also_pending(acqf.acq_func, with_fixed_columns(acqf, X)):
            yield
        return
    refusal = UnsupportedError(
        f"{type(acqf).__name__} takes no pending points, so it cannot give a batch. Use its "
        "q-form, or wrap it in `NichingAcquisition`."
    )
    # These would take the points and then ignore them.
    if isinstance(acqf, ProximalAcquisitionFunction | ProjectedAcquisitionFunction):
        raise refusal
    before = pending_points(acqf)
    together = X if before is None else torch.cat([before.expand(*X.shape[:-2], -1, -1), X], -2)
    try:
        acqf.set_X_pending(together)
    except UnsupportedError as error:
        raise refusal from error
    try:
        yield
    finally:
        acqf.set_X_pending(before)


# Scoring the same points at each step of a greedy batch, without scoring them all again.

# How many points are scored again at first. The number doubles for as long as it is not enough.
_FIRST_ROUND = 128


class LazyScores:
    """The gains of `N x (R) x d` points, of which only the best are kept up to date.

    What a point adds can only fall as the batch grows, up to the error of the draws. So an old gain
    is an upper bound, and a point whose old gain is below the best new ones need not be scored.
    """

    def __init__(self, points: Tensor) -> None:
        self.points = points
        self._values: Tensor | None = None

    def update(self, acqf: Scorer, num_best: int) -> Tensor:
        """`N x (R)` values, of which at least the `num_best` largest are those of `acqf`."""
        if self._values is None:
            self._values = score(acqf, self.points)
            return self._values

        values = self._values
        is_old = torch.ones_like(values, dtype=torch.bool)
        num_old = len(values)
        size = _FIRST_ROUND
        while (is_needed := take_rows(is_old, best_first(values, num_best)).any(0)).any():
            # Old points of no gain still go before the new ones.
            priority = values.clamp_min(torch.finfo(values.dtype).min)
            rows = best_first(priority.masked_fill(~is_old, -math.inf), min(size, num_old))
            new = _score_where(is_needed, acqf, take_rows(self.points, rows))
            values = torch.where(is_needed, values.scatter(0, rows, new), values)
            is_old = torch.where(is_needed, is_old.scatter(0, rows, False), is_old)
            num_old -= len(rows)
            size *= 2
        self._values = values
        return values


def _score_where(is_needed: Tensor, acqf: Scorer, X: Tensor) -> Tensor:
    """The values of `N x (R) x d` points. Those of a problem that needs none may be anything."""
    if is_needed.dim() and isinstance(acqf, FusedCriterion):
        which = [r for r, needs in enumerate(is_needed.tolist()) if needs]
        if len(which) < len(is_needed) and (some := acqf.select_problems(which)) is not None:
            columns = index_tensor(which, X.device)
            values = score(some, X.index_select(1, columns))
            return values.new_zeros(X.shape[:-1]).index_copy(1, columns, values)
    return score(acqf, X)

"""The criteria of the successive points of a greedy batch."""

import numpy as np
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext._botorch import mean_of
from botorch_ext.acquisition.core.contracts import FusedCriterion, GreedyCriterion
from botorch_ext.models.gaussian.draws import Draws, normal_draws

# The default number of joint draws: for a batch of up to `_SMALL_BATCH` points, and for more.
_SMALL_BATCH = 8
_DRAWS_IF_SMALL = 64
_DRAWS_IF_LARGE = 128


class Gains:
    """Draws at a criterion's baseline and pending points, and then at each chosen point.

    Args:
        criterion: It must have a closed gain.
        q: How many points will be chosen.
        num_draws: By default the criterion's own number, or else 64, or 128 for more than 8 points.
        rng: The source of the draws.
        like: Some points of the space, for their dtype and device.
    """

    def __init__(
        self,
        criterion: GreedyCriterion,
        q: int,
        num_draws: int | None,
        rng: np.random.Generator,
        like: Tensor,
    ) -> None:
        self.criterion = criterion
        self.rng = rng
        known = criterion.drawn_points
        num_known = 0 if known is None else len(known)
        # Nothing is drawn at the last point.
        num_points = num_known + q - 1
        if num_draws is None:
            num_draws = criterion.num_draws
        if num_draws is None:
            num_draws = _DRAWS_IF_SMALL if num_points < _SMALL_BATCH else _DRAWS_IF_LARGE
        base_samples = normal_draws(
            _num_outputs(criterion, like),
            num_points,
            check.count("num_draws", num_draws),
            criterion.output_signs,
            rng,
        )
        self.draws = Draws(
            criterion.model, criterion.posterior_transform, base_samples.to(like.device)
        )
        if known is not None:
            self.draws.add(known.to(like))

    def given(self, newest: Tensor | None) -> FusedCriterion:
        """The gain of the next point, after the `1 x d` point chosen last, if there is one."""
        if newest is not None:
            self.draws.add(newest)
        return self.criterion.conditional_gain(self.draws, self.rng)


def _num_outputs(criterion: GreedyCriterion, X: Tensor) -> int:
    if criterion.posterior_transform is None:
        return criterion.model.num_outputs
    posterior = criterion.model.posterior(X[:1], posterior_transform=criterion.posterior_transform)
    return mean_of(posterior).shape[-1]

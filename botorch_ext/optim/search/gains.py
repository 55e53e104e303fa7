"""The criteria of the successive points of a greedy batch."""

import numpy as np
import torch
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext._botorch import mean_of
from botorch_ext.acquisition.contracts import FusedCriterion, GreedyCriterion
from botorch_ext.models.gaussian.draws import Draws
from botorch_ext.numerics.sampling import sobol_normal

# The default number of joint draws: for a batch of up to `_SMALL_BATCH` points, and for more.
_SMALL_BATCH = 8
_DRAWS_IF_SMALL = 64
_DRAWS_IF_LARGE = 128


class Gains:
    """Draws at a criterion's pending points, and then at each of q points as it is chosen.

    Args:
        criterion: It must have a closed gain.
        q: How many points will be chosen.
        num_draws: By default 64, or 128 for more than 8 points.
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
        pending = criterion.X_pending
        num_pending = 0 if pending is None else len(pending)
        # Nothing is drawn at the last point.
        num_points = num_pending + q - 1
        if num_draws is None:
            num_draws = _DRAWS_IF_SMALL if num_points < _SMALL_BATCH else _DRAWS_IF_LARGE
        m = _num_outputs(criterion, like)
        base_samples = self._base_samples(m, num_points, check.count("num_draws", num_draws))
        self.draws = Draws(
            criterion.model, criterion.posterior_transform, base_samples.to(like.device)
        )
        if pending is not None and num_pending:
            self.draws.add(pending.detach().to(like))

    def given(self, newest: Tensor | None) -> FusedCriterion:
        """The gain of the next point, after the `1 x d` point chosen last, if there is one."""
        if newest is not None:
            self.draws.add(newest)
        return self.criterion.conditional_gain(self.draws, self.rng)

    def _base_samples(self, m: int, num_points: int, num_draws: int) -> Tensor:
        """Quasi-random standard normal numbers, `m x num_points x S`."""
        normal = sobol_normal(num_draws, num_points * m, self.rng)
        normal = normal.view(num_draws, num_points, m).permute(2, 1, 0)
        # Flipping those of minimised outputs makes minimising Y the same as maximising −Y.
        signs = self.criterion.output_signs.cpu()
        signs = torch.nn.functional.pad(signs, (0, m - len(signs)), value=1.0)
        return normal * signs.view(-1, 1, 1)


def _num_outputs(criterion: GreedyCriterion, X: Tensor) -> int:
    if criterion.posterior_transform is None:
        return criterion.model.num_outputs
    posterior = criterion.model.posterior(X[:1], posterior_transform=criterion.posterior_transform)
    return mean_of(posterior).shape[-1]

"""The expected hypervolume improvement over a front that differs from draw to draw."""

from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_ext.numerics.autodiff import Partials
from botorch_ext.numerics.improvement.single_point import log_ei

# Limits that keep products of many ratios, and their quotients, within the normal floats.
_LEAST_LOG_RATIO = -150.0
_LEAST_VOLUME = 1e-290


@dataclass(frozen=True)
class BoxTable:
    """The boxes of S draws. Corners take few distinct values, so EI is computed once for each.

    Attributes:
        levels: `S x m x L`, the distinct finite values in each objective, the lowest first.
        lower: `S x m x B`, each box's lower corner as an index into `levels`.
        upper: Likewise, with L for infinity. Boxes that pad a draw have `lower` equal to `upper`.
    """

    levels: Tensor
    lower: Tensor
    upper: Tensor

    def by_member(self, shape: torch.Size) -> "BoxTable":
        """The same with the draws in the shape `(ensemble) x S`."""
        return BoxTable(*(t.unflatten(0, shape) for t in (self.levels, self.lower, self.upper)))


def log_hypervolume_gain(mean: Tensor, sigma: Tensor, table: BoxTable) -> Partials:
    """log Σ_boxes ∏_j (EI_j(lower_j) − EI_j(upper_j)), for means `N x S x m` and σ `N x 1 x m`."""
    logs, *log_partials = log_ei(mean.unsqueeze(-1) - table.levels, sigma.unsqueeze(-1))
    # In units of the EI at the lowest level, so that nothing underflows far from the front.
    unit = logs[..., :1]
    ei = (logs - unit).clamp_min_(_LEAST_LOG_RATIO).exp_()  # N x S x m x L

    lower = table.lower.expand(*ei.shape[:-1], -1)
    upper = table.upper.expand(*ei.shape[:-1], -1)
    with_infinity = torch.nn.functional.pad(ei, (0, 1))
    sides = with_infinity.gather(-1, lower) - with_infinity.gather(-1, upper)  # N x S x m x B
    sides = sides.clamp_min_(_LEAST_VOLUME)
    volumes = sides.prod(-2, keepdim=True)
    total = volumes.sum(-1, keepdim=True).clamp_min_(_LEAST_VOLUME)

    # A padding box has one index twice, so it adds and takes away the same.
    by_side = (volumes / total) / sides
    by_ei = torch.zeros_like(with_infinity).scatter_add_(-1, lower, by_side)
    by_ei.scatter_add_(-1, upper, by_side.neg_())
    by_log_ei = by_ei[..., :-1] * ei
    by_mean, by_sigma = ((by_log_ei * partial).sum(-1) for partial in log_partials)
    return total.log().squeeze(-1) + unit.sum(-2), by_mean, by_sigma

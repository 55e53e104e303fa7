"""qLogNEHVI with all its sampled fronts split into boxes at once."""

import sys

import numpy as np
import torch
from botorch.acquisition.multi_objective import qLogNoisyExpectedHypervolumeImprovement
from torch import Tensor

from botorch_ext.numerics.improvement.draw_boxes import DrawBoxes


class _Unsplit(torch.nn.Module):
    """In place of BoTorch's partitioning of one draw: it only keeps the feasible outcomes."""

    def __init__(self, ref_point: Tensor, Y: Tensor) -> None:
        super().__init__()
        self.Y = Y.double().numpy()
        self.no_box = ref_point.expand(2, 1, -1)

    def get_hypercell_bounds(self) -> Tensor:
        return self.no_box


class QuickNoisyHypervolume(qLogNoisyExpectedHypervolumeImprovement):
    """For three or more objectives. It stands in for the user's criterion within the drop-in.

    Its boxes cover the same region as BoTorch's but are cut otherwise, so its values differ by a
    part of the smoothing.
    """

    ref_point: Tensor

    def _set_cell_bounds(self, num_new_points: int) -> None:
        self.p_class = _Unsplit  # type: ignore[assignment]
        super()._set_cell_bounds(num_new_points)
        draws = [part.Y for part in self.partitioning.box_decompositions]  # type: ignore[attr-defined]
        corners = _split(draws, self.ref_point.double().cpu().numpy())
        shape = 2, *self._batch_sample_shape, *corners.shape[2:]
        lower, upper = torch.from_numpy(corners).to(self.ref_point).view(shape)
        self.cell_lower_bounds = lower
        self.cell_upper_bounds = upper
        self.partitioning = None


def _split(draws: list[np.ndarray], ref_point: np.ndarray) -> np.ndarray:
    """The corners of what each draw leaves undominated, `2 x S x boxes x m`."""
    counts = np.array([len(draw) for draw in draws])
    is_present = np.arange(counts.max()) < counts[:, None]
    Y = np.zeros((*is_present.shape, len(ref_point)))
    Y[is_present] = np.concatenate(draws)
    lower = ref_point[None]
    whole = DrawBoxes.shared(lower, np.full_like(lower, np.inf), len(draws), most=sys.maxsize)
    return whole.without(Y, is_present).padded()

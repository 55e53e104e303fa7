"""qLogNEHVI with all its sampled fronts split into boxes at once."""

import sys
from typing import Any, cast

import numpy as np
import torch
from botorch.acquisition.multi_objective import qLogNoisyExpectedHypervolumeImprovement
from botorch.utils.multi_objective.box_decompositions import (
    BoxDecompositionList,
    FastNondominatedPartitioning,
)
from torch import Tensor

from botorch_ext.numerics.improvement.hypervolume import DrawBoxes


class _Unsplit(torch.nn.Module):
    """In place of BoTorch's partitioning of one draw: it only keeps the feasible outcomes."""

    def __init__(self, ref_point: Tensor, Y: Tensor) -> None:
        super().__init__()
        self.ref_point = ref_point
        self.Y = Y

    def get_hypercell_bounds(self) -> Tensor:
        return self.ref_point.expand(2, 1, -1)


class _Fronts(torch.nn.Module):
    """The reference point and the feasible outcomes of every draw, on the CPU."""

    def __init__(self, parts: list[_Unsplit]) -> None:
        super().__init__()
        self.ref_point = parts[0].ref_point.clone()
        self.draws = [part.Y for part in parts]


class QuickNoisyHypervolume(qLogNoisyExpectedHypervolumeImprovement):
    """For three or more objectives. It stands in for the user's criterion within the drop-in.

    Its boxes cover the same region as BoTorch's but are cut otherwise, so its values differ by a
    part of the smoothing.
    """

    ref_point: Tensor

    def _set_cell_bounds(self, num_new_points: int) -> None:
        self.p_class = _Unsplit  # type: ignore[assignment]
        super()._set_cell_bounds(num_new_points)
        fronts = _Fronts(list(self.partitioning.box_decompositions))  # type: ignore[attr-defined]
        self.partitioning = fronts  # type: ignore[assignment]
        draws = [Y.detach().double().numpy() for Y in fronts.draws]
        corners = torch.from_numpy(_split(draws, fronts.ref_point.detach().double().numpy()))
        self.cell_lower_bounds, self.cell_upper_bounds = self._as_cell_bounds(corners)

    def _as_cell_bounds(self, corners: Tensor) -> Tensor:
        """`2 x S x boxes x m` corners, with the sampler's shape in place of S."""
        return corners.to(self.ref_point).view(2, *self._batch_sample_shape, *corners.shape[2:])

    @property
    def fronts_need_gradients(self) -> bool:
        """Whether BoTorch's boxes would pass gradients on, as to an objective's parameters."""
        fronts = cast(_Fronts, self.partitioning)
        return fronts.ref_point.requires_grad or fronts.draws[0].requires_grad

    def attributes_with_botorchs_boxes(self) -> dict[str, Any]:
        """The `__dict__` that BoTorch's own class would have, after the same call."""
        fronts = cast(_Fronts, self.partitioning)
        parts = [FastNondominatedPartitioning(fronts.ref_point, Y) for Y in fronts.draws]
        partitioning = BoxDecompositionList(*parts)
        lower, upper = self._as_cell_bounds(partitioning.get_hypercell_bounds())
        return vars(self) | {
            "p_class": FastNondominatedPartitioning,
            "_modules": self._modules | {"partitioning": partitioning},
            "_buffers": self._buffers | {"cell_lower_bounds": lower, "cell_upper_bounds": upper},
        }


def _split(draws: list[np.ndarray], ref_point: np.ndarray) -> np.ndarray:
    """The corners of what each draw leaves undominated, `2 x S x boxes x m`."""
    counts = np.array([len(draw) for draw in draws])
    is_present = np.arange(counts.max()) < counts[:, None]
    Y = np.zeros((*is_present.shape, len(ref_point)))
    Y[is_present] = np.concatenate(draws)
    lower = ref_point[None]
    whole = DrawBoxes.shared(lower, np.full_like(lower, np.inf), len(draws), most=sys.maxsize)
    return whole.without(Y, is_present).padded()

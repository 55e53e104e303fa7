"""A wrapper that keeps a single-point criterion away from pending points."""

import math

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext._botorch import model_of
from botorch_ext.acquisition.base import as_batch, cast_result
from botorch_ext.numerics.autodiff import savable
from botorch_ext.numerics.box import Box
from botorch_ext.numerics.sampling import sobol


def niche_radius(bounds: Tensor, q: int) -> float:
    """Half the unit cube's diagonal over the d-th root of q. Fixed dimensions do not count."""
    d = max(int((bounds[1] > bounds[0]).sum()), 1)
    return 0.5 * math.sqrt(d) / q ** (1 / d)


class NichingAcquisition(AcquisitionFunction):
    """Any single-point criterion, log or plain, with a smooth pit around each pending point.

    `optimize_acqf(..., q=k, sequential=True)` then returns k separate peaks. Beyond `radius` the
    criterion is unchanged, so no peak is shifted. A hill much wider than `radius` may give a
    second point on its flank; `optimize_acqf_niching` tells flanks from peaks.

    Args:
        acq_function: The criterion.
        bounds: `2 x d`, or a `Box`. Distances are measured with it scaled to the unit cube.
        q: How many points are wanted in all. By default one more than are pending.
        radius: The reach of a pit. By default ½ √d / q^(1/d).
        X_pending: `k x d` points to keep away from.
    """

    bounds: Tensor
    _is_category: Tensor
    # BoTorch's projecting wrapper reads this.
    posterior_transform = None

    def __init__(
        self,
        acq_function: AcquisitionFunction,
        bounds: Tensor | Box,
        *,
        q: int | None = None,
        radius: float | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(model_of(acq_function))
        self.acq_function, self._log = acq_function, getattr(acq_function, "_log", False)
        box = Box.of(bounds)
        self.register_buffer("bounds", box.bounds.clone())
        self.register_buffer("_is_category", savable(box.is_category), persistent=False)
        self.q = None if q is None else check.batch_size(q)
        self.radius = None if radius is None else float(check.positive("radius", radius))
        self.set_X_pending(X_pending)

    @property  # type: ignore[override]
    def X_pending(self) -> Tensor | None:
        """The centres of the pits. `set_X_pending` assigns this, and so do BoTorch's wrappers."""
        return self._pending

    @X_pending.setter
    def X_pending(self, X_pending: Tensor | None) -> None:
        self._pending = X_pending if X_pending is not None and len(X_pending) else None
        self._dig_pits()

    def _dig_pits(self) -> None:
        """Make them ten times deeper than the range of the criterion."""
        if self.X_pending is None:
            return
        d = self.bounds.shape[1]
        if self.X_pending.dim() != 2 or self.X_pending.shape[1] != d:
            raise ValueError(f"`X_pending` must be k x {d}; got {tuple(self.X_pending.shape)}.")
        unit = sobol(256, d, np.random.default_rng(0)).to(self.bounds)
        sample = torch.lerp(self.bounds[0], self.bounds[1], unit)
        with torch.no_grad():
            values = self.acq_function(torch.cat([sample, self.X_pending.to(sample)]).unsqueeze(1))
        values = values.double().cpu()
        values = values[values.isfinite()]
        span = float(values.max() - values.min()) if len(values) else 0.0
        self._depth = 10 * span or 1.0
        self._reach = self.radius or niche_radius(self.bounds, self.q or len(self.X_pending) + 1)

    def forward(self, X: Tensor) -> Tensor:
        """Score `batch x 1 x d` points."""
        X = as_batch(X)
        if X.shape[-2] != 1:
            raise UnsupportedError(
                f"NichingAcquisition scores one point at a time; got q={X.shape[-2]}. Use "
                "`optimize_acqf(..., sequential=True)`, or give BoTorch's mixed and local "
                "searches `return_acq_values=False`."
            )
        value = self.acq_function(X)
        if self.X_pending is None:
            return value
        width = (self.bounds[1] - self.bounds[0]).to(X)
        offset = (X - self.X_pending.to(X)) / width.masked_fill(width == 0, math.inf)
        # Two different categories are one unit apart.
        offset = torch.where(self._is_category.to(X.device), offset.sign(), offset)
        pits = (1 - offset.square().sum(-1) / self._reach**2).clamp_min(0).square().sum(-1)
        return cast_result(value.double() - self._depth * pits.double(), X.dtype, True)

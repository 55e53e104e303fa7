"""A wrapper that keeps a single-point acquisition function away from pending points."""

import math

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext._botorch import is_log, model_of
from botorch_ext.acquisition.parameters import as_batch, point_set
from botorch_ext.models.gaussian.predictions import problem_shape
from botorch_ext.numerics.autodiff import cast_finite, savable
from botorch_ext.numerics.regions.box import Box
from botorch_ext.numerics.sampling import sobol

# The penalty is this many times the range of the acquisition function over a sample of the given
# size.
_DEPTH = 10
_SAMPLE_SIZE = 256


def niche_radius(bounds: Tensor, q: int) -> float:
    """Half the unit cube's diagonal over the d-th root of q. Fixed dimensions do not count."""
    d = max(int((bounds[1] > bounds[0]).sum(-1).max()), 1)
    return 0.5 * math.sqrt(d) / q ** (1 / d)


class NichingAcquisition(AcquisitionFunction):
    """A single-point acquisition function with a smooth penalty around each pending point.

        acquisition function(x) − depth · Σ_i max(1 − ‖x − x_i‖² / radius², 0)²

    The depth is ten times the range of the acquisition function.
    `optimize_acqf(..., q=k, sequential=True)` then returns k separate local maxima. Beyond `radius`
    the acquisition function is unchanged, so none is shifted. A maximum much wider than `radius`
    may give a second point on its slope, which `optimize_acqf_niching` avoids.

    It maps `batch x q x d` points to `batch` values. The value of several points is the mean of
    theirs, each with those before it pending.

    Args:
        acq_function: The acquisition function.
        bounds: `2 x d`, or a `Box`. Distances are measured with it scaled to the unit cube.
        q: How many points are wanted in all. By default those scored and the pending ones.
        radius: The reach of a penalty. By default ½ √d / q^(1/d).
        X_pending: `k x d` points to keep away from.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from botorch.optim import optimize_acqf
        >>> from botorch_ext.acquisition import LogMGFI, NichingAcquisition
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = X.sin().sum(-1, keepdim=True)
        >>> bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
        >>> acqf = NichingAcquisition(LogMGFI(SingleTaskGP(X, Y), Y.max(), 1.0), bounds)
        >>> optimize_acqf(acqf, bounds, 3, 2, 32, sequential=True)[0].shape
        torch.Size([3, 2])

    Source:
        The radius is that of Wang (2018), "Stochastic and deterministic algorithms for continuous
        black-box optimization", section 4.5.4. The penalty is this package's.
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
        self.acq_function = acq_function
        self._log = is_log(acq_function)
        box = Box.of(bounds)
        self.register_buffer("bounds", box.bounds.clone())
        self._host_bounds = box.bounds.cpu()
        self.register_buffer("_is_category", savable(box.is_category), persistent=False)
        self.q = None if q is None else check.batch_size(q)
        self.radius = None if radius is None else float(check.positive("radius", radius))
        self.set_X_pending(X_pending)

    @property  # type: ignore[override]
    def X_pending(self) -> Tensor | None:
        """The centres of the penalties. `set_X_pending` and BoTorch's wrappers assign this."""
        return self._pending

    @X_pending.setter
    def X_pending(self, X_pending: Tensor | None) -> None:
        self._pending = X_pending if X_pending is not None and X_pending.numel() else None
        self._depth: Tensor | None = None
        if self._pending is None:
            return
        d = self.bounds.shape[1]
        is_batch_valid = self._pending.shape[:-2] in ((), self._problems)
        if self._pending.dim() < 2 or not is_batch_valid or self._pending.shape[-1] != d:
            raise ValueError(f"`X_pending` must be k x {d}; got {tuple(self._pending.shape)}.")
        self._depth = self._find_depth()

    @torch.no_grad()
    def _find_depth(self) -> Tensor:
        """The depth of the penalty, for each problem."""
        unit = sobol(_SAMPLE_SIZE, self.bounds.shape[1], np.random.default_rng(0)).to(self.bounds)
        sample = point_set(torch.lerp(self.bounds[0], self.bounds[1], unit), self._problems)
        if self.X_pending is not None:
            sample = torch.cat([sample, point_set(self.X_pending.to(sample), self._problems)])
        values = self.acq_function(sample.unsqueeze(-2)).double()
        highest = values.nan_to_num(-math.inf, -math.inf, -math.inf).amax(0)
        lowest = values.nan_to_num(math.inf, math.inf, math.inf).amin(0)
        return savable(torch.where(highest > lowest, _DEPTH * (highest - lowest), 1.0))

    @property
    def _problems(self) -> torch.Size:
        return problem_shape(self.model)

    def forward(self, X: Tensor) -> Tensor:
        """Score `batch x q x d` points."""
        X = as_batch(X)
        q = X.shape[-2]
        if q == 1 and self.X_pending is None:
            return self.acq_function(X)
        if self._depth is None:
            self._depth = self._find_depth()

        pending = X.new_zeros(0, X.shape[-1]) if self.X_pending is None else self.X_pending.to(X)
        radius = self.radius or niche_radius(self._host_bounds, self.q or pending.shape[-2] + q)
        crowding = self._crowding(X, pending, radius).sum((-2, -1))
        if q > 1:
            crowding = crowding + self._crowding(X, X, radius).tril(-1).sum((-2, -1))
        depth = torch.as_tensor(self._depth, dtype=torch.float64).to(X.device)
        total = sum(self.acq_function(point).double() for point in X.split(1, -2))
        return cast_finite((total - depth * crowding.double()) / q, X.dtype)

    def _crowding(self, X: Tensor, centres: Tensor, radius: float) -> Tensor:
        """The penalty over its depth, `batch x q x k`, for `(batch) x k x d` centres."""
        width = (self.bounds[1] - self.bounds[0]).to(X)
        offset = (X.unsqueeze(-2) - centres.unsqueeze(-3)) / width.masked_fill(width == 0, math.inf)
        # Two different categories are one unit apart.
        offset = torch.where(self._is_category.to(X.device), offset.sign(), offset)
        return (1 - offset.square().sum(-1) / radius**2).clamp_min(0).square()

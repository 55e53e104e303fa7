"""What all closed-form criteria share: from a formula of μ and σ to an acquisition function."""

from collections.abc import Callable
from typing import ClassVar

import torch
from botorch.acquisition import AnalyticAcquisitionFunction
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext._botorch import batch_shape
from botorch_ext.models.frozen.contract import FrozenPosterior
from botorch_ext.models.frozen.fused import FusedPosterior
from botorch_ext.models.frozen.model import as_frozen
from botorch_ext.models.gaussian.moments import mean_and_sigma
from botorch_ext.numerics.ascent.quasi_newton import ValueAndGradient
from botorch_ext.numerics.autodiff import Formula, Partials, apply_formula, cast_finite, savable
from botorch_ext.numerics.improvement.single_point import exponentiate, log_mean_exp

# Fetches a parameter by name, in float64 and shaped to broadcast against μ.
Parameters = Callable[[str], Tensor]


def as_batch(X: Tensor) -> Tensor:
    """X as `batch x q x d`; BoTorch lets callers leave out the batch."""
    if X.dim() < 2:
        raise ValueError(f"`X` must be batch x q x d; got shape {tuple(X.shape)}.")
    return X if X.dim() > 2 else X.unsqueeze(0)


def model_device(model: Model) -> torch.device | None:
    """Where the model's tensors are, if it has any. A device without float64 is refused."""
    tensors = (*model.buffers(), *model.parameters()) if isinstance(model, torch.nn.Module) else ()
    device = tensors[0].device if tensors else None
    check.device(device)
    return device


def read_best_f(best_f: float | Tensor, model: Model) -> Tensor:
    """The value to beat, checked and in float64.

    Inside a look-ahead criterion each fantasy model has its own, which depends on the candidates
    and so keeps its gradient.
    """
    checked = check.parameter("best_f", best_f)
    if isinstance(best_f, Tensor) and best_f.dim() and batch_shape(model):
        return best_f.to(torch.float64, copy=True)
    return checked


def cast_result(value: Tensor, dtype: torch.dtype, log: bool) -> Tensor:
    """A float64 criterion value in the caller's dtype; logs stay finite."""
    return cast_finite(value, dtype) if log else value.to(dtype)


def fuse(state: FrozenPosterior, formula: Formula) -> ValueAndGradient:
    """The value and gradient of a formula of (μ, σ) on a snapshot, without autograd."""
    dtype, members = state.std.dtype, len(state.std)

    def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
        mean, sigma, pullback = state.marginals(x.transpose(0, 1).to(dtype))
        value, *partials = formula(mean.permute(1, 2, 0).double(), sigma.permute(1, 2, 0).double())
        gradient = pullback(*[cast_finite(partial.permute(2, 0, 1), dtype) for partial in partials])
        return value, (gradient if members == 1 else gradient.sum(0, keepdim=True)).transpose(0, 1)

    return evaluate


class ClosedFormCriterion(AnalyticAcquisitionFunction):
    """A criterion of one point that depends on the model only through μ and σ.

    A subclass stores its parameters with `_register` and writes `_formula`.
    """

    # What to use for a batch, for the error message.
    _batch_form: ClassVar[str] = "`NichingAcquisition` or `optimize_acqf_niching`"

    def _register(self, **parameters: Tensor) -> None:
        device = model_device(self.model)
        for name, tensor in parameters.items():
            self.register_buffer(name, savable(tensor.to(device)))

    @property
    def batched(self) -> bool:
        """Whether a parameter has a value for each row of X."""
        return any(tensor.numel() > 1 for tensor in self.buffers(recurse=False))

    def _formula(self, get: Parameters) -> Formula:
        """The formula of (μ, σ), each `batch x 1 x m`; its value is `batch x 1 x 1`."""
        raise NotImplementedError

    def _parameters_for(self, device: torch.device, axes: int) -> Parameters:
        def get(name: str) -> Tensor:
            tensor = self.get_buffer(name).to(device, torch.float64)
            return tensor.view(*tensor.shape, *[1] * axes) if tensor.dim() else tensor

        return get

    def forward(self, X: Tensor) -> Tensor:
        """Score `batch x 1 x d` points. Tensor parameters broadcast against `batch`."""
        X = as_batch(X)
        if X.shape[-2] != 1:
            raise self._single_point_error(f"q={X.shape[-2]}")
        mean, sigma = mean_and_sigma(self.model, X, self.posterior_transform)
        members = is_ensemble(self.model) and mean.dim() > X.dim()
        get = self._parameters_for(X.device, 2 + members)
        value = apply_formula(self._formula(get), self._tracked(mean, get), sigma)[..., 0, 0]
        if members:
            value = log_mean_exp(value, -1) if self._log else value.mean(-1)
        return cast_result(value, X.dtype, self._log)

    def _tracked(self, mean: Tensor, get: Parameters) -> Tensor:
        """μ, unchanged in value, carrying the gradient of any parameter that has one."""
        return mean

    def fused_objective(self) -> ValueAndGradient | None:
        """Value and gradient at `b x 1 x d` points without autograd, if the model allows that."""
        changed = type(self).forward is not ClosedFormCriterion.forward or "forward" in vars(self)
        hooked = self._forward_hooks or self._forward_pre_hooks
        if changed or hooked or self.posterior_transform or not as_frozen(self.model):
            return None
        state = self.model.state
        assert isinstance(state, FusedPosterior)
        return fuse(state, self._formula(self._parameters_for(state.std.device, 2)))

    def _single_point_error(self, what: str) -> UnsupportedError:
        return UnsupportedError(
            f"{type(self).__name__} scores one point at a time and cannot take {what}. "
            f"Use {self._batch_form}."
        )

    @property  # type: ignore[override]
    def X_pending(self) -> None:
        """There are none. `optimize_acqf(sequential=True)` reads this before it sets any."""
        return None

    @X_pending.setter
    def X_pending(self, X_pending: Tensor | None) -> None:
        # BoTorch's fixed-feature wrapper assigns pending points directly.
        self.set_X_pending(X_pending)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Refuse pending points, naming the criterion that takes them."""
        if X_pending is not None:
            raise self._single_point_error("pending points or `sequential=True`")


class ImprovementCriterion(ClosedFormCriterion):
    """A criterion of the improvement over `best_f`, given by a log formula of (delta, σ)."""

    best_f: Tensor

    def __init__(
        self,
        model: Model,
        best_f: float | Tensor,
        maximize: bool,
        posterior_transform: PosteriorTransform | None,
        **parameters: Tensor,
    ) -> None:
        super().__init__(model, posterior_transform)
        self.maximize = bool(check.signs(maximize, 1) > 0)
        self._register(best_f=read_best_f(best_f, model), **parameters)

    def _tracked(self, mean: Tensor, get: Parameters) -> Tensor:
        if not self.best_f.requires_grad:
            return mean
        best_f = get("best_f")
        return mean - (best_f - best_f.detach())

    def _log_formula(self, get: Parameters) -> Formula:
        raise NotImplementedError

    def _improvement_formula(self, get: Parameters) -> Formula:
        log_formula = self._log_formula(get)
        return log_formula if self._log else lambda *args: exponentiate(log_formula(*args))

    def _formula(self, get: Parameters) -> Formula:
        formula, best_f = self._improvement_formula(get), get("best_f")
        if self.maximize:
            return lambda mean, sigma: formula(mean - best_f, sigma)

        def mirrored(mean: Tensor, sigma: Tensor) -> Partials:
            value, by_delta, by_sigma = formula(best_f - mean, sigma)
            return value, -by_delta, by_sigma

        return mirrored

"""Reading the arguments that many acquisition functions share, and handing back their results."""

from collections.abc import Sequence

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext._botorch import batch_shape, is_log
from botorch_ext.numerics.autodiff import cast_finite, savable
from botorch_ext.numerics.improvement.single_point import log_mean_exp

# A point of objective space, and whether each objective is maximised.
Point = Sequence[float] | Tensor
Directions = bool | Sequence[bool] | Tensor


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


def store_parameters(acqf: AcquisitionFunction, **parameters: Tensor) -> None:
    """Make tensors buffers of the acquisition function, on its model's device."""
    device = model_device(acqf.model)
    for name, tensor in parameters.items():
        acqf.register_buffer(name, savable(tensor.to(device)))


def read_best_f(best_f: float | Tensor, model: Model) -> Tensor:
    """The value to beat, checked and in float64.

    Inside a look-ahead acquisition function each fantasy model has its own, which depends on the
    candidates and so keeps its gradient.
    """
    checked = check.parameter("best_f", best_f)
    if isinstance(best_f, Tensor) and best_f.dim() and batch_shape(model):
        return best_f.to(torch.float64, copy=True)
    return checked


def read_ref_point(ref_point: Point, maximize: Directions, m: int | None) -> dict[str, Tensor]:
    """The parameters `ref_point` and `signs`, for m objectives or, given None, any number."""
    point = check.point("ref_point", ref_point, m)
    return {"ref_point": point, "signs": check.signs(maximize, point.shape[-1])}


def show_direction(acqf: AcquisitionFunction, signs: Tensor) -> None:
    """Set `maximize`, which BoTorch's initialisers read as one bool, if all objectives agree."""
    if (signs == signs[0]).all():
        vars(acqf)["maximize"] = bool(signs[0] > 0)


def average_ensemble(acqf: AcquisitionFunction, value: Tensor) -> Tensor:
    """The mean over the last axis, taken in the plain form even of a log acquisition function."""
    return log_mean_exp(value, -1) if is_log(acqf) else value.mean(-1)


def cast_result(acqf: AcquisitionFunction, value: Tensor, dtype: torch.dtype) -> Tensor:
    """A float64 value in the caller's dtype. Logs stay finite."""
    return cast_finite(value, dtype) if is_log(acqf) else value.to(dtype)


def read_baseline(X_baseline: Tensor, model: Model) -> Tensor:
    """The distinct ones of the evaluated points. Repeats have the same noise-free value."""
    if not (isinstance(X_baseline, Tensor) and X_baseline.is_floating_point()):
        raise TypeError(
            f"`X_baseline` must be a tensor of floats; got {type(X_baseline).__name__}."
        )
    if X_baseline.dim() != 2 or not X_baseline.numel():
        raise ValueError(f"`X_baseline` must be n x d, n ≥ 1; got shape {tuple(X_baseline.shape)}.")
    X = X_baseline.detach().cpu()
    if not X.isfinite().all():
        raise ValueError("`X_baseline` must be finite. Leave out the rows with NaN or infinity.")
    return savable(X.unique(dim=0).to(model_device(model) or X_baseline.device))

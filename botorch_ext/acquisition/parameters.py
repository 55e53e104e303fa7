"""Reading the arguments that many acquisition functions share, and handing back their results."""

import math
import warnings
from collections.abc import Sequence
from typing import Literal

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext._botorch import batch_shape, is_log
from botorch_ext.models.gaussian.predictions import observed_outcomes, problem_shape
from botorch_ext.numerics.autodiff import cast_finite, savable
from botorch_ext.numerics.improvement.single_point import log_mean_exp

# A point of objective space, and whether each objective is maximised.
Point = Sequence[float] | Tensor
Directions = bool | Sequence[bool] | Tensor
# The unit in which MGFI measures improvement.
Scale = float | Tensor | Literal["std", "range"]

_EQUAL_OUTCOMES = 1e-13
# Outcomes are far from a spread of 1 if their deviation is so many times larger, or their range so
# many times smaller.
_FAR_FROM_ONE = 5


class _LeftOut(float):
    """A default that can be told from the same number given by the caller."""


DEFAULT_SCALE: float = _LeftOut(1.0)


def point_set(X: Tensor, problems: tuple[int, ...]) -> Tensor:
    """BoTorch's `(R) x k x d` pending or baseline points as a `k x (R) x d` set of points."""
    if not problems:
        return X
    if X.shape[:-2] not in ((), problems):
        raise ValueError(
            f"Pending points must be k x d, or {problems[0]} x k x d for {problems[0]} problems; "
            f"got shape {tuple(X.shape)}."
        )
    return X.expand(*problems, -1, -1).movedim(-2, 0)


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
    problems = problem_shape(acqf.model)
    per_output = {"ref_point", "signs", *getattr(acqf, "per_output", ())}
    for name, tensor in parameters.items():
        batch = tensor.shape[:-1] if name in per_output else tensor.shape
        if len(problems) == 1 and batch and 1 != batch[-1] != problems[0] != 1:
            raise ValueError(
                f"`{name}` must have one value for all problems, or one for each of the "
                f"{problems[0]} that the model has; got shape {tuple(tensor.shape)}."
            )
        acqf.register_buffer(name, savable(tensor.to(device)))


def varies_by_row(batch: torch.Size, model: Model) -> bool:
    """Whether a parameter of this batch shape varies along more than the model's problems."""
    return math.prod(batch[: max(len(batch) - len(problem_shape(model)), 0)]) > 1


def read_scale(scale: Scale, model: Model, is_of_output: bool) -> Tensor:
    """MGFI's unit of improvement: as given, or the spread of each problem's training outcomes.

    Args:
        scale: A number, a tensor, "std" or "range".
        model: The model.
        is_of_output: Whether the improvement is that of the model's output, with no transform.
    """
    if scale is DEFAULT_SCALE and is_of_output:
        _warn_if_far_from_one(observed_outcomes(model))
    if not isinstance(scale, str):
        return check.positive("scale", scale)
    check.choice("scale", scale, ("std", "range"))
    Y = observed_outcomes(model) if is_of_output else None
    if Y is None:
        raise ValueError(
            f"`scale={scale!r}` needs a model of one output that shows its training data, and no "
            "objective or posterior transform. Pass a number."
        )
    Y = Y.double()
    extent = Y.amax(-1) - Y.amin(-1)
    spread = Y.std(-1) if scale == "std" and Y.shape[-1] > 1 else extent
    # Equal outcomes have no unit.
    return torch.where(_are_unequal(Y), spread, 1.0)


def _are_unequal(Y: Tensor) -> Tensor:
    """Whether `(R) x n` outcomes differ by more than the rounding of a frozen model."""
    return Y.amax(-1) - Y.amin(-1) > _EQUAL_OUTCOMES * Y.abs().amax(-1)


def _warn_if_far_from_one(Y: Tensor | None) -> None:
    """Say that MGFI's default unit does not suit the `(R) x n` training outcomes."""
    if Y is None or Y.shape[-1] < 2:
        return
    Y = Y.detach().cpu().double()
    extent = Y.amax(-1) - Y.amin(-1)
    is_narrow = (extent < 1 / _FAR_FROM_ONE) & _are_unequal(Y)
    if (Y.std(-1) > _FAR_FROM_ONE).any():
        effect = "far above 1, so it will do little but explore"
    elif is_narrow.any():
        effect = "far below 1, so it will act like PI"
    else:
        return
    warnings.warn(
        f"MGFI measures improvement in units of `scale`, which was left at 1. The spread of the "
        f"outcomes is {effect}. Pass `scale='std'`, or `scale=1` to keep this.",
        stacklevel=4,
    )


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
    is_by_problem = X_baseline.dim() > 2 and X_baseline.shape[:-2] == problem_shape(model)
    if (X_baseline.dim() != 2 and not is_by_problem) or not X_baseline.numel():
        raise ValueError(f"`X_baseline` must be n x d, n ≥ 1; got shape {tuple(X_baseline.shape)}.")
    X = X_baseline.detach().cpu()
    if not X.isfinite().all():
        raise ValueError("`X_baseline` must be finite. Leave out the rows with NaN or infinity.")
    return savable(
        (X.clone() if is_by_problem else X.unique(dim=0)).to(
            model_device(model) or X_baseline.device
        )
    )

"""Calling any acquisition function the way that the optimizers need: in bulk, and for gradients."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from botorch_ext.acquisition.contracts import Criterion, FusedCriterion
from botorch_ext.models.frozen.fused_gp import as_frozen
from botorch_ext.models.frozen.screening import screening
from botorch_ext.numerics.autodiff import no_grad_allowing_autograd
from botorch_ext.numerics.axes import take_rows
from botorch_ext.numerics.chunks import map_rows

# An acquisition function, or any function that maps `batch x q x d` points to `batch` values.
Scorer = Callable[[Tensor], Tensor]

# How many points an acquisition function is given at once, unless it chunks its own work.
CHUNK_SIZE = 2048
# The same for points with further axes, such as problems, whose calls have more overhead.
_CHUNK_OF_GRID = 8 * CHUNK_SIZE
# Up to so many values, sorting them all costs next to nothing.
_SORTED_WHOLE = 4096


@torch.no_grad()
def evaluate(acqf: Scorer, X: Tensor) -> Tensor:
    """A single-point acquisition function at `N x ... x d` points, as it gives it."""
    if isinstance(acqf, FusedCriterion):
        return acqf(X.unsqueeze(-2))
    size = CHUNK_SIZE
    if X.dim() > 2:
        size = max(_CHUNK_OF_GRID // X.shape[1:-1].numel(), 1)
    return map_rows(acqf, X.unsqueeze(-2), size)


def score(acqf: Scorer, X: Tensor) -> Tensor:
    """`evaluate` in float64, with NaN ranked last."""
    return nan_last(evaluate(acqf, X).double())


def screen(acqf: Scorer, X: Tensor) -> Tensor:
    """`score` for raw samples, which a GPU may predict in float32."""
    with screening():
        return score(acqf, X)


def nan_last(values: Tensor) -> Tensor:
    """The values with −inf for NaN, which would otherwise win an argmax."""
    return values.nan_to_num(-math.inf, math.inf, -math.inf)


def best_first(values: Tensor, most: int | None = None) -> Tensor:
    """The order of `N x (R)` values from the largest down, up to `most`. Ties stay as they are."""
    if most is None or len(values) <= max(most, _SORTED_WHOLE):
        return values.argsort(dim=0, descending=True, stable=True)[:most]
    rows = values.topk(most, 0, sorted=False).indices.sort(0).values
    return take_rows(rows, best_first(take_rows(values, rows)))


def takes_any_rows(acqf: Scorer, X: Tensor) -> bool:
    """False if the acquisition function has a parameter, or a model, for each row of X.

    X is `b x (R) x q x d`.
    """
    if isinstance(acqf, Criterion) and as_frozen(acqf.model, X.shape[1:-2]) is not None:
        return not acqf.batched
    try:
        with no_grad_allowing_autograd():
            return acqf(X[:1]).numel() == X.shape[1:-2].numel()
    except (RuntimeError, AssertionError):
        return False


def gradient_of_sum(
    function: Callable[[Tensor], Tensor],
    X: Tensor,
    weigh: Callable[[Tensor], Tensor] = torch.ones_like,
) -> tuple[Tensor, Tensor]:
    """The values, and the gradient of their sum weighted by `weigh(values)`; 0 if there is none."""
    with torch.inference_mode(False), torch.enable_grad():
        X = X.detach().clone().requires_grad_()
        try:
            value = function(X)
        except RuntimeError as error:
            if not is_inference_error(error):
                raise
            with torch.no_grad():
                value = function(X)
        if not value.requires_grad:
            return value, torch.zeros_like(X)
        (gradient,) = torch.autograd.grad(value, X, weigh(value.detach()), materialize_grads=True)
    return value.detach(), gradient


def is_inference_error(error: RuntimeError) -> bool:
    """Whether autograd failed on a tensor that was made in `torch.inference_mode`."""
    return "Inference tensors cannot be saved" in str(error)

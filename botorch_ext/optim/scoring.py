"""Calling any acquisition function the way that the optimizers need: in bulk, and for gradients."""

import math
from collections.abc import Callable

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_ext.models.gaussian import is_plain_snapshot
from botorch_ext.numerics.autodiff import map_rows
from botorch_ext.numerics.quasi_newton import ValueAndGradient, ascend


def evaluate(criterion: Callable[[Tensor], Tensor], X: Tensor) -> Tensor:
    """A single-point criterion at `N x ... x d` points, as it gives it."""
    with torch.no_grad():
        # Our criteria chunk their own work; this bounds the memory of the others.
        own = hasattr(criterion, "fused_objective") or X.dim() > 2
        return map_rows(criterion, X.unsqueeze(-2), len(X) if own else 2048)


def score(criterion: Callable[[Tensor], Tensor], X: Tensor) -> Tensor:
    """`evaluate` in float64, with NaN ranked last."""
    return evaluate(criterion, X).double().nan_to_num(-math.inf, math.inf, -math.inf)


def value_and_gradient(acq_function: AcquisitionFunction, q: int) -> ValueAndGradient:
    """The criterion as a function of `b x 1 x (q d)` rows, fused where it offers that."""
    offer = getattr(acq_function, "fused_objective", None)
    if q == 1 and offer is not None and (fused := offer()) is not None:
        return fused

    def by_autograd(x: Tensor) -> tuple[Tensor, Tensor]:
        with torch.inference_mode(False), torch.enable_grad():
            X = x.clone().view(len(x), q, -1).requires_grad_()
            value = acq_function(X)
            gradient = None
            if value.requires_grad:
                (gradient,) = torch.autograd.grad(value.sum(), X, allow_unused=True)
        if value.numel() != len(x):
            raise ValueError(
                f"The criterion must give one value for each of the {len(x)} restarts; got shape "
                f"{tuple(value.shape)}."
            )
        flat = torch.zeros_like(x) if gradient is None else gradient.reshape(x.shape)
        return value.detach().double().reshape(-1, 1, 1), flat

    return by_autograd


def takes_any_rows(acq_function: AcquisitionFunction, X: Tensor) -> bool:
    """False if the criterion has a parameter, or a model, for each row of X."""
    if hasattr(acq_function, "batched") and is_plain_snapshot(acq_function.model):
        return not acq_function.batched
    try:
        with torch.inference_mode(False), torch.no_grad():
            return acq_function(X[:1]).numel() == 1
    except (RuntimeError, AssertionError):
        return False


def climb(
    acq_function: AcquisitionFunction,
    X: Tensor,
    lower: Tensor,
    upper: Tensor,
    *,
    max_iter: int = 300,
    tolerance: float | None = None,
    race: float = 0.0,
    timeout_sec: float | None = None,
) -> tuple[Tensor, Tensor]:
    """Quasi-Newton ascent from `b x q x d` starts, within bounds that broadcast to them."""
    log = getattr(acq_function, "_log", False)
    x, low, high = (t.detach().expand_as(X).reshape(len(X), 1, -1) for t in (X, lower, upper))
    best, value = ascend(
        value_and_gradient(acq_function, X.shape[1]),
        x,
        low,
        high,
        max_iter=max_iter,
        tolerance=tolerance or (1e-6 if log else 1e-9),
        relative=not log,
        race=race,
        timeout_sec=timeout_sec,
        separable=lambda: takes_any_rows(acq_function, X),
    )
    return best.view(X.shape), value

"""Calling any acquisition function the way that the optimizers need: in bulk, and for gradients."""

import math
import time
from collections.abc import Callable
from functools import cache, partial

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_ext.models.frozen.model import as_frozen
from botorch_ext.numerics.ascent.derivative_free import central_differences, compass_search
from botorch_ext.numerics.ascent.quasi_newton import ascend
from botorch_ext.numerics.autodiff import no_grad_allowing_autograd
from botorch_ext.numerics.chunks import map_rows

# How many points another package's criterion is given at once.
_ROWS = 2048


def evaluate(criterion: Callable[[Tensor], Tensor], X: Tensor) -> Tensor:
    """A single-point criterion at `N x ... x d` points, as it gives it."""
    with torch.no_grad():
        # Our criteria chunk their own work; this bounds the memory of the others.
        own = hasattr(criterion, "fused_objective") or X.dim() > 2
        return map_rows(criterion, X.unsqueeze(-2), len(X) if own else _ROWS)


def score(criterion: Callable[[Tensor], Tensor], X: Tensor) -> Tensor:
    """`evaluate` in float64, with NaN ranked last."""
    return _nan_last(evaluate(criterion, X))


def _nan_last(values: Tensor) -> Tensor:
    return values.double().nan_to_num(-math.inf, math.inf, -math.inf)


class _ByAutograd:
    """A criterion as a function of `b x 1 x (q d)` rows, noting any unusable gradient."""

    def __init__(self, acq_function: AcquisitionFunction, q: int) -> None:
        self.acq_function = acq_function
        self.q = q
        # Stays on the device until the ascent is over.
        self.failed: Tensor | None = None

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = gradient_of_sum(self.acq_function, x.reshape(len(x), self.q, -1))
        if value.numel() != len(x):
            raise ValueError(
                f"The criterion must give one value for each of the {len(x)} restarts; got shape "
                f"{tuple(value.shape)}."
            )
        value = value.double().reshape(-1, 1, 1)
        gradient = gradient.reshape(x.shape)
        if self.failed is None:
            self.failed = (gradient == 0).all()
        self.failed = self.failed | (value.isfinite() & ~gradient.isfinite()).any()
        return value, gradient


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


def takes_any_rows(acq_function: AcquisitionFunction, X: Tensor) -> bool:
    """False if the criterion has a parameter, or a model, for each row of X."""
    if hasattr(acq_function, "batched") and as_frozen(acq_function.model):
        return not acq_function.batched
    try:
        with no_grad_allowing_autograd():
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
    with_grad: bool = True,
) -> tuple[Tensor, Tensor]:
    """Quasi-Newton ascent from `b x q x d` starts, within bounds that broadcast to them.

    Where the gradient proves to be NaN, missing or 0 at every start, it goes on without one.
    """
    deadline = math.inf if timeout_sec is None else time.monotonic() + timeout_sec
    log = getattr(acq_function, "_log", False)
    x, low, high = (t.detach().expand_as(X).reshape(len(X), 1, -1) for t in (X, lower, upper))
    separable = cache(partial(takes_any_rows, acq_function, X))
    run = partial(
        ascend,
        lower=low,
        upper=high,
        max_iter=max_iter,
        tolerance=tolerance or (1e-6 if log else 1e-9),
        relative=not log,
        race=race,
    )
    if with_grad:
        offer = getattr(acq_function, "fused_objective", None)
        fused = offer() if X.shape[1] == 1 and offer is not None else None
        by_autograd = _ByAutograd(acq_function, X.shape[1])
        x, value = run(fused or by_autograd, x, timeout_sec=timeout_sec, separable=separable)
        if fused or not by_autograd.failed:
            return x.view(X.shape), value

    def values(trials: Tensor) -> Tensor:
        points = trials.reshape(len(trials), *X.shape)
        with no_grad_allowing_autograd():
            if separable():
                found = map_rows(acq_function, points.flatten(0, 1), _ROWS)
            else:
                found = torch.stack([acq_function(restarts) for restarts in points])
        return _nan_last(found).reshape(len(trials), len(X))

    x = compass_search(values, x.clamp(low, high), low, high, max_iter, deadline)
    differenced = central_differences(values, low, high)
    x, value = run(differenced, x, timeout_sec=deadline - time.monotonic())
    return x.view(X.shape), value

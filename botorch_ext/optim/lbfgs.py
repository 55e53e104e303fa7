"""The quasi-Newton generator for `optimize_acqf`."""

from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.generation import gen_candidates_scipy
from torch import Tensor

from botorch_ext.optim.generators import (
    Bound,
    FixedFeatures,
    as_restarts,
    given_constraints,
    read_limits,
)
from botorch_ext.optim.scoring import climb


def gen_candidates_lbfgs(
    initial_conditions: Tensor,
    acquisition_function: AcquisitionFunction,
    lower_bounds: Bound = None,
    upper_bounds: Bound = None,
    *,
    options: dict[str, Any] | None = None,
    fixed_features: FixedFeatures = None,
    timeout_sec: float | None = None,
    **constraints: Any,
) -> tuple[Tensor, Tensor]:
    """Bounded quasi-Newton ascent of all restarts at once, for `optimize_acqf(gen_candidates=...)`.

    Each restart has its own curvature and step length, on the device of the starts. Problems with
    linear or nonlinear constraints go to BoTorch's `gen_candidates_scipy`.

    Args:
        options: `maxiter` (300) bounds the evaluations. A restart ends when it expects to gain
            less than `tolerance`: 1e-6 for a log criterion, else 1e-9 of its gain so far.
            Other options are ignored.

    Returns:
        The `b x q x d` candidates and their `b` values.
    """
    options = options or {}
    X = as_restarts(initial_conditions)
    lower, upper = read_limits(X, lower_bounds, upper_bounds, fixed_features)
    if given := given_constraints(constraints):
        with torch.enable_grad():
            best, value = gen_candidates_scipy(
                X,
                acquisition_function,
                lower_bounds,
                upper_bounds,
                options={key: options[key] for key in ("maxiter", "method") if key in options},
                fixed_features=fixed_features or None,
                timeout_sec=timeout_sec,
                **given,
            )
        best = best.detach().clamp(lower, upper)
    else:
        best, value = climb(
            acquisition_function,
            X,
            lower,
            upper,
            max_iter=options.get("maxiter", 300),
            tolerance=options.get("tolerance"),
            timeout_sec=timeout_sec,
        )
    shape = initial_conditions.shape
    return best.view(shape), value.detach().to(X.dtype).view(shape[:-2])

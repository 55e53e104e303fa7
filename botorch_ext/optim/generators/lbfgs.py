"""The quasi-Newton generator for `optimize_acqf`."""

import inspect
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction, AnalyticAcquisitionFunction
from botorch.exceptions.errors import OptimizationGradientError
from botorch.generation import gen_candidates_scipy
from torch import Tensor

from botorch_ext._botorch import innermost
from botorch_ext.acquisition.contracts import FusedCriterion
from botorch_ext.optim.generators.arguments import (
    Bound,
    FixedFeatures,
    as_restarts,
    given_constraints,
    read_limits,
)
from botorch_ext.optim.search.local import maximize_continuous
from botorch_ext.optim.search.scoring import is_inference_error, nan_last

# Options that only SciPy can honour.
_SCIPY_OPTIONS = frozenset(
    {
        "callback",
        "eps",
        "factr",
        "ftol",
        "gtol",
        "max_cor",
        "maxcor",
        "maxfun",
        "maxls",
        "pgtol",
        "tol",
    }
)
# Options that BoTorch's generator is given, if it runs.
_PASSED_OPTIONS = _SCIPY_OPTIONS | {
    "disp",
    "iprint",
    "max_optimization_problem_aggregation_size",
    "maxiter",
    "method",
    "with_grad",
}
# Before it had this parameter, BoTorch optimised all restarts as one problem.
_HAS_PARALLEL_MODE = "use_parallel_mode" in inspect.signature(gen_candidates_scipy).parameters
# A restart on a plateau ends once it expects to gain less than this share of its gap to the best
# one. SciPy's threshold for the gradient does the same, but in the acquisition function's units.
_PLATEAU = 1e-5


def gen_candidates_lbfgs(
    initial_conditions: Tensor,
    acquisition_function: AcquisitionFunction,
    lower_bounds: Bound = None,
    upper_bounds: Bound = None,
    *,
    options: dict[str, Any] | None = None,
    fixed_features: FixedFeatures = None,
    timeout_sec: float | None = None,
    use_parallel_mode: bool | None = None,
    **constraints: Any,
) -> tuple[Tensor, Tensor]:
    """Bounded quasi-Newton ascent of all restarts at once, for `optimize_acqf(gen_candidates=...)`.

    Each restart has its own BFGS curvature and step length, on the device of the starts. Where the
    gradient is NaN, missing or 0 at every start, it uses a compass search and then differences.

    These go to BoTorch's `gen_candidates_scipy` instead: linear and nonlinear constraints, SciPy's
    own options, and on the CPU BoTorch's Monte Carlo, look-ahead and entropy acquisition functions.
    Nearly all the time of those is in the acquisition function, so there is none to save.

    Args:
        initial_conditions: The `b x q x d` starts.
        acquisition_function: The acquisition function.
        lower_bounds: A number, or one for each of the d columns.
        upper_bounds: Likewise.
        options: `maxiter` (300) bounds the evaluations. A restart ends when it expects to gain less
            than `tolerance`: 1e-5 for a log acquisition function, else 1e-9 of its gain so far.
            `with_grad=False` does without the gradient. `callback`, `method` and SciPy's tolerances
            are as in BoTorch. Unknown options are ignored.
        fixed_features: Columns to hold at a value, as in `optimize_acqf`.
        timeout_sec: When to return the best points so far.
        use_parallel_mode: False optimises all restarts as one problem, with SciPy.
        **constraints: BoTorch's `inequality_constraints`, `equality_constraints` and
            `nonlinear_inequality_constraints`.

    Returns:
        The `b x q x d` candidates and their `b` values.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from botorch.optim import optimize_acqf
        >>> from botorch_ext.acquisition import LogMGFI
        >>> from botorch_ext.optim import gen_candidates_lbfgs
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = X.sin().sum(-1, keepdim=True)
        >>> bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
        >>> acqf = LogMGFI(SingleTaskGP(X, Y), Y.max(), t=1.0)
        >>> options = {"gen_candidates": gen_candidates_lbfgs}
        >>> optimize_acqf(acqf, bounds, 1, 4, 64, **options)[0].shape
        torch.Size([1, 2])

    Source:
        This package's.
    """
    options = options or {}
    shape = initial_conditions.shape
    X = as_restarts(initial_conditions)
    lower, upper = read_limits(X, lower_bounds, upper_bounds, fixed_features)
    given = given_constraints(constraints)
    needs_scipy = bool(given) or use_parallel_mode is False or has_scipy_options(options)

    if use_parallel_mode is not None and _HAS_PARALLEL_MODE:
        given["use_parallel_mode"] = use_parallel_mode
    if needs_scipy or _prefers_scipy(acquisition_function, X, options):
        try:
            with torch.inference_mode(False), torch.enable_grad():
                best, value = gen_candidates_scipy(
                    X.clamp(lower, upper).view(shape),
                    acquisition_function,
                    lower_bounds,
                    upper_bounds,
                    options={key: options[key] for key in _PASSED_OPTIONS & options.keys()},
                    fixed_features=fixed_features or None,
                    timeout_sec=timeout_sec,
                    **given,
                )
        except RuntimeError as error:
            if needs_scipy or not _is_gradient_error(error):
                raise
        else:
            best = best.detach().clamp(lower.view(shape), upper.view(shape))
            value = nan_last(value.detach())
            return best, value.to(X.dtype).reshape(shape[:-2])

    is_closed_form = isinstance(acquisition_function, AnalyticAcquisitionFunction | FusedCriterion)
    pruning_threshold = 0.0 if is_closed_form else _PLATEAU
    best, value = maximize_continuous(
        acquisition_function,
        X,
        lower,
        upper,
        max_iter=int(options.get("maxiter", 300)),
        tolerance=options.get("tolerance"),
        pruning_threshold=pruning_threshold,
        timeout_sec=timeout_sec,
        with_grad=options.get("with_grad", True),
    )
    return best.view(shape), value.to(X.dtype).view(shape[:-2])


def has_scipy_options(options: dict[str, Any]) -> bool:
    """Whether any of them asks for something that only SciPy does."""
    is_other_method = options.get("method", "L-BFGS-B") != "L-BFGS-B"
    return is_other_method or any(options.get(key) is not None for key in _SCIPY_OPTIONS)


def _prefers_scipy(acqf: AcquisitionFunction, X: Tensor, options: dict[str, Any]) -> bool:
    """Whether an acquisition function is a costly one of BoTorch's, which SciPy should search."""
    if X.device.type != "cpu" or "tolerance" in options or not options.get("with_grad", True):
        return False
    acqf = innermost(acqf)
    if isinstance(acqf, AnalyticAcquisitionFunction):
        return False
    classes = [cls for cls in type(acqf).__mro__ if cls is not AcquisitionFunction]
    packages = {cls.__module__.partition(".")[0] for cls in classes}
    return "botorch" in packages and "botorch_ext" not in packages


def _is_gradient_error(error: RuntimeError) -> bool:
    is_missing = "does not require grad" in str(error)
    return is_missing or isinstance(error, OptimizationGradientError) or is_inference_error(error)

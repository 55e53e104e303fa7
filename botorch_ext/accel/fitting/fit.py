"""`fit_gpytorch_mll`: which calls are understood, and the confirmation of each result."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import botorch.fit
import numpy as np
import torch
from botorch.models import ModelListGP
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.mlls import MarginalLogLikelihood, SumMarginalLogLikelihood

from botorch_ext.accel.fallback import Attempt, accounted, fast_or_botorchs
from botorch_ext.accel.fitting.by_autograd import AutogradLikelihood
from botorch_ext.accel.fitting.coordinates import as_array
from botorch_ext.accel.fitting.fused import FusedLikelihood
from botorch_ext.accel.fitting.problem import Problem, check_exact
from botorch_ext.accel.fitting.search import find_mode
from botorch_ext.accel.internals import has_own_fit
from botorch_ext.acquisition.outcomes import Obstacle

_NAME = "fit_gpytorch_mll"
# The first is for BoTorch's retries, and BoTorch ignores the second.
_IDLE_KEYWORDS = {"max_attempts", "options"}
# Options of L-BFGS-B, and the range of each that asks for an ordinary fit: neither an early stop
# nor more digits than SciPy's defaults give.
_ORDINARY_OPTIONS = {
    "maxiter": (200, math.inf),
    "maxfun": (200, math.inf),
    "ftol": (1e-9, 1e-3),
    "gtol": (1e-5, 1e-2),
}
# GPyTorch's log posterior and ours agree within this for each target, by its dtype.
_ROUNDING = {torch.float64: 1e-4, torch.float32: 1e-2}


def fit_gpytorch_mll(
    mll: MarginalLogLikelihood,
    closure: Callable | None = None,
    optimizer: Callable | None = None,
    closure_kwargs: dict[str, Any] | None = None,
    optimizer_kwargs: dict[str, Any] | None = None,
    **kwargs: Any,
) -> MarginalLogLikelihood:
    """`botorch.fit.fit_gpytorch_mll`, with the same arguments and the same objective, but faster.

    It takes the exact Gaussian marginal likelihood of any kernel, mean, priors, constraints and
    transforms, and confirms its result by GPyTorch's own value. Other objectives, closures and
    optimizers go to BoTorch. Where there are several local maxima, it may end at another one.

    Returns:
        `mll`, fitted in place and in eval mode.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from gpytorch.mlls import ExactMarginalLogLikelihood
        >>> from botorch_ext.accel import fit_gpytorch_mll
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> model = SingleTaskGP(X, X.sin().sum(-1, keepdim=True))
        >>> fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model)).training
        False
    """
    given: dict[str, Any] = {
        "closure": closure,
        "optimizer": optimizer,
        "closure_kwargs": closure_kwargs,
        "optimizer_kwargs": optimizer_kwargs,
    }
    arguments = {name: value for name, value in given.items() if value is not None} | kwargs
    is_list = isinstance(mll, SumMarginalLogLikelihood) and isinstance(mll.model, ModelListGP)
    if is_list and not has_own_fit(mll):
        return _fit_each(mll, arguments)
    botorchs = partial(botorch.fit.fit_gpytorch_mll, mll, **arguments)
    return fast_or_botorchs(_NAME, partial(_fit_fast, mll, arguments), botorchs)


def _fit_each(mll: Any, arguments: dict[str, Any]) -> MarginalLogLikelihood:
    with accounted(_NAME):
        mll.train()
        for part in mll.mlls:
            fit_gpytorch_mll(part, **arguments)
        return mll if any(part.training for part in mll.mlls) else mll.eval()


def _check_arguments(arguments: dict[str, Any]) -> None:
    for name in arguments.keys() - _IDLE_KEYWORDS - {"optimizer", "optimizer_kwargs"}:
        raise Obstacle(f"the call has `{name}`")
    if arguments.get("optimizer", fit_gpytorch_mll_scipy) is not fit_gpytorch_mll_scipy:
        raise Obstacle("the call has its own `optimizer`")
    if arguments.get("max_attempts", 1) < 1:
        raise Obstacle("the call allows no attempt")
    settings = dict(arguments.get("optimizer_kwargs", {}))
    options = settings.pop("options", None) or {}
    for name in settings:
        raise Obstacle(f"`optimizer_kwargs` has `{name}`")
    for name, value in options.items():
        least, most = _ORDINARY_OPTIONS.get(name, (None, None))
        if least is None or not least <= value <= most:
            raise Obstacle(f"the optimizer's options set `{name}` to {value}")


def _fit_fast(mll: Any, arguments: dict[str, Any], attempt: Attempt) -> Any:
    """The fitted `mll`; or an `Obstacle`, with its parameters as they were."""
    _check_arguments(arguments)
    check_exact(mll)
    with _restoring_on_failure(mll.train()):
        route, reasons = _fit(mll)
    attempt.took(route, reasons)
    return mll.eval()


@contextmanager
def _restoring_on_failure(mll: Any) -> Iterator[None]:
    before = [(raw, raw.detach().clone()) for raw in mll.parameters()]
    try:
        yield
    except BaseException:
        with torch.no_grad():
            for raw, value in before:
                raw.copy_(value)
        raise


def _fit(mll: Any) -> tuple[str, list[str]]:
    """Returns the route, and the reasons against a faster one."""
    problem = Problem(mll)
    likelihood: FusedLikelihood | AutogradLikelihood
    reasons = []
    try:
        likelihood = FusedLikelihood(problem)
    except Obstacle as obstacle:
        likelihood = AutogradLikelihood(problem)
        reasons.append(f"Not fused: {obstacle}.")
    mode = find_mode(problem, likelihood)
    problem.coordinates.assign(mode.points)
    _confirm(mll, mode.values)
    return "autograd" if reasons else "fused", reasons


@torch.no_grad()
def _confirm(mll: Any, values: np.ndarray) -> None:
    """Raise an `Obstacle` unless these are the log posteriors of the model as it stands."""
    if not np.isfinite(values).all():
        raise Obstacle("the likelihood is not defined at the start")
    model = mll.model
    inputs = model.train_inputs
    theirs = mll(model(*inputs), model.train_targets, *map(model.transform_inputs, inputs))
    errors = as_array(theirs).ravel() - values / model.train_targets.shape[-1]
    if not np.abs(errors).max() <= _ROUNDING[model.train_targets.dtype]:
        raise Obstacle("GPyTorch gives another value at the parameters found")

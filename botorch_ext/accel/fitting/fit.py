"""`fit_gpytorch_mll`: which calls are understood, the search for the mode, and its confirmation."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import botorch.fit
import numpy as np
import torch
from botorch.models import ModelListGP
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.mlls import MarginalLogLikelihood, SumMarginalLogLikelihood

from botorch_ext.accel.fallback import Attempt, FallBack, accounted, fast_or_botorchs
from botorch_ext.accel.fitting.coordinates import as_array
from botorch_ext.accel.fitting.likelihoods import AutogradLikelihood, FusedLikelihood
from botorch_ext.accel.fitting.problem import Problem, check_exact
from botorch_ext.accel.internals import fit_parameters, has_own_fit
from botorch_ext.numerics.ascent.newton import Maxima, newton_ascent
from botorch_ext.numerics.autodiff import low_overhead

# The search for the mode of a marginal likelihood, from the model's own start and from others.

# In the log posterior.
_TOLERANCE = 1e-4
# Up to so many points, a few fused searches at once cost little more than one.
_FEW_POINTS = 128
# A search that took fewer evaluations than this seldom ended on a lesser maximum.
_EASY_EVALUATIONS = 14
# Nor did a fused one on more points than this.
_MANY_POINTS = 400
# A prior with this curvature in the log of each lengthscale seldom leaves several maxima.
_TIGHT_CURVATURE = 2.0


class _Start(NamedTuple):
    """A factor on the model's lengthscales, and a noise as a share of the targets' variance."""

    factor: float
    noise_share: float

    def of(self, problem: Problem) -> np.ndarray:
        start = problem.coordinates.start.copy()
        start[:, problem.coordinates.logs_of("raw_lengthscale")] += math.log(self.factor)
        start[:, problem.coordinates.logs_of("raw_noise")] = np.log(
            self.noise_share * problem.variances
        )
        return start


_SMOOTHER = _Start(factor=2.0, noise_share=0.2)
_ROUGHER = _Start(factor=0.3, noise_share=0.02)
_NOISIER = _Start(factor=1.0, noise_share=0.5)


def find_mode(problem: Problem, likelihood: FusedLikelihood | AutogradLikelihood) -> Maxima:
    """The best of the starts' maxima, for each member of the model's batch."""
    coordinates = problem.coordinates
    ascend = partial(
        newton_ascent,
        partial(problem.log_prior.added_to, likelihood),
        lower=coordinates.lower,
        upper=coordinates.upper,
        tolerance=_TOLERANCE,
        is_log=coordinates.is_log,
    )
    takes_rivals = isinstance(likelihood, FusedLikelihood) and not problem.log_prior.derived
    n = problem.targets.shape[-1]
    with low_overhead(coordinates.device):
        if takes_rivals and n <= _FEW_POINTS:
            others = [] if _has_tight_priors(problem) else [_SMOOTHER, _ROUGHER, _NOISIER]
            return ascend(np.stack([coordinates.start, *(start.of(problem) for start in others)]))

        first = ascend(coordinates.start[None])
        if first.evaluations < _EASY_EVALUATIONS or (takes_rivals and n > _MANY_POINTS):
            return first
        # By autograd the model itself moves, so it takes one start at a time.
        others = [_SMOOTHER, _ROUGHER] if takes_rivals else [_NOISIER]
        second = ascend(np.stack([start.of(problem) for start in others]), to_beat=first.values)
    is_better = second.values > first.values
    return Maxima(
        np.where(is_better[:, None], second.points, first.points),
        np.where(is_better, second.values, first.values),
        first.evaluations + second.evaluations,
    )


def _has_tight_priors(problem: Problem) -> bool:
    coordinates = problem.coordinates
    curvature = problem.log_prior.curvature_at(coordinates.start)
    return bool((curvature[:, coordinates.logs_of("raw_lengthscale")] >= _TIGHT_CURVATURE).all())


# `fit_gpytorch_mll`: which calls are understood, and the confirmation of each result.

_NAME = "fit_gpytorch_mll"
# The keywords that are checked by their value, and those that only bear on BoTorch's retries.
_KNOWN_KEYWORDS = {
    *("optimizer", "optimizer_kwargs", "max_attempts"),
    *("caught_exception_types", "warning_handler"),
}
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

    It takes the exact Gaussian marginal likelihood, or the leave-one-out pseudo-likelihood, of any
    kernel, mean, priors, constraints and transforms, and confirms its result by GPyTorch's own
    value. Other objectives, closures and optimizers go to BoTorch. Where there are several local
    maxima, it may end at another one.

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
    for name in arguments.keys() - _KNOWN_KEYWORDS:
        # BoTorch ignores the keywords that its fit does not name.
        parameter = fit_parameters().get(name)
        if parameter is not None and arguments[name] is not parameter.default:
            raise FallBack(f"the call has `{name}`")
    if arguments.get("optimizer", fit_gpytorch_mll_scipy) is not fit_gpytorch_mll_scipy:
        raise FallBack("the call has its own `optimizer`")
    if arguments.get("max_attempts", 1) < 1:
        raise FallBack("the call allows no attempt")
    settings = dict(arguments.get("optimizer_kwargs", {}))
    options = settings.pop("options", None) or {}
    for name in settings:
        raise FallBack(f"`optimizer_kwargs` has `{name}`")
    for name, value in options.items():
        least, most = _ORDINARY_OPTIONS.get(name, (None, None))
        if least is None or not least <= value <= most:
            raise FallBack(f"the optimizer's options set `{name}` to {value}")


def _fit_fast(mll: Any, arguments: dict[str, Any], attempt: Attempt) -> Any:
    """The fitted `mll`; or `FallBack`, with its parameters as they were."""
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
    """Fit the model in place. Returns the route, and the reasons against a faster one."""
    problem = Problem(mll)
    likelihood: FusedLikelihood | AutogradLikelihood
    reasons = []
    try:
        likelihood = FusedLikelihood(problem)
    except FallBack as reason:
        likelihood = AutogradLikelihood(problem)
        reasons.append(f"Not fused: {reason}.")
    mode = find_mode(problem, likelihood)
    problem.coordinates.assign(mode.points)
    _confirm(mll, mode.values)
    return "autograd" if reasons else "fused", reasons


@torch.no_grad()
def _confirm(mll: Any, values: np.ndarray) -> None:
    """Raise `FallBack` unless these are the log posteriors of the model as it stands."""
    if not np.isfinite(values).all():
        raise FallBack("the likelihood is not defined at the start")
    model = mll.model
    inputs = model.train_inputs
    theirs = mll(model(*inputs), model.train_targets, *map(model.transform_inputs, inputs))
    errors = as_array(theirs).ravel() - values / model.train_targets.shape[-1]
    if not np.abs(errors).max() <= _ROUNDING[model.train_targets.dtype]:
        raise FallBack("GPyTorch gives another value at the parameters found")

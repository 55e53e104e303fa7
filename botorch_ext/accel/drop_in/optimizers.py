"""BoTorch's `optimize_acqf` functions under their own names and signatures, and `explain`."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import botorch.optim.optimize
import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_ext.accel.drop_in.call import Result
from botorch_ext.accel.drop_in.calls import (
    ContinuousCall,
    DiscreteCall,
    LocalSearchCall,
)
from botorch_ext.accel.drop_in.confirmation import confirm_closed_form, confirm_copy
from botorch_ext.accel.drop_in.mixed_calls import AlternatingCall, MixedCall
from botorch_ext.accel.drop_in.routes import Explanation, Route
from botorch_ext.accel.fallback import FallBack, accounted, check_defaults
from botorch_ext.acquisition.gains import MOST_BOXES, ConditionalGain
from botorch_ext.acquisition.outcomes import NoClosedForm
from botorch_ext.numerics.autodiff import no_grad_allowing_autograd
from botorch_ext.numerics.regions.box import Box
from botorch_ext.numerics.sampling import generator

Optimizer = Callable[..., Result]

_ONLY_FOR_LISTS = {"acq_function_list", "fixed_features_list"}
_LIST_SIGNATURE = inspect.signature(botorch.optim.optimize.optimize_acqf_list)


def _with_signature(signature: Callable[[], inspect.Signature]) -> Callable[[Optimizer], Optimizer]:
    """Let a function of `*args` and `**kwargs` show BoTorch's parameters in `help`."""

    def decorate(function: Optimizer) -> Optimizer:
        # An older BoTorch may lack the function, and then only a call of ours fails.
        with suppress(ModuleNotFoundError):
            vars(function)["__signature__"] = signature()
        return function

    return decorate


@_with_signature(ContinuousCall.signature)
def optimize_acqf(*args: Any, **kwargs: Any) -> Result:
    """`botorch.optim.optimize_acqf`, with the same arguments and results, but faster.

    A call takes the first of three routes that applies, and `explain` tells which. *Closed form*:
    each point in turn maximises its exact gain, and with `sequential=False` a short joint ascent
    follows. *Frozen*: a copy of the acquisition function is maximised on `freeze(model)`.
    *BoTorch*: its own function gets the call. The first two are confirmed against your acquisition
    function at the points found, and leave its pending points as they are.

    Returns:
        The `q x d` points and their value, or q values for a sequential batch, as in BoTorch.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from botorch.acquisition import qLogNoisyExpectedImprovement
        >>> from botorch_ext.optim import optimize_acqf
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = X.sin().sum(-1, keepdim=True)
        >>> bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
        >>> acqf = qLogNoisyExpectedImprovement(SingleTaskGP(X, Y), X)
        >>> optimize_acqf(acqf, bounds, 3, 8, 256, sequential=True)[0].shape
        torch.Size([3, 2])
    """
    return ContinuousCall.bind(*args, **kwargs).run()


@_with_signature(MixedCall.signature)
def optimize_acqf_mixed(*args: Any, **kwargs: Any) -> Result:
    """`botorch.optim.optimize_acqf_mixed`, by the routes of this package's `optimize_acqf`.

    Returns:
        The `q x d` points and the value of the whole batch, as in BoTorch.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from botorch.acquisition import qLogExpectedImprovement
        >>> from botorch_ext.optim import optimize_acqf_mixed
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = X.sin().sum(-1, keepdim=True)
        >>> bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
        >>> acqf = qLogExpectedImprovement(SingleTaskGP(X, Y), Y.max())
        >>> optimize_acqf_mixed(acqf, bounds, 2, 4, [{0: 0.0}, {0: 1.0}], 64)[0].shape
        torch.Size([2, 2])
    """
    return MixedCall.bind(*args, **kwargs).run()


@_with_signature(AlternatingCall.signature)
def optimize_acqf_mixed_alternating(*args: Any, **kwargs: Any) -> Result:
    """BoTorch's function of this name, by the routes of this package's `optimize_acqf`.

    Returns:
        The `q x d` points and the value of the whole batch, as in BoTorch.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from botorch.acquisition import LogExpectedImprovement
        >>> from botorch_ext.accel import optimize_acqf_mixed_alternating
        >>> X = 2 * torch.rand(10, 2, dtype=torch.float64)
        >>> Y = X.sin().sum(-1, keepdim=True)
        >>> bounds = torch.tensor([[0.0, 0.0], [2.0, 2.0]], dtype=torch.float64)
        >>> acqf = LogExpectedImprovement(SingleTaskGP(X, Y), Y.max())
        >>> optimize_acqf_mixed_alternating(acqf, bounds, {0: [0, 1, 2]})[0].shape
        torch.Size([1, 2])
    """
    return AlternatingCall.bind(*args, **kwargs).run()


@_with_signature(DiscreteCall.signature)
def optimize_acqf_discrete(*args: Any, **kwargs: Any) -> Result:
    """`botorch.optim.optimize_acqf_discrete`, by the routes of this package's `optimize_acqf`.

    Returns:
        The `q x d` points and the value of each given those before it, as in BoTorch.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from botorch.acquisition import qLogExpectedImprovement
        >>> from botorch_ext.optim import optimize_acqf_discrete
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = X.sin().sum(-1, keepdim=True)
        >>> acqf = qLogExpectedImprovement(SingleTaskGP(X, Y), Y.max())
        >>> optimize_acqf_discrete(acqf, 3, torch.rand(500, 2, dtype=torch.float64))[0].shape
        torch.Size([3, 2])
    """
    return DiscreteCall.bind(*args, **kwargs).run()


@_with_signature(LocalSearchCall.signature)
def optimize_acqf_discrete_local_search(*args: Any, **kwargs: Any) -> Result:
    """BoTorch's function of this name, by the routes of this package's `optimize_acqf`.

    Returns:
        The `q x d` points and the value of the whole batch, as in BoTorch.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from botorch.acquisition import qLogExpectedImprovement
        >>> from botorch_ext.accel import optimize_acqf_discrete_local_search
        >>> X = torch.rand(10, 3, dtype=torch.float64)
        >>> Y = X.sin().sum(-1, keepdim=True)
        >>> acqf = qLogExpectedImprovement(SingleTaskGP(X, Y), Y.max())
        >>> choices = [torch.linspace(0, 1, 9, dtype=torch.float64)] * 3
        >>> optimize_acqf_discrete_local_search(acqf, choices, 2, 4, 64)[0].shape
        torch.Size([2, 3])
    """
    return LocalSearchCall.bind(*args, **kwargs).run()


@_with_signature(lambda: _LIST_SIGNATURE)
def optimize_acqf_list(*args: Any, **kwargs: Any) -> Result:
    """BoTorch's function of this name. Each acquisition function takes its own route.

    Returns:
        A point for each acquisition function, and its value with the earlier points pending. As in
        BoTorch, the acquisition functions keep those pending points.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from botorch.acquisition import qLogExpectedImprovement
        >>> from botorch_ext.accel import optimize_acqf_list
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = X.sin().sum(-1, keepdim=True)
        >>> bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
        >>> acqfs = [qLogExpectedImprovement(SingleTaskGP(X, y), y.max()) for y in (Y, -Y)]
        >>> optimize_acqf_list(acqfs, bounds, 4, 64)[0].shape
        torch.Size([2, 2])
    """
    bound = _LIST_SIGNATURE.bind(*args, **kwargs)
    bound.apply_defaults()
    given = bound.arguments
    # Those that `optimize_acqf` has too are handed on to it.
    known = ContinuousCall.signature().parameters.keys() | _ONLY_FOR_LISTS
    with accounted("optimize_acqf_list") as attempt:
        try:
            check_defaults(_LIST_SIGNATURE, given, known)
            fixes_twice = given["fixed_features"] and given["fixed_features_list"]
            if fixes_twice or not given["acq_function_list"]:
                raise FallBack("the call is irregular")
        except FallBack as reason:
            attempt.leave_to_botorch(reason)
            attempt.took("BoTorch")
            return botorch.optim.optimize.optimize_acqf_list(*args, **kwargs)
        return _one_by_one(**{name: value for name, value in given.items() if name in known})


def _one_by_one(
    acq_function_list: list[AcquisitionFunction],
    fixed_features: dict[int, float] | None,
    fixed_features_list: list[dict[int, float]] | None,
    ic_gen_kwargs: dict | None,
    **shared: Any,
) -> Result:
    maximise: Callable[..., Any] = optimize_acqf
    own = {"fixed_features": fixed_features, **(ic_gen_kwargs or {})}
    if fixed_features_list:
        maximise = optimize_acqf_mixed
        own = {"fixed_features_list": fixed_features_list, "ic_gen_kwargs": ic_gen_kwargs}

    first_pending = acq_function_list[0].X_pending
    pending = [] if first_pending is None else [first_pending]
    points: list[Tensor] = []
    values = []
    for acqf in acq_function_list:
        if points:
            acqf.set_X_pending(torch.cat(pending + points, -2))
        point, value = maximise(acqf, q=1, **own, **shared)
        points.append(point)
        values.append(value)
    wants_values = shared.get("return_acq_values", True)
    return torch.cat(points, -2), torch.stack(values) if wants_values else None


def explain(
    acq_function: AcquisitionFunction,
    bounds: Tensor | Box,
    q: int = 1,
    num_restarts: int = 20,
    raw_samples: int | None = 1024,
    **arguments: Any,
) -> Explanation:
    """The route that `optimize_acqf` would take with these arguments, and why not a faster one.

    Nothing is optimised. A call may still leave the closed form, if that turns out not to hold at
    the points that it finds.

    Args:
        acq_function: As in `optimize_acqf`.
        bounds: `2 x d`.
        q: How many points.
        num_restarts: As in `optimize_acqf`.
        raw_samples: As in `optimize_acqf`.
        **arguments: Any further keywords of `optimize_acqf`.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from botorch.acquisition import qUpperConfidenceBound
        >>> from botorch_ext.optim import explain
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = X.sin().sum(-1, keepdim=True)
        >>> bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
        >>> print(explain(qUpperConfidenceBound(SingleTaskGP(X, Y), beta=4.0), bounds, q=2))
        Route: frozen: a copy of the acquisition function is maximised on the frozen model.
        - No closed form: no formula is known for this qUpperConfidenceBound.
    """
    call = ContinuousCall.bind(acq_function, bounds, q, num_restarts, raw_samples, **arguments)
    with no_grad_allowing_autograd():
        route = _confirmed_at_trial_points(call.route(), call.points_per_search)
        reasons = route.reasons
        if route.closed_form is not None:
            gain = route.closed_form.successive(1, generator(0), call.bounds)(None)
            if isinstance(gain, ConditionalGain) and gain.is_lower_bound:
                reasons += (
                    f"Approximate: a sample of the front needs more than {MOST_BOXES} boxes, and "
                    "the smallest are left out.",
                )
    return Explanation(route.name, reasons)


def _confirmed_at_trial_points(route: Route, q: int) -> Route:
    """The first route, from this one on, that agrees with the user's objects without a search."""
    if route.name == "BoTorch":
        return route
    assert route.trial_points is not None
    try:
        if route.closed_form is not None:
            confirm_closed_form(route, route.trial_points.flip(0))
        elif (frozen_copy := route.copy_ready_for(q)).unknown_parts:
            confirm_copy(frozen_copy, route.trial_batches(q))
    except NoClosedForm as reason:
        return _confirmed_at_trial_points(route.without_closed_form(reason), q)
    except FallBack as reason:
        return route.left_to_botorch(reason)
    return route

"""`optimize_acqf_list`: one call of the drop-in for each criterion."""

from collections.abc import Callable
from typing import Any

import botorch.optim.optimize
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.optim.initializers import TGenInitialConditions
from torch import Tensor

from botorch_ext.accel.drop_in.arguments import LinearConstraints, Options
from botorch_ext.accel.drop_in.continuous import optimize_acqf
from botorch_ext.accel.drop_in.mixed import optimize_acqf_mixed
from botorch_ext.accel.fallback import accounted


def optimize_acqf_list(
    acq_function_list: list[AcquisitionFunction],
    bounds: Tensor,
    num_restarts: int,
    raw_samples: int | None = None,
    options: Options = None,
    inequality_constraints: LinearConstraints = None,
    equality_constraints: LinearConstraints = None,
    nonlinear_inequality_constraints: list[tuple[Callable, bool]] | None = None,
    fixed_features: dict[int, float] | None = None,
    fixed_features_list: list[dict[int, float]] | None = None,
    post_processing_func: Callable[[Tensor], Tensor] | None = None,
    ic_generator: TGenInitialConditions | None = None,
    ic_gen_kwargs: dict | None = None,
    return_acq_values: bool = True,
) -> tuple[Tensor, Tensor | None]:
    """BoTorch's function of this name. Each criterion takes its own route.

    Returns:
        A point for each criterion, and its value with the earlier points pending. As in BoTorch,
        the criteria keep those pending points.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from botorch.acquisition import qLogExpectedImprovement
        >>> from botorch_ext.accel import optimize_acqf_list
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = X.sin().sum(-1, keepdim=True)
        >>> bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
        >>> criteria = [qLogExpectedImprovement(SingleTaskGP(X, y), y.max()) for y in (Y, -Y)]
        >>> optimize_acqf_list(criteria, bounds, 4, 64)[0].shape
        torch.Size([2, 2])
    """
    arguments = dict(locals())
    with accounted("optimize_acqf_list") as attempt:
        if not acq_function_list or (fixed_features and fixed_features_list):
            attempt.leave_to_botorch("the call is irregular")
            attempt.took("BoTorch")
            return botorch.optim.optimize.optimize_acqf_list(**arguments)
        return _one_by_one(**arguments)


def _one_by_one(
    acq_function_list: list[AcquisitionFunction],
    fixed_features: dict[int, float] | None,
    fixed_features_list: list[dict[int, float]] | None,
    ic_gen_kwargs: dict | None,
    **shared: Any,
) -> tuple[Tensor, Tensor | None]:
    maximise: Callable[..., Any] = optimize_acqf
    own = {"fixed_features": fixed_features, **(ic_gen_kwargs or {})}
    if fixed_features_list:
        maximise = optimize_acqf_mixed
        own = {"fixed_features_list": fixed_features_list, "ic_gen_kwargs": ic_gen_kwargs}

    first_pending = acq_function_list[0].X_pending
    pending = [] if first_pending is None else [first_pending]
    points: list[Tensor] = []
    values = []
    for criterion in acq_function_list:
        if points:
            criterion.set_X_pending(torch.cat(pending + points, -2))
        point, value = maximise(criterion, q=1, **own, **shared)
        points.append(point)
        values.append(value)
    return torch.cat(points, -2), torch.stack(values) if shared["return_acq_values"] else None

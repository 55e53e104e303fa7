"""`optimize_acqf` and `explain`."""

from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any

from botorch.acquisition import AcquisitionFunction
from botorch.generation.gen import TGenCandidates
from botorch.optim.initializers import TGenInitialConditions
from torch import Tensor

from botorch_ext.accel.drop_in.arguments import LinearConstraints, Options, bounds_tensor
from botorch_ext.accel.drop_in.closed_form import leaves_out_boxes
from botorch_ext.accel.drop_in.confirmation import confirm_closed_form, values_by_user
from botorch_ext.accel.drop_in.continuous_call import ContinuousCall
from botorch_ext.accel.drop_in.routes import Explanation
from botorch_ext.acquisition.gains import MOST_BOXES
from botorch_ext.numerics.autodiff import no_grad_allowing_autograd
from botorch_ext.numerics.regions.box import Box


def optimize_acqf(
    acq_function: AcquisitionFunction | None,
    bounds: Tensor | Box,
    q: int,
    num_restarts: int,
    raw_samples: int | None = None,
    options: Options = None,
    inequality_constraints: LinearConstraints = None,
    equality_constraints: LinearConstraints = None,
    nonlinear_inequality_constraints: list[tuple[Callable, bool]] | None = None,
    fixed_features: Mapping[int, float | Tensor] | None = None,
    post_processing_func: Callable[[Tensor], Tensor] | None = None,
    batch_initial_conditions: Tensor | None = None,
    return_best_only: bool = True,
    gen_candidates: TGenCandidates | None = None,
    sequential: bool = False,
    acq_function_sequence: list[AcquisitionFunction] | None = None,
    *,
    ic_generator: TGenInitialConditions | None = None,
    timeout_sec: float | None = None,
    return_acq_values: bool = True,
    return_full_tree: bool = False,
    retry_on_optimization_warning: bool = True,
    **ic_gen_kwargs: Any,
) -> tuple[Tensor, Tensor | None]:
    """`botorch.optim.optimize_acqf`, with the same arguments and results, but faster.

    It takes the first of three routes that applies, and `explain` tells which. *Closed form*: each
    point in turn maximises its exact gain, and with `sequential=False` a short joint ascent
    follows. *Frozen*: a copy of the criterion is maximised on `freeze(model)`. *BoTorch*: its own
    function gets the call. The first two are confirmed against the criterion at the points
    found, and leave its pending points as they are.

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
        >>> criterion = qLogNoisyExpectedImprovement(SingleTaskGP(X, Y), X)
        >>> optimize_acqf(criterion, bounds, 3, 8, 256, sequential=True)[0].shape
        torch.Size([3, 2])
    """
    bounds = bounds_tensor(bounds)
    return ContinuousCall(**locals()).run()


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
        acq_function: The criterion.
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
        Route: frozen: a copy of the criterion is maximised on the frozen model.
        - No closed form: no formula is known for this qUpperConfidenceBound.
    """
    names = {argument.name for argument in fields(ContinuousCall)}
    call = ContinuousCall(
        acq_function=acq_function,
        bounds=bounds_tensor(bounds),
        q=q,
        num_restarts=num_restarts,
        raw_samples=raw_samples,
        ic_gen_kwargs={name: value for name, value in arguments.items() if name not in names},
        **{name: value for name, value in arguments.items() if name in names},
    )
    route = call.chosen_route()
    if route.reading is not None and route.probes is not None:
        with no_grad_allowing_autograd():
            confirm_closed_form(route, route.probes.flip(0))
    if route.reading is None:
        twin = route.ready_twin(call.points_per_search)
        if twin is not None and twin.unknown_parts:
            values_by_user(route, route.examples(call.points_per_search))
    elif leaves_out_boxes(route.reading, call.bounds):
        route.obstacles.append(
            f"Approximate: a draw of the front needs more than {MOST_BOXES} boxes, and the "
            "smallest are left out."
        )
    return route.explain()

"""`optimize_acqf_mixed_alternating`, which in BoTorch too is always greedy."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.optim import optimize_mixed
from torch import Tensor

from botorch_ext.accel.drop_in.arguments import (
    LinearConstraints,
    Options,
    check_batch_size,
    is_plain_box,
    options_for_gain,
)
from botorch_ext.accel.drop_in.call import Call, Result
from botorch_ext.accel.drop_in.routes import (
    Route,
    botorchs_route,
    find_route,
    probed_points,
    with_levels,
)
from botorch_ext.numerics.regions.box import Box
from botorch_ext.optim.search.greedy_batch import greedy_batch

# The values that some columns may take.
Levels = Mapping[int, Sequence[float]] | None


def optimize_acqf_mixed_alternating(
    acq_function: AcquisitionFunction,
    bounds: Tensor,
    discrete_dims: Levels = None,
    cat_dims: Levels = None,
    options: Options = None,
    q: int = 1,
    raw_samples: int = 1024,
    num_restarts: int = 20,
    post_processing_func: Callable[[Tensor], Tensor] | None = None,
    sequential: bool = True,
    fixed_features: dict[int, float] | None = None,
    inequality_constraints: LinearConstraints = None,
    equality_constraints: LinearConstraints = None,
    return_acq_values: bool = True,
) -> tuple[Tensor, Tensor | None]:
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
        >>> criterion = LogExpectedImprovement(SingleTaskGP(X, Y), Y.max())
        >>> optimize_acqf_mixed_alternating(criterion, bounds, {0: [0, 1, 2]})[0].shape
        torch.Size([1, 2])
    """
    return AlternatingCall(**locals()).run()


@dataclass(frozen=True, kw_only=True)
class AlternatingCall(Call):
    """The arguments of `botorch.optim.optimize_mixed.optimize_acqf_mixed_alternating`."""

    name = "optimize_acqf_mixed_alternating"

    bounds: Tensor
    discrete_dims: Levels
    cat_dims: Levels
    options: Options
    raw_samples: int
    num_restarts: int
    post_processing_func: Callable[[Tensor], Tensor] | None
    sequential: bool
    fixed_features: dict[int, float] | None
    inequality_constraints: LinearConstraints
    equality_constraints: LinearConstraints

    has_value_for_each_point = False

    def to_botorch(self) -> Result:
        with torch.enable_grad():
            return optimize_mixed.optimize_acqf_mixed_alternating(**vars(self))

    def route(self) -> Route:
        levels = {**(self.discrete_dims or {}), **(self.cat_dims or {})}
        fixed = {column: [float(value)] for column, value in (self.fixed_features or {}).items()}
        has_known_options = (self.options or {}).keys() <= optimize_mixed.SUPPORTED_OPTIONS
        if not (is_plain_box(self.bounds) and has_known_options and levels.keys() - fixed.keys()):
            return botorchs_route("the call has no free discrete column, or is irregular")
        X = with_levels(probed_points(Box(self.bounds)), levels | fixed)
        route = find_route(self.acq_function, X)
        check_batch_size(route, self.q)
        if route.reading is not None and self.q > 1 and self.post_processing_func is not None:
            route.rule_out_closed_form("`post_processing_func` acts on each point and on the batch")
        return route

    def by_closed_form(self, route: Route, rng: np.random.Generator) -> Tensor:
        assert route.reading is not None
        step = replace(self, q=1, options=options_for_gain(self.options), return_acq_values=False)
        gains = route.reading.successive(self.q, rng, self.bounds)
        return greedy_batch(gains, step.botorchs_point, self.q)

    def shaped_value(self, values: Tensor, X: Tensor) -> Tensor:
        return values

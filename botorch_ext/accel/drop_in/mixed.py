"""`optimize_acqf_mixed`, which in BoTorch too is always greedy."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import botorch.optim
import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, OneShotAcquisitionFunction
from botorch.generation.gen import TGenCandidates
from botorch.optim.initializers import TGenInitialConditions
from torch import Tensor

from botorch_ext.accel.constructors.deferral import built_or_stand_in
from botorch_ext.accel.drop_in.arguments import (
    LinearConstraints,
    Options,
    bounds_tensor,
    check_batch_size,
    check_initialiser,
    is_plain_box,
    options_for_gain,
    starts_have_one_point,
)
from botorch_ext.accel.drop_in.call import Result
from botorch_ext.accel.drop_in.multistart_call import MultistartCall
from botorch_ext.accel.drop_in.routes import (
    Route,
    botorchs_route,
    find_route,
    probed_points,
)
from botorch_ext.accel.drop_in.worth import Work
from botorch_ext.numerics.regions.box import Box
from botorch_ext.optim.search.greedy_batch import greedy_batch


def optimize_acqf_mixed(
    acq_function: AcquisitionFunction,
    bounds: Tensor | Box,
    q: int,
    num_restarts: int,
    fixed_features_list: list[dict[int, float]],
    raw_samples: int | None = None,
    options: Options = None,
    inequality_constraints: LinearConstraints = None,
    equality_constraints: LinearConstraints = None,
    nonlinear_inequality_constraints: list[tuple[Callable, bool]] | None = None,
    post_processing_func: Callable[[Tensor], Tensor] | None = None,
    batch_initial_conditions: Tensor | None = None,
    return_best_only: bool = True,
    gen_candidates: TGenCandidates | None = None,
    ic_generator: TGenInitialConditions | None = None,
    timeout_sec: float | None = None,
    retry_on_optimization_warning: bool = True,
    ic_gen_kwargs: dict | None = None,
    return_acq_values: bool = True,
) -> tuple[Tensor, Tensor | None]:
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
        >>> criterion = qLogExpectedImprovement(SingleTaskGP(X, Y), Y.max())
        >>> optimize_acqf_mixed(criterion, bounds, 2, 4, [{0: 0.0}, {0: 1.0}], 64)[0].shape
        torch.Size([2, 2])
    """
    bounds = bounds_tensor(bounds)
    return MixedCall(**locals()).run()


@dataclass(frozen=True, kw_only=True)
class MixedCall(MultistartCall):
    """The arguments of `botorch.optim.optimize_acqf_mixed`."""

    name = "optimize_acqf_mixed"

    fixed_features_list: list[dict[int, float]]

    has_value_for_each_point = False

    def to_botorch(self) -> Result:
        with torch.enable_grad():
            return botorch.optim.optimize_acqf_mixed(**vars(self))

    @property
    def botorchs_work(self) -> Work | None:
        settings = self.fixed_features_list
        if not (settings and is_plain_box(self.bounds)):
            return None
        if all(len(features) >= self.bounds.shape[1] for features in settings):
            return Work(points=0, calls=len(settings))
        return self.work_of_searches(len(settings))

    def route(self) -> Route:
        is_irregular = not self.fixed_features_list or (self.q > 1 and not self.return_best_only)
        if self.gen_candidates is not None or is_irregular or not is_plain_box(self.bounds):
            return botorchs_route("the call has its own `gen_candidates`, or is irregular")
        route = find_route(self.acq_function, _mixed_points(self.bounds, self.fixed_features_list))
        check_batch_size(route, self.q)
        check_initialiser(route, self.options, self.ic_generator is not None)
        if route.reading is not None and not starts_have_one_point(self.batch_initial_conditions):
            route.rule_out_closed_form("whole batches are given as starts")
        return route

    def by_closed_form(self, route: Route, rng: np.random.Generator) -> Tensor:
        assert route.reading is not None
        timeout_sec = self.timeout_sec / self.q if self.timeout_sec else None
        step = replace(self, q=1, options=options_for_gain(self.options), timeout_sec=timeout_sec)
        gains = route.reading.successive(self.q, rng, self.bounds)
        return greedy_batch(gains, step.botorchs_point, self.q)

    def shaped_value(self, values: Tensor, X: Tensor) -> Tensor:
        # BoTorch gives the value of one point no dimension, and that of a batch one.
        return values if self.q > 1 else super().shaped_value(values, X)

    def final_values(self, X: Tensor, values: Tensor | None) -> Tensor | None:
        """As in BoTorch, the value of a batch is differentiable by the model's parameters."""
        acqf = built_or_stand_in(self.acq_function)
        if self.q == 1 or isinstance(acqf, OneShotAcquisitionFunction):
            return values
        return acqf(X) if torch.is_grad_enabled() else values


def _mixed_points(bounds: Tensor, fixed_features_list: list[dict[int, float]]) -> Tensor:
    """Points to probe at, with each of the fixed settings in turn."""
    X = probed_points(Box(bounds)).clone()
    for row, features in enumerate(fixed_features_list[: len(X)]):
        for column, value in features.items():
            number = torch.as_tensor(value, dtype=X.dtype)
            X[row :: len(fixed_features_list), column % X.shape[1]] = number.flatten()[0]
    return X

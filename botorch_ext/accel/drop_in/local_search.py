"""`optimize_acqf_discrete_local_search`, which in BoTorch too is always greedy."""

import math
from dataclasses import dataclass, replace

import botorch.optim
import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_ext.accel.drop_in.arguments import LinearConstraints, check_batch_size
from botorch_ext.accel.drop_in.call import Call, Result
from botorch_ext.accel.drop_in.routes import (
    Route,
    botorchs_route,
    find_route,
    probed_points,
    with_levels,
)
from botorch_ext.accel.drop_in.worth import Work
from botorch_ext.numerics.regions.box import Box
from botorch_ext.optim.search.greedy_batch import greedy_batch


def optimize_acqf_discrete_local_search(
    acq_function: AcquisitionFunction,
    discrete_choices: list[Tensor],
    q: int,
    num_restarts: int = 20,
    raw_samples: int = 4096,
    inequality_constraints: LinearConstraints = None,
    X_avoid: Tensor | None = None,
    batch_initial_conditions: Tensor | None = None,
    max_batch_size: int = 2048,
    max_tries: int = 100,
    unique: bool = True,
    return_acq_values: bool = True,
) -> tuple[Tensor, Tensor | None]:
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
        >>> criterion = qLogExpectedImprovement(SingleTaskGP(X, Y), Y.max())
        >>> choices = [torch.linspace(0, 1, 9, dtype=torch.float64)] * 3
        >>> optimize_acqf_discrete_local_search(criterion, choices, 2, 4, 64)[0].shape
        torch.Size([2, 3])
    """
    return LocalSearchCall(**locals()).run()


@dataclass(frozen=True, kw_only=True)
class LocalSearchCall(Call):
    """The arguments of `botorch.optim.optimize_acqf_discrete_local_search`."""

    name = "optimize_acqf_discrete_local_search"

    discrete_choices: list[Tensor]
    num_restarts: int
    raw_samples: int
    inequality_constraints: LinearConstraints
    X_avoid: Tensor | None
    batch_initial_conditions: Tensor | None
    max_batch_size: int
    max_tries: int
    unique: bool

    has_value_for_each_point = False

    def to_botorch(self) -> Result:
        return botorch.optim.optimize.optimize_acqf_discrete_local_search(**vars(self))

    @property
    def botorchs_work(self) -> Work | None:
        size = math.prod(map(len, self.discrete_choices))
        # Each restart scores a point and its neighbours, and then those of at least one more.
        return Work(points=min(size, self.raw_samples), calls=4 * min(size, self.num_restarts))

    def route(self) -> Route:
        choices = self.discrete_choices
        if not len(choices) or not all(map(_is_list_of_floats, choices)):
            return botorchs_route("the choices are not lists of floats")
        bounds = torch.stack([torch.stack(values.aminmax()) for values in choices], 1)
        levels = {column: values.tolist() for column, values in enumerate(choices)}
        route = find_route(self.acq_function, with_levels(probed_points(Box(bounds)), levels))
        check_batch_size(route, self.q)
        return route

    def by_closed_form(self, route: Route, rng: np.random.Generator) -> Tensor:
        assert route.reading is not None and route.probes is not None
        step = replace(self, q=1, return_acq_values=False)

        def maximise(gain: AcquisitionFunction) -> Tensor:
            nonlocal step
            point = step.botorchs_point(gain)
            step = step._after(point)
            return point

        return greedy_batch(route.reading.successive(self.q, rng, route.probes), maximise, self.q)

    def _after(self, point: Tensor) -> "LocalSearchCall":
        """The search for the next point. As in BoTorch, given starts serve only the first."""
        avoided = self.X_avoid
        if self.unique:
            avoided = point if avoided is None else torch.cat([avoided, point])
        return replace(self, X_avoid=avoided, batch_initial_conditions=None)

    def shaped_value(self, values: Tensor, X: Tensor) -> Tensor:
        return values


def _is_list_of_floats(values: object) -> bool:
    if not isinstance(values, Tensor):
        return False
    return values.dim() == 1 and len(values) > 0 and values.is_floating_point()

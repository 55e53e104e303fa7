"""`optimize_acqf_discrete`, which in BoTorch too is always greedy."""

from dataclasses import dataclass, fields
from functools import cached_property

import botorch.optim
import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_ext.accel.drop_in.arguments import (
    LinearConstraints,
    check_batch_size,
)
from botorch_ext.accel.drop_in.call import Call, Result
from botorch_ext.accel.drop_in.routes import (
    Route,
    botorchs_route,
    find_route,
    some_rows,
)
from botorch_ext.accel.drop_in.worth import Work
from botorch_ext.accel.internals import remaining_choices
from botorch_ext.optim.search.greedy_batch import LazyScores, greedy_batch
from botorch_ext.optim.search.scoring import score


def optimize_acqf_discrete(
    acq_function: AcquisitionFunction,
    q: int,
    choices: Tensor,
    max_batch_size: int = 2048,
    unique: bool = True,
    return_acq_values: bool = True,
    X_avoid: Tensor | None = None,
    inequality_constraints: LinearConstraints = None,
) -> tuple[Tensor, Tensor | None]:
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
        >>> criterion = qLogExpectedImprovement(SingleTaskGP(X, Y), Y.max())
        >>> optimize_acqf_discrete(criterion, 3, torch.rand(500, 2, dtype=torch.float64))[0].shape
        torch.Size([3, 2])
    """
    return DiscreteCall(**locals()).run()


@dataclass(frozen=True, kw_only=True)
class DiscreteCall(Call):
    """The arguments of `botorch.optim.optimize_acqf_discrete`."""

    name = "optimize_acqf_discrete"

    choices: Tensor
    max_batch_size: int
    unique: bool
    X_avoid: Tensor | None
    inequality_constraints: LinearConstraints

    has_value_for_each_point = True

    def to_botorch(self) -> Result:
        arguments = {argument.name: getattr(self, argument.name) for argument in fields(self)}
        return botorch.optim.optimize_acqf_discrete(**arguments)

    @cached_property
    def pool(self) -> Tensor:
        """The rows that may be chosen."""
        avoided = self.X_avoid if self.unique else None
        return remaining_choices(self.choices, avoided, self.inequality_constraints)

    @property
    def botorchs_work(self) -> Work | None:
        return Work(points=len(self.choices))

    def route(self) -> Route:
        if self.choices.dim() != 2 or not self.choices.is_floating_point():
            return botorchs_route("the choices are not a table of floats")
        if len(self.pool) < max(self.q, 1):
            return botorchs_route("fewer than q choices remain")
        route = find_route(self.acq_function, some_rows(self.pool))
        check_batch_size(route, self.q)
        return route

    def by_closed_form(self, route: Route, rng: np.random.Generator) -> Tensor:
        assert route.reading is not None
        pool = self.pool
        is_chosen = torch.zeros(len(pool), dtype=torch.bool, device=pool.device)
        scores = LazyScores(pool)

        def maximise(gain: AcquisitionFunction) -> Tensor:
            def in_chunks(rows: Tensor) -> Tensor:
                return torch.cat([score(gain, chunk) for chunk in rows.split(self.max_batch_size)])

            # Fewer than q rows are chosen already, so the best of the others is among the q best.
            values = scores.update(in_chunks, num_best=self.q)
            if self.unique:
                values = values.clamp_min(torch.finfo(values.dtype).min)
                values = values.masked_fill(is_chosen, -torch.inf)
            index = int(values.argmax())
            is_chosen[index] = True
            return pool[index : index + 1]

        return greedy_batch(route.reading.successive(self.q, rng, pool), maximise, self.q).clone()

"""What the calls of all BoTorch's optimizers share: trying the routes in turn."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import torch
from botorch.acquisition.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_ext.accel.constructors.deferral import is_deferred
from botorch_ext.accel.drop_in.closed_form import later_values_of
from botorch_ext.accel.drop_in.confirmation import (
    confirm_closed_form,
    confirm_twin,
    samples_reach_feasible_gain,
    values_by_user,
)
from botorch_ext.accel.drop_in.routes import Route, botorchs_route
from botorch_ext.accel.drop_in.worth import Work, is_worth_a_fast_route
from botorch_ext.accel.fallback import Attempt, check_no_gradients, fast_or_botorchs
from botorch_ext.accel.twins.twin import Twin
from botorch_ext.acquisition.outcomes import Obstacle
from botorch_ext.numerics.autodiff import no_grad_allowing_autograd
from botorch_ext.numerics.sampling import generator
from botorch_ext.optim.search.greedy_batch import PendingPoints

# The points, and their values if those are asked for.
Result = tuple[Tensor, Tensor | None]


@dataclass(frozen=True, kw_only=True)
class Call(ABC):
    """The arguments of one of BoTorch's optimizers. A subclass has a field for each further one."""

    # That of BoTorch's function.
    name: ClassVar[str]

    acq_function: AcquisitionFunction
    q: int
    return_acq_values: bool = True

    @abstractmethod
    def to_botorch(self) -> Result:
        """BoTorch's own result."""

    @abstractmethod
    def route(self) -> Route:
        """The fastest route that the criterion and the other arguments allow."""

    @abstractmethod
    def by_closed_form(self, route: Route, rng: np.random.Generator) -> Tensor:
        """The points."""

    @property
    @abstractmethod
    def has_value_for_each_point(self) -> bool:
        """Whether a batch's values are those of its points, each with the earlier ones pending."""

    @property
    def botorchs_work(self) -> Work | None:
        """What BoTorch would do for each point, or None if that is always enough to be worth it."""
        return None

    def chosen_route(self) -> Route:
        """`route`, unless the arguments require gradients or the call is too small to gain."""
        try:
            check_no_gradients(**vars(self))
        except Obstacle as obstacle:
            return botorchs_route(str(obstacle))
        work = self.botorchs_work
        can_estimate = isinstance(self.acq_function, AcquisitionFunction) and isinstance(
            self.q, int
        )
        if work and can_estimate and not is_worth_a_fast_route(self.acq_function, work, self.q):
            return botorchs_route("the call is too small for a fast route to repay its set-up")
        return self.route()

    def shaped_value(self, values: Tensor, X: Tensor) -> Tensor:
        """The criterion's values at the points, in the shape that BoTorch gives them."""
        return values.squeeze(0) if X.dim() == 2 else values

    @property
    def seed(self) -> int | None:
        """That of the search, if it is not to follow torch's."""
        return None

    @property
    def points_per_search(self) -> int:
        """How many points the criterion is given at once."""
        return 1

    def on_gain(self, gain: AcquisitionFunction) -> Self:
        """The call for the closed form of one point."""
        return replace(self, acq_function=gain)

    def botorchs_point(self, gain: AcquisitionFunction) -> Tensor:
        """BoTorch's function honours all its arguments, and the gain makes its every call cheap."""
        X, _ = self.on_gain(gain).to_botorch()
        check_no_gradients(post_processing_func=X)
        return X

    def by_twin(self, route: Route, twin: Twin) -> Result:
        """BoTorch's function on the twin. Raises `Obstacle` if that proves to differ."""
        if twin.unknown_parts:
            confirm_twin(twin, route.examples(self.points_per_search))
        X, values = replace(self, acq_function=twin.criterion).to_botorch()
        return X, self.confirmed_values(twin, X, values)

    def confirmed_values(self, twin: Twin, X: Tensor, values: Tensor | None) -> Tensor | None:
        """Those of a result, from the user's models if they are one call's."""
        if not self.has_value_for_each_point or len(X) == 1:
            theirs = confirm_twin(twin, X)
            return (
                values
                if values is None or theirs.numel() != values.numel()
                else theirs.view_as(values)
            )
        confirm_twin(twin, X[:1])
        if twin.unknown_parts:
            with PendingPoints(twin.criterion) as pending:
                pending.given(X[:-1])
                confirm_twin(twin, X[-1:])
        return values

    def run(self) -> Result:
        """The result by the first route that holds."""
        return fast_or_botorchs(self.name, self._by_a_fast_route, self.to_botorch)

    def _by_a_fast_route(self, attempt: Attempt) -> Result | None:
        route = self.chosen_route()
        result = None
        if route.reading is not None:
            result = self._closed_form_result(route)
        if result is None and route.is_frozen:
            result = self._twins_result(route)
        if result is not None and not route.check_state():
            result = None
        explanation = route.explain()
        attempt.took(explanation.route, explanation.obstacles)
        if result is None:
            return None
        assert route.twin is not None
        if not is_deferred(self.acq_function):
            route.twin.hand_over()
        X, values = result
        return X, self.final_values(X, values) if self.return_acq_values else None

    def final_values(self, X: Tensor, values: Tensor | None) -> Tensor | None:
        """The values to return, once a fast route has held. The caller's grad mode is in force."""
        return values

    @no_grad_allowing_autograd()
    def _closed_form_result(self, route: Route) -> Result | None:
        assert route.twin is not None
        rng = generator(self.seed)
        X = self.by_closed_form(route, rng)
        points = X.reshape(-1, X.shape[-1])
        first_value = confirm_closed_form(route, points)
        if first_value is None:
            return None
        # Several restarts of one point are alternatives, of which the best is what counts.
        batch = X if X.dim() == 2 else X[int(route.twin.criterion(X).argmax())]
        if not samples_reach_feasible_gain(route, batch):
            route.rule_out_closed_form("a feasible improvement is too unlikely for the samples")
            return None
        if len(points) == 1 or not self.return_acq_values:
            return X, self.shaped_value(first_value.view(1), X)
        if self.has_value_for_each_point:
            return X, torch.cat([first_value.view(1), later_values_of(route, X, rng)])
        values = values_by_user(route, X)
        return None if values is None else (X, self.shaped_value(values, X))

    def _twins_result(self, route: Route) -> Result | None:
        twin = route.ready_twin(self.points_per_search)
        if twin is None:
            return None
        try:
            return self.by_twin(route, twin)
        except Obstacle as obstacle:
            route.leave_to_botorch(obstacle)
            return None

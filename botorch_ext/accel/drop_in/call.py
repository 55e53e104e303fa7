"""What the calls of all BoTorch's optimizers share: trying the routes in turn."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import torch
from botorch.acquisition.acquisition import AcquisitionFunction, MCSamplerMixin
from torch import Tensor

from botorch_ext.accel.constructors.deferral import is_deferred
from botorch_ext.accel.drop_in.closed_form import later_values_of
from botorch_ext.accel.drop_in.confirmation import confirm_closed_form, values_by_user
from botorch_ext.accel.drop_in.routes import Route
from botorch_ext.accel.fallback import Attempt, fast_or_botorchs
from botorch_ext.numerics.autodiff import no_grad_allowing_autograd
from botorch_ext.numerics.sampling import generator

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

    def shaped_value(self, values: Tensor, X: Tensor) -> Tensor:
        """The criterion's values at the points, in the shape that BoTorch gives them."""
        return values.squeeze(0) if X.dim() == 2 else values

    @property
    def seed(self) -> int | None:
        """That of the search, if it is not to follow torch's."""
        return None

    def on_twin(self, twin: AcquisitionFunction) -> Self:
        """The call of the frozen route."""
        return replace(self, acq_function=twin)

    def botorchs_point(self, gain: AcquisitionFunction) -> Tensor:
        """BoTorch's function honours all its arguments, and the gain makes its every call cheap."""
        X, _ = self.on_twin(gain).to_botorch()
        return X

    def run(self) -> Result:
        """The result by the first route that holds."""
        return fast_or_botorchs(self.name, self._by_a_fast_route, self.to_botorch)

    def _by_a_fast_route(self, attempt: Attempt) -> Result | None:
        route = self.route()
        result = None
        if route.reading is not None:
            result = self._closed_form_result(route)
        if result is None and route.frozen_twin is not None:
            result = self._frozen_result(route)
        explanation = route.explain()
        attempt.took(explanation.route, explanation.obstacles)
        if result is None:
            return None
        criterion = self.acq_function
        is_sampling = isinstance(criterion, MCSamplerMixin) and not is_deferred(criterion)
        if is_sampling and criterion.sampler is None:
            # As in BoTorch, the criterion keeps the sampler that gave the values.
            assert isinstance(route.twin, MCSamplerMixin)
            criterion.sampler = route.twin.sampler
        X, values = result
        return X, values if self.return_acq_values else None

    @no_grad_allowing_autograd()
    def _closed_form_result(self, route: Route) -> Result | None:
        rng = generator(self.seed)
        X = self.by_closed_form(route, rng)
        points = X.reshape(-1, X.shape[-1])
        first_value = confirm_closed_form(route, points)
        if first_value is None:
            return None
        if len(points) == 1 or not self.return_acq_values:
            return X, self.shaped_value(first_value.view(1), X)
        if self.has_value_for_each_point:
            return X, torch.cat([first_value.view(1), later_values_of(route, X, rng)])
        values = values_by_user(route, X)
        return None if values is None else (X, self.shaped_value(values, X))

    def _frozen_result(self, route: Route) -> Result | None:
        assert route.twin is not None
        X, values = self.on_twin(route.twin).to_botorch()
        checked = X[:1] if self.has_value_for_each_point else X
        with no_grad_allowing_autograd():
            theirs = values_by_user(route, checked)
        if theirs is None:
            return None
        if values is not None and theirs.numel() == values.numel():
            values = theirs.view_as(values)
        return X, values

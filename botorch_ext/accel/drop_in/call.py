"""What the calls of all BoTorch's optimizers share: their arguments, and trying routes in turn."""

import importlib
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Any, ClassVar, Self

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, qLogNoisyExpectedImprovement
from botorch.acquisition.acquisition import MCSamplerMixin
from botorch.acquisition.cached_cholesky import CachedCholeskyMCSamplerMixin
from botorch.exceptions import UnsupportedError
from gpytorch.models import ExactGP
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext._botorch import is_log, models_in
from botorch_ext.accel.closed_forms import ClosedForm
from botorch_ext.accel.drop_in.confirmation import (
    check_gain_is_feasible,
    confirm_closed_form,
    confirm_copy,
    users_values,
)
from botorch_ext.accel.drop_in.routes import Route, botorchs_route, find_route
from botorch_ext.accel.fallback import (
    Attempt,
    FallBack,
    check_defaults,
    check_no_gradients,
    fast_or_botorchs,
)
from botorch_ext.accel.frozen_copy import FrozenCopy
from botorch_ext.accel.hypervolume import is_deferred
from botorch_ext.accel.internals import later_values, num_boxes
from botorch_ext.acquisition.contracts import GreedyCriterion
from botorch_ext.acquisition.outcomes import NoClosedForm
from botorch_ext.numerics.autodiff import no_grad_allowing_autograd
from botorch_ext.numerics.chunks import chunks_of_at_most
from botorch_ext.numerics.regions.box import Box
from botorch_ext.numerics.sampling import generator
from botorch_ext.optim.search.greedy_batch import Gains, PendingPoints

# The points, and their acquisition values if those are asked for.
Result = tuple[Tensor, Tensor | None]

# The arguments of BoTorch's optimizers whose meaning the fast routes keep. Any other, such as one
# that a later BoTorch adds, must be left at its default.
_KNOWN_ARGUMENTS = frozenset(
    """
    acq_function acq_function_sequence q sequential return_acq_values return_best_only
    return_full_tree bounds choices discrete_choices discrete_dims cat_dims fixed_features
    fixed_features_list X_avoid unique inequality_constraints equality_constraints
    nonlinear_inequality_constraints post_processing_func num_restarts raw_samples options
    batch_initial_conditions gen_candidates ic_generator ic_gen_kwargs timeout_sec max_batch_size
    max_tries retry_on_optimization_warning
    """.split()  # noqa: SIM905
)
# The parameters that older versions lack, each with the value that gives their behaviour.
_WHERE_MISSING = {
    **dict.fromkeys(["acq_function_sequence", "cat_dims", "gen_candidates", "timeout_sec"]),
    **dict.fromkeys(["equality_constraints", "inequality_constraints", "X_avoid"]),
    **dict.fromkeys(["return_acq_values", "return_best_only"], True),
}
# A sequential batch is valued on fresh samples: this many for each sample that chose the batch.
_MORE_DRAWS_FOR_VALUES = 4

# Copying, freezing and confirming take 10 to 15 ms however small the call. The following times are
# in microseconds on one CPU thread, fitted to the benchmark of small calls. A fast route is taken
# if it is expected to save this much:
LEAST_SAVING = 20_000
# The saving on one call of the acquisition function, and on sampling its baseline again.
_PER_CALL = 1500
_PER_BASELINE = 5000
# The saving on one point: in any case, for each training target, and for each sampled number.
_PER_POINT = 1
_PER_TARGET = 1 / 10
_PER_SAMPLE = 1 / 15


@dataclass(frozen=True, kw_only=True)
class Work:
    """The work that BoTorch would do to find each point of a greedy batch.

    Attributes:
        points: How many points it would score.
        calls: How many further calls of the acquisition function it would make, on a few points.
    """

    points: int
    calls: int = 0

    def repays_set_up(self, acqf: AcquisitionFunction, q: int) -> bool:
        """Whether a fast route should save time on q points. This depends on shapes alone."""
        if is_deferred(acqf):
            # BoTorch would first have to split all its sampled fronts into boxes.
            return True
        saving = q * (self.calls * _PER_CALL + self.points * _saving_per_point(acqf))
        if isinstance(acqf, CachedCholeskyMCSamplerMixin):
            saving += (q - 1) * _PER_BASELINE
        return saving >= LEAST_SAVING


def _targets_and_samples(acqf: AcquisitionFunction) -> tuple[int, int]:
    """How many training targets its models have, and how many numbers it samples for a point."""
    gps = [gp for model in models_in(acqf) for gp in model.modules() if isinstance(gp, ExactGP)]
    num_targets = sum(gp.train_targets.numel() for gp in gps if gp.train_targets is not None)
    num_samples = sum(
        part.sample_shape.numel() * num_boxes(part)
        for part in acqf.modules()
        if isinstance(part, MCSamplerMixin)
    )
    return num_targets, num_samples


def _saving_per_point(acqf: AcquisitionFunction) -> float:
    num_targets, num_samples = _targets_and_samples(acqf)
    return _PER_POINT + num_targets * _PER_TARGET + num_samples * _PER_SAMPLE


class Call(ABC):
    """One call of a BoTorch optimizer. Each of that function's parameters is an attribute.

    A subclass names the function, and says how its arguments bear on the routes.

    Attributes:
        home: The name of the module that defines the function.
        name: The function's name.
    """

    home: ClassVar[str]
    name: ClassVar[str]

    def __init__(self, arguments: Mapping[str, Any]) -> None:
        self.arguments = arguments

    def __getattr__(self, parameter: str) -> Any:
        for values in (self.arguments, _WHERE_MISSING):
            if parameter in values:
                return values[parameter]
        raise AttributeError(f"{self.name} has no parameter `{parameter}`")

    @classmethod
    def _function(cls) -> Callable[..., Result]:
        return getattr(importlib.import_module(cls.home), cls.name)

    @classmethod
    @cache
    def signature(cls) -> inspect.Signature:
        """The signature of the function in the installed BoTorch."""
        return inspect.signature(cls._function())

    @classmethod
    def bind(cls, *args: Any, **kwargs: Any) -> Self:
        """The call with these arguments. Raises `TypeError` where BoTorch's function would."""
        bound = cls.signature().bind(*args, **kwargs)
        bound.apply_defaults()
        if isinstance(box := bound.arguments.get("bounds"), Box):
            if box.discrete:
                raise UnsupportedError(
                    "For a `Box` with discrete columns, use `optimize_acqf_greedy`."
                )
            bound.arguments["bounds"] = box.bounds
        return cls(bound.arguments)

    def replace(self, **changes: Any) -> Self:
        """The same call with other values for some arguments."""
        return type(self)({**self.arguments, **changes})

    def to_botorch(self) -> Result:
        """The result of BoTorch's own function."""
        keywords = {}
        for name, parameter in self.signature().parameters.items():
            if parameter.kind is parameter.VAR_KEYWORD:
                keywords.update(self.arguments[name])
            else:
                keywords[name] = self.arguments[name]
        return self._function()(**keywords)

    # What a subclass says about its function

    @abstractmethod
    def trial_points(self) -> Tensor:
        """`N x d` points of the space. Raises `FallBack` if the arguments allow no fast route."""

    @abstractmethod
    def maximise_gains(
        self, route: Route, closed_form: ClosedForm, rng: np.random.Generator
    ) -> Tensor:
        """The call's points, each the maximum of its exact gain."""

    def check_closed_form(self) -> None:  # noqa: B027
        """Raise `NoClosedForm` if the arguments rule out building the batch point by point."""

    @property
    def botorchs_work(self) -> Work | None:
        """What BoTorch would do for each point; None if that always repays our set-up."""
        return None

    @property
    def has_value_for_each_point(self) -> bool:
        """Whether the function returns each point's value, given the earlier points."""
        return False

    @property
    def points_per_search(self) -> int:
        """How many points the acquisition function is given at once."""
        return 1

    @property
    def batch_limit(self) -> int | None:
        """The most points that the caller lets BoTorch score at once, to bound its memory."""
        options = self.arguments.get("options") or {}
        limits = [options.get(name) for name in ("batch_limit", "init_batch_limit")]
        return max(filter(None, limits), default=None)

    @property
    def seed(self) -> int | None:
        """The seed of the search, if it is not to follow torch's generator."""
        return None

    def shaped_value(self, values: Tensor, X: Tensor) -> Tensor:
        """The acquisition values of the points, in the shape that BoTorch's function gives."""
        return values.squeeze(0) if X.dim() == 2 else values

    def final_values(self, X: Tensor, values: Tensor | None) -> Tensor | None:
        """The values to return, once a fast route has held. The caller's grad mode is in force."""
        return values

    # The dispatch

    def run(self) -> Result:
        """Carry out the call by the first route that holds."""
        return fast_or_botorchs(self.name, self._by_a_fast_route, self.to_botorch)

    def route(self) -> Route:
        """The fastest route that the acquisition function and the other arguments allow."""
        try:
            self._check_arguments()
            route = find_route(self.acq_function, self.trial_points())
        except FallBack as reason:
            return botorchs_route(reason)
        try:
            if route.closed_form is not None:
                self._check_batch_size(route.closed_form)
                self.check_closed_form()
        except NoClosedForm as reason:
            return route.without_closed_form(reason)
        return route

    def _check_arguments(self) -> None:
        check_defaults(self.signature(), self.arguments, _KNOWN_ARGUMENTS)
        check_no_gradients(**self.arguments)
        if not isinstance(self.acq_function, AcquisitionFunction):
            raise FallBack("`acq_function` is no `AcquisitionFunction`")
        work = self.botorchs_work
        if work and isinstance(self.q, int) and not work.repays_set_up(self.acq_function, self.q):
            raise FallBack("the call is too small for a fast route to repay its set-up")

    def _check_batch_size(self, closed_form: ClosedForm) -> None:
        if not (isinstance(self.q, int) and 1 <= self.q <= check.MAX_Q):
            raise NoClosedForm(f"q is not from 1 to {check.MAX_Q}")
        if self.q > 1 and not isinstance(closed_form.acqf, GreedyCriterion):
            raise NoClosedForm("the acquisition function scores one point at a time")

    def _by_a_fast_route(self, attempt: Attempt) -> Result | None:
        route, result = self._follow(self.route())
        attempt.took(route.name, route.reasons)
        if result is None:
            return None
        assert route.frozen_copy is not None
        if not is_deferred(self.acq_function):
            route.frozen_copy.hand_over()
        X, values = result
        return X, self.final_values(X, values) if self.return_acq_values else None

    def _follow(self, route: Route) -> tuple[Route, Result | None]:
        """Try a route, and then the slower ones. Returns the one that held, and its result."""
        if route.name == "BoTorch":
            return route, None
        assert route.frozen_copy is not None
        try:
            if route.closed_form is not None:
                result = self._by_closed_form(route, route.closed_form)
            else:
                result = self.maximise_copy(route, route.copy_ready_for(self.points_per_search))
            route.frozen_copy.check_state()
        except NoClosedForm as reason:
            return self._follow(route.without_closed_form(reason))
        except FallBack as reason:
            return route.left_to_botorch(reason), None
        return route, result

    # The closed form

    @no_grad_allowing_autograd()
    def _by_closed_form(self, route: Route, closed_form: ClosedForm) -> Result:
        assert route.frozen_copy is not None
        acqf = route.frozen_copy.acqf
        rng = generator(self.seed)
        with chunks_of_at_most(self._numbers_within_limit(route)):
            X = self.maximise_gains(route, closed_form, rng)
        points = X.reshape(-1, X.shape[-1])
        # Several restarts of one point are alternatives, of which the best is what counts.
        num_restarts = 1 if X.dim() == 2 else len(X)
        values = confirm_closed_form(route, points, num_restarts)
        check_gain_is_feasible(closed_form, acqf, X if X.dim() == 2 else X[int(values.argmax())])
        if len(points) == num_restarts or not self.return_acq_values:
            return X, self.shaped_value(values, X)
        if self.has_value_for_each_point:
            return X, torch.cat([values, _later_values(closed_form, acqf, X, rng)])
        return X, self.shaped_value(users_values(route.frozen_copy, X), X)

    def _numbers_within_limit(self, route: Route) -> int | None:
        """About how many numbers a tensor of BoTorch's would hold for `batch_limit` points."""
        if self.batch_limit is None:
            return None
        num_targets, num_samples = _targets_and_samples(self.acq_function)
        d = route.trial_batches(1).shape[-1]
        return self.batch_limit * (num_targets * (d + self.q) + num_samples * self.q)

    def botorchs_point(self, gain: AcquisitionFunction) -> Tensor:
        """The maximum of a gain, by BoTorch's function, which honours all the other arguments."""
        X, _ = self.replace(acq_function=gain).to_botorch()
        check_no_gradients(post_processing_func=X)
        return X

    # The frozen route

    def maximise_copy(self, route: Route, frozen_copy: FrozenCopy) -> Result:
        """Run BoTorch's function on the copy. Raises `FallBack` if the copy proves to differ."""
        if frozen_copy.unknown_parts:
            confirm_copy(frozen_copy, route.trial_batches(self.points_per_search))
        X, values = self.replace(acq_function=frozen_copy.acqf).to_botorch()
        return X, self.confirmed_values(frozen_copy, X, values)

    def confirmed_values(
        self, frozen_copy: FrozenCopy, X: Tensor, values: Tensor | None
    ) -> Tensor | None:
        """Check the candidates on the user's own models, and return their acquisition values."""
        if not self.has_value_for_each_point or len(X) == 1:
            theirs = confirm_copy(frozen_copy, X)
            if values is None or theirs.numel() != values.numel():
                return values
            return theirs.view_as(values)
        confirm_copy(frozen_copy, X[:1])
        if frozen_copy.unknown_parts:
            with PendingPoints(frozen_copy.acqf) as pending:
                pending.given(X[:-1])
                confirm_copy(frozen_copy, X[-1:])
        return values


@torch.no_grad()
def _later_values(
    closed_form: ClosedForm, acqf: AcquisitionFunction, batch: Tensor, rng: np.random.Generator
) -> Tensor:
    """The value of each point but the first, with those before it pending. May change `acqf`.

    Noisy q-EHVI would split all its fronts anew for each point, so its values are the exact gains.
    """
    if not closed_form.is_incremental:
        return torch.cat([acqf(batch[: i + 1].unsqueeze(0)) for i in range(1, len(batch))])
    if isinstance(acqf, qLogNoisyExpectedImprovement):
        return later_values(acqf, batch)

    assert isinstance(closed_form.acqf, GreedyCriterion) and closed_form.num_draws is not None
    num_draws = _MORE_DRAWS_FOR_VALUES * closed_form.num_draws
    gains = Gains(closed_form.acqf, len(batch), num_draws, rng, batch)
    logs = [gains.given(before)(X.unsqueeze(0)) for before, X in pairwise(batch.split(1))]
    return torch.cat(logs) if is_log(acqf) else torch.cat(logs).exp()

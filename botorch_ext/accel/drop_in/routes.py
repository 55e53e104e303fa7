"""Choosing the fastest route that an acquisition function and its model allow."""

from dataclasses import dataclass, replace
from typing import Literal

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from botorch_ext.accel.closed_forms import ClosedForm, closed_form_by
from botorch_ext.accel.fallback import FallBack
from botorch_ext.accel.frozen_copy import FrozenCopy
from botorch_ext.accel.hypervolume import built_or_stand_in
from botorch_ext.accel.registry import support_for
from botorch_ext.acquisition.base import ClosedFormCriterion
from botorch_ext.acquisition.contracts import Criterion, GreedyCriterion
from botorch_ext.acquisition.outcomes import NoClosedForm, Probes
from botorch_ext.models.gaussian.predictions import count_independent_outputs, rows_are_independent
from botorch_ext.numerics.autodiff import no_grad_allowing_autograd

RouteName = Literal["closed form", "frozen", "BoTorch"]

_DESCRIPTIONS = {
    "closed form": "each point maximises its exact gain, or the acquisition function's formula",
    "frozen": "a copy of the acquisition function is maximised on the frozen model",
    "BoTorch": "BoTorch's own function gets the call as it is",
}


@dataclass(frozen=True)
class Explanation:
    """The route that a call takes, and what stands in the way of a faster one. Print it.

    Attributes:
        route: "closed form", "frozen" or "BoTorch".
        obstacles: One sentence for each reason against a faster route, and for any approximation.
    """

    route: RouteName
    obstacles: tuple[str, ...]

    def __str__(self) -> str:
        lines = [f"Route: {self.route}: {_DESCRIPTIONS[self.route]}."]
        return "\n".join(lines + [f"- {reason}" for reason in self.obstacles])


@dataclass(frozen=True)
class Route:
    """One way to carry out a call. Giving a route up makes a new, slower one.

    Attributes:
        name: Which of the three it is.
        reasons: One sentence for each reason against a faster route.
        frozen_copy: A copy of the user's acquisition function. Every fast route has one.
        trial_points: `N x d` points of the space, at which the copy and its model are tried out.
        closed_form: The gains to maximise in place of the copy. The route "closed form" has none
            when the copy's own fast forward is the formula.
    """

    name: RouteName
    reasons: tuple[str, ...] = ()
    frozen_copy: FrozenCopy | None = None
    trial_points: Tensor | None = None
    closed_form: ClosedForm | None = None

    def without_closed_form(self, reason: object) -> "Route":
        """The frozen route, or BoTorch's if no model could be frozen."""
        name: RouteName = "BoTorch"
        if self.frozen_copy is not None and self.frozen_copy.is_frozen:
            name = "frozen"
        reasons = (*self.reasons, f"No closed form: {reason}.")
        return replace(self, name=name, reasons=reasons, closed_form=None)

    def left_to_botorch(self, reason: object) -> "Route":
        """BoTorch's route, with one more reason."""
        return Route("BoTorch", (*self.reasons, f"Left to BoTorch: {reason}."))

    def trial_batches(self, q: int) -> Tensor:
        """Two batches of the trial points, `2 x q x d`."""
        assert self.trial_points is not None
        rows = torch.arange(2 * q) % len(self.trial_points)
        return self.trial_points[rows.tolist()].view(2, q, -1)

    @no_grad_allowing_autograd()
    def copy_ready_for(self, q: int) -> FrozenCopy:
        """The copy with its fast forwards. Raises `FallBack` if it cannot score q points."""
        assert self.frozen_copy is not None
        self.frozen_copy.use_fast_forwards()
        if self.frozen_copy.unknown_parts:
            self.frozen_copy.try_out(self.trial_batches(q))
        return self.frozen_copy


def botorchs_route(reason: object) -> Route:
    """The route of a call that is passed on to BoTorch as it is."""
    return Route("BoTorch").left_to_botorch(reason)


@no_grad_allowing_autograd()
def find_route(acqf: AcquisitionFunction, trial_points: Tensor) -> Route:
    """The fastest route for an acquisition function, in the space that `N x d` points sample."""
    try:
        frozen_copy = FrozenCopy(built_or_stand_in(acqf))
    except FallBack as reason:
        return botorchs_route(reason)
    reasons = () if frozen_copy.is_frozen else (f"No frozen model: {frozen_copy.refusal}.",)
    route = Route("closed form", reasons, frozen_copy, trial_points)
    try:
        route = replace(route, closed_form=_closed_form(frozen_copy, trial_points))
    except NoClosedForm as reason:
        route = route.without_closed_form(reason)
    try:
        frozen_copy.check_state()
    except FallBack as reason:
        return route.left_to_botorch(reason)
    return route


def _closed_form(frozen_copy: FrozenCopy, X: Tensor) -> ClosedForm | None:
    """The closed form of the gains; or None, once the copy's own forward is a formula."""
    acqf = frozen_copy.acqf
    support = support_for(acqf)
    if support is not None and support.is_formula:
        if reasons := frozen_copy.use_fast_forwards():
            raise NoClosedForm(reasons[0])
        return None

    read = None if support is None else support.closed_form
    unknown = NoClosedForm(f"no formula is known for this {type(acqf).__name__}")
    if read is None and not isinstance(acqf, Criterion):
        raise unknown
    if isinstance(acqf, Criterion) and acqf.batched:
        raise NoClosedForm("a parameter has a value for each row of X")
    if not rows_are_independent(acqf.model):
        raise NoClosedForm("the model is a batch of models")
    if isinstance(acqf, ClosedFormCriterion):
        return ClosedForm(acqf=acqf)

    _check_gaussian(acqf.model, X)
    if isinstance(acqf, GreedyCriterion) and not acqf.has_callables and acqf.has_closed_gain:
        return ClosedForm.of(acqf)
    if read is None:
        raise unknown
    return closed_form_by(read, acqf, Probes(acqf.model, X))


def _check_gaussian(model: Model, X: Tensor) -> None:
    two_points = torch.stack([X[0], X[-1]])
    try:
        count = count_independent_outputs(model, two_points)
    except (IndexError, RuntimeError, ValueError) as error:
        # BoTorch's optimizers only ever pass `b x q x d`, and a user's model may rely on that.
        raise NoClosedForm(f"the model does not predict at `n x d` points ({error})") from error
    if count != model.num_outputs:
        raise NoClosedForm("the outputs are not independent Gaussians, one of each for a point")

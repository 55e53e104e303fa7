"""The choice of a route for a criterion, whatever the other arguments of the call."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from botorch_ext.accel.constructors.deferral import built_or_stand_in
from botorch_ext.accel.readers.reading import Reading
from botorch_ext.accel.readers.table import reader_of
from botorch_ext.accel.twins.table import shortcut_class
from botorch_ext.accel.twins.twin import Twin
from botorch_ext.acquisition.base import ClosedFormCriterion
from botorch_ext.acquisition.contracts import Criterion, GreedyCriterion
from botorch_ext.acquisition.outcomes import Obstacle, Probes
from botorch_ext.models.gaussian.predictions import (
    count_independent_outputs,
    rows_are_independent,
)
from botorch_ext.numerics.autodiff import no_grad_allowing_autograd
from botorch_ext.numerics.regions.box import Box

# How many points of the space the range of the posterior is found from.
_PROBED_POINTS = 64

RouteName = Literal["closed form", "frozen", "BoTorch"]

_DESCRIPTIONS = {
    "closed form": "each point maximises its exact gain, or the criterion's own formula",
    "frozen": "a copy of the criterion is maximised on the frozen model",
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
        return "\n".join(lines + [f"- {obstacle}" for obstacle in self.obstacles])


@dataclass
class Route:
    """What is ready for a call. Dropping a part leads to the next route.

    Attributes:
        twin: A copy of the user's criterion, on frozen models if `is_frozen`.
        reading: The closed form of its gains.
        probes: `N x d` points of the space.
    """

    twin: Twin | None = None
    is_frozen: bool = False
    reading: Reading | None = None
    probes: Tensor | None = None
    obstacles: list[str] = field(default_factory=list)

    def rule_out_closed_form(self, why: object) -> None:
        """Go on to the frozen route, or with no frozen model to BoTorch's."""
        self.reading = None
        self.obstacles.append(f"No closed form: {why}.")

    def leave_to_botorch(self, why: object) -> None:
        """Drop both fast routes."""
        self.reading = None
        self.is_frozen = False
        self.obstacles.append(f"Left to BoTorch: {why}.")

    def check_state(self) -> bool:
        """Whether the copy has kept no state that the user's object would miss. If not, give up."""
        assert self.twin is not None
        try:
            self.twin.check_state()
        except Obstacle as obstacle:
            self.leave_to_botorch(obstacle)
            return False
        return True

    def examples(self, q: int) -> Tensor:
        """Two batches of the probes, `2 x q x d`."""
        assert self.probes is not None
        rows = torch.arange(2 * q) % len(self.probes)
        return self.probes[rows.tolist()].view(2, q, -1)

    @no_grad_allowing_autograd()
    def ready_twin(self, q: int) -> Twin | None:
        """The twin with its shortcuts, if it can take the criterion's place for q points."""
        if self.twin is None or not self.is_frozen:
            return None
        self.twin.take_shortcuts()
        try:
            if self.twin.unknown_parts:
                self.twin.try_out(self.examples(q))
        except Obstacle as obstacle:
            self.leave_to_botorch(obstacle)
            return None
        return self.twin

    def explain(self) -> Explanation:
        """The account for the user."""
        obstacles = tuple(self.obstacles)
        if self.reading is not None:
            return Explanation("closed form", obstacles)
        if self.twin is None or not self.is_frozen:
            return Explanation("BoTorch", obstacles)
        if obstacles:
            return Explanation("frozen", obstacles)
        return Explanation("closed form", obstacles)


def botorchs_route(why: str) -> Route:
    """The route of a call that is passed on as it is."""
    return Route(obstacles=[f"Left to BoTorch: {why}."])


def probed_points(box: Box) -> Tensor:
    """Points of the box for `find_route`. They are the same every time."""
    return box.sample(_PROBED_POINTS, np.random.default_rng(0))


def with_levels(X: Tensor, levels: Mapping[int, Sequence[float]]) -> Tensor:
    """Those points, with some columns running through the values that they may take."""
    X = X.clone()
    for column, values in levels.items():
        X[:, column] = X.new_tensor(np.resize(values, len(X)))
    return X


def some_rows(choices: Tensor) -> Tensor:
    """Points of a discrete pool for `find_route`."""
    return choices[:: max(1, len(choices) // _PROBED_POINTS)]


def find_route(criterion: AcquisitionFunction, X: Tensor) -> Route:
    """The fastest route that the criterion and its model allow in the space that X samples."""
    if not isinstance(criterion, AcquisitionFunction):
        return botorchs_route("the criterion is no `AcquisitionFunction`")
    with no_grad_allowing_autograd():
        try:
            twin = Twin(built_or_stand_in(criterion))
        except Obstacle as obstacle:
            return botorchs_route(str(obstacle))
        route = Route(twin, is_frozen=twin.refusal is None, probes=X)
        if twin.refusal is not None:
            route.obstacles.append(f"No frozen model: {twin.refusal}.")
        try:
            route.reading = _read(twin, X)
        except Obstacle as obstacle:
            route.rule_out_closed_form(obstacle)
    route.check_state()
    return route


def _read(twin: Twin, X: Tensor) -> Reading | None:
    """The closed form of the gains; or None, with the twin's own values in closed form."""
    criterion = twin.criterion
    shortcut = shortcut_class(criterion)
    if shortcut is not None and shortcut.is_formula:
        if reasons := twin.take_shortcuts():
            raise Obstacle(reasons[0])
        return None
    reader = None if isinstance(criterion, Criterion) else reader_of(criterion)
    model = criterion.model
    if isinstance(criterion, Criterion) and criterion.batched:
        raise Obstacle("a parameter has a value for each row of X")
    if not rows_are_independent(model):
        raise Obstacle("the model is a batch of models")
    if isinstance(criterion, ClosedFormCriterion):
        return Reading(criterion=criterion)
    if (
        isinstance(criterion, GreedyCriterion)
        and not criterion.has_callables
        and criterion.has_closed_gain
    ):
        _check_gaussian(model, X)
        return Reading.of(criterion)
    reader = reader or reader_of(criterion)
    _check_gaussian(model, X)
    return reader(criterion, model, Probes(model, X))


def _check_gaussian(model: Model, X: Tensor) -> None:
    two_points = torch.stack([X[0], X[-1]])
    try:
        count = count_independent_outputs(model, two_points)
    except (IndexError, RuntimeError, ValueError) as error:
        # BoTorch's optimizers only ever pass `b x q x d`, and a user's model may rely on that.
        raise Obstacle(f"the model does not predict at `n x d` points ({error})") from error
    if count != model.num_outputs:
        raise Obstacle("the outputs are not independent Gaussians, one of each for a point")

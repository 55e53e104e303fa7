"""The criterion of a strategy: an acquisition function by its name, or a user's function."""

import math
from dataclasses import dataclass

from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.acquisition import (
    LogGeneralizedExpectedImprovement,
    LogMGFI,
    LogWeightedExpectedImprovement,
    WeightedExpectedImprovement,
    qLogGeneralizedExpectedImprovement,
    qLogMGFI,
)
from botorch_ext.acquisition.formulas import ConfidenceBound
from botorch_ext.optim.search.multistart import LEAST_RADIUS, add_separated
from botorch_ext.optim.search.scoring import screen
from botorch_ext.strategies.base import Strategy, batch_by_fantasies
from botorch_ext.strategies.own_acqf import AcqfFactory, check_factory, users_acqf, users_batch
from botorch_ext.strategies.schedules import (
    Exponential,
    Scale,
    Schedule,
    checked_scale,
    default_order,
    scale_at,
)
from botorch_ext.strategies.search import SEARCHES
from botorch_ext.strategies.step import Step

# In the unit cube: how far apart the points of a batch of best predictions are, where possible.
_PREDICTION_SPACING = 0.05
# Above this weight weighted EI can be negative, and has no logarithm.
_LARGEST_LOG_WEIGHT = 0.5
# An iteration at which every schedule has reached its end.
_LATE_ITERATION = 10**6


@dataclass(frozen=True)
class _Parameter:
    default: float | Schedule
    largest: float = math.inf
    is_fixed: bool = False


# EI and PI are generalised EI of order 1 and 0, and the mean is μ + 0σ.
_PARAMETERS = {
    "ei": _Parameter(1.0, is_fixed=True),
    "pi": _Parameter(0.0, is_fixed=True),
    "mean": _Parameter(0.0, is_fixed=True),
    "ucb": _Parameter(2.0),
    "wei": _Parameter(0.5, largest=1.0),
    "gei": _Parameter(default_order, largest=check.MAX_ORDER),
    "mgfi": _Parameter(Exponential()),
}


class CriterionStrategy(Strategy):
    """The base of the strategies that take a `criterion`. `SingleCriterion` has the arguments."""

    # For subclasses whose constructor does not call this one.
    criterion: str | AcqfFactory = "ei"
    parameter: float | Schedule = 1.0
    scale: Scale = "std"
    margin = False
    search = "gradient"

    def __init__(
        self,
        criterion: str | AcqfFactory,
        parameter: float | Schedule | None,
        scale: Scale = "std",
        margin: bool | None = None,
        search: str = "gradient",
    ) -> None:
        check.choice("search", search, SEARCHES)
        self.search = search
        self.criterion = criterion
        self.scale = checked_scale(scale, criterion)
        check.choice("margin", margin, (None, False, True))
        if margin and criterion != "mgfi":
            raise ValueError(f"Only 'mgfi' has a `margin`; got one for {criterion!r}.")
        if margin is None:
            is_cooled = parameter is None or callable(parameter)
            margin = criterion == "mgfi" and is_cooled and self.scale == "std"
        self.margin = margin
        if callable(criterion):
            check_factory(criterion)
            if parameter is not None:
                raise ValueError(f"A function sets its own `parameter`; got {parameter!r}.")
            return
        check.choice("criterion", criterion, _PARAMETERS)
        if parameter is None:
            parameter = _PARAMETERS[criterion].default
        elif _PARAMETERS[criterion].is_fixed:
            raise ValueError(f"{criterion!r} has no `parameter`; got {parameter!r}.")
        self.parameter = parameter
        # Refuse now a schedule that starts or ends out of range.
        for iteration in (0, _LATE_ITERATION):
            self._parameter_at(iteration, None)

    def _parameter_at(self, iteration: int, iterations: int | None) -> Tensor:
        is_whole = self.criterion == "gei"
        value = self.parameter
        if callable(value):
            value = value(iteration, iterations)
            if is_whole:
                value = round(value)
        largest = _PARAMETERS[str(self.criterion)].largest
        return check.parameter("parameter", value, 0, largest, whole=is_whole)

    def _value_to_beat(self, step: Step, model: Model, best: Tensor) -> Tensor:
        """The best value, plus with a `margin` the largest EI among the raw samples."""
        if not self.margin:
            return best
        log_ei = LogGeneralizedExpectedImprovement(model, best, 1)
        return best + screen(log_ei, step.sample()).amax(0).exp()

    def _analytic(self, step: Step, model: Model, X: Tensor, Y: Tensor) -> AcquisitionFunction:
        """The acquisition function of one point. The model and the data may hold fantasies."""
        if callable(self.criterion):
            return users_acqf(self.criterion, step, model, X, Y)
        parameter = self._parameter_at(step.iteration, step.iterations)
        best_f = self._value_to_beat(step, model, Y.amax((0, -1)))
        if self.criterion in ("mean", "ucb"):
            return ConfidenceBound(model, weight=parameter)
        if self.criterion == "wei" and parameter <= _LARGEST_LOG_WEIGHT:
            return LogWeightedExpectedImprovement(model, best_f, parameter)
        if self.criterion == "wei":
            return WeightedExpectedImprovement(model, best_f, parameter)
        if self.criterion == "mgfi":
            return LogMGFI(model, best_f, parameter, scale=scale_at(self.scale, step))
        return LogGeneralizedExpectedImprovement(model, best_f, parameter)

    def _q_form(self, step: Step) -> AcquisitionFunction:
        parameter = self._parameter_at(step.iteration, step.iterations)
        best_f = self._value_to_beat(step, step.model, step.best)
        acqf: AcquisitionFunction
        if self.criterion == "mgfi":
            acqf = qLogMGFI(step.model, best_f, parameter, scale=scale_at(self.scale, step))
        else:
            acqf = qLogGeneralizedExpectedImprovement(step.model, best_f, int(parameter))
        if len(step.pending):
            acqf.set_X_pending(step.pending.movedim(0, -2))
        return acqf

    def _by_fantasies(self, step: Step, q: int, lie: Tensor | None = None) -> Tensor:
        """The criterion's batch by the kriging believer, or by the constant liar."""
        step = step.searched_by(self.search)
        return batch_by_fantasies(step, q, lambda *data: self._analytic(step, *data), lie=lie)

    def _own_batch(self, step: Step, q: int) -> Tensor:
        """The criterion's maximum, or its batch in the way that suits it."""
        step = step.searched_by(self.search)
        if callable(self.criterion):
            return users_batch(self.criterion, step, q)
        is_one_point = q == 1 and not len(step.pending)
        if is_one_point or self.criterion in ("ucb", "wei"):
            return self._by_fantasies(step, q)
        if self.criterion == "mean":
            return _separated_maxima(step, self._analytic(step, step.model, step.X, step.Y), q)
        return step.maximize(self._q_form(step), q)


def _separated_maxima(step: Step, acqf: AcquisitionFunction, q: int) -> Tensor:
    """The q best points that keep a distance from each other and from the pending ones."""
    box = step.box
    candidates, values = step.search.candidates(acqf, step.sample())
    values = values.masked_fill(~box.is_new(candidates, step.taken), -math.inf)
    with_pending = add_separated(
        box,
        step.pending,
        candidates,
        values,
        size=len(step.pending) + q,
        radius=_PREDICTION_SPACING,
        least_radius=LEAST_RADIUS,
    )
    return box.distinct(with_pending[len(step.pending) :], step.taken, step.rng)

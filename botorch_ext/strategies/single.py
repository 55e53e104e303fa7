"""One criterion at a time, with batches by its q-form or by fantasies."""

import math
from dataclasses import dataclass
from functools import partial

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from botorch.sampling import SobolQMCNormalSampler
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
from botorch_ext.optim.search.multistart import LEAST_RADIUS, add_separated, multistart
from botorch_ext.strategies.base import Strategy, always, batch_by_fantasies
from botorch_ext.strategies.own_acqf import AcqfFactory, check_factory, users_acqf, users_batch
from botorch_ext.strategies.schedules import (
    Exponential,
    Scale,
    Schedule,
    Stepwise,
    checked_scale,
    scale_at,
)
from botorch_ext.strategies.search import NUM_RESTARTS
from botorch_ext.strategies.step import Step

# In the unit cube: how far apart the points of a batch of best predictions are, where possible.
_PREDICTION_SPACING = 0.05
# Above this weight weighted EI can be negative, and has no logarithm.
_LARGEST_LOG_WEIGHT = 0.5
# An iteration at which every schedule has reached its end.
_LATE_ITERATION = 10**6
# The draws of the q-EI that compares the constant liar's two batches.
_COMPARISON_DRAWS = 512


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
    "gei": _Parameter(Stepwise(), largest=check.MAX_ORDER),
    "mgfi": _Parameter(Exponential()),
}


def log_ei_over(model: Model, X: Tensor, Y: Tensor) -> AcquisitionFunction:
    """log EI over the best of the `n x (R) x 1` outcomes Y."""
    return LogGeneralizedExpectedImprovement(model, Y.amax((0, -1)), 1)


class SingleCriterion(Strategy):
    """Maximise one criterion, whose parameter may follow a schedule.

    Batches use the greedy q-form for "ei", "pi", "gei" and "mgfi", the kriging believer for "ucb"
    and "wei", and for "mean", which believing leaves unchanged, the best points 0.05 apart.

    Args:
        criterion: "ei", "pi", "mean" (the best prediction), "ucb" (μ + λσ), "wei", "gei", "mgfi".
            Or a function of the model and a `Data` that returns an acquisition function, for any
            number of objectives and constraints. Its batches are greedy if that takes pending
            points, along the front of a vector such as `PIEI`, and else by the kriging believer.
        parameter: λ, w, g or t: a number, or a schedule. The defaults are 2, 0.5, `Stepwise()` and
            `Exponential()`.
        scale: MGFI's unit of improvement. "std" is the standard deviation of the observations. It
            needs no setting, but once improvements are far smaller than that, MGFI is nearly PI. A
            number is in the units of the outcome, and 1 is the thesis's formula. A function gets
            the n outcomes, with larger better, and returns a number.

    Example:
        >>> from botorch_ext import minimize
        >>> from botorch_ext.strategies import Linear, SingleCriterion
        >>> def f(x):
        ...     return ((x - 0.3) ** 2).sum()
        >>> strategy = SingleCriterion("mgfi", Linear(2, 0.1))
        >>> minimize(f, [(0, 1)] * 2, 9, q=3, strategy=strategy).Y.shape
        torch.Size([9, 1])

    Source:
        Wang (2018), "Stochastic and deterministic algorithms for continuous black-box optimization"
    """

    scale: Scale = "std"
    runs_in_lockstep = always

    def __init__(
        self,
        criterion: str | AcqfFactory = "ei",
        parameter: float | Schedule | None = None,
        *,
        scale: Scale = "std",
    ) -> None:
        self.criterion = criterion
        self.scale = checked_scale(scale, criterion)
        if callable(criterion):
            check_factory(criterion)
            if parameter is not None:
                raise ValueError(f"A function sets its own `parameter`; got {parameter!r}.")
            self.most_objectives = check.MAX_OBJECTIVES
            self.honours_constraints = True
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

    def choose(self, step: Step, q: int) -> Tensor:
        """The criterion's maximum, or its batch."""
        if callable(self.criterion):
            return users_batch(self.criterion, step, q)
        is_one_point = q == 1 and not len(step.pending)
        if is_one_point or self.criterion in ("ucb", "wei"):
            return batch_by_fantasies(step, q, partial(self._analytic, step))
        if self.criterion == "mean":
            return _separated_maxima(step, self._analytic(step, step.model, step.X, step.Y), q)
        return step.maximize(self._q_form(step), q)

    def _parameter_at(self, iteration: int, iterations: int | None) -> Tensor:
        is_whole = self.criterion == "gei"
        value = self.parameter
        if callable(value):
            value = value(iteration, iterations)
            if is_whole:
                value = round(value)
        largest = _PARAMETERS[str(self.criterion)].largest
        return check.parameter("parameter", value, 0, largest, whole=is_whole)

    def _analytic(self, step: Step, model: Model, X: Tensor, Y: Tensor) -> AcquisitionFunction:
        """The criterion of one point. The model and the data may hold fantasies."""
        if callable(self.criterion):
            return users_acqf(self.criterion, step, model, X, Y)
        parameter = self._parameter_at(step.iteration, step.iterations)
        best_f = Y.amax((0, -1))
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
        acqf: AcquisitionFunction
        if self.criterion == "mgfi":
            acqf = qLogMGFI(step.model, step.best, parameter, scale=scale_at(self.scale, step))
        else:
            acqf = qLogGeneralizedExpectedImprovement(step.model, step.best, int(parameter))
        if len(step.pending):
            acqf.set_X_pending(step.pending.movedim(0, -2))
        return acqf


def _separated_maxima(step: Step, acqf: AcquisitionFunction, q: int) -> Tensor:
    """The q best points that keep a distance from each other and from the pending ones."""
    box = step.box
    candidates, values = multistart(acqf, box, step.sample(), NUM_RESTARTS, step.rng)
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


class KrigingBeliever(SingleCriterion):
    """Build a batch by conditioning the model on its own prediction at each chosen point.

    Args:
        criterion: As in `SingleCriterion`.
        parameter: As in `SingleCriterion`.
        scale: As in `SingleCriterion`.

    Example:
        >>> from botorch_ext import minimize
        >>> from botorch_ext.strategies import KrigingBeliever
        >>> def f(x):
        ...     return ((x - 0.3) ** 2).sum()
        >>> strategy = KrigingBeliever()
        >>> minimize(f, [(0, 1)] * 2, 9, q=3, strategy=strategy).Y.shape
        torch.Size([9, 1])

    Source:
        As described by Bischl et al. (2014), "MOI-MBO: Multiobjective Infill for Parallel
        Model-Based Optimization"
    """

    runs_in_lockstep = always

    def choose(self, step: Step, q: int) -> Tensor:
        """The criterion's maximum, q times over."""
        return batch_by_fantasies(step, q, partial(self._analytic, step))


class ConstantLiar(Strategy):
    """Build a batch of EI points by conditioning the model on the same value at each.

    Args:
        lie: The "min", "mean" or "max" of the observations, in their own sign. "mix" builds the min
            and the max batch and keeps the one with the higher q-EI. The papers minimise, so their
            "min" is the hopeful lie, which keeps the batch together.

    Example:
        >>> from botorch_ext import minimize
        >>> from botorch_ext.strategies import ConstantLiar
        >>> def f(x):
        ...     return ((x - 0.3) ** 2).sum()
        >>> strategy = ConstantLiar("min")
        >>> minimize(f, [(0, 1)] * 2, 9, q=3, strategy=strategy).Y.shape
        torch.Size([9, 1])

    Source:
        As described by Bischl et al. (2014), "MOI-MBO: Multiobjective Infill for Parallel
        Model-Based Optimization"
    """

    runs_in_lockstep = always

    def __init__(self, lie: str = "mix") -> None:
        check.choice("lie", lie, ("min", "mean", "max", "mix"))
        self.lie = lie

    def choose(self, step: Step, q: int) -> Tensor:
        """EI's maximum, q times over."""
        if self.lie == "mix":
            return _better_of_both_lies(step, q)
        users_Y = step.problem.turn(step.Y)
        lies = {"min": users_Y.amin(0), "mean": users_Y.mean(0), "max": users_Y.amax(0)}
        # A lie above the value to beat would raise that to what another context reached.
        lie = step.problem.turn(lies[self.lie])[..., 0].clamp_max(step.best)
        return batch_by_fantasies(step, q, log_ei_over, lie=lie)


def _better_of_both_lies(step: Step, q: int) -> Tensor:
    hopeful = batch_by_fantasies(step, q, log_ei_over, lie=step.best)
    cautious = batch_by_fantasies(step, q, log_ei_over, lie=step.Y.amin((0, -1)))
    # The same draws serve every step, so that no problem's choice depends on another's seed.
    sampler = SobolQMCNormalSampler(torch.Size([_COMPARISON_DRAWS]), seed=0)
    log_qei = qLogGeneralizedExpectedImprovement(
        step.model, step.best, 1, sampler=sampler, X_pending=step.pending.movedim(0, -2)
    )
    of_hopeful, of_cautious = log_qei(torch.stack([hopeful, cautious]).movedim(1, -2))
    return torch.where((of_hopeful >= of_cautious).unsqueeze(-1), hopeful, cautious)

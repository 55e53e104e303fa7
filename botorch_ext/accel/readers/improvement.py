"""Readers of q-EI and noisy q-EI in their log and plain forms."""

import math
from functools import partial
from typing import Any

from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.models.model import Model

from botorch_ext.accel.internals import cached_bars, outcome_constraints
from botorch_ext.accel.readers.arguments import known_points, single_number
from botorch_ext.accel.readers.reading import Reading
from botorch_ext.acquisition.gains import ConditionalGain, GivenGain, best_so_far
from botorch_ext.acquisition.outcomes import Obstacle, Outcomes, Probes, read_outcomes
from botorch_ext.models.gaussian.conditioning import Draws
from botorch_ext.numerics.improvement.single_point import log_ei, of_excess

_NUM_DRAWS = 64
# BoTorch's value for a draw with no feasible point is so many σ below the lowest mean, or 0.
_INFEASIBLE_SIGMAS = 6


def read_qei(criterion: Any, model: Model, probes: Probes) -> Reading:
    """Each draw's bar is `best_f`, or its best feasible value if that is higher."""
    outcomes = _read_outcomes(criterion, probes)
    gain = partial(_gain, outcomes=outcomes, floor=single_number("best_f", criterion.best_f))
    greedy = GivenGain(model, known_points(criterion.X_pending), gain)
    return Reading(criterion=greedy, outcomes=outcomes, num_draws=_NUM_DRAWS)


def read_qnei(criterion: Any, model: Model, probes: Probes) -> Reading:
    """The baseline is drawn like pending points, and takes the place of `best_f`."""
    outcomes = _read_outcomes(criterion, probes)
    if not criterion.X_baseline.numel():
        raise Obstacle("`X_baseline` is empty")
    floor = -math.inf
    if outcome_constraints(criterion):
        floor = _infeasible_value(criterion, outcomes, probes)
    known = known_points(criterion.X_baseline, criterion.X_pending)
    return Reading(
        criterion=GivenGain(model, known, partial(_gain, outcomes=outcomes, floor=floor)),
        outcomes=outcomes,
        is_incremental=isinstance(criterion, qLogNoisyExpectedImprovement)
        and criterion.incremental,
        num_draws=_NUM_DRAWS,
    )


def _read_outcomes(criterion: Any, probes: Probes) -> Outcomes:
    outcomes = read_outcomes(
        criterion.objective, outcome_constraints(criterion), criterion.posterior_transform, probes
    )
    if outcomes.num_objectives != 1:
        raise Obstacle("the objective does not give one value for each point")
    return outcomes


def _infeasible_value(criterion: Any, outcomes: Outcomes, probes: Probes) -> float:
    bars = cached_bars(criterion)
    if bars is not None:
        return float(bars.min())
    mean, sigma = probes.moments
    margin = _INFEASIBLE_SIGMAS * sigma
    ends = [outcomes.evaluate((mean + side * margin).double())[0] for side in (-1, 1)]
    return min(0.0, *(float(end.min()) for end in ends))


def _gain(draws: Draws, outcomes: Outcomes, floor: float) -> ConditionalGain:
    objective, is_feasible = outcomes.evaluate(draws.values)
    bar = best_so_far(objective.masked_fill(~is_feasible, -math.inf), floor)
    return ConditionalGain(draws, outcomes.lift(of_excess(log_ei, bar, 1.0)))

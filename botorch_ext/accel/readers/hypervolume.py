"""Readers of q-EHVI and noisy q-EHVI, in their log and plain forms."""

from typing import Any

from botorch.models.model import Model

from botorch_ext.accel.internals import caches_every_pending_point, outcome_constraints
from botorch_ext.accel.readers.arguments import known_points
from botorch_ext.accel.readers.reading import Reading
from botorch_ext.acquisition.gains import FRONT_DRAWS, FrontGain, GivenGain
from botorch_ext.acquisition.outcomes import Obstacle, Outcomes, Probes, read_outcomes


def read_qehvi(criterion: Any, model: Model, probes: Probes) -> Reading:
    """All draws start from the criterion's own boxes."""
    outcomes = _read_outcomes(criterion, model, probes)
    corners = criterion.cell_lower_bounds, criterion.cell_upper_bounds
    if corners[0].dim() != 2:
        raise Obstacle("the partitioning has batch dimensions")
    greedy = GivenGain(model, known_points(criterion.X_pending), FrontGain(outcomes, *corners))
    return Reading(criterion=greedy, outcomes=outcomes, num_draws=FRONT_DRAWS)


def read_qnehvi(criterion: Any, model: Model, probes: Probes) -> Reading:
    """All draws start from one box above the reference point, which the baseline then cuts."""
    outcomes = _read_outcomes(criterion, model, probes)
    if not (criterion.incremental_nehvi and caches_every_pending_point(criterion)):
        raise Obstacle("`cache_pending`, `max_iep` or `incremental_nehvi` is not at its default")
    gain = FrontGain(outcomes, criterion.ref_point.unsqueeze(0))
    greedy = GivenGain(model, known_points(criterion.X_baseline, criterion.X_pending), gain)
    return Reading(criterion=greedy, outcomes=outcomes, is_incremental=True, num_draws=FRONT_DRAWS)


def _read_outcomes(criterion: Any, model: Model, probes: Probes) -> Outcomes:
    outcomes = read_outcomes(criterion.objective, outcome_constraints(criterion), None, probes)
    if outcomes.num_objectives != len(criterion.ref_point):
        raise Obstacle("the objective does not give one value for each entry of `ref_point`")
    return outcomes

"""Readers of q-EHVI and noisy q-EHVI, in their log and plain forms."""

from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from botorch.models.model import Model
from botorch.utils.transforms import is_ensemble

from botorch_ext._botorch import caches_every_pending_point, outcome_constraints, smoothing_widths
from botorch_ext.acquisition.batch.gain import ConditionalGain
from botorch_ext.acquisition.readers.affine import Probes
from botorch_ext.acquisition.readers.arguments import check_smoothing, known_points
from botorch_ext.acquisition.readers.obstacle import Obstacle
from botorch_ext.acquisition.readers.outcomes import Outcomes, read_outcomes
from botorch_ext.acquisition.readers.reading import GivenGain, Reading
from botorch_ext.models.gaussian.draws import Draws
from botorch_ext.numerics.improvement.hypervolume import cut_boxes
from botorch_ext.numerics.improvement.hypervolume_gain import Boxes, BoxTable, log_hypervolume_gain
from botorch_ext.numerics.outcomes.dominance import non_dominated

_NUM_DRAWS = 32
# The most boxes for one draw, going by the criterion's own count.
_MOST_BOXES = 5000
# With more objectives, exact boxes may far outnumber the approximate ones that `alpha` gives.
_MOST_OBJECTIVES_WITH_ALPHA = 4


def read_qehvi(criterion: Any, model: Model, probes: Probes) -> Reading:
    """All draws start from the criterion's own boxes."""
    outcomes = _read_outcomes(criterion, model, probes)
    corners = criterion.cell_lower_bounds, criterion.cell_upper_bounds
    if corners[0].dim() != 2:
        raise Obstacle("the partitioning has batch dimensions")
    lower, upper = (corner.detach().double().cpu().numpy() for corner in corners)
    greedy = GivenGain(model, known_points(criterion.X_pending), _Gain(outcomes, (lower, upper)))
    return Reading(criterion=greedy, outcomes=outcomes, num_draws=_NUM_DRAWS)


def read_qnehvi(criterion: Any, model: Model, probes: Probes) -> Reading:
    """All draws start from one box above the reference point, which the baseline then cuts."""
    outcomes = _read_outcomes(criterion, model, probes)
    if not (criterion.incremental_nehvi and caches_every_pending_point(criterion)):
        raise Obstacle("`cache_pending`, `max_iep` or `incremental_nehvi` is not at its default")
    if criterion.alpha > 0 and outcomes.num_objectives > _MOST_OBJECTIVES_WITH_ALPHA:
        raise Obstacle("the exact boxes of so many objectives may not fit in memory")
    lower = criterion.ref_point.detach().double().cpu().numpy()[None]
    gain = _Gain(outcomes, (lower, np.full_like(lower, np.inf)))
    greedy = GivenGain(model, known_points(criterion.X_baseline, criterion.X_pending), gain)
    return Reading(criterion=greedy, outcomes=outcomes, is_incremental=True, num_draws=_NUM_DRAWS)


def _read_outcomes(criterion: Any, model: Model, probes: Probes) -> Outcomes:
    if is_ensemble(model):
        raise Obstacle("the hypervolume gain does not take an ensemble")
    if criterion.cell_lower_bounds.shape[-2] > _MOST_BOXES:
        raise Obstacle(f"the front needs more than {_MOST_BOXES} boxes")
    check_smoothing(smoothing_widths(criterion))
    outcomes = read_outcomes(criterion.objective, outcome_constraints(criterion), None, probes)
    if outcomes.num_objectives != len(criterion.ref_point):
        raise Obstacle("the objective does not give one value for each entry of `ref_point`")
    return outcomes


class _Gain:
    """Keeps the boxes of each `Draws`, so that a further point cuts only those that it meets."""

    def __init__(self, outcomes: Outcomes, boxes: Boxes) -> None:
        self.outcomes = outcomes
        self.initial_boxes = boxes
        # How many points have cut the boxes, and the boxes of each draw.
        self._progress: WeakKeyDictionary[Draws, tuple[int, list[Boxes]]] = WeakKeyDictionary()

    def __call__(self, draws: Draws) -> ConditionalGain:
        num_draws, num_points, _ = draws.values.shape
        done, boxes = self._progress.get(draws, (0, [self.initial_boxes] * num_draws))
        if num_points > done:
            objectives, is_feasible = self.outcomes.evaluate(draws.values[:, done:])
            by_draw = zip(boxes, objectives.cpu().numpy(), is_feasible.cpu().numpy(), strict=True)
            boxes = [_cut(own, Y[feasible[:, 0]]) for own, Y, feasible in by_draw]
            self._progress[draws] = num_points, boxes
        table = BoxTable.of(boxes, draws.values.device)
        formula = self.outcomes.lift(partial(log_hypervolume_gain, table=table))
        return ConditionalGain(draws, formula, terms=table.lower.shape[-1])


def _cut(boxes: Boxes, Y: np.ndarray) -> Boxes:
    """What is left of the boxes beside the region that the points Y dominate."""
    if len(Y) > 1:
        Y = Y[non_dominated(Y)]
    # This order gives the fewest pieces.
    for point in Y[np.argsort(-Y[:, 0])]:
        boxes = cut_boxes(*boxes, point)
    return boxes

"""The gain in hypervolume, over a front that is drawn along with the batch."""

from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
from torch import Tensor

from botorch_ext.acquisition.batch.gain import ConditionalGain
from botorch_ext.acquisition.probing.outcomes import Outcomes
from botorch_ext.models.gaussian.draws import Draws
from botorch_ext.numerics.improvement.draw_boxes import DrawBoxes
from botorch_ext.numerics.improvement.hypervolume_gain import log_hypervolume_gain

# Each draw has many boxes, so a front takes fewer draws than one objective does.
FRONT_DRAWS = 32
# The most boxes for one draw.
MOST_BOXES = 4000


class FrontGain:
    """Keeps the boxes of each `Draws`, so that a further point cuts only those that it meets.

    Args:
        outcomes: The objectives, all maximised, and the constraints.
        lower: The lower corners, `boxes x m`, of the region that counts before any point is drawn.
        upper: Its upper corners. By default it has none.
    """

    def __init__(self, outcomes: Outcomes, lower: Tensor, upper: Tensor | None = None) -> None:
        self.outcomes = outcomes
        self.lower = _as_array(lower)
        self.upper = np.full_like(self.lower, np.inf) if upper is None else _as_array(upper)
        # How many points have cut the boxes, and the boxes.
        self._progress: WeakKeyDictionary[Draws, tuple[int, DrawBoxes]] = WeakKeyDictionary()

    def __call__(self, draws: Draws) -> ConditionalGain:
        """The gain of a further point."""
        table = self.boxes(draws).table(draws.values.device)
        formula = self.outcomes.lift(partial(log_hypervolume_gain, table=table))
        return ConditionalGain(draws, formula, terms=table.lower.shape[-1])

    def boxes(self, draws: Draws) -> DrawBoxes:
        """What the points drawn so far leave undominated."""
        num_draws, num_points, _ = draws.values.shape
        if draws in self._progress:
            done, boxes = self._progress[draws]
        else:
            done = 0
            boxes = DrawBoxes.shared(self.lower, self.upper, num_draws, MOST_BOXES)
        if num_points > done:
            objectives, is_feasible = self.outcomes.evaluate(draws.values[:, done:])
            boxes = boxes.without(_as_array(objectives), is_feasible[..., 0].cpu().numpy())
            self._progress[draws] = num_points, boxes
        return boxes


def _as_array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().double().cpu().numpy()

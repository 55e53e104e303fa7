"""The gain in hypervolume, over a front that is drawn along with the batch."""

import copy
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
from torch import Tensor

from botorch_ext.acquisition.core.probing.outcomes import Outcomes
from botorch_ext.acquisition.gains.conditional import ConditionalGain
from botorch_ext.models.gaussian.draws import Draws
from botorch_ext.numerics.improvement.draw_boxes import DrawBoxes
from botorch_ext.numerics.improvement.hypervolume_gain import log_hypervolume_gain

# Each draw has many boxes, so a front takes fewer draws than one objective does.
FRONT_DRAWS = 32
# The most boxes for one draw. Beyond that the smallest are left out.
MOST_BOXES = 2000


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
        boxes = self._boxes(draws)
        table = boxes.table(draws.values.device).by_member(draws.values.shape[:-2])
        formula = self.outcomes.lift(partial(log_hypervolume_gain, table=table))
        return ConditionalGain(draws, formula, table.lower.shape[-1], not boxes.is_exact)

    def extended(self, draws: Draws, X: Tensor) -> Draws:
        """A copy of `draws` with the further points X, which starts from their boxes."""
        self._boxes(draws)
        further = copy.copy(draws)
        self._progress[further] = self._progress[draws]
        further.add(X)
        return further

    def knows(self, draws: Draws) -> bool:
        """Whether it has the boxes of some of their points."""
        return draws in self._progress

    def _boxes(self, draws: Draws) -> DrawBoxes:
        """What the points drawn so far leave undominated."""
        # An ensemble's members count as further draws.
        values = draws.values.flatten(0, -3)
        num_draws, num_points, _ = values.shape
        done, boxes = self._progress.get(draws, (0, None))
        if boxes is None or not done:
            boxes = DrawBoxes.shared(self.lower, self.upper, num_draws, MOST_BOXES)
        if num_points > done:
            objectives, is_feasible = self.outcomes.evaluate(values[:, done:])
            boxes = boxes.without(_as_array(objectives), is_feasible[..., 0].cpu().numpy())
        self._progress[draws] = num_points, boxes
        return boxes


def _as_array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().double().cpu().numpy()

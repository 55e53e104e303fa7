"""The gain of a point: what it adds to the acquisition value of the batch so far.

Each step of a greedy batch maximises one.
"""

import copy
import math
from collections.abc import Callable
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor
from torch.nn.functional import pad

from botorch_ext.acquisition.contracts import FusedCriterion, GreedyCriterion, fuse
from botorch_ext.acquisition.outcomes import Outcomes
from botorch_ext.acquisition.parameters import as_batch
from botorch_ext.models.gaussian.conditioning import Draws
from botorch_ext.models.gaussian.predictions import unfrozen_chunk_size
from botorch_ext.numerics.ascent.quasi_newton import ValueAndGradient
from botorch_ext.numerics.autodiff import Formula, apply_formula, cast_finite
from botorch_ext.numerics.axes import index_tensor, select_problems, take_rows
from botorch_ext.numerics.chunks import chunk_rows, map_rows
from botorch_ext.numerics.improvement.given_a_draw import average_draws, log_mei_gain
from botorch_ext.numerics.improvement.hypervolume import DrawBoxes, log_hypervolume_gain
from botorch_ext.numerics.improvement.single_point import log_mean_exp, log_mei, of_excess
from botorch_ext.numerics.sampling import only_for, sobol_normal

# The single-point acquisition function that one step of a greedy batch maximises.

# The fewest points that are scored at once.
_LEAST_CHUNK = 8


class ConditionalGain(FusedCriterion):
    """The log of what a point adds to a batch: a closed form, averaged over draws of the batch.

    Args:
        draws: The draws at the batch so far.
        formula: The log-gain for each draw, from the means and σ given that draw.
        terms: How many numbers `formula` holds for each draw and output, to size the chunks.
        is_lower_bound: Whether `formula` leaves out small parts of the gain to save memory.
    """

    _log = True
    _recipe: tuple[Callable[..., Formula], dict[str, Tensor]] | None = None

    def __init__(
        self, draws: Draws, formula: Formula, terms: int = 1, is_lower_bound: bool = False
    ) -> None:
        super().__init__(draws.model)
        self.posterior_transform = draws.transform
        self.draws = draws
        self.formula_of_each_draw = formula
        self.formula = average_draws(formula)
        self.terms = terms
        self.is_lower_bound = is_lower_bound

    @classmethod
    def of(
        cls, draws: Draws, build: Callable[..., Formula], terms: int = 1, **parameters: Tensor
    ) -> "ConditionalGain":
        """The gain of the formula `build(**parameters)`, which can leave out problems.

        Each parameter broadcasts against the means, `(R) x (E) x S x m`.
        """
        gain = cls(draws, build(**parameters), terms)
        gain._recipe = build, parameters
        return gain

    def select_problems(self, which: list[int]) -> "ConditionalGain | None":
        """The gain of some of its R problems."""
        if self._recipe is None or self.draws.frozen is None:
            return None
        build, parameters = self._recipe
        own = {name: select_problems(tensor, which, -3) for name, tensor in parameters.items()}
        return self.of(self.draws.select_problems(which), build, self.terms, **own)

    @property
    def batched(self) -> bool:
        return False

    @property
    def is_sampled(self) -> bool:
        return self.draws.points is not None

    def forward(self, X: Tensor) -> Tensor:
        """Score `batch x 1 x d` points."""
        X = as_batch(X)

        def score(points: Tensor) -> Tensor:
            logs = apply_formula(self.formula, *self.draws.predict(points))
            by_member = logs.reshape(*points.shape[:-2], -1)
            return cast_finite(log_mean_exp(by_member, -1), X.dtype)

        values = self.draws.values
        numbers_per_point = values[..., :1, :].numel() * self.terms
        size = chunk_rows(numbers_per_point, X.device, least=_LEAST_CHUNK)
        if self.draws.frozen is None:
            size = min(size, unfrozen_chunk_size(self.model, values.shape[-2] + 1, X))
        return map_rows(score, X.reshape(-1, *self.draws.problems, *X.shape[-2:]), size).view(
            X.shape[:-2]
        )

    def fused_objective(self) -> ValueAndGradient | None:
        """Value and gradient without autograd, on a frozen model."""
        frozen = self.draws.frozen
        return None if frozen is None else fuse(frozen, self.formula, is_log=True)


def best_so_far(values: Tensor, floor: float) -> Tensor:
    """Each draw's best of `... x S x k x 1` values, or `floor` if that is more or k is 0."""
    return pad(values, (0, 0, 0, 1), value=floor).amax(-2)


def multiplied_gain(
    draws: Draws, outcomes: Outcomes, ref_point: Tensor, signs: Tensor, rng: np.random.Generator
) -> ConditionalGain:
    """The gain in q-mEI."""
    values, is_feasible = outcomes.evaluate(draws.values)
    m = ref_point.shape[-1]
    ref_point = ref_point.to(values).unsqueeze(-2)  # (R) x 1 x m
    signs = signs.to(values)
    improvements = ((values - ref_point.unsqueeze(-2)) * signs).clamp_min(0)
    log_volumes = improvements.log().sum(-1, keepdim=True).masked_fill(~is_feasible, -math.inf)
    log_threshold = best_so_far(log_volumes, -math.inf)

    parameters = {}
    has_threshold = (log_threshold > -math.inf).reshape(*draws.problems, -1).any(-1)
    if has_threshold.any():
        rng = only_for(has_threshold, rng)
        noise = sobol_normal(log_threshold.shape[-2], m - 1, rng)
        # Two Sobol sets in the same order are correlated, and the draws are one already.
        noise = take_rows(noise, index_tensor(rng.permutation(len(noise)), noise.device))
        parameters = {"log_threshold": log_threshold, "noise": noise.movedim(0, -2).to(values)}

    def build(ref_point: Tensor, **given: Tensor) -> Formula:
        log_gain: Formula = partial(log_mei_gain, **given) if given else log_mei
        return outcomes.lift(of_excess(log_gain, ref_point, signs))

    return ConditionalGain.of(draws, build, terms=2, ref_point=ref_point, **parameters)


class GivenGain(GreedyCriterion):
    """An acquisition function known only by its gain. Its baseline points count as pending."""

    _log = True

    def __init__(
        self, model: Model, known: Tensor | None, gain: Callable[[Draws], FusedCriterion]
    ) -> None:
        super().__init__(model)
        self.posterior_transform = None
        self.set_X_pending(known)
        self._gain = gain

    @property
    def batched(self) -> bool:
        return False

    @property
    def output_signs(self) -> Tensor:
        return torch.ones(1, dtype=torch.float64, device="cpu")

    @property
    def has_closed_gain(self) -> bool:
        return True

    def conditional_gain(self, draws: Draws, rng: np.random.Generator) -> FusedCriterion:
        return self._gain(draws)

    def forward(self, X: Tensor) -> Tensor:
        raise NotImplementedError(
            "The value of a whole batch is the original acquisition function's to give."
        )


# The gain in hypervolume, over a front that is drawn along with the batch.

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
        """Whether the boxes have already been cut for some of these samples' points."""
        return draws in self._progress

    def _boxes(self, draws: Draws) -> DrawBoxes:
        """The boxes that the points drawn so far leave undominated."""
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

"""The default strategy for one objective."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from botorch_ext.acquisition import qLogGeneralizedExpectedImprovement
from botorch_ext.models.fitting.replicates import group_rows
from botorch_ext.models.gaussian.conditioning import fantasize
from botorch_ext.numerics.axes import take_rows
from botorch_ext.numerics.outcomes.thinning import spaced_rows
from botorch_ext.numerics.regions.box import Box
from botorch_ext.strategies.base import Strategy
from botorch_ext.strategies.long_run import in_trust_region, is_long_run
from botorch_ext.strategies.problem import Problem
from botorch_ext.strategies.single import SingleCriterion
from botorch_ext.strategies.step import Step
from botorch_ext.strategies.surrogates import Fitted
from botorch_ext.strategies.targeted import Targeted

# The share of the run after which the local model gives most of the points.
_LOCAL_PHASE = 0.8
# The local model is fitted to this many points for each input, and one more.
_NEIGHBOURS_PER_INPUT = 4
# It is searched in a trust region of this share of their extent.
_TRUST_REGION = 0.6
# No side of the region is shorter than this share of the longest.
_LEAST_ASPECT = 0.01
# In the unit cube. Below this the optimum is as exact as points are distinct.
_LEAST_EXTENT = 3e-5
# λ of μ + λσ, which chooses a single local point.
_LOCAL_UCB_WEIGHT = 0.5
# λ of μ + λσ, which explores under noise: on any model, and on the GP that expects several basins.
_NOISY_UCB_WEIGHT = 3.0
_BASINS_UCB_WEIGHT = 4.0


class Auto(Strategy):
    """EI on warped outcomes, taking turns with a local model around the best point.

    The warp is a logarithm of the gap to the best value, as strong as the likelihood favours, so a
    few terrible values do not flatten the rest. The local model is fitted to the 4d + 1 nearest
    points alone, and so resolves differences that are noise to the global one. It gives every
    second point, and with a budget most of the last fifth.

    Categories keep the best point's values in the local search. While some variables are `fixed`,
    the local model has only the points with those values. There is none in a pool, and with a model
    or a factory of your own this is plain greedy q-EI.

    Under noise μ + 4σ takes turns with EI over the best prediction, on a GP of warped outcomes
    that expects short lengthscales. EI gives most of the last fifth, on a smooth GP of the outcomes
    as they are. With or without noise, an exploring point that would only repeat an evaluated one
    is replaced by the choice of a second GP with shorter lengthscales.

    While results of a `source` are in use, the local model waits for 4d + 4 of the run's own.
    With outcome constraints this is `Targeted`. A run with a budget above 512, or with so many
    results, goes on in a trust region. The method is this package's own.

    Example:
        >>> from botorch_ext import minimize
        >>> from botorch_ext.strategies import Auto
        >>> def f(x):
        ...     return ((x - 0.3) ** 2).sum()
        >>> strategy = Auto()
        >>> minimize(f, [(0, 1)] * 2, 9, q=3, strategy=strategy).Y.shape
        torch.Size([9, 1])
    """

    honours_constraints = True
    allows_for_noise = True
    takes_all_results = True
    expects_multimodality = True

    def runs_in_lockstep(self, box: Box, problem: Problem) -> bool:
        """Whether it takes R problems at once. Its local model needs continuous variables."""
        return not box.discrete or problem.num_constraints > 0

    def choose(self, step: Step, q: int) -> Tensor:
        """The points that refine the best one, and those that search more widely."""
        if step.problem.num_constraints:
            return Targeted().run(step, q)
        if is_long_run(step):
            return in_trust_region(step, q)
        step = step.thinned()
        if step.problem.noisy:
            return _under_noise(step, q)
        if not _can_refine_locally(step):
            return SingleCriterion().run(step.warped(), q)
        local_points = _from_local_model(step, _num_refining(step, q))
        num_found = local_points.isfinite().all(-1).sum(0)
        return step.by_case(num_found, partial(_with_global_points, q=q), local_points)


def _with_global_points(step: Step, num_found: int, local_points: Tensor, q: int) -> Tensor:
    """The local points that were found, followed by those of the global model."""
    local_points = local_points[:num_found]
    if num_found == q:
        return local_points
    rest = step.after(local_points)
    global_points = SingleCriterion().run(rest.warped(), q - num_found)
    return step.box.points(local_points, without_repeats(rest, global_points))


def _num_refining(step: Step, q: int) -> int:
    """How many points refine the best one: half on average, and late on three quarters."""
    if step.is_past(_LOCAL_PHASE):
        return q - q // 4
    return (q + step.iteration % 2) // 2


def _under_noise(step: Step, q: int) -> Tensor:
    """Points of EI over the best prediction, and of the confidence bound."""
    gp = step.default_gp
    refining = searching = step
    weight = _NOISY_UCB_WEIGHT
    if gp is not None and not step.box.categories:
        weight = _BASINS_UCB_WEIGHT
        refining = searching = step.warped()
        if step.is_past(_LOCAL_PHASE) and not step.has_sources:
            # Short lengthscales find a basin. A smooth model averages the noise over more of it.
            refining = replace(step, source=gp.fresh(kernel="rbf"))

    batch = step.box.points()
    if num_refining := _num_refining(step, q):
        batch = SingleCriterion().choose(refining.denoised(), num_refining)
    if len(batch) == q:
        return batch
    explorer = SingleCriterion("ucb", weight)
    exploring = explorer.choose(searching.denoised().after(batch), q - len(batch))
    if gp is not None:
        exploring = without_repeats(searching.after(batch), exploring)
    return step.box.points(batch, exploring)


def _can_refine_locally(step: Step) -> bool:
    """Whether a local model may be used: with the default GP, enough points, and no pool."""
    if step.has_other_contexts and step.num_allowed < int((step.box.width > 0).sum()) + 2:
        return False
    # The local model knows nothing of the sources.
    if step.has_sources and len(step.X) <= _NEIGHBOURS_PER_INPUT * (step.box.num_variables + 1):
        return False
    return step.default_gp is not None and step.box.listing is None


def _from_local_model(step: Step, q: int) -> Tensor:
    """q new points in a trust region around the best one. Those lacking are NaN, and last."""
    box = step.box
    if not q:
        return box.points()
    X, Y = step.allowed
    best = take_rows(X, Y[..., 0].argmax(0, keepdim=True))
    is_held = box.is_category | box.is_inactive(best) | (box.width == 0)
    num_numeric = int((~is_held).sum(-1).max())
    if not num_numeric:
        return box.missing(q)

    centre = box.to_unit(best).clamp(0, 1)
    offsets = (box.to_unit(X) - centre).abs().masked_fill(box.is_category, 0.0)
    num_other_choices = ((best != X) & box.is_category).sum(-1)
    distance = offsets.amax(-1) + num_other_choices
    nearest = _nearest_rows(X, distance, _NEIGHBOURS_PER_INPUT * num_numeric + 1)
    extent = take_rows(offsets, nearest).amax(0, keepdim=True)
    neighbours = step.with_data(take_rows(X, nearest), take_rows(Y, nearest))
    has_region = ~neighbours.flat_problems & (extent.amax((0, -1)) >= _LEAST_EXTENT)
    choose = partial(_from_trust_region, q=q)
    return neighbours.by_case(has_region, choose, centre, extent, step.taken)


def _from_trust_region(
    neighbours: Step, has_region: bool, centre: Tensor, extent: Tensor, taken: Tensor, q: int
) -> Tensor:
    """`_from_local_model`, given the nearest points and their extent in the unit cube."""
    assert neighbours.default_gp is not None
    box = neighbours.box
    if not has_region:
        return box.missing(q)
    extent = extent.clamp_min(_LEAST_ASPECT * extent.amax(-1, keepdim=True))
    extent = extent.masked_fill(box.is_category, 0.0)
    trust_region = _around(box, centre, _TRUST_REGION * extent)
    if not box.problems and not trust_region.has_room(taken, q):
        return box.missing(q)

    # The model is fitted over the whole extent of its data, and searched in less.
    model_bounds = _around(box, centre, extent).bounds
    fitted = replace(neighbours, source=neighbours.default_gp.fresh(), model_bounds=model_bounds)
    fitted = fitted.warped()
    local = replace(fitted, source=Fitted(fitted.model), box=trust_region)
    is_one_point = q == 1 and not len(local.pending)
    strategy = SingleCriterion("ucb", _LOCAL_UCB_WEIGHT) if is_one_point else SingleCriterion()
    X = strategy.run(local, q)
    is_repeat = ~box.is_new(X, taken)
    new_first = is_repeat.to(X.dtype).argsort(dim=0, stable=True)
    return take_rows(X.masked_fill(is_repeat.unsqueeze(-1), math.nan), new_first)


def _nearest_rows(X: Tensor, distance: Tensor, count: int) -> Tensor:
    """The rows of the nearest `count` distinct points, with all their replicates."""
    order = distance.argsort(dim=0, stable=True)
    if order.dim() > 1:
        # Runs in lockstep have no replicates.
        return order[:count]
    _, rank = group_rows(X[order])
    return order[rank < count]


def _around(box: Box, centre: Tensor, half_width: Tensor) -> Box:
    """A part of the box, given in the unit cube."""
    bounds = box.limits_at(torch.cat([centre - half_width, centre + half_width]).clamp(0, 1))
    return box.for_problems(box.problems[0], bounds) if box.problems else box.with_bounds(bounds)


# A wider search, for when a model has grown so sure that its exploration only repeats points.

# In the unit cube. A point so close to an evaluated one explores nothing.
_REPEAT_RADIUS = 0.002
# The second GP sees no two points closer than this.
_SPACING = 0.03
# It allows for features that are so many times narrower than its fit suggests.
_SHORTENING = 3.0
# The least gain that counts for it, in standard deviations of the warped outcomes.
_MARGIN = 0.3


def without_repeats(step: Step, X: Tensor) -> Tensor:
    """The exploring points X, with a second GP's choice in place of each that repeats a result.

    A cluster of points around an optimum dominates a fit, and leaves the model sure that nothing
    lies elsewhere. The second GP has shorter lengthscales, and is fitted afresh to the best point
    of each cluster.
    """
    has_repeat = (step.box.gaps(X, step.X) <= _REPEAT_RADIUS).any(0)

    def choose(step: Step, is_needed: bool, X: Tensor) -> Tensor:
        # The second GP has another number of points in each problem.
        return step.one_by_one(_from_second_gp, X) if is_needed else X

    return step.by_case(has_repeat, choose, X)


def _from_second_gp(step: Step, X: Tensor) -> Tensor:
    box = step.box
    exploring = X[box.gaps(X, step.X) > _REPEAT_RADIUS]
    q = len(X) - len(exploring)
    second = _with_shorter_lengthscales(step.after(exploring))
    if second.is_flat or not box.has_room(second.taken, q):
        return X
    second = second.warped()
    # The points that it was not fitted to are explored all the same.
    model = fantasize(second.model, step.X[box.is_new(step.X, second.X)])
    best_f = second.best + _MARGIN * second.Y.std()
    acqf = qLogGeneralizedExpectedImprovement(model, best_f, 1)
    if len(second.pending):
        acqf.set_X_pending(second.pending)
    return box.points(exploring, second.maximize(acqf, q))


def _with_shorter_lengthscales(step: Step) -> Step:
    """The request with spaced points and a model of its own. No evaluated point may be repeated."""
    assert step.default_gp is not None
    gp = step.default_gp.fresh(_SHORTENING)
    if step.problem.noisy:
        step = step.denoised()
    rows = spaced_rows(step.box.features(step.X), step.Y[:, 0], _SPACING)
    abandoned = step.box.points(step.abandoned, step.X)
    return replace(step.with_rows(rows), source=gp, Yvar=None, abandoned=abandoned)

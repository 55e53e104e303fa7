"""The default for one objective."""

from dataclasses import replace

import torch
from torch import Tensor

from botorch_ext.models.fitting.refit import RefittedGP
from botorch_ext.numerics.box import Box
from botorch_ext.strategies.core.step import Step
from botorch_ext.strategies.core.strategy import Strategy
from botorch_ext.strategies.single import SingleCriterion
from botorch_ext.strategies.targeted.strategy import Targeted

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


class Auto(Strategy):
    """EI on warped outcomes, taking turns with a local model around the best point.

    The warp is a logarithm of the gap to the best value, as strong as the likelihood favours, so a
    few terrible values do not flatten the rest. The local model is fitted to the 4d + 1 nearest
    points alone, and so resolves differences that are noise to the global one. It gives every
    second point, and with a budget most of the last fifth.

    With a model or a factory of your own this is plain greedy q-EI. With discrete variables it has
    no local model. The method is this package's own.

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

    def choose(self, step: Step, q: int) -> Tensor:
        """The local model's points, then the global model's."""
        if step.problem.num_constraints:
            return Targeted().run(step, q)
        local_points = _from_local_model(step, _num_local_points(step, q))
        if len(local_points) == q:
            return local_points
        rest = step.after(local_points).warped()
        global_points = SingleCriterion().run(rest, q - len(local_points))
        return step.box.points(local_points, global_points)


def _num_local_points(step: Step, q: int) -> int:
    """Half the batch, with an odd point going to each model in turn. Late on, three quarters."""
    if step.is_past(_LOCAL_PHASE):
        return q - q // 4
    return (q + step.iteration % 2) // 2


def _from_local_model(step: Step, q: int) -> Tensor:
    """Up to q new points in a trust region around the best one."""
    local = _local_step(step) if q else None
    if local is None:
        return step.box.points()
    if q == 1 and not len(step.pending):
        strategy = SingleCriterion("ucb", _LOCAL_UCB_WEIGHT)
    else:
        strategy = SingleCriterion()
    X = strategy.run(local, q)
    return X[step.box.is_new(X, step.taken)]


def _local_step(step: Step) -> Step | None:
    """The request within the trust region, with the local model; None where there is none."""
    box = step.box
    if box.discrete or not isinstance(step.source, RefittedGP):
        return None
    unit_X = box.to_unit(step.X)
    centre = unit_X[int(step.Y.argmax())].clamp(0, 1)
    offsets = (unit_X - centre).abs()
    nearest = offsets.amax(1).argsort(stable=True)[: _NEIGHBOURS_PER_INPUT * box.d + 1]
    extent = offsets[nearest].amax(0)

    neighbours = replace(step, source=RefittedGP(()), X=step.X[nearest], Y=step.Y[nearest])
    if neighbours.is_flat or extent.max() < _LEAST_EXTENT:
        return None
    extent = extent.clamp_min(_LEAST_ASPECT * extent.max())

    # The model is fitted over the whole extent of its data, and searched in less.
    fitted = replace(neighbours, box=_around(box, centre, extent)).warped()
    trust_region = _around(box, centre, _TRUST_REGION * extent)
    return replace(fitted, source=fitted.model, problem=fitted.problem.turned(), box=trust_region)


def _around(box: Box, centre: Tensor, half_width: Tensor) -> Box:
    """A part of the box, given in the unit cube."""
    corners = torch.stack([centre - half_width, centre + half_width])
    return box.with_bounds(box.from_unit(corners.clamp(0, 1)))

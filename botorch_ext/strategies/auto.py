"""The default for one objective."""

from dataclasses import replace

import torch
from torch import Tensor

from botorch_ext.models.fitting.refit import RefittedGP
from botorch_ext.numerics.box import Box
from botorch_ext.strategies.base import Strategy
from botorch_ext.strategies.single import SingleCriterion
from botorch_ext.strategies.step import Step

# The local model sees this many points for each input, and searches this share of their extent.
_NEIGHBOURS, _REACH = 4, 0.6
# The share of the run after which the local model takes over.
_ENDGAME = 0.8


class Auto(Strategy):
    """EI on warped outcomes, taking turns with a local model around the best point.

    The warp is a logarithm of the gap to the best value, as strong as the likelihood favours, so a
    few terrible values do not flatten the rest. The local model is fitted to the 4d + 1 nearest
    points alone, and so resolves differences that are noise to the global one. It gives every
    second point, and with a budget most of the last fifth.

    With a model or a factory of your own this is plain greedy q-EI. With discrete variables it has
    no local model.
    """

    def _propose(self, step: Step, q: int) -> Tensor:
        ending = step.iterations is not None and step.iteration >= _ENDGAME * step.iterations
        share = q - q // 4 if ending else (q + step.iteration % 2) // 2
        points = [_refine(step, share)] if share else []
        if (rest := q - sum(map(len, points))) > 0:
            points.append(SingleCriterion().run(step.after(*points).warped(), rest))
        return step.box.points(*points)


def _refine(step: Step, q: int) -> Tensor:
    """q points from the local model, or none where it does not apply."""
    box = step.box
    if box.discrete or not isinstance(step.source, RefittedGP):
        return box.points()
    unit = box.to_unit(step.X)
    centre = unit[int(step.Y.argmax())].clamp(0, 1)
    near = (unit - centre).abs().amax(1).argsort(stable=True)[: _NEIGHBOURS * box.d + 1]
    extent = (unit[near] - centre).abs().amax(0)

    def around(reach: Tensor) -> Box:
        return Box(box.from_unit(torch.stack([centre - reach, centre + reach]).clamp(0, 1)))

    local = replace(step, source=RefittedGP(()), X=step.X[near], Y=step.Y[near])
    # Below this the minimum is as exact as points are distinct, and the budget is better spent.
    if local.is_flat or extent.max() < 3e-5:
        return box.points()
    extent = extent.clamp_min(0.01 * extent.max())
    local = replace(local, box=around(extent)).warped()
    local = replace(local, source=local.model, signs=step.signs.abs(), box=around(_REACH * extent))
    alone = q == 1 and not len(step.pending)
    X = (SingleCriterion("ucb", 0.5) if alone else SingleCriterion()).run(local, q)
    return X[box.is_new(X, step.taken)]

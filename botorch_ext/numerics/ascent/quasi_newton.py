"""Many bounded quasi-Newton ascents at once, each with its own curvature and step length.

One iteration is one batched evaluation. A search whose step failed tries a shorter one while the
others move on, so nobody waits for a line search, and the host reads one number per iteration.
"""

import math
import time
from collections.abc import Callable
from functools import cache, partial

import torch
from torch import Tensor

from botorch_ext.numerics.ascent.constrained import ConstrainedSearches
from botorch_ext.numerics.ascent.searches import Searches, ValueAndGradient
from botorch_ext.numerics.autodiff import low_overhead
from botorch_ext.numerics.regions.polytope import LinearRows

# Searches that have ended are dropped once no more than this share is still active.
_DROP_AT = 0.6
# No gain below this many rounding errors is worth a step.
_ROUNDING_ERRORS = 30


def ascend(
    function: ValueAndGradient,
    x: Tensor,
    lower: Tensor,
    upper: Tensor,
    *,
    max_iter: int = 300,
    tolerance: float = 1e-7,
    relative: bool = False,
    race: float = 0.0,
    first_step: float = 0.2,
    timeout_sec: float | None = None,
    separable: Callable[[], bool] = lambda: False,
    linear: LinearRows | None = None,
    stretch: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Maximise from each of the `b x 1 x D` starts, and return the points and their values.

    Args:
        function: It is called in inference mode.
        x: The starts.
        lower: Broadcasts to x, and may be infinite. Where it equals `upper`, x is fixed.
        upper: Likewise.
        max_iter: The most evaluations after the first.
        tolerance: A search ends when it expects to gain less than this.
        relative: Measure `tolerance` against the gain so far, for values that have units.
        race: A search also ends when it expects less than this share of its gap to the best one.
        first_step: The length of the first step, as a share of the box.
        timeout_sec: When to return the best points so far.
        separable: Whether `function` takes any subset of the rows, so that searches which have
            ended can be left out. Asked at most once.
        linear: Constraints that the starts meet, and that every step keeps to about 1e-9.
        stretch: For each of the D variables, how many times further than the others it may have to
            move for the same gain.
    """
    deadline = math.inf if timeout_sec is None else time.monotonic() + timeout_sec
    separable = cache(separable)
    with low_overhead(x.device):
        kind: Callable[..., Searches] = partial(Searches, stretch=stretch)
        if linear is not None:
            kind = partial(ConstrainedSearches, linear=linear)
        searches = kind(function, x.clamp(lower, upper), lower, upper, first_step)
        tolerance = max(tolerance, _ROUNDING_ERRORS * torch.finfo(x.dtype).eps)
        least_gain = searches.value.new_full((), tolerance)
        best_value = searches.value.new_full((), -math.inf)

        for _ in range(max_iter):
            expected_gain = searches.plan_steps()
            enough = least_gain
            if relative:
                enough = (searches.value - searches.baseline).mul_(least_gain)
            if race:
                best_value = torch.maximum(best_value, searches.value.max())
                enough = torch.add(enough, best_value - searches.value, alpha=race)
            is_active = expected_gain.gt_(enough)

            num_active = int(is_active.sum())
            if not num_active or time.monotonic() > deadline:
                break
            if num_active <= _DROP_AT * len(is_active) and separable():
                kept = is_active.view(-1).topk(num_active).indices
                searches.keep(kept)
                is_active = is_active.index_select(0, kept)
            searches.take_steps(is_active)

        points, values = searches.results()
    return points.to(x.dtype).clamp(lower, upper), values.view(-1).clone()

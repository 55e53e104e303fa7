"""Local ascent of an acquisition function, in continuous and discrete columns."""

import math
import time
from functools import cache, partial
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from botorch_ext._botorch import is_log
from botorch_ext.acquisition.contracts import FusedCriterion
from botorch_ext.models.gaussian.predictions import problem_shape
from botorch_ext.numerics.ascent.derivative_free import central_differences, compass_search
from botorch_ext.numerics.ascent.quasi_newton import ValueAndGradient, ascend
from botorch_ext.numerics.autodiff import no_grad_allowing_autograd
from botorch_ext.numerics.chunks import map_rows
from botorch_ext.numerics.regions.box import Box
from botorch_ext.numerics.regions.polytope import LinearRows
from botorch_ext.numerics.regions.subsets import last_inside
from botorch_ext.optim.search.scoring import (
    CHUNK_SIZE,
    Scorer,
    gradient_of_sum,
    nan_last,
    score,
    takes_any_rows,
)

# Local search along the edge of a region that is known only by a test of its points.

_ROUNDS = 12
_TRIALS = 6
_BISECTIONS = 7
# So many of the searches go on along the edge.
_FINALISTS = 2
# In the unit cube, and what that is multiplied by after a round with a gain, and without.
_FIRST_RADIUS = 0.1
_AFTER_GAIN = 0.9
_AFTER_LOSS = 0.4


def along_the_edge(
    acqf: Scorer, box: Box, starts: Tensor, ends: Tensor, is_inside: Tensor
) -> Tensor:
    """Allowed points for `b x d` ascents from allowed starts, of which some ended outside.

    At a maximum on the edge the gradient points straight out. So each trial steps across the
    gradient, and then along it as far as is allowed.
    """
    X = last_inside(starts, ends, box.settled, box.contains, _BISECTIONS)
    X = torch.where((score(acqf, X) > score(acqf, starts)).unsqueeze(1), X, starts)
    values = score(acqf, X)
    # Only the tests are costly. The other rows stay, as a parameter may be tied to each.
    rows = values.masked_fill(is_inside, -torch.inf).argsort(descending=True)[:_FINALISTS]
    width = box.width.masked_fill(box.is_discrete, 0.0)
    if not width.any():
        return X

    rng = np.random.default_rng(0)
    radius = torch.full_like(X[rows, :1], _FIRST_RADIUS)
    for _ in range(_ROUNDS):
        outward = _uphill(acqf, box, X, width)[rows]
        across = box.tensor(rng.standard_normal((_TRIALS, *outward.shape))) * (width > 0)
        across = _unit(across - (across * outward).sum(-1, keepdim=True) * outward)
        centres = X[rows] + radius * width * across
        inner, outer = (box.snap(centres + side * radius * width * outward) for side in (-1, 1))
        found = last_inside(box.project(inner), outer, box.settled, box.contains, _BISECTIONS)

        trials = X.repeat(_TRIALS, 1, 1)
        trials[:, rows] = torch.where(box.contains(found).unsqueeze(-1), found, X[rows])
        best_values, index = score(acqf, trials).max(0)
        has_gained = (best_values > values).unsqueeze(1)
        X = torch.where(has_gained, trials.take_along_dim(index.view(1, -1, 1), 0)[0], X)
        values = torch.maximum(values, best_values)
        radius = radius * torch.where(has_gained[rows], _AFTER_GAIN, _AFTER_LOSS)
    return X


def _uphill(acqf: Scorer, box: Box, X: Tensor, width: Tensor) -> Tensor:
    """The steepest direction in the unit cube that the bounds allow."""
    _, gradient = gradient_of_sum(acqf, X.unsqueeze(1))
    gradient = gradient.squeeze(1).nan_to_num(0.0, 0.0, 0.0)
    is_held = torch.where(gradient > 0, box.upper, box.lower) == X
    return _unit((gradient * width).masked_fill(is_held, 0.0))


def _unit(vectors: Tensor) -> Tensor:
    return torch.nn.functional.normalize(vectors, dim=-1, eps=1e-30)


# Local search: from starting points to local maxima.

# A search ends when it expects to gain less than this: in a log acquisition function, and in a
# plain one as a share of its gain so far.
_LOG_TOLERANCE = 1e-5
_RELATIVE_TOLERANCE = 1e-9
# How many moves a search may make for each discrete column.
_MOVES_PER_COLUMN = 2


def maximize_continuous(
    acqf: Scorer,
    X: Tensor,
    lower: Tensor,
    upper: Tensor,
    *,
    max_iter: int = 300,
    tolerance: float | None = None,
    pruning_threshold: float = 0.0,
    timeout_sec: float | None = None,
    with_grad: bool = True,
    linear: LinearRows | None = None,
    stretch: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Quasi-Newton ascent from `b x (R) x q x d` starts, within bounds that broadcast to them.

    Where the gradient proves to be NaN, missing or 0 at every start, it goes on without one. The
    keywords are those of `ascend`. Returns the points and their `b x (R)` values.
    """
    deadline = math.inf if timeout_sec is None else time.monotonic() + timeout_sec
    problems = X.shape[1:-2]
    grid = len(X), problems.numel()
    x, lower, upper = (t.detach().expand_as(X).reshape(*grid, -1) for t in (X, lower, upper))
    separable = cache(partial(takes_any_rows, acqf, X))
    default_tolerance = _LOG_TOLERANCE if is_log(acqf) else _RELATIVE_TOLERANCE
    run = partial(
        ascend,
        lower=lower,
        upper=upper,
        max_iter=max_iter,
        tolerance=tolerance or default_tolerance,
        relative=not is_log(acqf),
        pruning_threshold=pruning_threshold,
        linear=linear,
        stretch=stretch,
    )

    if with_grad:
        fused = None
        # Without a problem axis in X, a batch of models is tied to its rows.
        is_fusable = isinstance(acqf, FusedCriterion) and problem_shape(acqf.model) == problems
        if X.shape[-2] == 1 and is_fusable:
            fused = cast(FusedCriterion, acqf).fused_objective()
        by_autograd = _ByAutograd(acqf, X.shape[1:])
        options: dict[str, Any] = {"timeout_sec": timeout_sec, "separable": separable}
        if fused:
            options["for_problems"] = partial(_fused_for, cast(FusedCriterion, acqf))
        x, value = run(fused or by_autograd, x, **options)
        if fused or not by_autograd.has_failed:
            return x.view(X.shape), value.view(X.shape[:-2])

    def values(trials: Tensor) -> Tensor:
        points = trials.reshape(len(trials), *X.shape)
        with no_grad_allowing_autograd():
            if separable():
                found = map_rows(acqf, points.flatten(0, 1), CHUNK_SIZE)
            else:
                found = torch.stack([acqf(restarts) for restarts in points])
        return nan_last(found.double()).reshape(len(trials), *grid)

    if linear is None:
        x = compass_search(values, x.clamp(lower, upper), lower, upper, max_iter, deadline)
    by_differences = central_differences(values, lower, upper)
    x, value = run(by_differences, x, timeout_sec=deadline - time.monotonic())
    return x.view(X.shape), value.view(X.shape[:-2])


def _fused_for(acqf: FusedCriterion, problems: list[int]) -> ValueAndGradient | None:
    some = acqf.select_problems(problems)
    return None if some is None else some.fused_objective()


class _ByAutograd:
    """An acquisition function of `b x R x (q d)` points, which notes any unusable gradient.

    Args:
        shape: That of one restart as the acquisition function takes it, `(R) x q x d`.
    """

    def __init__(self, acqf: Scorer, shape: torch.Size) -> None:
        self.acqf = acqf
        self.shape = shape
        # Stays on the device until the ascent is over.
        self.has_failed: Tensor | None = None

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = gradient_of_sum(self.acqf, x.reshape(len(x), *self.shape))
        if value.numel() != x.shape[:2].numel():
            raise ValueError(
                f"The acquisition function must give one value for each of the {len(x)} "
                f"restarts; got shape {tuple(value.shape)}."
            )
        value = value.double().reshape(len(x), -1, 1)
        gradient = gradient.reshape(x.shape)
        if self.has_failed is None:
            self.has_failed = (gradient == 0).all()
        self.has_failed = self.has_failed | (value.isfinite() & ~gradient.isfinite()).any()
        return value, gradient


def maximize_locally(
    acqf: Scorer, box: Box, starts: Tensor, **settings: Any
) -> tuple[Tensor, Tensor]:
    """Take `b x (R) x d` points to local maxima: by gradient, and by moves to their neighbours.

    `settings` are those of `maximize_continuous`. Returns the points and their b values.
    """
    if box.listing is not None:
        # Its points are all among the raw samples.
        return starts, score(acqf, starts)
    if not box.discrete and not box.is_constrained:
        limits = box.lower.unsqueeze(-2), box.upper.unsqueeze(-2)
        X, values = maximize_continuous(acqf, starts.unsqueeze(-2), *limits, **settings)
        return X.squeeze(-2), values

    def ascend_holding(X: Tensor, is_held: Tensor) -> Tensor:
        start = X.unsqueeze(-2)
        if box.switches is not None:
            is_held = is_held | box.is_inactive(start)
        if box.faces is not None:
            is_held = is_held | box.faces.is_resting(start)
        lower = torch.where(is_held, start, box.lower)
        upper = torch.where(is_held, start, box.upper)
        end, _ = maximize_continuous(acqf, start, lower, upper, linear=box.linear, **settings)
        end = box.settled(end.squeeze(-2))
        is_inside = box.contains(end).unsqueeze(-1)
        if box.condition is not None and not is_inside.all():
            X = along_the_edge(acqf, box, X, end, is_inside.squeeze(1))
        return torch.where(is_inside, end, X)

    if not box.discrete and box.faces is None:
        X = ascend_holding(starts, box.is_discrete)
        return X, score(acqf, X)

    has_numbers = len(box.categories) < box.num_variables
    has_integers = len(box.categories) < len(box.discrete)
    has_reals = len(box.discrete) < box.num_variables

    X = ascend_holding(starts, box.is_category) if has_numbers else starts
    values = score(acqf, X)
    if has_integers:
        # They were treated as real, and rounding may have undone all the gain.
        X, values = _better_of(X, values, starts, score(acqf, starts))
    X = discrete_moves(acqf, box, X, values)
    if has_reals:
        X = ascend_holding(X, box.is_discrete)
    return X, score(acqf, X)


def discrete_moves(acqf: Scorer, box: Box, X: Tensor, values: Tensor) -> Tensor:
    """Move each point to its best neighbour until none gains."""
    num_active = 0 if box.sparsity is None else int(box.sparsity.limits.sum())
    for _ in range(_MOVES_PER_COLUMN * len(box.discrete) + num_active):
        neighbours = box.neighbours(X).movedim(-2, 0)
        # Moves lead, so that an acquisition function with a parameter for each row still lines up.
        best_values, index = score(acqf, neighbours).max(0)
        if not (best_values > values).any():
            break
        best = neighbours.gather(0, index[None, ..., None].expand(1, *X.shape))[0]
        X, values = _better_of(X, values, best, best_values)
    return X


def _better_of(
    X: Tensor, values: Tensor, other_X: Tensor, other_values: Tensor
) -> tuple[Tensor, Tensor]:
    is_better = (other_values > values).unsqueeze(-1)
    return torch.where(is_better, other_X, X), torch.maximum(other_values, values)

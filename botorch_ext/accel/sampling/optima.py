"""`optimize_posterior_samples`, by which `get_optimal_samples` serves JES and PES."""

from collections.abc import Callable
from functools import partial
from typing import Any

import botorch.utils.sampling
from torch import Tensor

from botorch_ext.accel.drop_in.arguments import is_plain_box
from botorch_ext.accel.fallback import Attempt, check_no_gradients, fast_or_botorchs
from botorch_ext.accel.twins.paths import quick_paths
from botorch_ext.acquisition.outcomes import Obstacle
from botorch_ext.numerics.ascent.quasi_newton import ascend
from botorch_ext.numerics.autodiff import no_grad_allowing_autograd
from botorch_ext.numerics.regions.box import Box
from botorch_ext.numerics.sampling import generator
from botorch_ext.optim.search.scoring import gradient_of_sum

# After so many steps of all the starts, so many of each path go on.
_HEAT_STEPS = 8
_FINALISTS = 3
# As a share of a search's gain.
_TOLERANCE = 1e-6
# As a share of the range of a path's values.
_ROUNDING = 1e-3


def optimize_posterior_samples(
    paths: Any,
    bounds: Tensor,
    raw_samples: int = 1024,
    num_restarts: int = 20,
    sample_transform: Callable[[Tensor], Tensor] | None = None,
    return_transformed: bool = False,
) -> tuple[Tensor, Tensor]:
    """BoTorch's function of this name, with a curvature of its own for each start."""
    arguments = dict(locals())

    def objective(of: Any, X: Tensor) -> Tensor:
        return (of(X) if sample_transform is None else sample_transform(of(X))).squeeze(-1)

    @no_grad_allowing_autograd()
    def search() -> tuple[Tensor, Tensor]:
        check_no_gradients(bounds=bounds)
        quick = partial(objective, quick_paths(paths))
        if len(paths.batch_shape) != 1 or not is_plain_box(bounds) or num_restarts > raw_samples:
            raise Obstacle("the paths are not one list, or the call is irregular")
        raw = Box(bounds).sample(raw_samples, generator(None))
        raw_values = quick(raw)
        X = raw[raw_values.topk(num_restarts).indices]
        X, _ = _best_after_ascent(quick, X, bounds, _FINALISTS, max_iter=_HEAT_STEPS)
        X, values = _best_after_ascent(quick, X, bounds, 1, first_step=0.05)

        theirs = objective(paths, X).view(values.shape)
        if not ((theirs - values).abs() <= _ROUNDING * raw_values.std()).all():
            raise Obstacle("the paths give other values than their formula")
        return X, theirs

    def fast(attempt: Attempt) -> tuple[Tensor, Tensor]:
        X, transformed = search()
        attempt.took("closed form")
        # As in BoTorch, the paths' own values are differentiable by the model's parameters.
        return X.squeeze(1), transformed if return_transformed else paths(X).squeeze(1)

    botorchs = partial(botorch.utils.sampling.optimize_posterior_samples, **arguments)
    return fast_or_botorchs("optimize_posterior_samples", fast, botorchs)


def _best_after_ascent(
    objective: Callable[[Tensor], Tensor], X: Tensor, bounds: Tensor, count: int, **settings: Any
) -> tuple[Tensor, Tensor]:
    """So many of the ends of each path's ascents from `paths x starts x d`, and their values."""

    def with_gradient(rows: Tensor) -> tuple[Tensor, Tensor]:
        values, gradient = gradient_of_sum(objective, rows.view(X.shape))
        return values.double().reshape(-1, 1, 1), gradient.view(rows.shape)

    rows = X.reshape(-1, 1, X.shape[-1])
    lower, upper = (bound.expand_as(rows) for bound in bounds)
    ends, values = ascend(
        with_gradient, rows, lower, upper, tolerance=_TOLERANCE, relative=True, **settings
    )
    best = values.view(X.shape[:2]).topk(min(count, X.shape[1]))
    return ends.view(X.shape).take_along_dim(best.indices.unsqueeze(-1), 1), best.values

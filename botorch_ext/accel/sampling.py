"""Faster versions of BoTorch's samplers: of maxima, optima, polytopes and a pool's best point."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import botorch.utils.sampling
import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.generation import MaxPosteriorSampling
from botorch.models.model import Model
from scipy.special import log_ndtr
from torch import Tensor

from botorch_ext._botorch import has_hooks, mean_of, variance_of
from botorch_ext.accel.fallback import (
    Attempt,
    FallBack,
    check_no_gradients,
    fast_or_botorchs,
    is_plain_box,
)
from botorch_ext.accel.forwards.base import independent_posterior
from botorch_ext.accel.forwards.paths import quick_paths
from botorch_ext.accel.internals import behaves_as
from botorch_ext.acquisition.outcomes import Outcomes, Probes, read_outcomes
from botorch_ext.models.frozen.contract import FrozenPosterior
from botorch_ext.models.frozen.tiers import freeze_on_loan
from botorch_ext.models.gaussian.conditioning import Draws
from botorch_ext.models.gaussian.predictions import frozen_marginals
from botorch_ext.numerics.ascent.quasi_newton import ascend
from botorch_ext.numerics.autodiff import no_grad_allowing_autograd
from botorch_ext.numerics.regions.box import Box
from botorch_ext.numerics.regions.polytope import LEAST_CHAINS, hit_and_run
from botorch_ext.numerics.sampling import generator
from botorch_ext.optim.search.scoring import gradient_of_sum

# A frozen model for a sampler, which has no acquisition function to confirm its result by.

_COMPARED_POINTS = 4
# As a share of σ, by the dtype.
_MOMENT_ROUNDING = {torch.float64: 1e-3, torch.float32: 0.05}


@torch.no_grad()
def confirmed_posterior(model: Model, X: Tensor) -> tuple[Model, FrozenPosterior]:
    """The frozen model, if it predicts as the model does at some of `N x d` points."""
    if any(map(has_hooks, model.modules())):
        raise FallBack("the model has hooks")
    try:
        frozen = freeze_on_loan(model)
    except (UnsupportedError, ValueError) as error:
        raise FallBack(str(error).partition(". Use")[0]) from error
    state = independent_posterior(frozen)

    ours, theirs = (each.posterior(X[:_COMPARED_POINTS]) for each in (frozen, model))
    sigma = variance_of(theirs).sqrt()
    errors = (mean_of(ours) - mean_of(theirs)).abs() + (variance_of(ours).sqrt() - sigma).abs()
    if not (errors <= _MOMENT_ROUNDING[sigma.dtype] * sigma.amax(0)).all():
        raise FallBack("the frozen model predicts otherwise, as where variances are at their floor")
    return frozen, state


# The samples of the maximum that MES and GIBBON draw when they are built.

_QUARTILES = np.array([0.25, 0.5, 0.75])
# BoTorch's.
_LEAST_SIGMA = 1e-4
_NEWTON_STEPS = 100
_NEWTON_TOLERANCE = 1e-10


def sample_maxima(
    botorchs: Callable[..., Tensor],
    model: Model,
    candidate_set: Tensor,
    num_samples: int,
    posterior_transform: PosteriorTransform | None = None,
    maximize: bool = True,
) -> Tensor:
    """In place of BoTorch's Gumbel sampler, and with the same random numbers."""

    @torch.no_grad()
    def fast(attempt: Attempt) -> Tensor:
        if posterior_transform is not None or candidate_set.dim() != 2 or model.num_outputs != 1:
            raise FallBack("there is a posterior transform, a batch, or more than one output")
        _, frozen = confirmed_posterior(model, candidate_set)
        moments = frozen_marginals(frozen, candidate_set.unsqueeze(1))
        mean, sigma = (moment.flatten().double().cpu().numpy() for moment in moments)
        signed = mean if maximize else -mean
        low, median, high = quartiles_of_maximum(signed, sigma.clip(_LEAST_SIGMA))
        scale = (low - high) / (math.log(math.log(4 / 3)) - math.log(math.log(4)))
        location = median + scale * math.log(math.log(2))
        uniform = torch.rand(num_samples, 1, dtype=candidate_set.dtype, device=candidate_set.device)
        attempt.took("frozen")
        return location - scale * (-uniform.log()).log()

    given = model, candidate_set, num_samples, posterior_transform, maximize
    return fast_or_botorchs("sampling of maxima", fast, partial(botorchs, *given))


def quartiles_of_maximum(mean: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """The three quartiles of the largest of independent normal numbers."""
    # The log of its distribution function is concave, so Newton's steps rise to the root.
    level = np.full((3, 1), (mean - sigma).max())
    for _ in range(_NEWTON_STEPS):
        z = (level - mean) / sigma
        logs = log_ndtr(z)
        slope = (np.exp(-0.5 * z * z - logs) / sigma).sum(1) / math.sqrt(2 * math.pi)
        shortfall = np.log(_QUARTILES) - logs.sum(1)
        level[:, 0] += shortfall / slope
        if shortfall.max() < _NEWTON_TOLERANCE:
            break
    return level[:, 0]


# `optimize_posterior_samples`, by which `get_optimal_samples` serves JES and PES.

# After so many steps of all the starts, so many of each path go on.
_HEAT_STEPS = 8
_FINALISTS = 3
# As a share of a search's gain.
_TOLERANCE = 1e-6
# As a share of the range of a path's values.
_PATH_ROUNDING = 1e-3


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
            raise FallBack("the paths are not one list, or the call is irregular")
        raw = Box(bounds).sample(raw_samples, generator(None))
        raw_values = quick(raw)
        X = raw[raw_values.topk(num_restarts).indices]
        X, _ = _best_after_ascent(quick, X, bounds, _FINALISTS, max_iter=_HEAT_STEPS)
        X, values = _best_after_ascent(quick, X, bounds, 1, first_step=0.05)

        theirs = objective(paths, X).view(values.shape)
        if not ((theirs - values).abs() <= _PATH_ROUNDING * raw_values.std()).all():
            raise FallBack("the paths give other values than their formula")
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
    """Ascend from `paths x starts x d`, and return each path's best `count` ends and values."""

    def with_gradient(x: Tensor) -> tuple[Tensor, Tensor]:
        values, gradient = gradient_of_sum(objective, x.transpose(0, 1))
        return values.double().view(X.shape[:2]).T.unsqueeze(-1), gradient.transpose(0, 1)

    # Each path is a problem of its own.
    ends, values = ascend(
        with_gradient, X.transpose(0, 1), *bounds, tolerance=_TOLERANCE, relative=True, **settings
    )
    best = values.T.topk(min(count, X.shape[1]))
    return ends.transpose(0, 1).take_along_dim(best.indices.unsqueeze(-1), 1), best.values


# `sample_polytope`, by which BoTorch draws all its random points under linear constraints.

# By a rough estimate, a step of all our chains costs one of BoTorch's for each so many numbers.
_NUMBERS_PER_STEP = 2000


def sample_polytope(
    A: Tensor,
    b: Tensor,
    x0: Tensor,
    n: int = 10000,
    n0: int = 100,
    n_thinning: int = 1,
    seed: int | None = None,
) -> Tensor:
    """BoTorch's function of this name, with a short chain for each sample, not one long one."""
    arguments = dict(locals())

    def fast(attempt: Attempt) -> Tensor:
        check_no_gradients(A=A, b=b, x0=x0)
        is_regular = A.dim() == 2 and b.shape == (len(A), 1) and x0.shape == (A.shape[1], 1)
        if not (is_regular and min(n, n_thinning) >= 1 and (A @ x0 <= b).all()):
            raise FallBack("the call is irregular, or its start is outside the polytope")
        is_face = A.any(1)
        if (A @ x0 == b)[is_face].any():
            raise FallBack("the start is on a face of the polytope")
        d = len(x0)
        num_chains = max(n, LEAST_CHAINS, 4 * d)
        # The chains all start at one point, and forget it in about d² steps.
        num_steps = 40 + 10 * d + d * d
        if num_steps * (1 + num_chains * len(A) / _NUMBERS_PER_STEP) > n0 + n * n_thinning:
            raise FallBack("BoTorch's chain is too short for a fast route to save time")

        weights, high, start = (
            each.double().cpu().numpy() for each in (A[is_face], b[is_face], x0)
        )
        rng = generator(None if seed is None else seed % 2**64)
        chains = np.repeat(start, num_chains, 1)
        samples = hit_and_run(chains, weights, np.full_like(high, -np.inf), high, num_steps, rng)
        if (samples == start).all(0).any():
            raise FallBack("the polytope is unbounded")
        attempt.took("parallel chains")
        return torch.from_numpy(samples[:, :n].T.copy()).to(A)

    botorchs = partial(botorch.utils.sampling.sample_polytope, **arguments)
    return fast_or_botorchs("sample_polytope", fast, botorchs)


# `MaxPosteriorSampling`, without drawing the candidates that cannot win.
#
# A joint sample may be drawn in any order, each block of candidates given those before it. So the
# most promising come first, and those whose chance of beating them has become negligible never do.

# The most by which the chance of any sample's outcome differs from that in a whole joint sample.
MISSED_CHANCE = 1e-4
# With fewer candidates than this beyond those to be chosen, BoTorch is as fast.
LEAST_CANDIDATES = 600
_FIRST_BLOCK = 128
_PROBED_POINTS = 64


def sample_best(
    botorchs: Callable[..., Tensor],
    strategy: Any,
    X: Tensor,
    num_samples: int = 1,
    observation_noise: bool = False,
) -> Tensor:
    """In place of `MaxPosteriorSampling.forward`."""

    @no_grad_allowing_autograd()
    def fast(attempt: Attempt) -> Tensor:
        check_no_gradients(X=X)
        if not behaves_as(strategy, MaxPosteriorSampling):
            raise FallBack(f"{type(strategy).__name__} changes how the best are chosen")
        if X.dim() != 2 or observation_noise is not False or not 1 <= num_samples <= len(X):
            raise FallBack("the candidates are a batch or too few, or the samples are noisy")
        if len(X) - num_samples < LEAST_CANDIDATES:
            raise FallBack("the candidates are too few for a fast route to repay its set-up")
        model, frozen = confirmed_posterior(strategy.model, X)
        probes = Probes(model, X[:: max(1, len(X) // _PROBED_POINTS)])
        outcomes = read_outcomes(strategy.objective, None, strategy.posterior_transform, probes)

        shape = frozen.axes.outputs, len(X), num_samples
        draws = Draws(model, None, torch.randn(shape, dtype=frozen.dtype, device=frozen.device))
        _draw_contenders(draws, X, outcomes, strategy.replacement)
        assert draws.points is not None
        samples = draws.values.to(X.dtype)
        if strategy.posterior_transform is not None:
            samples = strategy.posterior_transform.evaluate(samples).unsqueeze(-1)
        best = strategy.maximize_samples(draws.points, samples, num_samples)
        outcomes.check(Probes(model, best))
        attempt.took("frozen")
        return best

    given = strategy, X, num_samples, observation_noise
    return fast_or_botorchs("MaxPosteriorSampling", fast, partial(botorchs, *given))


def _draw_contenders(draws: Draws, X: Tensor, outcomes: Outcomes, replacement: bool) -> None:
    """Add to the draws all of `N x d` candidates that may be chosen."""
    num_samples = draws.base_samples.shape[-1]
    mean, sigma = _objective_at(draws, X, outcomes)
    priority = (mean + 3 * sigma)[:, 0]
    size = max(_FIRST_BLOCK, num_samples)
    # Half of what is left of this may be spent in each round.
    allowance = MISSED_CHANCE
    while len(X) > size:
        order = priority.argsort(descending=True)
        draws.add(X[order[:size]])
        X = X[order[size:]]

        mean, sigma = _objective_at(draws, X, outcomes)
        values, _ = outcomes.evaluate(draws.values)
        z = (mean - _thresholds(values[..., 0], replacement)) / sigma
        priority, order = z.amax(1).sort()
        allowance /= 2
        is_kept = torch.special.ndtr(z[order]).cumsum(0).amax(1) > allowance
        X = X[order[is_kept]]
        priority = priority[is_kept]
        size = max(size, values.shape[1])
    if len(X):
        draws.add(X)


def _objective_at(draws: Draws, X: Tensor, outcomes: Outcomes) -> tuple[Tensor, Tensor]:
    """The objective's mean at N points given each sample, `N x S`, and its σ, `N x 1`."""
    mean, sigma = (moment.double() for moment in draws.predict(X.unsqueeze(1)))
    variance = sigma.square() @ outcomes.weights.square().T
    return outcomes.evaluate(mean)[0][..., 0], variance[..., 0].sqrt()


def _thresholds(values: Tensor, replacement: bool) -> Tensor:
    """The value that a candidate must beat to be chosen, in each sample of `S x k` values."""
    if replacement:
        return values.amax(1)
    # A sample passes over the choices of those before it.
    return values.topk(len(values)).values.diagonal()

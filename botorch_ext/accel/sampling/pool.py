"""`MaxPosteriorSampling`, without drawing the candidates that cannot win.

A joint sample may be drawn in any order, each block of candidates given those before it. So the
most promising come first, and those whose chance of beating them has become negligible never do.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from botorch.generation import MaxPosteriorSampling
from torch import Tensor

from botorch_ext.accel.fallback import Attempt, check_no_gradients, fast_or_botorchs
from botorch_ext.accel.internals import behaves_as
from botorch_ext.accel.sampling.moments import confirmed_posterior
from botorch_ext.acquisition.outcomes import Obstacle, Outcomes, Probes, read_outcomes
from botorch_ext.models.gaussian.conditioning import Draws
from botorch_ext.numerics.autodiff import no_grad_allowing_autograd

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
            raise Obstacle(f"{type(strategy).__name__} changes how the best are chosen")
        if X.dim() != 2 or observation_noise is not False or not 1 <= num_samples <= len(X):
            raise Obstacle("the candidates are a batch or too few, or the samples are noisy")
        if len(X) - num_samples < LEAST_CANDIDATES:
            raise Obstacle("the candidates are too few for a fast route to repay its set-up")
        model, frozen = confirmed_posterior(strategy.model, X)
        probes = Probes(model, X[:: max(1, len(X) // _PROBED_POINTS)])
        outcomes = read_outcomes(strategy.objective, None, strategy.posterior_transform, probes)

        shape = frozen.num_members, len(X), num_samples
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
        z = (mean - _bars(values[..., 0], replacement)) / sigma
        priority, order = z.amax(1).sort()
        allowance /= 2
        is_kept = torch.special.ndtr(z[order]).cumsum(0).amax(1) > allowance
        X = X[order[is_kept]]
        priority = priority[is_kept]
        size = max(size, values.shape[1])
    if len(X):
        draws.add(X)


def _objective_at(draws: Draws, X: Tensor, outcomes: Outcomes) -> tuple[Tensor, Tensor]:
    """Its means given each draw, `N x S`, and its σ, `N x 1`."""
    mean, sigma = (moment.double() for moment in draws.predict(X.unsqueeze(1)))
    variance = sigma.square() @ outcomes.weights.square().T
    return outcomes.evaluate(mean)[0][..., 0], variance[..., 0].sqrt()


def _bars(values: Tensor, replacement: bool) -> Tensor:
    """What a candidate must beat to be chosen, in each of the draws of `S x k` values."""
    if replacement:
        return values.amax(1)
    # A sample passes over the choices of those before it.
    return values.topk(len(values)).values.diagonal()

"""Finding out by probing whether a callable is affine in the outcomes and free of X."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from botorch_ext.acquisition.core.probing.obstacle import Obstacle
from botorch_ext.models.gaussian.predictions import mixture_moments

# (samples, X) -> values, as BoTorch calls an objective
OutcomeFunction = Callable[[Tensor, Tensor], Tensor]

# The probes are so many draws at each point.
_DRAWS = 8
# How many standard deviations from its mean the posterior is taken to reach.
_REACH = 6.0
# The error that rounding may leave, in eps of the largest term.
_ROUNDING = 256


class Probes:
    """Outcomes over all that the posterior reaches at `N x d` points, made when first needed.

    The points are put in batches of two, which shows a mixing of their rows.
    """

    def __init__(
        self, model: Model, X: Tensor, transform: PosteriorTransform | None = None
    ) -> None:
        self.model = model
        self.points = X
        self.transform = transform

    @cached_property
    def X(self) -> Tensor:
        """The batches, `N x 2 x d`."""
        return self._in_pairs(self.points)

    @cached_property
    def moments(self) -> tuple[Tensor, Tensor]:
        """The predictions there and their standard deviations, `N x 2 x m`."""
        with torch.no_grad():
            mean, sigma = mixture_moments(self.model, self.points.unsqueeze(1), self.transform)
        return self._in_pairs(mean), self._in_pairs(sigma)

    @cached_property
    def samples(self) -> Tensor:
        """`S x N x 2 x m`: near each prediction, over the whole range, and at its corners."""
        mean, sigma = self.moments
        rng = np.random.default_rng(0)
        unit = torch.from_numpy(rng.random((_DRAWS, *mean.shape))).to(mean)
        low = (mean - _REACH * sigma).amin((0, 1))
        high = (mean + _REACH * sigma).amax((0, 1))
        near = mean + sigma * _REACH * (2 * unit - 1)
        anywhere = torch.lerp(low, high, unit)
        corners = torch.lerp(low, high, unit.round())
        return torch.cat([near, anywhere, corners])

    def _in_pairs(self, rows: Tensor) -> Tensor:
        return torch.stack([rows, rows.roll(1, 0)], 1).to(self.points.dtype)


@dataclass(frozen=True)
class AffineMap:
    """A callable that has been found to be `weights @ y + offsets`: `k x m` and k, in float64.

    Attributes:
        size: That of the k values which it was read from, and whose rounding errors it carries.
    """

    name: str
    function: OutcomeFunction
    weights: Tensor
    offsets: Tensor
    size: Tensor

    @classmethod
    def probe(cls, name: str, function: OutcomeFunction, probes: Probes) -> "AffineMap":
        """The map, or an `Obstacle` that calls it by `name`."""
        flat = probes.samples.flatten(0, -2)
        centre = flat.mean(0)
        steps = torch.diag(flat.amax(0) - centre)
        # One draw at the centre, then one for a step in each output.
        outcomes = torch.cat([centre.unsqueeze(0), centre + steps])
        samples = outcomes[:, None, None].expand(-1, *probes.samples.shape[1:]).clone()
        values = _evaluate(name, function, samples, probes.X)[:, 0, 0]
        lengths = (outcomes[1:].double() - centre.double()).diagonal()
        weights = (values[1:] - values[0]).T / lengths
        offsets = values[0] - weights @ centre.double()
        found = cls(name, function, weights, offsets, values.abs().amax(0))
        found.check(probes)
        return found

    def check(self, probes: Probes) -> None:
        """Raise an `Obstacle` unless the callable agrees with this map on the probes."""
        if not self.agrees(probes.samples, probes.X).all():
            raise Obstacle(f"{self.name} is not affine in the outcomes, or depends on X")

    @torch.no_grad()
    def agrees(self, samples: Tensor, X: Tensor) -> Tensor:
        """For each batch of `S x batch x q x m` samples, whether the callable is this map there."""
        actual = _evaluate(self.name, self.function, samples.clone(), X)
        Y = samples.double()
        weights = self.weights.to(Y)
        offsets = self.offsets.to(Y)
        largest_term = Y.abs().flatten(0, -2).amax(0) @ weights.abs().T + offsets.abs()
        tolerance = (
            _ROUNDING
            * torch.finfo(samples.dtype).eps
            * torch.maximum(largest_term, self.size.to(Y))
        )
        error = (actual - (Y @ weights.T + offsets)).abs()
        return (error / tolerance.clamp_min(torch.finfo(Y.dtype).tiny)).amax((0, -2, -1)) <= 1


def _evaluate(name: str, function: OutcomeFunction, samples: Tensor, X: Tensor) -> Tensor:
    """`S x b x q x k` values in float64."""
    try:
        values = function(samples, X.clone()).detach().double()
    except Exception as error:
        raise Obstacle(f"{name} failed when it was probed ({error!r})") from error
    if values.shape == samples.shape[:-1]:
        return values.unsqueeze(-1)
    if values.shape[:-1] != samples.shape[:-1]:
        raise Obstacle(f"{name} does not give one value for each point")
    return values
